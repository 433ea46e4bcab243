"""The state of a search: the incumbent, the dual bound, and how they came about."""

import math
from collections.abc import Callable

import attrs

from derbid.algorithms.followers.response import BestResponse
from derbid.algorithms.model.program import Floats
from derbid.algorithms.search.patience import Patience
from derbid.algorithms.solvers.runtime import Clock

_ROUNDING = 1e-7
_SOLVER_ERROR = 1e-6
_SOLVER_FAULT = (
    "The solver gave a bound that a feasible solution beats. That bound was discarded as a solver "
    "fault, and another one is reported."
)
_LEAD_ON_THE_WAY = 0.5
_LEAD_AT_THE_END = 0.1  # the last of a gap is the dearest to close


class RejectionError(Exception):
    """Unwinds a search whose gap is out of reach, because a far better point was rejected."""


@attrs.frozen(kw_only=True, eq=False)
class BilevelPoint:
    """A bilevel-feasible solution: the leader's decisions with the followers' best responses."""

    values: Floats
    responses: tuple[BestResponse, ...]
    objective: float


@attrs.frozen(kw_only=True)
class IterationRecord:
    """Where a search is. The leader minimises; both figures are infinite until known."""

    phase: str
    seconds: float
    objective: float
    bound: float
    integer_variables: int = 0

    @property
    def gap(self) -> float:
        return relative_gap(self.objective, self.bound)


def relative_gap(objective: float, bound: float, rounding: float = _ROUNDING) -> float:
    if math.isinf(objective):
        return math.inf
    if objective - bound <= rounding:
        return 0.0
    return (objective - bound) / abs(objective) if objective else math.inf


class SearchState:
    """Keeps the incumbent and every bound, and tells `report` of each change.

    Attributes:
        iterations: A record after each solve of the master or of all subproblems.
        accept: A test, unknown to the model, that an incumbent must pass. The bound holds for all
            points, so also for those that pass.
        rejected: The best point that failed it, if that beats the incumbent.
        heuristics: Whether the solver spends time looking for points of the master.
        patience: None if the search goes on even once the gap seems out of reach.
    """

    def __init__(
        self, gap: float, clock: Clock, report: Callable[[IterationRecord], None] | None = None
    ) -> None:
        self.target_gap = gap
        self.clock = clock
        self.incumbent: BilevelPoint | None = None
        self.iterations: list[IterationRecord] = []
        self.accept: Callable[[BilevelPoint], bool] | None = None
        self.rejected: BilevelPoint | None = None
        self.heuristics = True
        self.patience: Patience | None = None
        self.integer_variables = 0
        self.notes: list[str] = []
        self.proven = True
        self._report = report
        self._phase = ""
        self._bounds = [-math.inf]

    @property
    def objective(self) -> float:
        return math.inf if self.incumbent is None else self.incumbent.objective

    @property
    def bound(self) -> float:
        return min(self._bounds[-1], self.objective)

    @property
    def record(self) -> IterationRecord:
        return IterationRecord(
            phase=self._phase,
            seconds=self.clock.elapsed,
            objective=self.objective,
            bound=self.bound,
            integer_variables=self.integer_variables,
        )

    @property
    def converged(self) -> bool:
        return (
            self.incumbent is not None
            and relative_gap(self.objective, self.bound) <= self.target_gap
        )

    @property
    def stalled(self) -> bool:
        return self.patience is not None and self.patience.spent

    @property
    def finished(self) -> bool:
        return self.converged or self.stalled or self.clock.expired

    def enter(self, phase: str) -> None:
        self._end_if_out_of_reach(between_phases=True)
        self._phase = phase
        self._announce()

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def note_failure(self, failure: str) -> None:
        self.note(f"{failure} That step was left out. The profit and the bound do not rest on it.")

    def offer(self, point: BilevelPoint) -> None:
        if point.objective >= self.objective:
            return
        lowest = math.inf if self.rejected is None else self.rejected.objective
        if self.accept is None or self.accept(point):
            self.incumbent = point
            self.rejected = None if point.objective <= lowest else self.rejected
            # A search for any point at all is a step on the way, and gives nothing to report.
            self.clock.answered |= math.isfinite(self.target_gap)
            self._drop_beaten_bounds()
            self._announce()
        elif point.objective < lowest:
            self.rejected = point
        self._end_if_out_of_reach(between_phases=False)

    def raise_bound(self, bound: float) -> None:
        if bound > self._bounds[-1]:
            self._bounds.append(bound)
            self._drop_beaten_bounds()
            self._announce()
        self._end_if_out_of_reach(between_phases=False)

    def retract_bounds(self, highest: float) -> None:
        """Forget the bounds above one that is known to hold, as the solver has erred."""
        self._bounds = [bound for bound in self._bounds if bound <= highest]
        self.note(_SOLVER_FAULT)

    def beats(self, bound: float) -> bool:
        """Whether the incumbent shows this bound to be wrong."""
        return bound > self.objective + _SOLVER_ERROR * (1 + abs(self.objective))

    def end_iteration(self, only_if_new: bool = False) -> None:
        last = [(record.objective, record.bound) for record in self.iterations[-1:]]
        if not only_if_new or last != [(self.objective, self.bound)]:
            self.iterations.append(self.record)

    def _end_if_out_of_reach(self, between_phases: bool) -> None:
        """The bound must make up a rejected point's lead. Give up if that is too much of the gap,
        but not in the middle of a phase that may yet find a far better point."""
        if self.rejected is None or self.finished:
            return
        lead = relative_gap(self.objective, self.rejected.objective)
        good_enough = relative_gap(self.rejected.objective, self.bound) <= self.target_gap
        if (good_enough and lead > _LEAD_AT_THE_END * self.target_gap) or (
            between_phases and lead > _LEAD_ON_THE_WAY * self.target_gap
        ):
            raise RejectionError

    def _drop_beaten_bounds(self) -> None:
        while self.beats(self._bounds[-1]):
            self._bounds.pop()
            self.note(_SOLVER_FAULT)

    def _announce(self) -> None:
        if self._report is not None:
            self._report(self.record)
