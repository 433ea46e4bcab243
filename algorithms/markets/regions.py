"""A market's price regions in the leader's program: revenue that is linear with no big-M."""

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.fragment import Fragment
from derbid.algorithms.linear.assembly import Assembly, Term, diagonal
from derbid.algorithms.linear.program import Floats, Indices, Mask, Program, numbered
from derbid.algorithms.markets.envelope import PriceRegions
from derbid.algorithms.markets.market import Market

_PRICE_TOLERANCE = 1e-8


@attrs.frozen(kw_only=True, eq=False)
class Pricing:
    """What a market pays, as terms in the columns of an assembly.

    Attributes:
        prices: A row for each of the market's price rows.
        revenue: The sum of price times sale.
    """

    prices: Term
    revenue: tuple[Floats, Indices]


def choose_region(assembly: Assembly, market: Market, regions: PriceRegions, name: str) -> Pricing:
    """Make the sales a convex combination of the vertices of one region."""
    region, vertex = np.nonzero(regions.contains)
    count, points = len(regions.prices), regions.vertices[vertex]
    chosen = assembly.add_columns(numbered(f"{name}.region", count), upper=1.0, integer=True)
    weights = assembly.add_columns(numbered(f"{name}.weight", len(vertex)), upper=1.0)
    members = (region == np.arange(count)[:, None]).astype(float)
    assembly.add_rows([f"{name}.one_region"], [(np.ones(count), chosen)], 1.0, 1.0)
    terms: list[Term] = [(members, weights), (diagonal(-1, count), chosen)]
    assembly.add_rows(numbered(f"{name}.in_region", count), terms, 0.0, 0.0)
    terms = [(market.sales, market.trade_links), (-points.T, weights)]
    assembly.add_rows(numbered(f"{name}.sale", points.shape[1]), terms, 0.0, 0.0)
    return Pricing(
        prices=(regions.prices.T, chosen),
        revenue=((regions.prices[region] * points).sum(axis=1), weights),
    )


@attrs.frozen(kw_only=True, eq=False)
class MarginalOffers:
    """Offers that equal the prices, which leave the market indifferent to the leader's award.

    Attributes:
        offers: The leader's columns, which are to equal `per_price @ prices - fixed_cost`.
        idle: The leader's award columns that have no offer, and that the market keeps at zero.
    """

    offers: Indices
    per_price: Floats
    fixed_cost: Floats
    idle: Indices

    @classmethod
    def find(
        cls, market: Market, regions: PriceRegions, leader: Program
    ) -> "MarginalOffers | None":
        """The offers, if the leader is free to make them at every region's prices."""
        fragment, award = market.fragment, market.award
        per_input = sp.csr_array(fragment.cost_per_input[award])
        priced, inputs = np.diff(per_input.indptr) > 0, per_input.indices.astype(np.intp)
        one_offer_each = priced.sum() == len(inputs) == len(set(inputs))
        offers = fragment.links[inputs]
        constrained = leader.rows_with(offers).any() or fragment.program.rows_with(inputs).any()
        if not one_offer_each or constrained or leader.cost[offers].any():
            return None
        per_price = market.sales[:, len(fragment.links) :].toarray().T
        cost = fragment.program.cost[award]
        worth = regions.prices @ per_price.T - cost
        needed = worth[:, priced] / per_input.data
        allowed = np.maximum(leader.lower[offers] - needed, needed - leader.upper[offers])
        if (allowed > _PRICE_TOLERANCE).any() or not _stay_at_zero(market, ~priced, worth):
            return None
        return cls(
            offers=offers,
            per_price=per_price[priced] / per_input.data[:, None],
            fixed_cost=cost[priced] / per_input.data,
            idle=market.award_links[~priced & (worth < -_PRICE_TOLERANCE).any(axis=0)],
        )

    def impose(self, assembly: Assembly, pricing: Pricing, name: str) -> None:
        block, columns = pricing.prices
        count, idle = len(self.offers), len(self.idle)
        terms: list[Term] = [
            (sp.csr_array(self.per_price) @ sp.csr_array(block), columns),
            (diagonal(-1, count), self.offers),
        ]
        assembly.add_rows(numbered(f"{name}.offer", count), terms, self.fixed_cost, self.fixed_cost)
        assembly.add_rows(numbered(f"{name}.idle", idle), [(diagonal(1, idle), self.idle)], 0, 0)


def _stay_at_zero(market: Market, unpriced: Mask, worth: Floats) -> bool:
    """Whether the market is, at all prices, against each award without an offer and free to
    refuse it, or else indifferent to it."""
    rules = market.bid_rules()
    for position in np.flatnonzero(unpriced & (abs(worth) > _PRICE_TOLERANCE).any(axis=0)):
        column = len(market.fragment.links) + position
        entries = rules.matrix[:, [column]].toarray().ravel()
        held_up = np.isfinite(np.r_[rules.row_lower[entries > 0], rules.row_upper[entries < 0]])
        wanted = (worth[:, position] >= -_PRICE_TOLERANCE).any()
        if wanted or held_up.any() or rules.lower[column] != 0:
            return False
    return True


def condensed(market: Market, regions: PriceRegions) -> Market:
    """The market with everyone but the leader replaced by the planes of their cost.

    It has the same prices and awards, and is small enough for its KKT conditions.
    """
    fragment, (count, size) = market.fragment, regions.prices.shape
    assembly = Assembly.starting_from(attrs.evolve(market.bid_rules(), offset=0.0))
    trade = np.arange(assembly.columns)
    relief = assembly.add_columns(numbered("others", size), lower=-np.inf)
    cost = assembly.add_columns(["others.cost"], lower=-np.inf)
    assembly.add_cost(cost, np.ones(1))
    terms: list[Term] = [(market.sales, trade), (diagonal(1, size), relief)]
    price_rows = assembly.add_rows(fragment.program.row_names[market.price_rows], terms, 0.0, 0.0)
    terms = [(np.ones((count, 1)), cost), (-regions.prices, relief)]
    assembly.add_rows(numbered("plane", count), terms, lower=regions.intercepts)
    padding = sp.eye_array(assembly.columns, len(trade), format="csr")
    per_input = sp.csr_array(padding @ fragment.cost_per_input[market.trade])
    return attrs.evolve(
        market,
        fragment=Fragment(
            program=assembly.program(), links=fragment.links, cost_per_input=per_input
        ),
        award=trade[len(fragment.links) :],
        price_rows=price_rows,
    )
