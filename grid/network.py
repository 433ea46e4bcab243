"""A transmission network or a feeder, as tables."""

from collections.abc import Iterable, Mapping

import attrs
import numpy as np
import numpy.typing as npt
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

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
