"""(1): where the aggregator's profit comes from, as in the paper's Table 1."""

import numpy as np

from derbid.agents.schedule import Controls, Schedule
from derbid.grid.network import Floats
from derbid.market import Prices, Scenario
from derbid.market.tables import Columns, from_rows, stacked, texts

_PARTS = ("energy", "up", "down", "reactive_cost", "profit")

MISSED = "missed_duties"
"""The row, and the kind, of what a played day is charged for them."""


def profit_by_unit(
    schedule: Schedule, controls: Controls | None, prices: Prices, hourly_cost: Floats
) -> Columns:
    """A row for each `unit`: its `kind`, and its profit from `energy`, `up` and `down` reserve, its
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
    labels = {"unit": texts(u.name for u in units), "kind": texts(u.kind for u in units)}
    table = labels | parts | {"profit": profit}
    if (site := schedule.day.terms.connection).has_fees:
        net, amounts = normal.sum(axis=0), schedule.day.amounts
        fees = hours * (
            amounts(site.export_fee) @ net.clip(0) - amounts(site.import_fee) @ net.clip(max=0)
        )
        return with_charge(table, "connection", "fees", np.array([fees, 0.0, 0.0]))
    return table


def with_charge(by_unit: Columns, name: str, kind: str, charge: Floats) -> Columns:
    """The table with a further row, for a `charge` by product that is no unit's."""
    row = name, kind, *(0.0 - charge), 0.0, 0.0 - charge.sum()
    return stacked(by_unit, from_rows([row], ["unit", "kind", *_PARTS]))


def profit_by_kind(by_unit: Columns) -> dict[str, dict[str, float]]:
    """The same by kind of unit, with a last row `total`."""
    kinds, money = by_unit["kind"], np.array([by_unit[name] for name in _PARTS], dtype=float).T
    sums = {name: money[kinds == name].sum(axis=0) + 0.0 for name in dict.fromkeys(kinds)}
    sums["total"] = np.sum(list(sums.values()), axis=0)
    return {kind: dict(zip(_PARTS, row.tolist(), strict=True)) for kind, row in sums.items()}
