-- Puts back what a process saw of a scope before its ledger lost data. Mirrors `restoring.py`.
-- A scope's `stamps` stay text until they are needed.

local DECLARED, FROZEN, OVERRIDDEN, GRANTED, CLEARED, REVISION = 1, 2, 3, 4, 5, 6

-- The first six stamps, and what was kept.
function Stamps.read(scope)
  local row = scope.stamps == '' and {0, 0, 0, 0, 0, 0, 0, 0, 0} or cjson.decode(scope.stamps)
  return row, {row[7], row[8], row[9]}
end

function Stamps.write(scope, row, kept)
  scope.stamps = string.format('[%d,%d,%d,%d,%d,%d,', unpack(row, 1, 6)) .. Text.amount(kept) .. ']'
end

function Stamps.raise(scope, which, now)
  local row, kept = Stamps.read(scope)
  row[which] = math.max(math.floor(now * 1000), row[which] + 1)
  Stamps.write(scope, row, which == CLEARED and ZERO or kept)
end

function Restore.revise(scope, revision)
  local row = Stamps.read(scope)
  if row[REVISION] ~= revision then
    row[REVISION] = revision
    Stamps.write(scope, row, scope.meters[1].spent)
  end
end

function Restore.provide_like(taker, giver, now, expiries)
  local windows = {}
  for i = 2, #giver.meters do windows[i - 1] = '-1 -1 -1 ' .. giver.meters[i].span end
  if windows[1] then Scope.provide(taker, table.concat(windows, ';'), now, expiries) end
end

function Restore.settings(scope, saw, ours, theirs)
  local later = theirs[DECLARED] > ours[DECLARED]
  if saw.limits and (later or not scope.limits) then scope.limits = saw.limits end
  if saw.each_child and (later or not scope.each_child) then scope.each_child = saw.each_child end
  if theirs[FROZEN] >= ours[FROZEN] then scope.frozen = saw.frozen end
  if theirs[OVERRIDDEN] >= ours[OVERRIDDEN] then scope.override = saw.override end
  if theirs[GRANTED] >= ours[GRANTED] then
    for _, meter in ipairs(scope.meters) do
      meter.grants = (Scope.meter(saw, meter.span) or meter).grants
    end
  end
end

function Restore.meter(meter, seen, missing, now)
  local amount = Amount.least(missing, seen.spent)
  -- The totals alone miss a refund, and a scope that was forgotten and used again.
  amount = Amount.plus(amount, Amount.minus(seen.spent, Amount.plus(meter.spent, amount)))
  Meter.put(meter, Meter.empty_at(seen), amount, now)
  local given = {}
  for _, mark in ipairs(meter.marks) do given[mark[1]] = true end
  for _, mark in ipairs(seen.marks) do
    if not given[mark[1]] then table.insert(meter.marks, mark) end
  end
end

-- True if spend was missing.
function Restore.scope(scope, saw, now, expiries)
  Restore.provide_like(scope, saw, now, expiries)
  Restore.provide_like(saw, scope, now, expiries)
  local ours, kept = Stamps.read(scope)
  local theirs, missing = Stamps.read(saw), ZERO
  Restore.settings(scope, saw, ours, theirs)
  if theirs[CLEARED] > ours[CLEARED] then -- a reset was lost, so only what is new here stays
    local new, staying = Amount.minus(scope.meters[1].spent, kept), {}
    for i, meter in ipairs(scope.meters) do staying[i] = Amount.least(meter.spent, new) end
    Scope.reset(scope, now, expiries)
    for i, meter in ipairs(scope.meters) do Meter.charge(meter, now, staying[i], now) end
    kept = ZERO
  end
  if theirs[CLEARED] >= ours[CLEARED] then
    missing = Amount.minus(saw.meters[1].spent, kept)
    for _, meter in ipairs(scope.meters) do
      local seen = Scope.meter(saw, meter.span)
      if seen then Restore.meter(meter, seen, missing, now) end
    end
    scope.since, scope.last = math.min(scope.since, saw.since), math.max(scope.last, saw.last)
  end
  scope.lasting = scope.lasting or saw.lasting
  for which = DECLARED, CLEARED do ours[which] = math.max(ours[which], theirs[which]) end
  Stamps.write(scope, ours, Amount.plus(kept, missing))
  Scope.advance(scope, now)
  return Amount.some(missing)
end

-- Mirrors `StoredLedger.restore`. `records` has each scope's path and text.
function Restore.ledger(era, entries, days, records)
  local now = ledger.now
  if head[ERA] <= era then -- nobody has noticed yet
    head[ERA], head[HEAD_REVISION] = math.max(Store.new_era(), era + 1), head[HEAD_REVISION] + 1
  end
  if ledger.entries == ENTRIES_KEPT and ledger.days == DAYS_KEPT then
    ledger.entries, ledger.days = entries, days
  end
  for _, record in ipairs(records) do
    local saw = Text.read_scope(record[1], record[2])
    if saw.seen > now and saw.seen - now <= SLACK then
      now, ledger.now, ledger.now_text = saw.seen, saw.seen, Text.number(saw.seen)
    end
    Scope.advance(saw, now)
    if not Scope.is_gone(saw, now) then
      local scope = Ledger.scope_at(saw.path)
      if Restore.scope(scope, saw, now, ledger.expiries) then
        head[WHOLE_FROM] = math.floor(now) + 1
      end
      Ledger.watch(scope)
    end
  end
  return 'done'
end
