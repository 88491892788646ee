-- Loads what a step touches, and saves what changed. Mirrors `sqlite/ledger.py`.
-- A script cannot be rolled back, so nothing is written until everything has been worked out.

local SETTLED_KEPT, LASTING_KEPT, LASTING_SECONDS = 1000, 100000, 7 * DAY
local ENTRIES_KEPT, DAYS_KEPT, REPLIES_KEPT = 100000, 93, 1000
local ENTRIES_PER_TRIM, MOST_TRIMMED = 128, 256

local ledger

local function open_ledger(clock)
  local row = head_text and decode(head_text)
    or {'earmark', 1, clock, NEVER, 0, clock, -NEVER, 0, 0, ENTRIES_KEPT, DAYS_KEPT}
  ledger = {
    now = max(row[3], clock), due = row[4], expiries = row[5], born = row[6], horizon = row[7],
    written = row[8], first_day = row[9], entries = row[10], days = row[11],
    scopes = {}, loaded = {}, holds = {}, changed = {}, keys = {}, notes = {},
  }
end

local function ledger_text()
  return '["earmark",1,' .. numeral(ledger.now) .. ',' .. numeral(ledger.due) .. ','
    .. numeral(ledger.expiries) .. ',' .. numeral(ledger.born) .. ',' .. numeral(ledger.horizon)
    .. format(',%d,%d,%d,%d]', ledger.written, ledger.first_day, ledger.entries, ledger.days)
end

-- What is wrong with the keys, if anything. Without a head, there should be none.
local function misfit_key()
  local types = {'string', 'hash', 'hash', 'hash', 'zset', 'hash', 'zset', 'list', 'zset', 'hash',
    'stream', 'hash', 'zset'}
  for i, key in ipairs(KEYS) do
    local found = call('TYPE', key).ok
    if found ~= 'none' and not (head_text and found == types[i]) then return key end
  end
end

