"""The optimality cuts (22d) of RBRD, and their reduction (24) in A-RBRD.

A cut says that the follower does at least as well as with one integer assignment. That assignment
may be infeasible at other values of the linking variables, so its rows get slack at a penalty. The
penalty is such that violating a row by its infeasibility tolerance ε costs more than the follower's
objective can vary. So the cut either says nothing, or compares with a point that is ε-feasible.

A row of whole numbers is violated by at least one, which is its ε. If the assignment leaves room in
its rows at all values of the linking variables, that room is their ε, and no slack is ever used.
Otherwise ε is `EPSILON`. A penalty that large defeats a solver's tolerances, so the cut is divided
by it.
"""

import math

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.followers.value_function import Affine, bound_on_box
from derbid.algorithms.milp.elastic import Elasticity, highest_optimum, least_room, with_slack
from derbid.algorithms.milp.intervals import Interval, dense_row, extremes, implied_bounds
from derbid.algorithms.milp.kkt import Constraints, Duals, Ranges, add_optimality, derive_ranges
from derbid.algorithms.model.fragment import Follower, Fragment
from derbid.algorithms.model.program import Assembly, Floats, Indices, Mask, Program
from derbid.algorithms.solvers.interface import FINE_TOLERANCE, Effort, Solver
from derbid.algorithms.solvers.runtime import Deadline, OutOfTimeError

_IMPLIED = 1e-9
_FIXED, _BROKEN = 1e-11, 1e-8


def reduced(
    program: Program,
    linking: int,
    worst: float,
    value_bound: Affine | None,
    deadline: Deadline,
    solver: Solver,
) -> tuple[Program, Indices]:
    """A smaller LP with the same value function, and the rows that it keeps.

    Only points with an objective up to `worst` count, as a cut with a higher one says nothing.
    With a `value_bound` on the optimum, only those under it do: that is the optimality in (24).
    """
    program = _without_implied_sides(program, linking, worst, value_bound, deadline, solver)
    return _without_determined_columns(program, linking)


def _without_implied_sides(
    program: Program,
    linking: int,
    worst: float,
    value_bound: Affine | None,
    deadline: Deadline,
    solver: Solver,
) -> Program:
    constraints = Constraints.of(program, linking)
    sides = np.array(constraints.sides)
    reach = Interval(program.lower, program.upper).image(program.matrix)
    sides[0, : program.rows][reach.lower >= program.row_lower] = -np.inf
    sides[1, : program.rows][reach.upper <= program.row_upper] = np.inf

    # Column bounds are rows here, so that each side can be lifted while it is tested.
    assembly = Assembly()
    free = np.full(program.columns - linking, np.inf)
    columns = assembly.add_columns(
        program.column_names,
        np.r_[program.lower[:linking], -free],
        np.r_[program.upper[:linking], free],
    )
    assembly.add_rows(constraints.names, [(constraints.matrix, columns)], *sides)
    assembly.add_rows(["level"], [(program.cost, columns)], upper=worst - program.offset)
    if value_bound is not None:
        terms = [(program.cost, columns), (-value_bound.slope, columns[:linking])]
        assembly.add_rows(
            ["value_bound"], terms, upper=value_bound.constant - program.offset + _IMPLIED
        )
    on_one_column = np.diff(constraints.own.indptr) == 1
    on_one_column[program.rows :] = False
    tested = np.flatnonzero(~constraints.equalities & ~on_one_column)
    with solver.load(assembly.program(), FINE_TOLERANCE) as session:
        for index in tested[::-1]:
            row = np.array([index])
            for side, sign in enumerate((1.0, -1.0)):
                if math.isfinite(bound := sides[side, index]):
                    sides[side, index] = bound - sign * (1 + abs(bound))
                    session.set_row_bounds(row, *sides[:, row])
                    session.set_cost(sign * dense_row(constraints.matrix, index))
                    lowest = session.solve(Effort(seconds=deadline.remaining))
                    if deadline.passed:  # with many units, these LPs take most of a minute
                        raise OutOfTimeError
                    implied = lowest.found and lowest.objective >= sign * bound - _IMPLIED
                    sides[side, index] = -sign * np.inf if implied else bound
            session.set_row_bounds(row, *sides[:, row])

    lower, upper = sides[:, : program.rows]
    return attrs.evolve(program, row_lower=lower, row_upper=upper).bounded(
        np.arange(linking, program.columns), *sides[:, program.rows :]
    )


