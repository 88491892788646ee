-- What a meter and a ledger do when time jumps. Mirrors `_rules/jumps.py`.

local SLACK, DOUBT, PARTS, LATER_KEPT = 300, 3600, 16, 2

-- Takes a windowed meter from `seen` to `now`. Gives the date of any spend that it brought along.
function Jump.follow(meter, seen, now, total, holding)
  local later, found, date = {}, nil, nil
  for _, aside in ipairs(Jump.asides(meter)) do
    local reached = now < seen and now < aside.left_for or now > seen and seen < aside.at
    if aside.at > now + SLACK then
      later[#later + 1] = aside
      if #later > LATER_KEPT then table.remove(later, 1) end
    elseif reached and (not found or aside.at > found.at) then
      found = aside
    end
  end
  if not found and now > seen and not (Amount.some(meter.spent) or meter.grants[1] or holding) then
    return
  end
  local here = Jump.set_aside(meter, seen, now, total)
  local asides = Jump.still_doubted(meter, found, seen, now)
  for i = 1, now < seen and #later or 0 do later[i].left_for = now end
  if found then
    local meanwhile, lapsed = Amount.minus(total, found.total), now >= found.lapses
    if now > seen or lapsed then meanwhile = Amount.least(meanwhile, meter.spent) end
    date = now > seen and lapsed and math.min(now, found.at + (seen - found.left_for)) or now
    if now > seen and now > found.at + SLACK then found.left_for, later[#later + 1] = now, found end
    Jump.take_up(meter, found, now)
    Meter.charge(meter, date, meanwhile, now)
  elseif now < seen then
    Jump.take_up(meter, {parts = Meter.departures(meter), grants = meter.grants}, now)
  end
  for _, aside in ipairs(later) do asides[#asides + 1] = aside end
  asides[#asides + 1], meter.asides = here, asides
  return date
end

function Jump.asides(meter) return meter.asides or {} end

function Jump.forget_asides(meter, now)
  local asides = Jump.asides(meter)
  for i = #asides, 1, -1 do
    local at, left_for = asides[i].at, asides[i].left_for
    if now >= (left_for > at and left_for + (asides[i].lapses - at) or at) then
      table.remove(asides, i)
    end
  end
end

function Jump.doubted_until(meter)
  local time = 0
  for _, aside in ipairs(Jump.asides(meter)) do
    if aside.left_for > aside.lapses + SLACK then
      time = math.max(time, aside.left_for + math.min(DOUBT, aside.lapses - aside.at))
    end
  end
  return time
end

function Jump.still_doubted(meter, found, seen, now)
  local asides, widest, latest = Jump.asides(meter), nil, nil
  for _, aside in ipairs(asides) do
    if aside ~= found and seen < aside.at and aside.at < now - SLACK then aside.left_for = now end
    if aside ~= found and aside.at <= now + SLACK and aside.at < aside.left_for then
      if latest and (not widest or latest.left_for - latest.at > widest.left_for - widest.at) then
        widest = latest
      end
      latest = aside
    end
  end
  if latest and latest == asides[#asides] and seen < math.min(now, latest.left_for + DOUBT) then
    latest.left_for = now
  end
  return widest and {widest, latest} or {latest}
end

function Jump.set_aside(meter, seen, now, total)
  local lapses, parts, grants, group = Meter.rollover(meter, seen), {}, {}, nil
  local width = math.max(1, (lapses - seen) / PARTS)
  for _, part in ipairs(Meter.departures(meter)) do
    if Amount.some(part[2]) then
      if math.floor(part[1] / width) == group then
        parts[#parts] = {part[1], Amount.plus(part[2], parts[#parts][2])}
      else
        parts[#parts + 1], group = part, math.floor(part[1] / width)
      end
    end
  end
  for i, grant in ipairs(meter.grants) do grants[i] = {grant[1], grant[2]} end
  return {at = seen, left_for = now, lapses = lapses, total = total, parts = parts, grants = grants}
end

function Jump.take_up(meter, aside, now)
  Meter.restart(meter, now)
  for _, part in ipairs(aside.parts) do Meter.put(meter, part[1], part[2], now) end
  meter.grants = {}
  for _, grant in ipairs(aside.grants) do
    Meter.add_grant(meter.grants, math.min(grant[1], Meter.rollover(meter, now)), grant[2])
  end
end

-- The time up to which things may be deleted, and when that will next be the present.
function Jump.trusted()
  local left, doubted_until = unpack(cjson.decode(head[JUMPS]))
  return ledger.now < doubted_until and math.min(left, ledger.now) or ledger.now, doubted_until
end

-- Mirrors `StoredLedger.bring_back`.
function Jump.bring_back(scope)
  local _, _, ahead, lag = unpack(cjson.decode(head[JUMPS]))
  if lag ~= 0 and ahead - lag < ledger.now then Scope.advance(scope, ahead - lag) end
end

-- Follows a clock that is far from the ledger's time. Scopes follow when they are used.
function Jump.ledger(clock)
  local now, shift = ledger.now, 0
  local left, doubted_until, ahead, lag = unpack(cjson.decode(head[JUMPS]))
  if clock < now then
    doubted_until, ahead, lag, shift = 0, now, now - clock, clock - now
  else
    if clock >= doubted_until then left, doubted_until = now, clock + DOUBT end
    if lag ~= 0 and clock >= ahead - SLACK then
      shift, lag = now < ahead and math.min(lag, clock - now) or 0, 0
    end
  end
  ledger.now, ledger.born = clock, math.min(ledger.born, clock)
  head[JUMPS] = string.format('[%.17g,%.17g,%.17g,%.17g]', left, doubted_until, ahead, lag)
  if shift ~= 0 then -- no time has passed in such a jump, so each open hold keeps its age
    ledger.due = -NEVER
    for _, id in ipairs(redis.call('ZRANGE', KEY.leases, 0, -1)) do
      local hold = Store.hold(id)
      hold.at = hold.at + shift
      Ledger.change(hold, 'held')
    end
  end
end
