"""RTS-GMLC's generators, as stepped offers and hourly multipliers."""

from collections.abc import Collection, Iterator

import attrs
import numpy as np
import pandas as pd

from derbid.grid.errors import InputError, bad_input, listing, refuse
from derbid.market import Offer
from derbid.simulations.importers.rts_network import known_buses, refuse_repeats
from derbid.simulations.importers.rts_tables import RtsTables, amounts
from derbid.simulations.inputs.findings import first_few
from derbid.simulations.inputs.table import Table

_RESERVE_MINUTES = 10
_RESERVE_PRICE_SHARE = 0.25
_THERMAL = ("CT", "CC", "STEAM", "NUCLEAR")
_HOURLY = {"pv": ("PV",), "rtpv": ("RTPV",), "wind": ("WIND",), "hydro": ("HYDRO", "ROR")}
_LEFT_OUT = ("CSP", "STORAGE", "SYNC_COND")
_POINTS = ("Output_pct_1", "Output_pct_2", "Output_pct_3")
_RATES = ("HR_incr_1", "HR_incr_2", "HR_incr_3")
_FUEL, _RAMP, _CAPACITY = "Fuel Price $/MMBTU", "Ramp Rate MW/Min", "PMax MW"


class Fleet:
    """The table of generators."""

    def __init__(self, tables: RtsTables, buses: pd.DataFrame) -> None:
        self._tables, self._buses = tables, buses
        self._table = table = tables.table("gen.csv", ["GEN UID", "Bus ID", "Unit Type", _CAPACITY])
        self._types = [kind.upper() for kind in table.texts("Unit Type")]
        refuse_repeats(table, "GEN UID", table.texts("GEN UID"))
        known = [*_THERMAL, *(kind for kinds in _HOURLY.values() for kind in kinds), *_LEFT_OUT]
        fix = f"Give one of {listing(known, most=len(known))}"
        refuse(
            first_few(
                table.problem(position, "Unit Type", f"{kind!r} is unknown", fix)
                for position, kind in enumerate(self._types)
                if kind not in known
            )
        )

    def thermal_offers(self, price_cap: float) -> Iterator[Offer]:
        """A block for each segment of the heat rate curve. The first reaches down to zero."""
        table = self._of(_THERMAL)
        columns = (*_POINTS, *_RATES, "HR_avg_0", _FUEL, "VOM", _RAMP, _CAPACITY)
        units = pd.DataFrame({column: amounts(table, column) for column in columns})
        names, kinds = table.texts("GEN UID"), table.texts("Unit Type")
        for at, bus in enumerate(known_buses(table, "Bus ID", self._buses)):
            unit = units.iloc[at]
            shares = np.diff(unit[list(_POINTS)].to_numpy(float), prepend=0.0)
            rates = unit[list(_RATES)].to_numpy(float)
            if (shares < 0).any() or abs(shares.sum() - 1) > 1e-6:
                fault, fix = "the points do not rise to 1", f"Give rising shares of {_CAPACITY}"
                raise InputError(table.problem(at, _POINTS[-1], fault, fix))
            if not rates.any():  # the nuclear unit has only an average
                shares, rates = np.ones(1), np.array([unit["HR_avg_0"]])
            prices = rates / 1000 * unit[_FUEL] + unit["VOM"]  # BTU/kWh is MMBTU/GWh
            if prices.max() > price_cap:
                fault = f"with its heat rate it gives {prices.max():g} $/MWh, above the price cap"
                raise InputError(table.problem(at, _FUEL, fault, "Give $/MMBTU and BTU/kWh"))
            reserve = min(_RESERVE_MINUTES * unit[_RAMP], unit[_CAPACITY])
            reserve *= kinds[at].upper() != "NUCLEAR"
            for step, (share, price) in enumerate(zip(shares, prices, strict=True), start=1):
                yield Offer(
                    name=f"{names[at]}.{step}",
                    bus=bus,
                    p_max_mw=share * unit[_CAPACITY],
                    energy_price=price,
                    up_max_mw=share * reserve,
                    up_price=_RESERVE_PRICE_SHARE * price,
                    down_max_mw=share * reserve,
                    down_price=_RESERVE_PRICE_SHARE * price,
                )

    def hourly_offers(self, hours: pd.Index) -> Iterator[tuple[str, Offer, "pd.Series[float]"]]:
        """For each kind at each bus: the kind, one offer at no cost, and its multiplier."""
        for kind, types in _HOURLY.items():
            table = self._of(types)
            if not (names := table.texts("GEN UID")):
                continue
            capacity = pd.Series(amounts(table, _CAPACITY), names)
            sites = pd.Series(known_buses(table, "Bus ID", self._buses), names)
            output = self._tables.hourly(file := f"DAY_AHEAD_{kind}.csv", names, hours)
            for name in capacity.index[output.max() > capacity * (1 + 1e-6)]:
                fault = f"{output[name].max():g} MW is above its {_CAPACITY} in gen.csv"
                raise bad_input(self._tables.find(file), f"column {name}", fault, "Correct one")
            for bus in sorted(set(sites[capacity > 0])):
                label, own = f"{kind}_{bus}", sites.index[sites == bus]
                total = float(capacity[own].sum())
                offer = Offer(name=label, bus=bus, p_max_mw=total, energy_price=0, profile=label)
                yield kind, offer, output[own].sum(axis=1) / total

    def _of(self, types: Collection[str]) -> Table:
        rows = zip(self._table.rows, self._types, strict=True)
        return attrs.evolve(self._table, rows=[row for row, kind in rows if kind in types])
