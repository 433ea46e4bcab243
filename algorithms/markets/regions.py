"""The critical regions of a market's multiparametric LP, and revenue that is linear over them.

The cost is convex and piecewise linear, and its slopes are minus the prices. The planes found so
far bound it from below. If it meets their upper envelope at each of the envelope's vertices, then
by convexity it equals the envelope everywhere, and no piece is missing.
"""

import itertools

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.errors import SolverError
from derbid.algorithms.markets.clearing import Market
from derbid.algorithms.milp.intervals import Interval, propagate
from derbid.algorithms.model.fragment import Fragment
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
from derbid.algorithms.solvers.interface import Solver, SolverStatus

_PAD = 1e-3  # of the box, so that the prices just beyond its faces, which hold on them, are found
_COST_TOLERANCE = 1e-6
_RELATIVE_ROUNDING = 1e-14
_SAME_PRICE = 1e-7
_SAME_POINT = 1e-9


@attrs.frozen(kw_only=True, eq=False)
class CriticalRegions:
    """Region r is where `intercepts[r] - prices[r] @ sales` is the cost, less a constant.

    Attributes:
        vertices: A row of sales for each vertex of any region.
        contains: By region and vertex. A region is the convex hull of its vertices. Prices that
            hold for all sales need none.
    """

    prices: Floats
    intercepts: Floats
    vertices: Floats
    contains: Mask


def with_margin(box: Interval) -> Interval:
    pad = _PAD * (1 + box.radius)
    return Interval(box.lower - pad, box.upper + pad)


def find_regions(
    rest: Program, price_rows: Indices, box: Interval, solver: Solver
) -> CriticalRegions | None:
    """The regions that meet a box of sales, or None if the LP has no optimum somewhere in it."""
    padded = with_margin(box)
    if (steps := merit_order(rest, padded)) is not None:
        return _regions_of_steps(*steps, box)
    lower, upper = rest.row_lower[price_rows], rest.row_upper[price_rows]
    prices, intercepts = np.empty((0, len(price_rows))), np.empty(0)
    visited = np.empty((0, len(price_rows)))
    vertices, contains = padded.centre[None, :], np.empty((0, 1), dtype=bool)
    reference = None
    with solver.load(rest) as session:
        while len(fresh := _unvisited(vertices, visited)):
            visited = np.vstack([visited, fresh])
            for sales in fresh:
                session.set_row_bounds(price_rows, lower - sales, upper - sales)
                if (solution := session.solve()).status is not SolverStatus.OPTIMAL:
                    return None
                price = solution.duals[price_rows]
                # Measured from the first solution, as the whole cost may dwarf what the sales move.
                reference = solution.values if reference is None else reference
                cost = float(rest.cost @ (solution.values - reference))
                excess = cost - np.max(intercepts - prices @ sales, initial=-np.inf)
                known = (abs(prices - price) < _SAME_PRICE).all(axis=1).any()
                if (
                    excess > _COST_TOLERANCE + _RELATIVE_ROUNDING * abs(solution.objective)
                    and not known
                ):
                    prices = np.vstack([prices, price])
                    intercepts = np.append(intercepts, cost + price @ sales)
            vertices, contains = _envelope(prices, intercepts, padded)
    meets = np.array([_is_region_in(box, vertices[own]) for own in contains])
    used = contains[meets].any(axis=0)
    return CriticalRegions(
        prices=prices[meets],
        intercepts=intercepts[meets] - intercepts[meets].min(),
        vertices=vertices[used],
        contains=contains[meets][:, used],
    )


def merit_order(rest: Program, sales: Interval) -> tuple[Floats, Floats] | None:
    """The edges and prices of the steps over a range of sales, if the LP is one balance.

    Sorting then does what would take an LP for each step. None for any other LP, or if this one
    has no optimum somewhere in the range.
    """
    orders = merit_orders(rest, np.arange(1), sales) if rest.rows == 1 else None
    return orders[0] if orders else None


def sorted_steps(
    market: Market, places: Indices, sales: Interval
) -> list[tuple[Floats, Floats]] | None:
    """`merit_order` for these price rows, if sorting the others' offers clears the market."""
    program = market.fragment.program
    if program.rows_with(market.others).sum() > len(market.price_rows):
        return None
    return merit_orders(program.select(market.price_rows, market.others), places, sales)


