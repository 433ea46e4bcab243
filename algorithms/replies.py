"""(23): a follower's true reply to the leader's decisions, with ties going the leader's way."""

import attrs

from derbid.algorithms.assembly import Assembly
from derbid.algorithms.fragment import Follower
from derbid.algorithms.program import Floats
from derbid.algorithms.solver import FINE_TOLERANCE, Outcome, Solver

REPLY_TOLERANCE = 1e-5
"""A reply counts as optimal if its objective is within this of the best."""


@attrs.frozen(kw_only=True, eq=False)
class Reply:
    """Values for all of a follower's columns, with what they cost it and the leader."""

    values: Floats
    objective: float
    leader_cost: float


def reply(follower: Follower, inputs: Floats, solver: Solver) -> Reply | None:
    best = solver.solve(follower.problem().fixed(follower.inputs, inputs), tolerance=FINE_TOLERANCE)
    if best.outcome is Outcome.INFEASIBLE:
        return None
    program = follower.program.fixed(follower.inputs, inputs)
    assembly = Assembly()
    columns = assembly.include(program)
    assembly.add_cost(columns, follower.leader_cost)
    assembly.add_rows(
        ["optimal"], [(program.cost, columns)], upper=best.objective - program.offset + 9e-6
    )
    tie = solver.solve(assembly.program(), tolerance=FINE_TOLERANCE)
    return Reply(
        values=tie.values, objective=program.objective(tie.values), leader_cost=tie.objective
    )
