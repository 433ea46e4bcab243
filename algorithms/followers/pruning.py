"""A follower for a small box of inputs, without the limits that others imply there."""

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.fragment import Extent, Follower
from derbid.algorithms.linear.intervals import Interval, implied_bounds

_NEIGHBOURS = 6


def pruned(follower: Follower, box: Interval) -> Follower:
    """A follower with the same replies for all inputs in the box. Its columns stay as they are.

    A limit goes if a nearly parallel one is, throughout, at least as near to being broken.
    """
    program = follower.program.bounded(follower.inputs, *box)
    limits = follower.feasible_set().bounded(follower.inputs, *box)
    # Rows on one of its own columns give the bounds, so they must stay.
    bounding = np.diff(sp.csr_array(limits.matrix[:, len(follower.links) :]).indptr) == 1
    bounds = implied_bounds(limits.select(np.flatnonzero(bounding), np.arange(limits.columns)))
    bounds.lower[follower.inputs], bounds.upper[follower.inputs] = box
    sides_missing = np.isinf([limits.row_lower, limits.row_upper]).sum(axis=0)
    one_sided = np.flatnonzero((sides_missing == 1) & ~bounding)
    if not bounds.finite or len(one_sided) <= _NEIGHBOURS:
        return attrs.evolve(follower, program=program)
    sign = np.where(np.isinf(limits.row_lower[one_sided]), 1.0, -1.0)
    rows = sign[:, None] * limits.matrix[one_sided].toarray()
    sides = np.where(sign > 0, limits.row_upper[one_sided], -limits.row_lower[one_sided])
    middles, swings = rows @ bounds.centre - sides, rows * bounds.radius
    sizes = (swings**2).sum(axis=1)
    distances = sizes[:, None] + sizes - 2 * swings @ swings.T
    np.fill_diagonal(distances, np.inf)
    near = np.argpartition(distances, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
    excess = middles[:, None] - middles[near] + abs(swings[:, None] - swings[near]).sum(axis=2)
    # Of two equal limits the earlier stays.
    earlier = near < np.arange(len(near))[:, None]
    implied = ((excess < 0) | ((excess == 0) & earlier)).any(axis=1)
    kept = np.delete(np.arange(program.rows), one_sided[implied])
    fewer = int(implied.sum())
    return attrs.evolve(
        follower,
        program=program.select(kept, np.arange(program.columns)),
        limits=Extent(follower.limits.rows - fewer, follower.limits.columns),
        own=Extent(follower.own.rows - fewer, follower.own.columns),
    )
