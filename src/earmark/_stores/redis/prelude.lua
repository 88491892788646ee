-- The start of every script. `linking.py` joins the files, and says how they must be written.

local NEVER, DAY = 1e300, 86400
local null = cjson.null

-- Anything but format 1 goes back to the client, which says what it is.
local head_text = redis.call('GET', KEY.head)
if head_text and string.sub(head_text, 1, 13) ~= '["earmark",1,' then
  return '["foreign",[],null]\n' .. head_text
end
