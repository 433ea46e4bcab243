"""Many small problems of least absolute deviations at once, solved only roughly."""

import numpy as np

from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.program import Floats

_STEPS = 30
_NORM = 4.0  # of the scaled matrix, which balances the terms against the box
_THRESHOLD = 0.3  # of a problem's scale


def lower_deviations(matrix: Floats, offsets: Floats, box: Interval, scales: Floats) -> Floats:
    """By column, a u in the box whose sum of `|matrix @ u + offsets|` is no higher than zero's.

    It takes a few steps of the alternating direction method of multipliers.

    Args:
        scales: By column, about how far its terms are from those of an optimum.
    """
    sizes = (np.linalg.norm(matrix, axis=0)[:, None] + 1e-30) * np.sqrt(matrix.shape[1]) / _NORM
    inverse = np.linalg.inv((scaled := matrix / sizes.T).T @ scaled + np.eye(len(sizes)))
    given = scaled, inverse, offsets, box.lower * sizes, box.upper * sizes, _THRESHOLD * scales
    # Single precision is twice as quick, and only the box must be kept exactly.
    scaled, inverse, start, lower, upper, width = (each.astype(np.float32) for each in given)
    moved, signs = np.zeros_like(start), width * np.sign(start)
    inside, pushes = np.zeros_like(lower), -scaled.T @ signs
    for _ in range(_STEPS):
        free = inverse @ (scaled.T @ (moved - signs) + inside - pushes)
        moved, free = scaled @ free + signs, free + pushes
        signs, inside = (moved + start).clip(-width, width), free.clip(lower, upper)
        moved, pushes = moved - signs, free - inside
    found = box.clipped(inside / sizes)
    return np.where(abs(matrix @ found + offsets).sum(axis=0) < abs(offsets).sum(axis=0), found, 0)
