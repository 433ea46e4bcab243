"""(23): a follower's true reply to the leader's decisions, with ties going the leader's way."""

import math

import attrs
import numpy as np

from derbid.algorithms.assembly import Assembly
from derbid.algorithms.branching import branch_and_bound
from derbid.algorithms.errors import UnsupportedModelError
from derbid.algorithms.fragment import Follower
from derbid.algorithms.intervals import Interval
from derbid.algorithms.program import Floats, Program
from derbid.algorithms.solver import FINE_TOLERANCE, Outcome, Solution, Solver

TOLERANCE_USED = 0.9
"""The share of its tolerance that a reply may use, so that a check with the whole accepts it."""


@attrs.frozen(kw_only=True, eq=False)
class Reply:
    """The leader's cheapest among a follower's optimal replies.

    Attributes:
        values: For all the follower's columns; empty if the leader's rows allow no such reply.
        objective, leader_cost: What it costs the follower and the leader; else infinite.
        best: Values of the follower's own problem at its exact optimum.
    """

    values: Floats
    objective: float
    leader_cost: float
    best: Floats


def reply(follower: Follower, inputs: Floats, solver: Solver) -> Reply | None:
    """The follower's reply, or None if its problem is infeasible."""
    best = _minimise(follower.problem().fixed(follower.inputs, inputs), solver)
    if best.outcome is Outcome.INFEASIBLE:
        return None
    if best.outcome is Outcome.UNBOUNDED:
        raise UnsupportedModelError(f"The objective of {follower.name} has no lower limit.")
    program = follower.program.fixed(follower.inputs, inputs)
    assembly = Assembly()
    columns = assembly.include(program)
    assembly.add_cost(columns, follower.leader_cost)
    most = best.objective - program.offset + TOLERANCE_USED * follower.tolerance
    assembly.add_rows(["optimal"], [(program.cost, columns)], upper=most)
    cheapest = _minimise(assembly.program(), solver)
    return Reply(
        values=cheapest.values,
        objective=program.objective(cheapest.values) if cheapest.found else math.inf,
        leader_cost=cheapest.objective,
        best=best.values,
    )


def _minimise(program: Program, solver: Solver) -> Solution:
    integers = np.flatnonzero(program.integer)
    bounds = Interval(np.ceil(program.lower[integers]), np.floor(program.upper[integers]))
    with solver.load(program.relaxed(), FINE_TOLERANCE) as relaxation:
        solution = branch_and_bound(relaxation, integers, bounds)
    return solution or solver.solve(program, tolerance=FINE_TOLERANCE)
