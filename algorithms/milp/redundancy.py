"""Finding the inequalities of a program that its bounds and its other rows imply."""

from collections.abc import Sequence

import numpy as np

from derbid.algorithms.milp.intervals import Interval, propagate
from derbid.algorithms.model.program import Floats, Indices, Mask, Program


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


def _undominated(middles: Floats, swings: Floats, room: float) -> Mask:
    """Which functions `middle + swing @ u`, for u from -1 to 1, are under no single other.

    `middles` has a column for each variant, and the other must be the same in all.
    """
    kept = np.full(len(middles), np.isinf(room))
    left = np.argsort(-middles.sum(axis=1), kind="stable")[~kept]
    while len(left):
        # Only a function with higher middles can be above another.
        highest, left = left[0], left[1:]
        kept[highest] = True
        leads = (middles[highest] - middles[left]).min(axis=1)
        left = left[leads < abs(swings[left] - swings[highest]).sum(axis=1) + room]
    return kept
