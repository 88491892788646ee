"""The options of `earmark run`, and what they mean to a meter."""

import re
from argparse import REMAINDER, ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable
from typing import Any, TypeVar

from .._rules.amounts import to_nanos
from .._rules.price import Price
from .._runtime.callables import checked_keys
from .values import count, explained, seconds

T = TypeVar("T")


def add_options(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s --budget USD [options] -- COMMAND..."
    add = parser.add_argument

    def pairs(flag: str, form: str, convert: Callable[[str], object], words: str) -> None:
        kind = _pair(form, explained(convert))
        add(flag, metavar=form, type=kind, action="append", default=[], help=f"{words}; repeatable")

    add("--budget", metavar="USD", type=explained(_usd), help="the cap, such as 5 or 0.25")
    add("--scope", help="also pay this scope in the store, such as acme/ci")
    add("--summary", metavar="FILE", help="write the summary here as JSON, not to standard error")
    pairs("--upstream", "VARIABLE=URL", str, "set VARIABLE too, and relay what is sent there")
    number = explained(count)
    add("--max-output-tokens", metavar="N", type=number, help="for requests that set no limit")
    add("--fit", action=BooleanOptionalAction, help="lower an output limit to what is left (on)")
    add("--wrap-up", action="store_true", help="at the cap or a loop, ask for a final answer")
    add("--wrap-up-text", metavar="TEXT", help="the same, in these words")
    add("--warn-model", action="store_true", help="tell the model when stuck or nearly spent")
    add("--loop", action=BooleanOptionalAction, help="refuse repeated tool calls (on)")
    add("--repeats", metavar="N", type=number, help="how many repeats are a loop (default: 3)")
    add("--max-cycle-len", metavar="N", type=number, help="the longest cycle (default: 8)")
    add("--wait", metavar="SECONDS", type=explained(_wait), help="how long to wait for room")
    add("--enforce", action=BooleanOptionalAction, help="refuse what does not fit (on)")
    pairs("--price", "MODEL=IN,OUT", _price, "dollars per million tokens, or another model's name")
    pairs("--unpriced", "PATH=USD", _usd, "allow a path that has no price, at this much a request")
    pairs("--allowance", "NAME=N", _whole, "what to hold, such as media_tokens=5000")
    add("--provider", metavar="ID", help="whose prices apply, for a gateway")
    add("--name", help="the label of each request (default: its model)")
    add("command", metavar="COMMAND", nargs=REMAINDER, help="the program and its arguments")


def meter_options(args: Namespace) -> dict[str, Any]:
    """Only what was given, so that the meter's own defaults apply. It checks the values."""
    from .._metering.pricing.bounds import Allowance

    given = vars(args)
    loop = {key: given[key] for key in ("repeats", "max_cycle_len") if given[key]}
    if loop and args.loop is False:
        raise ValueError("--no-loop cannot take --repeats or --max-cycle-len")
    allowance = checked_keys(dict(args.allowance), Allowance.__annotations__, "--allowance")
    same = ("max_output_tokens", "fit", "wait", "enforce", "provider", "name")
    options = {key: given[key] for key in same} | {
        "loop": loop or args.loop,
        "wrap_up": (args.wrap_up or None) if args.wrap_up_text is None else args.wrap_up_text,
        "warn_model": args.warn_model or None,
        "prices": dict(args.price) or None,
        "unpriced": dict(args.unpriced) or None,
        "allowance": Allowance(**allowance) if allowance else None,
    }
    return {key: value for key, value in options.items() if value is not None}


def _pair(form: str, convert: Callable[[str], T]) -> Callable[[str], tuple[str, T]]:
    def pair(text: str) -> tuple[str, T]:
        name, _, value = text.partition("=")
        if not name or not value or "://" in name:
            raise ArgumentTypeError(f"it takes {form}")
        return name, convert(value)

    return pair


def _usd(text: str) -> str:
    to_nanos(text, f'"{text}"')
    return text


def _whole(text: str) -> int:
    return 0 if text == "0" else count(text)


def _wait(text: str) -> float:
    return 0 if text == "0" else seconds(text)


def _price(text: str) -> Price | str:
    if not re.fullmatch(r"[-$\d.\s]*|.*,.*", text):
        return text
    rates = text.split(",")
    if not 2 <= len(rates) <= 4:
        raise ValueError("a price is IN,OUT or IN,OUT,CACHE_READ or IN,OUT,CACHE_READ,CACHE_WRITE")
    return Price(**dict(zip(("input", "output", "cache_read", "cache_write"), rates, strict=False)))
