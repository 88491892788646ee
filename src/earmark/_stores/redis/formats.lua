-- Format 1, as stored. Mirrors `shared/formats.py`.
-- Numbers are formatted by hand, because `..` and cjson keep only 14 digits.

local numerals = {[NEVER] = '1e300', [-NEVER] = '-1e300', [0] = '0'}

local function numeral(number)
  local text = numerals[number]
  if not text then
    text = format(number % 1 == 0 and number < 2 ^ 53 and '%d' or '%.17g', number)
    numerals[number] = text
  end
  return text
end

local function amount_text(amount)
  return amount == ZERO and '0,0,0' or format('%d,%d,%d', amount[1], amount[2], amount[3])
end

local function optional(value)
  if value ~= null then return value end
end

local function quoted(text) return text and encode(text) or 'null' end

-- Limits stay text. This gives each one's three caps and its span.
local known_limits = {}

local function caps_of(limits)
  local found = known_limits[limits]
  if not found then
    found = {}
    for usd, tokens, calls, span in string.gmatch(limits, '([-%d]+) ([-%d]+) ([-%d]+) ([^;]+)') do
      found[#found + 1] = {tonumber(usd), tonumber(tokens), tonumber(calls), span}
    end
    known_limits[limits] = found
  end
  return found
end

local function read_scope(path, text)
  local row = decode(text)
  local scope = {
    path = path, limits = optional(row[1]), each_child = optional(row[2]),
    frozen = row[3] == 1, lasting = row[4] == 1, review = optional(row[5]), refusals = row[6],
    since = row[7], last = row[8], held = {row[9], row[10], row[11]},
    meters = {}, spans = {}, due = -NEVER,
  }
  for i, stored in ipairs(row[12]) do
    local span = stored[1]
    local meter = {
      span = span, born = stored[2], spent = {stored[3], stored[4], stored[5]},
      grants = stored[6], marks = stored[7],
    }
    if stored[10] then
      meter.window, meter.field = tonumber(sub(span, 9)), path .. '//' .. span
      meter.first, meter.top_leaves = stored[8], stored[9]
      meter.top = {stored[10], stored[11], stored[12]}
    elseif stored[8] then
      meter.start, meter.finish = stored[8], stored[9]
    end
    scope.meters[i], scope.spans[span] = meter, meter
  end
  return scope
end

local function meter_text(meter)
  local grants, marks, rest = '', '', ''
  for i, grant in ipairs(meter.grants) do
    grants = format('%s%s[%s,%d]', grants, i > 1 and ',' or '', numeral(grant[1]), grant[2])
  end
  for i, mark in ipairs(meter.marks) do
    marks = format('%s%s["%s",%d,%d]', marks, i > 1 and ',' or '', unpack(mark))
  end
  if meter.window then
    local first, top_leaves = numeral(meter.first), numeral(meter.top_leaves)
    rest = ',' .. first .. ',' .. top_leaves .. ',' .. amount_text(meter.top)
  elseif meter.finish then
    rest = ',' .. numeral(meter.start) .. ',' .. numeral(meter.finish)
  end
  return '["' .. meter.span .. '",' .. numeral(meter.born) .. ',' .. amount_text(meter.spent)
    .. ',[' .. grants .. '],[' .. marks .. ']' .. rest .. ']'
end

local function scope_text(scope)
  local meters = {}
  for i, meter in ipairs(scope.meters) do meters[i] = meter_text(meter) end
  return '[' .. quoted(scope.limits) .. ',' .. quoted(scope.each_child)
    .. (scope.frozen and ',1' or ',0') .. (scope.lasting and ',1,' or ',0,')
    .. (scope.review and numeral(scope.review) or 'null') .. ',' .. numeral(scope.refusals)
    .. ',' .. numeral(scope.since) .. ',' .. numeral(scope.last) .. ',' .. amount_text(scope.held)
    .. ',[' .. concat(meters, ',') .. ']]'
end

local known_views = {}

local function read_view(text)
  known_views[text] = known_views[text] or {chains = decode(text)}
  return known_views[text]
end

local function first_path(view)
  local chain = view.chains[1]
  return chain[#chain][1]
end

local function split_line(text)
  local at = find(text, '\n', 1, true)
  return sub(text, 1, at - 1), sub(text, at + 1)
end

local function read_ask(text)
  local terms, rest = split_line(text)
  local payer, view = split_line(rest)
  terms = decode(terms)
  return {
    text = text, payer = payer, view = read_view(view),
    amount = {terms[1], terms[2], terms[3]}, lease = terms[4], key = optional(terms[5]),
  }
end

local function read_hold(id, text)
  local standing, ask = split_line(text)
  local row = decode(standing)
  return {
    id = id, ask = read_ask(ask), state = row[1], at = row[2], expiry = row[3],
    charged = {row[4], row[5], row[6]},
  }
end

local function hold_text(hold)
  return '["' .. hold.state .. '",' .. numeral(hold.at) .. ',' .. numeral(hold.expiry) .. ','
    .. amount_text(hold.charged) .. ']\n' .. hold.ask.text
end

-- A shortfall or a crossing: {path, span, unit, and then numbers}. Stored units count from 0.
local function finding_text(finding)
  local parts = {encode(finding[1]), quoted(finding[2]), finding[3] - 1}
  for i = 4, #finding do parts[i] = numeral(finding[i]) end
  return '[' .. concat(parts, ',') .. ']'
end

local function entry_text(note)
  local hold, refund = note.hold, 'null'
  if note.refunded then
    refund = '[' .. numeral(note.refunded) .. ',' .. amount_text(hold.ask.amount) .. ']'
  end
  return '[' .. numeral(note.time) .. ',"' .. note.kind .. '",' .. hold.ask.payer .. ','
    .. quoted(hold.ask.key) .. ',' .. quoted(hold.id) .. ',' .. amount_text(note.amount)
    .. (note.estimated and ',1,' or ',0,') .. refund .. ','
    .. (note.shortfall and finding_text(note.shortfall) or 'null') .. ']'
end
