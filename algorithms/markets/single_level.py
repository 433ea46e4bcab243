"""The single-level reformulation: the leader and the market as one program."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, Self

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.markets.clearing import NUDGE, Block, Market
from derbid.algorithms.markets.kkt import MarketConditions, add_conditions, market_ranges
from derbid.algorithms.markets.regions import (
    CriticalRegions,
    MarginalOffers,
    Pricing,
    choose_region,
    condensed,
    find_regions,
)
from derbid.algorithms.milp.intervals import Interval, implied_bounds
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
from derbid.algorithms.solvers.interface import Session, Solver
from derbid.algorithms.solvers.runtime import Workers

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
        self, assembly: Assembly, block: Block, regions: CriticalRegions, trade: Interval, name: str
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


def _room(regions: CriticalRegions, movable: Mask, margin: float) -> Floats:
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


def find_ties(market: Market, linking: Floats, solver: Solver) -> Mask:
    """For each price row, whether its sale could be another, or the price of a sale that is made.

    An LP's optimum is unique in a direction exactly if small pushes both ways do not move it.
    """
    tied = np.zeros(len(market.price_rows), dtype=bool)
    for block in market.blocks():
        part, program = block.market, block.at(linking)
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


MarketMethod = Literal["auto", "regions", "kkt"]

_MOST_REGION_DIMENSIONS = 4  # vertices multiply too fast beyond this


class LinearForm(NamedTuple):
    """`constant + coefficients @ x[columns]`."""

    coefficients: Floats
    columns: Indices
    constant: float = 0.0

    @classmethod
    def gain_of(cls, program: Program) -> Self:
        """Minus a program's objective."""
        return cls(-program.cost, np.arange(program.columns), -program.offset)

    def at(self, values: Floats) -> float:
        return float(self.constant + self.coefficients @ values[self.columns])


@attrs.frozen(kw_only=True, eq=False)
class Leader:
    """A single-level program whose first columns are the leader's own.

    Attributes:
        terms: By name, what the leader gains. The program minimises minus their sum, to which a
            search adds what the followers' responses cost.
        prices: The columns of the market's prices.
        conditions: The parts of the market that are written as KKT conditions.
        market_method: "regions", "kkt" or "regions+kkt", whichever were used.
    """

    program: Program
    terms: Mapping[str, LinearForm] = attrs.field(factory=dict)
    prices: Indices = attrs.field(factory=lambda: np.empty(0, dtype=np.intp))
    conditions: tuple[MarketConditions, ...] = ()
    market_method: str = ""
    notes: tuple[str, ...] = ()

    @classmethod
    def gaining(cls, program: Program, terms: Mapping[str, LinearForm]) -> Self:
        """The leader who maximises the sum of these terms, within a program's constraints."""
        cost = np.zeros(program.columns)
        for term in terms.values():
            np.subtract.at(cost, term.columns, term.coefficients)
        offset = -sum(term.constant for term in terms.values())
        return cls(program=attrs.evolve(program, cost=cost, offset=offset), terms=terms)

    def switches_at(self, values: Floats, solver: Solver) -> tuple[Indices, Floats]:
        """Switches of the KKT conditions, with values that suit the sales in `values`."""
        parts = [conditions.switches_at(values, solver) for conditions in self.conditions]
        return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])


