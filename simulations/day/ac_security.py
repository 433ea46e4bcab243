"""Correcting the DSO's linear limits until the AC flow keeps the real ones."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Generic, Protocol, TypeVar

import attrs
import numpy as np

from derbid.agents import DSO, Controls, Schedule
from derbid.agents.security.checks import CURRENT
from derbid.agents.security.flows import Flows
from derbid.agents.security.limits import Remedy, remedies
from derbid.algorithms import SolverError, Status, UnsupportedModelError
from derbid.algorithms.model.program import Mask
from derbid.algorithms.solvers.runtime import Clock, OutOfTimeError
from derbid.grid.network import Floats
from derbid.market import Day, Scenario
from derbid.simulations.day.desk import Attempt, Desk
from derbid.simulations.day.infeasibility import short_of_gap
from derbid.simulations.errors import InsecureError, StoppedError
from derbid.simulations.results.flows import ac_faults
from derbid.simulations.results.result import AcCost

_FREE_ROUNDS = 2  # after these, limits only tighten, which is what rules out a cycle
_MOST_ROUNDS = 60
_MOST_RETREATS = 6
_NEEDLESS = 3.0  # tolerances of room under the AC flow, at a limit that binds
_AWAY_FROM_COLLAPSE = 0.25


class Dispatch(Protocol):
    """A schedule with the DSO's best response to it, such as a `Claim`."""

    @property
    def schedule(self) -> Schedule: ...

    @property
    def controls(self) -> Controls | None: ...


Tried = TypeVar("Tried", bound=Dispatch)


class AcCorrection(Generic[Tried]):
    """Repeats a step with corrected limits, until its outcome is secure under the AC flow.

    Each limit is moved by the linear flow's error there, either way at first. The DSO may then
    choose other controls, with other errors, so later rounds only tighten. Each of those moves a
    broken limit by more than its tolerance, and errors are bounded, so they come to an end.

    Attributes:
        dso: The DSO with its present corrections.
        outcomes: What the step gave in each round.
        linear: Its outcome with the linear check alone; None if no schedule passes that.
    """

    def __init__(
        self, dso: DSO, day: Day, clock: Clock | None = None, *, settled: bool = False
    ) -> None:
        """If the DSO's corrections are `settled`, they are kept and only ever tightened."""
        shape = (len(dso.limit_labels), len(Scenario), day.periods)
        self.dso = dso if settled else attrs.evolve(dso, corrections=np.zeros(shape))
        self._free_rounds = 0 if settled else _FREE_ROUNDS
        self.outcomes: list[Tried] = []
        self.linear: Tried | None = None
        self._clock = clock or Clock()
        self._retreats = 0
        self._room = np.full(shape, np.inf)  # corrections beyond this shut out a secure schedule

    def settle(self, step: Callable[[DSO], Tried]) -> Tried:
        """An outcome of `step` that the AC flow shows to be secure; `dso` is then the one it had.

        The step raises `InsecureError` if it has no schedule, and `StoppedError` if it has no time.
        Either is passed on only if no round was secure.
        """
        secure: tuple[Tried, DSO] | None = None
        try:
            for _ in range(_MOST_ROUNDS):
                outcome = self._feasible(step)
                if not (self.outcomes or self._retreats):
                    self.linear = outcome
                self.outcomes.append(outcome)
                flows, free = self.flows(outcome), len(self.outcomes) <= self._free_rounds
                if flows.secure:
                    secure = outcome, self.dso
                if not _amiss(flows, free).any():
                    return outcome
                self.correct(flows, either_way=free, everywhere=free and len(self.outcomes) == 1)
            faults = "; ".join(ac_faults(flows))
            raise SolverError(f"After {_MOST_ROUNDS} rounds of corrections, {faults}.")
        except (InsecureError, StoppedError):
            if secure is None:
                raise
            outcome, self.dso = secure
            return outcome

    def flows(self, outcome: Dispatch) -> Flows:
        if outcome.controls is None:
            raise ValueError("AC security needs the DSO's controls.")
        return Flows.of(self.dso, outcome.schedule, outcome.controls)

    def correct(self, flows: Flows, *, either_way: bool, everywhere: bool = False) -> None:
        """Move the limits by the errors in these flows, by default only in checks that are amiss.

        What is known of the other checks then still holds.
        """
        if flows.refused.any():
            raise UnsupportedModelError(
                f"{type(self.dso).__name__} does not keep its corrected limits. In its "
                "limit_voltages and limit_currents, take the limits from linear_limits."
            )
        measured = np.where(flows.converged, flows.error, _away_from_collapse(flows))
        corrections = measured if either_way else np.maximum(measured, flows.corrections)
        corrections = _within(self._room, corrections, flows)
        if not everywhere:
            corrections = np.where(_amiss(flows, either_way), corrections, flows.corrections)
        self.dso = attrs.evolve(self.dso, corrections=corrections)

    def _feasible(self, step: Callable[[DSO], Tried]) -> Tried:
        """Errors measured far from the only secure schedules can shut those out. So a step that
        has none is tried again, with the errors of the schedule that came nearest."""
        while True:
            if self._clock.expired and self.outcomes:
                cause = "Interrupted" if self._clock.interrupted else "Time ran out"
                raise StoppedError(f"{cause} before any schedule was secure under the AC flow.")
            try:
                return step(self.dso)
            except InsecureError as error:
                if error.nearest is None or not self._retreat(error.nearest):
                    raise

    def _retreat(self, nearest: Flows) -> bool:
        """Measure again in the checks that failed. False if that confirms the failure."""
        failed = nearest.refused.any(axis=0)
        measured = np.where(failed & nearest.converged, nearest.error, nearest.corrections)
        moved = abs(measured - nearest.corrections) > nearest.tolerance / 2
        if not (moved & nearest.binding).any():
            return False
        kept = nearest.converged & ~nearest.broken.any(axis=0)
        self._retreats += 1
        if self._retreats > _MOST_RETREATS:
            if kept[failed].all():
                raise SolverError("The corrections do not settle, though the day may be secure.")
            return False
        self._room = np.where(failed & kept, -nearest.excess(nearest.linear), self._room)
        self.dso = attrs.evolve(self.dso, corrections=measured)
        return True


