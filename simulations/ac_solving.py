"""`--ac-secure` for one day's game: quick rounds settle the corrections, long ones the bound."""

import math
from contextlib import suppress

import attrs

from derbid.agents import DSO
from derbid.algorithms import Status
from derbid.algorithms.ledger import Answer
from derbid.simulations.ac_security import AcCorrection, AcCost
from derbid.simulations.day_search import Attempt, DaySearch
from derbid.simulations.errors import InsecureError, StoppedError


def solve_ac_secure(search: DaySearch, dso: DSO, gap: float) -> tuple[Attempt, AcCost]:
    """An answer that is secure under the AC flow, with the bound of the model that it answers.

    A bound never outlives its corrections: tighter limits change the DSO's replies, which can
    also favour the aggregator.
    """
    clock = search.clock
    correction = AcCorrection[Attempt](dso, search.day, clock)
    latest: Answer | None = None

    def quickly(corrected: DSO) -> Attempt:
        nonlocal latest
        found = search.attempt(corrected, math.inf, latest)
        latest = found.answer
        return found

    candidates = [correction.settle(quickly)]
    with suppress(InsecureError, StoppedError):  # a secure answer is at hand
        while candidates[-1].gap > gap and not clock.expired:
            full = search.resume(candidates[-1], gap)
            candidates.append(secure := _best_secure(full, correction))
            if secure.answer is full.answer or secure.gap <= gap:
                break
            latest = full.answer
            correction.correct(correction.flows(full))
            candidates.append(correction.settle(quickly))
    best = min(candidates, key=lambda found: (found.gap, found.answer.objective))

    linear = [correction.outcomes[0]]
    if not clock.expired and best.game is not linear[0].game:
        with suppress(InsecureError, StoppedError):
            linear.append(search.attempt(linear[0].dso, math.inf, best.answer))
    cost = AcCost(
        rounds=len(correction.outcomes),
        linear_profit=max(-found.ledger.objective for found in linear),
        linear_bound=min(-found.ledger.bound for found in linear),
    )
    best.ledger.note(
        "The DSO's limits were corrected for the linear flow's error. The bound is for that "
        "corrected model, not for every schedule that the AC flow would allow."
    )
    return attrs.evolve(best, status=_status(best, gap, search)), cost


def _best_secure(full: Attempt, correction: AcCorrection[Attempt]) -> Attempt:
    """There is one, as the search went on from a secure answer."""
    answers = sorted(full.ledger.answers, key=lambda answer: answer.objective)
    attempts = (attrs.evolve(full, answer=answer) for answer in answers)
    return next(found for found in attempts if correction.flows(found).secure)


def _status(found: Attempt, gap: float, search: DaySearch) -> Status:
    if found.gap <= gap:
        return Status.CONVERGED
    if search.clock.interrupted:
        return Status.INTERRUPTED
    return Status.TIME_LIMIT if search.clock.expired else Status.STALLED
