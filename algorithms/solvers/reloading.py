"""Solving a run of LPs that differ only in bounds and costs, each from the basis of the last."""

import numpy as np

from derbid.algorithms.linear.program import Program
from derbid.algorithms.solvers.solver import Session, Solver


class Reloader:
    """Holds one session at a time, and keeps it for as long as the matrix stays the same."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._held: tuple[Program, Session] | None = None

    def load(self, program: Program) -> Session:
        if self._held is None or not _same_shape(self._held[0], program):
            self.close()
            self._held = program, self._solver.load(program)
            return self._held[1]
        session = self._held[1]
        session.set_bounds(np.arange(program.columns), program.lower, program.upper)
        session.set_row_bounds(np.arange(program.rows), program.row_lower, program.row_upper)
        session.set_cost(program.cost)
        return session

    def close(self) -> None:
        if self._held is not None:
            self._held[1].close()
            self._held = None


def _same_shape(one: Program, other: Program) -> bool:
    """Whether all that a session cannot change is alike."""
    if one.matrix.shape != other.matrix.shape or one.offset != other.offset:
        return False
    kinds = [
        np.r_[np.isinf(p.row_lower), np.isinf(p.row_upper), p.row_lower == p.row_upper, p.integer]
        for p in (one, other)
    ]
    return np.array_equal(*kinds) and not (one.matrix - other.matrix).data.any()
