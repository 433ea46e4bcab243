"""Correcting the DSO's linear limits until the AC flow keeps the real ones."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import attrs
import numpy as np

from derbid.agents import DSO, Controls, Schedule
from derbid.agents.dso import CURRENT
from derbid.agents.security.flows import Flows
from derbid.algorithms import SolverError, UnsupportedModelError
from derbid.algorithms.linear.program import Mask
from derbid.algorithms.solvers.clock import Clock
from derbid.grid.network import Floats
from derbid.market import Day, Scenario
from derbid.simulations.errors import InsecureError, StoppedError
from derbid.simulations.results.flow_report import ac_faults

_FREE_ROUNDS = 2  # after these, limits only tighten, which is what rules out a cycle
_MOST_ROUNDS = 60
_MOST_RETREATS = 6
_NEEDLESS = 3.0  # tolerances of room under the AC flow, at a limit that binds
_AWAY_FROM_COLLAPSE = 0.25


class Dispatch(Protocol):
    """A schedule with the DSO's answer to it, such as a `Claim`."""

    @property
    def schedule(self) -> Schedule: ...

    @property
    def controls(self) -> Controls | None: ...


Tried = TypeVar("Tried", bound=Dispatch)


@attrs.frozen(kw_only=True)
class AcCost:
    """What AC security took.

    Attributes:
        rounds: How many times the limits were set and the day solved.
        linear_profit, linear_bound: The best profit found with the linear check alone, and its
            bound. None if no schedule passes that check, though one passes the AC flow.
    """

    rounds: int
    linear_profit: float | None
    linear_bound: float | None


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

    def __init__(self, dso: DSO, day: Day, clock: Clock | None = None) -> None:
        shape = (len(dso.limit_labels), len(Scenario), day.periods)
        self.dso = attrs.evolve(dso, corrections=np.zeros(shape))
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
                flows, free = self.flows(outcome), len(self.outcomes) <= _FREE_ROUNDS
                if flows.secure:
                    secure = outcome, self.dso
                if not _amiss(flows, free).any():
                    return outcome
                self.correct(flows, either_way=free, everywhere=len(self.outcomes) == 1)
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
