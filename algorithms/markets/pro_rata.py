"""Choosing among a market's optima, so that parties whose offers tie share pro rata."""

from collections.abc import Sequence

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.markets.clearing import ClearedMarket
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program, numbered
from derbid.algorithms.solvers.interface import Solver

_TIE = 1e-7  # a smaller reduced cost or dual is none
_LEAST_WIDTH = 1e-7


def share_ties(
    program: Program,
    cleared: ClearedMarket,
    goods: Sequence[sp.csr_array],
    places: int,
    parties: Indices,
    others: Indices,
    solver: Solver,
) -> Floats:
    """An optimum in which each tied sale takes the same share of the range over which it ties,
    as far as the market's rows allow.

    Args:
        goods: Those that are shared, one after the other. Each has a row for each party's sale at
            each of the `places`, by party and then by place.
        parties: The columns of those who share.
        others: The columns that keep their values.
    """
    values = cleared.values
    face = _optimal_face(program, cleared).fixed(others, values[others])
    apart = np.delete(np.arange(program.columns), parties)
    own_rows = np.flatnonzero(~program.rows_with(apart))
    for sales in goods:
        ranges = _ranges(face.select(own_rows, parties), sp.csr_array(sales[:, parties]), solver)
        tied = (ranges.upper - ranges.lower > _LEAST_WIDTH).reshape(-1, places)
        if len(rows := np.flatnonzero(tied & (tied.sum(axis=0) > 1))):
            own = sp.csr_array(sales[rows])
            values = _level(face, own, ranges.pick(rows), rows % places, solver)
            face = _holding(face, own, own @ values).program()
    return values


def _optimal_face(program: Program, cleared: ClearedMarket) -> Program:
    """By complementary slackness, all optima and no other point."""
    values, duals = cleared.values, cleared.duals
    priced = np.flatnonzero(abs(program.cost - program.matrix.T @ duals) > _TIE)
    activity, tight = program.matrix @ values, abs(duals) > _TIE
    sides = (np.where(tight, activity, side) for side in (program.row_lower, program.row_upper))
    return program.fixed(priced, values[priced]).with_sides(*sides).aimless()


def _ranges(own: Program, sales: sp.csr_array, solver: Solver) -> Interval:
    """Parties and places share no row here, so one LP takes all sales to their ends."""
    total = sales.sum(axis=0)
    ends = (solver.solve(attrs.evolve(own, cost=way * total)) for way in (1, -1))
    return Interval(*(sales @ end.require_optimal("The range of a tie").values for end in ends))


def _holding(face: Program, sales: sp.csr_array, amounts: Floats) -> Assembly:
    assembly, terms = Assembly.starting_from(face), [(sales, np.arange(face.columns))]
    assembly.add_rows(numbered("shared", len(amounts)), terms, amounts, amounts)
    return assembly


def _level(
    face: Program, sales: sp.csr_array, ranges: Interval, place: Indices, solver: Solver
) -> Floats:
    """Water-filling: the highest share at each place is lowered until some sales can go no lower.
    Those are then held, and the rest go on."""
    free, amounts = np.ones(len(place), dtype=bool), np.zeros(len(place))
    while True:
        assembly = _holding(face, sp.csr_array(sales[np.flatnonzero(~free)]), amounts[~free])
        at = np.flatnonzero(free)
        open_places, level_of = np.unique(place[at], return_inverse=True)
        levels = assembly.add_columns(numbered("share", len(open_places)), lower=-np.inf)
        assembly.add_cost(levels, np.ones(len(levels)))
        widths = ranges.upper[at] - ranges.lower[at]
        reach = sp.csr_array((-widths, (np.arange(len(at)), level_of)))
        terms = [(sp.csr_array(sales[at]), np.arange(face.columns)), (reach, levels)]
        rows = assembly.add_rows(numbered("share", len(at)), terms, upper=ranges.lower[at])
        found = solver.solve(assembly.program()).require_optimal("The shares of a tie")
        values = found.values[: face.columns]
        # At each place these weights add up to one, so some sale is always held.
        free[at], amounts = abs(found.duals[rows]) * widths < _TIE, sales @ values
        if not free.any():
            return values
