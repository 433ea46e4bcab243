"""The LP of one node of a floor's proof: the leader's cheapest reply under some ceilings."""

import numpy as np

from derbid.algorithms.followers.ceilings import Affine
from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.assembly import Assembly, diagonal
from derbid.algorithms.linear.intervals import Interval
from derbid.algorithms.linear.program import Floats, numbered
from derbid.algorithms.solvers.solver import Solution, Solver

CEILINGS = 3
SLABS = 4


class RelaxedReply:
    """The leader picks the inputs and any reply that keeps the follower's limits and the ceilings.

    A ceiling may be broken at a price. That is still a relaxation, and spares the solver LPs that
    are only just infeasible.

    Attributes:
        coordinates: The columns that a node bounds: inputs, slabs, then the integer columns.
    """

    def __init__(self, follower: Follower, price: float, solver: Solver) -> None:
        self._follower = follower
        assembly = Assembly()
        columns = assembly.include(follower.program.relaxed())
        assembly.add_cost(columns, follower.leader_cost)
        excess = assembly.add_columns(["excess"])
        assembly.add_cost(excess, np.array([price]))
        objectives = np.tile(follower.program.cost, (CEILINGS, 1))
        terms = [(objectives, columns), (-np.ones((CEILINGS, 1)), excess)]
        self._ceiling_rows = assembly.add_rows(numbered("ceiling", CEILINGS), terms, upper=0.0)
        names = numbered("slab", SLABS)
        slabs = assembly.add_columns(names, lower=-np.inf)
        self._slab_rows = assembly.add_rows(names, [(diagonal(-1, SLABS), slabs)], 0.0, 0.0)
        self.coordinates = np.r_[follower.inputs, slabs, follower.setting]
        program = assembly.program()
        self._cost, self._session = program.cost, solver.load(program)
        self._loaded: list[Affine | None] = [None] * CEILINGS

    def close(self) -> None:
        self._session.close()

    def set_slope(self, slope: Floats) -> None:
        """Minimise the reply's cost plus `slope @ inputs`."""
        cost = self._cost.copy()
        cost[: len(slope)] += slope
        self._session.set_cost(cost)

    def set_directions(self, directions: Floats) -> None:
        for row, direction in zip(self._slab_rows.tolist(), directions, strict=False):
            self._session.set_coefficients(row, self._follower.inputs, direction)

    def solve(self, bounds: Interval, ceilings: list[Affine | None]) -> Solution:
        follower, sides = self._follower, np.full(CEILINGS, np.inf)
        for place, ceiling in enumerate(ceilings):
            if ceiling is None:
                continue
            sides[place] = ceiling.constant + follower.tolerance - follower.program.offset
            if ceiling is not self._loaded[place]:
                on_inputs = follower.program.cost[follower.inputs] - ceiling.slope
                self._session.set_coefficients(
                    int(self._ceiling_rows[place]), follower.inputs, on_inputs
                )
                self._loaded[place] = ceiling
        self._session.set_row_bounds(self._ceiling_rows, np.full(CEILINGS, -np.inf), sides)
        self._session.set_bounds(self.coordinates, *bounds)
        return self._session.solve()

    def follower_objective(self, solution: Solution) -> float:
        program = self._follower.program
        return program.objective(solution.values[: program.columns])

    def cost_at(self, inputs: Floats, setting: Floats, optimum: float) -> float:
        """The leader's cost if the follower takes this setting, whose optimum is known."""
        ends = (np.r_[inputs, np.full(SLABS, end), setting] for end in (-np.inf, np.inf))
        solution = self.solve(Interval(*ends), [Affine(optimum, np.zeros(len(inputs)))])
        return float(self._cost @ solution.values) if solution.found else np.inf
