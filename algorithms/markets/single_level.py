"""The single-level reformulation: the leader and the market as one program."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, Self

import attrs
import numpy as np

from derbid.algorithms.markets.clearing import Block, Market, NoClearingError
from derbid.algorithms.markets.firmness import Firmness
from derbid.algorithms.markets.kkt import MarketConditions, add_conditions, market_ranges
from derbid.algorithms.markets.regions import (
    CriticalRegions,
    MarginalOffers,
    Pricing,
    choose_region,
    condensed,
    constant_prices,
    find_regions,
    sorted_steps,
    with_margin,
)
from derbid.algorithms.milp.intervals import Interval, implied_bounds
from derbid.algorithms.model.program import (
    Assembly,
    Floats,
    Indices,
    Program,
    Term,
    diagonal,
    numbered,
)
from derbid.algorithms.solvers.interface import Solver
from derbid.algorithms.solvers.runtime import Workers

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


class MarketPart(NamedTuple):
    """A block of the market, the leader's reach in it, and its critical regions if it has any.

    `offers` are those that equal the regions' prices, if the leader is free to make them.
    """

    block: Block
    trade: Interval
    regions: CriticalRegions | None
    offers: MarginalOffers | None = None


@attrs.frozen(kw_only=True, eq=False)
class Leader:
    """A single-level program whose first columns are the leader's own.

    Attributes:
        terms: By name, what the leader gains. The program minimises minus their sum, to which a
            search adds what the followers' responses cost.
        prices: The columns of the market's prices.
        parts, choices: The market's parts, and for each the columns that choose its region.
        conditions: The parts of the market that are written as KKT conditions.
        market_method: "regions", "kkt" or "regions+kkt", whichever were used.
    """

    program: Program
    terms: Mapping[str, LinearForm] = attrs.field(factory=dict)
    prices: Indices = attrs.field(factory=lambda: np.empty(0, dtype=np.intp))
    parts: tuple[MarketPart, ...] = ()
    choices: tuple[Indices, ...] = ()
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

    @property
    def takes_prices(self) -> bool:
        """Whether it has a market, in which no sale of its own can move a price."""
        regions = [part.regions for part in self.parts]
        return bool(regions) and all(each and len(each.prices) == 1 for each in regions)

    def in_regions_of(self, prices: Floats) -> Program:
        """The program, with each block held to the critical region whose prices are nearest."""
        chosen = [
            np.arange(len(columns))
            == abs(regions.prices - prices[block.prices]).sum(axis=1).argmin()
            for (block, _, regions, _), columns in zip(self.parts, self.choices, strict=True)
            if regions is not None
        ]
        return self.program.fixed(
            np.concatenate(self.choices), np.concatenate(chosen).astype(float)
        )

    def switches_at(self, values: Floats, solver: Solver) -> tuple[Indices, Floats]:
        """Switches of the KKT conditions, with values that suit the sales in `values`."""
        parts = [conditions.switches_at(values, solver) for conditions in self.conditions]
        return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])


def absorb_market(own: Program, market: Market, method: MarketMethod, workers: Workers) -> Leader:
    """Put the market's answer, and the revenue from it, into the leader's program.

    Each block of the market becomes critical regions where it can, and KKT conditions where not.
    """
    assembly = Assembly.starting_from(under_bid_rules(own, market))
    parts = market_parts(own, market, workers, regions=method != "kkt")
    prices = _add_prices(assembly, market)
    conditions, pricings, restricted = [], [], 0
    for number, (block, trade, regions, offers) in enumerate(parts, 1):
        part, name = block.market, f"market{number}"
        if regions is None:
            _require_clearing(block, trade, workers.solver)
            ranges = market_ranges(part, trade, workers)
            conditions.append(add_conditions(assembly, part, ranges, name))
            pricings.append(conditions[-1].pricing)
        elif offers is not None:
            pricings.append(choose_region(assembly, part, regions, name))
            offers.impose(assembly, pricings[-1], name)
        else:
            pricings.append(_add_condensed(assembly, part, regions, trade, workers, name))
            restricted += 1
        _tie_prices(assembly, block, pricings[-1], prices)

    notes = []
    if conditions and method != "kkt":
        notes.append(
            "Critical regions do not apply, as the market couples periods or does not always "
            "clear. Its KKT conditions were used, which is slower."
        )
    if restricted:
        notes.append(
            f"In {restricted} of the market's {len(parts)} parts an offer cannot simply equal the "
            "price (say, a negative one), so KKT conditions were added to the critical regions."
        )
    used = ["regions"] * (len(conditions) < len(parts)) + ["kkt"] * bool(conditions or restricted)
    return attrs.evolve(
        _paid(assembly, own, market, pricings),
        prices=prices,
        parts=parts,
        conditions=tuple(conditions),
        market_method="+".join(used),
        notes=tuple(notes),
    )


def absorb_firmly(
    own: Program, market: Market, parts: Sequence[MarketPart], firmness: Firmness
) -> Leader | None:
    """A leader whose sales stay well inside their regions, and whose offers the caller sets.

    None unless each part of the market has critical regions.
    """
    assembly = Assembly.starting_from(under_bid_rules(own, market))
    prices, pricings = _add_prices(assembly, market), []
    for number, (block, trade, regions, _) in enumerate(parts, 1):
        if regions is None:
            return None
        pricings.append(firmness.choose_region(assembly, block, regions, trade, f"market{number}"))
        _tie_prices(assembly, block, pricings[-1], prices)
    return attrs.evolve(
        _paid(assembly, own, market, pricings),
        prices=prices,
        parts=tuple(parts),
        choices=tuple(pricing.prices[1] for pricing in pricings),
        market_method="regions",
    )


def relaxed_by_sorting(own: Program, market: Market) -> Program | None:
    """An LP that bounds the leader with any offers: each sale is a mix of its steps' ends.

    None unless sorting the others' offers clears the market.
    """
    assembly = Assembly.starting_from(ruled := under_bid_rules(own, market))
    box = implied_bounds(ruled).pick(market.trade_links).image(market.sales)
    places = np.arange(len(market.price_rows))
    if not box.finite or not (orders := sorted_steps(market, places, with_margin(box))):
        return None
    sales = np.concatenate([np.r_[edges[:-1], edges[1:]] for edges, _ in orders])
    prices = np.concatenate([np.tile(levels, 2) for _, levels in orders])
    members = 1.0 * (places[:, None] == np.repeat(places, [2 * len(each) for _, each in orders]))
    weights = assembly.add_columns(numbered("weight", len(sales)))
    assembly.add_cost(weights, -market.revenue_weight * prices * sales)
    assembly.add_rows(numbered("mix", len(places)), [(members, weights)], 1.0, 1.0)
    terms: list[Term] = [(market.sales, market.trade_links), (-members * sales, weights)]
    assembly.add_rows(numbered("sale", len(places)), terms, 0.0, 0.0)
    return assembly.program().relaxed()


def market_parts(
    own: Program, market: Market, workers: Workers, regions: bool, timed: bool = True
) -> tuple[MarketPart, ...]:
    """The market's blocks, with `regions` where they apply. Those of constant prices stay one."""
    bounds, parts = implied_bounds(under_bid_rules(own, market)), []
    bounded = _within_market_bounds(own, market)
    for batch in (batch for batch in market.batches if len(batch.prices)):
        whole, trade = batch.market, bounds.pick(batch.market.trade_links)
        several = len(whole.apart()) < len(batch.prices)
        if regions and several and (box := _box_of_sales(whole, trade)) is not None:
            constant = constant_prices(whole, box, workers.solver)
            if constant and (offers := MarginalOffers.find(whole, constant, bounded, trade)):
                parts.append(MarketPart(batch, trade, constant, offers))
                continue
        blocks = (block for block in batch.split() if len(block.prices))
        parts += [MarketPart(b, bounds.pick(b.market.trade_links), None) for b in blocks]
    wanted = [place for place, part in enumerate(parts) if regions and part.regions is None]
    tasks = [(parts[place].block.market, parts[place].trade) for place in wanted]
    for place, found in zip(wanted, workers.map(_regions_of, tasks, timed), strict=True):
        block, trade, *_ = parts[place]
        offers = MarginalOffers.find(block.market, found, bounded, trade) if found else None
        parts[place] = MarketPart(block, trade, found, offers)
    return tuple(parts)


