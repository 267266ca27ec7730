-- Every change to one group of keys, atomically. docs/reference/providers.md describes the keys.
-- It touches no key that is not in KEYS, as Cluster proxies and Dragonfly require: the group's three
-- indexes, then the object's record and the chunks that the change needs, or the records to tidy.
-- It gives: an answer, the group's bytes, its objects, and the time of its oldest write.
local names, ages, costs, record = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local group = string.sub(names, 1, -2)
local op, key, declared_chunks, version = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
-- How long replaced chunks stay for their readers, and a delete fences off late writes.
local GRACE_MS = '60000'

local function reply(answer)
  local oldest = redis.call('ZRANGE', ages, 0, 0, 'WITHSCORES')[2]
  local bytes = tonumber(redis.call('HGET', costs, '') or 0)
  return {answer, bytes, redis.call('ZCARD', ages), tonumber(oldest or 0)}
end

local function expire(name, ms)
  if ms == '0' then
    redis.call('PERSIST', name)
    return redis.call('EXISTS', name) == 1
  end
  return redis.call('PEXPIRE', name, ms) == 1
end

local function expire_chunks(chunks, ms)
  local id, count = string.match(chunks or '', '^(%x+) (%d+)$')
  local whole = true
  for n = 0, tonumber(count or 0) - 1 do
    whole = expire(group .. 'c:' .. id .. ':' .. string.format('%d', n), ms) and whole
  end
  return whole
end

local function unindex(name)
  local cost = redis.call('HGET', costs, name)
  redis.call('ZREM', names, name)
  redis.call('ZREM', ages, name)
  if cost then
    redis.call('HDEL', costs, name)
    redis.call('HINCRBY', costs, '', '-' .. cost)
  end
end

if op == 'tidy' then
  -- Forgets those of the records that Redis has expired or evicted.
  for i = 4, #KEYS do
    if redis.pcall('HEXISTS', KEYS[i], 'h') ~= 1 then
      unindex(string.sub(KEYS[i], #group + 3))
    end
  end
  return reply('0')
end

local stored = redis.call('HMGET', record, 'v', 'c')
if stored[2] and stored[2] ~= declared_chunks then
  -- The caller could not know of these chunks. It calls again with them among the keys.
  return reply('chunks ' .. stored[2])
end

local function remove()
  expire_chunks(stored[2], GRACE_MS)
  redis.call('DEL', record)
  unindex(key)
end

if op == 'put' then
  local head, field, value, ms, cost, now = ARGV[5], ARGV[6], ARGV[7], ARGV[8], ARGV[9], ARGV[10]
  local chunks = field == 'c' and value
  if chunks and chunks == stored[2] then
    -- This very call has been made before, and its reply was lost.
    return reply('0')
  elseif stored[1] and stored[1] > version then
    expire_chunks(chunks, '1')
  else
    -- A script is refused for lack of memory only at its first write, so this one comes first.
    redis.call('HINCRBY', costs, '', 0)
    if not expire_chunks(chunks, ms) then
      expire_chunks(chunks, '1')
      return redis.error_reply('OOM a chunk was evicted before its object was complete')
    end
    remove()
    redis.call('HSET', record, 'v', version, 'h', head, field, value)
    expire(record, ms)
    redis.call('ZADD', names, 0, key)
    redis.call('ZADD', ages, now, key)
    redis.call('HSET', costs, key, cost)
    redis.call('HINCRBY', costs, '', cost)
  end
elseif op == 'below' then
  if not stored[1] or stored[1] < version then
    remove()
    -- A full server must still delete, if need be without the fence.
    redis.pcall('HSET', record, 'v', version)
    expire(record, GRACE_MS)
  end
elseif op == 'copy' then
  if redis.call('HEXISTS', record, 'h') == 0 then
    unindex(key)
  elseif stored[1] == version then
    remove()
    return reply('1')
  end
elseif op == 'retime' then
  -- It may have the new version already, if the call is a repeat.
  if (stored[1] == version or stored[1] == ARGV[5]) and redis.call('HEXISTS', record, 'h') == 1 then
    redis.call('HSET', record, 'v', ARGV[5], 'h', ARGV[6])
    expire(record, ARGV[7])
    expire_chunks(stored[2], ARGV[7])
    return reply('1')
  end
end
return reply('0')
