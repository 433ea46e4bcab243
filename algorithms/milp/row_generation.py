"""Solving tall programs, which have far more rows than free columns, through small relaxations.

Few of their inequalities bind, so each is added only once it is broken (row generation). A long sum
of absolute values is relaxed by putting its terms in groups, since |a + b| <= |a| + |b|. A group is
exact where its terms have one sign, so only the others are split (aggregation and disaggregation).
A relaxation's optimum that the whole program allows is that program's optimum too.
"""

import time
from contextlib import closing, suppress
from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.milp.lazy_rows import LazyRows, worst_of
from derbid.algorithms.milp.redundancy import Trimmed, needed_rows
from derbid.algorithms.model.program import Assembly, Floats, Indices, Mask, Program
from derbid.algorithms.solvers.interface import (
    EXHAUSTIVE,
    USUAL_TOLERANCE,
    Effort,
    Solution,
    Solver,
    SolverStatus,
    Watcher,
)

_TALL = 100  # rows that hold one column, or terms of one sum
_FEW = 8  # rows that hold an absolute value
_PIECES = 4.0  # how much larger each new group is than the one nearer to zero


@attrs.frozen(kw_only=True, eq=False)
class AbsoluteSum:
    """Columns that a program sees only through their weighted sum, each held above a |term|.

    Attributes:
        rows: By term, the two rows that say `weight * column >= term` and `>= -term`.
        factors: What multiplies those rows to say so.
        used, slopes, offsets: The terms are `slopes @ x[used] + offsets`.
    """

    columns: Indices
    weights: Floats
    rows: Indices
    factors: Floats
    used: Indices
    slopes: Floats
    offsets: Floats

    @classmethod
    def find(cls, program: Program) -> Self | None:
        """The long sum, if its terms are written as neighbouring rows that end in their column."""
        if program.columns < _TALL:
            return None
        matrix, (signs, sides) = program.matrix, _at_least(program)
        heights = np.bincount(matrix.indices, minlength=program.columns)
        lengths, ends = np.diff(matrix.indptr), (matrix.indptr[1:] - 1).clip(0)
        last, leading = matrix.indices[ends], signs * matrix.data[ends]
        free = (heights <= _FEW) & ~program.integer & (program.lower == 0) & np.isinf(program.upper)
        holds = free[last] & (leading > 0) & (lengths > 0)
        twins = holds[:-1] & holds[1:] & (last[:-1] == last[1:]) & (lengths[:-1] == lengths[1:])
        first = np.flatnonzero(twins)[np.unique(last[:-1][twins], return_index=True)[1]]
        if len(first) < _TALL:
            return None
        columns, rows = last[first].astype(np.intp), np.array([first, first + 1])
        alike, weights = _proportional(program, columns, rows)
        columns, rows = columns[alike], rows[:, alike]
        if len(columns) < _TALL:
            return None
        factors = weights * signs[rows] / leading[rows]
        halves = [matrix[each] for each in rows]
        used = np.setdiff1d(np.flatnonzero(np.bincount(halves[0].indices)), columns)
        if len(used) > len(columns) / 2:  # too few terms for each variable would share a sign
            return None
        above, below = (
            factor[:, None] * half[:, used].toarray()
            for factor, half in zip(factors, halves, strict=True)
        )
        offsets = factors * signs[rows] * sides[rows]
        mirrored = (
            np.array_equal(halves[0].indices, halves[1].indices)
            and np.isin(halves[0].indices, columns, kind="table").sum() == len(columns)
            and np.array_equal(above, -below)
            and np.array_equal(offsets[0], -offsets[1])
        )
        if not mirrored:
            return None
        return cls(
            columns=columns,
            weights=weights,
            rows=rows,
            factors=factors,
            used=used,
            slopes=below,
            offsets=offsets[0],
        )

    def terms(self, values: Floats) -> Floats:
        return self.slopes @ values[self.used] + self.offsets

    def with_signs(self, program: Program, signs: Floats) -> Program:
        """The program in which each term keeps its sign, or stays zero, and its column equals it.

        The sum is then linear, and its first column stands for it. The others are held at zero.
        """
        rest = np.delete(np.arange(program.rows), self.rows)
        upper = np.r_[np.inf, np.zeros(len(signs) - 1)]
        emptied = program.bounded(self.columns, np.zeros(len(signs)), upper)
        assembly = Assembly.starting_from(emptied.select(rest, np.arange(program.columns)))
        parts = [(np.ones(1), self.columns[:1]), (-signs @ self.slopes, self.used)]
        assembly.add_rows(["sum"], parts, signs @ self.offsets, signs @ self.offsets)
        lower = np.where(signs < 0, -np.inf, -self.offsets)
        upper = np.where(signs > 0, np.inf, -self.offsets)
        names = program.row_names[self.rows[0]]
        rows = assembly.add_rows(names, [(self.slopes, self.used)], lower, upper)
        signed = assembly.program()
        kept = np.r_[: rows[0], needed_rows(signed, [(rows, 0.0)])]
        return signed.select(kept, np.arange(signed.columns))


