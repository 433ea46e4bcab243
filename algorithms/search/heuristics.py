"""Incumbents from the subproblems: with the coupling variables held, and by primal recovery."""

from collections.abc import Sequence

import attrs
import numpy as np

from derbid.algorithms.followers.underestimator import Samples
from derbid.algorithms.milp.branching import solve_complementary, with_choices_fixed
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program
from derbid.algorithms.search.decomposition import Decomposition
from derbid.algorithms.search.relaxation import add_leeway, add_mix
from derbid.algorithms.solvers.interface import FINE_TOLERANCE, Solution, Solver
from derbid.algorithms.solvers.runtime import Deadline, Workers

_ROUGHER = 5.0  # proving one large MILP takes far longer than many small ones


def _solve(program: Program, gap: float, deadline: Deadline, solver: Solver) -> Solution:
    return solve_complementary(program, solver, deadline.effort(gap, heuristics=False))


def with_coupling_fixed(
    decomposition: Decomposition, values: Floats, gap: float, workers: Workers
) -> Floats | None:
    """The best point with the coupling variables as in `values`, subproblem by subproblem.

    If some subproblems have none, those variables are let go and the others keep their integers.
    """
    master, subproblems = decomposition.master, decomposition.subproblems
    share, deadline = gap / len(subproblems), workers.clock.deadline()
    found = workers.map(_solve, [(part, share, deadline) for part in decomposition.held(values)])
    point = decomposition.joined(
        [
            solution.values if solution.found else np.full(len(subproblem.columns), np.nan)
            for subproblem, solution in zip(subproblems, found, strict=True)
        ]
    )
    if all(solution.found for solution in found):
        return point
    if not len(chosen := np.flatnonzero(master.integer & np.isfinite(point))):
        return None
    rest = _solve(
        master.fixed(chosen, point[chosen].round()), _ROUGHER * gap, deadline, workers.solver
    )
    return rest.values if rest.found else None


_ATTEMPTS = 3


@attrs.frozen(kw_only=True, eq=False)
class Recovery:
    """Primal recovery: a master in which each follower costs the convex envelope of its samples.

    Attributes:
        program: The master, without the cost and the integrality of these followers.
        followers: The samples of each, and the master's columns of its linking variables.
    """

    program: Program
    followers: Sequence[tuple[Samples, Indices]]

    def crossover(
        self, feasible: Floats, other: Floats, pull: float, gap: float, workers: Workers
    ) -> Floats | None:
        """A good point that keeps each integer on which a feasible point and another agree.

        Leaving the samples' hull by the widest radius costs `pull` times the dearest sample.
        """
        integers = np.flatnonzero(self.program.integer)
        choices = feasible[integers].round()
        agreed = other[integers].round() == choices
        program = self.program.fixed(integers[agreed], choices[agreed])
        for _ in range(_ATTEMPTS):
            guide = self._guide(program, pull)
            rough = _solve(guide, gap, workers.clock.deadline(), workers.solver)
            if not rough.found:
                break
            found = workers.solver.solve(
                with_choices_fixed(guide, rough.values), tolerance=FINE_TOLERANCE
            )
            if not found.found:
                break
            values = found.values[: program.columns]
            known = [np.isinf(samples.costs).any() for samples, _ in self.followers]
            costs = np.array([s.costs_at(values[None, at])[0] for s, at in self.followers])
            if np.isfinite(costs).all():
                return values
            for (_, linking), cost, confined in zip(self.followers, costs, known, strict=True):
                if confined and np.isinf(cost):
                    program = program.bounded(linking, feasible[linking], feasible[linking])
        return None

    def _guide(self, program: Program, pull: float) -> Program:
        """A follower that is known to lack a response somewhere stays within its samples' hull."""
        assembly = Assembly.starting_from(program)
        for samples, linking in self.followers:
            box = samples.follower.box.pick(slice(len(linking)))
            points, costs = samples.within(box)
            _, rows = add_mix(assembly, linking, points, costs)
            if len(linking) and np.isfinite(samples.costs).all():
                add_leeway(assembly, rows, pull * abs(costs).max() / (2 * box.radius.max()))
        return assembly.program()
