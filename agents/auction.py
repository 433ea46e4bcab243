"""A day's market as the ISO wrote it: takes bids in, and gives tables and price curves out."""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from derbid.algorithms.markets.clearing import Equilibrium, Market, Regret, audit, clear
from derbid.algorithms.markets.single_level import find_ties
from derbid.algorithms.model.program import Floats, Indices, Program
from derbid.algorithms.solvers.interface import Reloader, Session, Solver
from derbid.grid.errors import Problem, refuse
from derbid.market import Award, Bids, Clearing, Day, OfferBook, Prices, Product
from derbid.market.products import RESERVES, ByProduct

_BID_TOLERANCE = 1e-7


@attrs.frozen(kw_only=True, eq=False)
class Auction:
    """The ISO's fragment, with the positions of what a `Clearing` reports.

    The market's price rows are by product, for those that are traded, and then by period.
    """

    day: Day
    offers: OfferBook
    market: Market
    balance_rows: pd.DataFrame
    columns: dict[str, pd.DataFrame]

    def clear(self, bids: Bids, solver: Solver) -> Clearing:
        refuse(self.bid_problems(bids))
        demand_rows = np.union1d(self.balance_rows.to_numpy(), self.market.price_rows)
        return self._clearing(clear(self.market, bids.to_array().ravel(), demand_rows, solver))

    def audit(
        self, bids: Bids, award: Award, prices: Prices, solver: Solver
    ) -> tuple[Clearing, list[Regret]]:
        """Clear again, to see whether this award and these prices are an answer to the bids."""
        claim = self.by_row(award), self.by_row(prices)
        equilibrium, regrets = audit(self.market, bids.to_array().ravel(), *claim, solver)
        return self._clearing(equilibrium), regrets

    def tied_periods(self, bids: Bids, solver: Solver) -> list[int]:
        """The periods, from 1, in which another award or another price for it clears as well."""
        tied = find_ties(self.market, bids.to_array().ravel(), solver).reshape(-1, self.day.periods)
        return [int(period) + 1 for period in np.flatnonzero(tied.any(axis=0))]

    def bid_problems(self, bids: Bids) -> Iterator[Problem]:
        """What the market would not accept in these bids."""
        program, inputs = self.market.fragment.program, self.market.fragment.linking
        lower, upper = (
            b[inputs].reshape(-1, self.day.periods) for b in (program.lower, program.upper)
        )
        for (term, values), lows, highs in zip(bids.terms().items(), lower, upper, strict=True):
            outside = np.maximum(lows - values, values - highs) > _BID_TOLERANCE
            for period in np.flatnonzero(outside):
                yield Problem(
                    field=f"{term}, period {period + 1}",
                    fault=f"the market does not accept {values[period]:g}",
                    fix=f"Bid from {lows[period]:g} to {highs[period]:g}",
                )
        for period in np.flatnonzero(bids.flexible_min_mw > bids.flexible_max_mw + _BID_TOLERANCE):
            yield Problem(
                field=f"flexible_min_mw, period {period + 1}",
                fault="it is above flexible_max_mw",
                fix="Bid a range that is not empty",
            )

    def by_row(self, values: ByProduct) -> Floats:
        """A value for each of the market's price rows."""
        return np.concatenate([values[product] for product in self.day.products])

    def by_product(self, values: Floats) -> dict[Product, Floats]:
        """The reverse of `by_row`."""
        return dict(zip(self.day.products, values.reshape(-1, self.day.periods), strict=True))

    def prices(self, duals: Floats) -> Prices:
        """The prices that the duals of the price rows amount to."""
        return Prices.of(self.by_product(duals))

    def award(self, trade: Floats) -> Award:
        """The award that values of the market's `trade` columns amount to."""
        return Award.of(self.by_product(self.market.sales @ trade))

    def _clearing(self, cleared: Equilibrium) -> Clearing:
        sides = self.market.fragment.program.row_lower
        required = Award.of(self.by_product(sides[self.market.price_rows]))
        return Clearing(
            award=self.award(cleared.values[self.market.trade]),
            prices=self.prices(cleared.duals[self.market.price_rows]),
            cost=cleared.cost * self.day.period_hours,
            nodal_prices=_looked_up(cleared.duals, self.balance_rows),
            demand_mw=_looked_up(sides, self.balance_rows),
            required_mw=pd.DataFrame(
                {p.value: required[p] for p in RESERVES}, self.day.period_numbers
            ),
            **{name: _looked_up(cleared.values, table) for name, table in self.columns.items()},
        )


def _looked_up(values: Floats, positions: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(values[positions.to_numpy(np.intp)], positions.index, positions.columns)


CURVE_COLUMNS = ["period", "product", "from_mw", "to_mw", "price"]

_REACH = 1.25  # a curve runs this far beyond the day's largest sale
_LEAST_REACH_MW = 1.0
_SAME_PRICE = 1e-6
_SAME_MW = 1e-6


class _Tangent(NamedTuple):
    """What the other sellers cost at a sale, and the price, which is minus that cost's slope."""

    mw: float
    cost: float
    price: float


def price_curves(auction: Auction, award: Award, solver: Solver) -> pd.DataFrame:
    """The table of price_curves.csv: each price's steps, with all other sales as awarded."""
    market, sales, periods = auction.market, auction.by_row(award), auction.day.periods
    by_product = sales.reshape(-1, periods)
    lowest = _REACH * np.minimum(by_product.min(axis=1), 0.0)
    highest = np.maximum(_REACH * by_product.max(axis=1), _LEAST_REACH_MW)
    rows = []
    with closing(Reloader(solver)) as reloader:
        for block in market.blocks():
            if not len(block.prices):
                continue
            rest, price_rows = block.market.rest()
            session = reloader.load(rest)
            for place, index in enumerate(block.prices):
                product, period = divmod(int(index), periods)
                at = partial(_tangent, session, rest, price_rows, sales[block.prices], place)
                steps = _steps(at, at(lowest[product]), at(highest[product]))
                rows += [(period + 1, auction.day.products[product].value, *step) for step in steps]
    table = pd.DataFrame(rows, columns=CURVE_COLUMNS)
    return table.sort_values("period", kind="stable", ignore_index=True)


def _tangent(
    session: Session, rest: Program, rows: Indices, sales: Floats, place: int, mw: float
) -> _Tangent:
    sold = np.where(np.arange(len(sales)) == place, mw, sales)
    session.set_row_bounds(rows, rest.row_lower[rows] - sold, rest.row_upper[rows] - sold)
    cleared = session.solve().require_optimal("The market without the aggregator")
    return _Tangent(float(mw), cleared.objective, float(cleared.duals[rows[place]]))


def _steps(
    at: Callable[[float], _Tangent], left: _Tangent, right: _Tangent
) -> Iterator[tuple[float, float, float]]:
    """The cost is convex, so its kinks are found exactly by probing where two tangents meet."""
    start, ahead = left.mw, [right]
    while ahead:
        if (drop := left.price - ahead[-1].price) <= _SAME_PRICE:
            left = ahead.pop()
            continue
        far = ahead[-1]
        kink = left.mw + (left.cost - far.cost - far.price * (far.mw - left.mw)) / drop
        kink = min(max(kink, left.mw), far.mw)
        probe = at(kink)
        if far.price + _SAME_PRICE < probe.price < left.price - _SAME_PRICE:
            ahead.append(probe)
            continue
        if kink > start + _SAME_MW:
            yield start, kink, left.price
            start = kink
        left = ahead.pop()
    if right.mw > start + _SAME_MW:
        yield start, right.mw, left.price
