"""The table of cuts.csv: where a delivery missed its award, and why."""

import numpy as np

from derbid.agents.game import Game
from derbid.agents.per_unit import Base
from derbid.agents.security.checks import CheckFragment
from derbid.agents.trading.imbalance import SAME_SALE
from derbid.agents.trading.redispatch import Delivery
from derbid.algorithms.milp.elastic import with_slack
from derbid.algorithms.model.program import (
    Floats,
)
from derbid.algorithms.solvers.interface import Solver
from derbid.market import Award
from derbid.market.products import PRODUCTS
from derbid.market.tables import Columns, from_rows, texts


def imbalance_figures(
    award: Award, delivered: Award, charge: Floats, hours: float, base: Base
) -> Columns:
    """The numbers of cuts.csv, from the hourly `charge` by product and period."""
    sold, given = award.to_array(), delivered.to_array()
    period, product = np.nonzero(SAME_SALE * base.mw < abs(sold - given).T)
    figures = {"awarded_mw": sold, "delivered_mw": given, "charge": hours * charge}
    keys = {"period": period + 1, "product": texts(each.value for each in PRODUCTS)[product]}
    return keys | {name: values[product, period] for name, values in figures.items()}


def imbalance_mwh(cuts: Columns, hours: float) -> float:
    """The size of all imbalances, over products and periods."""
    return hours * float(abs(cuts["awarded_mw"] - cuts["delivered_mw"]).sum())


def imbalance_table(
    game: Game, award: Award, delivery: Delivery, charge: Floats, solver: Solver
) -> Columns:
    """The table of cuts.csv. The cause is "units" if they would fall as short on any feeder."""
    delivered, hours = game.schedule(delivery.point.values).sales(), game.day.period_hours
    table = imbalance_figures(award, delivered, charge, hours, game.base)
    sold = award.to_array()
    unchecked_cut = abs(sold - game.award(delivery.unchecked).to_array())
    by_feeder = abs(sold - delivered.to_array()) > unchecked_cut + SAME_SALE * game.base.mw
    breaches, reasons = _breaches(game, delivery, solver), []
    sunny = not all(unit.flexible for unit in game.units)
    for period, product in zip(table["period"] - 1, table["product"], strict=True):
        if breaches and by_feeder[PRODUCTS.index(product), period]:
            reasons.append(("feeder", breaches.get(period, "follows from a cut in another period")))
        elif sunny and (delivered.to_array() > sold)[PRODUCTS.index(product), period]:
            reasons.append(("units", "more sun, wind or stored energy than was sold"))
        else:
            reasons.append(("units", "beyond the units' power or stored energy"))
    return table | from_rows(reasons, ["cause", "reason"])


def _breaches(game: Game, delivery: Delivery, solver: Solver) -> dict[int, str]:
    """By period, from 0, the limits that the award would have broken."""
    found: dict[int, list[str]] = {}
    for index in delivery.refused:
        assert game.inspection is not None
        fragment = game.inspection.essential[index]
        check, outputs = fragment.check, delivery.unchecked[fragment.follower.links]
        limit = _worst_limit(fragment, outputs, solver)
        found.setdefault(check.period, []).append(f"{limit} in scenario {check.scenario.label}")
    return {period: "would break " + "; ".join(limits) for period, limits in found.items()}


def _worst_limit(fragment: CheckFragment, outputs: Floats, solver: Solver) -> str:
    """The limit that is broken most, under the controls that break the limits least."""
    follower = fragment.follower
    program = follower.feasible_set().fixed(follower.linking, outputs)
    recorded = np.isin(np.arange(program.rows), list(fragment.limits))
    # Failing those, a subclass has rows of its own, which are known only by their names.
    for soft in (recorded, ~recorded):
        eased, _ = with_slack(program, soft | recorded, soft.astype(float))
        if (least := solver.solve(eased)).found:
            row = int(np.argmax(program.row_violations(least.values[: program.columns]) * soft))
            limit = fragment.limits.get(row)
            return f"{limit.kind} at {limit.element}" if limit else str(program.row_names[row])
    return "a limit on reactive power"
