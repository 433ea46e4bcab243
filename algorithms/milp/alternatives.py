"""Choosing one of very many alternatives, of which reduced costs rule out nearly all.

An alternative is a binary that equals a sum of weights, as a critical region does. A solver's
presolve and cuts take seconds over a row of a thousand, though only a few can be optimal.
"""

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.model.program import Floats, Indices, Program
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.interface import FINE_TOLERANCE, Effort, Solution, SolverStatus
from derbid.algorithms.solvers.runtime import Deadline

_MANY = 80  # binaries in one row
_FIRST_TRY = 12  # alternatives for each that the relaxation uses


def solve_among_few(program: Program, gap: float, deadline: Deadline) -> Solution | None:
    """A point with a bound for the whole program; None if it has no such choice, or none is found.

    Args:
        gap: The relative gap to aim at.
    """
    binaries = np.diff(
        np.append(0, program.integer[program.matrix.indices].cumsum())[program.matrix.indptr]
    )
    if binaries.max(initial=0) < _MANY or len(program.pairs):
        return None
    solver, rows = Highs(), _tying_rows(program, binaries)
    if len(rows) < _MANY:
        return None
    relaxed = solver.solve(program.relaxed(), Effort(seconds=deadline.remaining, presolve=False))
    if relaxed.status is not SolverStatus.OPTIMAL:
        return None
    ties = program.matrix[rows]
    penalties = _penalties(program, relaxed, ties)
    allowed = np.sort(penalties)[: _FIRST_TRY * max(int(np.isneginf(penalties).sum()), 1)].max()
    slack, found = gap * abs(relaxed.objective) / 2, None
    for _ in range(2):
        dropped = penalties > allowed
        columns = np.delete(np.arange(program.columns), ties[np.flatnonzero(dropped)].indices)
        few = program.select(np.arange(program.rows), columns)
        effort = attrs.evolve(deadline.effort(slack), presolve=False)
        if not (best := solver.solve(few, effort)).found:
            break
        if not (exact := _polished(few, best.values)).found:
            break
        values = np.zeros(program.columns)
        values[columns] = exact.values
        beyond = relaxed.objective + penalties[dropped].min(initial=np.inf)
        bound = min(best.bound, beyond, exact.objective)
        found = Solution(SolverStatus.STOPPED, exact.objective, bound, values)
        if beyond >= exact.objective - slack:
            break
        allowed = exact.objective - slack - relaxed.objective
    return found


def _tying_rows(program: Program, binaries: Indices) -> Indices:
    """Those that say `sum of weights = binary`, with all of them starting from zero."""
    matrix, entries = program.matrix, program.matrix.indices
    fits = (program.lower[entries] == 0) & (
        matrix.data == np.where(program.integer[entries], -1, 1)
    )
    misfits = np.diff(np.append(0, (~fits).cumsum())[matrix.indptr])
    balanced = (program.row_lower == 0) & (program.row_upper == 0)
    return np.flatnonzero(
        balanced & (binaries == 1) & (misfits == 0) & (np.diff(matrix.indptr) > 1)
    )


def _penalties(program: Program, relaxed: Solution, ties: sp.csr_array) -> Floats:
    """By alternative, the least that choosing it adds to the relaxation's objective.

    It is minus infinity for those that the relaxation uses.
    """
    entries, firsts = ties.indices, ties.indptr[:-1]
    reduced = (program.cost - program.matrix.T @ relaxed.duals)[entries]
    binary = program.integer[entries]
    least = reduced[binary] + np.minimum.reduceat(np.where(binary, np.inf, reduced), firsts)
    return np.where(np.add.reduceat(relaxed.values[entries], firsts) > 0, -np.inf, least)


def _polished(program: Program, values: Floats) -> Solution:
    """A MILP's point keeps its rows only to a wider tolerance than an LP's."""
    integers = np.flatnonzero(program.integer)
    held = program.fixed(integers, values[integers].round())
    return Highs().solve(held, Effort(presolve=False), FINE_TOLERANCE)
