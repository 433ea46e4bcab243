"""What a day's profit is made of, and how hard its storage worked."""

import pandas as pd

from derbid.agents import ESS, Schedule
from derbid.agents.units.battery import Battery
from derbid.market import Award, Prices, Scenario
from derbid.market.products import PRODUCTS

REVENUES = tuple(f"{product}_revenue" for product in PRODUCTS)
COSTS = ("fees", "wear", "running_cost", "imbalance_cost", "reactive_cost")
MONEY = (*REVENUES, *COSTS)
TOTALS = (*MONEY, "throughput_mwh", "cycles")
"""The profit is the `REVENUES` less the `COSTS`."""


def day_totals(
    award: Award, prices: Prices, schedule: Schedule, by_unit: pd.DataFrame
) -> dict[str, float]:
    """Each of `TOTALS`. Revenue is the award's, and imbalance is what the delivery changes of it.

    Args:
        by_unit: As `Result.profit_by_unit`, which has the units' rows first.
    """
    units, hours = schedule.units, schedule.day.period_hours
    own, others = by_unit.iloc[: len(units)], by_unit.iloc[len(units) :]
    charged = dict(zip(others["kind"], -others["profit"], strict=True))
    output = schedule.p_mw[:, Scenario.NORMAL]
    costs = hours * (output @ prices.energy) - own["energy"].to_numpy()
    short = award.to_array() - schedule.sales().to_array()
    given = hours * output.clip(0).sum(axis=1)
    stores = [(unit, mwh) for unit, mwh in zip(units, given, strict=True) if isinstance(unit, ESS)]
    usable = sum(unit.energy_max_mwh - unit.energy_min_mwh for unit, _ in stores)
    totals = (
        *(hours * (award.to_array() * prices.to_array()).sum(axis=1)),
        charged.get("fees", 0.0),
        costs[[isinstance(unit, Battery) for unit in units]].sum(),
        costs[[not isinstance(unit, Battery) for unit in units]].sum(),
        hours * (short * prices.to_array()).sum() + charged.get("imbalance", 0.0),
        own["reactive_cost"].to_numpy().sum(),
        sum(mwh for _, mwh in stores),
        sum(mwh / unit.discharge_efficiency for unit, mwh in stores) / (usable or 1.0),
    )
    return {name: float(total) + 0.0 for name, total in zip(TOTALS, totals, strict=True)}
