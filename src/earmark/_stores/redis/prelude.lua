-- The start of every script: the ledger's keys, and its head record.
--
-- The files are joined into one script, so each one sees the locals of those before it. Every run
-- defines the functions again, which can cost more than running them, and most of all when they
-- share many locals. So each file keeps its functions in one table, and puts those that a plain
-- reserve or commit does not call under `on_demand`.

local KEY = {
  head = KEYS[1], scopes = KEYS[2], buckets = KEYS[3], holds = KEYS[4], leases = KEYS[5],
  keys = KEYS[6], timers = KEYS[7], settled = KEYS[8], lasting = KEYS[9], replies = KEYS[10],
  history = KEYS[11], totals = KEYS[12], totals_index = KEYS[13],
}
local NEVER, DAY = 1e300, 86400

local function on_demand(functions, define)
  setmetatable(functions, {__index = function(_, name)
    define()
    return rawget(functions, name)
  end})
end

-- Anything but format 1 goes back to the client, which says what it is.
local head_text = redis.call('GET', KEY.head)
if head_text and string.sub(head_text, 1, 13) ~= '["earmark",1,' then
  return '["foreign",[],null]\n' .. head_text
end
