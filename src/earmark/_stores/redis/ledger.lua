-- The ledger of one scope tree. Mirrors `_rules/ledger.py`.

local ESTIMATED, SUCCEEDED, RELEASED = 1, 2, 4
local SWEPT_PER_STEP = 100

local stamp = 0 -- raised whenever a view's lookups may have gone stale

local function has(how, flag) return floor(how / flag) % 2 == 1 end

local function note(kind, hold, amount)
  local entry = {time = ledger.now, kind = kind, hold = hold, amount = amount}
  ledger.notes[#ledger.notes + 1] = entry
  return entry
end

local function change(hold, state)
  hold.state = state
  if not hold.changed then
    hold.changed, ledger.holds[hold.id], ledger.changed[#ledger.changed + 1] = true, hold, hold
  end
end

local function new_hold(id, ask)
  return {id = id, ask = ask, at = ledger.now, expiry = 0, charged = ZERO}
end

local function watch(scope)
  scope.review = idle_at(scope, ledger.now)
  ledger.due = min(ledger.due, scope.review)
end

local function scope_at(path)
  local scope = stored_scope(path)
  if not scope then
    scope = new_scope(path, ledger.now, ledger.expiries)
    ledger.scopes[path] = scope
    watch(scope)
  end
  return scope
end

local function unless_empty(limits) return limits ~= '' and limits end

-- Gives a view its `gates`, each a scope with its limits, and its `scopes`, each once.
local function look_up(view)
  if view.stamp == stamp then return view end
  local gates, scopes, pays = {}, {}, {}
  for _, chain in ipairs(view.chains) do
    local inherited
    for _, link in ipairs(chain) do
      local scope, own, each_child = scope_at(link[1]), optional(link[2]), optional(link[3])
      scope.limits, scope.each_child = scope.limits or own, scope.each_child or each_child
      local limits = unless_empty(own) or unless_empty(scope.limits) or inherited or ''
      if provide(scope, limits, ledger.now, ledger.expiries) then stamp = stamp + 1 end
      gates[#gates + 1] = {scope = scope, limits = limits}
      if not pays[scope] then pays[scope], scopes[#scopes + 1] = true, scope end
      inherited = each_child or scope.each_child
    end
  end
  view.gates, view.scopes, view.pays, view.stamp = gates, scopes, pays, stamp
  return view
end

local function declare(link)
  local scope, limits, each_child = scope_at(link[1]), optional(link[2]), optional(link[3])
  if limits and limits ~= scope.limits then
    scope.limits = limits
    provide(scope, limits, ledger.now, ledger.expiries)
  end
  scope.each_child, stamp = each_child or scope.each_child, stamp + 1
end

local function key_name(ask) return first_path(ask.view) .. '//' .. ask.key end

local function close_key(hold, how)
  local name = key_name(hold.ask)
  if has(how, SUCCEEDED) then
    ledger.keys[name], ledger.due = {hold.id, ledger.now + DAY}, min(ledger.due, ledger.now + DAY)
  else
    local use = key_use(name)
    if use and use[1] == hold.id and use[2] == NEVER then ledger.keys[name] = false end
  end
end

local function take(id, ask)
  for _, scope in ipairs(ask.view.scopes) do scope.held = plus(scope.held, ask.amount) end
  local hold = new_hold(id, ask)
  change(hold, 'held')
  ledger.due = min(ledger.due, ledger.now + ask.lease)
  if ask.key then ledger.keys[key_name(ask)] = {id, NEVER} end
  note('reserve', hold, ask.amount)
end

local function close(hold, held, amount, how, kind)
  local ask, entry = hold.ask, nil
  for _, scope in ipairs(look_up(ask.view).scopes) do
    scope.held = minus(scope.held, held)
    if some(amount) then charge(scope, ledger.now, amount, ledger.now) end
    if not scope.review then watch(scope) end
  end
  if ask.key then close_key(hold, how) end
  if has(how, RELEASED) then
    change(hold, 'released')
    entry = note('release', hold, ask.amount)
  else
    change(hold, 'committed')
    hold.charged, entry = amount, note(kind, hold, amount)
    entry.spends, entry.estimated = true, has(how, ESTIMATED)
  end
  if hold.expiry > 0 then entry.refunded = hold.at + ask.lease end
end

-- The state table. The client raises the error for a settlement that contradicts an earlier one.
local function settle(hold, amount, how)
  local ask = hold.ask
  if hold.state == 'held' then
    close(hold, ask.amount, amount, how, 'commit')
  elseif hold.state == 'expired' then
    for _, scope in ipairs(look_up(ask.view).scopes) do
      refund(scope, hold.at + ask.lease, ask.amount, hold.expiry, ledger.now)
      scope.review = nil
    end
    close(hold, ZERO, amount, how, 'commit')
  end
end

local function expire(hold)
  local ask = hold.ask
  local scopes, expires = look_up(ask.view).scopes, hold.at + ask.lease
  ledger.expiries = ledger.expiries + 1
  hold.expiry = ledger.expiries
  change(hold, 'expired')
  for _, scope in ipairs(scopes) do
    scope.held = minus(scope.held, ask.amount)
    charge(scope, expires, ask.amount, ledger.now)
    if not scope.review then watch(scope) end
  end
  if ask.key then close_key(hold, 0) end
  local entry = note('expiry', hold, ask.amount)
  entry.time, entry.spends, entry.estimated = expires, true, true
end

-- A script blocks the server, so each one does only so much. True if holds are still overdue.
local function sweep()
  local now = ledger.now
  local overdue = call('ZRANGEBYSCORE', LEASES, '-inf', numeral(now), 'LIMIT', 0, SWEPT_PER_STEP + 1)
  for i = 1, min(#overdue, SWEPT_PER_STEP) do expire(find_hold(overdue[i])) end
  local timers = call('ZRANGEBYSCORE', TIMERS, '-inf', numeral(now), 'LIMIT', 0, SWEPT_PER_STEP)
  for _, timer in ipairs(timers) do
    local name = sub(timer, 2)
    if sub(timer, 1, 1) == 'k' then ledger.keys[name] = false else stored_scope(name) end
  end
  for _, scope in pairs(ledger.scopes) do
    if scope and scope.review and scope.review <= now then
      if some(scope.held) then
        scope.review = nil -- watched again when a hold settles
      elseif idle_at(scope, now) > now then
        watch(scope)
      else
        forget(scope)
      end
    end
  end
  ledger.swept, stamp = true, stamp + 1
  return #overdue > SWEPT_PER_STEP
end

-- What the wishes ask of each gate together. A wish has an `id`, an `ask`, a `need` and `units`.
local function demands_of(wishes)
  local demands, amounts, by_gate = {}, {}, {}
  for _, wish in ipairs(wishes) do
    local view = wish.ask.view
    for _, scope in ipairs(view.scopes) do
      amounts[scope] = plus(amounts[scope] or ZERO, wish.ask.amount)
    end
    for _, gate in ipairs(view.gates) do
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
    demand.need = #wishes == 1 and wishes[1].need
      or {max(1, amount[1]), max(1, amount[2]), max(1, amount[3])}
  end
  return demands
end

-- Finds the limit that will be the last to make room, the first wish it refuses, and how many.
local function refuse(wishes, demands, quiet)
  local worst, scope
  for _, demand in ipairs(demands) do
    for _, short in ipairs(shortfalls(demand, ledger.now)) do
      if not worst or worst[2] and (not short[2] or short[8] > worst[8]) then
        worst, scope = short, demand.scope
      end
    end
  end
  local first, count, amount = nil, 0, ZERO
  for i, wish in ipairs(wishes) do
    if wish.ask.view.pays[scope] then
      first, count, amount = first or i, count + 1, plus(amount, wish.ask.amount)
    end
  end
  if not quiet then
    scope.refusals = scope.refusals + 1
    note('refusal', new_hold(nil, wishes[first].ask), amount).shortfall = worst
  end
  return worst, first, count
end

-- False if a grant has no dollar limit to raise.
local function control(ask, kind, usd)
  local gates = look_up(ask.view).gates
  local scope, limits = gates[#gates].scope, gates[#gates].limits
  if kind == 'grant' then
    local capped = false
    for _, caps in ipairs(caps_of(limits)) do capped = capped or caps[1] >= 0 end
    if not capped then return false end
    grant(scope, ledger.now, limits, usd)
  elseif kind == 'reset' then
    reset(scope, ledger.now, ledger.expiries)
  else
    scope.frozen = kind == 'freeze'
  end
  watch(scope)
  note(kind, new_hold(nil, ask), {usd, 0, 0})
  return true
end