def _at_least(program: Program) -> tuple[Floats, Floats]:
    """Signs and sides that put rows as `sign * row >= side`. A row with two sides has sign 0."""
    signs = 1.0 * np.isinf(program.row_upper) - np.isinf(program.row_lower)
    return signs, np.where(signs > 0, program.row_lower, -program.row_upper)


def _proportional(program: Program, columns: Indices, own: Indices) -> tuple[Mask, Floats]:
    """Which columns are multiples of the middle one outside their `own` rows, and by how much.

    The first of them has the weight 1.
    """
    matrix, places = program.matrix, np.full(program.columns, -1)
    places[columns] = np.arange(len(columns))
    entries = np.flatnonzero((places >= 0)[matrix.indices])
    rows = np.searchsorted(matrix.indptr, entries, side="right") - 1
    at = places[matrix.indices[entries]]
    outside = (own[:, at] != rows).all(axis=0)
    shared, position = np.unique(rows[outside], return_inverse=True)
    if len(shared) > _FEW:
        return np.zeros(len(columns), dtype=bool), np.empty(0)
    patterns = np.zeros((len(shared) + 1, len(columns)))
    patterns[position, at[outside]] = matrix.data[entries[outside]]
    patterns[-1] = program.cost[columns]
    sizes = abs(patterns).max(axis=0)
    sizes[sizes == 0] = 1.0
    patterns /= sizes
    alike = (patterns == patterns[:, [len(columns) // 2]]).all(axis=0)
    return alike, sizes[alike] / sizes[alike][0]


class WorkingSet:
    """A relaxation of a tall program, which `refine` tightens where a point shows it too loose.

    Its columns are the program's, but with the first of an absolute sum standing for all of it.
    A column for each group of terms follows.
    """

    def __init__(
        self, program: Program, lazy: Mask, total: AbsoluteSum | None, tolerance: float
    ) -> None:
        self._program, self._total, self._tolerance = program, total, tolerance
        self._lazy, self._held = lazy, ~lazy
        kept = np.ones(program.columns, dtype=bool)
        self._groups = np.zeros(0, dtype=np.intp)
        if total is not None:
            self._held[total.rows], kept[total.columns[1:]] = False, False
            self._groups = np.zeros(len(total.columns), dtype=np.intp)
        self._columns, self._places = np.flatnonzero(kept), kept.cumsum() - 1

    @classmethod
    def of(cls, program: Program, tolerance: float) -> Self | None:
        """None for a program that is not tall."""
        matrix = program.matrix
        if program.rows < 4 * _TALL:
            return None
        heights = np.bincount(matrix.indices, minlength=program.columns)
        if not (tall := heights >= _TALL).any():
            return None
        total = AbsoluteSum.find(program)
        lazy = (_at_least(program)[0] != 0) & ~_rows_with(matrix, ~tall)
        # Short rows are what bounds the tall columns, so they are held unless they are many.
        if (short := lazy & (np.diff(matrix.indptr) <= 2)).sum() <= 2 * tall.sum():
            lazy &= ~short
        if lazy.sum() + (0 if total is None else total.rows.size) < program.rows / 2:
            return None
        return cls(program, lazy, total, tolerance)

    def program(self) -> Program:
        part = self._program.select(np.flatnonzero(self._held), self._columns)
        if (total := self._total) is None:
            return part
        count, order = self._groups.max() + 1, np.argsort(self._groups, kind="stable")
        starts = np.searchsorted(self._groups[order], np.arange(count))
        slopes, offsets = (np.add.reduceat(a[order], starts) for a in (total.slopes, total.offsets))
        # Each group has a row from above and one from below. The last row adds them up.
        groups = part.columns + np.arange(count)
        used = np.broadcast_to(self._places[total.used], slopes.shape)
        entries = np.column_stack([np.vstack([-slopes, slopes]), np.ones(2 * count)])
        indices = np.tile(np.column_stack([used, groups]), (2, 1))
        ends = entries.shape[1] * np.arange(1, 2 * count + 1)
        matrix = (
            np.concatenate([part.matrix.data, entries.ravel(), [1.0], -np.ones(count)]),
            np.concatenate(
                [part.matrix.indices, indices.ravel(), self._places[total.columns[:1]], groups]
            ),
            np.concatenate(
                [part.matrix.indptr, part.matrix.nnz + np.append(ends, ends[-1] + count + 1)]
            ),
        )
        names = np.full(2 * count + 1, "group", dtype=object)
        return attrs.evolve(
            part,
            cost=np.append(part.cost, np.zeros(count)),
            lower=np.append(part.lower, np.zeros(count)),
            upper=np.append(part.upper, np.full(count, np.inf)),
            integer=np.append(part.integer, np.zeros(count, dtype=bool)),
            column_names=np.append(part.column_names, names[:count]),
            matrix=sp.csr_array(matrix, shape=(part.rows + len(names), part.columns + count)),
            row_lower=np.concatenate([part.row_lower, offsets, -offsets, [0.0]]),
            row_upper=np.concatenate([part.row_upper, np.full(2 * count, np.inf), [0.0]]),
            row_names=np.append(part.row_names, names),
        )

    def values(self, relaxed: Floats) -> Floats:
        """A point of the relaxation, in the program's columns."""
        values = np.zeros(self._program.columns)
        values[self._columns] = relaxed[: len(self._columns)]
        if (total := self._total) is not None:
            sizes = abs(total.terms(values))
            sizes[0] += max(values[total.columns[0]] - sizes.sum(), 0.0)
            values[total.columns] = sizes / total.weights
        return values

    def lifted(self, solution: Solution) -> Solution:
        """A solution of the present relaxation, which `refine` has accepted, as the program's."""
        if not solution.found:
            return solution
        solution, program = (
            attrs.evolve(solution, values=self.values(solution.values)),
            self._program,
        )
        if not len(solution.duals):
            return solution
        duals, held = np.zeros(program.rows), int(self._held.sum())
        duals[self._held] = solution.duals[:held]
        if (total := self._total) is not None:
            duals[total.rows] = (
                solution.duals[held:-1].reshape(2, -1)[:, self._groups] * total.factors
            )
        return attrs.evolve(
            solution, duals=duals, reduced_costs=program.cost - duals @ program.matrix
        )

    def allows(self, relaxed: Floats) -> bool:
        """Whether a point of the relaxation is one of the program."""
        values = self.values(relaxed)
        return not len(self._broken(values, self._tolerance)[0]) and self._is_exact(relaxed, values)

    def refine(self, relaxed: Floats) -> bool:
        """Tighten the relaxation against one of its points. False if the program allows that."""
        values = self.values(relaxed)
        added = self._hold(*self._broken(values, self._tolerance))
        return (not self._is_exact(relaxed, values) and self._split(values)) or added

    def focus(self, values: Floats) -> None:
        """Make the relaxation exact near a point of the program, where its optimum is expected."""
        self._hold(*self._broken(values, -self._tolerance))
        self._split(values)

    def settle(self, solver: Solver, effort: Effort, integers_as: Floats | None = None) -> None:
        """Refine by LPs, with the integers relaxed, or as at a point of the relaxation.

        That costs far less than searching the integers again for each refinement.
        """
        deadline = time.monotonic() + effort.seconds

        def linear(program: Program) -> Program:
            if integers_as is None:
                return program.relaxed()
            integers = np.flatnonzero(program.integer)
            return program.fixed(integers, integers_as[integers].round())

        with suppress(UndecidedError):  # this only saves time, so a search can do without it
            if self._total is None:
                with closing(self._lazily(linear(self._program), solver)) as session:
                    session.solve(Effort(seconds=effort.seconds, presolve=effort.presolve))
                    self._held = session.held
                return
            while True:
                left = Effort(seconds=deadline - time.monotonic(), presolve=effort.presolve)
                found = solver.solve(linear(self.program()), left, self._tolerance)
                if not (found.found and self.refine(found.values)):
                    return

    def _lazily(self, program: Program, solver: Solver) -> LazyRows:
        return LazyRows(program, ~self._held, solver, self._tolerance)

    def solve(self, solver: Solver, effort: Effort) -> Solution:
        """The program's solution. If it is unbounded, that shows only that the relaxation is."""
        deadline, searching = time.monotonic() + effort.seconds, self._program.integer.any()
        if not searching and self._total is None:
            with closing(self._lazily(self._program, solver)) as session:
                return session.solve(effort)
        watcher = effort.watcher and _RelaxationWatcher(effort.watcher, self)

        def left() -> Effort:
            return attrs.evolve(effort, seconds=deadline - time.monotonic(), watcher=watcher)

        latest = None
        while True:
            if searching:
                self.settle(solver, left(), latest)
            solution = solver.solve(self.program(), left(), self._tolerance)
            if not (solution.found and self.refine(latest := solution.values)):
                return self.lifted(solution)
            if solution.status is SolverStatus.STOPPED:
                return Solution(SolverStatus.STOPPED, bound=solution.bound)

    def _is_exact(self, relaxed: Floats, values: Floats) -> bool:
        if (total := self._total) is None:
            return True
        claimed = relaxed[self._places[total.columns[0]]]
        return bool(abs(total.terms(values)).sum() <= claimed + self._tolerance)

    def _broken(self, values: Floats, tolerance: float) -> tuple[Indices, Floats]:
        excess = self._program.row_violations(values)
        rows = np.flatnonzero(self._lazy & ~self._held & (excess > tolerance))
        return rows, excess[rows]

    def _hold(self, rows: Indices, excess: Floats) -> bool:
        self._held[worst_of(self._program, rows, excess)] = True
        return bool(len(rows))

    def _split(self, values: Floats) -> bool:
        """Split each group that has both signs, most finely where its terms are near zero."""
        if self._total is None:
            return False
        groups, terms = self._groups, self._total.terms(values)
        mixed = (np.bincount(groups, terms > 0) * np.bincount(groups, terms < 0) > 0)[groups]
        if not mixed.any():
            return False
        ranks = np.empty(len(terms))
        ranks[np.argsort(terms, kind="stable")] = np.arange(len(terms)) - (terms < 0).sum() + 0.5
        pieces = np.sign(ranks) * np.ceil(np.log(abs(ranks) + 1) / np.log(_PIECES)) * mixed
        self._groups = np.unique(
            groups * (2 * abs(pieces).max() + 1) + pieces, return_inverse=True
        )[1]
        return True


@attrs.frozen
class _RelaxationWatcher:
    """A relaxation's bounds hold for its program, but only some of its points do."""

    watcher: Watcher
    working: WorkingSet

    def on_incumbent(self, values: Floats) -> None:
        if self.working.allows(values):
            self.watcher.on_incumbent(self.working.values(values))

    def should_stop(self, bound: float) -> bool:
        return self.watcher.should_stop(bound)


def _rows_with(matrix: sp.csr_array, columns: Mask) -> Mask:
    found = np.zeros(matrix.shape[0], dtype=bool)
    entries = np.flatnonzero(columns[matrix.indices])
    found[np.searchsorted(matrix.indptr, entries, side="right") - 1] = True
    return found


def solve_tall(
    program: Program,
    solver: Solver,
    effort: Effort = EXHAUSTIVE,
    tolerance: float = USUAL_TOLERANCE,
    near: Floats | None = None,
) -> Solution:
    """`solver.solve`, but through a working set if the program is tall.

    Args:
        near: A point close to which the optimum is expected.
    """
    if (working := WorkingSet.of(program, tolerance)) is not None:
        if near is not None:
            working.focus(near)
        solution = working.solve(solver, effort)
        if solution.status is not SolverStatus.UNBOUNDED:
            return solution
    elif not program.integer.any() and (trimmed := Trimmed.of(program)) is not None:
        return trimmed.lifted(solver.solve(trimmed.program, effort, tolerance))
    return solver.solve(program, effort, tolerance)
