"""(23): a follower's best response, the audit of a claimed one, and the face on which it lies."""

import math

import attrs
import numpy as np

from derbid.algorithms.errors import UndecidedError, UnsupportedModelError
from derbid.algorithms.followers.dense import WIDE
from derbid.algorithms.followers.extraction import dense_form
from derbid.algorithms.milp.branching import best_assignments, best_of, minimise
from derbid.algorithms.milp.elastic import with_slack
from derbid.algorithms.milp.parts import solve_large
from derbid.algorithms.milp.row_generation import AbsoluteSum, solve_tall
from derbid.algorithms.model.fragment import TOLERANCE_USED, Follower
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program, diagonal
from derbid.algorithms.solvers.interface import (
    FINE_TOLERANCE,
    Effort,
    Solution,
    Solver,
    SolverStatus,
)

_MANY_INTEGERS = 4  # from which a search by the solver alone takes longer
_ROUNDING = 1e-14  # in a row, which moves the optimum by that times its dual
_NO_PRESOLVE = Effort(presolve=False)  # one row has hardly more room than presolve's tolerances


@attrs.frozen(kw_only=True, eq=False)
class BestResponse:
    """The leader's cheapest among a follower's optimal responses.

    Attributes:
        values: For all the follower's columns; empty if the leader's rows allow no such response.
        objective, leader_cost: What it costs the follower and the leader; else infinite.
        best: Values of the follower's own problem at its exact optimum.
    """

    values: Floats
    objective: float
    leader_cost: float
    best: Floats


def best_response(follower: Follower, linking: Floats, solver: Solver) -> BestResponse | None:
    """The follower's response, or None if its problem is infeasible."""
    problem, assignment = follower.problem().fixed(follower.linking, linking), follower.assignment
    tolerance = TOLERANCE_USED * follower.tolerance
    tied = _best_among_rivals(follower, problem, linking, solver)
    tied = tied or best_assignments(problem, tolerance, solver)
    best = best_of(tied, problem, solver)
    if best.status is SolverStatus.INFEASIBLE:
        return None
    if best.status is SolverStatus.UNBOUNDED:
        raise UnsupportedModelError(f"The objective of {follower.name} has no lower limit.")

    program = follower.program.fixed(follower.linking, linking)
    assembly = Assembly()
    columns = assembly.include(program)
    assembly.add_cost(columns, follower.leader_cost)
    # Where limits meet at a very sharp angle, another solve may round to a lower optimum.
    doubt = _ROUNDING * abs(best.duals).sum()
    most = best.objective - program.offset + np.clip(follower.tolerance - doubt, 0.0, tolerance)
    assembly.add_rows(["optimal"], [(program.cost, columns)], upper=most)
    optimal, solutions = assembly.program(), []
    for each in tied or [best]:
        choice = optimal.fixed(assignment, each.values[assignment].round()) if tied else optimal
        solutions.append(_cheapest(choice, each.values, solver))
    if any(solution.status is SolverStatus.UNBOUNDED for solution in solutions):
        raise UnsupportedModelError(f"The leader gains without limit from ties in {follower.name}.")
    cheapest = min(solutions, key=lambda solution: solution.objective)
    return BestResponse(
        values=cheapest.values,
        objective=program.objective(cheapest.values) if cheapest.found else math.inf,
        leader_cost=cheapest.objective,
        best=best.values,
    )


def _cheapest(optimal: Program, known: Floats, solver: Solver) -> Solution:
    """The leader's choice among optimal responses, of which one is `known`.

    Against a stiff limit they can be a sliver so thin that the solver misses it. The known one
    then stands for them all, if the leader's rows allow it.
    """
    near = np.pad(known, (0, optimal.columns - len(known)))
    found = solve_tall(optimal, solver, _NO_PRESOLVE, FINE_TOLERANCE, near)
    if found.status is not SolverStatus.INFEASIBLE:
        return found
    return solver.solve(optimal.fixed(np.arange(len(known)), known), tolerance=FINE_TOLERANCE)


