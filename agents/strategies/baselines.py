"""The two benchmarks: the price taker, and bidding at marginal cost."""

import datetime
import math
from collections.abc import Iterator
from typing import Literal, Self

import attrs
import numpy as np

from derbid.agents.game import Game
from derbid.agents.planner import at_no_cost, incumbent_of
from derbid.agents.strategies.firm import firmness, free_offers, lowest_offers, with_offers
from derbid.agents.strategies.lookahead import plan_ahead
from derbid.agents.strategies.strategy import Outcome, Outlook, Strategy
from derbid.agents.trading.imbalance import SAME_SALE
from derbid.agents.trading.tender import Tender
from derbid.algorithms.markets.clearing import prices_at
from derbid.algorithms.markets.single_level import Leader, under_bid_rules
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import (
    Assembly,
    Floats,
    Indices,
    Mask,
    Program,
    diagonal,
    numbered,
)
from derbid.algorithms.search.projection import add_distance
from derbid.grid.validation import InputError, Problem
from derbid.market import Bids, Day, Prices, Product, Scenario
from derbid.market.ensemble import same_clock
from derbid.market.products import PRODUCTS

FORECASTS = ("market", "yesterday", "profiles")

_IDLING = 1e-3  # for each MW that a unit moves, where the price is taken to be 1


@attrs.frozen(kw_only=True, eq=False, slots=False, getstate_setstate=True)
class PriceTaker(Strategy):
    """Bids the best schedule for a forecast, so that it is sold unless the price is below cost.

    Attributes:
        forecast: "market" is the market cleared without the aggregator, "yesterday" what it was
            paid the day before, and "profiles" the day's profiles `energy_price`, `up_price` and
            `down_price`. `Prices` are taken as they are.
        last: The day before, where the forecast needs it.
    """

    forecast: Literal["market", "yesterday", "profiles"] | Prices = "market"
    last: Outcome | None = attrs.field(default=None, repr=False)

    def bid(self, outlook: Outlook) -> Tender:
        prices = [self.expected_prices(each) for each in (outlook, *outlook.ahead)]
        blind = self.forecast == "yesterday"
        if blind:  # not even the per-unit base may follow from the prices to come
            typical = float(np.median(abs(prices[0].energy)))
            ahead = tuple(each.imagining(price=typical) for each in outlook.ahead)
            outlook = attrs.evolve(outlook.imagining(price=typical), ahead=ahead)
        if blind and self._yesterday(outlook) is None:
            return _in_the_dark(outlook, prices, self.respect_feeder)

        def leader(seen: Outlook) -> Leader:
            return at_prices(seen, prices[seen.days_off - outlook.days_off])

        def bid(seen: Outlook) -> Tender:
            game = seen.game
            search = seen.planner.search(leader(seen), game.followers)
            plan = incumbent_of(search)
            return Tender(
                bids=_at_own_cost(seen, plan.values, prices[0], blind),
                planned_profit=game.profit(plan.objective),
                plan=plan,
                search=search,
            )

        return plan_ahead(outlook, bid, lambda later: leader(later).program, self.respect_feeder)

    def expected_prices(self, outlook: Outlook) -> Prices:
        """The prices that it plans on, given the `outlook`. Override it to bring a forecast."""
        day = outlook.day
        if isinstance(self.forecast, Prices):
            return _one_for_each_period(self.forecast, day)
        if self.forecast == "profiles":
            return Prices.of({product: day.profile(f"{product}_price") for product in day.products})
        if self.forecast == "yesterday":
            return self._yesterday(outlook) or Prices.of({Product.ENERGY: np.ones(day.periods)})
        return outlook.prices_alone()

    def observe(self, outcome: Outcome) -> Self:
        return attrs.evolve(self, last=outcome) if self.forecast == "yesterday" else self

    @property
    def learns(self) -> bool:
        return self.forecast == "yesterday" or type(self).observe is not PriceTaker.observe

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        if not isinstance(self.forecast, Prices) and str(self.forecast) not in FORECASTS:
            fix = f"Give Prices, or one of {', '.join(FORECASTS)}"
            yield Problem(field="forecast", fault="it is of no known kind", fix=fix)

    def _yesterday(self, outlook: Outlook) -> Prices | None:
        """Yesterday's prices at the same time on the clock, should the days differ in length."""
        last, day = self.last, outlook.day
        eve = day.date and day.date - datetime.timedelta(1 + outlook.days_off)
        if last is None or last.error is not None or eve is None or last.day.date != eve:
            return outlook.prices_yesterday()
        return Prices.from_array(last.prices.to_array()[:, same_clock(day, last.day)])


