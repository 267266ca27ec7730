-- Every change to one group of keys, atomically. docs/reference/providers.md describes the keys.
-- It gives: an answer, the group's bytes, its objects, and the time of its oldest write.
local names, ages, costs = KEYS[1], KEYS[2], KEYS[3]
local group = string.sub(names, 1, -2)
local op, key, version = ARGV[1], ARGV[2], ARGV[3]
local record = group .. 'o:' .. key
-- How long replaced chunks stay for their readers, and a delete fences off late writes.
local GRACE_MS = 60000
local answer = '0'

local function expire(name, ms)
  if ms == 0 then
    redis.call('PERSIST', name)
    return redis.call('EXISTS', name) == 1
  end
  return redis.call('PEXPIRE', name, ms) == 1
end

local function expire_chunks(chunks, ms)
  local id, count = string.match(chunks or '', '^(%x+) (%d+)$')
  local whole = true
  for n = 0, tonumber(count or 0) - 1 do
    whole = expire(group .. 'c:' .. id .. ':' .. n, ms) and whole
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

local stored = redis.call('HMGET', record, 'v', 'c')

local function remove()
  expire_chunks(stored[2], GRACE_MS)
  redis.call('DEL', record)
  unindex(key)
end

if op == 'put' then
  local head, field, value, ms, cost, now = ARGV[4], ARGV[5], ARGV[6], tonumber(ARGV[7]), ARGV[8], ARGV[9]
  local chunks = field == 'c' and value
  if stored[1] and stored[1] > version then
    expire_chunks(chunks, 1)
  else
    -- A script is refused for lack of memory only at its first write, so this one comes first.
    redis.call('HINCRBY', costs, '', 0)
    if not expire_chunks(chunks, ms) then
      expire_chunks(chunks, 1)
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
    answer = '1'
  end
elseif op == 'retime' then
  if stored[1] == version and redis.call('HEXISTS', record, 'h') == 1 then
    redis.call('HSET', record, 'v', ARGV[4], 'h', ARGV[5])
    expire(record, tonumber(ARGV[6]))
    expire_chunks(stored[2], tonumber(ARGV[6]))
    answer = '1'
  end
elseif op == 'tidy' then
  -- Forgets what Redis has expired or evicted. The argument in the version's place is a cursor.
  local page = redis.call('ZSCAN', names, version, 'COUNT', 256)
  for i = 1, #page[2], 2 do
    if redis.call('HEXISTS', group .. 'o:' .. page[2][i], 'h') == 0 then
      unindex(page[2][i])
    end
  end
  answer = page[1]
end

local oldest = redis.call('ZRANGE', ages, 0, 0, 'WITHSCORES')[2]
return {answer, tonumber(redis.call('HGET', costs, '') or 0), redis.call('ZCARD', ages), tonumber(oldest or 0)}
