"""Holding a claimed point against a program, so that a miss can be named and measured."""

import attrs
import numpy as np

from derbid.algorithms.followers.replies import minimise
from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.assembly import Assembly, diagonal
from derbid.algorithms.linear.elastic import with_slack
from derbid.algorithms.linear.program import Floats, Indices, Program
from derbid.algorithms.solvers.solver import FINE_TOLERANCE, Solver

_EQUALITY_WEIGHT = 1e3


def nearest_point(program: Program, columns: Indices, claimed: Floats, solver: Solver) -> Floats:
    """The cheapest feasible point among those whose `columns` are nearest to the claim."""
    lower, upper = program.lower[columns], program.upper[columns]
    exact = solver.solve(program.fixed(columns, claimed.clip(lower, upper)))
    if exact.found:
        return exact.values
    assembly = Assembly()
    assembly.include(program)
    names = program.column_names[columns]
    rows = assembly.add_rows(names, [(diagonal(1, len(columns)), columns)], claimed, claimed)
    miss = np.isin(np.arange(assembly.rows), rows)
    near = solver.solve(with_slack(assembly.program(), miss, np.ones(len(miss)))[0])
    nearest = near.require_optimal("The leader's problem").values[: program.columns]
    cheapest = solver.solve(program.fixed(columns, nearest[columns]))
    return cheapest.values if cheapest.found else nearest


@attrs.frozen(kw_only=True)
class ReplyAudit:
    """How a claimed reply compares with a follower's problem.

    Attributes:
        breach, size: The name of the row or column that it breaks most, and by how much.
        objective: The follower's objective under the claim.
        best: The follower's optimum; infinite if it has no feasible reply.
    """

    breach: str
    size: float
    objective: float
    best: float


def audit_reply(
    follower: Follower, columns: Indices, claimed: Floats, solver: Solver
) -> ReplyAudit:
    """Audit values of some of a follower's columns, which start with its inputs."""
    problem = follower.problem()
    held = problem.fixed(columns, claimed)
    claim, violations = minimise(held, solver), np.zeros(held.rows)
    if not claim.found:
        violations = _least_violations(held, follower.name, solver)
        lower, upper = held.row_lower - violations, held.row_upper + violations
        claim = minimise(attrs.evolve(held, row_lower=lower, row_upper=upper), solver)
    outside = np.maximum(problem.lower[columns] - claimed, claimed - problem.upper[columns])
    fraction = abs(claimed - claimed.round()) * problem.integer[columns]
    sizes = np.r_[violations, np.maximum(outside, fraction)]
    return ReplyAudit(
        breach=np.r_[held.row_names, held.column_names[columns]][np.argmax(sizes)],
        size=float(sizes.max()),
        objective=claim.objective,
        best=minimise(problem.fixed(follower.inputs, claimed[follower.inputs]), solver).objective,
    )


def _least_violations(program: Program, name: str, solver: Solver) -> Floats:
    """By row. Equalities define further columns, so inequalities get the blame where they can."""
    weights = np.where(program.row_lower == program.row_upper, _EQUALITY_WEIGHT, 1.0)
    elastic, _ = with_slack(program.aimless(), np.ones(program.rows, dtype=bool), weights)
    least = solver.solve(elastic, tolerance=FINE_TOLERANCE).require_optimal(name)
    return program.row_violations(least.values[: program.columns]).clip(0)
