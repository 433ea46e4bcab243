"""The baseline that schedules against a forecast, as if its sales moved no price."""

import datetime
from collections.abc import Iterator
from typing import Literal, Self

import attrs
import numpy as np

from derbid.agents.strategies.firm import firmness, with_offers
from derbid.agents.strategies.outlook import Outlook, Tender
from derbid.agents.strategies.strategy import Outcome, Strategy
from derbid.algorithms.linear.program import Program
from derbid.algorithms.markets.leader import Leader, under_bid_rules
from derbid.grid.errors import InputError, Problem
from derbid.market import Day, Prices
from derbid.market.clearing import PRODUCTS

FORECASTS = ("market", "yesterday", "profiles")

_CLOCKS_CHANGE_AT = 2.0  # hours after midnight


@attrs.frozen(kw_only=True, eq=False, slots=False, getstate_setstate=True)
class PriceTaker(Strategy):
    """Bids the best schedule for a forecast: energy at the forecast price, reserve for nothing.

    Attributes:
        forecast: "market" is the market cleared without the aggregator, "yesterday" what it was
            paid the day before, and "profiles" the day's profiles `energy_price`, `up_price` and
            `down_price`. `Prices` are taken as they are.
        last: The day before, where the forecast needs it.
    """

    forecast: Literal["market", "yesterday", "profiles"] | Prices = "market"
    last: Outcome | None = attrs.field(default=None, repr=False)

    def bid(self, outlook: Outlook) -> Tender:
        game, prices = outlook.game, self.expected_prices(outlook)
        plan = outlook.planner.best(Leader(program=at_prices(outlook, prices)), game.followers)
        offers = prices.to_array() * [[1], [0], [0]]
        notes = []
        if self.forecast == "yesterday" and self._yesterday(outlook.day) is None:
            notes.append("The day before was not played, so the forecast is the market alone.")
        return Tender(
            bids=with_offers(game, plan.values, offers),
            planned_profit=-plan.objective,
            plan=plan,
            notes=tuple(notes),
        )

    def expected_prices(self, outlook: Outlook) -> Prices:
        day = outlook.day
        if isinstance(self.forecast, Prices):
            return _one_for_each_period(self.forecast, day)
        if self.forecast == "profiles":
            return Prices(**{product: day.profile(f"{product}_price") for product in PRODUCTS})
        return self._yesterday(day) or outlook.prices_alone()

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

    def _yesterday(self, day: Day) -> Prices | None:
        """Yesterday's prices at the same time on the clock, should the days differ in length."""
        last = self.last
        if last is None or day.date is None or last.day.date != day.date - datetime.timedelta(1):
            return None
        periods = np.arange(day.periods)
        periods[round(_CLOCKS_CHANGE_AT / day.period_hours) :] += last.day.periods - day.periods
        return Prices.from_array(last.prices.to_array().take(periods, axis=1, mode="clip"))


def at_prices(outlook: Outlook, prices: Prices) -> Program:
    """Minus the profit at fixed prices. What the ISO need not take at them is not sold."""
    game, market, flat = outlook.game, outlook.game.auction.market, prices.to_array().ravel()
    program = under_bid_rules(game.plan.program, market)
    cost = program.cost.copy()
    cost[market.trade_links] -= market.revenue_weight * (market.sales.T @ flat)
    withheld = firmness(game, outlook.iso).withheld(flat)
    return attrs.evolve(program.fixed(withheld, np.zeros(len(withheld))), cost=cost)


def _one_for_each_period(prices: Prices, day: Day) -> Prices:
    given = {product: np.asarray(getattr(prices, product), dtype=float) for product in PRODUCTS}
    for product, values in given.items():
        if values.shape != (day.periods,) or not np.isfinite(values).all():
            fault, fix = "it does not fit the day", f"Give {day.periods} finite numbers"
            raise InputError(Problem(field=f"forecast.{product}", fault=fault, fix=fix))
    return Prices(**given)
