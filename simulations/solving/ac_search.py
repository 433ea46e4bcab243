"""`--ac-secure` for one day's game: quick rounds settle the corrections, long ones the bound."""

import math
from collections.abc import Iterator
from contextlib import suppress

import attrs

from derbid.agents import DSO
from derbid.agents.security.flows import Flows
from derbid.agents.security.remedies import Remedy, remedies
from derbid.algorithms import Status
from derbid.algorithms.solvers.clock import OutOfTimeError
from derbid.simulations.errors import InsecureError, StoppedError
from derbid.simulations.solving.ac_correction import AcCorrection, AcCost
from derbid.simulations.solving.search import Attempt, DaySearch

_MOST_TRIES = 4


def solve_ac_secure(search: DaySearch, dso: DSO, gap: float) -> tuple[Attempt, AcCost]:
    """An answer that is secure under the AC flow, with the bound of the model that it answers.

    A bound never outlives its corrections: tighter limits change the DSO's replies, which can
    also favour the aggregator.
    """
    clock = search.clock
    correction = AcCorrection[Attempt](dso, search.day, clock)
    quickly = _QuickRounds(search)

    def is_secure(found: Attempt) -> bool:
        return correction.flows(found).secure

    candidates = [correction.settle(quickly)]
    with suppress(InsecureError, StoppedError):  # a secure answer is at hand
        while candidates[-1].gap > gap and not clock.expired:
            candidates[-1], insecure = search.resume(candidates[-1], gap, is_secure)
            if insecure is None or candidates[-1].gap <= gap:
                break
            quickly.latest = insecure
            # The quick rounds may have settled far from the best answers, so start afresh once.
            correction.correct(correction.flows(insecure), either_way=len(candidates) == 1)
            candidates.append(correction.settle(quickly))
    best = min(candidates, key=lambda found: (found.gap, found.answer.objective))
    cost = _cost(search, correction, best)
    best.ledger.note(
        "The DSO's limits were corrected for the linear flow's error. The bound is for that "
        "corrected model, not for every schedule that the AC flow would allow."
    )
    return attrs.evolve(best, status=_status(best, gap, search)), cost


def ac_remedies(search: DaySearch, failed: DSO) -> Iterator[Remedy]:
    """The first remedy with which the quick rounds really reach a secure schedule.

    Other limits lead to other corrections, so what is enough for the present ones may fall short.
    """
    for first in remedies(search.elastic(failed)):
        remedy: Remedy | None = first
        for _ in range(_MOST_TRIES):
            if remedy is None or not remedy.changes:
                break
            eased = attrs.evolve(failed, **remedy.changes)
            try:
                AcCorrection[Attempt](eased, search.day, search.clock).settle(_QuickRounds(search))
            except StoppedError:
                raise OutOfTimeError from None
            except InsecureError as error:
                search.clock.check()
                remedy = _wider(search, failed, remedy, error.nearest)
            else:
                yield remedy
                return


def _wider(search: DaySearch, dso: DSO, remedy: Remedy, nearest: Flows | None) -> Remedy | None:
    """The remedy of the same kind, for the corrections under which this one fell short."""
    if nearest is None:
        return None
    found = remedies(search.elastic(attrs.evolve(dso, corrections=nearest.corrections)))
    wider = next((new for new in found if new.changes.keys() >= remedy.changes.keys()), None)
    return None if wider == remedy else wider


class _QuickRounds:
    """A step that stops at its first answer, which it repairs from the latest."""

    def __init__(self, search: DaySearch) -> None:
        self.search = search
        self.latest: Attempt | None = None

    def __call__(self, dso: DSO) -> Attempt:
        if self.latest is None:
            self.latest = self.search.attempt(dso, math.inf)
        else:
            self.latest = self.search.repair(self.latest, dso)
        return self.latest


def _cost(search: DaySearch, correction: AcCorrection[Attempt], best: Attempt) -> AcCost:
    """The first round's answer is a rough one. If the last beats it, that gets the linear check."""
    first, rounds = correction.linear, len(correction.outcomes)
    if first is None:
        return AcCost(rounds=rounds, linear_profit=None, linear_bound=None)
    ledgers = [first.ledger]
    beaten = best.answer.objective < first.answer.objective
    if beaten and first.dso is not None and best.dso is not first.dso and not search.clock.expired:
        with suppress(StoppedError):
            ledgers.append(search.repair(best, first.dso).ledger)
    return AcCost(
        rounds=rounds,
        linear_profit=max(-ledger.objective for ledger in ledgers),
        linear_bound=min(-ledger.bound for ledger in ledgers),
    )


def _status(found: Attempt, gap: float, search: DaySearch) -> Status:
    if found.gap <= gap:
        return Status.CONVERGED
    if search.clock.interrupted:
        return Status.INTERRUPTED
    return Status.TIME_LIMIT if search.clock.expired else Status.STALLED
