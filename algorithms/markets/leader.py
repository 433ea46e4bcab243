"""The leader and the market as one program, which is what the other followers then answer."""

from typing import Literal

import attrs
import numpy as np

from derbid.algorithms.linear.assembly import Assembly, diagonal
from derbid.algorithms.linear.intervals import Interval, implied_bounds
from derbid.algorithms.linear.program import Floats, Indices, Program
from derbid.algorithms.markets.envelope import PriceRegions, find_regions
from derbid.algorithms.markets.firmness import Firmness
from derbid.algorithms.markets.market import Market
from derbid.algorithms.markets.market_kkt import MarketConditions, add_conditions
from derbid.algorithms.markets.market_ranges import market_ranges
from derbid.algorithms.markets.regions import MarginalOffers, Pricing, choose_region, condensed
from derbid.algorithms.solvers.pool import Workers
from derbid.algorithms.solvers.solver import Solver

MarketMethod = Literal["auto", "regions", "kkt"]

_MOST_REGION_DIMENSIONS = 4  # vertices multiply too fast beyond this


@attrs.frozen(kw_only=True, eq=False)
class Leader:
    """A single-level program whose first columns are the leader's own.

    Attributes:
        prices: The columns of the market's prices.
        conditions: The parts of the market that are written as KKT conditions.
        market_method: "regions", "kkt" or "regions+kkt", whichever were used.
    """

    program: Program
    prices: Indices = attrs.field(factory=lambda: np.empty(0, dtype=np.intp))
    conditions: tuple[MarketConditions, ...] = ()
    market_method: str = ""
    notes: tuple[str, ...] = ()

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

    Each block of the market becomes price regions where it can, and KKT conditions where not.
    With `firmness`, sales stay well inside their regions, and the caller sets the offers.
    """
    assembly = Assembly.starting_from(under_bid_rules(own, market))
    own = _within_market_bounds(own, market)
    bounds = implied_bounds(assembly.program())
    price_names = market.fragment.program.row_names[market.price_rows]
    prices = assembly.add_columns("price." + price_names, lower=-np.inf)
    blocks = [block for block in market.blocks() if len(block.prices)]
    trades = [bounds.pick(block.market.trade_links) for block in blocks]
    found: list[PriceRegions | None] = [None] * len(blocks)
    if method != "kkt":
        found = workers.map(_regions_of, zip((b.market for b in blocks), trades, strict=True))

    conditions, restricted = [], 0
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
        revenue, columns = pricing.revenue
        assembly.add_cost(columns, -market.revenue_weight * revenue)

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
    return Leader(
        program=assembly.program(),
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


def _regions_of(market: Market, trade: Interval, solver: Solver) -> PriceRegions | None:
    box = trade.image(market.sales)
    if len(market.price_rows) > _MOST_REGION_DIMENSIONS or not box.finite:
        return None
    return find_regions(*market.rest(), box, solver)


def _add_condensed(
    assembly: Assembly,
    market: Market,
    regions: PriceRegions,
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