def _box_of_sales(market: Market, trade: Interval) -> Interval | None:
    box = trade.image(market.sales)
    return box if box.finite and len(market.apart()) <= _MOST_REGION_DIMENSIONS else None


def _regions_of(market: Market, trade: Interval, solver: Solver) -> CriticalRegions | None:
    box = _box_of_sales(market, trade)
    return None if box is None else find_regions(*market.rest(), box, solver)


def _require_clearing(block: Block, trade: Interval, solver: Solver) -> None:
    """A market that clears only with the leader's help would pay it without limit."""
    rest, price_rows = block.market.rest()
    least = trade.image(block.market.sales).clipped(np.zeros(len(price_rows)))
    if not (solution := solver.solve(rest.shifted(price_rows, -least))).found:
        fault = f"without the leader's sales its problem is {solution.status.name.lower()}"
        raise NoClearingError(fault, block.prices)


def _add_prices(assembly: Assembly, market: Market) -> Indices:
    names = market.fragment.program.row_names[market.price_rows]
    return assembly.add_columns("price." + names, lower=-np.inf)


def _tie_prices(assembly: Assembly, block: Block, pricing: Pricing, prices: Indices) -> None:
    names = block.market.fragment.program.row_names[block.market.price_rows]
    terms = [pricing.prices, (diagonal(-1, len(names)), prices[block.prices])]
    assembly.add_rows("price." + names, terms, 0.0, 0.0)


def _paid(assembly: Assembly, own: Program, market: Market, pricings: list[Pricing]) -> Leader:
    """Under KKT conditions only the sum of the products' revenues is linear, so it is one term."""
    paid, columns = map(np.concatenate, zip(*(each.revenue for each in pricings), strict=True))
    revenue = LinearForm(market.revenue_weight * paid, columns)
    terms = {"running_cost": LinearForm.gain_of(own), "revenue": revenue}
    return Leader.gaining(assembly.program(), terms)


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
