"""Finding the inequalities of a program that its bounds and its other rows imply."""

import numpy as np

from derbid.algorithms.milp.intervals import Interval, propagate
from derbid.algorithms.model.program import Floats, Indices, Mask, Program


def needed_rows(program: Program, candidates: Indices, room: float = 0.0) -> Indices:
    """The candidates without which the program might allow more points.

    One goes if the columns' bounds keep it, or if another is throughout as near to being broken.

    Args:
        room: How far any candidate may be eased without one that has gone being needed again.
    """
    matrix, sides = program.matrix, Interval(program.row_lower, program.row_upper)
    others = np.setdiff1d(np.arange(program.rows), candidates, assume_unique=True)
    box = propagate(matrix[others], sides.pick(others), Interval(program.lower, program.upper))
    rows, (lower, upper) = matrix[candidates], sides.pick(candidates)
    used = np.flatnonzero(np.bincount(rows.indices, minlength=program.columns))
    if not (box := box.pick(used)).finite:
        return candidates
    slopes, signs = rows[:, used].toarray(), np.where(np.isinf(upper), -1.0, 1.0)
    excess = signs * (slopes @ box.centre - np.where(signs > 0, upper, lower))
    one_sided = np.isinf(lower) | np.isinf(upper)
    reached = np.flatnonzero(one_sided & (excess + abs(slopes) @ box.radius > 0))
    swings = (signs[reached, None] * slopes[reached] * box.radius)[:, box.radius > 0]
    needed = ~one_sided
    needed[reached] = _undominated(excess[reached], swings, room)
    return candidates[needed]


def _undominated(middles: Floats, swings: Floats, room: float) -> Mask:
    """Which functions `middle + swing @ u`, for u from -1 to 1, are under no single other."""
    if np.isinf(room):
        return np.ones(len(middles), dtype=bool)
    kept, left = np.zeros(len(middles), dtype=bool), np.argsort(-middles, kind="stable")
    while len(left):
        # Only a function with a higher middle can be above another.
        highest, left = left[0], left[1:]
        kept[highest] = True
        distances = abs(swings[left] - swings[highest]).sum(axis=1)
        left = left[middles[highest] - middles[left] < distances + room]
    return kept
