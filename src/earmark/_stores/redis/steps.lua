-- One step: read the request, decide, write, reply. `backend.py` is the other end.
--
-- ARGV: the request, the paying scopes, calendar periods, and then the specs that it names.
-- The reply is a line of JSON, [outcome, warnings, eviction policy, details...], and any record.
-- Then, between tabs: the head, and the path and text of each scope that was used. A dot ends it.

local request = cjson.decode(ARGV[1])
local name, token, tag, witnessed, clock, create, first_contact = unpack(request, 1, 7)
local declarations, retention, warners, given = unpack(request, 8, 11)

if not head_text or first_contact then
  local misfit = Keys.misfit()
  if misfit then return misfit end
  if not head_text and not create then return '["missing",[],null]' end
end

-- Holds are known by id, so only these replies could change if the request came again.
if name == 'reserve' or name == 'control' or warners[1] then
  local earlier = redis.call('HGET', KEY.replies, token)
  if earlier then return earlier .. '\t.' end
end

if clock == null then
  local time = redis.call('TIME')
  clock = time[1] + time[2] / 1e6
end
Store.open(clock)
if witnessed[1] and Store.is_rolled_back(witnessed) then return '["rolled back",[],null]' end
local behind = ledger.now >= ledger.due and Ledger.sweep()
for i = 1, #declarations do Ledger.declare(declarations[i]) end
if retention[1] then
  ledger.entries = Text.optional(retention[1]) or ledger.entries
  ledger.days = Text.optional(retention[2]) or ledger.days
end

-- Each step returns its outcome, any details as JSON, and any record. While holds are overdue,
-- an answer that they could change is put off with "again".

-- Why a wish's key stops it, if it does.
function Step.key_clash(wish, place, seen)
  local key = Ledger.key_name(wish.spec)
  local use = seen[key] and {false, NEVER} or Store.key_use(key)
  seen[key] = true
  if not use or use[2] <= ledger.now then return end
  local twin = use[2] == NEVER and wish.joins and use[1] and Store.hold(use[1])
  if not twin then
    return 'duplicate', string.format('%d,%s', place - 1, tostring(use[2] == NEVER))
  end
  if Text.amount(twin.spec.amount) ~= Text.amount(wish.spec.amount) then
    return 'other amount', Text.number(place - 1) .. ',' .. Text.amount(twin.spec.amount)
  end
  return 'twin', cjson.encode(twin.id), Text.hold(twin)
end

function Step.reserve(quiet, batch, rows)
  local wishes, specs, seen = {}, {}, {}
  for i = 1, #rows do
    local row = rows[i]
    local known = Store.hold(row[1])
    if known then return 'taken', Text.number(known.at) end
    specs[row[2]] = specs[row[2]] or Text.read_spec(ARGV[4 + row[2]])
    wishes[i] = {id = row[1], spec = specs[row[2]], need = row[3], units = row[4], joins = row[5]}
  end
  for i = 1, #wishes do
    local wish = wishes[i]
    Ledger.look_up(wish.spec.paying)
    if wish.spec.key then
      local outcome, details, record = Step.key_clash(wish, i, seen)
      if outcome and behind then return 'again' end
      if outcome and not (batch and outcome == 'twin') then return outcome, details, record end
    end
  end
  local demands = Ledger.demands_of(wishes)
  for i = 1, #demands do
    if not Scope.admits(demands[i], ledger.now) then
      if behind then return 'again' end
      local short, first, count = Ledger.refuse(wishes, demands, quiet)
      local figures = string.format(',%.17g,%d,%d', clock, first - 1, count)
      return 'refused', Text.finding(short) .. figures
    end
  end
  for i = 1, #wishes do Ledger.take(wishes[i].id, wishes[i].spec) end
  return 'taken', Text.number(ledger.now)
end

function Step.is_used(spec)
  local use = spec.key and Store.key_use(Ledger.key_name(spec))
  return use and ledger.now < use[2] and use[2] < NEVER
end

-- `at` is the caller's own record of when the hold was taken, if it has the hold.
function Step.settle(id, at, amount, outcome)
  local hold = Store.hold(id)
  if not hold then
    if at == null or ledger.born <= at and at <= ledger.horizon then return 'unknown' end
    hold = Ledger.new_hold(id, Text.read_spec(ARGV[4]))
    if Ledger.has(outcome, RELEASED) then
      Ledger.change(hold, 'released') -- kept in case its reserve comes late
    elseif Amount.some(hold.spec.amount) then
      Ledger.close(hold, ZERO, amount, outcome, 'commit')
    elseif Step.is_used(hold.spec) then
      hold.state, hold.charged = 'committed', amount
    else
      Ledger.close(hold, ZERO, amount, outcome, 'add')
    end
    hold.lasting = true
  else
    if at == NEVER then
      hold.spec = Text.read_spec(ARGV[4]) -- it may have been recorded without its key
      hold.lasting = true -- its owner cannot tell a forgotten hold from a new one
    end
    Ledger.settle(hold, Text.optional(amount) or hold.spec.amount, outcome)
  end
  return 'hold', nil, Text.hold(hold)
end

function Step.tick() return behind and 'again' or 'done' end

function Step.extend(id, seconds)
  if behind then return 'again' end
  local hold = Store.hold(id)
  if not hold then return 'unknown' end
  Ledger.extend(hold, seconds)
  return 'hold', nil, Text.hold(hold)
end

function Step.control(kind, usd)
  if behind then return 'again' end
  return Ledger.control(Text.read_spec(ARGV[4]), kind, usd) and 'done' or 'no dollar limit'
end

local step = name == 'reserve' and Step.reserve or name == 'settle' and Step.settle
  or name == 'extend' and Step.extend or name == 'restore' and Restore.ledger
  or name == 'control' and Step.control or Step.tick
local outcome, details, record = step(unpack(given))

local warnings = {}
local lone_hold = (outcome == 'taken' or outcome == 'twin') and not given[2]
if warners[1] and outcome ~= 'again' and not lone_hold then
  local gates = Ledger.look_up(Text.read_paying(ARGV[2])).gates
  for index, warner in ipairs(warners) do
    local gate = gates[warner[1] + 1]
    for _, crossing in ipairs(Scope.crossings(gate.scope, ledger.now, gate.limits, warner[2])) do
      warnings[#warnings + 1] = string.format('[%d,%s]', index - 1, Text.finding(crossing))
    end
  end
end

Store.save(name == 'reserve' and not ledger.swept and not declarations[1])
if lacking then
  return '["periods",[],null,' .. ledger.now_text .. ',[' .. table.concat(lacking, ',') .. ']]'
end

local policy
if first_contact then
  local info = redis.pcall('INFO', 'memory') -- hosted servers often forbid CONFIG
  policy = type(info) == 'string' and string.match(info, 'maxmemory_policy:(%S+)')
end

local new_head = Store.apply()
local reply = '["' .. outcome .. '",[' .. table.concat(warnings, ',') .. '],'
  .. (policy and cjson.encode(policy) or 'null') .. (details and ',' .. details or '') .. ']\n'
  .. (record or '')
if name == 'control' and outcome == 'done' then
  Store.remember('control', token, reply)
elseif warnings[1] or outcome == 'refused' and not given[1] then
  Store.remember('call', token, reply)
end
return reply .. '\t' .. new_head .. saved .. '\t.'
