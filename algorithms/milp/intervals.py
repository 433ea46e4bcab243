"""Bounds that follow from a program's rows: by interval arithmetic, or by solving LPs."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import attrs
import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from derbid.algorithms.model.program import Floats, Indices, Mask, Program
from derbid.algorithms.solvers.interface import Solver, SolverStatus

_ROUNDS, _FEW_ROUNDS = 25, 4
_NO_SAVING = 1e-9
_PROGRESS = 1e-7
_SHORT_ROW = 6
_CANCELLED = 1e-14
_PART = 30_000  # entries of a matrix


class Interval(NamedTuple):
    """A lower and an upper bound for each of some quantities."""

    lower: Floats
    upper: Floats

    @property
    def centre(self) -> Floats:
        return (self.lower + self.upper) / 2

    @property
    def radius(self) -> Floats:
        return (self.upper - self.lower) / 2

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self).all())

    def pick(self, positions: npt.NDArray[Any] | slice) -> "Interval":
        return Interval(self.lower[positions], self.upper[positions])

    def meet(self, other: "Interval") -> "Interval":
        return Interval(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def clipped(self, values: Floats) -> Floats:
        return values.clip(self.lower, self.upper)

    def outwards(self) -> "Interval":
        """Rounded outwards to a grid, which absorbs a solver's error and keeps a zero at zero."""
        return Interval(
            np.floor(self.lower * 1e5 + 1e-4) / 1e5, np.ceil(self.upper * 1e5 - 1e-4) / 1e5
        )

    def image(self, matrix: sp.csr_array) -> "Interval":
        """Bounds on `matrix @ x`, for `x` within these."""
        least, most = _term_bounds(matrix, self)
        rows = _row_of_entries(matrix)
        return Interval(
            *(np.bincount(rows, t, matrix.shape[0]).astype(float) for t in (least, most))
        )

    def of_other_terms(self, matrix: sp.csr_array) -> "Interval":
        """For each stored entry of `matrix`, bounds on the sum of the rest of its row's terms."""
        rows = _row_of_entries(matrix)
        sums = []
        for terms, infinity in zip(_term_bounds(matrix, self), (-np.inf, np.inf), strict=True):
            infinite = np.isinf(terms)
            finite = np.where(infinite, 0.0, terms)
            others_infinite = np.bincount(rows, infinite)[rows] > infinite
            sums.append(
                np.where(others_infinite, infinity, np.bincount(rows, finite)[rows] - finite)
            )
        return Interval(*sums)


def propagate(matrix: sp.csr_array, rows: Interval, columns: Interval) -> Interval:
    """Tighter bounds on the columns, given that `matrix @ x` lies within `rows`."""
    return deque(islice(_tightenings(matrix, rows, columns), _ROUNDS), maxlen=1)[0]


def is_optimal(program: Program, values: Floats) -> bool:
    """True if the point is feasible, and a few rounds of `propagate` leave none that is cheaper."""
    if len(program.pairs) or not program.allows(values):
        return False
    paid = np.flatnonzero(program.cost)
    cost, rows = program.cost[paid], Interval(program.row_lower, program.row_upper)
    bounds = _tightenings(program.matrix, rows, Interval(program.lower, program.upper))
    return any(
        cost @ (values - np.where(program.cost > 0, *each))[paid] <= _NO_SAVING
        for each in islice(bounds, _FEW_ROUNDS)
    )


def _tightenings(matrix: sp.csr_array, rows: Interval, columns: Interval) -> Iterator[Interval]:
    changed = np.ones(matrix.shape[1], dtype=bool)
    while True:
        lower, upper = columns.lower.copy(), columns.upper.copy()
        for part, sides in _rows_touching(matrix, rows, changed):
            others, own = columns.of_other_terms(part), sides.pick(_row_of_entries(part))
            ends = np.array([own.lower - others.upper, own.upper - others.lower])
            least, most = np.where(part.data > 0, ends, ends[::-1]) / part.data
            np.maximum.at(lower, part.indices, least)
            np.minimum.at(upper, part.indices, most)
        changed = (lower > columns.lower) | (upper < columns.upper)
        moved = (lower > columns.lower + _PROGRESS) | (upper < columns.upper - _PROGRESS)
        # Rounding can cross the bounds of a fixed column, and further rounds would amplify that.
        columns = Interval(np.minimum(lower, upper), np.maximum(lower, upper))
        yield columns
        if not moved.any():
            return


