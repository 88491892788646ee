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

function Page.scan(key, visit)
  local cursor, items = unpack(redis.call(key == KEY.scopes and 'HSCAN' or 'ZSCAN', key,
    from == '' and '0' or from, 'COUNT', PAGE))
  for i = 1, #items, 2 do visit(items[i], items[i + 1]) end
  if cursor ~= '0' then reply[1] = cursor end
end

if what == 'scope' then
  local text = redis.call('HGET', KEY.scopes, ARGV[3])
  if text then Page.add_scope(ARGV[3], text) end
elseif what == 'scopes' then
  Page.scan(KEY.scopes, function(path, text)
    if string.sub(path, 1, #ARGV[3]) == ARGV[3] then Page.add_scope(path, text) end
  end)
elseif what == 'holds' then
  Page.scan(KEY.leases, function(id) Page.add(id, redis.call('HGET', KEY.holds, id) or '') end)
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
