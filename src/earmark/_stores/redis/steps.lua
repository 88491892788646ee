-- One step: read the request, decide, write, reply. `backend.py` is the other end.
--
-- ARGV: the request, the caller's view, calendar periods, and then the asks that the request names.
-- The reply is a line of JSON, [outcome, warnings, eviction policy, details...], and any record.

local request = decode(ARGV[1])
local name, token, clock, create, first_contact, declarations, retention, warners, given =
  unpack(request)

if not head_text or first_contact then
  local misfit = misfit_key()
  if misfit then return '["misfit",[],null,' .. encode(misfit) .. ']' end
  if not head_text and not create then return '["missing",[],null]' end
end

-- Holds are known by id, so only these replies could change if the request came again.
if name == 'reserve' or name == 'control' or warners[1] then
  local earlier = call('HGET', REPLIES, token)
  if earlier then return earlier end
end

if clock == null then
  local time = call('TIME')
  clock = time[1] + time[2] / 1e6
end
open_ledger(clock)
local behind = ledger.now >= ledger.due and sweep()
for _, link in ipairs(declarations) do declare(link) end
ledger.entries, ledger.days =
  optional(retention[1]) or ledger.entries, optional(retention[2]) or ledger.days

-- Each step returns its outcome, any details as JSON, and any record. While holds are overdue,
-- an answer that they could change is put off with "again".
local steps = {}

function steps.tick() return behind and 'again' or 'done' end

-- Why a wish's key stops it, if it does.
local function key_clash(wish, place, seen)
  local key = key_name(wish.ask)
  local use = seen[key] and {false, NEVER} or key_use(key)
  seen[key] = true
  if not use or use[2] <= ledger.now then return end
  local twin = use[2] == NEVER and wish.joins and use[1] and find_hold(use[1])
  if not twin then return 'duplicate', format('%d,%s', place - 1, tostring(use[2] == NEVER)) end
  if amount_text(twin.ask.amount) ~= amount_text(wish.ask.amount) then
    return 'other amount', numeral(place - 1) .. ',' .. amount_text(twin.ask.amount)
  end
  return 'twin', encode(twin.id), hold_text(twin)
end

function steps.reserve(quiet, batch, rows)
  local wishes, asks, seen = {}, {}, {}
  for i, row in ipairs(rows) do
    local known = find_hold(row[1])
    if known then return 'taken', numeral(known.at) end
    asks[row[2]] = asks[row[2]] or read_ask(ARGV[4 + row[2]])
    wishes[i] = {id = row[1], ask = asks[row[2]], need = row[3], units = row[4], joins = row[5]}
  end
  for i, wish in ipairs(wishes) do
    look_up(wish.ask.view)
    if wish.ask.key then
      local outcome, details, record = key_clash(wish, i, seen)
      if outcome and behind then return 'again' end
      if outcome and not (batch and outcome == 'twin') then return outcome, details, record end
    end
  end
  local demands = demands_of(wishes)
  for _, demand in ipairs(demands) do
    if not admits(demand, ledger.now) then
      if behind then return 'again' end
      local short, first, count = refuse(wishes, demands, quiet)
      return 'refused', finding_text(short) .. format(',%s,%d,%d', numeral(clock), first - 1, count)
    end
  end
  for _, wish in ipairs(wishes) do take(wish.id, wish.ask) end
  return 'taken', numeral(ledger.now)
end

-- `at` is the caller's own record of when the hold was taken, if it has the hold.
function steps.settle(id, at, amount, how)
  local hold = find_hold(id)
  if not hold then
    if at == null or ledger.born <= at and at <= ledger.horizon then return 'unknown' end
    hold = new_hold(id, read_ask(ARGV[4]))
    if has(how, RELEASED) then
      change(hold, 'released') -- kept in case its reserve comes late
    else
      close(hold, ZERO, amount, how, some(hold.ask.amount) and 'commit' or 'add')
    end
    hold.lasting = true
  else
    settle(hold, optional(amount) or hold.ask.amount, how)
    hold.lasting = at == NEVER -- its owner cannot tell a forgotten hold from a new one
  end
  return 'hold', nil, hold_text(hold)
end

function steps.find(id)
  if behind then return 'again' end
  local hold = find_hold(id)
  if hold then return 'hold', nil, hold_text(hold) end
  return 'unknown'
end

function steps.control(kind, usd)
  if behind then return 'again' end
  return control(read_ask(ARGV[4]), kind, usd) and 'done' or 'no dollar limit'
end

function steps.read()
  if behind then return 'again' end
  local rows = {numeral(ledger.now)}
  for i, gate in ipairs(look_up(read_view(ARGV[2])).gates) do
    advance(gate.scope, ledger.now)
    rows[i + 1] = encode({gate.scope.path, gate.limits, scope_text(gate.scope)})
  end
  return 'readings', concat(rows, ',')
end

local outcome, details, record = steps[name](unpack(given))

local warnings = {}
local lone_hold = (outcome == 'taken' or outcome == 'twin') and not given[2]
if warners[1] and outcome ~= 'again' and not lone_hold then
  local gates = look_up(read_view(ARGV[2])).gates
  for index, warner in ipairs(warners) do
    local gate = gates[warner[1] + 1]
    for _, crossing in ipairs(crossings(gate.scope, ledger.now, gate.limits, warner[2])) do
      warnings[#warnings + 1] = '[' .. numeral(index - 1) .. ',' .. finding_text(crossing) .. ']'
    end
  end
end

save()
if next(lacking) then
  local spans = {}
  for span in pairs(lacking) do spans[#spans + 1] = span end
  return '["periods",[],null,' .. numeral(ledger.now) .. ',' .. encode(spans) .. ']'
end

local policy
if first_contact then
  local info = redis.pcall('INFO', 'memory') -- hosted servers often forbid CONFIG
  policy = type(info) == 'string' and string.match(info, 'maxmemory_policy:(%S+)')
end

apply()
if name == 'tick' then record = ledger_text() end
local reply = '["' .. outcome .. '",[' .. concat(warnings, ',') .. '],' .. quoted(policy)
  .. (details and ',' .. details or '') .. ']\n' .. (record or '')
if name == 'control' and outcome == 'done' then
  remember('control', token, reply)
elseif warnings[1] or outcome == 'refused' and not given[1] then
  remember('call', token, reply)
end
return reply
