-- Loads what a step touches, and saves what changed. Mirrors `sqlite/ledger.py`.
-- A script cannot be rolled back, so nothing is written until everything has been worked out.

local SETTLED_KEPT, LASTING_KEPT, LASTING_SECONDS = 1000, 100000, 604800
local ENTRIES_KEPT, DAYS_KEPT, REPLIES_KEPT = 100000, 93, 1000
local ENTRIES_PER_TRIM, MOST_TRIMMED = 128, 256

-- A table with over 16 names is dear to make, so the head's later fields stay in its row.
local ERA, HEAD_REVISION, SERIAL, TAG, FILED, WHOLE_FROM, JUMPS = 12, 13, 14, 15, 16, 17, 18

local head, ledger

function Store.new_era()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- Fills in what format 1 lacks. The next write then migrates it.
function Store.complete_head()
  head[ERA], head[HEAD_REVISION], head[SERIAL] = head_text and 0 or Store.new_era(), 0, head[8]
  head[TAG], head[FILED], head[WHOLE_FROM] = 0, head_text and math.floor(head[3] / DAY) or 0, 0
  head[JUMPS] = string.format('[%.17g,0,0,0]', head[6])
end

function Store.open(clock)
  head = head_text and cjson.decode(head_text)
    or {'earmark', 1, clock, NEVER, 0, clock, -NEVER, 0, 0, ENTRIES_KEPT, DAYS_KEPT}
  if head[2] == 1 then Store.complete_head() end
  ledger = {
    now = head[3], due = head[4], expiries = head[5], born = head[6], horizon = head[7],
    written = head[8], first_day = head[9], entries = head[10], days = head[11],
    scopes = {}, holds = {}, changed = {}, notes = {},
  }
  if head[TAG] == 0 then -- a wrong clock could put this in the future in format 1
    ledger.first_day = math.min(ledger.first_day, math.floor(clock / DAY))
  end
  local gap = clock - ledger.now
  if gap > SLACK or gap < -SLACK then
    Jump.ledger(clock)
  elseif gap > 0 then
    ledger.now = clock
  end
  ledger.now_text = Text.number(ledger.now)
end

