"""An LP whose solver gets some of its inequalities only once a solution breaks them."""

import time

import attrs
import numpy as np

from derbid.algorithms.model.program import Floats, Indices, Mask, Program
from derbid.algorithms.solvers.interface import (
    EXHAUSTIVE,
    USUAL_TOLERANCE,
    Effort,
    Solution,
    Solver,
    SolverStatus,
)

_ADDED = 2  # at a time, of the broken rows of one kind
_LONG = 8  # entries of a row


def long_inequalities(program: Program) -> Mask:
    """The rows with one side and many entries, which slow each solve and seldom bind."""
    one_sided = np.isinf(program.row_lower) != np.isinf(program.row_upper)
    return np.asarray(one_sided & (np.diff(program.matrix.indptr) >= _LONG))


def worst_of(program: Program, rows: Indices, excess: Floats) -> Indices:
    """Neighbouring rows break together, and the worst of them usually mends the rest."""
    matrix = program.matrix
    kinds = 2 * matrix.indices[matrix.indptr[rows + 1] - 1] + np.isinf(program.row_upper[rows])
    order = np.lexsort((-excess, kinds))
    ranks = np.arange(len(order)) - np.searchsorted(kinds[order], kinds[order])
    return rows[order[ranks < _ADDED]]


class LazyRows:
    """It answers as a `Session` of the whole LP would. Each lazy row must have one side."""

    def __init__(
        self, program: Program, lazy: Mask, solver: Solver, tolerance: float = USUAL_TOLERANCE
    ) -> None:
        self._program = program.with_sides(program.row_lower.copy(), program.row_upper.copy())
        self._tolerance, self._columns = tolerance, np.arange(program.columns)
        self._places = np.where(lazy, -1, (~lazy).cumsum() - 1)  # among the solver's rows
        self._session = solver.load(program.select(np.flatnonzero(~lazy), self._columns), tolerance)

    @property
    def held(self) -> Mask:
        """The rows that the solver has."""
        return self._places >= 0

    def set_bounds(self, columns: Indices, lower: Floats, upper: Floats) -> None:
        self._session.set_bounds(columns, lower, upper)

    def set_row_bounds(self, rows: Indices, lower: Floats, upper: Floats) -> None:
        self._program.row_lower[rows], self._program.row_upper[rows] = lower, upper
        held = self.held[rows]
        self._session.set_row_bounds(self._places[rows[held]], lower[held], upper[held])

    def set_cost(self, cost: Floats) -> None:
        self._session.set_cost(cost)

    def close(self) -> None:
        self._session.close()

    def solve(self, effort: Effort = EXHAUSTIVE) -> Solution:
        deadline = time.monotonic() + effort.seconds
        while True:
            found, held = self._session.solve(effort), self.held
            if found.status is SolverStatus.UNBOUNDED and not held.all():
                self._hold(np.flatnonzero(~held))
            elif not found.found:
                return found
            else:
                excess = self._program.row_violations(found.values)
                if not len(broken := np.flatnonzero(~held & (excess > self._tolerance))):
                    return attrs.evolve(found, duals=np.append(found.duals, 0.0)[self._places])
                self._hold(worst_of(self._program, broken, excess[broken]))
            effort = attrs.evolve(effort, seconds=deadline - time.monotonic())

    def _hold(self, rows: Indices) -> None:
        self._places[rows] = self.held.sum() + np.arange(len(rows))
        self._session.add_rows(self._program.select(rows, self._columns))
