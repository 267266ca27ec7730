-- Requests for wrk, drawn at random from the file that the argument names. None has a body.
-- luacheck: globals init request done
local ready = {}

function init(args)
  for text in assert(io.open(args[1], "rb")):read("*a"):gmatch(".-\r\n\r\n") do
    ready[#ready + 1] = text
  end
end

function request()
  return ready[math.random(#ready)]
end

function done(summary)
  local errors = summary.errors
  io.write(string.format("result %d %d %d %d\n", summary.requests, summary.duration, summary.bytes,
    errors.status + errors.connect + errors.read + errors.write + errors.timeout))
end