def _without_determined_columns(program: Program, linking: int) -> tuple[Program, Indices]:
    """Substitute each free column that is in a single row: its cost makes that row bind."""
    rows = np.flatnonzero(np.isfinite([program.row_lower, program.row_upper]).any(axis=0))
    program = program.select(rows, np.arange(program.columns))
    while True:
        by_column = sp.csc_array(program.matrix)
        free = np.isinf([program.lower, program.upper]).all(axis=0)
        columns = linking + np.flatnonzero((free & (np.diff(by_column.indptr) == 1))[linking:])
        holders, first = np.unique(by_column.indices[by_column.indptr[columns]], return_index=True)
        columns = columns[first]
        duals = program.cost[columns] / by_column.data[by_column.indptr[columns]]
        sides = np.where(duals > 0, program.row_lower[holders], program.row_upper[holders])
        binds = np.isfinite(sides) & (duals != 0)
        if not binds.any():
            return program, rows
        columns, holders, duals = columns[binds], holders[binds], duals[binds]
        cost = program.cost - duals @ program.matrix[holders]
        program = attrs.evolve(program, cost=cost, offset=program.offset + duals @ sides[binds])
        left = np.setdiff1d(np.arange(program.rows), holders)
        program = program.select(left, np.setdiff1d(np.arange(program.columns), columns))
        rows = rows[left]


EPSILON = 1e-5
"""The infeasibility tolerance, relative to a row's largest coefficient on a continuous column.

The leader may want an assignment to be only just infeasible, so some such tolerance must exist."""

_ENOUGH_ROOM = 2e-4  # with less, the exact penalty is itself too large for a solver


@attrs.frozen(kw_only=True, eq=False)
class Cut:
    """Rows and columns for the master.

    The first columns are the follower's linking variables, then its objective less its tolerance.

    Attributes:
        slacks, epsilons: The columns that measure infeasibility, and the tolerance ε of each.
        proven: False if the objective's range has no limit, so that no penalty is known to do.
    """

    program: Program
    slacks: Indices = attrs.field(factory=lambda: np.empty(0, dtype=np.intp))
    epsilons: Floats = attrs.field(factory=lambda: np.empty(0))
    proven: bool = True


def make_cut(
    follower: Follower,
    assignment: Floats,
    linking: Floats,
    accelerate: bool,
    deadline: Deadline,
    solver: Solver,
) -> Cut:
    """The cut for an assignment that is feasible at `linking`.

    It is valid within the bounds of the linking variables. With `accelerate`, (24) reduces it.
    """
    problem, count = follower.problem(), len(follower.links)
    least, worst = _objective_range(problem, solver)
    program, origin = _assignment_program(follower, assignment)
    program, whole = _rounded_sides(program)
    value_bound = bound_on_box(follower, assignment, linking)
    # Where the follower can do arbitrarily badly, this assignment may still not.
    dearest = worst if math.isfinite(worst) else _objective_range(program, solver)[1]
    if accelerate:
        program, kept = reduced(program, count, worst, value_bound, deadline, solver)
        origin, whole = origin[kept], whole[kept]
    builder = _CutBuilder(solver, accelerate, value_bound, count, least - follower.tolerance, worst)
    no_rows = np.zeros(program.rows, dtype=bool)
    if not len(assignment):  # the only assignment, which the master itself keeps feasible
        return builder.penalised(program, no_rows, np.full(program.rows, np.inf), worst)
    at_linking = solver.solve(program.fixed(follower.linking, linking), tolerance=FINE_TOLERANCE)
    elasticity = Elasticity(program, count, at_linking.require_optimal(follower.name).values)
    elastic = elasticity.rows
    if whole[elastic].all():
        # With slack the assignment may beat every feasible point. The penalty covers that.
        rigid = program.select(np.flatnonzero(~elastic), np.arange(program.columns))
        if math.isfinite(span := worst - min(builder.least, _objective_range(rigid, solver)[0])):
            penalties = np.where(elastic, span, np.inf)
            highest = highest_optimum(program, elastic, penalties, elasticity.fallback)
            return builder.penalised(program, elastic, penalties, highest + program.offset)
    sizes = np.array([_row_size(problem, row) for row in origin])
    if (room := least_room(program, count, elastic * sizes, worst, solver)) > _ENOUGH_ROOM:
        penalties = np.where(elastic, 1.1 * builder.span / (room * sizes), np.inf)
        return builder.penalised(program, no_rows if accelerate else elastic, penalties, worst)
    return builder.scaled(program, elasticity, sizes, dearest - builder.least)


