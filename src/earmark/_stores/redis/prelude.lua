-- The start of every script: the ledger's keys, and its head record.
-- The files are joined into one script, so each one sees the locals of those before it.

local HEAD, SCOPES, BUCKETS, HOLDS, LEASES, KEYS_USED, TIMERS = unpack(KEYS, 1, 7)
local SETTLED, LASTING, REPLIES, HISTORY, TOTALS, TOTALS_INDEX = unpack(KEYS, 8, 13)

local NEVER, DAY = 1e300, 86400
local call, decode, encode, null = redis.call, cjson.decode, cjson.encode, cjson.null
local format, concat, find, sub = string.format, table.concat, string.find, string.sub
local min, max, floor, ceil = math.min, math.max, math.floor, math.ceil

-- Anything but format 1 goes back to the client, which says what it is.
local head_text = call('GET', HEAD)
if head_text and sub(head_text, 1, 13) ~= '["earmark",1,' then
  return '["foreign",[],null]\n' .. head_text
end
