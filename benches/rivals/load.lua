-- Requests for wrk. The arguments are a kind, a count of keys, a body size and a first new key.
-- For ranges, the count and size are those of the parts of one object.
-- luacheck: globals init request done, read globals wrk
local kind, count, size, next_id
local ready, body = {}, nil

local function path(id)
  return string.format("/v1/objects/key-%012d", id)
end

function init(args)
  kind, count, size, next_id = args[1], tonumber(args[2]), tonumber(args[3]), tonumber(args[4])
  math.randomseed(next_id + 1)
  local rest = " HTTP/1.1\r\nHost: " .. wrk.headers["Host"] .. "\r\n"
  body = rest .. "Content-Length: " .. size .. "\r\n\r\n" .. string.rep("x", size)
  ready.tail = rest .. "\r\n"
  -- Requests are made ahead where they fit, so that wrk has more time to send them.
  for id = 1, count <= 100000 and count or 0 do
    if kind == "range" then
      local range = string.format("Range: bytes=%d-%d\r\n\r\n", (id - 1) * size, id * size - 1)
      ready[id] = "GET " .. path(0) .. rest .. range
    else
      ready[id] = "GET " .. path(id - 1) .. ready.tail
    end
  end
end

function request()
  if kind == "put" then
    next_id = next_id + 1
    return "PUT " .. path(next_id) .. body
  end
  -- A key's chance in the mix falls as 1 / rank, which is Zipf's law with an exponent of 1.
  local id = kind == "mix" and math.floor((count + 1) ^ math.random()) or math.random(count)
  if kind == "mix" and math.random() < 0.1 then
    return "PUT " .. path(id - 1) .. body
  end
  return ready[id] or "GET " .. path(id - 1) .. ready.tail
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format("result %d %d %d %d %d %d\n", summary.requests, summary.duration,
    summary.bytes, latency:percentile(99), errors.status,
    errors.connect + errors.read + errors.write + errors.timeout))
end
