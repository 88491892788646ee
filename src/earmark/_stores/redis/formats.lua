-- Format 2, as stored. Mirrors `shared/formats.py`.
-- Numbers are formatted by hand, because `..` and cjson keep only 14 digits.

local last_number, last_numeral

-- The server's clock counts microseconds, and whole numbers are much the quicker to format.
function Text.number(number)
  if number == 0 then return '0' end
  if number == NEVER then return '1e300' end
  if number == -NEVER then return '-1e300' end
  if number == last_number then return last_numeral end
  local part = number % 1
  if part == 0 and number < 2 ^ 53 and number > -2 ^ 53 then return string.format('%d', number) end
  local whole, micros = number - part, part * 1e6 + 0.5
  micros = micros - micros % 1
  local exact = whole >= 0 and whole < 2 ^ 33 and (whole * 1e6 + micros) / 1e6 == number
  last_number = number
  last_numeral = exact and string.format('%d.%06d', whole, micros) or string.format('%.17g', number)
  return last_numeral
end

function Text.amount(amount)
  if amount[1] == 0 and amount[2] == 0 and amount[3] == 0 then return '0,0,0' end
  return string.format('%d,%d,%d', amount[1], amount[2], amount[3])
end

function Text.optional(value)
  if value ~= null then return value end
end

function Text.quoted(text) return text and cjson.encode(text) or 'null' end

-- Limits stay text. This gives each one's three caps and its span.
local known_limits = {}

function Text.caps_of(limits)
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

function Text.read_scope(path, text)
  local row = cjson.decode(text)
  local meters = row[12]
  for i = 1, #meters do meters[i] = Text.read_meter(path, meters[i]) end
  local scope = {
    path = path, limits = row[1] ~= null and row[1], each_child = row[2] ~= null and row[2],
    frozen = row[3] == 1, lasting = row[4] == 1, review = row[5] ~= null and row[5],
    refusals = row[6], since = row[7], last = row[8], held = {row[9], row[10], row[11]},
    meters = meters, seen = row[13], override = row[14] ~= null and row[14], stamps = row[15] or '',
    stored = false, stored_review = false,
  }
  if not scope.seen then -- format 1
    scope.seen = scope.last
    for i = 2, #meters do scope.seen = math.max(scope.seen, meters[i].start or 0) end
  end
  for i = 16, #row do Text.read_aside(scope, row[i]) end
  return scope
end

function Text.read_aside(scope, row)
  local parts = {}
  for i, part in ipairs(row[8]) do parts[i] = {part[1], {part[2], part[3], part[4]}} end
  local meter = Scope.meter(scope, row[1])
  scope.asides, meter.asides = true, Jump.asides(meter)
  meter.asides[#meter.asides + 1] = {
    at = row[2], left_for = row[3], lapses = row[4], total = {row[5], row[6], row[7]},
    parts = parts, grants = row[9],
  }
end

function Text.asides(scope)
  local text = ''
  for _, meter in ipairs(scope.meters) do
    for _, aside in ipairs(Jump.asides(meter)) do
      local parts = {}
      for i, part in ipairs(aside.parts) do
        parts[i] = '[' .. Text.number(part[1]) .. ',' .. Text.amount(part[2]) .. ']'
      end
      text = text .. ',["' .. meter.span .. '",' .. Text.number(aside.at) .. ','
        .. Text.number(aside.left_for) .. ',' .. Text.number(aside.lapses) .. ','
        .. Text.amount(aside.total) .. ',[' .. table.concat(parts, ',') .. '],['
        .. Text.grants(aside.grants) .. ']]'
    end
  end
  return text
end

function Text.grants(grants)
  local parts = {}
  for i, grant in ipairs(grants) do parts[i] = string.format('[%.17g,%d]', unpack(grant)) end
  return table.concat(parts, ',')
end

function Text.read_meter(path, row)
  local span, spent = row[1], {row[3], row[4], row[5]}
  if not row[10] then
    return {
      span = span, born = row[2], spent = spent, grants = row[6], marks = row[7],
      start = row[8], finish = row[9],
    }
  end
  return {
    span = span, born = row[2], spent = spent, grants = row[6], marks = row[7],
    window = tonumber(string.sub(span, 9)), field = path .. '//' .. span,
    first = row[8], top_leaves = row[9], top = {row[10], row[11], row[12]},
  }
