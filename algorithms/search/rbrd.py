"""Relaxation-based reformulation and decomposition, plain or accelerated: (22)-(24)."""

import math

from derbid.algorithms.followers.cuts import make_cut
from derbid.algorithms.milp.branching import solve_complementary
from derbid.algorithms.search.master import OptimalityViolation, Search
from derbid.algorithms.solvers.interface import Effort, SolverStatus

_MOST_TIGHTENED_LINKING = (
    40  # with more, the gap is too wide for any one linking variable to feel it
)


class Rbrd:
    """Alternates between the master and cuts for the assignments that the followers really choose."""

    def __init__(self, search: Search, accelerate: bool) -> None:
        self._search = search
        self._accelerate = accelerate
        self._tightened_for = math.inf
        self._cut: set[tuple[int, bytes]] = set()

    def run(self) -> SolverStatus:
        """Go on until the search state is finished or no cut is new; give the last master's outcome."""
        search, state = self._search, self._search.state
        while True:
            state.enter(f"master {len(state.iterations) + 1}")
            status = search.solve_master().status
            if status is SolverStatus.UNBOUNDED:
                self._examine_any_point()
            if state.finished or status is SolverStatus.INFEASIBLE or not self.add_cuts():
                return status

    def add_cuts(self) -> bool:
        """Cut off the violations of follower optimality found so far. False if that adds nothing to the master."""
        search, master, state = self._search, self._search.master, self._search.state
        state.enter("cuts")
        violations, search.violations = search.violations, []
        stated, wanted = False, {}
        for violation in violations:
            index = violation.follower
            if violation.response is None:
                stated |= master.state_objective(index)
                continue
            assignment = violation.response.best[master.followers[index].assignment].round() + 0.0
            if (key := (index, assignment.tobytes())) not in self._cut:
                wanted[key] = (assignment, violation.linking)
        linking = sum(len(follower.links) for follower in master.followers)
        improved = state.objective < self._tightened_for and linking <= _MOST_TIGHTENED_LINKING
        if wanted and improved and search.incumbent_values is not None:
            self._tightened_for = state.objective
            master.tighten_linking(state.objective, search.incumbent_values, state.clock.deadline())
        tasks = [
            (master.followers[index], *found, self._accelerate)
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

    def _examine_any_point(self) -> None:
        """An unbounded master has no solution to cut off, but any of its points gives an assignment."""
        search, master = self._search, self._search.master
        effort = Effort(seconds=search.state.clock.remaining)
        point = solve_complementary(master.program.aimless(), search.workers.solver, effort)
        if point.found:
            responses = search.responses_to(point.values)
            search.offer(point.values, responses)
            search.violations.extend(
                OptimalityViolation(
                    follower=index, linking=point.values[follower.links], response=responses[index]
                )
                for index, follower in enumerate(master.followers)
            )
