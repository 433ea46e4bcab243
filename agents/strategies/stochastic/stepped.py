"""Energy bids that depend on the price: a monotone staircase for each period.

A realisation's residual demand crosses a staircase once, on a tread or on a riser. So the mean
profit is a sum along the staircase, and dynamic programming finds the best one on a grid. Units
that couple periods enter through cutting planes of what a day's awards cost to deliver.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, cast

import attrs
import numpy as np

from derbid.agents.strategies.baselines import scheduled_units
from derbid.agents.strategies.stochastic.sample import FittingSample
from derbid.agents.strategies.stochastic.two_stage import FittedSchedule
from derbid.agents.strategies.strategy import Outlook
from derbid.agents.trading.imbalance import SAME_SALE, add_imbalance
from derbid.algorithms.markets.single_level import under_bid_rules
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program, diagonal
from derbid.market import Bids, EnergySteps
from derbid.market.curves import ResidualDemand

_SALES = 60  # intervals of the grid
_MOST_OFFERS = 64
_TICK = 0.02  # in per-unit, between an offer and the price that it undercuts or outbids
_NARROW = 1e-7  # in per-unit; among equally good staircases, it picks the narrowest
_USUAL_MISS = 0.25  # of a period's range of awards
_CUTS_A_ROUND = 25
_COUPLING = (0.0, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.0)  # its weight, round by round
_OFFERED_AFTER = (1, 7)  # rounds

Cost = Callable[[Floats], Floats]
"""From awards by realisation and grid point, to what each costs for an hour."""


class Staircase(NamedTuple):
    """Step k runs from `sales[k]` to `sales[k + 1]` and asks `offers[k]`."""

    sales: Floats
    offers: Floats

    def awards(self, demand: ResidualDemand) -> Floats:
        """By realisation."""
        taken = np.minimum(demand.sale_at(self.offers), self.sales[1:])
        return np.asarray(taken.max(axis=1).clip(self.sales[0]))


def best_staircase(
    demand: ResidualDemand,
    weights: Floats,
    grid: Staircase,
    steps: int,
    cost: Cost,
    beside: float = 0.0,
) -> Staircase:
    """The staircase on a grid of sales and offers with the highest mean of revenue less cost.

    No offer of the grid may equal a price. `beside` is sold as well, at the same price.
    """
    sales, offers = grid
    prices, crossings = demand.price_at(sales), demand.sale_at(offers).clip(sales[0], sales[-1])
    riser = weights[:, None] * (
        prices * (sales + beside) - cost(np.broadcast_to(sales, prices.shape))
    )
    tread = weights[:, None] * (offers * (crossings + beside) - cost(crossings))
    # By sale and offer, sums over the realisations that cross below or to the left of that corner.
    passed = prices[:, :, None] < offers
    up, along = np.einsum("rs,rso->so", riser, passed), np.einsum("ro,rso->so", tread, passed)
    along -= _NARROW * sales[:, None]

    reached, trail = up, []
    for step in range(steps):
        if step:
            best, lower = _running_best((reached - up).T)
            reached = best.T + up
        else:
            lower = np.zeros(up.T.shape, dtype=np.intp)
        best, start = _running_best(reached - along)
        reached = best + along
        trail.append((start, lower.T))
    total = reached - up + riser.sum(axis=0)[:, None]
    sale, offer = map(int, np.unravel_index(total.argmax(), total.shape))
    corners = [sale], list[int]()
    for start, lower in reversed(trail):
        corners[1].append(offer)
        corners[0].append(sale := start[sale, offer])
        offer = lower[sale, offer]
    return Staircase(sales[corners[0][::-1]], offers[corners[1][::-1]])


def _running_best(values: Floats) -> tuple[Floats, Indices]:
    """Down each column, the maximum so far and the last row that has it."""
    best = np.maximum.accumulate(values)
    return best, np.maximum.accumulate(np.where(values == best, np.arange(len(values))[:, None], 0))


class SteppedBids:
    """Turns a schedule's flexible energy into curves, in the periods without a sale of reserve."""

    def __init__(
        self, outlook: Outlook, sample: FittingSample, schedule: FittedSchedule, steps: int
    ) -> None:
        self._outlook, self._schedule, self._steps = outlook, schedule, steps
        self._weights, game, decisions = sample.weights, outlook.game, schedule.decisions
        award, self._solver = game.fleet.award_columns, outlook.planner.workers.solver
        self._energy, self._planned = award.flexible_mw, decisions[award.flexible_mw]
        self._beside = schedule.bids.inflexible_mw / game.base.mw
        self._demand = [
            attrs.evolve(demand, ends=demand.ends - beside)
            for demand, beside in zip(sample.demand, self._beside, strict=False)
        ]
        self._open = decisions[award.up_mw] + decisions[award.down_mw] <= SAME_SALE
        self._flexible = np.array([unit.flexible for unit in game.units])
        self._scheduled = scheduled_units(game)
        self._program = under_bid_rules(game.fleet.program, game.auction.market).relaxed()
        self._program = self._holding(np.r_[award.up_mw, award.down_mw], self._program)
        self._program = self._holding(self._energy[~self._open], self._program)

    def candidates(self) -> Iterator[tuple[str, Bids]]:
        """Curves for the units that are free in each period. With several steps, also curves for
        all flexible units, which may then miss their awards."""
        if not self._open.any():
            return
        slopes = np.array([[np.inf], [-np.inf]])
        if (self._flexible & ~self._scheduled).any() and (table := self._running_costs()):
            yield "curves for free units", self._bids(list(self._separately(*table)))
            rises = np.diff(table[1], axis=0) / np.diff(table[0], axis=0).clip(SAME_SALE)
            slopes = np.array([rises.min(axis=0), rises.max(axis=0)])
        if self._steps > 1 and (self._flexible & self._scheduled).any():
            for number, stairs in enumerate(self._together(*slopes), 1):
                yield f"curves for all units {number}", self._bids(stairs)

    def _running_costs(self) -> tuple[Floats, Floats] | None:
        """By grid point and period, awards and their hourly cost, with storage as scheduled."""
        plan = self._outlook.game.fleet
        program = self._holding(plan.output_mw[self._scheduled].ravel(), self._program)
        ends = []
        with self._solver.load(program) as session:
            for way in (1.0, -1.0):
                session.set_cost(
                    np.where(np.isin(np.arange(program.columns), self._energy), way, 0.0)
                )
                if not (furthest := session.solve()).found:
                    return None
                ends.append(furthest.values[self._energy])
            session.set_cost(program.cost)
            awards, costs = np.linspace(ends[0], ends[1], _SALES + 1), []
            for row in awards:
                session.set_bounds(self._energy, row, row)
                values = session.solve().require_optimal("The units' dispatch").values
                costs.append(values[plan.costs_of(self._flexible)].sum(axis=0))
        return awards, np.array(costs)

    def _separately(self, awards: Floats, costs: Floats) -> Iterator[Staircase]:
        for period in range(len(self._energy)):
            cost = cast(Cost, partial(np.interp, xp=awards[:, period], fp=costs[:, period]))
            yield self._fit(period, awards[0, period], awards[-1, period], cost)

    def _together(self, least_slope: Floats, most_slope: Floats) -> Iterator[list[Staircase]]:
        """Coordinate ascent over the periods. At first the units' links are only priced, and then
        an award that they cannot meet weighs more with each round."""
        game, periods = self._outlook.game, len(self._energy)
        price = self._schedule.marginal_cost[:periods]
        spread = self._outlook.imbalance_premium * np.maximum(abs(price), np.median(abs(price)))
        lowest, highest = self._range()
        spread += (1 + self._outlook.imbalance_premium) * self._price_impact(highest - lowest)
        program, rows = self._delivery(
            np.maximum(price + spread, most_slope), np.minimum(price - spread, least_slope)
        )
        awards = np.tile(self._planned, (len(self._weights), 1))
        planes = np.empty((0, periods + 1))  # slopes, less the prices, and then an intercept
        with self._solver.load(program) as session:
            for round_number, weight in enumerate(_COUPLING):
                self._outlook.planner.workers.clock.check()
                for row in np.roll(awards, -_CUTS_A_ROUND * round_number, axis=0)[:_CUTS_A_ROUND]:
                    session.set_row_bounds(rows, row, row)
                    found = session.solve().require_optimal("The units' dispatch")
                    slopes = found.duals[rows] / game.day.period_hours
                    plane = np.r_[
                        slopes - price, found.objective / game.day.period_hours - slopes @ row
                    ]
                    planes = np.unique(np.vstack([planes, plane.round(6)]), axis=0)
                heights, stairs = awards @ planes[:, :-1].T + planes[:, -1], {}
                for period in np.random.default_rng(round_number).permutation(periods).tolist():
                    heights -= np.outer(awards[:, period], planes[:, period])
                    cost = partial(
                        _on_planes, price[period], weight * planes[:, period], weight * heights
                    )
                    stairs[period] = self._fit(period, lowest[period], highest[period], cost)
                    awards[:, period] = stairs[period].awards(self._demand[period])
                    heights += np.outer(awards[:, period], planes[:, period])
                if round_number in _OFFERED_AFTER:
                    yield [stairs[period] for period in range(periods)]

    def _price_impact(self, widths: Floats) -> Floats:
        """By period, how far a usual deviation from the schedule moves the price, on average."""
        ends = self._planned[:, None] + _USUAL_MISS * np.outer(widths, [-1, 1])
        prices = [self._weights @ d.price_at(x) for d, x in zip(self._demand, ends, strict=True)]
        return np.asarray(np.array(prices) @ [0.5, -0.5])

    def _delivery(self, short_cost: Floats, surplus_worth: Floats) -> tuple[Program, Indices]:
        """The units' LP with imbalance at these prices, and the rows that take the awards."""
        assembly, count = Assembly.starting_from(self._program), len(self._energy)
        delivered = [(diagonal(1, count), self._energy)]
        short, surplus, rows = add_imbalance(assembly, delivered, np.zeros(count))
        hours = self._outlook.day.period_hours
        assembly.add_cost(np.r_[short, surplus], hours * np.r_[short_cost, -surplus_worth])
        return assembly.program(), rows

    def _range(self) -> tuple[Floats, Floats]:
        """By period, the least and the most that the units can deliver in that period alone."""
        ends, unit = np.tile(self._planned, (2, 1)), np.zeros(self._program.columns)
        with self._solver.load(self._program) as session:
            for period in np.flatnonzero(self._open):
                for side, way in enumerate((1.0, -1.0)):
                    unit[self._energy] = way * (np.arange(len(self._energy)) == period)
                    session.set_cost(unit.copy())
                    if (furthest := session.solve()).found:
                        ends[side, period] = furthest.values[self._energy[period]]
        return ends[0], ends[1]

    def _fit(self, period: int, low: float, high: float, cost: Cost) -> Staircase:
        iso, base, demand = self._outlook.iso, self._outlook.game.base, self._demand[period]
        floor, cap = iso.lowest_offer / base.price, iso.energy_price_cap / base.price
        if not self._open[period]:
            low = high = self._planned[period]
        usual = np.clip([0.0, self._planned[period]], low, high)
        sales = np.unique(np.r_[np.linspace(low, high, _SALES + 1), usual])
        levels = np.unique(demand.prices)
        ticks = np.minimum(np.diff(levels) / 2, _TICK)
        offers = np.unique(np.r_[levels - np.r_[_TICK, ticks], levels + np.r_[ticks, _TICK]])
        offers = offers[(floor <= offers) & (offers <= cap)]
        if len(offers) > _MOST_OFFERS:
            offers = offers[np.linspace(0, len(offers) - 1, _MOST_OFFERS).astype(int)]
        grid = Staircase(sales, offers if len(offers) else np.array([floor]))
        return best_staircase(demand, self._weights, grid, self._steps, cost, self._beside[period])

    def _holding(self, columns: Indices, program: Program) -> Program:
        return program.fixed(columns, self._schedule.decisions[columns])

    def _bids(self, stairs: list[Staircase]) -> Bids:
        base, bids = self._outlook.game.base, self._schedule.bids
        sales = np.array([each.sales for each in stairs]).T * base.mw
        offers = np.array([each.offers for each in stairs]).T * base.price
        sales = np.where(self._open, sales, bids.flexible_max_mw)
        sales[0] = np.where(self._open, sales[0], bids.flexible_min_mw)
        offers = np.where(self._open, offers, bids.energy_offer)
        return attrs.evolve(
            bids,
            flexible_min_mw=sales[0],
            flexible_max_mw=sales[-1],
            energy_offer=offers[0],
            steps=EnergySteps(from_mw=sales[1:-1], price=offers[1:]) if self._steps > 1 else None,
        )


def _on_planes(price: float, slopes: Floats, heights: Floats, awards: Floats) -> Floats:
    """The price of awards plus the highest plane. `heights` is by realisation and plane."""
    levels, level_of = np.unique(slopes, return_inverse=True)
    highest = np.full(awards.shape, -np.inf)
    for index, slope in enumerate(levels):
        height = heights[:, level_of == index].max(axis=1, keepdims=True)
        np.maximum(highest, height + slope * awards, out=highest)
    return np.asarray(price * awards + highest)
