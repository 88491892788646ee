"""How many recorded agent runs finish under a cap, replayed size for size through the openai SDK.

python benchmarks/budgets.py CONVERSATIONS.jsonl [CHART.png]

Each line of the file has `calls`: for each model call, the bytes of messages added since the last,
and the input, cached and output tokens that were billed.
"""

import json
import statistics
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import httpx2
import openai

import earmark

CAPS = (0.25, 0.50, 1.00)
LIMITS = (32_000, None)
MODEL, RATES = "recorded", earmark.Price(input=2, output=12, cache_read=0.20)
_EMPTY_MESSAGE = len(json.dumps({"role": "user", "content": ""}, separators=(",", ":")))


def usd(tokens_in, cached, tokens_out):
    fresh = (tokens_in - cached) * RATES.input
    return (fresh + cached * RATES.cache_read + tokens_out * RATES.output) / 1e6


class Recording:
    """A provider that bills what was recorded for the next call, within the request's limit."""

    def __init__(self):
        self.next_call, self.bill = None, 0.0

    def __call__(self, request):
        body, (tokens_in, cached, wanted) = json.loads(request.content), self.next_call
        limit = body.get("max_tokens") or body.get("max_completion_tokens") or wanted
        tokens_out = min(wanted, limit)
        self.bill += usd(tokens_in, cached, tokens_out)
        usage = {"prompt_tokens": tokens_in, "completion_tokens": tokens_out}
        usage["prompt_tokens_details"] = {"cached_tokens": cached}
        choice = {"index": 0, "message": {"role": "assistant", "content": "ok"}}
        choice["finish_reason"] = "length" if tokens_out < wanted else "stop"
        return httpx2.Response(200, json={"model": MODEL, "choices": [choice], "usage": usage})


class Outcome(NamedTuple):
    fits: bool  # its whole recorded bill is within the cap
    finished: bool  # every call ran, and our limit cut no reply
    bill: float
    above_hold: int


def replay(calls, cap, limit, fit, name):
    provider, messages, finished = Recording(), [], False
    http = httpx2.Client(transport=httpx2.MockTransport(provider))
    # A server of its own, so that no run gains from what an earlier replay of it reported.
    client = openai.OpenAI(api_key="none", base_url=f"http://{name}.invalid/v1", http_client=http)
    budget = earmark.BudgetTracker(cap, keep_entries=3 * len(calls))
    options = {"fit": fit, "prices": {MODEL: RATES}}
    with suppress(earmark.BudgetExceededError), earmark.Run(budget, meter=options):
        for added, *provider.next_call in calls:
            messages.append({"role": "user", "content": "x" * max(0, added - _EMPTY_MESSAGE)})
            reply = client.chat.completions.create(
                model=MODEL, messages=messages, max_tokens=limit or openai.omit
            )
            if (
                reply.choices[0].finish_reason == "length"
                and reply.usage.completion_tokens != limit
            ):
                break
        else:
            finished = True
    assert abs(provider.bill - budget.spent_usd) < 1e-6, "the ledger differs from the bill"
    history = budget.history()
    held = {entry.id: entry.usd for entry in history if entry.kind == "reserve"}
    above = sum(entry.usd > held[entry.id] for entry in history if entry.kind == "commit")
    return Outcome(sum(usd(*call[1:]) for call in calls) <= cap, finished, provider.bill, above)


def report(outcomes, cap):
    fitting = [outcome for outcome in outcomes if outcome.fits]
    finished = sum(outcome.finished for outcome in fitting)
    share = finished / max(1, len(fitting))
    used = [outcome.bill / cap for outcome in outcomes if not outcome.finished]
    return (
        f"{finished} of {len(fitting)} runs that fit finish ({share:.0%}); "
        f"a stopped run used {statistics.median(used or [0]):.0%}; "
        f"{sum(outcome.bill > cap + 1e-9 for outcome in outcomes)} runs over the cap; "
        f"{sum(outcome.above_hold for outcome in outcomes)} calls above their hold"
    )


def draw(results, path):
    from matplotlib.figure import Figure

    def counts(fit, field):
        return [sum(getattr(o, field) for o in results[LIMITS[0], fit, cap]) for cap in CAPS]

    figure = Figure(figsize=(7, 3.4), dpi=120, layout="constrained")
    axes = figure.subplots()
    axes.plot(CAPS, counts(True, "fits"), "k:", label="runs whose bill fits the cap")
    axes.plot(CAPS, counts(True, "finished"), "o-", label="finish with fit")
    axes.plot(CAPS, counts(False, "finished"), "s-", label="finish with fit=False")
    axes.set(xlabel=f"cap, with an output limit of {LIMITS[0]:,} tokens", ylabel="runs")
    axes.set_xticks(CAPS, [f"${cap:.2f}" for cap in CAPS])
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, metadata={"Software": None})


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    runs = [json.loads(line)["calls"] for line in Path(sys.argv[1]).read_text().splitlines()]
    results = {}
    for limit in LIMITS:
        for fit in (True, False):
            for cap in CAPS:
                outcomes = results[limit, fit, cap] = [
                    replay(calls, cap, limit, fit, f"replay-{len(results)}-{number}")
                    for number, calls in enumerate(runs)
                ]
                print(f"limit {limit}, fit {fit}, ${cap:.2f}: {report(outcomes, cap)}", flush=True)
    if sys.argv[2:]:
        draw(results, sys.argv[2])
