"""The price that the aggregator faces as it sells more of one product in one period."""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from derbid.algorithms.linear.program import Floats, Indices, Program
from derbid.algorithms.markets.market import Market
from derbid.algorithms.solvers.reloading import Reloader
from derbid.algorithms.solvers.solver import Session, Solver
from derbid.market import Award
from derbid.market.clearing import PRODUCTS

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


def price_curves(market: Market, award: Award, solver: Solver) -> pd.DataFrame:
    """The table of price_curves.csv: each price's steps, with all other sales as awarded."""
    by_product = award.to_array()
    sales, periods = by_product.ravel(), by_product.shape[1]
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
                rows += [(period + 1, PRODUCTS[product], *step) for step in steps]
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