-- Mirrors `is_rolled_back`. `seen` is a head's era, serial, written, tag and filed.
function Store.is_rolled_back(seen)
  if not head_text or head[ERA] ~= seen[1] or head[SERIAL] < seen[2] then return true end
  if ledger.written < seen[3] then return true end
  if seen[4] == 0 or head[TAG] == seen[4] then return false end
  local entry = Keys.entry(string.format('%d-%d', seen[5], seen[3]))
  local ending = string.format(',%d]', seen[4])
  return entry and string.sub(entry, -#ending) ~= ending
end

function Store.head_text()
  return '["earmark",2,' .. ledger.now_text .. ',' .. Text.number(ledger.due) .. ','
    .. Text.number(ledger.expiries) .. ',' .. Text.number(ledger.born)
    .. ',' .. Text.number(ledger.horizon)
    .. string.format(',%d,%d,%d,%d,%d,%d,%d,%d,%d,%d,"', ledger.written, ledger.first_day,
      ledger.entries, ledger.days, head[ERA], head[HEAD_REVISION], head[SERIAL] + 1, head[TAG],
      head[FILED], head[WHOLE_FROM])
    .. head[JUMPS] .. '"]'
end

function Store.scope(path)
  if ledger.scopes[path] == nil then
    local text = redis.call('HGET', KEY.scopes, path)
    local scope = text and Text.read_scope(path, text)
    ledger.scopes[path] = scope
    if scope then
      scope.stored, scope.stored_review = text, scope.review
      if scope.seen > ledger.now then Jump.bring_back(scope) end
      Scope.advance(scope, ledger.now)
      if Scope.is_gone(scope, ledger.now) then Store.forget(scope) end
    end
  end
  return ledger.scopes[path]
end

function Store.hold(id)
  if ledger.holds[id] == nil then
    local text = redis.call('HGET', KEY.holds, id)
    ledger.holds[id] = text and Text.read_hold(id, text)
  end
  return ledger.holds[id]
end

local saved = '' -- the scopes that the step has used, for the client to remember
local writes, last_write = {nil, nil, nil, nil, nil, nil, nil, nil}, 0

function Store.write(...)
  last_write = last_write + 1
  writes[last_write] = {...}
end

function Store.save_scopes(only_holds)
  for path, scope in pairs(ledger.scopes) do
    if scope and Scope.is_gone(scope, ledger.now) then
      Store.forget(scope)
    elseif scope then
      Store.save_scope(path, scope)
      local parent = not (only_holds and scope.stored) and string.match(path, '^(.*)/')
      if parent then
        local rank = Rank.of(scope, Rank.limits(scope, parent))
        Store.write('ZADD', KEY.ranks, string.format('%d', rank), path)
      end
    end
  end
end

function Store.save_scope(path, scope)
  if scope.review and scope.review <= ledger.now and Amount.some(scope.held) then
    scope.review = false -- watched again when a hold settles
  end
  local review = scope.review
  if review and review < ledger.due then ledger.due = review end
  if scope.refunded then Scope.advance(scope, ledger.now) end -- so that its warnings can come again
  local text, meters = Text.scope(scope), scope.meters
  if text ~= scope.stored then Store.write('HSET', KEY.scopes, path, text) end
  saved = saved .. '\t' .. cjson.encode(path) .. '\t' .. text
  for i = 2, #meters do
    if meters[i].repacked and meters[i].first == 0 then
      Store.drop_buckets(meters[i])
    elseif meters[i].repacked then
      Store.write('HSET', KEY.buckets, meters[i].field, meters[i].packed)
    end
  end
  if review ~= scope.stored_review then
    if review and review < NEVER then
      Store.write('ZADD', KEY.timers, Text.number(review), 's' .. path)
    else
      Store.write('ZREM', KEY.timers, 's' .. path)
    end
  end
end

function Store.drop_buckets(meter)
  if meter.window then Store.write('HDEL', KEY.buckets, meter.field) end
end

-- A queue's member is a hold's id and then its `at`, which is all that forgetting it needs.
function Store.save_holds()
  for i = 1, #ledger.changed do
    local hold = ledger.changed[i]
    Store.write('HSET', KEY.holds, hold.id, Text.hold(hold))
    if hold.state == 'held' then
      Store.write('ZADD', KEY.leases, Text.number(Ledger.lease_end(hold)), hold.id)
    else
      Store.write('ZREM', KEY.leases, hold.id)
      if hold.lasting or hold.expiry > 0 then
        Store.write('ZADD', KEY.lasting, Text.number(ledger.now), hold.id .. Text.number(hold.at))
      else
        Store.write('RPUSH', KEY.settled, hold.id .. Text.number(hold.at))
      end
    end
  end
end

-- Mirrors `zone_of`, but gives the span of the zone's days, and nothing for UTC.
function Store.local_day(root)
  for zone in string.gmatch((root.limits or '') .. ';' .. (root.each_child or ''), ':(%a[^;]*)') do
    if zone ~= 'UTC' then return 'day:' .. zone end
  end
end

-- Which part of its UTC day a time is in, if the root's own midnight cuts that day.
function Store.piece(root, span, time)
  local meter, midnight = Scope.meter(root, span), math.floor(time / DAY) * DAY
  local start, finish = meter and meter.start, meter and meter.finish
  if not meter or time < start or time >= finish then start, finish = Meter.bounds(span, time) end
  start, finish = math.max(0, start - midnight), math.min(DAY, finish - midnight)
  return finish - start == DAY and '' or string.format('[%d,%d]', start, finish)
end

function Store.count(totals, time, spec, sign, amount, estimated)
  local root = ledger.scopes[spec.paying.chains[1][1][1]]
  local zoned = (root.meters[2] or root.each_child) and Store.local_day(root)
  local piece = zoned and Store.piece(root, zoned, time) or ''
  local field = string.format('%07d', math.floor(time / DAY)) .. spec.payer .. piece
  if not totals[field] then
    local text = redis.call('HGET', KEY.totals, field)
    if not text then Store.write('ZADD', KEY.totals_index, '0', field) end
    totals[field] = text and cjson.decode(text) or {0, 0, 0, 0}
  end
  local total = totals[field]
  for unit = 1, 3 do total[unit] = total[unit] + sign * amount[unit] end
  if estimated then total[4] = total[4] + sign * amount[1] end
end

function Store.save_notes(today)
  local totals = {}
  head[FILED], head[TAG] = math.max(head[FILED], today), tonumber(tag)
  for i = 1, #ledger.notes do
    local note = ledger.notes[i]
    ledger.written = ledger.written + 1
    local id, spec = string.format('%d-%d', head[FILED], ledger.written), note.hold.spec
    Store.write('XADD', KEY.history, id, 'entry', Text.entry(note))
    if note.refunded then Store.count(totals, note.refunded, spec, -1, spec.amount, true) end
    if note.spends then Store.count(totals, note.time, spec, 1, note.amount, note.estimated) end
  end
  for field, total in pairs(totals) do
    Store.write('HSET', KEY.totals, field, string.format('[%d,%d,%d,%d]', unpack(total)))
  end
end

-- Mirrors `FileLedger._first_day`.
function Store.first_day(today, last_time)
  local day, kept = today, ledger.first_day
  local by_calendar = (today == last_time + 1 and today or math.min(today, last_time)) - ledger.days
  if by_calendar <= math.max(kept, math.floor(head[6] / DAY)) then return kept end
  for _ = 1, ledger.days do
    local before = string.format('(%07d', day)
    local field = redis.call('ZREVRANGEBYLEX', KEY.totals_index, before, '-', 'LIMIT', 0, 1)[1]
    if not field then return kept end
    day = tonumber(string.sub(field, 1, 7))
  end
  return math.max(kept, math.min(by_calendar, day))
end

-- Works out every write. Nothing is changed until `apply`. Holds change no scope's rank.
function Store.save(only_holds)
  local today, last_time = math.floor(ledger.now / DAY), math.floor(head[3] / DAY)
  local new_day = today ~= last_time or ledger.days ~= head[11]
  if new_day then ledger.first_day = Store.first_day(today, last_time) end
  if new_day or ledger.written % ENTRIES_PER_TRIM + #ledger.notes >= ENTRIES_PER_TRIM then
    Store.trim(MOST_TRIMMED + #ledger.notes)
  end
  Store.save_scopes(only_holds)
  if ledger.keys then Store.save_keys() end
  Store.save_holds()
  if ledger.notes[1] then Store.save_notes(today) end
end

-- Gives the head as it then stands.
function Store.apply()
  -- A server that is out of memory or read-only refuses a script's first write, or none.
  local text = Store.head_text()
  redis.call('SET', KEY.head, text)
  for i = 1, last_write do redis.call(unpack(writes[i])) end
  if ledger.swept then
    ledger.due = math.min(Store.soonest(KEY.leases), Store.soonest(KEY.timers))
    text = Store.head_text()
    redis.call('SET', KEY.head, text)
  end
  return text
end

function Store.forget(scope)
  ledger.scopes[scope.path] = false
  if scope.stored then
    Store.write('HDEL', KEY.scopes, scope.path)
    Store.write('ZREM', KEY.ranks, scope.path)
    Store.write('ZREM', KEY.timers, 's' .. scope.path)
    for _, meter in ipairs(scope.meters) do Store.drop_buckets(meter) end
  end
end

-- The hold that has a key, and until when. `ledger.keys` has only those that this step has set.
function Store.key_use(name)
  if ledger.keys and ledger.keys[name] ~= nil then return ledger.keys[name] end
  local text = redis.call('HGET', KEY.keys, name)
  return text and cjson.decode(text)
end

function Store.set_key(name, use)
  ledger.keys = ledger.keys or {}
  ledger.keys[name] = use
end

-- A used key's timer has run out. If it was a jump in time that did it, the key stays a while.
function Store.drop_key(name)
  local use, trusted, doubted_until = Store.key_use(name), Jump.trusted()
  if not use or use[2] <= trusted then return Store.set_key(name, false) end
  Store.write('ZADD', KEY.timers, Text.number(math.max(use[2], doubted_until)), 'k' .. name)
end

function Store.save_keys()
  for name, use in pairs(ledger.keys) do
    if use then
      Store.write('HSET', KEY.keys, name, '["' .. use[1] .. '",' .. Text.number(use[2]) .. ']')
    else
      Store.write('HDEL', KEY.keys, name)
    end
    if use and use[2] < NEVER then
      Store.write('ZADD', KEY.timers, Text.number(use[2]), 'k' .. name)
    else
      Store.write('ZREM', KEY.timers, 'k' .. name)
    end
  end
end

function Store.forget_holds(members)
  for first = 1, #members, MOST_TRIMMED do
    local ids = {}
    for i = first, math.min(#members, first + MOST_TRIMMED - 1) do
      ledger.horizon = math.max(ledger.horizon, tonumber(string.sub(members[i], 33)))
      ids[#ids + 1] = string.sub(members[i], 1, 32)
    end
    Store.write('HDEL', KEY.holds, unpack(ids))
  end
end

-- Drops a bounded amount of what has aged out: more than can have arrived since the last time.
function Store.trim(most)
  local surplus = math.min(most, redis.call('LLEN', KEY.settled) - SETTLED_KEPT)
  if surplus > 0 then
    Store.forget_holds(redis.call('LRANGE', KEY.settled, 0, Text.number(surplus - 1)))
    Store.write('LTRIM', KEY.settled, Text.number(surplus), '-1')
  end
  local size = redis.call('ZCARD', KEY.lasting)
  local long_ago = '(' .. Text.number(Jump.trusted() - LASTING_SECONDS)
  local aged = redis.call('ZCOUNT', KEY.lasting, '-inf', long_ago)
  surplus = math.min(most, size - SETTLED_KEPT, math.max(aged, size - LASTING_KEPT))
  if surplus > 0 then
    Store.forget_holds(redis.call('ZRANGE', KEY.lasting, 0, Text.number(surplus - 1)))
    Store.write('ZREMRANGEBYRANK', KEY.lasting, '0', Text.number(surplus - 1))
  end
  local before = string.format('(%07d', ledger.first_day)
  local old = redis.call('ZRANGEBYLEX', KEY.totals_index, '-', before, 'LIMIT', 0, most)
  for _, field in ipairs(old) do
    Store.write('ZREM', KEY.totals_index, field)
    Store.write('HDEL', KEY.totals, field)
  end
  Store.write('XTRIM', KEY.history, 'MAXLEN', '~', Text.number(ledger.entries), 'LIMIT', '0')
  Store.write('XTRIM', KEY.history, 'MINID', string.format('%d-0', ledger.first_day))
end

function Store.soonest(key)
  return tonumber(redis.call('ZRANGE', key, 0, 0, 'WITHSCORES')[2]) or NEVER
end

-- Keeps the reply for a request that may be sent again. Each `ring` has its own last thousand.
function Store.remember(ring, token, reply)
  local slot = ring .. Text.number(redis.call('HINCRBY', KEY.replies, ring, 1) % REPLIES_KEPT)
  local old = redis.call('HGET', KEY.replies, slot)
  if old then redis.call('HDEL', KEY.replies, old) end
  redis.call('HSET', KEY.replies, slot, token, token, reply)
end
