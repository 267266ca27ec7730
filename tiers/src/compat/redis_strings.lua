-- One object in another program's layout, read or changed atomically.
-- KEYS are its value, then its metadata and Terrace's head if the layout has room for them.
local value, metadata, head = KEYS[1], KEYS[2], KEYS[3]
local op = ARGV[1]
local VERSION_CHARS = 30

local function expire(ms)
  for _, name in ipairs(KEYS) do
    if ms == '0' then redis.call('PERSIST', name) else redis.call('PEXPIRE', name, ms) end
  end
end

-- The other program knows nothing of the head. If it has written since, the lifetimes differ.
local left = redis.call('PTTL', value)
local stored_head = head and left ~= -2 and math.abs(redis.call('PTTL', head) - left) < 20
  and redis.call('GET', head)
local version = stored_head and string.sub(stored_head, 1, VERSION_CHARS)

if op == 'get' then
  if left == -2 or redis.call('TYPE', value).ok ~= 'string' then return false end
  return {
    left,
    redis.call('STRLEN', value),
    stored_head and string.sub(stored_head, VERSION_CHARS + 1) or '',
    metadata and redis.call('GET', metadata) or '',
    ARGV[2] == 'body' and redis.call('GET', value) or '',
  }
elseif op == 'put' then
  if version and version > ARGV[2] then return 0 end
  redis.call('SET', value, ARGV[6])
  if metadata then redis.call('SET', metadata, ARGV[5]) end
  if head then redis.call('SET', head, ARGV[2] .. ARGV[3]) end
  expire(ARGV[4])
elseif op == 'retime' then
  if left == -2 or version and version ~= ARGV[5] then return 0 end
  if head then redis.call('SET', head, ARGV[2] .. ARGV[3]) end
  expire(ARGV[4])
elseif op == 'below' and (not version or version < ARGV[2]) or op == 'copy' and version == ARGV[2] then
  for _, name in ipairs(KEYS) do redis.call('DEL', name) end
end
return 1