def merit_orders(
    rest: Program, rows: Indices, sales: Interval
) -> list[tuple[Floats, Floats]] | None:
    """`merit_order` for each of these rows, if the LP is only balances that share no column."""
    matrix = rest.matrix
    apart = (np.bincount(matrix.indices, minlength=rest.columns) <= 1).all()
    if not apart or not matrix.data.all() or (rest.row_lower != rest.row_upper)[rows].any():
        return None
    starts, counts = matrix.indptr[rows], np.diff(matrix.indptr)[rows]
    if not (len(rows) and counts.all()):
        return None
    # A short row repeats its last offer, with no size.
    ranks = np.arange(counts.max())
    entries = starts[:, None] + np.minimum(ranks, counts[:, None] - 1)
    own, factors = matrix.indices[entries], matrix.data[entries]
    sizes = np.where(ranks < counts[:, None], [rest.lower[own], rest.upper[own]] * factors, 0.0)
    order = np.arange(len(rows))[:, None], (rest.cost[own] / factors).argsort(axis=1, kind="stable")
    prices, zeros = (rest.cost[own] / factors)[order][:, ::-1], np.zeros((len(rows), 1))
    least, most = np.minimum(*sizes)[order], np.maximum(*sizes)[order]
    # Just above each price, dearer columns give their least and the others their most.
    with np.errstate(invalid="ignore"):
        supply = np.hstack([most.cumsum(axis=1)[:, ::-1], zeros])
        supply[:, 1:] += least[:, ::-1].cumsum(axis=1)
    edges, changes = rest.row_lower[rows, None] - supply, np.ones(supply.shape, dtype=bool)
    changes[:, 1:-1] = prices[:, 1:] != prices[:, :-1]
    short = (edges[:, 0] > sales.lower) | (edges[:, -1] < sales.upper)
    if short.any() or np.isnan(edges[changes]).any():
        return None
    edges = edges.clip(sales.lower[:, None], sales.upper[:, None])
    return list(map(_wide_steps, edges, prices, changes))


def _wide_steps(edges: Floats, prices: Floats, changes: Mask) -> tuple[Floats, Floats]:
    edges = np.maximum.accumulate(edges[changes])
    wide = edges[1:] - edges[:-1] > _SAME_POINT
    return np.concatenate([edges[:-1][wide], edges[-1:]]), prices[changes[:-1]][wide]


def _regions_of_steps(edges: Floats, prices: Floats, box: Interval) -> CriticalRegions:
    meet = np.flatnonzero(
        (edges[1:] > box.lower - _SAME_POINT) & (edges[:-1] < box.upper + _SAME_POINT)
    )
    edges, prices = edges[np.append(meet, meet[-1] + 1)], prices[meet]
    costs = -np.r_[0.0, (prices * np.diff(edges)).cumsum()[:-1]]
    intercepts, count = costs + prices * edges[:-1], len(prices)
    return CriticalRegions(
        prices=prices[:, None],
        intercepts=intercepts - intercepts.min(),
        vertices=edges[:, None],
        contains=np.eye(count, count + 1, dtype=bool) | np.eye(count, count + 1, 1, dtype=bool),
    )


def constant_prices(market: Market, box: Interval, solver: Solver) -> CriticalRegions | None:
    """One region for all of a market's blocks, if no sales in the box move a price.

    A convex cost with one slope at all corners of a box is linear on it. The blocks are
    independent, so each solve takes all of them to a corner.
    """
    (rest, price_rows), groups = market.rest(), market.apart()
    prices = None
    with solver.load(rest) as session:
        for corner in itertools.product(with_margin(box), repeat=len(groups)):
            sales = np.empty(len(price_rows))
            for places, end in zip(groups, corner, strict=True):
                sales[places] = end[places]
            lower, upper = rest.row_lower[price_rows] - sales, rest.row_upper[price_rows] - sales
            session.set_row_bounds(price_rows, lower, upper)
            if not (solution := session.solve()).found:
                return None
            prices = solution.duals[price_rows] if prices is None else prices
            if abs(solution.duals[price_rows] - prices).max() >= _SAME_PRICE:
                return None
    return CriticalRegions(
        prices=np.array([prices]),
        intercepts=np.zeros(1),
        vertices=np.empty((0, len(price_rows))),
        contains=np.empty((1, 0), dtype=bool),
    )