end

function Text.meter(meter)
  local grants, marks, rest = meter.grants[1] and Text.grants(meter.grants) or '', '', ''
  for i = 1, #meter.marks do
    marks = string.format('%s%s["%s",%d,%d]', marks, i > 1 and ',' or '', unpack(meter.marks[i]))
  end
  if meter.window then
    local first, top_leaves = Text.number(meter.first), Text.number(meter.top_leaves)
    rest = ',' .. first .. ',' .. top_leaves .. ',' .. Text.amount(meter.top)
  elseif meter.finish then
    rest = ',' .. Text.number(meter.start) .. ',' .. Text.number(meter.finish)
  end
  return '["' .. meter.span .. '",' .. Text.number(meter.born) .. ',' .. Text.amount(meter.spent)
    .. ',[' .. grants .. '],[' .. marks .. ']' .. rest .. ']'
end

-- The scope must have been advanced.
function Text.scope(scope)
  local meters = Text.meter(scope.meters[1])
  for i = 2, #scope.meters do meters = meters .. ',' .. Text.meter(scope.meters[i]) end
  return '[' .. Text.quoted(scope.limits) .. ',' .. Text.quoted(scope.each_child)
    .. (scope.frozen and ',1' or ',0') .. (scope.lasting and ',1,' or ',0,')
    .. (scope.review and Text.number(scope.review) or 'null') .. ',' .. Text.number(scope.refusals)
    .. ',' .. Text.number(scope.since) .. ',' .. Text.number(scope.last)
    .. ',' .. Text.amount(scope.held) .. ',[' .. meters .. '],' .. ledger.now_text
    .. (scope.override and ',' .. Text.number(scope.override) .. ',"' or ',null,"') .. scope.stamps
    .. (scope.asides and '"' .. Text.asides(scope) .. ']' or '"]')
end

local known_paying = {}

function Text.read_paying(text)
  local paying = known_paying[text]
  if not paying then
    paying = {chains = cjson.decode(text), gates = false, scopes = false, stamp = false}
    known_paying[text] = paying
  end
  return paying
end

function Text.read_spec(text)
  local first = string.find(text, '\n', 1, true)
  local second = string.find(text, '\n', first + 1, true)
  local terms = cjson.decode(string.sub(text, 1, first))
  return {
    text = text, payer = string.sub(text, first + 1, second - 1),
    paying = Text.read_paying(string.sub(text, second + 1)),
    amount = terms, lease = terms[4], key = terms[5] ~= null and terms[5],
  }
end

function Text.read_hold(id, text)
  local split = string.find(text, '\n', 1, true)
  local row = cjson.decode(string.sub(text, 1, split))
  return {
    id = id, spec = Text.read_spec(string.sub(text, split + 1)), state = row[1], at = row[2],
    expiry = row[3], charged = {row[4], row[5], row[6]}, extended = row[7],
  }
end

function Text.hold(hold)
  return '["' .. hold.state .. '",' .. Text.number(hold.at) .. ',' .. Text.number(hold.expiry)
    .. ',' .. Text.amount(hold.charged)
    .. (hold.extended and ',' .. Text.number(hold.extended) .. ']\n' or ']\n') .. hold.spec.text
end

function Text.entry(note)
  local hold, refund = note.hold, 'null'
  if note.refunded then
    refund = '[' .. Text.number(note.refunded) .. ',' .. Text.amount(hold.spec.amount) .. ']'
  end
  return '[' .. Text.number(note.time) .. ',"' .. note.kind .. '",' .. hold.spec.payer .. ','
    .. Text.quoted(hold.spec.key) .. ',' .. Text.quoted(hold.id) .. ',' .. Text.amount(note.amount)
    .. (note.estimated and ',1,' or ',0,') .. refund .. ','
    .. (note.shortfall and Text.finding(note.shortfall) or 'null') .. ',' .. tag .. ']'
end

function Text.first_path(paying)
  local chain = paying.chains[1]
  return chain[#chain][1]
end

-- A shortfall or a crossing: {path, span, unit, and then numbers}. Stored units count from 0.
function Text.finding(finding)
  local parts = {cjson.encode(finding[1]), Text.quoted(finding[2]), finding[3] - 1}
  for i = 4, #finding do parts[i] = Text.number(finding[i]) end
  return '[' .. table.concat(parts, ',') .. ']'
end
