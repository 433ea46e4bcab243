"""Solving a program by its parts, where it has any: chains, and blocks that share no row.

The rows that join parts are left out at first. If the parts' optima keep them anyway, as when all
sell at given prices, they are the program's optimum. The parts are small and many, so HiGHS solves
them whichever solver was chosen.
"""

import math
from collections.abc import Iterator

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.milp.chains import Chains
from derbid.algorithms.milp.column_generation import branch_and_price
from derbid.algorithms.milp.intervals import is_optimal
from derbid.algorithms.milp.reduction import Reduction
from derbid.algorithms.milp.rounding import Rounding
from derbid.algorithms.model.program import Floats, Indices, Mask, Program
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.interface import (
    FINE_TOLERANCE,
    Effort,
    Solution,
    Solver,
    SolverStatus,
)
from derbid.algorithms.solvers.runtime import Deadline

_LONG_ROW = 12  # an inequality with more entries is taken to join parts
_BATCH = 2000  # columns, about, of the blocks that share one LP
_MOST_INTEGERS = 400  # in one block
_LARGE = 20_000  # columns
_SMALL, _MOST_STRUCTURES = 10_000, 64  # entries of a matrix, and how many such are kept
_STRUCTURES: dict[tuple[bytes, ...], tuple[Reduction, Chains]] = {}
_NODES = 2000  # for one block
_EXACT = 1e-9  # of the objective


def solve_in_parts(
    program: Program, gap: float, deadline: Deadline, exact: bool = False, work: float = math.inf
) -> Solution | None:
    """A bound, with a point as a rule. None if the program is better solved whole.

    Args:
        gap: The relative gap to aim at.
        exact: Whether blocks are solved to their optimum instead, even if there is only one.
        work: As in `branch_and_price`.
    """
    if (structure := _structure_of(program)) is None:
        return None
    reduction, chains = structure
    reduced = reduction.program
    try:
        found = _Parts(reduced, chains).solve(0.0 if exact else gap, exact, deadline)
    except UndecidedError:
        found = None
    found = found or branch_and_price(reduced, chains, gap, work, deadline)
    if found is None or not found.found:
        return found
    if not program.allows(values := reduction.expanded(found.values)):
        return Solution(SolverStatus.STOPPED, bound=found.bound)
    objective = program.objective(values)
    exactly = found.objective - found.bound <= _EXACT * abs(objective)
    status = SolverStatus.OPTIMAL if exactly else SolverStatus.STOPPED
    return Solution(status, objective, objective if exactly else found.bound, values)


def _structure_of(program: Program) -> tuple[Reduction, Chains] | None:
    """Day after day, a small program differs only in its costs. Its structure is then kept."""
    key = _constraints_of(program) if program.matrix.nnz <= _SMALL else None
    if key is not None and (known := _STRUCTURES.get(key)) is not None:
        reduction = known[0].costing(program.cost, program.offset)
        if not reduction.program.cost[reduction.program.integer].any():
            return reduction, known[1]
    if (found := Reduction.of(program)) is None:
        return None
    chains = Chains.of(found.program)
    # A switch that costs something is in no chain.
    if key is not None and not found.program.cost[found.program.integer].any():
        if len(_STRUCTURES) >= _MOST_STRUCTURES:
            _STRUCTURES.clear()
        _STRUCTURES[key] = found, chains
    return found, chains


def _constraints_of(program: Program) -> tuple[bytes, ...]:
    matrix, columns = program.matrix, (program.lower, program.upper, program.integer, program.pairs)
    rows = matrix.indptr, matrix.indices, matrix.data, program.row_lower, program.row_upper
    return tuple(each.tobytes() for each in (*columns, *rows))


def solve_large(program: Program, solver: Solver, guess: Floats | None = None) -> Solution:
    """The optimum. A large program takes a solver far more time and memory than its parts do.

    A `guess` is returned only if it is proven optimal.
    """
    if guess is not None and is_optimal(program, guess):
        objective = program.objective(guess)
        return Solution(SolverStatus.OPTIMAL, objective, objective, guess)
    found = solve_in_parts(program, 0.0, Deadline(), work=0) if program.columns > _LARGE else None
    return found if found and found.status is SolverStatus.OPTIMAL else solver.solve(program)


