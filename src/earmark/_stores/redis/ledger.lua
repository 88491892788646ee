-- The ledger of one scope tree. Mirrors `_rules/ledger.py`.

local ESTIMATED, SUCCEEDED, RELEASED = 1, 2, 4
local SWEPT_PER_STEP = 100

local stamp = 0 -- raised whenever what `look_up` has found may be stale

function Ledger.has(outcome, flag) return outcome % (2 * flag) >= flag end

function Ledger.note(kind, hold, amount)
  local entry = {time = ledger.now, kind = kind, hold = hold, amount = amount, spends = false}
  ledger.notes[#ledger.notes + 1] = entry
  return entry
end

function Ledger.change(hold, state)
  hold.state = state
  if not hold.changed then
    hold.changed, ledger.holds[hold.id], ledger.changed[#ledger.changed + 1] = true, hold, hold
  end
end

function Ledger.new_hold(id, spec)
  return {id = id, spec = spec, at = ledger.now, expiry = 0, charged = ZERO, state = false}
end

function Ledger.lease_end(hold) return hold.at + (hold.extended or hold.spec.lease) end

function Ledger.watch(scope) scope.review = Scope.idle_at(scope, ledger.now) end

function Ledger.scope_at(path)
  local scope = Store.scope(path)
  if not scope then
    scope = Scope.new(path, ledger.now, ledger.expiries)
    ledger.scopes[path] = scope
    Ledger.watch(scope)
  end
  if head[HEAD_REVISION] > 0 then Restore.revise(scope, head[HEAD_REVISION]) end
  return scope
end

-- Gives `paying` its `gates`, each a scope with its limits, and its `scopes`, each once.
function Ledger.look_up(paying)
  if paying.stamp == stamp then return paying end
  local gates, scopes = {}, {}
  for c = 1, #paying.chains do
    local chain, inherited = paying.chains[c], nil
    for i = 1, #chain do
      local declaration = chain[i]
      local scope = Ledger.scope_at(declaration[1])
      local own = declaration[2] ~= null and declaration[2]
      local each_child = declaration[3] ~= null and declaration[3]
      scope.limits, scope.each_child = scope.limits or own, scope.each_child or each_child
      local stored = scope.limits ~= '' and scope.limits or inherited or ''
      local limits = own ~= '' and own or stored
      if scope.override then limits = Scope.overridden(limits, scope.override, stored) end
      if Scope.provide(scope, limits, ledger.now, ledger.expiries) then stamp = stamp + 1 end
      gates[#gates + 1] = {scope = scope, limits = limits}
      if c == 1 or not Ledger.among(scope, scopes) then scopes[#scopes + 1] = scope end
      inherited = each_child or scope.each_child
    end
  end
  paying.gates, paying.scopes, paying.stamp = gates, scopes, stamp
  return paying
end

function Ledger.among(scope, scopes)
  for i = 1, #scopes do
    if scopes[i] == scope then return true end
  end
end

function Ledger.take(id, spec)
  local scopes = spec.paying.scopes
  for i = 1, #scopes do scopes[i].held = Amount.plus(scopes[i].held, spec.amount) end
  local hold = Ledger.new_hold(id, spec)
  Ledger.change(hold, 'held')
  ledger.due = math.min(ledger.due, ledger.now + spec.lease)
  if spec.key then Store.set_key(Ledger.key_name(spec), {id, NEVER}) end
  Ledger.note('reserve', hold, spec.amount)
end

function Ledger.close(hold, held, amount, outcome, kind)
  local spec, entry = hold.spec, nil
  local scopes = Ledger.look_up(spec.paying).scopes
  for i = 1, #scopes do
    local scope = scopes[i]
    scope.held = Amount.minus(scope.held, held)
    if Amount.some(amount) then Scope.charge(scope, ledger.now, amount, ledger.now) end
    if not scope.review then Ledger.watch(scope) end
  end
  if spec.key then Ledger.close_key(hold, outcome) end
  if Ledger.has(outcome, RELEASED) then
    Ledger.change(hold, 'released')
    entry = Ledger.note('release', hold, spec.amount)
  else
    Ledger.change(hold, 'committed')
    hold.charged, entry = amount, Ledger.note(kind, hold, amount)
    entry.spends, entry.estimated = true, Ledger.has(outcome, ESTIMATED)
  end
  if hold.expiry > 0 then entry.refunded = Ledger.lease_end(hold) end
end

-- The state table. The client raises the error for a settlement that contradicts an earlier one.
function Ledger.settle(hold, amount, outcome)
  local spec = hold.spec
  if hold.state == 'held' then
    Ledger.close(hold, spec.amount, amount, outcome, 'commit')
  elseif hold.state == 'expired' then
    for _, scope in ipairs(Ledger.look_up(spec.paying).scopes) do
      Scope.refund(scope, Ledger.lease_end(hold), spec.amount, hold.expiry, ledger.now)
      scope.review = false
    end
    Ledger.close(hold, ZERO, amount, outcome, 'commit')
  end
end

-- What the wishes ask of each gate together. A wish has an `id`, a `spec`, a `need` and `units`.
function Ledger.demands_of(wishes)
  if wishes[2] then return Ledger.batch_demands(wishes) end
  local wish, demands = wishes[1], {}
  for i, gate in ipairs(wish.spec.paying.gates) do
    demands[i] = {
      scope = gate.scope, limits = gate.limits,
      amount = wish.spec.amount, need = wish.need, units = wish.units,
    }
  end
  return demands
end

function Ledger.declare(declaration)
  local scope = Ledger.scope_at(declaration[1])
  local limits, each_child = Text.optional(declaration[2]), Text.optional(declaration[3])
  if limits and limits ~= scope.limits then
    scope.limits = limits
    Scope.provide(scope, limits, ledger.now, ledger.expiries)
    Stamps.raise(scope, DECLARED, ledger.now)
  end
  if each_child and each_child ~= scope.each_child then
    Stamps.raise(scope, DECLARED, ledger.now)
  end
  scope.each_child, stamp = each_child or scope.each_child, stamp + 1
end

function Ledger.key_name(spec) return Text.first_path(spec.paying) .. '//' .. spec.key end

function Ledger.close_key(hold, outcome)
  local name = Ledger.key_name(hold.spec)
  if Ledger.has(outcome, SUCCEEDED) then
    Store.set_key(name, {hold.id, ledger.now + DAY})
    ledger.due = math.min(ledger.due, ledger.now + DAY)
  else
    local use = Store.key_use(name)
    if use and use[1] == hold.id and use[2] == NEVER then Store.set_key(name, false) end
  end
end

function Ledger.expire(hold)
  local spec = hold.spec
  local scopes, expires = Ledger.look_up(spec.paying).scopes, Ledger.lease_end(hold)
  ledger.expiries = ledger.expiries + 1
  hold.expiry = ledger.expiries
  Ledger.change(hold, 'expired')
  for _, scope in ipairs(scopes) do
    scope.held = Amount.minus(scope.held, spec.amount)
    Scope.charge(scope, expires, spec.amount, ledger.now)
    if not scope.review then Ledger.watch(scope) end
  end
  if spec.key then Ledger.close_key(hold, 0) end
  local entry = Ledger.note('expiry', hold, spec.amount)
  entry.time, entry.spends, entry.estimated = expires, true, true
end

-- A script blocks the server, so each one does only so much. True if holds are still overdue.
function Ledger.sweep()
  local now = ledger.now
  local function due(key, most)
    return redis.call('ZRANGEBYSCORE', key, '-inf', Text.number(now), 'LIMIT', 0, most)
  end
  -- If time has jumped, every hold has been loaded and moved.
  local overdue = ledger.changed[1] and Ledger.moved_past() or due(KEY.leases, SWEPT_PER_STEP + 1)
  for i = 1, math.min(#overdue, SWEPT_PER_STEP) do Ledger.expire(Store.hold(overdue[i])) end
  for _, timer in ipairs(due(KEY.timers, SWEPT_PER_STEP)) do
    local name = string.sub(timer, 2)
    if string.sub(timer, 1, 1) == 'k' then Store.drop_key(name) else Store.scope(name) end
  end
  for _, scope in pairs(ledger.scopes) do
    if scope and scope.review and scope.review <= now then
      if Amount.some(scope.held) then
        scope.review = false
      elseif Scope.idle_at(scope, now) > now then
        Ledger.watch(scope)
      else
        Store.forget(scope)
      end
    end
  end
  ledger.swept, stamp = true, stamp + 1
  return #overdue > SWEPT_PER_STEP
end

function Ledger.moved_past()
  local ids, ends = {}, {}
  for _, hold in ipairs(ledger.changed) do
    ends[hold.id] = Ledger.lease_end(hold)
    if ends[hold.id] <= ledger.now then ids[#ids + 1] = hold.id end
  end
  table.sort(ids, function(a, b) return ends[a] < ends[b] or ends[a] == ends[b] and a < b end)
  return ids
end

function Ledger.extend(hold, seconds)
  if hold.state == 'held' then
    hold.extended = math.max(0, ledger.now - hold.at) + seconds
    ledger.due = math.min(ledger.due, Ledger.lease_end(hold))
    Ledger.change(hold, 'held')
  end
end

function Ledger.batch_demands(wishes)
  local demands, amounts, by_gate = {}, {}, {}
  for _, wish in ipairs(wishes) do
    local paying = wish.spec.paying
    for _, scope in ipairs(paying.scopes) do
      amounts[scope] = Amount.plus(amounts[scope] or ZERO, wish.spec.amount)
    end
    for _, gate in ipairs(paying.gates) do
      local name = gate.scope.path .. '//' .. gate.limits
      local demand = by_gate[name]
      if not demand then
        demand = {scope = gate.scope, limits = gate.limits, units = {}}
        by_gate[name], demands[#demands + 1] = demand, demand
      end
      for unit = 1, 3 do demand.units[unit] = demand.units[unit] or wish.units[unit] end
    end
  end
  for _, demand in ipairs(demands) do
    local amount = amounts[demand.scope]
    demand.amount = amount
    demand.need = {math.max(1, amount[1]), math.max(1, amount[2]), math.max(1, amount[3])}
  end
  return demands
end

-- Finds the limit that will be the last to make room, the first wish it refuses, and how many.
function Ledger.refuse(wishes, demands, quiet)
  local worst, scope
  for _, demand in ipairs(demands) do
    for _, short in ipairs(Scope.shortfalls(demand, ledger.now)) do
      if not worst or worst[2] and (not short[2] or short[8] > worst[8]) then
        worst, scope = short, demand.scope
      end
    end
  end
  local first, count, amount = nil, 0, ZERO
  for i, wish in ipairs(wishes) do
    if Ledger.among(scope, wish.spec.paying.scopes) then
      first, count, amount = first or i, count + 1, Amount.plus(amount, wish.spec.amount)
    end
  end
  if not quiet then
    scope.refusals = scope.refusals + 1
    Ledger.note('refusal', Ledger.new_hold(nil, wishes[first].spec), amount).shortfall = worst
  end
  return worst, first, count
end

-- False if a grant has no dollar limit to raise.
function Ledger.control(spec, kind, usd)
  local gates = Ledger.look_up(spec.paying).gates
  local scope, limits = gates[#gates].scope, gates[#gates].limits
  local cleared, which = 0, GRANTED
  if kind == 'grant' then
    local capped = false
    for _, caps in ipairs(Text.caps_of(limits)) do capped = capped or caps[1] >= 0 end
    if not capped then return false end
    Scope.grant(scope, ledger.now, limits, usd)
  elseif kind == 'revoke' then
    usd = Scope.revoke(scope, ledger.now, limits)
  elseif kind == 'override' then
    scope.override, stamp, which = usd >= 0 and usd, stamp + 1, OVERRIDDEN
    if usd < 0 then usd, cleared = 0, 1 end
  elseif kind == 'reset' then
    Scope.reset(scope, ledger.now, ledger.expiries)
    which = CLEARED
  else
    scope.frozen, which = kind == 'freeze', FROZEN
  end
  Stamps.raise(scope, which, ledger.now)
  Ledger.watch(scope)
  Ledger.note(kind, Ledger.new_hold(nil, spec), {usd, 0, cleared})
  return true
end
