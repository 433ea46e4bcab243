"""What each realisation holds for the aggregator: its units' limits and its sales' prices."""

from typing import NamedTuple, Self

import attrs
import numpy as np

from derbid.agents.auction import price_steps
from derbid.agents.exchange import GivenPrices, Zone
from derbid.agents.fleet_model import FleetModel
from derbid.agents.game import Game
from derbid.agents.trading.evaluation import BATCH, Replay
from derbid.algorithms.markets.single_level import under_bid_rules
from derbid.algorithms.milp.intervals import Interval, implied_bounds
from derbid.algorithms.model.program import Floats
from derbid.algorithms.solvers.interface import Solver
from derbid.algorithms.solvers.runtime import Workers
from derbid.market import Ensemble, OfferBook, Product
from derbid.market.curves import ResidualDemand

_BEYOND = 1e-3  # in per-unit; prices are traced this far past the units' reach

_Curve = tuple[Floats, Floats]  # prices, and the sales at which they change


class _Seen(NamedTuple):
    plan: FleetModel | None
    reach: Interval
    curves: list[_Curve]


@attrs.frozen(kw_only=True, eq=False)
class FittingSample:
    """An ensemble as a fit needs it, in per-unit. Sales are by product and then by period.

    Attributes:
        plans: By realisation, the aggregator's fragment; the forecast's own where they are alike.
        reach: The sales that the units may make in any realisation.
        demand: For each sale, its prices while the other sales are those of `reference`.
    """

    weights: Floats
    plans: list[FleetModel]
    reach: Interval
    reference: Floats
    demand: list[ResidualDemand]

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
        )

    def prices_at(self, sales: Floats) -> Floats:
        """By realisation and sale."""
        return np.hstack([each.price_at(sales[[at]]) for at, each in enumerate(self.demand)])


def _look_at(replay: Replay, ensemble: Ensemble, reference: Floats, solver: Solver) -> list[_Seen]:
    seen, known, usual = [], replay.game, _reach(replay.game, replay.game.fleet)
    curved = any(rival.bids and rival.bids.steps for rival in known.day.rivals)
    by_merit = type(replay.iso) is Zone and known.day.products == (Product.ENERGY,) and not curved
    steady = by_merit and not any(offer.profile for offer in replay.iso.offers)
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
        elif by_merit and isinstance(iso, Zone):
            book = known.auction.offers if steady and iso is replay.iso else iso.offer_book(day)
            curves = _merit_order(
                known, iso, book, iso.demand_mw(day)[0], Interval(lowest, highest)
            )
        else:
            market = replay.game_on(realisation).auction.market
            traced = dict(price_steps(market, reference, lowest, highest, solver))
            steps = (np.array(traced[place]) for place in range(len(reference)))
            curves = [(each[:, 2], each[:-1, 1]) for each in steps]
        seen.append(_Seen(None if plan is known.fleet else plan, reach, curves))
    return seen


def _reach(game: Game, plan: FleetModel) -> Interval:
    market, widest = game.auction.market, 2 * game.fleet_mw / game.base.mw
    if plan.program.columns != game.fleet.program.columns:
        plan = game.fleet
    bounds = implied_bounds(under_bid_rules(plan.program, market))
    box = bounds.pick(market.trade_links).image(market.sales)
    return Interval(*(np.nan_to_num(end, posinf=widest, neginf=-widest) for end in box))


def _merit_order(
    game: Game, zone: Zone, book: OfferBook, demand_mw: Floats, reach: Interval
) -> list[_Curve]:
    """In a zone that trades only energy, each further sale displaces the dearest offer."""
    curves, sizes = [], book.highest_mw - book.lowest_mw
    for period, (low, high) in enumerate(zip(*reach, strict=True)):
        held = np.flatnonzero(sizes[:, period])
        levels, level_of = np.unique(-book.energy_price[held, period], return_inverse=True)
        displaced = np.r_[0.0, np.bincount(level_of, sizes[held, period]).cumsum()]
        ends = (demand_mw[period] - book.highest_mw[:, period].sum() + displaced) / game.base.mw
        prices = np.r_[zone.energy_price_cap, -levels, zone.energy_price_floor] / game.base.price
        first, last = np.searchsorted(ends, [low, high])
        curves.append((prices[first : last + 1], ends[first:last]))
    return curves
