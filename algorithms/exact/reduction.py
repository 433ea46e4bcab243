"""(24): the acceleration of A-RBRD, which drops the sides of a cut that can never matter."""

import math

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.followers.ceilings import Affine
from derbid.algorithms.linear.assembly import Assembly
from derbid.algorithms.linear.intervals import Interval, dense_row
from derbid.algorithms.linear.kkt import Constraints
from derbid.algorithms.linear.program import Indices, Program
from derbid.algorithms.solvers.solver import FINE_TOLERANCE, Solver

_IMPLIED = 1e-9


def reduced(
    program: Program, inputs: int, worst: float, ceiling: Affine | None, solver: Solver
) -> tuple[Program, Indices]:
    """A smaller LP with the same optimum for all inputs, and the rows that it keeps.

    Only points with an objective up to `worst` count, as a cut with a higher one says nothing.
    With a `ceiling` on the optimum, only those under it do: that is the optimality in (24).
    """
    program = _without_implied_sides(program, inputs, worst, ceiling, solver)
    return _without_determined_columns(program, inputs)


def _without_implied_sides(
    program: Program, inputs: int, worst: float, ceiling: Affine | None, solver: Solver
) -> Program:
    constraints = Constraints.of(program, inputs)
    sides = np.array(constraints.sides)
    reach = Interval(program.lower, program.upper).image(program.matrix)
    sides[0, : program.rows][reach.lower >= program.row_lower] = -np.inf
    sides[1, : program.rows][reach.upper <= program.row_upper] = np.inf

    # Column bounds are rows here, so that each side can be lifted while it is tested.
    assembly = Assembly()
    free = np.full(program.columns - inputs, np.inf)
    columns = assembly.add_columns(
        program.column_names,
        np.r_[program.lower[:inputs], -free],
        np.r_[program.upper[:inputs], free],
    )
    assembly.add_rows(constraints.names, [(constraints.matrix, columns)], *sides)
    assembly.add_rows(["level"], [(program.cost, columns)], upper=worst - program.offset)
    if ceiling is not None:
        terms = [(program.cost, columns), (-ceiling.slope, columns[:inputs])]
        assembly.add_rows(["ceiling"], terms, upper=ceiling.constant - program.offset + _IMPLIED)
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
                    lowest = session.solve()
                    implied = lowest.found and lowest.objective >= sign * bound - _IMPLIED
                    sides[side, index] = -sign * np.inf if implied else bound
            session.set_row_bounds(row, *sides[:, row])

    lower, upper = sides[:, : program.rows]
    return attrs.evolve(program, row_lower=lower, row_upper=upper).bounded(
        np.arange(inputs, program.columns), *sides[:, program.rows :]
    )


def _without_determined_columns(program: Program, inputs: int) -> tuple[Program, Indices]:
    """Substitute each free column that is in a single row: its cost makes that row bind."""
    rows = np.flatnonzero(np.isfinite([program.row_lower, program.row_upper]).any(axis=0))
    program = program.select(rows, np.arange(program.columns))
    while True:
        by_column = sp.csc_array(program.matrix)
        free = np.isinf([program.lower, program.upper]).all(axis=0)
        columns = inputs + np.flatnonzero((free & (np.diff(by_column.indptr) == 1))[inputs:])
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