class _Parts:
    """A program's chains, its columns that are in no row, and the blocks of the rest."""

    def __init__(self, program: Program, chains: Chains) -> None:
        self._program, self._chains = program, chains
        self._idle = np.bincount(program.matrix.indices, minlength=program.columns) == 0
        self._others = (chains.owners < 0) & ~self._idle

    def solve(self, gap: float, even_one: bool, deadline: Deadline) -> Solution | None:
        """None if the optima of the parts are not all found, or break a row that joins them."""
        program, owners = self._program, self._chains.owners
        values, optima = self._chains.solve(program.cost)
        cheapest = np.where(program.cost == 0, 0.0, np.copysign(np.inf, -program.cost))
        values[self._idle] = cheapest.clip(program.lower, program.upper)[self._idle]
        if not np.isfinite(values).all() or (values[program.integer] % 1).any():
            return None
        if not (self._others.any() or np.isnan(optima).any()) and program.allows(values):
            objective = program.objective(values)
            return Solution(SolverStatus.OPTIMAL, objective, objective, values)

        # A chain that breaks a further row of its own becomes a block.
        lowest, highest = program.ranges_by_row(owners)
        broken = (program.row_violations(values) > FINE_TOLERANCE) & (lowest == highest)
        failed = np.r_[lowest[broken & (lowest >= 0)], np.flatnonzero(np.isnan(optima))]
        labels = self._blocks(self._others | np.isin(owners, failed))
        inside = labels >= 0
        sizes, integers = (
            np.bincount(labels[inside], x[inside]) for x in (inside, program.integer)
        )
        one = sizes.max(initial=0) > program.columns / 2
        if integers.max(initial=0) > _MOST_INTEGERS or (one and not (even_one and integers.any())):
            return None
        shortfall = 0.0
        for columns, batch in self._batches(labels):
            if (found := _solve_blocks(batch, labels[columns], gap, deadline)) is None:
                return None
            values[columns], shortfall = found.values, shortfall + found.objective - found.bound
        if not program.allows(values):
            return None
        objective = program.objective(values)
        return Solution(SolverStatus.STOPPED, objective, objective - shortfall, values)

    def _blocks(self, unsolved: Mask) -> Indices:
        """By column, the block of those that a row ties to an unsolved one; else -1."""
        program, owners = self._program, self._chains.owners
        joining = (np.diff(program.matrix.indptr) > _LONG_ROW) & (
            program.row_lower < program.row_upper
        )
        held = program.matrix[
            np.flatnonzero(program.rows_with(np.flatnonzero(unsolved)) & ~joining)
        ]
        # Each column is tied to the first of its row, and to a node that stands for its chain.
        firsts = np.repeat(held.indices[held.indptr[:-1]], np.diff(held.indptr))
        chained, size = np.flatnonzero(owners >= 0), program.columns + len(self._chains)
        ends = np.r_[held.indices, chained], np.r_[firsts, program.columns + owners[chained]]
        graph = sp.csr_array((np.ones(len(ends[0])), ends), shape=(size, size))
        labels = connected_components(graph, directed=False)[1][: program.columns]
        return np.where(np.isin(labels, labels[unsolved]), labels, -1)

    def _batches(self, labels: Indices) -> Iterator[tuple[Indices, Program]]:
        """A few blocks at a time, each with all the rows that lie within it."""
        sizes = np.bincount(labels + 1)[1:]
        batches = np.append((sizes.cumsum() - sizes) // _BATCH, -1)
        lowest, highest = self._program.ranges_by_row(labels)
        of_rows, of_columns = np.where(lowest == highest, batches[lowest], -1), batches[labels]
        for batch in np.unique(of_columns[of_columns >= 0]).tolist():
            columns = np.flatnonzero(of_columns == batch)
            part = self._program.select(np.flatnonzero(of_rows == batch), columns)
            yield columns, attrs.evolve(part, offset=0.0)


def _solve_blocks(
    program: Program, labels: Indices, gap: float, deadline: Deadline
) -> Solution | None:
    """One LP for all. Only a block whose part of that cannot be rounded for free is branched on."""
    solver, integers = Highs(), np.flatnonzero(program.integer)
    effort = Effort(seconds=deadline.remaining, presolve=False)
    if not (relaxed := solver.solve(program.relaxed(), effort, FINE_TOLERANCE)).found:
        return None
    if not len(integers):
        return relaxed
    values, left = Rounding(program, integers).apply(relaxed.values)
    dearer = np.flatnonzero(program.cost * (values - relaxed.values) > FINE_TOLERANCE)
    bound, (of_rows, _) = relaxed.objective, program.ranges_by_row(labels)
    for label in np.unique(labels[np.r_[left, dearer]]).tolist():
        columns = np.flatnonzero(labels == label)
        block = program.select(np.flatnonzero(of_rows == label), columns)
        least = block.objective(relaxed.values[columns])
        effort = attrs.evolve(deadline.effort(gap * abs(least) / 2, False), nodes=_NODES)
        if not (found := solver.solve(block, effort)).found:
            return None
        values[columns], bound = found.values, bound + max(found.bound - least, 0.0)
    if not program.allows(values):  # a rounding or a MILP has used its wider tolerance
        held = program.fixed(integers, values[integers].round())
        if not (exact := solver.solve(held, tolerance=FINE_TOLERANCE)).found:
            return None
        values = exact.values
    objective = program.objective(values)
    return Solution(SolverStatus.STOPPED, objective, min(bound, objective), values)
