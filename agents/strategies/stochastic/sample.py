"""What each realisation holds for the aggregator: its units' limits and its sales' prices."""

from typing import NamedTuple, Self

import attrs
import numpy as np

from derbid.agents.exchange import GivenPrices
from derbid.agents.fleet_model import FleetModel
from derbid.agents.game import Game
from derbid.agents.price_curves import price_steps
from derbid.agents.trading.evaluation import BATCH, Replay
from derbid.algorithms.markets.single_level import under_bid_rules
from derbid.algorithms.milp.intervals import Interval, implied_bounds
from derbid.algorithms.model.program import Floats
from derbid.algorithms.solvers.interface import Solver
from derbid.algorithms.solvers.runtime import Workers
from derbid.market import Ensemble
from derbid.market.curves import ResidualDemand
from derbid.market.settlement import given_rates

_BEYOND = 1e-3  # in per-unit; prices are traced this far past the units' reach

_Curve = tuple[Floats, Floats]  # prices, and the sales at which they change


class _Seen(NamedTuple):
    plan: FleetModel | None
    reach: Interval
    curves: list[_Curve]
    given: tuple[Floats, Floats] | None


@attrs.frozen(kw_only=True, eq=False)
class FittingSample:
    """An ensemble as a fit needs it, in per-unit. Sales are by product and then by period.

    Attributes:
        plans: By realisation, the aggregator's fragment; the forecast's own where they are alike.
        reach: The sales that the units may make in any realisation.
        demand: For each sale, its prices while the other sales are those of `reference`.
        given: By realisation, the case's own prices of imbalance, if it has any.
    """

    weights: Floats
    plans: list[FleetModel]
    reach: Interval
    reference: Floats
    demand: list[ResidualDemand]
    given: list[tuple[Floats, Floats] | None]

    @classmethod
    def of(cls, replay: Replay, ensemble: Ensemble, reference: Floats, workers: Workers) -> Self:
        game, unchecked = replay.game, replay.unchecked()
        tasks = [(unchecked, batch, reference) for batch in ensemble.batches(BATCH)]
        seen = [each for batch in workers.map(_look_at, tasks) for each in batch]
        return cls(
            weights=ensemble.weights,
            plans=[each.plan or game.fleet for each in seen],
            reach=Interval(
                np.min([each.reach.lower for each in seen], axis=0),
                np.max([each.reach.upper for each in seen], axis=0),
            ),
            reference=reference,
            demand=[ResidualDemand.of(row) for row in zip(*(e.curves for e in seen), strict=True)],
            given=[each.given for each in seen],
        )

    def prices_at(self, sales: Floats) -> Floats:
        """By realisation and sale."""
        return np.hstack([each.price_at(sales[[at]]) for at, each in enumerate(self.demand)])


def _look_at(replay: Replay, ensemble: Ensemble, reference: Floats, solver: Solver) -> list[_Seen]:
    seen, known, usual = [], replay.game, _reach(replay.game, replay.game.fleet)
    for realisation in ensemble:
        day, iso, plan = (
            realisation.day,
            replay.iso_on(realisation),
            replay.plan_on(realisation.day),
        )
        reach = usual if plan is known.fleet else _reach(known, plan)
        lowest = np.minimum(reach.lower, usual.lower) - _BEYOND
        highest = np.maximum(reach.upper, usual.upper) + _BEYOND
        if type(iso) is GivenPrices:
            prices = [day.profile(getattr(iso, f"{product}_price")) for product in day.products]
            curves = [(p, np.empty(0)) for p in np.reshape(prices, (-1, 1)) / known.base.price]
        else:
            market = replay.game_on(realisation, plan).auction.market
            traced = dict(price_steps(market, reference, lowest, highest, solver))
            steps = (np.array(traced[place]) for place in range(len(reference)))
            curves = [(each[:, 2], each[:-1, 1]) for each in steps]
        seen.append(
            _Seen(
                None if plan is known.fleet or plan.missed_mwh else plan,
                reach,
                curves,
                given_rates(day, known.base.price),
            )
        )
    return seen


def _reach(game: Game, plan: FleetModel) -> Interval:
    market, widest = game.auction.market, 2 * game.fleet_mw / game.base.mw
    if plan.program.columns != game.fleet.program.columns:
        plan = game.fleet
    bounds = implied_bounds(under_bid_rules(plan.program, market))
    box = bounds.pick(market.trade_links).image(market.sales)
    return Interval(*(np.nan_to_num(end, posinf=widest, neginf=-widest) for end in box))
