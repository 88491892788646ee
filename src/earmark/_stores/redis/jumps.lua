-- What a meter and a ledger do when time jumps. Mirrors `_rules/jumps.py`, and `Ledger._jump`.

local SLACK, DOUBT, PARTS = 300, 3600, 16

-- Takes a windowed meter from `seen` to `now`. Gives the date of any spend that it brought along.
function Jump.follow(meter, seen, now, total, holding)
  local before, ahead = meter.before, meter.ahead
  if now < seen then
    meter.ahead = Jump.set_aside(meter, seen, now, total)
    if before and now < math.min(before.left_for, before.lapses) then
      meter.before = nil
      Jump.take_up(meter, before, now)
      Meter.charge(meter, now, Amount.minus(total, before.total), now)
      return now
    end
    Jump.take_up(meter, {parts = Meter.departures(meter), grants = meter.grants}, now)
  elseif ahead and now >= ahead.at - SLACK then
    meter.before, meter.ahead = Jump.set_aside(meter, seen, now, total), nil
    local meanwhile = Amount.least(meter.spent, Amount.minus(total, ahead.total))
    Jump.take_up(meter, ahead, now)
    Meter.charge(meter, math.min(ahead.at, now), meanwhile, now)
    return math.min(ahead.at, now)
  elseif Jump.loses_something(meter, seen, now, holding) then
    meter.before = Jump.set_aside(meter, seen, now, total)
  end
end

function Jump.forget_asides(meter, now)
  local before, ahead = meter.before, meter.ahead
  if before and now >= before.left_for + (before.lapses - before.at) then meter.before = nil end
  if ahead and now >= ahead.at then meter.ahead = nil end
end

function Jump.asides(meter)
  if not meter.before then return {meter.ahead} end
  return {meter.before, meter.ahead}
end

function Jump.doubted_until(meter)
  local before = meter.before
  if not before or before.left_for <= before.lapses + SLACK then return 0 end
  return before.left_for + math.min(DOUBT, before.lapses - before.at)
end

function Jump.loses_something(meter, seen, now, holding)
  if Amount.some(meter.spent) and (meter.finish or Meter.first_leaves(meter)) <= now then
    return true
  end
  for _, grant in ipairs(meter.grants) do
    if grant[1] <= now then return true end
  end
  return holding and Meter.rollover(meter, seen) <= now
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
  local left, doubted_until = unpack(cjson.decode(ledger.jumps))
  return ledger.now < doubted_until and math.min(left, ledger.now) or ledger.now, doubted_until
end

-- Follows a clock that is far from the ledger's time. Scopes follow when they are used.
function Jump.ledger(clock)
  local now, shift = ledger.now, 0
  local left, doubted_until, ahead, lag = unpack(cjson.decode(ledger.jumps))
  if clock < now then
    doubted_until, ahead, lag, shift = 0, now, now - clock, clock - now
  else
    if clock >= doubted_until then left, doubted_until = now, clock + DOUBT end
    if lag ~= 0 and clock >= ahead - SLACK then
      shift, lag = now < ahead and math.min(lag, clock - now) or 0, 0
    end
  end
  ledger.now, ledger.born = clock, math.min(ledger.born, clock)
  ledger.jumps = string.format('[%.17g,%.17g,%.17g,%.17g]', left, doubted_until, ahead, lag)
  if shift ~= 0 then -- no time has passed in such a jump, so each open hold keeps its age
    ledger.due = -NEVER
    for _, id in ipairs(redis.call('ZRANGE', KEY.leases, 0, -1)) do
      local hold = Store.hold(id)
      hold.at = hold.at + shift
      Ledger.change(hold, 'held')
    end
  end
end
