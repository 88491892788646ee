import pytest
import redis

from earmark._stores.redis.linking import link

SOURCE = """
local STEP, WORD = 2, 'Sum.add' -- Sum.unknown
function Sum.add(n)
  total = total + n * STEP
  if n > 0 then
    Sum.less(n)
  end
end
local total = 0
function Sum.less(n) Sum.add(n - 1) end
function Sum.unused() error('never') end
Sum.add(3)
return {total, WORD, KEY.second_key}
"""


def test_linked_functions_see_each_other_the_constants_the_locals_and_the_keys(redis_url):
    script = link(SOURCE, ["first", "second-key"])
    with redis.Redis.from_url(redis_url) as client:
        assert client.eval(script, 2, "a", "b") == [12, b"Sum.add", b"b"]


def test_a_misspelt_function_is_found_before_any_script_runs():
    with pytest.raises(KeyError, match=r"Sum\.ad"):
        link(SOURCE + "Sum.ad(1)", ["first", "second-key"])
