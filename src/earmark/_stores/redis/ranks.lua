-- The index of the fullest scopes. Mirrors `_rules/ranks.py`.

local LEVELS, LEVELS_PER_DOUBLING, LAST_MINUTE, GROUPS_PER_WINDOW = 67108864, 262144, 134217727, 8

-- A child's limits, for those who declare none.
function Rank.limits(scope, parent)
  local limits = scope.limits ~= '' and scope.limits
  if not limits and ledger.scopes[parent] then
    limits = ledger.scopes[parent].each_child
  elseif not limits then
    local text = redis.call('HGET', KEY.scopes, parent)
    limits = text and Text.optional(cjson.decode(text)[2])
  end
  limits = limits or ''
  return scope.override and Scope.overridden(limits, scope.override, limits) or limits
end

function Rank.of(scope, limits)
  local total, list = scope.meters[1], Text.caps_of(limits)
  local fullness = math.max(2 ^ -128, total.spent[1] * 2 ^ -120, scope.frozen and 1 or 0)
  local lapses = (scope.frozen or limits == '') and NEVER or 0
  for i = 1, #list do
    local meter = Scope.meter(scope, list[i][4]) or total
    local empty_at = Meter.empty_at(meter)
    for unit = 1, 3 do
      local cap, spent = list[i][unit], meter.spent[unit]
      if cap == 0 then
        fullness, lapses = math.max(fullness, spent > 0 and 2 ^ 100 or 1), NEVER
      elseif cap > 0 and spent / cap > fullness then
        fullness = spent / cap
      end
    end
    if meter.window and empty_at < NEVER then
      local step = meter.window / GROUPS_PER_WINDOW
      empty_at = math.ceil(empty_at / step) * step
    end
    if empty_at > lapses then lapses = empty_at end
  end
  local level = math.floor((math.log(fullness) / math.log(2) + 128) * LEVELS_PER_DOUBLING)
  return math.ceil(math.min(lapses / 60, LAST_MINUTE)) * LEVELS + math.max(0, level)
end
