"""A transmission network or a feeder as tables, and its generators' cost curves."""

import math
from collections.abc import Iterable, Mapping
from itertools import groupby, pairwise
from typing import NamedTuple, Self

import attrs
import numpy as np
import numpy.typing as npt
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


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


Floats = npt.NDArray[np.float64]
Complexes = npt.NDArray[np.complex128]
Indices = npt.NDArray[np.intp]


@attrs.frozen(kw_only=True, eq=False)
class Network:
    """The elements of a network that are in service.

    Attributes:
        source: The file it came from, for messages.
        base_mva: The base of all per-unit values.
        buses: Indexed by bus number: `slack`, `load_mw`, `load_mvar`, `shunt_mw` (drawn at
            1 p.u.), `shunt_mvar` (injected at 1 p.u.), `area`, `base_kv`.
        branches: `from_bus`, `to_bus`, `resistance_pu`, `reactance_pu`, `charging_pu`,
            `rating_mva` (infinite without a limit), `ratio` (1 for a line), `shift_deg`.
        generators: `bus`, `p_min_mw`, `p_max_mw`, `cost` (a curve, or None).
        merged_buses: For each bus that a closed switch has merged into another, that other.
        tap_ratios: The slack voltages that a feeder's own tap changer can give, in rising order.
        notes: What the file held that these tables leave out.
    """

    source: str
    base_mva: float
    buses: pd.DataFrame = attrs.field(repr=False)
    branches: pd.DataFrame = attrs.field(repr=False)
    generators: pd.DataFrame = attrs.field(repr=False)
    merged_buses: Mapping[int, int] = attrs.field(factory=dict, repr=False)
    tap_ratios: tuple[float, ...] = attrs.field(default=(), repr=False)
    notes: tuple[str, ...] = ()

    def bus_for(self, number: int) -> int:
        """The bus that stands for the user's bus `number`."""
        return self.merged_buses.get(number, number)

    def positions(self, buses: Iterable[int]) -> Indices:
        """The rows of the bus table that hold these bus numbers."""
        return np.array([self.buses.index.get_loc(bus) for bus in buses], dtype=np.intp)

    def placement(self, buses: Iterable[int]) -> sp.csr_array:
        """The matrix that turns the injections of things at `buses` into injections by bus."""
        rows = self.positions(buses)
        return sp.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(len(self.buses), len(rows))
        )

    def incidence(self) -> sp.csr_array:
        """A row for each branch, with 1 at the bus it leaves and -1 at the bus it enters."""
        leaves, enters = (self.placement(self.branches[end]) for end in ("from_bus", "to_bus"))
        return sp.csr_array((leaves - enters).T)

    def islands(self) -> Indices:
        """For each bus, a label that it shares with the buses it is connected to."""
        incidence = self.incidence()
        return connected_components(incidence.T @ incidence, directed=False)[1].astype(np.intp)

    def branch_names(self) -> list[str]:
        """Each branch as "3-4"; further branches between the same buses as "3-4#2" and so on."""
        repeats = self.branches.groupby(["from_bus", "to_bus"]).cumcount()
        ends = zip(self.branches["from_bus"], self.branches["to_bus"], repeats, strict=True)
        return [f"{start}-{end}" + (f"#{nth + 1}" if nth else "") for start, end, nth in ends]
