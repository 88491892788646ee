-- Loads what a step touches, and saves what changed. Mirrors `sqlite/ledger.py`.
-- A script cannot be rolled back, so nothing is written until everything has been worked out.

local Store = {}

local SETTLED_KEPT, LASTING_KEPT, LASTING_SECONDS = 1000, 100000, 7 * DAY
local ENTRIES_KEPT, DAYS_KEPT, REPLIES_KEPT = 100000, 93, 1000
local ENTRIES_PER_TRIM, MOST_TRIMMED = 128, 256

local ledger

function Store.open(clock)
  local row = head_text and cjson.decode(head_text)
    or {'earmark', 1, clock, NEVER, 0, clock, -NEVER, 0, 0, ENTRIES_KEPT, DAYS_KEPT}
  ledger = {
    now = math.max(row[3], clock), due = row[4], expiries = row[5], born = row[6], horizon = row[7],
    written = row[8], first_day = row[9], entries = row[10], days = row[11],
    scopes = {}, loaded = {}, holds = {}, changed = {}, keys = {}, notes = {},
  }
end

function Store.head_text()
  return '["earmark",1,' .. Text.number(ledger.now) .. ',' .. Text.number(ledger.due) .. ','
    .. Text.number(ledger.expiries) .. ',' .. Text.number(ledger.born)
    .. ',' .. Text.number(ledger.horizon)
    .. string.format(',%d,%d,%d,%d]', ledger.written, ledger.first_day, ledger.entries, ledger.days)
end

function Store.scope(path)
  if ledger.scopes[path] == nil then
    local text = redis.call('HGET', KEY.scopes, path)
    local scope = text and Text.read_scope(path, text)
    ledger.scopes[path] = scope
    if scope then
      ledger.loaded[path] = {text = text, review = scope.review}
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

local writes = {}

function Store.write(...) writes[#writes + 1] = {...} end

function Store.save_scopes()
  for _, scope in pairs(ledger.scopes) do
    if scope and scope.review then
      if Scope.is_gone(scope, ledger.now) then
        Store.forget(scope)
      elseif scope.review <= ledger.now and some(scope.held) then
        scope.review = nil -- watched again when a hold settles
      else
        ledger.due = math.min(ledger.due, scope.review)
      end
    end
  end
  for _, meter in ipairs(dropped_meters) do
    if meter.window then Store.write('HDEL', KEY.buckets, meter.field) end
  end
  for path, scope in pairs(ledger.scopes) do
    local old, review = ledger.loaded[path] or {}, scope and scope.review or nil
    if scope then
      Scope.advance(scope, ledger.now)
      local text = Text.scope(scope)
      if text ~= old.text then Store.write('HSET', KEY.scopes, path, text) end
      for _, meter in ipairs(scope.meters) do
        if meter.repacked and meter.first == 0 then
          Store.write('HDEL', KEY.buckets, meter.field)
        elseif meter.repacked then
          Store.write('HSET', KEY.buckets, meter.field, meter.packed)
        end
      end
    elseif old.text then
      Store.write('HDEL', KEY.scopes, path)
    end
    if review ~= old.review then
      if review and review < NEVER then
        Store.write('ZADD', KEY.timers, Text.number(review), 's' .. path)
      else
        Store.write('ZREM', KEY.timers, 's' .. path)
      end
    end
  end
end

-- A queue's member is a hold's id and then its `at`, which is all that forgetting it needs.
function Store.save_holds()
  for _, hold in ipairs(ledger.changed) do
    Store.write('HSET', KEY.holds, hold.id, Text.hold(hold))
    if hold.state == 'held' then
      Store.write('ZADD', KEY.leases, Text.number(hold.at + hold.ask.lease), hold.id)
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

function Store.save_notes()
  local today, totals = math.max(0, math.floor(ledger.now / DAY)), {}
  local function count(time, payer, sign, amount, estimated)
    local field = string.format('%07d', math.floor(time / DAY)) .. payer
    if not totals[field] then
      local text = redis.call('HGET', KEY.totals, field)
      if not text then Store.write('ZADD', KEY.totals_index, '0', field) end
      totals[field] = text and cjson.decode(text) or {0, 0, 0, 0}
    end
    local total = totals[field]
    for unit = 1, 3 do total[unit] = total[unit] + sign * amount[unit] end
    if estimated then total[4] = total[4] + sign * amount[1] end
  end
  for _, note in ipairs(ledger.notes) do
    ledger.written = ledger.written + 1
    local id, ask = string.format('%d-%d', today, ledger.written), note.hold.ask
    Store.write('XADD', KEY.history, id, 'entry', Text.entry(note))
    if note.refunded then count(note.refunded, ask.payer, -1, ask.amount, true) end
    if note.spends then count(note.time, ask.payer, 1, note.amount, note.estimated) end
  end
  for field, total in pairs(totals) do
    Store.write('HSET', KEY.totals, field, string.format('[%d,%d,%d,%d]', unpack(total)))
  end
end

-- Works out every write. Nothing is changed until `apply`.
function Store.save()
  local first_day = math.max(ledger.first_day, math.floor(ledger.now / DAY) - ledger.days)
  local new_day = first_day ~= ledger.first_day
  ledger.first_day = first_day
  if new_day or ledger.written % ENTRIES_PER_TRIM + #ledger.notes >= ENTRIES_PER_TRIM then
    Store.trim(MOST_TRIMMED + #ledger.notes)
  end
  Store.save_scopes()
  if next(ledger.keys) then Store.save_keys() end
  Store.save_holds()
  if ledger.notes[1] then Store.save_notes() end
end

function Store.apply()
  -- A server that is out of memory or read-only refuses a script's first write, or none.
  redis.call('SET', KEY.head, Store.head_text())
  for i = 1, #writes do redis.call(unpack(writes[i])) end
  if ledger.swept then
    ledger.due = math.min(Store.soonest(KEY.leases), Store.soonest(KEY.timers))
    redis.call('SET', KEY.head, Store.head_text())
  end
end

on_demand(Store, function()
  -- What is wrong with the keys, if anything. Without a head, there should be none.
  function Store.misfit_key()
    local types = {'string', 'hash', 'hash', 'hash', 'zset', 'hash', 'zset', 'list', 'zset', 'hash',
      'stream', 'hash', 'zset'}
    for i, key in ipairs(KEYS) do
      local found = redis.call('TYPE', key).ok
      if found ~= 'none' and not (head_text and found == types[i]) then return key end
    end
  end

  function Store.forget(scope)
    ledger.scopes[scope.path] = false
    for _, meter in ipairs(scope.meters) do dropped_meters[#dropped_meters + 1] = meter end
  end

  -- The hold that has a key, and until when. `ledger.keys` has only those that this step has set.
  function Store.key_use(name)
    if ledger.keys[name] ~= nil then return ledger.keys[name] end
    local text = redis.call('HGET', KEY.keys, name)
    return text and cjson.decode(text)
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
    for _, member in ipairs(members) do
      ledger.horizon = math.max(ledger.horizon, tonumber(string.sub(member, 33)))
      Store.write('HDEL', KEY.holds, string.sub(member, 1, 32))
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
    local long_ago = '(' .. Text.number(ledger.now - LASTING_SECONDS)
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
end)
