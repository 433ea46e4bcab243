"""How each price steps as the aggregator sells more or less."""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from derbid.agents.auction import Auction
from derbid.algorithms.markets.clearing import Market
from derbid.algorithms.markets.regions import merit_order, sorted_steps
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.program import Floats, Indices, Mask, Program
from derbid.algorithms.solvers.interface import Reloader, Session, Solver
from derbid.market import Award

CURVE_COLUMNS = ["period", "product", "from_mw", "to_mw", "price"]

_REACH = 1.25  # a curve runs this far beyond the day's largest sale
_LEAST_REACH = 1.0
_SAME_PRICE = 1e-6
_SAME_SALE = 1e-6


class _Tangent(NamedTuple):
    """What the other sellers cost at a sale, and the price, which is minus that cost's slope."""

    mw: float
    cost: float
    price: float


def price_curves(auction: Auction, award: Award, solver: Solver) -> pd.DataFrame:
    """The table of price_curves.csv: each price's steps, with all other sales as awarded."""
    sales, periods = auction.by_row(award), auction.day.periods
    by_product = sales.reshape(-1, periods)
    lowest = _REACH * np.minimum(by_product.min(axis=1), 0.0)
    highest = np.maximum(_REACH * by_product.max(axis=1), _LEAST_REACH)
    ends = np.repeat(lowest, periods), np.repeat(highest, periods)
    rows = [
        (index % periods + 1, auction.day.products[index // periods].value, *step)
        for index, steps in price_steps(auction.market, sales, *ends, solver)
        for step in steps
    ]
    table = pd.DataFrame(rows, columns=CURVE_COLUMNS)
    table[["from_mw", "to_mw"]] *= auction.base.mw
    table["price"] *= auction.base.price
    return table.sort_values("period", kind="stable", ignore_index=True)


def price_steps(
    market: Market,
    sales: Floats,
    lowest: Floats,
    highest: Floats,
    solver: Solver,
    wanted: Mask | None = None,
) -> Iterator[tuple[int, list[tuple[float, float, float]]]]:
    """Each price row's place, and the start, end and price of its steps from `lowest` to `highest`
    with all other sales as given. Everything is in per-unit. Some rows may not be `wanted`."""
    places = np.arange(len(sales)) if wanted is None else np.flatnonzero(wanted)
    if orders := sorted_steps(market, places, Interval(lowest, highest).pick(places)):
        for row, (edges, prices) in zip(places.tolist(), orders, strict=True):
            yield row, [*zip(edges, edges[1:], prices, strict=False)]
        return
    with closing(Reloader(solver)) as reloader:
        for block in (block for batch in market.batches for block in batch.split()):
            if not np.isin(block.prices, places).any():
                continue
            rest, price_rows = block.market.rest()
            session = cache(partial(reloader.load, rest))  # sorting needs none
            for place, index in enumerate(block.prices):
                if index not in places:
                    continue
                reach = Interval(lowest[[index]], highest[[index]])
                if (ordered := merit_order(rest, reach)) is not None:
                    steps = [*zip(ordered[0], ordered[0][1:], ordered[1], strict=False)]
                else:
                    at = partial(_tangent, session(), rest, price_rows, sales[block.prices], place)
                    steps = [*_steps(at, at(lowest[index]), at(highest[index]))]
                yield int(index), steps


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
        if kink > start + _SAME_SALE:
            yield start, kink, left.price
            start = kink
        left = ahead.pop()
    if right.mw > start + _SAME_SALE:
        yield start, right.mw, left.price