def absorb_market(
    own: Program,
    market: Market,
    method: MarketMethod,
    workers: Workers,
    firmness: Firmness | None = None,
) -> Leader:
    """Put the market's answer, and the revenue from it, into the leader's program.

    Each block of the market becomes critical regions where it can, and KKT conditions where not.
    With `firmness`, sales stay well inside their regions, and the caller sets the offers.
    """
    assembly = Assembly.starting_from(under_bid_rules(own, market))
    own = _within_market_bounds(own, market)
    bounds = implied_bounds(assembly.program())
    price_names = market.fragment.program.row_names[market.price_rows]
    prices = assembly.add_columns("price." + price_names, lower=-np.inf)
    blocks = [block for block in market.blocks() if len(block.prices)]
    trades = [bounds.pick(block.market.trade_links) for block in blocks]
    found: list[CriticalRegions | None] = [None] * len(blocks)
    if method != "kkt":
        found = workers.map(_regions_of, zip((b.market for b in blocks), trades, strict=True))

    conditions, revenues, restricted = [], [], 0
    for number, (block, trade, regions) in enumerate(zip(blocks, trades, found, strict=True), 1):
        part, name = block.market, f"market{number}"
        if regions is None:
            conditions.append(
                add_conditions(assembly, part, market_ranges(part, trade, workers), name)
            )
            pricing = conditions[-1].pricing
        elif firmness is not None:
            pricing = firmness.choose_region(assembly, block, regions, trade, name)
        elif (offers := MarginalOffers.find(part, regions, own)) is not None:
            pricing = choose_region(assembly, part, regions, name)
            offers.impose(assembly, pricing, name)
        else:
            pricing = _add_condensed(assembly, part, regions, trade, workers, name)
            restricted += 1
        terms = [pricing.prices, (diagonal(-1, len(block.prices)), prices[block.prices])]
        assembly.add_rows("price." + price_names[block.prices], terms, 0.0, 0.0)
        revenues.append(pricing.revenue)

    notes = []
    if conditions and method != "kkt":
        notes.append(
            "Price regions do not apply, as the market couples periods or does not always clear. "
            "Its KKT conditions were used, which is slower."
        )
    if restricted:
        notes.append(
            f"In {restricted} of the market's {len(blocks)} parts an offer cannot simply equal the "
            "price (say, a negative one), so KKT conditions were added to the price regions."
        )
    used = ["regions"] * (len(conditions) < len(blocks)) + ["kkt"] * bool(conditions or restricted)
    paid, columns = map(np.concatenate, zip(*revenues, strict=True))
    revenue = LinearForm(market.revenue_weight * paid, columns)
    gains = {"running_cost": LinearForm.gain_of(own), "revenue": revenue}
    return attrs.evolve(
        Leader.gaining(assembly.program(), gains),
        prices=prices,
        conditions=tuple(conditions),
        market_method="+".join(used),
        notes=tuple(notes),
    )


def under_bid_rules(own: Program, market: Market) -> Program:
    """The leader's program, with bids that the market accepts and an award that they allow."""
    assembly, rules = Assembly.starting_from(_within_market_bounds(own, market)), market.bid_rules()
    terms = [(rules.matrix, market.trade_links)]
    assembly.add_rows("market." + rules.row_names, terms, rules.row_lower, rules.row_upper)
    return assembly.program()


def _within_market_bounds(own: Program, market: Market) -> Program:
    program, links = market.fragment.program, market.trade_links
    accepted = Interval(program.lower, program.upper).pick(market.trade)
    return own.bounded(links, *accepted.meet(Interval(own.lower, own.upper).pick(links)))


def _regions_of(market: Market, trade: Interval, solver: Solver) -> CriticalRegions | None:
    box = trade.image(market.sales)
    if len(market.price_rows) > _MOST_REGION_DIMENSIONS or not box.finite:
        return None
    return find_regions(*market.rest(), box, solver)


def _add_condensed(
    assembly: Assembly,
    market: Market,
    regions: CriticalRegions,
    trade: Interval,
    workers: Workers,
    name: str,
) -> Pricing:
    """KKT conditions over the regions' planes, which also admit prices between two regions'."""
    small = condensed(market, regions)
    exact = add_conditions(assembly, small, market_ranges(small, trade, workers), name).pricing
    # Revenue with free offers is at least as high, and has a far tighter relaxation.
    free, columns = choose_region(assembly, market, regions, name).revenue
    assembly.add_rows([f"{name}.revenue"], [exact.revenue, (-free, columns)], upper=0.0)
    return exact
