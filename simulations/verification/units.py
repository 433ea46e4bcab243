"""Whether the aggregator and its units can do what a claim says."""

import attrs
import numpy as np

from derbid.agents.game import Game
from derbid.algorithms.followers.audit import nearest_point
from derbid.algorithms.linear.assembly import Assembly, diagonal
from derbid.algorithms.linear.program import Floats, Indices, numbered
from derbid.algorithms.solvers.solver import Solver
from derbid.market import Award, Scenario
from derbid.simulations.results.claim import Claim

LIMIT_TOLERANCE = 1e-6
"""In MW, MWh, Mvar or per unit: how far a value may be beyond a limit."""


def check_units(
    game: Game, claim: Claim, solver: Solver, *, as_awarded: bool
) -> tuple[Floats, list[str]]:
    """The units' hourly costs, and whatever keeps the aggregator from acting as claimed.

    Only `as_awarded` must the schedule also fit the bids and deliver the award.
    """
    assembly, rows = Assembly.starting_from(game.plan.program), _schedule_rows(game, claim)
    if as_awarded:
        rows += _trade_rows(assembly, game, claim)
    labels = [label for label, _, _ in rows]
    columns, claimed = np.array([row[1] for row in rows]), np.array([row[2] for row in rows])
    given = np.isfinite(claimed)
    nearest = nearest_point(assembly.program(), columns[given], claimed[given], solver)
    rules = "the units' limits" + ", the bids and the award" * as_awarded
    faults = [
        f"period {period + 1}: {labels[row]} is {claimed[row, period]:.7g}; the nearest that fits "
        f"{rules} is {nearest[columns[row, period]] + 0.0:.7g}"
        for row, period in np.argwhere(~(abs(nearest[columns] - claimed) <= LIMIT_TOLERANCE))
    ]
    return nearest[game.plan.hourly_cost], faults


# A label, and by period the plan's columns and their claimed values.
_Row = tuple[str, Indices, Floats]


def _schedule_rows(game: Game, claim: Claim) -> list[_Row]:
    plan, schedule, missing = game.plan, claim.schedule, np.full(game.day.periods, np.nan)
    return [
        (f"p_mw of {unit.name} in scenario {s.label}", plan.output_mw[n, s], schedule.p_mw[n, s])
        for n, unit in enumerate(game.units)
        for s in Scenario
    ] + [
        (f"stored_mwh of {name}", columns, schedule.stored_mwh.get(name, missing))
        for name, columns in plan.stored_mwh.items()
    ]


def _trade_rows(assembly: Assembly, game: Game, claim: Claim) -> list[_Row]:
    market, award, bids = game.auction.market, claim.award.to_array(), claim.bids.terms()
    names = numbered("sale", award.size)
    sales = assembly.add_columns(names, lower=-np.inf)
    terms = [(market.sales, market.trade_links), (diagonal(-1, award.size), sales)]
    assembly.add_rows(names, terms, 0.0, 0.0)
    return [
        *zip(bids, game.plan.bids, bids.values(), strict=True),
        *zip(attrs.fields_dict(Award), sales.reshape(award.shape), award, strict=True),
    ]