def at_prices(outlook: Outlook, prices: Prices) -> Leader:
    """The aggregator at fixed prices. What the ISO need not take at them is not sold."""
    game = outlook.game
    program = under_bid_rules(game.fleet.program, game.auction.market)
    withheld = firmness(outlook).withheld(game.auction.by_row(prices))
    return Leader.gaining(
        program.fixed(withheld, np.zeros(len(withheld))), game.profit_terms(prices)
    )


def _in_the_dark(outlook: Outlook, flat: list[Prices], respect_feeder: bool) -> Tender:
    """With no prices to go by, the units are offered at cost, and stores move only as they must."""

    def taking(seen: Outlook) -> Program:
        game = seen.game
        assembly = Assembly.starting_from(_taking(seen, flat[seen.days_off - outlook.days_off]))
        outputs = game.fleet.output_mw[scheduled_units(game)].ravel()
        add_distance(assembly, outputs, np.zeros(len(outputs)), _IDLING / game.base.price)
        return assembly.program()

    tender = plan_ahead(outlook, lambda seen: _at_cost(seen, taking(seen)), taking, respect_feeder)
    note = "No prices of the day before are known, so the units are offered at their cost."
    return attrs.evolve(tender, planned_profit=math.nan, horizon=None, notes=(note,))


def _at_own_cost(outlook: Outlook, plan: Floats, forecast: Prices, blind: bool) -> Bids:
    """The plan's bids. What units could give up in one period alone is offered at their cost.

    One offer covers the whole range, and beside up reserve it must be high enough that the ISO
    does not take energy instead, which storage could not deliver. There the offer stands in for
    a self-schedule, so it is set by the prices at which the plan would clear, unless one is `blind`
    to the day's market.
    """
    game, own, market = outlook.game, outlook.game.fleet, outlook.game.auction.market
    prices = forecast
    if not blind and plan[own.award_columns.up_mw].max() > SAME_SALE:
        sales = market.sales @ plan[market.trade_links]
        cleared = prices_at(market, sales, outlook.planner.workers.solver)
        prices = forecast if cleared is None else game.auction.prices(cleared)
    least = lowest_offers(outlook, plan, prices)
    free = np.array([unit.flexible for unit in game.units]) & ~scheduled_units(game)
    if not free.any() or not free_offers(game).all():
        return with_offers(game, plan, least)
    held, energy = own.output_mw[~free].ravel(), own.award_columns.flexible_mw
    rest = under_bid_rules(own.program, market).fixed(held, plan[held])
    lowest = _furthest(outlook, rest, energy, -1, [])
    above = plan[: len(lowest)] - lowest
    room, saved = above[energy], above[own.costs_of(free)].sum(axis=0)
    cost = game.base.price * saved / np.where(room > SAME_SALE, room, np.inf)
    # A unit that the feeder needs is planned at a loss, and must not be priced out.
    at_cost = (room > SAME_SALE) & (least.energy <= cost) & (cost < forecast.energy + forecast.down)
    offers = Prices.of({Product.ENERGY: np.where(at_cost, cost, least.energy)})
    bids = with_offers(game, plan, offers)
    widest = np.minimum(bids.flexible_min_mw, game.base.mw * lowest[energy])
    # One that runs only for the sake of its down reserve is given up with that reserve.
    widened = np.where(at_cost & (cost < forecast.energy), widest, bids.flexible_min_mw)
    return attrs.evolve(bids, flexible_min_mw=widened)


def scheduled_units(game: Game) -> Mask:
    """By unit, whether it stores energy or otherwise couples periods, so that no offer suits it."""
    stores = np.array([unit.name in game.fleet.stored_mwh for unit in game.units])
    return np.asarray(stores | (game.fleet.couples_periods & [u.flexible for u in game.units]))


