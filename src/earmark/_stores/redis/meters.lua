-- Meters count a scope's spend over one span of time. Mirrors `_rules/meters.py`.
-- An amount is {nano-dollars, tokens, calls}, and is never changed once made.

local ZERO = {0, 0, 0}
local BUCKET, BUCKET_SIZE = '<dddd', 32

function Amount.plus(a, b) return {a[1] + b[1], a[2] + b[2], a[3] + b[3]} end

-- A sum past 2^53 is rounded, so taking its parts away again could leave less than nothing.
function Amount.minus(a, b)
  local usd, tokens, calls = a[1] - b[1], a[2] - b[2], a[3] - b[3]
  return {usd > 0 and usd or 0, tokens > 0 and tokens or 0, calls > 0 and calls or 0}
end

function Amount.least(a, b) return Amount.minus(a, Amount.minus(a, b)) end

function Amount.some(amount) return amount[1] > 0 or amount[2] > 0 or amount[3] > 0 end

-- Lua has no time zones, so the client sends the periods around its own idea of the time.
-- If one is lacking, the step is run for nothing, and the client is asked for it.
local periods
local lacking

-- The older buckets are fetched only when needed. `first` is when the oldest leaves, or 0.
function Meter.buckets(meter)
  if not meter.packed then
    meter.packed = meter.first == 0 and '' or redis.call('HGET', KEY.buckets, meter.field)
    assert(meter.packed, 'buckets are missing')
  end
  return meter.packed
end

function Meter.set_buckets(meter, packed)
  meter.packed, meter.repacked = packed, true
  meter.first = packed == '' and 0 or struct.unpack('<d', packed)
end

function Meter.bucket_end(meter, date)
  local step = meter.window / 1000
  return math.ceil(date / step) * step
end

function Meter.first_leaves(meter) return meter.first ~= 0 and meter.first or meter.top_leaves end

function Meter.rollover(meter, now)
  if meter.window then return Meter.bucket_end(meter, now) + meter.window end
  return meter.finish or NEVER
end

function Meter.covers(meter, date, now)
  if meter.window then return Meter.rollover(meter, date) > now end
  return not meter.start or date >= meter.start
end

function Meter.adjust(meter, leaves, change, amount)
  meter.spent = change(meter.spent, amount)
  if leaves == meter.top_leaves then
    meter.top = change(meter.top, amount)
    return
  end
  local packed, old = Meter.buckets(meter), ZERO
  local start, stop = #packed, #packed
  while start > 0 do
    local before, part = Meter.bucket(packed, start - BUCKET_SIZE)
    if before < leaves then break end
    start = start - BUCKET_SIZE
    if before == leaves then
      old = part
      break
    end
    stop = start
  end
  local new = struct.pack(BUCKET, leaves, unpack(change(old, amount)))
  Meter.set_buckets(meter, string.sub(packed, 1, start) .. new .. string.sub(packed, stop + 1))
end

function Meter.charge(meter, date, amount, now)
  if not meter.window then
    if Meter.covers(meter, date, now) then meter.spent = Amount.plus(meter.spent, amount) end
    return
  end
  Meter.count(meter, Meter.rollover(meter, date), amount, now)
end

-- Count `amount` until `leaves`, but for no longer than what is spent now.
function Meter.put(meter, leaves, amount, now)
  if meter.window then
    Meter.count(meter, math.min(leaves, Meter.rollover(meter, now)), amount, now)
  elseif leaves > now then
    meter.spent = Amount.plus(meter.spent, amount)
  end
end

function Meter.count(meter, leaves, amount, now)
  if leaves <= now or not Amount.some(amount) then return end
  if leaves > meter.top_leaves then
    if Amount.some(meter.top) then
      local newest = struct.pack(BUCKET, meter.top_leaves, unpack(meter.top))
      Meter.set_buckets(meter, Meter.buckets(meter) .. newest)
    end
    meter.top_leaves, meter.top = leaves, ZERO
  end
  Meter.adjust(meter, leaves, Amount.plus, amount)
end

