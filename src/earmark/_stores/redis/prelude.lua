-- The start of every script. `linking.py` joins the files, and says how they must be written.

local NEVER, DAY = 1e300, 86400
local null = cjson.null

-- Any other format goes back to the client, which says what it is.
local head_text = redis.call('GET', KEY.head)
local mark = head_text and string.sub(head_text, 1, 13)
if mark and mark ~= '["earmark",2,' and mark ~= '["earmark",1,' then
  return '["foreign",[],null]\n' .. head_text
end

-- The reply for a key that is not as it should be, if any. Without a head, there should be none.
function Keys.misfit()
  local types = {'string', 'hash', 'hash', 'hash', 'zset', 'hash', 'zset', 'list', 'zset', 'hash',
    'stream', 'hash', 'zset', 'zset'}
  for i, key in ipairs(KEYS) do
    local found = redis.call('TYPE', key).ok
    if found ~= 'none' and not (head_text and found == types[i]) then
      return '["misfit",[],null,' .. cjson.encode(key) .. ']'
    end
  end
end

function Keys.entry(id)
  local found = redis.call('XRANGE', KEY.history, id, id)[1]
  return found and found[2][2]
end
