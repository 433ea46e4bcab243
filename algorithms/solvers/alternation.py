"""A good point of a program whose integers fall into many small blocks, with no proof of it.

Branch and bound over all blocks at once multiplies their trees. So each block chooses its integers
alone, the rest adapts to those choices, and the two take turns.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from derbid.algorithms.followers.replies import minimise
from derbid.algorithms.linear.program import Floats, Indices, Program
from derbid.algorithms.solvers import complementarity
from derbid.algorithms.solvers.pool import Workers
from derbid.algorithms.solvers.solver import Effort, Solution

_MOST_TURNS = 4
_SOLVED_TOGETHER = 6


@attrs.frozen(kw_only=True, eq=False)
class Block:
    """Some rows of a program, the columns that they take as given, and their own integers."""

    rows: Indices
    inputs: Indices
    integers: Indices


def alternate(program: Program, blocks: Sequence[Block], gap: float, workers: Workers) -> Solution:
    """A point that is optimal to within `gap` if the blocks are few; none only if there is none.

    Raises:
        OutOfTimeError: The clock ran out first.
    """

    def solve(part: Program) -> Solution:
        effort = Effort(seconds=workers.clock.remaining, gap=gap)
        found = complementarity.solve(part, workers.solver, effort)
        workers.clock.check()
        return found

    if len(blocks) <= _SOLVED_TOGETHER:
        return solve(program)
    integer = program.integer.copy()
    integer[np.concatenate([block.integers for block in blocks])] = False
    latest, best = solve(attrs.evolve(program, integer=integer)), None
    if not latest.found:
        return latest
    for _ in range(_MOST_TURNS):
        latest = solve(_with_own_choices(program, blocks, latest.values, workers))
        if not latest.found or (best and latest.objective > best.objective - gap):
            break
        best = latest
    return best or solve(program)


def _with_own_choices(
    program: Program, blocks: Sequence[Block], values: Floats, workers: Workers
) -> Program:
    """The program with each block's integers at their best for its inputs, where it has any."""
    used = [program.matrix[block.rows].indices.astype(np.intp) for block in blocks]
    used = [np.union1d(columns, b.integers) for columns, b in zip(used, blocks, strict=True)]
    parts = [
        (program.fixed(block.inputs, values[block.inputs]).select(block.rows, columns),)
        for block, columns in zip(blocks, used, strict=True)
    ]
    for block, columns, alone in zip(blocks, used, workers.map(minimise, parts), strict=True):
        if alone.found:
            chosen = alone.values[np.searchsorted(columns, block.integers)]
            program = program.fixed(block.integers, chosen.round())
    return program