def _objective_range(program: Program, solver: Solver) -> tuple[float, float]:
    (lowest,), (highest,) = extremes(program, sp.csr_array(program.cost[None, :]), solver)
    return float(lowest) + program.offset, float(highest) + program.offset


def _row_size(program: Program, row: int) -> float:
    """What ε is relative to. A big-M on an integer would make it wider than the other terms."""
    sizes = abs(dense_row(program.matrix, row))
    return float(sizes[~program.integer].max(initial=0.0) or sizes[sizes > 0].min())


@attrs.frozen
class _CutBuilder:
    solver: Solver
    accelerate: bool
    value_bound: Affine | None
    linking: int
    least: float
    worst: float

    @property
    def span(self) -> float:
        return self.worst - self.least

    def penalised(self, program: Program, elastic: Mask, penalties: Floats, highest: float) -> Cut:
        """The cut as printed: the objective is at most the optimum of the LP with slack.

        No row's dual is above its penalty, whether it has slack or not.
        """
        relaxed, _ = with_slack(self._with_objective(program), elastic, penalties)
        assembly, _ = self._optimal(relaxed, highest - relaxed.offset, penalties)
        excess = np.where(np.arange(relaxed.columns) == self.linking, 1.0, -relaxed.cost)
        assembly.add_rows(
            ["no_worse"], [(excess, np.arange(relaxed.columns))], upper=relaxed.offset
        )
        return Cut(program=assembly.program())

    def scaled(self, program: Program, elasticity: Elasticity, sizes: Floats, span: float) -> Cut:
        """The cut divided by its penalty, so that every dual is at most one.

        Beating the follower's objective becomes one more row, and the LP minimises total slack.
        The assignment is no better if that total is positive, or if the new row has a positive
        dual, which is the reciprocal of the penalty. `span` is the most by which the assignment's
        optimum can exceed the follower's.
        """
        proven = math.isfinite(span)
        weight = max(span if proven else 0.0, 2 * abs(program.cost).max(initial=0.5))
        program = self._with_objective(program)
        columns = np.arange(program.columns)
        assembly = Assembly()
        assembly.include(program)
        beats = np.where(columns == self.linking, -1.0, program.cost)
        (better,) = assembly.add_rows(["better"], [(beats, columns)], upper=-program.offset)
        program, elastic = assembly.program(), np.append(elasticity.rows, True)
        penalties = 1 / np.append(sizes, weight)
        fallback = Interval(
            *np.insert(elasticity.fallback, self.linking, [self.least, self.worst], axis=1)
        )
        relaxed, rows = with_slack(program, elastic, penalties)
        assembly, duals = self._optimal(
            relaxed,
            highest_optimum(program, elastic, penalties, fallback),
            np.where(elastic, penalties, np.inf),
        )

        slacks = np.arange(program.columns, relaxed.columns)
        shares = np.zeros(len(duals.columns))
        for row in np.flatnonzero(elastic):
            shares[duals.constraint == row] = 1 / penalties[row]
        # Duals can be scaled up until one meets its penalty. Tiny ones would drown in tolerances.
        assembly.add_rows(["duals_not_tiny"], [(shares, duals.columns)], lower=1.0)
        terms = [(penalties[rows], slacks), (shares * (duals.constraint == better), duals.columns)]
        assembly.add_rows(["no_worse"], terms, lower=EPSILON)
        limits = rows != better
        epsilons = EPSILON / penalties[rows[limits]]
        return Cut(
            program=assembly.program(), slacks=slacks[limits], epsilons=epsilons, proven=proven
        )

    def _with_objective(self, program: Program) -> Program:
        """The program with the follower's objective as one more linking variable."""
        assembly = Assembly()
        first = slice(self.linking)
        linking = assembly.add_columns(
            program.column_names[first], program.lower[first], program.upper[first]
        )
        assembly.add_columns(["objective"], self.least, self.worst)
        assembly.add_cost(assembly.include(program, linking), program.cost)
        assembly.offset = program.offset
        return assembly.program()

    def _optimal(
        self, program: Program, highest: float, row_duals: Floats
    ) -> tuple[Assembly, Duals]:
        """An LP and its KKT conditions, given its highest optimum and duals."""
        linking, columns = self.linking + 1, np.arange(program.columns)
        fragment = Fragment(
            program=program,
            links=columns[:linking],
            bilinear_cost=sp.csr_array((program.columns, linking)),
        )
        level = Assembly.starting_from(program)
        level.add_rows(["level"], [(program.cost, columns)], upper=highest + 1e-6)
        constraints = Constraints.of(program, linking)
        activity = implied_bounds(level.program()).image(constraints.matrix)
        unlimited = np.flatnonzero(~np.isfinite(activity.meet(constraints.sides)).all(axis=0))
        found = extremes(level.program(), sp.csr_array(constraints.matrix[unlimited]), self.solver)
        activity.lower[unlimited], activity.upper[unlimited] = found
        most = np.r_[row_duals, np.full(program.columns - linking, np.inf)]
        ranges = derive_ranges(fragment, Ranges(activity=activity, dual=Interval(-most, most)))
        assembly = Assembly()
        assembly.include(program)
        if self.value_bound is not None:
            # Implied by the cut, but it needs no binaries and so tightens the relaxation.
            terms = [(np.append(-self.value_bound.slope, 1.0), columns[:linking])]
            assembly.add_rows(["value_bound"], terms, upper=self.value_bound.constant)
        ranges = attrs.evolve(ranges, decisive=self.accelerate)
        return assembly, add_optimality(assembly, fragment, columns, ranges, "")


