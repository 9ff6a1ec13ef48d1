-- Asks for the chunks in a shuffled order, so that none comes again until all the others have.
-- Arguments: chunks, connections, seed.
local requests, sent, ready_at = {}, 0, 0

function init(args)
  ready_at = 2 * tonumber(args[2])
  math.randomseed(tonumber(args[3]))
  for i = 1, tonumber(args[1]) do
    local other = math.random(i)
    requests[i] = requests[other]
    requests[other] = wrk.format("GET", string.format("/%05d.m4s", i - 1))
  end
end

function request()
  sent = sent + 1
  if sent == ready_at then
    print("ready")
    io.stdout:flush()
  end
  return requests[sent % #requests + 1]
end

function done(summary)
  local e = summary.errors
  print("errors " .. e.connect + e.read + e.write + e.status + e.timeout)
end
