"""pandapower's own per-unit model of a network, with its buses numbered as the user knows them."""

from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from derbid.grid.errors import bad_input
from derbid.grid.network import Complexes, Floats, Indices

# Columns of MATPOWER's tables, counted from 0.
_NUMBER, _TYPE, _GS, _BS, _AREA = 0, 1, 4, 5, 6
_FROM, _TO, _R, _X, _B, _RATING, _RATIO = 0, 1, 2, 3, 4, 5, 8
_SLACK = 3
_ASYMMETRIES = ("branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym")


@attrs.frozen(kw_only=True, eq=False)
class Circuit:
    """MATPOWER tables in which buses are known by their rows.

    pandapower has merged the buses that closed switches join. It has added a bus at each open
    end of a branch, and at the star point of each three-winding transformer.

    Attributes:
        conductance_pu: Each branch's shunt conductance, for which the tables have no column.
        rows: The row of each of the user's buses that is supplied.
    """

    base_mva: float
    bus: Floats
    branch: Floats
    conductance_pu: Floats
    rows: "pd.Series[int]"

    @classmethod
    def of(cls, net: Any) -> Self:
        from pandapower.converter.pypower import to_ppc

        ppc = to_ppc(net, init="flat", mode="pf", voltage_depend_loads=False)
        live = ppc["internal"]["branch_is"]
        if any(name in ppc for name in _ASYMMETRIES):
            fault = "one differs between its two directions or ends"
            raise bad_input("", "impedance or trafo", fault, "Make it symmetric")
        lookups = net["_pd2ppc_lookups"]
        branch = ppc["branch"].real.copy()
        is_switch = np.zeros(len(live), dtype=bool)
        is_switch[slice(*lookups["branch"].get("switch", (0, 0)))] = True
        # A switch with an impedance gets a rating that is only a placeholder.
        branch[is_switch[live] | np.isnan(branch[:, _RATING]), _RATING] = 0
        rows = pd.Series(lookups["bus"][net.bus.index], net.bus.index).sort_index()
        return cls(
            base_mva=float(ppc["baseMVA"]),
            bus=ppc["bus"].real,
            branch=branch,
            conductance_pu=ppc.get("branch_g", np.zeros(len(branch))).real,
            rows=rows[rows.between(0, len(ppc["bus"]) - 1) & net.bus["in_service"]],
        )

    @property
    def ends(self) -> Indices:
        return self.branch[:, [_FROM, _TO]].astype(np.intp)

    @property
    def slacks(self) -> Indices:
        return np.flatnonzero(self.bus[:, _TYPE] == _SLACK)

    def open_ends(self) -> Indices:
        """The rows of the added buses at which a branch ends in an open switch."""
        degree = np.bincount(self.ends.ravel(), minlength=len(self.bus))
        return np.setdiff1d(np.flatnonzero(degree == 1), self.rows)

    def numbers(self, first_new: int) -> Indices:
        """For each row, the lowest index of the user's buses in it. Star points get new ones."""
        numbers = np.full(len(self.bus), -1, dtype=np.intp)
        lowest = self.rows.drop_duplicates()
        numbers[lowest.to_numpy()] = lowest.index
        stars = np.setdiff1d(np.flatnonzero(numbers < 0), self.open_ends())
        numbers[stars] = first_new + np.arange(len(stars))
        return numbers

    def tables(
        self, numbers: Indices, areas: "pd.Series[Any]", *, ac: bool
    ) -> tuple[Floats, Floats]:
        """The bus and branch tables, without open ends. A DC flow has no use for their shunts."""
        bus, branch = self.bus.copy(), self.branch.copy()
        if ac:
            shunts = self.base_mva * self._branch_shunts()
            bus[:, _GS] += shunts.real
            bus[:, _BS] += shunts.imag
        bus[:, _NUMBER] = numbers
        bus[:, _AREA] = areas.reindex(numbers, fill_value=1)
        branch[:, [_FROM, _TO]] = numbers[self.ends]
        return bus[numbers >= 0], branch[(numbers[self.ends] >= 0).all(axis=1)]

    def _branch_shunts(self) -> Complexes:
        """By bus: the iron losses of branches, and all that an open-ended branch draws."""
        branch, (starts, ends) = self.branch, self.ends.T
        half = (self.conductance_pu + 1j * branch[:, _B]) / 2
        impedance = branch[:, _R] + 1j * branch[:, _X]
        is_open = np.isin(self.ends, self.open_ends()).any(axis=1)
        drawn = np.where(is_open, half + half / (1 + impedance * half), half.real)
        ratio = np.where(branch[:, _RATIO] == 0, 1.0, branch[:, _RATIO])
        shunts = np.zeros(len(self.bus), dtype=complex)
        np.add.at(shunts, starts, drawn / ratio**2)
        np.add.at(shunts, ends, drawn)
        return shunts
