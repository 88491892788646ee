"""Puts back what a process saw of a scope before its ledger lost data. Mirrored by `restoring.lua`.

Many processes may each bring what they saw. A scope knows how much of its spend dates from before
the loss, and only what a process saw beyond that is added, so nothing is counted twice.
"""

from .limits import ALL_TIME, NO_CAP, Caps, Limits
from .scopes import Scope
from .tally import excess, least, most


def revise(scope: Scope, revision: int) -> None:
    """Call this before a stored scope is changed. All it has is from before any newer loss."""
    if scope.stamps.revision != revision:
        scope.stamps = scope.stamps._replace(revision=revision, kept=scope.meters[ALL_TIME].spent)


def restore(scope: Scope, saw: Scope, now: float, expiries: int) -> bool:
    """True if spend was missing."""
    for taker, giver in ((scope, saw), (saw, scope)):
        if windows := _windows(giver):
            taker.provide(windows, now, expiries)
    scope.advance(now)
    saw.advance(now)
    ours, theirs = scope.stamps, saw.stamps
    shared = [
        (meter, saw.meters[span]) for span, meter in scope.meters.items() if span in saw.meters
    ]
    later = theirs.declared > ours.declared
    if saw.limits is not None and (later or scope.limits is None):
        scope.limits = saw.limits
    if saw.each_child is not None and (later or scope.each_child is None):
        scope.each_child = saw.each_child
    if theirs.frozen >= ours.frozen:
        scope.frozen = saw.frozen
    if theirs.overridden >= ours.overridden:
        scope.override = saw.override
    if theirs.granted >= ours.granted:
        for meter, seen in shared:
            meter.grants = seen.grants
    kept, missing = ours.kept, 0
    if theirs.cleared > ours.cleared:  # a reset was lost, so only what is new here stays
        new, kept = excess(scope.meters[ALL_TIME].spent, kept), 0
        staying = [(meter, least(meter.spent, new)) for meter in scope.meters.values()]
        scope.reset(now, expiries)
        for meter, amount in staying:
            meter.charge(now, amount, now)
    if theirs.cleared >= ours.cleared:
        missing = excess(saw.meters[ALL_TIME].spent, kept)
        for meter, seen in shared:
            # The totals alone miss a refund, and a scope that was forgotten and used again.
            amount = most(least(missing, seen.spent), excess(seen.spent, meter.spent))
            meter.put(seen.empty_at(), amount, now)
            given = {mark[0] for mark in meter.marks}
            meter.marks += tuple(mark for mark in seen.marks if mark[0] not in given)
        scope.since, scope.last = min(scope.since, saw.since), max(scope.last, saw.last)
    scope.lasting, scope.due = scope.lasting or saw.lasting, now
    scope.stamps = ours._replace(
        declared=max(ours.declared, theirs.declared),
        frozen=max(ours.frozen, theirs.frozen),
        overridden=max(ours.overridden, theirs.overridden),
        granted=max(ours.granted, theirs.granted),
        cleared=max(ours.cleared, theirs.cleared),
        kept=kept + missing,
    )
    return missing > 0


def _windows(scope: Scope) -> Limits:
    """Limits that ask for each of a scope's windows, and for nothing else."""
    return tuple(Caps(NO_CAP, NO_CAP, NO_CAP, span) for span in scope.meters if span != ALL_TIME)