def _assignment_program(follower: Follower, assignment: Floats) -> tuple[Program, Indices]:
    """An assignment's LP, with the linking variables first, and the rows that it keeps.

    Columns that the assignment fixes are substituted, and rows on one column become its bounds.
    Whatever makes the assignment impossible stays, so that the LP is then infeasible.
    """
    program = follower.problem().fixed(follower.assignment, assignment)
    linking, origin = len(follower.links), np.arange(program.rows)
    while True:
        widths = program.upper - program.lower
        fixed = np.flatnonzero((widths <= _FIXED) & (widths >= -_BROKEN))
        fixed = fixed[fixed >= linking]
        program = _substituted(program, fixed)
        matrix = program.matrix
        entries, with_linking = np.diff(matrix.indptr), program.rows_with(np.arange(linking))
        single = np.flatnonzero((entries == 1) & ~with_linking)
        columns, factors = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        least, most = np.sort(
            [program.row_lower[single], program.row_upper[single]] / factors, axis=0
        )
        lower, upper = program.lower.copy(), program.upper.copy()
        np.maximum.at(lower, columns, least)
        np.minimum.at(upper, columns, most)
        broken = (entries == 0) & (np.maximum(program.row_lower, -program.row_upper) > _BROKEN)
        kept = np.flatnonzero((entries > 1) | with_linking | broken)
        program = attrs.evolve(program, lower=lower, upper=upper).select(
            kept, np.arange(len(lower))
        )
        origin = origin[kept]
        if not len(single):
            return program, origin


def _substituted(program: Program, columns: Indices) -> Program:
    values, rows = program.lower[columns], np.arange(program.rows)
    shifted = program.shifted(rows, -(program.matrix[:, columns] @ values))
    offset = program.offset + float(program.cost[columns] @ values)
    others = np.setdiff1d(np.arange(program.columns), columns)
    return attrs.evolve(shifted.select(rows, others), offset=offset)


def _rounded_sides(program: Program) -> tuple[Program, Mask]:
    """The program with whole sides on its rows of whole numbers, and which rows those are."""
    fractional = program.matrix.copy()
    fractional.data = ((fractional.data % 1 != 0) | ~program.integer[fractional.indices]) * 1.0
    whole = np.asarray(fractional.sum(axis=1)).ravel() == 0
    lower = np.where(whole, np.ceil(program.row_lower - 1e-9), program.row_lower)
    upper = np.where(whole, np.floor(program.row_upper + 1e-9), program.row_upper)
    return attrs.evolve(program, row_lower=lower, row_upper=upper).relaxed(), whole