local function forget(scope)
  ledger.scopes[scope.path] = false
  for _, meter in ipairs(scope.meters) do dropped_meters[#dropped_meters + 1] = meter end
end

local function stored_scope(path)
  if ledger.scopes[path] == nil then
    local text = call('HGET', SCOPES, path)
    local scope = text and read_scope(path, text)
    ledger.scopes[path] = scope
    if scope then
      ledger.loaded[path] = {text = text, review = scope.review}
      if is_gone(scope, ledger.now) then forget(scope) end
    end
  end
  return ledger.scopes[path]
end

local function find_hold(id)
  if ledger.holds[id] == nil then
    local text = call('HGET', HOLDS, id)
    ledger.holds[id] = text and read_hold(id, text)
  end
  return ledger.holds[id]
end

-- The hold that has a key, and until when. `ledger.keys` has only those that this step has set.
local function key_use(name)
  if ledger.keys[name] ~= nil then return ledger.keys[name] end
  local text = call('HGET', KEYS_USED, name)
  return text and decode(text)
end

local writes = {}

local function write(...) writes[#writes + 1] = {...} end

local function save_scopes()
  for _, scope in pairs(ledger.scopes) do
    if scope and is_gone(scope, ledger.now) then forget(scope) end
  end
  for _, meter in ipairs(dropped_meters) do
    if meter.window then write('HDEL', BUCKETS, meter.field) end
  end
  for path, scope in pairs(ledger.scopes) do
    local old, review = ledger.loaded[path] or {}, scope and scope.review or nil
    if scope then
      advance(scope, ledger.now)
      local text = scope_text(scope)
      if text ~= old.text then write('HSET', SCOPES, path, text) end
      for _, meter in ipairs(scope.meters) do
        if meter.repacked and meter.first == 0 then
          write('HDEL', BUCKETS, meter.field)
        elseif meter.repacked then
          write('HSET', BUCKETS, meter.field, meter.packed)
        end
      end
    elseif old.text then
      write('HDEL', SCOPES, path)
    end
    if review ~= old.review then
      if review and review < NEVER then
        write('ZADD', TIMERS, numeral(review), 's' .. path)
      else
        write('ZREM', TIMERS, 's' .. path)
      end
    end
  end
end

local function save_keys()
  for name, use in pairs(ledger.keys) do
    if use then
      write('HSET', KEYS_USED, name, '["' .. use[1] .. '",' .. numeral(use[2]) .. ']')
    else
      write('HDEL', KEYS_USED, name)
    end
    if use and use[2] < NEVER then
      write('ZADD', TIMERS, numeral(use[2]), 'k' .. name)
    else
      write('ZREM', TIMERS, 'k' .. name)
    end
  end
end

-- A queue's member is a hold's id and then its `at`, which is all that forgetting it needs.
local function save_holds()
  for _, hold in ipairs(ledger.changed) do
    write('HSET', HOLDS, hold.id, hold_text(hold))
    if hold.state == 'held' then
      write('ZADD', LEASES, numeral(hold.at + hold.ask.lease), hold.id)
    else
      write('ZREM', LEASES, hold.id)
      if hold.lasting or hold.expiry > 0 then
        write('ZADD', LASTING, numeral(ledger.now), hold.id .. numeral(hold.at))
      else
        write('RPUSH', SETTLED, hold.id .. numeral(hold.at))
      end
    end
  end
end

local function save_notes()
  local today, totals = max(0, floor(ledger.now / DAY)), {}
  local function count(time, payer, sign, amount, estimated)
    local field = format('%07d', floor(time / DAY)) .. payer
    if not totals[field] then
      local text = call('HGET', TOTALS, field)
      if not text then write('ZADD', TOTALS_INDEX, '0', field) end
      totals[field] = text and decode(text) or {0, 0, 0, 0}
    end
    local total = totals[field]
    for unit = 1, 3 do total[unit] = total[unit] + sign * amount[unit] end
    if estimated then total[4] = total[4] + sign * amount[1] end
  end
  for _, note in ipairs(ledger.notes) do
    ledger.written = ledger.written + 1
    local id, ask = format('%d-%d', today, ledger.written), note.hold.ask
    write('XADD', HISTORY, 'MAXLEN', '~', numeral(ledger.entries), id, 'entry', entry_text(note))
    if note.refunded then count(note.refunded, ask.payer, -1, ask.amount, true) end
    if note.spends then count(note.time, ask.payer, 1, note.amount, note.estimated) end
  end
  for field, total in pairs(totals) do
    write('HSET', TOTALS, field, format('[%d,%d,%d,%d]', unpack(total)))
  end
end

local function forget_holds(members)
  for _, member in ipairs(members) do
    ledger.horizon = max(ledger.horizon, tonumber(sub(member, 33)))
    write('HDEL', HOLDS, sub(member, 1, 32))
  end
end

-- Drops a bounded amount of what has aged out: more than can have arrived since the last time.
local function trim(most)
  local surplus = min(most, call('LLEN', SETTLED) - SETTLED_KEPT)
  if surplus > 0 then
    forget_holds(call('LRANGE', SETTLED, 0, numeral(surplus - 1)))
    write('LTRIM', SETTLED, numeral(surplus), '-1')
  end
  local size = call('ZCARD', LASTING)
  local aged = call('ZCOUNT', LASTING, '-inf', '(' .. numeral(ledger.now - LASTING_SECONDS))
  surplus = min(most, size - SETTLED_KEPT, max(aged, size - LASTING_KEPT))
  if surplus > 0 then
    forget_holds(call('ZRANGE', LASTING, 0, numeral(surplus - 1)))
    write('ZREMRANGEBYRANK', LASTING, '0', numeral(surplus - 1))
  end
  local before = format('(%07d', ledger.first_day)
  for _, field in ipairs(call('ZRANGEBYLEX', TOTALS_INDEX, '-', before, 'LIMIT', 0, numeral(most))) do
    write('ZREM', TOTALS_INDEX, field)
    write('HDEL', TOTALS, field)
  end
  write('XTRIM', HISTORY, 'MINID', format('%d-0', ledger.first_day))
end

-- Works out every write. Nothing is changed until `apply`.
local function save()
  local first_day = max(ledger.first_day, floor(ledger.now / DAY) - ledger.days)
  local new_day = first_day ~= ledger.first_day
  ledger.first_day = first_day
  if new_day or ledger.written % ENTRIES_PER_TRIM + #ledger.notes >= ENTRIES_PER_TRIM then
    trim(MOST_TRIMMED + #ledger.notes)
  end
  save_scopes()
  if next(ledger.keys) then save_keys() end
  save_holds()
  if ledger.notes[1] then save_notes() end
end

local function soonest(key)
  return tonumber(call('ZRANGE', key, 0, 0, 'WITHSCORES')[2]) or NEVER
end

local function apply()
  -- A server that is out of memory or read-only refuses a script's first write, or none.
  call('SET', HEAD, ledger_text())
  for i = 1, #writes do call(unpack(writes[i])) end
  if ledger.swept then
    ledger.due = min(soonest(LEASES), soonest(TIMERS))
    call('SET', HEAD, ledger_text())
  end
end

-- Keeps the reply for a request that may be sent again. Each `ring` has its own last thousand.
local function remember(ring, token, reply)
  local slot = ring .. numeral(call('HINCRBY', REPLIES, ring, 1) % REPLIES_KEPT)
  local old = call('HGET', REPLIES, slot)
  if old then call('HDEL', REPLIES, old) end
  call('HSET', REPLIES, slot, token, token, reply)
end