def _one_for_each_period(prices: Prices, day: Day) -> Prices:
    given = {product: np.asarray(getattr(prices, product), dtype=float) for product in PRODUCTS}
    for product, values in given.items():
        if values.shape != (day.periods,) or not np.isfinite(values).all():
            fault, fix = "it does not fit the day", f"Give {day.periods} finite numbers"
            raise InputError(Problem(field=f"forecast.{product}", fault=fault, fix=fix))
    return Prices(**given)


class MarginalCost(Strategy):
    """Offers the flexible units' whole range at their cost for each MWh, and reserve for nothing.

    One offer cannot express what stored energy is worth, and the ISO could turn storage's reserve
    into energy that is not there. So storage and PV follow a price taker's schedule, and storage
    sells no reserve. The planned profit is that schedule's, at the prices of the market alone
    and before the cost of reactive power.
    """

    def bid(self, outlook: Outlook) -> Tender:
        def taking(seen: Outlook) -> Program:
            return _taking(seen, seen.prices_alone())

        return plan_ahead(
            outlook, lambda seen: _at_cost(seen, taking(seen)), taking, self.respect_feeder
        )


def _taking(outlook: Outlook, prices: Prices) -> Program:
    stores = outlook.game.fleet.output_mw[scheduled_units(outlook.game)]
    return _without_reserve(at_prices(outlook, prices).program, stores)


def _at_cost(outlook: Outlook, taking: Program) -> Tender:
    """The bids of `MarginalCost`, where stores and PV follow the optimum of `taking`."""
    game, plan = outlook.game, outlook.game.fleet
    stores = scheduled_units(game)
    flexible = np.array([unit.flexible for unit in game.units])
    free = at_no_cost(game.followers)
    search = outlook.planner.search(Leader(program=taking), free, share=0.3)
    taken = incumbent_of(search)

    settled = np.r_[
        plan.output_mw[stores].ravel(), plan.output_mw[~flexible, Scenario.NORMAL].ravel()
    ]
    rest = under_bid_rules(plan.program, game.auction.market)
    rest = rest.fixed(settled, taken.values[settled])
    award = plan.award_columns
    energy, up, down = award.flexible_mw, award.up_mw, award.down_mw
    lowest, highest = (_furthest(outlook, rest, energy, way, free) for way in (-1, 1))
    low, high = lowest[energy], np.maximum(lowest[energy], highest[energy])
    dearer = (highest - lowest)[plan.costs_of(flexible & ~stores)].sum(axis=0)
    cost = np.divide(dearer, high - low, out=np.zeros(len(low)), where=high - low > SAME_SALE)
    mw, price = game.base.mw, game.base.price
    bids = outlook.bids(
        flexible_min_mw=mw * low,
        flexible_max_mw=mw * high,
        inflexible_mw=game.bids(taken.values).inflexible_mw,
        energy_offer=(price * cost).clip(outlook.iso.lowest_offer, outlook.iso.energy_price_cap),
        up_max_mw=mw * _furthest(outlook, rest, up, 1, [])[up].clip(0),
        down_max_mw=mw * _furthest(outlook, rest, down, 1, [])[down].clip(0),
    )
    return Tender(bids=bids, planned_profit=game.profit(taken.objective), search=search)


def _without_reserve(program: Program, outputs: Indices) -> Program:
    """The program with these outputs, by unit, scenario and period, alike in all scenarios."""
    assembly, normal = Assembly.starting_from(program), outputs[:, Scenario.NORMAL].ravel()
    count = len(normal)
    for scenario in (Scenario.UP, Scenario.DOWN):
        terms = [(diagonal(1, count), normal), (diagonal(-1, count), outputs[:, scenario].ravel())]
        assembly.add_rows(numbered(f"no_{scenario.label}_reserve", count), terms, 0.0, 0.0)
    return assembly.program()


def _furthest(
    outlook: Outlook, program: Program, columns: Indices, way: int, followers: list[Follower]
) -> Floats:
    """The cheapest decisions that take these columns furthest up or down."""
    push = np.zeros(program.columns)
    push[columns] = -way
    leader = Leader(program=attrs.evolve(program, cost=push, offset=0.0))
    ends = outlook.planner.best(leader, followers, share=0.3).values[columns]
    return outlook.planner.best(Leader(program=program.fixed(columns, ends))).values
