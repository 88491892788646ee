-- Reads one page of something. ARGV: what, where to go on from, and its own arguments.
-- The reply is where to go on from, which is empty at the end, and then the page's items in a row.

local PAGE = 500
local what, from = ARGV[1], ARGV[2]
local reply = {''}

function Page.add(...)
  for _, item in ipairs({...}) do reply[#reply + 1] = item end
end

-- Items come in threes: a path, then no span and its record, or a span and its buckets.
function Page.add_scope(path, text)
  Page.add(path, '', text)
  if string.find(text, '["rolling:', 1, true) then
    for _, meter in ipairs(cjson.decode(text)[12]) do
      local packed = meter[10] and meter[8] ~= 0
        and redis.call('HGET', KEY.buckets, path .. '//' .. meter[1])
      if packed then Page.add(path, meter[1], packed) end
    end
  end
end

function Page.scan(key, pattern, visit)
  local cursor, items = unpack(redis.call(key == KEY.scopes and 'HSCAN' or 'ZSCAN', key,
    from == '' and '0' or from, 'MATCH', pattern, 'COUNT', PAGE))
  for i = 1, #items, 2 do visit(items[i], items[i + 1]) end
  if cursor ~= '0' then reply[1] = cursor end
end

-- The time, the head, a history entry and a hold, each empty if there is none; and then scopes.
if what == 'look' then
  local misfit = not head_text and Keys.misfit()
  if misfit then return misfit end
  local time = redis.call('TIME')
  Page.add(string.format('%d.%06d', time[1], time[2]), head_text or '',
    ARGV[3] ~= '' and Keys.entry(ARGV[3]) or '',
    ARGV[4] ~= '' and redis.call('HGET', KEY.holds, ARGV[4]) or '')
  for i = 5, #ARGV do
    local text = redis.call('HGET', KEY.scopes, ARGV[i])
    if text then Page.add_scope(ARGV[i], text) end
  end
elseif what == 'scopes' then
  Page.scan(KEY.scopes, string.gsub(ARGV[3], '[%[%]*?\\]', '\\%0') .. '*', Page.add_scope)
elseif what == 'children' then
  local count = redis.call('ZCARD', KEY.ranks)
  if count + 1 == redis.call('HLEN', KEY.scopes) then Page.add(string.format('%d', count)) end
elseif what == 'ranks' then
  local items = redis.call('ZREVRANGEBYSCORE', KEY.ranks, ARGV[4], ARGV[3], 'WITHSCORES',
    'LIMIT', ARGV[5], ARGV[6])
  for i = 1, #items do Page.add(items[i]) end
elseif what == 'holds' then
  local soonest = redis.call('ZRANGE', KEY.leases, 0, 0, 'WITHSCORES')[2]
  if not soonest or tonumber(soonest) > tonumber(ARGV[3]) then return reply end
  Page.scan(KEY.leases, '*', function(id, ends)
    if tonumber(ends) <= tonumber(ARGV[3]) then
      Page.add(id, redis.call('HGET', KEY.holds, id) or '')
    end
  end)
elseif what == 'history' then
  local start = from == '' and '+' or '(' .. from
  local entries = redis.call('XREVRANGE', KEY.history, start, '-', 'COUNT', PAGE)
  for _, entry in ipairs(entries) do Page.add(entry[1], entry[2][2]) end
  if #entries == PAGE then reply[1] = entries[PAGE][1] end
elseif what == 'totals' then
  local start, stop = from == '' and '[' .. ARGV[3] or '(' .. from, '(' .. ARGV[4]
  local fields = redis.call('ZRANGEBYLEX', KEY.totals_index, start, stop, 'LIMIT', 0, PAGE)
  for _, field in ipairs(fields) do Page.add(field, redis.call('HGET', KEY.totals, field) or '') end
  if #fields == PAGE then reply[1] = fields[PAGE] end
end
return reply
