"""Relaxation-based reformulation and decomposition, plain or accelerated: (22)-(24)."""

import math

from derbid.algorithms.followers.cuts import make_cut
from derbid.algorithms.milp.branching import solve_complementary
from derbid.algorithms.model.program import Assembly, Floats
from derbid.algorithms.search.master import OptimalityViolation, Search, UntilBound
from derbid.algorithms.solvers.interface import Effort, SolverStatus

_MOST_FOR_OBBT = 40  # linking variables; with more, the gap is too wide for any one to feel it
_MOST_DESCENTS = 6  # each about tenfold, before an unbounded master is left at that
_OTHER_TOLERANCE = 1e-8
_CLEARLY_LOWER = 1e-5


class Rbrd:
    """Alternates between the master and cuts for the assignments of best responses."""

    def __init__(self, search: Search, accelerate: bool) -> None:
        self._search = search
        self._accelerate = accelerate
        self._tightened_for = math.inf
        self._bound_without_cuts = -math.inf
        self._cut: set[tuple[int, bytes]] = set()

    def run(self) -> SolverStatus:
        """Iterate until the search is finished or no cut is new; give the last master's status."""
        search, state = self._search, self._search.state
        while True:
            if state.patience and state.incumbent:
                state.patience.before_master(search.master.entries)
            if state.stalled:
                return SolverStatus.STOPPED
            search.master.state_limits()
            state.enter(f"master {len(state.iterations) + 1}")
            status = search.solve_master().status
            if not search.master.has_cuts:
                self._bound_without_cuts = state.bound
            if status is SolverStatus.UNBOUNDED:
                self._descend()
            if not (state.finished or status is SolverStatus.INFEASIBLE) and self.add_cuts():
                continue
            if status is SolverStatus.UNBOUNDED or not self._second_opinion_differs():
                return status
            if state.finished or not self.add_cuts():
                return SolverStatus.OPTIMAL

    def _second_opinion_differs(self) -> bool:
        """Solve the last master again at another tolerance. True if that gives more to go on.

        Now and then HiGHS misses the optimum of a master with cuts, and which one depends on its
        tolerance. A bound that a point of the master beats is retracted.
        """
        search, state = self._search, self._search.state
        if (
            not search.master.has_cuts
            or state.clock.expired
            or (state.stalled and not state.converged)
        ):
            return False
        # A closed gap needs only confirming. An open one may yet be closed by this solve.
        claimed = _clearly_below(state.bound) if state.converged else math.inf
        if claimed <= self._bound_without_cuts:
            return False
        effort = Effort(
            seconds=state.clock.remaining, presolve=False, watcher=UntilBound(claimed, state.clock)
        )
        program, solver = search.master.program, search.workers.solver
        found = solve_complementary(program, solver, effort, _OTHER_TOLERANCE)
        if found.objective >= claimed:
            return False
        if max(found.objective, self._bound_without_cuts) < _clearly_below(state.bound):
            state.retract_bounds(self._bound_without_cuts)
        state.raise_bound(found.bound)
        search.examine(found.values)
        return True

    def add_cuts(self) -> bool:
        """Cut off the known violations of follower optimality. False if no cut is new."""
        search, master, state = self._search, self._search.master, self._search.state
        state.enter("cuts")
        violations, search.violations = search.violations, []
        stated, wanted = False, {}
        for violation in violations:
            index = violation.follower
            if (assignment := self._assignment(violation)) is None:
                stated |= master.state_objective(index)
            elif self._is_new(violation):
                wanted[index, assignment.tobytes()] = (assignment, violation.linking)
        linking = sum(len(follower.links) for follower in master.followers)
        improved = state.objective < self._tightened_for and linking <= _MOST_FOR_OBBT
        if wanted and improved and search.incumbent_values is not None:
            self._tightened_for = state.objective
            master.tighten_linking(state.objective, search.incumbent_values, state.clock.deadline())
        tasks = [
            (master.followers[index], *found, self._accelerate, state.clock.deadline())
            for (index, _), found in wanted.items()
        ]
        for (index, _), cut in zip(wanted, search.workers.map(make_cut, tasks), strict=True):
            master.add_cut(index, cut)
            if not cut.proven:
                state.proven = False
                state.note(
                    f"The objective of {master.followers[index].name} has no finite range, so no "
                    "penalty could be derived for its cuts and the bound is unproven."
                )
        self._cut.update(wanted)
        return stated or bool(wanted)

    def _descend(self) -> None:
        """Look for a violation in an unbounded master, which has no optimum to cut off.

        A point far below the incumbent either gives a new cut or is a far better incumbent.
        """
        search, state, followers = self._search, self._search.state, self._search.master.followers
        for _ in range(_MOST_DESCENTS):
            program, before = search.master.program, state.objective
            assembly = Assembly()
            columns = assembly.include(program)
            if math.isfinite(before):
                cutoff = before - 10 * (1 + abs(before)) - program.offset
                assembly.add_rows(["cutoff"], [(program.cost, columns)], upper=cutoff)
            effort = Effort(seconds=state.clock.remaining)
            point = solve_complementary(assembly.program(), search.workers.solver, effort)
            if not point.found:
                return
            responses = search.responses_to(point.values)
            search.offer(point.values, responses)
            search.violations.extend(
                OptimalityViolation(follower=n, linking=point.values[each.links], response=response)
                for n, (each, response) in enumerate(zip(followers, responses, strict=True))
            )
            if state.objective == before or any(map(self._is_new, search.violations)):
                return

    def _assignment(self, violation: OptimalityViolation) -> Floats | None:
        """The integer assignment of the best response, if the follower has one."""
        if violation.response is None:
            return None
        integers = self._search.master.followers[violation.follower].assignment
        return violation.response.best[integers].round() + 0.0

    def _is_new(self, violation: OptimalityViolation) -> bool:
        assignment = self._assignment(violation)
        return assignment is None or (violation.follower, assignment.tobytes()) not in self._cut


def _clearly_below(bound: float) -> float:
    return bound - _CLEARLY_LOWER * (1 + abs(bound))
