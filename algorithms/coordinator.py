"""The Stackelberg coordinator: one leader, at most one market, and any number of followers."""

import math
from collections.abc import Callable
from enum import StrEnum
from typing import Literal

import attrs

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.markets.single_level import Leader
from derbid.algorithms.milp.alternatives import solve_among_few
from derbid.algorithms.milp.parts import solve_in_parts
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.search.lagrangian import WarmStart, run_lagrangian
from derbid.algorithms.search.master import Master, Search, best_responses
from derbid.algorithms.search.patience import Patience
from derbid.algorithms.search.rbrd import Rbrd
from derbid.algorithms.search.state import (
    BilevelPoint,
    IterationRecord,
    RejectionError,
    SearchState,
    relative_gap,
)
from derbid.algorithms.solvers.interface import SolverStatus
from derbid.algorithms.solvers.runtime import OutOfTimeError, Workers

Method = Literal["auto", "a-rbrd", "rbrd"]

_OUT_OF_REACH = (
    "The search stopped, as its progress showed the gap to be out of reach. The bound is what it "
    "had proven by then. With a time limit it goes on until that."
)
_WIDEST_GAP = 0.001  # that parts are solved to, as a wider one would save little
_PRICING_WORK = 1.5e8


class Status(StrEnum):
    """Why a search ended."""

    CONVERGED = "converged"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    REJECTED = "rejected"


@attrs.frozen(kw_only=True, eq=False)
class SearchResult:
    """How a search ended. The leader minimises.

    Attributes:
        incumbent: The best bilevel-feasible point that was accepted, if there is any.
        rejected: A better one that `accept` refused.
        bound: No point of this leader and these followers has a lower objective.
        bound_proven: False if the bound rests on a penalty that could not be derived.
        warm_start: The work that a later search for the same leader can use again.
    """

    status: Status
    target_gap: float
    leader: Leader = attrs.field(repr=False)
    followers: tuple[Follower, ...] = attrs.field(repr=False)
    incumbent: BilevelPoint | None = attrs.field(repr=False)
    rejected: BilevelPoint | None = attrs.field(repr=False)
    bound: float
    bound_proven: bool
    iterations: tuple[IterationRecord, ...] = attrs.field(repr=False)
    notes: tuple[str, ...]
    warm_start: WarmStart = attrs.field(repr=False)

    @property
    def objective(self) -> float:
        return math.inf if self.incumbent is None else self.incumbent.objective

    @property
    def gap(self) -> float:
        return relative_gap(self.objective, self.bound)


