"""Joins Lua files into one script that defines a function only when it is first called.

Redis runs a script from its first line each time and would spend a fifth of a step on defining
functions. The files are plain Lua, with these conventions:

- `function Module.name(…)` starts a line, and ends on it or at the next `end` that starts one.
  It may use any other such function, and any top-level local of any file.
- `local NAME = 1` or `local A, B = 1, 'text'` declares literals, which replace their names.
- `KEY.name` is one of the script's keys.
"""

import re
from collections.abc import Sequence
from typing import Final

_COMMENT: Final = re.compile(r"(?m)(?:^| )-- .*|^--$")
_CONSTANTS: Final = re.compile(r"(?m)^local ([A-Z_, ]+) = ([^{\n]+)$")
_FUNCTION: Final = re.compile(r"(?m)^function (\w+\.\w+)(\(.* end$|(?s:\(.*?)^end$)")
_LOCALS: Final = re.compile(r"(?m)^local (\w+(?:, \w+)*)( =)?")
_NAME: Final = re.compile(r"'[^'\n]*'|\b[A-Z]\w*(?:\.\w+)?")


def link(source: str, keys: Sequence[str]) -> str:
    source = _COMMENT.sub("", source)
    meanings = {f"KEY.{key.replace('-', '_')}": f"KEYS[{n}]" for n, key in enumerate(keys, 1)}
    for names, values in _CONSTANTS.findall(source):
        meanings.update(zip(names.split(", "), values.split(", "), strict=True))
    functions = dict(_FUNCTION.findall(source))
    meanings.update({name: f"defined[{n}]" for n, name in enumerate(functions, 1)})
    main = _FUNCTION.sub("", _CONSTANTS.sub("", source))
    # The locals are declared before the functions, so that these can see them all.
    shared = ", ".join(names for names, _ in _LOCALS.findall(main))
    main = _LOCALS.sub(lambda found: f"{found[1]} =" if found[2] else "", main)
    script = f"""local defined, {shared}
defined = setmetatable({{{"nil," * len(functions)}}}, {{__index = function(known, n)
  local found
  {_choice(list(functions.values()), 1)}
  known[n] = found
  return found
end}})
{main}"""
    return _NAME.sub(lambda name: _meaning(name[0], meanings), script)


def _choice(bodies: list[str], first: int) -> str:
    """A binary search for function number `n`."""
    if len(bodies) == 1:
        return f"found = function{bodies[0]}"
    half = len(bodies) // 2
    low, high = _choice(bodies[:half], first), _choice(bodies[half:], first + half)
    return f"if n < {first + half} then {low} else {high} end"


def _meaning(name: str, meanings: dict[str, str]) -> str:
    """A function or a key that does not exist is a `KeyError` here, and not later in Redis."""
    if "." in name and not name.startswith("'"):
        return meanings[name]
    return meanings.get(name, name)
