"""(23): a follower's true reply to the leader's decisions, with ties going the leader's way."""

import math

import attrs

from derbid.algorithms.errors import UnsupportedModelError
from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.assembly import Assembly
from derbid.algorithms.linear.program import Floats, Program
from derbid.algorithms.solvers.branching import best_settings
from derbid.algorithms.solvers.solver import (
    FINE_TOLERANCE,
    INFEASIBLE,
    Effort,
    Outcome,
    Solution,
    Solver,
)

TOLERANCE_USED = 0.97
"""The share of its tolerance that a reply may use, so that a check with the whole accepts it."""

_NO_PRESOLVE = Effort(presolve=False)  # one row has hardly more room than presolve's tolerances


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
    problem, setting = follower.problem().fixed(follower.inputs, inputs), follower.setting
    tolerance = TOLERANCE_USED * follower.tolerance
    tied = best_settings(problem, tolerance, solver)
    best = _best_of(tied, problem, solver)
    if best.outcome is Outcome.INFEASIBLE:
        return None
    if best.outcome is Outcome.UNBOUNDED:
        raise UnsupportedModelError(f"The objective of {follower.name} has no lower limit.")

    program = follower.program.fixed(follower.inputs, inputs)
    assembly = Assembly()
    columns = assembly.include(program)
    assembly.add_cost(columns, follower.leader_cost)
    most = best.objective - program.offset + tolerance
    assembly.add_rows(["optimal"], [(program.cost, columns)], upper=most)
    choices = [optimal := assembly.program()]
    if tied is not None:
        choices = [optimal.fixed(setting, each.values[setting].round()) for each in tied]
    solutions = [solver.solve(choice, _NO_PRESOLVE, FINE_TOLERANCE) for choice in choices]
    if any(solution.outcome is Outcome.UNBOUNDED for solution in solutions):
        raise UnsupportedModelError(f"The leader gains without limit from ties in {follower.name}.")
    cheapest = min(solutions, key=lambda solution: solution.objective)
    return Reply(
        values=cheapest.values,
        objective=program.objective(cheapest.values) if cheapest.found else math.inf,
        leader_cost=cheapest.objective,
        best=best.values,
    )


def minimise(program: Program, solver: Solver) -> Solution:
    """Solve a follower's program, or one as small, to the fine tolerance."""
    return _best_of(best_settings(program, 0.0, solver), program, solver)


def _best_of(settings: list[Solution] | None, program: Program, solver: Solver) -> Solution:
    if settings is None:
        return solver.solve(program, tolerance=FINE_TOLERANCE)
    return settings[0] if settings else INFEASIBLE
