-- Format 1, as stored. Mirrors `shared/formats.py`.
-- Numbers are formatted by hand, because `..` and cjson keep only 14 digits.

local Text = {}

local numerals = {[NEVER] = '1e300', [-NEVER] = '-1e300', [0] = '0'}

function Text.number(number)
  local text = numerals[number]
  if not text then
    text = string.format(number % 1 == 0 and number < 2 ^ 53 and '%d' or '%.17g', number)
    numerals[number] = text
  end
  return text
end

function Text.amount(amount)
  return some(amount) and string.format('%d,%d,%d', amount[1], amount[2], amount[3]) or '0,0,0'
end

function Text.optional(value)
  if value ~= cjson.null then return value end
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
  local scope = {
    path = path, limits = Text.optional(row[1]), each_child = Text.optional(row[2]),
    frozen = row[3] == 1, lasting = row[4] == 1, review = Text.optional(row[5]), refusals = row[6],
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
      meter.window, meter.field = tonumber(string.sub(span, 9)), path .. '//' .. span
      meter.first, meter.top_leaves = stored[8], stored[9]
      meter.top = {stored[10], stored[11], stored[12]}
    elseif stored[8] then
      meter.start, meter.finish = stored[8], stored[9]
    end
    scope.meters[i], scope.spans[span] = meter, meter
  end
  return scope
end

function Text.meter(meter)
  local grants, marks, rest = '', '', ''
  for i, grant in ipairs(meter.grants) do
    grants = string.format('%s%s[%.17g,%d]', grants, i > 1 and ',' or '', unpack(grant))
  end
  for i, mark in ipairs(meter.marks) do
    marks = string.format('%s%s["%s",%d,%d]', marks, i > 1 and ',' or '', unpack(mark))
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

function Text.scope(scope)
  local meters = {}
  for i, meter in ipairs(scope.meters) do meters[i] = Text.meter(meter) end
  return '[' .. Text.quoted(scope.limits) .. ',' .. Text.quoted(scope.each_child)
    .. (scope.frozen and ',1' or ',0') .. (scope.lasting and ',1,' or ',0,')
    .. (scope.review and Text.number(scope.review) or 'null') .. ',' .. Text.number(scope.refusals)
    .. ',' .. Text.number(scope.since) .. ',' .. Text.number(scope.last)
    .. ',' .. Text.amount(scope.held) .. ',[' .. table.concat(meters, ',') .. ']]'
end

local known_views = {}

function Text.read_view(text)
  known_views[text] = known_views[text] or {chains = cjson.decode(text)}
  return known_views[text]
end

function Text.read_ask(text)
  local terms, payer, view = string.match(text, '^([^\n]*)\n([^\n]*)\n(.*)')
  terms = cjson.decode(terms)
  return {
    text = text, payer = payer, view = Text.read_view(view),
    amount = {terms[1], terms[2], terms[3]}, lease = terms[4], key = Text.optional(terms[5]),
  }
end

function Text.read_hold(id, text)
  local standing, ask = string.match(text, '^([^\n]*)\n(.*)')
  local row = cjson.decode(standing)
  return {
    id = id, ask = Text.read_ask(ask), state = row[1], at = row[2], expiry = row[3],
    charged = {row[4], row[5], row[6]},
  }
end

function Text.hold(hold)
  return '["' .. hold.state .. '",' .. Text.number(hold.at) .. ',' .. Text.number(hold.expiry)
    .. ',' .. Text.amount(hold.charged) .. ']\n' .. hold.ask.text
end

function Text.entry(note)
  local hold, refund = note.hold, 'null'
  if note.refunded then
    refund = '[' .. Text.number(note.refunded) .. ',' .. Text.amount(hold.ask.amount) .. ']'
  end
  return '[' .. Text.number(note.time) .. ',"' .. note.kind .. '",' .. hold.ask.payer .. ','
    .. Text.quoted(hold.ask.key) .. ',' .. Text.quoted(hold.id) .. ',' .. Text.amount(note.amount)
    .. (note.estimated and ',1,' or ',0,') .. refund .. ','
    .. (note.shortfall and Text.finding(note.shortfall) or 'null') .. ']'
end

on_demand(Text, function()
  function Text.first_path(view)
    local chain = view.chains[1]
    return chain[#chain][1]
  end

  -- A shortfall or a crossing: {path, span, unit, and then numbers}. Stored units count from 0.
  function Text.finding(finding)
    local parts = {cjson.encode(finding[1]), Text.quoted(finding[2]), finding[3] - 1}
    for i = 4, #finding do parts[i] = Text.number(finding[i]) end
    return '[' .. table.concat(parts, ',') .. ']'
  end
end)
