-- One scope's spend, holds and room. Mirrors `_rules/scopes.py`.
-- `meters` lists a scope's meters, all time first. They are advanced when the scope is loaded.

local MAX_METERS = 33

function Scope.advance(scope, now)
  local meters = scope.meters
  if now < scope.seen or now - scope.seen > SLACK then Scope.jump(scope, now) end
  scope.seen = now
  for i = 1, #meters do
    if scope.asides then Jump.forget_asides(meters[i], now) end
    Meter.advance(meters[i], now)
  end
end

-- `asides` is whether any meter may have set something aside.
function Scope.jump(scope, now)
  local meters, holding = scope.meters, Amount.some(scope.held)
  scope.last, scope.asides = math.min(scope.last, now), true
  for i = 2, #meters do
    local date = Jump.follow(meters[i], scope.seen, now, meters[1].spent, holding)
    scope.last = math.max(scope.last, date or 0)
  end
end

-- `limits` with `usd` as their first dollar cap. If they have none, they gain one.
function Scope.overridden(limits, usd, otherwise)
  local parts, found, span = {}, false, 'all'
  for i, caps in ipairs(Text.caps_of(limits)) do
    local first = not found and caps[1] >= 0
    parts[i] = string.format('%d %d %d %s', first and usd or caps[1], caps[2], caps[3], caps[4])
    found = found or first
  end
  local others = Text.caps_of(otherwise)
  for i = #others, 1, -1 do
    if others[i][1] >= 0 then span = others[i][4] end
  end
  if not found then parts[#parts + 1] = string.format('%d -1 -1 %s', usd, span) end
  return table.concat(parts, ';')
end

function Scope.meter(scope, span)
  local meters = scope.meters
  for i = 1, #meters do
    if meters[i].span == span then return meters[i] end
  end
end

-- Make sure that there is a meter for each limit. True if an old one had to make way.
function Scope.provide(scope, limits, now, born)
  local dropped = false
  if limits == '' then scope.lasting = true end
  local list = Text.caps_of(limits)
  for i = 1, #list do
    local span = list[i][4]
    if span == 'all' then
      scope.lasting = true
    elseif not Scope.meter(scope, span) then
      table.insert(scope.meters, Scope.heir_for(scope, span, now, born))
      if #scope.meters > MAX_METERS then
        Scope.drop_a_meter(scope, limits)
        dropped = true
      end
    end
  end
  return dropped
end

-- Calls `visit` for each capped unit, with the cap as grants have raised it, until it gives true.
function Scope.each_cap(scope, limits, now, visit, given)
  local list = Text.caps_of(limits)
  for i = 1, #list do
    local caps = list[i]
    local meter = Scope.meter(scope, caps[4])
    for unit = 1, 3 do
      if caps[unit] >= 0 then
        local granted = unit == 1 and meter.grants[1] and Meter.granted(meter, now) or 0
        if visit(meter, unit, caps[unit] + granted, caps[unit], given) then return true end
      end
    end
  end
end

-- A demand has a `scope`, its `limits`, an `amount`, the room it will `need`, and `units`.
function Scope.exceeds(meter, unit, cap, _, demand)
  return demand.units[unit]
    and meter.spent[unit] + demand.scope.held[unit] + demand.need[unit] > cap
end

function Scope.admits(demand, now)
  if demand.scope.frozen and demand.units[3] then return false end
  return not Scope.each_cap(demand.scope, demand.limits, now, Scope.exceeds, demand)
end

function Scope.charge(scope, date, amount, now)
  local meters = scope.meters
  for i = 1, #meters do Meter.charge(meters[i], date, amount, now) end
  if date > scope.last then scope.last = date end
end

function Scope.is_gone(scope, now)
  return scope.review and scope.review <= now and not Amount.some(scope.held)
    and Scope.idle_at(scope, now) <= now
end

function Scope.new(path, now, born)
  return {
    path = path, frozen = false, lasting = false, refusals = 0, since = now, last = now,
    review = false, held = ZERO, meters = {Meter.new('all', born)}, seen = now, stamps = '',
  }
end

function Scope.fuller(a, b)
  for unit = 1, 3 do
    if a[unit] ~= b[unit] then return a[unit] > b[unit] end
  end
  return false
end

-- A new meter that starts with the spend which the fullest old one counts.
function Scope.heir_for(scope, span, now, born)
  local total = scope.meters[1]
  local source = scope.meters[2] or total
  for i = 3, #scope.meters do
    if Scope.fuller(scope.meters[i].spent, source.spent) then source = scope.meters[i] end
  end
  local heir = Meter.new(span, born)
  heir.field = scope.path .. '//' .. span
  Meter.advance(heir, now)
  local parts = Amount.some(source.spent) and Meter.dated(source, scope.last) or {}
  if Meter.covers(heir, scope.since, now) then
    local earlier = Amount.minus(total.spent, source.spent)
    Meter.charge(heir, parts[1] and parts[1][1] or scope.last, earlier, now)
  end
  for _, part in ipairs(parts) do Meter.charge(heir, part[1], part[2], now) end
  return heir
end

function Scope.drop_a_meter(scope, limits)
  local wanted, declared = {all = true}, limits .. ';' .. (scope.limits or '')
  for _, caps in ipairs(Text.caps_of(declared)) do wanted[caps[4]] = true end
  for i, meter in ipairs(scope.meters) do
    if not wanted[meter.span] then
      Store.drop_buckets(table.remove(scope.meters, i))
      return
    end
  end
end

function Scope.shortfalls(demand, now)
  local scope, asked, need = demand.scope, demand.amount, demand.need
  if scope.frozen then
    return {{scope.path, false, 1, 0, scope.meters[1].spent[1], scope.held[1], asked[1], NEVER}}
  end
  local found = {}
  Scope.each_cap(scope, demand.limits, now, function(meter, unit, cap, declared)
    if Scope.exceeds(meter, unit, cap, declared, demand) then
      local spent, held = meter.spent[unit], scope.held[unit]
      local only_holds = spent + need[unit] <= cap
      local at = only_holds and 0 or Meter.room_at(meter, unit, declared, need[unit])
      found[#found + 1] = {scope.path, meter.span, unit, cap, spent, held, asked[unit], at}
    end
  end)
  return found
end

function Scope.refund(scope, date, amount, expiry, now)
  for _, meter in ipairs(scope.meters) do
    if expiry > meter.born and Meter.covers(meter, date, now) then
      Meter.refund(meter, date, amount)
    end
  end
  scope.refunded = true
  for _, meter in ipairs(scope.meters) do -- on a bucket's edge, a scope is always due
    if meter.window and Meter.bucket_end(meter, now) <= now then Scope.advance(scope, now) end
  end
end

function Scope.reset(scope, now, born)
  for _, meter in ipairs(scope.meters) do
    Meter.clear(meter)
    meter.born, meter.marks = born, {}
    for _, aside in ipairs(Jump.asides(meter)) do aside.total, aside.parts = ZERO, {} end
  end
  scope.since, scope.last = now, now
end

function Scope.grant(scope, now, limits, usd)
  local cumulative = false
  for _, caps in ipairs(Text.caps_of(limits)) do cumulative = cumulative or caps[4] == 'all' end
  for _, meter in ipairs(scope.meters) do
    if cumulative or meter.span ~= 'all' then
      Meter.add_grant(meter.grants, Meter.rollover(meter, now), usd)
      for _, aside in ipairs(Jump.asides(meter)) do
        Meter.add_grant(aside.grants, aside.lapses, usd)
      end
    end
  end
end

-- Takes back every grant, and gives the most by which they raised one of `limits`.
function Scope.revoke(scope, now, limits)
  local usd = 0
  for _, caps in ipairs(Text.caps_of(limits)) do
    usd = math.max(usd, Meter.granted(Scope.meter(scope, caps[4]), now))
  end
  for _, meter in ipairs(scope.meters) do
    meter.grants = {}
    for _, aside in ipairs(Jump.asides(meter)) do aside.grants = {} end
  end
  return usd
end

-- The warnings that are due. Each is marked as given until spend falls below it.
function Scope.crossings(scope, now, limits, fractions)
  local found = {}
  Scope.each_cap(scope, limits, now, function(meter, unit, cap, declared)
    for _, fraction in ipairs(fractions) do
      local name, place = string.format('%d:%d:%.9g', unit - 1, declared, fraction), nil
      for i, mark in ipairs(meter.marks) do
        if mark[1] == name then place = i end
      end
      local level = math.max(1, math.ceil(cap * fraction * (1 - 2 ^ -51)))
      local spent = meter.spent[unit]
      if spent >= level then
        if not place then
          local held = scope.held[unit]
          found[#found + 1] = {scope.path, meter.span, unit, cap, spent, held, fraction}
        end
        meter.marks[place or #meter.marks + 1] = {name, unit - 1, level}
      elseif place then
        table.remove(meter.marks, place)
      end
    end
  end)
  return found
end

-- When nothing but holds would keep this scope from being forgotten.
function Scope.idle_at(scope, now)
  local declared = scope.limits or scope.each_child or scope.override
  if declared or scope.frozen or not string.find(scope.path, '/', 1, true) then return NEVER end
  local time = 0
  for i = scope.lasting and 1 or 2, #scope.meters do
    time = math.max(time, Meter.empty_at(scope.meters[i]))
  end
  if time <= now and scope.asides then
    for _, meter in ipairs(scope.meters) do time = math.max(time, Jump.doubted_until(meter)) end
  end
  return time
end
