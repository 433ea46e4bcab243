"""An assignment's LP with slack on its rows, so that it has an optimum on the whole box."""

import itertools

import numpy as np
import scipy.sparse as sp

from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.program import Assembly, Floats, Indices, Mask, Program, diagonal
from derbid.algorithms.solvers.interface import Solver

_MOST_CORNER_DIMENSIONS = 8


class Elasticity:
    """Which rows of an LP need slack, given a point that is feasible somewhere in the box.

    Rows without linking variables need none. Nor do rows that only move one column's bounds, if
    these never cross: the point, moved into those bounds, then keeps every rigid row on the box.

    Attributes:
        rows: Those that need slack.
        fallback: By column, where that moved point can be.
    """

    def __init__(self, program: Program, linking: int, point: Floats) -> None:
        self._program = program
        self._box = Interval(program.lower[:linking], program.upper[:linking])
        self._on_linking = sp.csr_array(program.matrix[:, :linking])
        self.rows: Mask = np.diff(self._on_linking.indptr) > 0
        self.fallback = Interval(*(np.r_[bound, point[linking:]] for bound in self._box))
        own = sp.csr_array(program.matrix[:, linking:])
        single = np.flatnonzero(self.rows & (np.diff(own.indptr) == 1))
        column_of, factors = own.indices[own.indptr[single]], own.data[own.indptr[single]]
        for column in np.setdiff1d(column_of, own[~self.rows].indices):
            mine = column_of == column
            self._try_as_bounds(linking + column, single[mine], factors[mine])

    def _try_as_bounds(self, column: int, rows: Indices, factors: Floats) -> None:
        program = self._program
        # Each bound on the column is `side + slope @ linking`; the last is the column's own.
        sides = np.sort([program.row_lower[rows], program.row_upper[rows]] / factors, axis=0)
        least, most = np.column_stack([sides, [program.lower[column], program.upper[column]]])
        slopes = -self._on_linking[rows].toarray() / factors[:, None]
        slopes = np.vstack([slopes, np.zeros(slopes.shape[1])])
        lowers, uppers = np.flatnonzero(least > -np.inf), np.flatnonzero(most < np.inf)
        below, above = (positions.ravel() for positions in np.meshgrid(lowers, uppers))
        closing = self._box.image(sp.csr_array(slopes[above] - slopes[below])).lower
        if (most[above] - least[below] + closing >= -1e-12).all():
            moves, (lower, upper) = self._box.image(sp.csr_array(slopes)), self.fallback
            self.rows[rows] = False
            lower[column] = (most[uppers] + moves.lower[uppers]).min(initial=lower[column])
            upper[column] = (least[lowers] + moves.upper[lowers]).max(initial=upper[column])


def with_slack(program: Program, rows: Mask, penalties: Floats) -> tuple[Program, Indices]:
    """The program with a penalised column for each side of `rows`, and the row of each."""
    assembly, origins = Assembly.starting_from(program), []
    reach = Interval(program.lower, program.upper).image(program.matrix)
    one_sided = np.isinf([program.row_lower, program.row_upper]).any(axis=0)
    for sign, side, never_clear, word in (
        (1, program.row_lower, reach.upper <= program.row_lower, "under"),
        (-1, program.row_upper, reach.lower >= program.row_upper, "over"),
    ):
        sided = np.flatnonzero(rows & np.isfinite(side))
        # Where the row alone keeps the slack from being negative, a bound would cost a binary.
        least = np.where((never_clear & one_sided)[sided], -np.inf, 0.0)
        slacks = assembly.add_columns(program.row_names[sided] + f".{word}", lower=least)
        assembly.extend_rows(sided, (diagonal(sign, len(sided)), slacks))
        assembly.add_cost(slacks, penalties[sided])
        origins.append(sided)
    return assembly.program(), np.concatenate(origins)


def highest_optimum(program: Program, rows: Mask, penalties: Floats, fallback: Interval) -> float:
    """An upper bound on the optimum of `with_slack` on the box: the fallback's highest cost."""
    reach = fallback.image(program.matrix).pick(rows)
    with np.errstate(invalid="ignore"):
        excess = np.fmax(
            program.row_lower[rows] - reach.lower, reach.upper - program.row_upper[rows]
        )
    cost = fallback.image(sp.csr_array(program.cost[None, :])).upper[0]
    return float(cost + penalties[rows] @ excess.clip(0))


def least_room(
    program: Program, linking: int, sizes: Floats, highest: float, solver: Solver
) -> float:
    """The share of their `sizes` by which all rows can be kept clear at once, on the whole box,
    with an objective up to `highest`. It is concave in the linking variables, so corners tell."""
    box = Interval(program.lower[:linking], program.upper[:linking])
    two_sided = np.isfinite([program.row_lower, program.row_upper]).all(axis=0)
    corners = np.count_nonzero(box.radius) <= _MOST_CORNER_DIMENSIONS
    if not (box.finite and corners and np.isfinite(highest)) or sizes[two_sided].any():
        return 0.0
    assembly = Assembly()
    columns = assembly.include(program)
    assembly.add_rows(["level"], [(program.cost, columns)], upper=highest - program.offset)
    room = assembly.add_columns(["room"], upper=1.0)
    towards = np.where(np.isfinite(program.row_upper), sizes, -sizes)
    assembly.extend_rows(np.arange(program.rows), (towards[:, None], room))
    assembly.add_cost(room, -np.ones(1))
    least = 1.0
    with solver.load(assembly.program()) as session:
        for corner in map(np.array, itertools.product(*map(set, zip(*box, strict=True)))):
            session.set_bounds(columns[:linking], corner, corner)
            if (least := min(least, -session.solve().objective)) <= 0:
                return 0.0
    return least