function Meter.advance(meter, now)
  if meter.window then
    if meter.top_leaves <= now then Meter.clear(meter) end
    if meter.first ~= 0 and meter.first <= now then
      local packed, offset = Meter.buckets(meter), 0
      while offset < #packed do
        local leaves, part = Meter.bucket(packed, offset)
        if leaves > now then break end
        meter.spent, offset = Amount.minus(meter.spent, part), offset + BUCKET_SIZE
      end
      Meter.set_buckets(meter, string.sub(packed, offset + 1))
    end
  elseif meter.finish and now >= meter.finish then
    Meter.restart(meter, now)
  end
  local marks, grants = meter.marks, meter.grants
  for i = #marks, 1, -1 do
    if meter.spent[marks[i][2] + 1] < marks[i][3] then table.remove(marks, i) end
  end
  for i = #grants, 1, -1 do
    if grants[i][1] <= now then table.remove(grants, i) end
  end
end

function Meter.granted(meter, at)
  local usd, grants = 0, meter.grants
  for i = 1, #grants do
    if grants[i][1] > at then usd = usd + grants[i][2] end
  end
  return usd
end

function Meter.bounds(span, now)
  periods = periods or cjson.decode(ARGV[3])
  for _, period in ipairs(periods[span] or {}) do
    if period[1] <= now and now < period[2] then return period[1], period[2] end
  end
  lacking = lacking or {}
  lacking[#lacking + 1] = '[' .. cjson.encode(span) .. ',' .. Text.number(now) .. ']'
  return now, now + 1
end

-- A meter with a `window` is rolling, one with a `finish` is calendar, and any other is all time.
function Meter.new(span, born)
  local meter = {span = span, born = born, spent = ZERO, grants = {}, marks = {}}
  if string.sub(span, 1, 8) == 'rolling:' then
    meter.window = tonumber(string.sub(span, 9))
    meter.first, meter.top_leaves, meter.top = 0, 0, ZERO
  elseif span ~= 'all' then
    meter.start, meter.finish = -NEVER, -NEVER
  end
  return meter
end

function Meter.bucket(packed, offset)
  local leaves, usd, tokens, calls = struct.unpack(BUCKET, packed, offset + 1)
  return leaves, {usd, tokens, calls}
end

function Meter.clear(meter)
  meter.spent = ZERO
  if meter.window then
    meter.top, meter.top_leaves = ZERO, 0
    if meter.first ~= 0 then Meter.set_buckets(meter, '') end
  end
end

function Meter.restart(meter, now)
  Meter.clear(meter)
  if meter.finish then meter.start, meter.finish = Meter.bounds(meter.span, now) end
end

function Meter.add_grant(grants, lapses, usd)
  for _, grant in ipairs(grants) do
    if grant[1] == lapses then
      grant[2] = grant[2] + usd
      return
    end
  end
  grants[#grants + 1] = {lapses, usd}
end

function Meter.refund(meter, date, amount)
  if not meter.window then
    meter.spent = Amount.minus(meter.spent, amount)
    return
  end
  -- The bucket is the date's own, unless a jump in time has moved the charge.
  local wanted = math.min(Meter.rollover(meter, date), meter.top_leaves)
  if not Amount.some(meter.spent) or Meter.first_leaves(meter) > wanted then return end
  for _, part in ipairs(Meter.departures(meter)) do
    if part[1] >= wanted then
      return Meter.adjust(meter, part[1], Amount.minus, Amount.least(amount, part[2]))
    end
  end
end

-- When each part of the spend rolls off, soonest first.
function Meter.departures(meter)
  if not meter.window then return {{meter.finish or NEVER, meter.spent}} end
  local found, packed = {}, Meter.buckets(meter)
  for offset = 0, #packed - 1, BUCKET_SIZE do
    found[#found + 1] = {Meter.bucket(packed, offset)}
  end
  found[#found + 1] = {meter.top_leaves, meter.top}
  return found
end

function Meter.dated(meter, last)
  local parts = Meter.departures(meter)
  for _, part in ipairs(parts) do
    part[1] = meter.window and math.min(last, part[1] - meter.window) or last
  end
  return parts
end

function Meter.empty_at(meter)
  local time = 0
  for _, grant in ipairs(meter.grants) do time = math.max(time, grant[1]) end
  if not Amount.some(meter.spent) then return time end
  return math.max(time, meter.top_leaves or meter.finish or NEVER)
end

function Meter.room_at(meter, unit, cap, need)
  local left = meter.spent[unit]
  for _, part in ipairs(Meter.departures(meter)) do
    left = left - part[2][unit]
    local extra = unit == 1 and Meter.granted(meter, part[1]) or 0
    if left + need <= cap + extra then return part[1] end
  end
  return NEVER
end