@attrs.frozen(eq=False)
class StackelbergCoordinator:
    """Finds the leader's best decisions, given that each follower answers with its optimum."""

    leader: Leader
    followers: tuple[Follower, ...] = attrs.field(converter=tuple[Follower, ...])
    workers: Workers

    def solve(
        self,
        method: Method,
        *,
        gap: float,
        seconds: float | None = None,
        start: SearchResult | BilevelPoint | None = None,
        accept: Callable[[BilevelPoint], bool] | None = None,
        progress: Callable[[IterationRecord], None] | None = None,
        heuristics: bool = True,
        patient: bool = True,
    ) -> SearchResult:
        """Search until the relative gap is met, or time runs out.

        Args:
            seconds: By default, all that the workers' clock has left.
            start: A feasible point, or an earlier search for the same leader. Its incumbent and
                bound carry over only if the followers are the same; else they guide this search.
            accept: A test that each new incumbent must pass. If a point that fails it puts the
                gap out of reach, the search ends with the status `REJECTED`.
            progress: Is told of each new phase, incumbent and bound.
            heuristics: Whether the solver looks for points, which is wasted where they are plenty.
            patient: Whether to go on once the work so far shows the gap to be out of reach. If
                not, the method "auto" then ends with the status `STALLED`.
        """
        clock = self.workers.clock if seconds is None else self.workers.clock.part(seconds)
        state, warm_start, guide = SearchState(gap, clock, progress), WarmStart(), None
        earlier_gap = start.target_gap if isinstance(start, SearchResult) else math.inf
        if isinstance(start, BilevelPoint):
            state.offer(start)
        elif start is not None:
            if start.leader is not self.leader:
                raise ValueError("A search can only go on from one for the same leader.")
            warm_start = start.warm_start
            if start.followers == self.followers:
                _resume(state, start)
            else:
                guide = start.incumbent
        state.accept, state.heuristics = accept, heuristics
        if not patient and method == "auto":
            state.patience = Patience(bool(self.followers))
            state.patience.spent = _OUT_OF_REACH in state.notes and gap <= earlier_gap
        state.notes = [note for note in state.notes if note != _OUT_OF_REACH]
        status = self._search(method, state, guide, warm_start)
        return SearchResult(
            status=status,
            target_gap=gap,
            leader=self.leader,
            followers=self.followers,
            incumbent=state.incumbent,
            rejected=state.rejected,
            bound=state.bound,
            bound_proven=state.proven,
            iterations=tuple(state.iterations),
            notes=tuple(dict.fromkeys([*self.leader.notes, *state.notes])),
            warm_start=warm_start,
        )

    def _search(
        self, method: Method, state: SearchState, guide: BilevelPoint | None, warm_start: WarmStart
    ) -> Status:
        last: SolverStatus | None = SolverStatus.STOPPED
        try:
            state.enter("relaxation")
            known = state.incumbent
            if method == "auto" and not (state.stalled or (self.followers and (guide or known))):
                self._solve_alone(state, warm_start)
            if not (state.converged or state.stalled):
                answer = None if state.incumbent is known else state.incumbent
                answers = () if answer is None else answer.responses
                master = Master(self.leader.program, self.followers, self.workers.solver, answers)
                search = Search(self.leader, master, state, self.workers, warm_start.responses)
                state.integer_variables = int(master.program.integer.sum())
                last = _run(search, method, guide, warm_start, answer is not None)
        except OutOfTimeError:
            pass  # the state holds what was found until then
        except RejectionError:
            return Status.REJECTED
        except UndecidedError as error:
            if state.incumbent is None:
                raise
            state.note_failure(str(error))
            last = None
        state.end_iteration(only_if_new=True)
        if state.converged:
            return Status.CONVERGED
        if last is SolverStatus.INFEASIBLE and state.incumbent is None:
            return Status.INFEASIBLE
        if state.stalled and not state.clock.expired:
            state.note(_OUT_OF_REACH)
            return Status.STALLED
        if state.clock.expired or last is SolverStatus.STOPPED:
            return Status.INTERRUPTED if state.clock.cut_short else Status.TIME_LIMIT
        # With integers, cuts that are not yet known may still bound an unbounded master.
        if last is SolverStatus.UNBOUNDED and not any(len(f.assignment) for f in self.followers):
            return Status.UNBOUNDED
        return Status.STALLED

    def _solve_alone(self, state: SearchState, warm_start: WarmStart) -> None:
        """Without its followers, the leader's program may fall into parts that are quickly solved.

        That gives a bound and, if all followers have a response to its optimum, an incumbent.
        """
        state.clock.check()
        leader, followers, deadline = self.leader, self.followers, state.clock.deadline()
        state.integer_variables = int(leader.program.integer.sum())
        gap = _WIDEST_GAP if followers else min(state.target_gap, _WIDEST_GAP)
        work = _PRICING_WORK if state.patience or followers else math.inf
        found = solve_in_parts(leader.program, gap, deadline, leader.takes_prices, work)
        if found is None and not followers:
            found = solve_among_few(leader.program, gap, deadline)
        if found is None:
            return
        state.raise_bound(found.bound + sum(each.least_leader_cost for each in followers))
        if not found.found:
            return
        if followers:
            state.enter("first answer")
        answers = best_responses(followers, found.values, warm_start.responses, state, self.workers)
        if len(responses := tuple(filter(None, answers))) == len(followers):
            objective = found.objective + sum(each.leader_cost for each in responses)
            state.offer(BilevelPoint(values=found.values, responses=responses, objective=objective))


def _resume(state: SearchState, earlier: SearchResult) -> None:
    state.iterations, state.notes = list(earlier.iterations), list(earlier.notes)
    state.proven = earlier.bound_proven
    state.raise_bound(earlier.bound)
    if earlier.incumbent is not None:
        state.offer(earlier.incumbent)


def _run(
    search: Search,
    method: Method,
    start: BilevelPoint | None,
    warm_start: WarmStart,
    answered: bool,
) -> SolverStatus:
    """The status of the last master, if it came to one."""
    state, alone = search.state, not search.master.followers
    if alone and answered and state.patience:
        state.patience.before_master(search.master.entries)
    if state.stalled:
        return SolverStatus.STOPPED
    relaxed = search.relax()
    decomposed = relaxed.found and method == "auto" and not alone
    if start is not None and not decomposed:
        search.repair(start)
    if relaxed.found and search.leader.conditions and not state.finished:
        search.start_among_conditions()
    if decomposed and not state.finished:
        run_lagrangian(search, relaxed, warm_start, start, answered)
    if state.finished:
        return SolverStatus.STOPPED
    return Rbrd(search, accelerate=method != "rbrd").run()
