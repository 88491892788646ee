"""What becomes of a request whose hold does not fit: it waits, shrinks, is made the last, or is
refused with the cure."""

import time
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from typing import Final, Literal

from .._calls.claims import Claim
from .._rules.errors import BudgetExceededError, GuardTripped
from .._rules.tally import CALL, NANOS, UNITS, Tally, most, pack, unpack
from .._rules.wording import figure
from .apis import Request
from .apis.request import LEAST_LIMIT
from .options import Settings
from .own_holds import held_in_the_way, running_task
from .pricing.bounds import NEW_FRAMING_TOKENS, Allowance, Bound

_LAST_ANSWER_TOKENS: Final = 1024
_LEAST_ADVISED: Final = 16  # the Responses API takes no lower output limit
_OTHERS_SHARE: Final = 3  # other conversations keep at most a third of a cap
_BYTES_PER_TOKEN: Final = 4  # of a reply, which the next request holds at a token for each byte


class Fitting:
    """Keeps `claim` asking for what `request`, with the output limit `lowered`, could cost.

    `price` gives a request's bound under an allowance. A request that is not `editable` can only
    wait or be refused.
    """

    def __init__(
        self,
        claim: Claim,
        request: Request,
        bound: Bound,
        price: Callable[[Request, Allowance], Bound],
        allowance: Allowance,
        settings: Settings,
        editable: bool,
        has_own_limit: bool,
    ) -> None:
        self.request, self._bound, self._price = request, bound, price
        self._editable, self._has_own_limit, self._told = editable, has_own_limit, False
        self._claim, self._allowance, self._settings = claim, allowance, settings
        self.shrinks = settings.fit and editable and request.generates
        talks = bool(request.messages or request.continues)
        self.may_tell = editable and request.generates and talks
        self.may_wrap_up = self.may_tell and settings.wrap_up is not None
        self.lowered: int | None = None
        self.last_because: GuardTripped | None = None
        self._deadline: float | None = None
        self._kept: Tally = 0
        self._others: Callable[[], Tally] = int
        if self.may_wrap_up:
            self._ask(None)

    def tell(self, text: str) -> None:
        """Add a user message to the request."""
        self._replace(self.request.with_message(text))

    def keep_for(self, others: Callable[[], Tally]) -> None:
        """Leave the room that `others` gives, for the last requests of other conversations."""
        self._others = others
        self._keep(others())

    def _keep(self, room: Tally) -> Tally:
        self._kept = room
        return self._ask(None)

    def room_for_last(self) -> Tally:
        """What to keep if the reply calls a tool. A forced call may be the answer itself."""
        goes_on = self.may_wrap_up and self.request.without_tools() is not self.request
        return self._last() + CALL if goes_on else 0

    def make_last(self, because: GuardTripped) -> None:
        self.last_because, self.may_wrap_up = because, False
        self._replace(self.request.with_message(self._settings.wrap_up or "").without_tools())

    def unreported_input(self, reported: int) -> int:
        """How much more than was `reported` the caller's own messages may count for later."""
        if not self._told:
            return self.request.unreported_input()
        # After a user's message a provider may drop earlier thinking, which returns without ours.
        return max(0, unpack(self._bound.at(0))[1] - NEW_FRAMING_TOKENS - reported)

    def _replace(self, request: Request) -> None:
        self._told = True
        self.request, self._bound = request, self._price(request, self._allowance)
        self._ask(None)

    def _ask(self, limit: int | None) -> Tally:
        claim, self.lowered = self._claim, limit
        claim.amount = self._bound.at(limit)
        claim.spare = self._need(limit) - claim.amount - CALL
        return claim.amount

    @property
    def _own_limit(self) -> int:
        limit = self.request.output_limit
        return self._allowance.output_tokens if limit is None else limit

    @property
    def _last_limit(self) -> int:
        return max(_LAST_ANSWER_TOKENS, self.request.least_limit)

    def _last(self) -> Tally:
        short = self._bound.at(self._last_limit)
        return short if self.shrinks else most(short, self._bound.at(None))

    def _need(self, limit: int | None) -> Tally:
        """The room that must be left: for this request, and for the last ones that are to come."""
        bound = self._bound
        if not self.may_wrap_up:
            return bound.at(limit) + CALL + self._kept
        last = self._last()
        # A long reply makes the last request longer too.
        usd, tokens, _ = unpack(bound.at(0))
        longest = self._own_limit if limit is None else limit
        growth = _BYTES_PER_TOKEN * longest if longest > self._last_limit else 0
        later = last + pack(usd * growth // tokens, growth, 2) + self._kept
        return most(bound.at(limit), last) + later

    def _largest(self, unit: int, room: int, least: int, top: int) -> int | None:
        """The largest output limit from `least` to `top` that `room` pays for."""
        limits = range(least, top + 1)
        fitting = bisect_right(limits, room, key=lambda limit: unpack(self._need(limit))[unit])
        return limits[fitting - 1] if fitting else None

    def adjust(
        self, refusal: BudgetExceededError, may_wait: bool, blocking: bool
    ) -> Tally | Literal["wait", "refuse"] | None:
        """What the claim should do about `refusal`. `blocking`: waiting would block a thread."""
        if refusal.frozen:
            return "refuse"
        settings, unit, least = self._settings, UNITS.index(refusal.unit), self.request.least_limit
        cap, spent, held = (
            round(count if unit else count * NANOS)
            for count in (refusal.cap, refusal.spent, refusal.reserved)
        )
        room = cap - spent - held
        if (kept := unpack(self._kept)[unit]) > (share := cap // _OTHERS_SHARE):
            return self._keep(pack(*(part * share // kept for part in unpack(self._kept))))
        if not (settings.fit or self.may_wrap_up or self._kept):
            self._name_cure(refusal, unit, cap, room, held)
            return None
        self._deadline = self._deadline or time.monotonic() + settings.terms.wait
        shrinks = self.shrinks and least <= self._own_limit
        smallest = least if shrinks else None
        # A held call is as good as spent, but held money mostly comes back.
        if may_wait and refusal.unit != "calls" and not (blocking and running_task()):
            others = held - held_in_the_way(self._claim, refusal)
            if others > 0 and unpack(self._need(smallest))[unit] <= room + others:
                self._keep(self._others())
                return "wait"
        if shrinks and self.lowered != least:
            # If not even the least fits, its refusal says how long it would have to wait.
            top = self._own_limit if self.lowered is None else self.lowered - 1
            return self._ask(self._largest(unit, room, least, top) or least)
        rolls_off = refusal.retry_after and refusal.retry_after < self._deadline - time.monotonic()
        if may_wait and settings.waits_for_spend and rolls_off:
            self._ask(None)
            return "wait"
        if self.may_wrap_up:
            self.make_last(refusal)
            return self._claim.amount
        if self._kept:  # this answer is due now, and theirs may never be
            self._kept = 0
            return self._ask(self.lowered)
        self._name_cure(refusal, unit, cap, room, held)
        return "refuse"

    def _name_cure(
        self, refusal: BudgetExceededError, unit: int, cap: int, room: int, held: int
    ) -> None:
        if refusal.unit == "calls":
            return
        hold, prompt = (unpack(self._bound.at(limit))[unit] for limit in (self.lowered, 0))
        parts = f"The hold is {figure(unit, prompt)} for input"
        if not self.request.generates and (fixed := unpack(self._bound.fixed_output())[unit]):
            parts = f"The hold is {figure(unit, hold - fixed)} for input"
            parts += f" and {figure(unit, fixed)} for output"
        elif self.request.generates:
            limit = self.lowered or self.request.output_limit
            allowed = "with no output limit" if limit is None else f"at a limit of {limit:,} tokens"
            parts += f" and {figure(unit, hold - prompt)} for output, {allowed}"
        cures = self._cures(unit, room)
        if held and hold <= room + held:
            cures.append("let open calls end first (a stream ends when it is read or closed)")
        if refusal.retry_after is not None and not self._settings.terms.wait:
            cures.append("pass wait= to wait for room")
        cures.append(f"raise the budget to {figure(unit, cap - room + hold)}")
        refusal.args = (f"{refusal}. {parts}. To let it through, {', or '.join(cures)}",)

    def _cures(self, unit: int, room: int) -> list[str]:
        request, cures = self.request, []
        limit = request.generates and self._largest(unit, room, _LEAST_ADVISED, self._own_limit)
        if limit:
            if limit >= request.least_limit and self._editable and not self._settings.fit:
                cures.append("pass fit=True")
            own = self._has_own_limit or not self._editable
            setting = "its output limit (such as max_tokens)" if own else "max_output_tokens"
            cure = f"set {setting} to {limit:,} or less"
            if request.least_limit > LEAST_LIMIT:  # it has a thinking budget
                fits = limit >= request.least_limit
                cure += " with a thinking budget below that" if fits else " with thinking off"
            cures.append(cure)
        nothing = replace(self._allowance, media_tokens=0, tool_tokens=0, searches=0)
        bare = self._price(request, replace(nothing, context_tokens=0))
        if unpack(bare.at(self.lowered))[unit] <= room:
            cures.append("lower its allowance for media, hosted tools or kept context")
        return cures
