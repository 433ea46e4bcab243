"""The replies near a known one, as a linear program in which the leader may move the inputs."""

import attrs
import numpy as np

from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.program import Floats, Program
from derbid.algorithms.solvers.solver import FINE_TOLERANCE, Solver

_ZERO_DUAL = 1e-8


def optimal_face(follower: Follower, values: Floats, solver: Solver) -> Program:
    """The follower's optimal replies with this setting and these duals, at the leader's cost.

    A feasible point is optimal if it is complementary to optimal duals, and duals stay feasible
    when inputs and limits move.
    """
    setting, inputs = follower.setting, follower.inputs
    chosen = values[setting].round()
    problem = follower.problem().fixed(setting, chosen).fixed(inputs, values[inputs])
    best = solver.solve(problem, tolerance=FINE_TOLERANCE).require_optimal(follower.name)
    reduced_costs = problem.cost - problem.matrix.T @ best.duals
    held = np.setdiff1d(np.flatnonzero(abs(reduced_costs) > _ZERO_DUAL), inputs)
    program = follower.program.fixed(setting, chosen).fixed(held, best.values[held])
    duals = np.pad(best.duals, (0, program.rows - problem.rows))
    return attrs.evolve(
        program,
        cost=follower.leader_cost,
        row_lower=np.where(duals < -_ZERO_DUAL, program.row_upper, program.row_lower),
        row_upper=np.where(duals > _ZERO_DUAL, program.row_lower, program.row_upper),
    )
