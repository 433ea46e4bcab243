"""What a day's profit is made of, and how hard its storage worked."""

from derbid.agents import ESS, Schedule
from derbid.agents.trading.profit import MISSED
from derbid.agents.units.battery import Battery
from derbid.market import Award, Prices, Scenario
from derbid.market.products import PRODUCTS
from derbid.market.tables import Columns

REVENUES = tuple(f"{product}_revenue" for product in PRODUCTS)
COSTS = ("fees", "wear", "running_cost", "imbalance_cost", "reactive_cost")
MONEY = (*REVENUES, *COSTS)
TOTALS = (*MONEY, "throughput_mwh", "cycles")
"""The profit is the `REVENUES` less the `COSTS`."""


def day_totals(
    award: Award, prices: Prices, schedule: Schedule, by_unit: Columns
) -> dict[str, float]:
    """Each of `TOTALS`. Revenue is the award's, and imbalance is what the delivery changes of it.

    Args:
        by_unit: As `Result.profit_by_unit`, which has the units' rows first.
    """
    units, hours = schedule.units, schedule.day.period_hours
    own, others = slice(len(units)), slice(len(units), None)
    charged = dict(zip(by_unit["kind"][others], -by_unit["profit"][others], strict=True))
    output = schedule.p_mw[:, Scenario.NORMAL]
    costs = hours * (output @ prices.energy) - by_unit["energy"][own]
    short = award.to_array() - schedule.sales().to_array()
    given = hours * output.clip(0).sum(axis=1)
    stores = [(unit, mwh) for unit, mwh in zip(units, given, strict=True) if isinstance(unit, ESS)]
    usable = sum(unit.energy_max_mwh - unit.energy_min_mwh for unit, _ in stores)
    totals = (
        *(hours * (award.to_array() * prices.to_array()).sum(axis=1)),
        charged.get("fees", 0.0),
        costs[[isinstance(unit, Battery) for unit in units]].sum(),
        costs[[not isinstance(unit, Battery) for unit in units]].sum() + charged.get(MISSED, 0.0),
        hours * (short * prices.to_array()).sum() + charged.get("imbalance", 0.0),
        by_unit["reactive_cost"][own].sum(),
        sum(mwh for _, mwh in stores),
        sum(mwh / unit.discharge_efficiency for unit, mwh in stores) / (usable or 1.0),
    )
    return {name: float(total) + 0.0 for name, total in zip(TOTALS, totals, strict=True)}
