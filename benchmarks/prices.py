"""Prices recorded exchanges, and compares each with its recorded figure and with its hold.

    python benchmarks/prices.py PATH

PATH has one exchange a line: `provider`, `model`, `kind`, `request`, `response` (a body or a list
of stream events), and perhaps `provider_cost` or `genai_prices`.
Exits with 1 if a target is missed.
"""

import argparse
import json
import statistics
import sys
from collections import defaultdict
from dataclasses import dataclass, field

from earmark import UnknownPriceError, prices

BOUNDED = "text and function tools"
PRICED_TARGET, COVERED_TARGET = 0.96, 0.98


@dataclass
class Score:
    exchanges: int = 0
    streams: int = 0
    priced: list = field(default_factory=list)  # per recorded figure: were we within 1% of it?
    covered: list = field(default_factory=list)  # per known cost: was the hold at least that?
    ratios: list = field(default_factory=list)
    misses: list = field(default_factory=list)


def recorded_figure(exchange):
    """The provider's own figure, or else the computed one."""
    response = exchange["response"]
    events = response if isinstance(response, list) else [response]
    usages = [(event.get("response") or event).get("usage") or {} for event in events]
    # With the user's own key, OpenRouter's figure is its fee and not the cost of the call.
    if exchange.get("provider_cost") is not None and not any(u.get("is_byok") for u in usages):
        return float(exchange["provider_cost"])
    if computed := exchange.get("genai_prices"):
        tokens = float(computed["input_price"]) + float(computed["output_price"])
        return float(computed.get("total_price", tokens))  # a total includes fees
    return None


def attempt(price, body, provider):
    try:
        usd = price(body, provider=provider).usd
    except UnknownPriceError as error:
        return None, str(error).partition(";")[0]
    return usd, f"${usd:.6f}"


def judge(exchange, line, score):
    provider, model = exchange["provider"], exchange["model"]
    figure = recorded_figure(exchange)
    cost, cost_text = attempt(prices.cost, exchange["response"], provider)
    hold, hold_text = attempt(prices.estimate, {"model": model, **exchange["request"]}, provider)
    where = f"line {line}, {provider} {model!r}"
    score.exchanges += 1
    score.streams += isinstance(exchange["response"], list)
    if figure is not None:
        score.priced.append(cost is not None and abs(cost - figure) <= figure / 100 + 1e-9)
        if not score.priced[-1]:
            score.misses.append(f"{where}: recorded ${figure:.6f}, priced: {cost_text}")
    elif cost is None:
        score.misses.append(f"{where}: no recorded figure, and {cost_text}")
    if known := [usd for usd in (cost, figure) if usd is not None]:
        real = max(known)
        score.covered.append(hold is not None and hold >= real)
        if not score.covered[-1]:
            score.misses.append(f"{where}: cost ${real:.6f}, held: {hold_text}")
        elif real:
            score.ratios.append(hold / real)


def share(results):
    return sum(results) / len(results) if results else 0


def report(kind, score):
    print(f"{kind}: {score.exchanges} exchanges, {score.streams} of them streams")
    for what, results in (("priced within 1%", score.priced), ("hold covers", score.covered)):
        print(f"  {what}: {sum(results)} of {len(results)} ({share(results):.1%})")
    if score.ratios:
        print(f"  median hold: {statistics.median(score.ratios):.0f} times the cost")
    for miss in score.misses:
        print(f"    {miss}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("path", type=argparse.FileType(encoding="utf-8"))
    scores = defaultdict(Score, {BOUNDED: Score()})
    with parser.parse_args().path as lines:
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            try:
                exchange = json.loads(line)
                kind = exchange["kind"]
                group = BOUNDED if kind in ("text", "function_tools") else kind
                judge(exchange, number, scores[group])
            except (ValueError, KeyError, TypeError) as error:
                parser.error(f"line {number} is not an exchange: {error!r}")
    for kind, score in scores.items():
        report(kind, score)
    bounded = scores[BOUNDED]
    return share(bounded.priced) < PRICED_TARGET or share(bounded.covered) < COVERED_TARGET


if __name__ == "__main__":
    sys.exit(main())
