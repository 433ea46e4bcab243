"""A box of inputs, cut further by slabs, and how far linear functions swing across it."""

from typing import NamedTuple

import numpy as np

from derbid.algorithms.linear.intervals import Interval
from derbid.algorithms.linear.program import Floats

_TINY = 1e-30
_PROJECTIONS = 6
_SLAB_PREFERENCE = 1.2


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
        """Each function is bounded over the box, and as a multiple of a slab plus a remainder."""
        count, directions = len(point), self.directions
        offset = self.bounds.centre - np.r_[point, directions @ point]
        radius, rows = self.bounds.radius, np.arange(len(slopes))
        lifted = np.hstack([slopes, np.zeros((len(slopes), len(directions)))])
        shift, parts = lifted @ offset, abs(lifted) * radius
        change = Interval(shift - parts.sum(axis=1), shift + parts.sum(axis=1))
        if not len(directions):
            return Swings(change, parts)
        weighted = directions * radius[:count] ** 2
        multiples = slopes @ weighted.T / ((weighted * directions).sum(axis=1) + _TINY)
        remainders = slopes[:, None] - multiples[..., None] * directions
        reaches = abs(remainders) @ radius[:count] + abs(multiples) * radius[count:]
        shifts = remainders @ offset[:count] + multiples * offset[count:]
        change = change.meet(
            Interval((shifts - reaches).max(axis=1), (shifts + reaches).min(axis=1))
        )
        best = reaches.argmin(axis=1)
        lifted[:, :count], lifted[rows, count + best] = (
            remainders[rows, best],
            multiples[rows, best],
        )
        # A slab that nobody has split yet gains nothing, but splitting it would.
        by_slab = reaches[rows, best] < _SLAB_PREFERENCE * parts.sum(axis=1)
        return Swings(change, np.where(by_slab[:, None], abs(lifted) * radius, parts))