def _best_among_rivals(
    follower: Follower, problem: Program, linking: Floats, solver: Solver
) -> list[Solution] | None:
    """As `best_assignments`, but the solver sees only those that the dense form cannot rule out.

    That form is eased, so it allows all that the solver does. None if it rules out too little, or
    leaves an assignment that the solver cannot decide.
    """
    integers, width = follower.assignment, follower.limits.columns - len(follower.links)
    # A wide form takes longer than the solver's search of a few binaries.
    if len(integers) < _MANY_INTEGERS or (
        width > WIDE + len(integers) and problem.upper[integers].max() <= 1
    ):
        return None
    held = attrs.evolve(follower, program=follower.program.fixed(follower.linking, linking))
    if (form := dense_form(held, slack=10 * FINE_TOLERANCE)) is None:
        return None
    within, found, cutoff = TOLERANCE_USED * follower.tolerance, [], math.inf
    rivals = form.rivals(np.empty(0), 2 * follower.tolerance)
    for values, bound in zip(form.whole_numbers(rivals.assignments), rivals.bounds, strict=True):
        if bound < cutoff:
            choice = problem.fixed(integers, values)
            try:
                found.append(solve_tall(choice, solver, _NO_PRESOLVE, FINE_TOLERANCE))
            except UndecidedError:
                return None
            cutoff = min(cutoff, found[-1].objective + within)
    if cutoff > rivals.limit:
        return None
    return sorted((each for each in found if each.objective < cutoff), key=lambda s: s.objective)


_EQUALITY_WEIGHT = 1e3


def nearest_point(
    program: Program, columns: Indices, claimed: Floats, solver: Solver, guess: Floats | None = None
) -> Floats:
    """The cheapest feasible point among those whose `columns` are nearest to the claim."""
    lower, upper = program.lower[columns], program.upper[columns]
    exact = solve_large(program.fixed(columns, claimed.clip(lower, upper)), solver, guess)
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
class ResponseAudit:
    """How a claimed response compares with a follower's problem.

    Attributes:
        breach, size: The name of the row or column that it breaks most, and by how much.
        objective: The follower's objective under the claim.
        best: The follower's optimum; infinite if it has no feasible response.
    """

    breach: str
    size: float
    objective: float
    best: float


def audit_response(
    follower: Follower, columns: Indices, claimed: Floats, solver: Solver
) -> ResponseAudit:
    """Audit values of some of a follower's columns, which start with its linking variables."""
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
    free = problem.fixed(follower.linking, claimed[follower.linking])
    return ResponseAudit(
        breach=np.r_[held.row_names, held.column_names[columns]][np.argmax(sizes)],
        size=float(sizes.max()),
        objective=claim.objective,
        best=minimise(free, solver, claim.values if claim.found else None).objective,
    )


def _least_violations(program: Program, name: str, solver: Solver) -> Floats:
    """By row. Equalities define further columns, so inequalities get the blame where they can."""
    weights = np.where(program.row_lower == program.row_upper, _EQUALITY_WEIGHT, 1.0)
    elastic, _ = with_slack(program.aimless(), np.ones(program.rows, dtype=bool), weights)
    least = solver.solve(elastic, tolerance=FINE_TOLERANCE).require_optimal(name)
    return program.row_violations(least.values[: program.columns]).clip(0)


_ZERO_DUAL = 1e-8


def optimal_face(follower: Follower, values: Floats, solver: Solver) -> Program:
    """The follower's optimal responses with this assignment and these duals, at the leader's cost.

    A feasible point is optimal if it is complementary to optimal duals, and duals stay feasible
    when linking variables and limits move. The rows of the follower's limits keep their places.
    """
    assignment, linking = follower.assignment, follower.linking
    chosen = values[assignment].round()
    problem = follower.problem().fixed(assignment, chosen).fixed(linking, values[linking])
    best = solve_tall(problem, solver, tolerance=FINE_TOLERANCE, near=values[: problem.columns])
    best.require_optimal(follower.name)
    reduced_costs = problem.cost - problem.matrix.T @ best.duals
    held = np.setdiff1d(np.flatnonzero(abs(reduced_costs) > _ZERO_DUAL), linking)
    program = follower.program.fixed(assignment, chosen).fixed(held, best.values[held])
    duals = np.pad(best.duals, (0, program.rows - problem.rows))
    face = attrs.evolve(
        program,
        cost=follower.leader_cost,
        row_lower=np.where(duals < -_ZERO_DUAL, program.row_upper, program.row_lower),
        row_upper=np.where(duals > _ZERO_DUAL, program.row_lower, program.row_upper),
    )
    total = AbsoluteSum.find(attrs.evolve(follower.program, cost=follower.leader_cost))
    if total is None or total.rows.min() < follower.limits.rows:
        return face
    # A term is positive where its first row binds, and negative where its second does.
    positive, negative = (abs(duals[total.rows]) > _ZERO_DUAL) | np.isin(total.columns, held)
    return (
        total.with_signs(face, 1.0 * positive - negative) if (positive | negative).all() else face
    )
