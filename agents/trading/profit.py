"""(1): where the aggregator's profit comes from, as in the paper's Table 1."""

import numpy as np
import pandas as pd

from derbid.agents.schedule import Controls, Schedule
from derbid.grid.network import Floats
from derbid.market import Prices, Scenario


def profit_by_unit(
    schedule: Schedule, controls: Controls | None, prices: Prices, hourly_cost: Floats
) -> pd.DataFrame:
    """A row for each unit: its `kind`, and its profit from `energy`, `up` and `down` reserve, its
    `reactive_cost`, and the `profit` that is left. Running costs are charged to energy.

    A connection with fees has a row too.
    """
    units, hours = schedule.units, schedule.day.period_hours
    normal, up, down = (schedule.p_mw[:, scenario] for scenario in Scenario)
    sells_reserve = np.array([unit.flexible for unit in units])
    mvar = np.zeros_like(schedule.p_mw) if controls is None else abs(controls.q_mvar)
    checked = schedule.day.scenarios  # reserve that is not traded has no scenario to pay for
    mvar_cost = np.array([[unit.mvar_cost(scenario) for scenario in checked] for unit in units])
    hourly = {
        "energy": normal @ prices.energy - hourly_cost.sum(axis=1),
        "up": sells_reserve * ((up - normal) @ prices.up),
        "down": sells_reserve * ((normal - down) @ prices.down),
        "reactive_cost": (mvar_cost * mvar[:, checked].sum(axis=2)).sum(axis=1),
    }
    parts = {name: hours * money for name, money in hourly.items()}
    profit = parts["energy"] + parts["up"] + parts["down"] - parts["reactive_cost"]
    table = pd.DataFrame(
        {"kind": [unit.kind for unit in units], **parts, "profit": profit},
        index=pd.Index([unit.name for unit in units], name="unit"),
    )
    if (site := schedule.day.terms.connection).has_fees:
        net, amounts = normal.sum(axis=0), schedule.day.amounts
        fees = hours * (
            amounts(site.export_fee) @ net.clip(0) - amounts(site.import_fee) @ net.clip(max=0)
        )
        row = dict.fromkeys(table.columns, 0.0) | {"energy": -fees, "profit": -fees}
        paid = pd.DataFrame(row, pd.Index(["connection"], name="unit")).assign(kind="fees")
        return pd.concat([table, paid])
    return table


def profit_by_kind(by_unit: pd.DataFrame) -> pd.DataFrame:
    """The same by kind of unit, with a last row `total`."""
    kinds = by_unit["kind"].to_numpy()
    names, parts = list(dict.fromkeys(kinds)), [name for name in by_unit if name != "kind"]
    money = np.array([by_unit[name].to_numpy(float) for name in parts]).T
    sums = np.array([money[kinds == name].sum(axis=0) for name in names]) + 0.0
    index = pd.Index([*names, "total"], name="kind")
    return pd.DataFrame(np.vstack([sums, sums.sum(axis=0)]), index, parts)
