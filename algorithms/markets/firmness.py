"""Sales that do not rest on a tie: how to plan them, and how to tell whether they do."""

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.linear.assembly import Assembly, Term, diagonal
from derbid.algorithms.linear.intervals import Interval
from derbid.algorithms.linear.program import Floats, Indices, Mask, Program, numbered
from derbid.algorithms.markets.envelope import PriceRegions
from derbid.algorithms.markets.equilibrium import NUDGE
from derbid.algorithms.markets.market import Block, Market
from derbid.algorithms.markets.regions import Pricing, choose_region
from derbid.algorithms.solvers.solver import Session, Solver

_UNMOVED = 1e-6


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
        self, assembly: Assembly, block: Block, regions: PriceRegions, trade: Interval, name: str
    ) -> Pricing:
        """Make the sales lie well inside one region. The offers are left to the caller."""
        market = block.market
        pricing = choose_region(assembly, market, regions, name)
        prices = np.zeros((len(regions.prices), self.worth.shape[1]))
        prices[:, block.prices] = regions.prices
        held = np.array([np.isin(market.trade_links, self.withheld(row)) for row in prices])
        some = held.any(axis=0)
        most = trade.upper[some]
        terms: list[Term] = [
            (diagonal(1, len(most)), market.trade_links[some]),
            (held[:, some].T * most[:, None], pricing.prices[1]),
        ]
        assembly.add_rows(numbered(f"{name}.withheld", len(most)), terms, upper=most)
        # A sale that cannot move cannot leave a border either, so it needs no margin.
        movable = (~held & (trade.radius > _UNMOVED)) @ abs(market.sales).toarray().T > 0
        room = _room(regions, movable, self.margin)
        terms = [(room, pricing.revenue[1])]
        assembly.add_rows(numbered(f"{name}.margin", len(room)), terms, lower=0.0)
        return pricing


def _room(regions: PriceRegions, movable: Mask, margin: float) -> Floats:
    """By other region and by a region's vertex: its distance from their border, less the margin.

    The distance is linear in the sales, so it is the same mix of the vertices' as they are.
    """
    region, vertex = np.nonzero(regions.contains)
    costs = regions.intercepts[:, None] - regions.prices @ regions.vertices[vertex].T
    steps = (regions.prices[:, None] - regions.prices[region]) * movable[region]
    slopes = np.linalg.norm(steps, axis=2)
    apart = slopes > _UNMOVED
    lead = costs[region, np.arange(len(region))] - costs
    room = np.where(apart, lead / np.where(apart, slopes, 1.0) - margin, 0.0)
    for own in range(len(regions.prices)):
        room[np.ix_((room[:, region == own] >= 0).all(axis=1), region == own)] = 0.0
    return room[room.any(axis=1)]


def find_ties(market: Market, inputs: Floats, solver: Solver) -> Mask:
    """For each price row, whether its sale could be another, or the price of a sale that is made.

    An LP's optimum is unique in a direction exactly if small pushes both ways do not move it.
    """
    tied = np.zeros(len(market.price_rows), dtype=bool)
    for block in market.blocks():
        part, program = block.market, block.at(inputs)
        with solver.load(program) as session:
            for at, row in enumerate(part.price_rows):
                sale = np.zeros(program.columns)
                sale[part.trade] = part.sales[[at]].toarray().ravel()
                least, most = _sale_range(session, program, sale)
                tied[block.prices[at]] = most - least > _UNMOVED or (
                    abs(most) > _UNMOVED and _price_spread(session, program, row) > _UNMOVED
                )
    return tied


def _sale_range(session: Session, program: Program, sale: Floats) -> list[float]:
    ends = []
    for push in (NUDGE, -NUDGE):
        session.set_cost(program.cost + push * sale)
        ends.append(float(sale @ session.solve().require_optimal("The market").values))
    session.set_cost(program.cost)
    return ends


def _price_spread(session: Session, program: Program, row: int) -> float:
    rows, ends = np.array([row]), []
    for push in (NUDGE, -NUDGE):
        session.set_row_bounds(rows, program.row_lower[rows] + push, program.row_upper[rows] + push)
        solution = session.solve()
        ends.append(solution.duals[row] if solution.found else np.copysign(np.inf, push))
    session.set_row_bounds(rows, program.row_lower[rows], program.row_upper[rows])
    return float(ends[0] - ends[1])
