"""A box of inputs, cut further by slabs, and how far linear functions swing across it."""

from typing import NamedTuple

import numpy as np

from derbid.algorithms.linear.intervals import Interval
from derbid.algorithms.linear.program import Floats

_TINY = 1e-30
_PROJECTIONS = 6
_IF_SPLIT = 0.2  # of a slab's width
_SLAB_BLAME = 0.6  # so that a slab is split in preference to the inputs in it
_RIDGE = 1e-9


class Swings(NamedTuple):
    """For each of some linear functions, how it differs across a cell from its value at a point.

    Attributes:
        parts: By function and coordinate of the cell: roughly who is responsible for the swing.
    """

    change: Interval
    parts: Floats


class Cell(NamedTuple):
    """The inputs within `bounds`, whose coordinates are the inputs and then `directions @ inputs`.

    A limit that depends on several inputs runs aslant through boxes. A slab along it follows it.
    """

    directions: Floats
    bounds: Interval

    @classmethod
    def tight(cls, directions: Floats, bounds: Interval) -> "Cell":
        """The cell, with slabs no wider than the box allows."""
        count = directions.shape[1]
        box = bounds.pick(slice(count))
        middle, reach = directions @ box.centre, abs(directions) @ box.radius
        slabs = np.clip(bounds.pick(slice(count, None)), middle - reach, middle + reach)
        return cls(directions, Interval(*np.hstack([box, slabs])))

    @property
    def box(self) -> Interval:
        return self.bounds.pick(slice(self.directions.shape[1]))

    def middle(self, inside: Floats | None) -> Floats:
        """A point well within the cell, if one is easily found; else between that and `inside`."""
        box, slabs = self.box, self.bounds.pick(slice(self.directions.shape[1], None))
        point = box.centre
        steps = self.directions * box.radius**2
        steps /= (steps * self.directions).sum(axis=1, keepdims=True) + _TINY
        for _ in range(_PROJECTIONS):
            miss = slabs.centre - self.directions @ point
            if (abs(miss) <= slabs.radius / 2).all():
                return point
            worst = np.argmax(abs(miss) / (slabs.radius + _TINY))
            point = (point + miss[worst] * steps[worst]).clip(*box)
        if inside is None:
            return point
        start, change = self.directions @ inside, self.directions @ (point - inside)
        room = np.where(change > 0, slabs.upper - start, start - slabs.lower)
        reach = float((room / (abs(change) + _TINY)).min(initial=1.0))
        return inside + (point - inside) * max(reach, 0.0)

    def swings(self, slopes: Floats, point: Floats) -> Swings:
        """Each function is a mix of the slabs plus a remainder over the box. Any mix gives a bound.

        The mixes tried are none, each slab alone, and the least squares of the parts.
        """
        count, directions = len(point), self.directions
        offset = self.bounds.centre - np.r_[point, directions @ point]
        radius = self.bounds.radius
        weighted = directions * radius[:count] ** 2
        gram, pulls = weighted @ directions.T, slopes @ weighted.T
        alone = pulls / (gram.diagonal() + _TINY) * np.eye(len(directions))[:, None]
        # A slab that nobody has split yet gains nothing, but splitting it would.
        widths = np.outer([1.0, _IF_SPLIT**2], radius[count:] ** 2) + _RIDGE * gram.diagonal()
        together = pulls @ np.linalg.inv(gram + (widths + _TINY)[:, None] * np.eye(len(gram)))
        mixes = np.concatenate([[0 * pulls], alone, together])
        lifted = np.concatenate([slopes - mixes @ directions, mixes], axis=2)
        shifts, reaches = lifted @ offset, abs(lifted) @ radius
        change = Interval((shifts - reaches).max(axis=0), (shifts + reaches).min(axis=0))
        hoped = np.r_[radius[:count], _SLAB_BLAME * radius[count:]]
        best = (abs(lifted) @ hoped).argmin(axis=0)
        return Swings(change, abs(lifted[best, np.arange(len(slopes))]) * radius)
