"""What was cut from an award, where, and why."""

import attrs
import numpy as np
import pandas as pd

from derbid.agents.delivery import SAME_MW, Delivery
from derbid.agents.game import Game
from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.elastic import with_slack
from derbid.algorithms.linear.program import Floats
from derbid.algorithms.solvers.solver import Solver
from derbid.market import Award
from derbid.market.clearing import PRODUCTS

_COLUMNS = ("period", "product", "awarded_mw", "delivered_mw", "charge", "cause", "reason")
_EQUIPMENT = ("tap", "most_mvar", "least_mvar")  # the DSO's rows that are not limits of the feeder


def cut_table(
    game: Game, award: Award, delivery: Delivery, charge: Floats, solver: Solver
) -> pd.DataFrame:
    """The table of cuts.csv. The cause is "units" if they would fall as short on any feeder."""
    sold = award.to_array()
    delivered, unchecked = (
        game.award(values).to_array() for values in (delivery.answer.values, delivery.unchecked)
    )
    breaches = _breaches(game, delivery, solver)
    rows = []
    for period, product in np.argwhere(abs(sold - delivered).T > SAME_MW).tolist():
        at = product, period
        cause, reason = "units", "beyond the units' power or stored energy"
        if breaches and abs(sold - delivered)[at] > abs(sold - unchecked)[at] + SAME_MW:
            cause, reason = "feeder", breaches.get(period, "follows from a cut in another period")
        figures = sold[at], delivered[at], game.day.period_hours * charge[at]
        rows.append((period + 1, PRODUCTS[product], *figures, cause, reason))
    return pd.DataFrame(rows, columns=_COLUMNS)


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
    rows, columns = map(np.arange, follower.limits)
    limits = follower.program.select(rows, columns).fixed(follower.inputs, inputs)
    soft = np.array([not name.startswith(_EQUIPMENT) for name in limits.row_names])
    aimless = attrs.evolve(limits, cost=np.zeros(limits.columns))
    least = solver.solve(with_slack(aimless, soft, np.ones(limits.rows))[0])
    if not least.found:
        return "a limit on reactive power"
    return str(limits.row_names[np.argmax(limits.row_violations(least.values[: limits.columns]))])
