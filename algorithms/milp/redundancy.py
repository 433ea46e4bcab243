"""Finding the inequalities of a program that its bounds and its other rows imply."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np

from derbid.algorithms.milp.intervals import Interval, propagate
from derbid.algorithms.model.program import Floats, Indices, Mask, Program
from derbid.algorithms.solvers.interface import Solution

_MANY_ENTRIES, _MANY_IN_LONG_ROWS, _LONG = 10_000, 3000, 10
_SMALL = 1e-3  # a coefficient under which a bound would be stricter than its row, within tolerance
_RUN = 16
_ROUNDING = 1e-13


def needed_rows(
    program: Program, families: Sequence[tuple[Indices, float]], sides: Interval | None = None
) -> Indices:
    """The rows of these families without which the program might allow more points.

    One goes if the columns' bounds keep it, or if another of its family is throughout as near to
    being broken.

    Args:
        families: Each is some rows, and how far any of them may be eased without one that has
            gone being needed again.
        sides: By variant and row, if the answer is to hold for variants with other sides.
    """
    matrix = program.matrix
    lower, upper = sides or (program.row_lower[None], program.row_upper[None])
    others = np.delete(np.arange(program.rows), np.concatenate([rows for rows, _ in families]))
    widest = Interval(lower.min(axis=0), upper.max(axis=0)).pick(others)
    bounds = propagate(matrix[others], widest, Interval(program.lower, program.upper))
    needed = np.zeros(program.rows, dtype=bool)
    for family, room in families:
        one_sided = np.isinf(lower[0, family]) != np.isinf(upper[0, family])
        rows = family[one_sided]
        used = np.unique(matrix[rows].indices)
        if not (box := bounds.pick(used)).finite:
            needed[family] = True
            continue
        signs = np.where(np.isinf(upper[0, rows]), -1.0, 1.0)
        slopes = signs[:, None] * matrix[rows][:, used].toarray()
        excess = slopes @ box.centre - np.where(signs > 0, upper[:, rows], -lower[:, rows])
        reached = excess.max(axis=0) + abs(slopes) @ box.radius > 0
        swings = (slopes[reached] * box.radius)[:, box.radius > 0]
        needed[family[~one_sided]] = True
        needed[rows[reached]] = _undominated(excess[:, reached].T.copy(), swings, room)
    return np.flatnonzero(needed)


class Trimmed(NamedTuple):
    """A program without its fixed columns' entries and the rows that its bounds then keep.

    A row of one column has become a bound. On dense rows this gains as much as a solver's presolve,
    in far less time and without its tolerances.

    Attributes:
        sources, factors: For each column's lower and upper bound, the row that it comes from, or
            -1, and the column's coefficient there.
    """

    program: Program
    whole: Program
    rows: Indices
    sources: Indices
    factors: Floats

    @classmethod
    def of(cls, whole: Program) -> Self | None:
        """None if it is too small to gain, or if its bounds cross."""
        long = whole.matrix.nnz >= _LONG * whole.rows
        if whole.matrix.nnz < (_MANY_IN_LONG_ROWS if long else _MANY_ENTRIES):
            return None
        program = _without_fixed(whole)
        matrix, bounds = program.matrix, np.array([program.lower, program.upper])
        single = np.flatnonzero(np.diff(matrix.indptr) == 1)
        columns, entries = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        ends = np.sort(
            np.array([program.row_lower, program.row_upper])[:, single] / entries, axis=0
        )
        ends[:, program.integer[columns] | (abs(entries) < _SMALL)] = [[-np.inf], [np.inf]]
        sources, factors = np.full(bounds.shape, -1), np.ones(bounds.shape)
        for side, tightest in enumerate((np.maximum, np.minimum)):
            tightest.at(bounds[side], columns, ends[side])
            won = (bounds[side, columns] == ends[side]) & np.isfinite(ends[side])
            sources[side, columns[won]], factors[side, columns[won]] = single[won], entries[won]
        if (bounds[0] > bounds[1] + _ROUNDING).any():
            return None
        program = _without_fixed(attrs.evolve(program, lower=bounds.min(axis=0), upper=bounds[1]))
        least, most = Interval(program.lower, program.upper).image(program.matrix)
        kept = (least >= program.row_lower - _ROUNDING) & (most <= program.row_upper + _ROUNDING)
        rows = np.flatnonzero(~kept)
        return cls(program.select(rows, np.arange(whole.columns)), whole, rows, sources, factors)

    def lifted(self, solution: Solution) -> Solution:
        """With the duals of the whole program."""
        if not len(solution.reduced_costs):
            return solution
        whole, duals = self.whole, np.zeros(self.whole.rows + 1)  # the last is for the source -1
        duals[self.rows] = solution.duals
        left = whole.cost - duals[:-1] @ whole.matrix
        binding = (left < 0).astype(np.intp), np.arange(whole.columns)
        duals[self.sources[binding]] = left / self.factors[binding]
        left = whole.cost - duals[:-1] @ whole.matrix
        return attrs.evolve(solution, duals=duals[:-1], reduced_costs=left)


def _without_fixed(program: Program) -> Program:
    fixed = program.lower == program.upper
    if not (gone := fixed.take(program.matrix.indices)).any():
        return program
    matrix = program.matrix.copy()
    activity = matrix @ np.where(fixed, program.lower, 0.0)
    matrix.data *= ~gone
    matrix.eliminate_zeros()
    return attrs.evolve(program, matrix=matrix).shifted(np.arange(program.rows), -activity)


def _undominated(middles: Floats, swings: Floats, room: float) -> Mask:
    """Which functions `middle + swing @ u`, for u from -1 to 1, are under no single other.

    `middles` has a column for each variant, and the other must be the same in all.
    """
    kept = np.full(len(middles), np.isinf(room))
    left = np.argsort(-middles.sum(axis=1), kind="stable")[~kept]
    # Sums over runs of columns are no further apart than the swings, and settle most pairs.
    runs = np.add.reduceat(swings, np.arange(0, swings.shape[1], _RUN), axis=1)
    while len(left):
        # Only a function with higher middles can be above another.
        highest, left = left[0], left[1:]
        kept[highest] = True
        leads = (middles[highest] - middles[left]).min(axis=1)
        stays = leads < abs(runs[left] - runs[highest]).sum(axis=1) + room
        stays[~stays] = leads[~stays] < abs(swings[left[~stays]] - swings[highest]).sum(1) + room
        left = left[stays]
    return kept