def _rows_touching(
    matrix: sp.csr_array, sides: Interval, columns: Mask
) -> Iterator[tuple[sp.csr_array, Interval]]:
    """At least the rows with any of these columns, in parts that fit a processor's cache."""
    if matrix.nnz <= _PART:
        yield matrix, sides
        return
    pattern = sp.csr_array((matrix.data != 0, matrix.indices, matrix.indptr), matrix.shape)
    rows = np.flatnonzero(pattern @ columns)
    parts = np.diff(matrix.indptr)[rows].cumsum() // _PART
    for own in np.split(rows, np.flatnonzero(np.diff(parts)) + 1):
        yield matrix[own], sides.pick(own)


def implied_bounds(program: Program) -> Interval:
    """Bounds on a program's columns that every feasible point keeps."""
    rows = Interval(program.row_lower, program.row_upper)
    sums = _substitutions(program)
    matrix = sp.csr_array(sp.vstack([program.matrix, sums @ program.matrix]))
    matrix.data[abs(matrix.data) < _CANCELLED] = 0.0
    matrix.eliminate_zeros()
    sides = Interval(*np.hstack([rows, rows.image(sums)]))
    return propagate(matrix, sides, Interval(program.lower, program.upper))


def _substitutions(program: Program) -> sp.csr_array:
    """Sums of two short rows in which an equality cancels several terms of an inequality.

    From y = a + b and a + b <= 1 follows y <= 1, which no bounds on a and b alone would show.
    """
    matrix = program.matrix
    short, equal = np.diff(matrix.indptr) <= _SHORT_ROW, program.row_lower == program.row_upper
    equalities, others = np.flatnonzero(short & equal), np.flatnonzero(short & ~equal)
    pattern = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    shared = sp.coo_array(pattern[equalities] @ pattern[others].T)
    first, second = equalities[shared.row[shared.data > 1]], others[shared.col[shared.data > 1]]
    overlap = matrix[first].multiply(pattern[second])
    factors = -overlap.multiply(matrix[second]).sum(axis=1) / overlap.multiply(overlap).sum(axis=1)
    entries, pairs = np.r_[factors, np.ones(len(first))], np.tile(np.arange(len(first)), 2)
    sums = sp.csr_array((entries, (pairs, np.r_[first, second])), (len(first), program.rows))
    sums.eliminate_zeros()
    return sums


def extremes(program: Program, forms: sp.csr_array, solver: Solver) -> Interval:
    """The range of each row of `forms @ x` over a program's LP relaxation."""
    ends = np.full((2, forms.shape[0]), -np.inf)
    if not ends.size:
        return Interval(*ends)
    with solver.load(attrs.evolve(program.relaxed(), offset=0.0)) as session:
        for side, sign in enumerate((1.0, -1.0)):
            for index in range(forms.shape[0]):
                session.set_cost(sign * dense_row(forms, index))
                if (solution := session.solve()).status is SolverStatus.OPTIMAL:
                    ends[side, index] = solution.objective
    return Interval(ends[0], -ends[1])


def dense_row(matrix: sp.csr_array, index: int) -> Floats:
    entries = slice(matrix.indptr[index], matrix.indptr[index + 1])
    row = np.zeros(matrix.shape[1])
    row[matrix.indices[entries]] = matrix.data[entries]
    return row


def _row_of_entries(matrix: sp.csr_array) -> Indices:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _term_bounds(matrix: sp.csr_array, columns: Interval) -> tuple[Floats, Floats]:
    at_lower, at_upper = (matrix.data * bound[matrix.indices] for bound in columns)
    return np.minimum(at_lower, at_upper), np.maximum(at_lower, at_upper)
