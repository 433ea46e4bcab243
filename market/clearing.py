"""The market's response: the aggregator's award, the prices, and everyone else's dispatch."""

from typing import ClassVar

import attrs
import pandas as pd

from derbid.grid.network import Floats
from derbid.market.products import ByProduct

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
    nodal_prices: pd.DataFrame = attrs.field(repr=False)
    demand_mw: pd.DataFrame = attrs.field(repr=False)
    energy_mw: pd.DataFrame = attrs.field(repr=False)
    up_mw: pd.DataFrame = attrs.field(repr=False)
    down_mw: pd.DataFrame = attrs.field(repr=False)
    flow_mw: pd.DataFrame = attrs.field(repr=False)
    shed_mw: pd.DataFrame = attrs.field(repr=False)
    spill_mw: pd.DataFrame = attrs.field(repr=False)
    required_mw: pd.DataFrame = attrs.field(repr=False)
    shortfall_mw: pd.DataFrame = attrs.field(repr=False)

    def emergencies(self) -> list[str]:
        """A sentence for each of shedding, spill and shortfall that the clearing resorts to."""
        used = {
            "sheds load": self.shed_mw.to_numpy().sum(axis=1),
            "spills energy": self.spill_mw.to_numpy().sum(axis=1),
            "has a shortfall of up reserve": self.shortfall_mw["up"].to_numpy(),
            "has a shortfall of down reserve": self.shortfall_mw["down"].to_numpy(),
        }
        least = _NEGLIGIBLE * abs(self.demand_mw.to_numpy()).sum(axis=1).max()
        return [
            f"The market {what}, by up to {mw.max():.4g} MW, in "
            + ", ".join(f"period {period}" for period in self.shed_mw.index[mw > least])
            + "."
            for what, mw in used.items()
            if mw.max() > least
        ]
