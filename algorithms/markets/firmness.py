"""Sales that do not rest on a tie: how to plan them, and how to tell whether they do."""

from collections.abc import Sequence
from contextlib import closing

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.markets.clearing import NUDGE, Block, Market
from derbid.algorithms.markets.regions import CriticalRegions, Pricing, choose_region
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.program import (
    Assembly,
    Floats,
    Indices,
    Mask,
    Program,
    Term,
    diagonal,
    numbered,
)
from derbid.algorithms.solvers.interface import Reloader, Session, Solver

_UNMOVED = 1e-6
_PUSH = 200  # in tolerances of the solver


@attrs.frozen(kw_only=True, eq=False)
class Firmness:
    """What keeps a leader's sales off the market's ties.

    Attributes:
        margin: How far the sales stay from any at which a price would change.
        columns, worth, least: The leader's `columns[k]`, which cannot be negative, stays at zero
            unless `worth[k] @ prices` is above `least[k]`.
    """

    margin: float
    columns: Indices
    worth: sp.csr_array
    least: Floats

    def withheld(self, prices: Floats) -> Indices:
        """The columns that stay at zero at these prices."""
        return np.unique(self.columns[self.worth @ prices <= self.least])

    def choose_region(
        self, assembly: Assembly, block: Block, regions: CriticalRegions, trade: Interval, name: str
    ) -> Pricing:
        """Make the sales lie well inside one region. The offers are left to the caller."""
        market = block.market
        pricing = choose_region(assembly, market, regions, name)
        own = np.flatnonzero(np.isin(self.columns, market.trade_links))
        worthless = regions.prices @ self.worth[own][:, block.prices].T <= self.least[own]
        held = worthless @ (self.columns[own, None] == market.trade_links)
        some = held.any(axis=0)
        most = trade.upper[some]
        terms: list[Term] = [
            (diagonal(1, len(most)), market.trade_links[some]),
            (held[:, some].T * most[:, None], pricing.prices[1]),
        ]
        assembly.add_rows(numbered(f"{name}.withheld", len(most)), terms, upper=most)
        if len(regions.prices) > 1:
            # A sale that cannot move cannot leave a border either, so it needs no margin.
            movable = (~held & (trade.radius > _UNMOVED)) @ abs(market.sales).toarray().T > 0
            room = _room(regions, movable, self.margin)
            terms = [(room, pricing.revenue[1])]
            assembly.add_rows(numbered(f"{name}.margin", len(room)), terms, lower=0.0)
        return pricing


def _room(regions: CriticalRegions, movable: Mask, margin: float) -> Floats:
    """For each border of a region, its vertices' distances from it, less the margin.

    The distance is linear in the sales, so it is the same mix of the vertices' as they are. Only
    one region has weight, so each row serves one border of every region.
    """
    region, vertex = np.nonzero(regions.contains)
    borders = []
    for own, prices in enumerate(regions.prices):
        steps = prices - regions.prices
        lead = regions.intercepts[own] - regions.intercepts[:, None]
        lead = lead - steps @ regions.vertices[vertex[region == own]].T
        slopes = np.linalg.norm(steps * movable[own], axis=1)
        room = lead[slopes > _UNMOVED] / slopes[slopes > _UNMOVED, None] - margin
        borders.append(room[(room < 0).any(axis=1)])
    rows = np.zeros((max(map(len, borders)), len(region)))
    for own, room in enumerate(borders):
        rows[: len(room), region == own] = room
    return rows


def least_margin(market: Market) -> float:
    """The smallest margin that a solver still tells from a tie."""
    return 8 * _PUSH * market.tolerance


def find_ties(market: Market, linking: Floats, solver: Solver) -> Mask:
    """For each price row, whether its sale could be another, or the price of a sale that is made.

    An LP's optimum is unique in a direction exactly if small pushes both ways do not move it.
    """
    tied = np.zeros(len(market.price_rows), dtype=bool)
    with closing(Reloader(solver, market.tolerance)) as reloader:
        for batch in market.batches:
            part, program = batch.market, batch.at(linking)
            session, push = reloader.load(program), _PUSH * market.tolerance
            for places in part.apart():
                least, most = _sale_range(session, program, part, places)
                spread = _price_spread(session, program, part.price_rows[places], push)
                tied[batch.prices[places]] = (most - least > _UNMOVED) | (
                    (abs(most) > _UNMOVED) & (spread > _UNMOVED)
                )
    return tied


def _sale_range(
    session: Session, program: Program, market: Market, places: Indices
) -> Sequence[Floats]:
    sales, direction, ends = market.sales[places], np.zeros(program.columns), []
    direction[market.trade] = sales.sum(axis=0)
    for push in (NUDGE, -NUDGE):
        session.set_cost(program.cost + push * direction)
        ends.append(sales @ session.solve().require_optimal("The market").values[market.trade])
    session.set_cost(program.cost)
    return ends


def _price_spread(session: Session, program: Program, rows: Indices, push: float) -> Floats:
    lower, upper, ends = program.row_lower[rows], program.row_upper[rows], []
    for shift in (push, -push):
        session.set_row_bounds(rows, lower + shift, upper + shift)
        if (solution := session.solve()).found:
            ends.append(solution.duals[rows])
    session.set_row_bounds(rows, lower, upper)
    if len(ends) == 2:
        return np.asarray(ends[0] - ends[1])
    if len(rows) == 1:
        return np.full(1, np.inf)
    return np.concatenate([_price_spread(session, program, row, push) for row in rows[:, None]])