def _envelope(prices: Floats, intercepts: Floats, box: Interval) -> tuple[Floats, Mask]:
    """The vertices of the planes' upper envelope over a box, and which planes touch each."""
    from scipy.spatial import HalfspaceIntersection, QhullError  # often only workers need it

    # Qhull is given a unit box, and heights above the first plane scaled to at most one.
    count, size = prices.shape
    slopes = (prices[0] - prices) * box.radius
    heights = intercepts - intercepts[0] + (prices[0] - prices) @ box.centre
    scale = max(float((heights + abs(slopes).sum(axis=1)).max()), 1.0)
    walls = np.vstack([np.eye(size), -np.eye(size)])
    halfspaces = np.vstack(
        [
            np.column_stack([slopes / scale, -np.ones(count), heights / scale]),
            np.column_stack([walls, np.zeros(2 * size), -np.ones(2 * size)]),
            np.r_[np.zeros(size), 1.0, -3.0],
        ]
    )
    try:
        hull = HalfspaceIntersection(halfspaces, np.r_[np.zeros(size), 2.0])
    except QhullError as error:
        raise SolverError("The critical regions are too thin to list; use --market kkt.") from error
    points = hull.intersections
    contains = (halfspaces[:count, :-1] @ points.T + halfspaces[:count, -1:]) * scale > -1e-8
    for vertex, planes in enumerate(hull.dual_facets):
        contains[[plane for plane in planes if plane < count], vertex] = True
    below_lid = points[:, -1] < 2
    return box.centre + box.radius * points[below_lid, :-1], contains[:, below_lid]


def _unvisited(vertices: Floats, visited: Floats) -> Floats:
    distances = np.abs(vertices[:, None] - visited[None]).max(axis=2)
    return np.asarray(vertices[distances.min(axis=1, initial=np.inf) >= _SAME_POINT])


def _is_region_in(box: Interval, vertices: Floats) -> bool:
    """A plane that touches too few vertices to span a volume only mixes its neighbours' prices."""
    if len(vertices) <= vertices.shape[1]:
        return False
    reach = box.meet(Interval(vertices.min(axis=0), vertices.max(axis=0)))
    return bool((reach.radius > -_SAME_POINT).all())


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


def choose_region(
    assembly: Assembly, market: Market, regions: CriticalRegions, name: str
) -> Pricing:
    """Make the sales a convex combination of the vertices of one region."""
    if not len(regions.vertices):
        only = assembly.add_columns([f"{name}.region"], 1.0, 1.0)
        paid = market.sales.T @ regions.prices[0]
        return Pricing(prices=(regions.prices.T, only), revenue=(paid, market.trade_links))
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
        cls, market: Market, regions: CriticalRegions, leader: Program, trade: Interval
    ) -> "MarginalOffers | None":
        """The offers, if the leader is free to make them at every region's prices."""
        fragment, award = market.fragment, market.award
        bilinear = sp.csr_array(fragment.bilinear_cost[award])
        priced, linking = np.diff(bilinear.indptr) > 0, bilinear.indices.astype(np.intp)
        one_offer_each = priced.sum() == len(linking) == len(set(linking))
        offers = fragment.links[linking]
        constrained = leader.rows_with(offers).any() or fragment.program.rows_with(linking).any()
        if not one_offer_each or constrained or leader.cost[offers].any():
            return None
        per_price = market.sales[:, len(fragment.links) :].toarray().T
        cost = fragment.program.cost[award]
        worth = regions.prices @ per_price.T - cost
        needed = worth[:, priced] / bilinear.data
        allowed = np.maximum(leader.lower[offers] - needed, needed - leader.upper[offers])
        if (allowed > _PRICE_TOLERANCE).any() or not _stay_at_zero(market, ~priced, worth, trade):
            return None
        return cls(
            offers=offers,
            per_price=per_price[priced] / bilinear.data[:, None],
            fixed_cost=cost[priced] / bilinear.data,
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


def _stay_at_zero(market: Market, unpriced: Mask, worth: Floats, trade: Interval) -> bool:
    """Whether the market is, at all prices, against each award without an offer and free to
    refuse it, or else indifferent to it."""
    rules, bids = market.bid_rules(), market.fragment.linking
    rules = rules.bounded(bids, *trade.pick(bids))
    sides, columns = Interval(rules.row_lower, rules.row_upper), Interval(rules.lower, rules.upper)
    reach = propagate(rules.matrix, sides, columns).pick(slice(len(bids), None))
    by_column = rules.matrix.toarray()
    open_to_it = (reach.lower < 0) | (reach.upper > 0)
    for position in np.flatnonzero(
        unpriced & open_to_it & (abs(worth) > _PRICE_TOLERANCE).any(axis=0)
    ):
        column = len(market.fragment.links) + position
        entries = by_column[:, column]
        held_up = np.isfinite(np.r_[rules.row_lower[entries > 0], rules.row_upper[entries < 0]])
        wanted = (worth[:, position] >= -_PRICE_TOLERANCE).any()
        if wanted or held_up.any() or rules.lower[column] != 0:
            return False
    return True


def condensed(market: Market, regions: CriticalRegions) -> Market:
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
    bilinear = sp.csr_array(padding @ fragment.bilinear_cost[market.trade])
    return attrs.evolve(
        market,
        fragment=Fragment(program=assembly.program(), links=fragment.links, bilinear_cost=bilinear),
        award=trade[len(fragment.links) :],
        price_rows=price_rows,
    )