def _within(room: Floats, wanted: Floats, flows: Flows) -> Floats:
    """Corrections that leave a known secure schedule possible, by going only halfway to it.

    Where a broken limit has no room left, all limits of that check close in on that schedule.
    """
    halfway = (flows.corrections + room) / 2
    stuck = (flows.broken & (room - flows.corrections < flows.tolerance)).any(axis=0)
    return np.where((wanted > room) | (stuck & np.isfinite(room)), halfway, wanted)


def _amiss(flows: Flows, either_way: bool) -> Mask:
    """By scenario and period: insecure or, if limits may still be eased, too cautious."""
    cautious = flows.binding & (flows.excess(flows.ac) < -_NEEDLESS * flows.tolerance)
    return np.asarray(~flows.converged | (flows.broken | (cautious & either_way)).any(axis=0))


def _away_from_collapse(flows: Flows) -> Floats:
    """With no AC flow there is no error to measure, so voltages are drawn towards 1 p.u."""
    drawn_in = flows.linear + _AWAY_FROM_COLLAPSE * (1 - flows.linear)
    straining = ~flows.are(CURRENT) & (flows.outward * (flows.linear - 1) > 0)
    return np.maximum(np.where(straining, -flows.excess(drawn_in), -np.inf), flows.corrections)


_MOST_TRIES = 4


def search_ac_secure(desk: Desk, dso: DSO, gap: float) -> tuple[Attempt, AcCost]:
    """An incumbent that is secure under the AC flow, with the bound of its corrected model.

    Quick rounds settle the corrections, and long ones the bound. A bound never outlives its
    corrections: tighter limits change the DSO's responses, which can also favour the aggregator.
    """
    clock = desk.clock
    correction = AcCorrection[Attempt](dso, desk.day, clock)
    quickly = _QuickRounds(desk)

    def is_secure(found: Attempt) -> bool:
        return correction.flows(found).secure

    candidates = [correction.settle(quickly)]
    with suppress(InsecureError, StoppedError):  # a secure incumbent is at hand
        while (last := candidates[-1]).search.gap > gap and not clock.expired:
            candidates[-1] = last = desk.attempt(last.dso, gap, last, is_secure)
            if last.search.rejected is None or last.search.gap <= gap:
                break
            quickly.latest = insecure = last.at(last.search.rejected)
            # The quick rounds may have settled far from the best points, so start afresh once.
            correction.correct(correction.flows(insecure), either_way=len(candidates) == 1)
            candidates.append(correction.settle(quickly))
    best = min(candidates, key=lambda found: (found.search.gap, found.search.objective))
    status = Status.CONVERGED if best.search.gap <= gap else short_of_gap(clock)
    ended = attrs.evolve(best.search, status=status, target_gap=gap)
    return attrs.evolve(best, search=ended), _cost(desk, correction, best)


def ac_remedies(desk: Desk, failed: DSO) -> Iterator[Remedy]:
    """The first remedy with which the quick rounds really reach a secure schedule.

    Other limits lead to other corrections, so what is enough for the present ones may fall short.
    """
    for first in remedies(desk.elastic(failed)):
        remedy: Remedy | None = first
        for _ in range(_MOST_TRIES):
            if remedy is None or not remedy.changes:
                break
            eased = attrs.evolve(failed, **remedy.changes)
            try:
                AcCorrection[Attempt](eased, desk.day, desk.clock).settle(_QuickRounds(desk))
            except StoppedError:
                raise OutOfTimeError from None
            except InsecureError as error:
                desk.clock.check()
                remedy = _wider(desk, failed, remedy, error.nearest)
            else:
                yield remedy
                return


def _wider(desk: Desk, dso: DSO, remedy: Remedy, nearest: Flows | None) -> Remedy | None:
    """The remedy of the same kind, for the corrections under which this one fell short."""
    if nearest is None:
        return None
    found = remedies(desk.elastic(attrs.evolve(dso, corrections=nearest.corrections)))
    wider = next((new for new in found if new.changes.keys() >= remedy.changes.keys()), None)
    return None if wider == remedy else wider


@attrs.define
class _QuickRounds:
    """A step that stops at its first incumbent, which it looks for near the latest."""

    desk: Desk
    latest: Attempt | None = None

    def __call__(self, dso: DSO) -> Attempt:
        self.latest = self.desk.attempt(dso, math.inf, self.latest)
        return self.latest


def _cost(desk: Desk, correction: AcCorrection[Attempt], best: Attempt) -> AcCost:
    """The first round's incumbent is rough. If the last beats it, that gets the linear check."""
    first, rounds = correction.linear, len(correction.outcomes)
    if first is None:
        return AcCost(rounds=rounds, linear_profit=None, linear_bound=None)
    searches = [first.search]
    beaten = best.search.objective < first.search.objective
    if beaten and best.dso is not first.dso and not desk.clock.expired:
        with suppress(StoppedError):
            searches.append(desk.attempt(first.dso, math.inf, best).search)
    return AcCost(
        rounds=rounds,
        linear_profit=max(first.game.profit(search.objective) for search in searches),
        linear_bound=min(first.game.profit(search.bound) for search in searches),
    )
