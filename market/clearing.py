"""The market's response: the aggregator's award, the prices, and everyone else's dispatch."""

from typing import ClassVar, cast

import attrs
import numpy as np
import pandas as pd

from derbid.grid.network import Floats
from derbid.market.products import ByProduct
from derbid.market.tables import ByPeriod

_NEGLIGIBLE = 1e-8  # of the highest demand


@attrs.frozen(kw_only=True, eq=False)
class Award(ByProduct):
    """What the aggregator sells, by period.

    Attributes:
        energy_mw: The net sale, PV included. A purchase is negative.
        up_mw, down_mw: The reserve that it must hold.
    """

    _FIELD: ClassVar[str] = "{}_mw"

    energy_mw: Floats
    up_mw: Floats
    down_mw: Floats


@attrs.frozen(kw_only=True, eq=False)
class Prices(ByProduct):
    """What the aggregator is paid, by period.

    Attributes:
        energy: For each MWh, at its own bus.
        up, down: For each MW of reserve and hour.
    """

    energy: Floats
    up: Floats
    down: Floats


class _Frame:
    """One of a clearing's tables, which becomes a frame only when it is read."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, clearing: "Clearing | None", _: type) -> pd.DataFrame:
        if clearing is None:
            return cast(pd.DataFrame, self)
        return clearing.table(self._name).to_frame()


@attrs.frozen(kw_only=True, eq=False)
class Clearing:
    """A cleared day. Every table has a row for each period.

    Attributes:
        award, prices: What the aggregator sells, and what it is paid.
        cost: (8), what the accepted offers and the penalties come to over the day, in the case's
            currency.
        nodal_prices, demand_mw, shed_mw, spill_mw: A column for each bus.
        energy_mw, up_mw, down_mw: A column for each of the others' offers. A purchase is
            negative.
        flow_mw: A column for each branch.
        required_mw, shortfall_mw: Of reserve. The columns `up` and `down`.
    """

    award: Award
    prices: Prices
    cost: float
    _nodal_prices: pd.DataFrame | ByPeriod = attrs.field(repr=False)
    _demand_mw: pd.DataFrame | ByPeriod = attrs.field(repr=False)
    _energy_mw: pd.DataFrame | ByPeriod = attrs.field(repr=False)
    _up_mw: pd.DataFrame | ByPeriod = attrs.field(repr=False)
    _down_mw: pd.DataFrame | ByPeriod = attrs.field(repr=False)
    _flow_mw: pd.DataFrame | ByPeriod = attrs.field(repr=False)
    _shed_mw: pd.DataFrame | ByPeriod = attrs.field(repr=False)
    _spill_mw: pd.DataFrame | ByPeriod = attrs.field(repr=False)
    _required_mw: pd.DataFrame | ByPeriod = attrs.field(repr=False)
    _shortfall_mw: pd.DataFrame | ByPeriod = attrs.field(repr=False)

    nodal_prices, demand_mw, shed_mw, spill_mw = _Frame(), _Frame(), _Frame(), _Frame()
    energy_mw, up_mw, down_mw, flow_mw = _Frame(), _Frame(), _Frame(), _Frame()
    required_mw, shortfall_mw = _Frame(), _Frame()

    def table(self, name: str) -> ByPeriod:
        """The table of this `name`, as its plain `values` and the `labels` of its columns."""
        return ByPeriod.of(getattr(self, f"_{name}"))

    def emergencies(self) -> list[str]:
        """A sentence for each of shedding, spill and shortfall that the clearing resorts to."""
        shed, spilled, short, demand = (
            self.table(f"{name}_mw").values for name in ("shed", "spill", "shortfall", "demand")
        )
        used = {
            "sheds load": shed.sum(axis=1),
            "spills energy": spilled.sum(axis=1),
            "has a shortfall of up reserve": short[:, 0],
            "has a shortfall of down reserve": short[:, 1],
        }
        least = _NEGLIGIBLE * abs(demand).sum(axis=1).max()
        return [
            f"The market {what}, by up to {mw.max():.4g} MW, in "
            + ", ".join(f"period {period}" for period in np.flatnonzero(mw > least) + 1)
            + "."
            for what, mw in used.items()
            if mw.max() > least
        ]
