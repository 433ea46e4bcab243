"""Generators' cost curves, in money an hour, cut into blocks that each have one price."""

import math
from collections.abc import Iterable
from itertools import groupby, pairwise
from typing import NamedTuple, Self

import attrs
import numpy as np


class Block(NamedTuple):
    mw: float
    price: float


@attrs.frozen
class PolynomialCost:
    """Coefficients of the output in MW, highest power first."""

    coefficients: tuple[float, ...]

    def blocks(self, p_max_mw: float, steps: int) -> list[Block]:
        """Equal blocks up to `p_max_mw`, which cost what the curve does at each of their ends."""
        if not any(self.coefficients[:-2]):
            return [Block(p_max_mw, (0.0, 0.0, *self.coefficients)[-2])]
        width = p_max_mw / steps
        costs = np.polyval(self.coefficients, width * np.arange(steps + 1))
        return [Block(width, float(rise / width)) for rise in np.diff(costs)]


@attrs.frozen
class PiecewiseCost:
    """Points (MW, cost) in rising order of MW. The first and last segments extend outwards."""

    points: tuple[tuple[float, float], ...]

    @classmethod
    def through(cls, points: Iterable[tuple[float, float]]) -> Self | None:
        """The curve through `points`, if they make one. A point that is repeated counts once."""
        distinct = tuple(point for point, _ in groupby(points))
        rising = all(x0 < x1 for (x0, _), (x1, _) in pairwise(distinct))
        return cls(distinct) if rising and len(distinct) > 1 else None

    def blocks(self, p_max_mw: float, steps: int) -> list[Block]:
        """A block for each segment from zero to `p_max_mw`, whatever `steps` is."""
        slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(self.points)]
        corners = [-math.inf, *(mw for mw, _ in self.points[1:-1]), math.inf]
        widths = np.diff(np.clip(corners, 0, p_max_mw))
        return [Block(float(mw), slope) for mw, slope in zip(widths, slopes, strict=True) if mw]


Cost = PolynomialCost | PiecewiseCost
