"""What was cut from an award, where, and why."""

import numpy as np
import pandas as pd

from derbid.agents.delivery import SAME_MW, Delivery
from derbid.agents.dso import limit_in_row
from derbid.agents.game import Game
from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.elastic import with_slack
from derbid.algorithms.linear.program import Floats
from derbid.algorithms.solvers.solver import Solver
from derbid.market import Award, Clearing, Prices
from derbid.market.clearing import PRODUCTS
from derbid.market.settlement import imbalance_charge

_EQUIPMENT = ("tap", "most_mvar", "least_mvar")  # the DSO's rows that are not limits of the feeder


def cut_figures(
    award: Award, delivered: Award, prices: Prices, premium: float, hours: float
) -> pd.DataFrame:
    """The numbers of cuts.csv."""
    sold, given = award.to_array(), delivered.to_array()
    period, product = np.nonzero(abs(sold - given).T > SAME_MW)
    charge = hours * imbalance_charge(award, delivered, prices, premium)
    figures = {"awarded_mw": sold, "delivered_mw": given, "charge": charge}
    return pd.DataFrame(
        {"period": period + 1, "product": np.array(PRODUCTS)[product]}
        | {name: values[product, period] for name, values in figures.items()}
    )


def cut_energy_mwh(cuts: pd.DataFrame, hours: float) -> float:
    """The size of all cuts, over products and periods."""
    return hours * float(abs(cuts["awarded_mw"] - cuts["delivered_mw"]).sum())


def cut_table(
    game: Game, clearing: Clearing, delivery: Delivery, premium: float, solver: Solver
) -> pd.DataFrame:
    """The table of cuts.csv. The cause is "units" if they would fall as short on any feeder."""
    delivered, hours = game.schedule(delivery.answer.values).sales(), game.day.period_hours
    table = cut_figures(clearing.award, delivered, clearing.prices, premium, hours)
    sold = clearing.award.to_array()
    unchecked_cut = abs(sold - game.award(delivery.unchecked).to_array())
    by_feeder = abs(sold - delivered.to_array()) > unchecked_cut + SAME_MW
    breaches, reasons = _breaches(game, delivery, solver), []
    for period, product in zip(table["period"] - 1, table["product"], strict=True):
        if breaches and by_feeder[PRODUCTS.index(product), period]:
            reasons.append(("feeder", breaches.get(period, "follows from a cut in another period")))
        else:
            reasons.append(("units", "beyond the units' power or stored energy"))
    return table.join(pd.DataFrame(reasons, columns=["cause", "reason"]))


def _breaches(game: Game, delivery: Delivery, solver: Solver) -> dict[int, str]:
    """By period, from 0, the limits that the award would have broken."""
    found: dict[int, list[str]] = {}
    for index in delivery.refused:
        assert game.inspection is not None
        check, follower = game.inspection.fragments[index].check, game.followers[index]
        limit = _worst_limit(follower, delivery.unchecked[follower.links], solver)
        found.setdefault(check.period, []).append(f"{limit} in scenario {check.scenario.label}")
    return {period: "would break " + "; ".join(limits) for period, limits in found.items()}


def _worst_limit(follower: Follower, inputs: Floats, solver: Solver) -> str:
    """The limit that is broken most, under the controls that break the limits least."""
    limits = follower.feasible_set().fixed(follower.inputs, inputs)
    soft = np.array([not name.startswith(_EQUIPMENT) for name in limits.row_names])
    least = solver.solve(with_slack(limits, soft, np.ones(limits.rows))[0])
    if not least.found:
        return "a limit on reactive power"
    row = str(limits.row_names[np.argmax(limits.row_violations(least.values[: limits.columns]))])
    return " at ".join(limit_in_row(row) or (row,))
