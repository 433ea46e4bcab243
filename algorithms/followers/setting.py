"""The linear program that a follower is left with once its integer columns are set."""

import attrs
import numpy as np

from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.program import Floats, Indices, Program

_FIXED = 1e-11
_BROKEN = 1e-8


def setting_program(follower: Follower, setting: Floats) -> tuple[Program, Indices]:
    """The LP, and which of the follower's rows it keeps. Its first columns are still the inputs.

    Columns that the setting fixes are substituted, and rows on one column become its bounds.
    Whatever makes the setting impossible stays, so that the LP is then infeasible.
    """
    program, inputs = follower.problem().fixed(follower.setting, setting), len(follower.links)
    origin = np.arange(program.rows)
    while True:
        widths = program.upper - program.lower
        fixed = np.flatnonzero((widths <= _FIXED) & (widths >= -_BROKEN))
        fixed = fixed[fixed >= inputs]
        program = _substituted(program, fixed)
        matrix = program.matrix
        entries, with_inputs = np.diff(matrix.indptr), program.rows_with(np.arange(inputs))
        single = np.flatnonzero((entries == 1) & ~with_inputs)
        columns, factors = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        least, most = np.sort(
            [program.row_lower[single], program.row_upper[single]] / factors, axis=0
        )
        lower, upper = program.lower.copy(), program.upper.copy()
        np.maximum.at(lower, columns, least)
        np.minimum.at(upper, columns, most)
        broken = (entries == 0) & (np.maximum(program.row_lower, -program.row_upper) > _BROKEN)
        kept = np.flatnonzero((entries > 1) | with_inputs | broken)
        program = attrs.evolve(program, lower=lower, upper=upper).select(
            kept, np.arange(len(lower))
        )
        origin = origin[kept]
        if not len(single):
            return program, origin


def _substituted(program: Program, columns: Indices) -> Program:
    values, rows = program.lower[columns], np.arange(program.rows)
    shifted = program.shifted(rows, -(program.matrix[:, columns] @ values))
    offset = program.offset + float(program.cost[columns] @ values)
    others = np.setdiff1d(np.arange(program.columns), columns)
    return attrs.evolve(shifted.select(rows, others), offset=offset)
