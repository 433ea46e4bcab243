"""Every linear piece of an LP's cost, as a function of a few sales that lower its demands.

The cost is convex and piecewise linear, and its slopes are minus the prices. The planes found so
far bound it from below. If it meets their upper envelope at each of the envelope's vertices, then
by convexity it equals the envelope everywhere, and no piece is missing.
"""

import attrs
import numpy as np

from derbid.algorithms.errors import SolverError
from derbid.algorithms.linear.intervals import Interval
from derbid.algorithms.linear.program import Floats, Indices, Mask, Program
from derbid.algorithms.solvers.solver import Outcome, Solver

_PAD = 1e-3  # of the box, so that the prices just beyond its faces, which hold on them, are found
_COST_TOLERANCE = 1e-6
_SAME_PRICE = 1e-7
_SAME_POINT = 1e-9


@attrs.frozen(kw_only=True, eq=False)
class PriceRegions:
    """Region r is where `intercepts[r] - prices[r] @ sales` is the cost, less a constant.

    Attributes:
        vertices: A row of sales for each vertex of any region.
        contains: By region and vertex. A region is the convex hull of its vertices.
    """

    prices: Floats
    intercepts: Floats
    vertices: Floats
    contains: Mask


def find_regions(
    rest: Program, price_rows: Indices, box: Interval, solver: Solver
) -> PriceRegions | None:
    """The regions that meet a box of sales, or None if the LP has no optimum somewhere in it."""
    pad = _PAD * (1 + box.radius)
    padded = Interval(box.lower - pad, box.upper + pad)
    lower, upper = rest.row_lower[price_rows], rest.row_upper[price_rows]
    prices, intercepts = np.empty((0, len(price_rows))), np.empty(0)
    visited = np.empty((0, len(price_rows)))
    vertices, contains = padded.centre[None, :], np.empty((0, 1), dtype=bool)
    with solver.load(rest) as session:
        while len(fresh := _unvisited(vertices, visited)):
            visited = np.vstack([visited, fresh])
            for sales in fresh:
                session.set_row_bounds(price_rows, lower - sales, upper - sales)
                if (solution := session.solve()).outcome is not Outcome.OPTIMAL:
                    return None
                price = solution.duals[price_rows]
                excess = solution.objective - np.max(intercepts - prices @ sales, initial=-np.inf)
                known = (abs(prices - price) < _SAME_PRICE).all(axis=1).any()
                if excess > _COST_TOLERANCE and not known:
                    prices = np.vstack([prices, price])
                    intercepts = np.append(intercepts, solution.objective + price @ sales)
            vertices, contains = _envelope(prices, intercepts, padded)
    meets = np.array([_is_region_in(box, vertices[own]) for own in contains])
    used = contains[meets].any(axis=0)
    return PriceRegions(
        prices=prices[meets],
        intercepts=intercepts[meets] - intercepts[meets].min(),
        vertices=vertices[used],
        contains=contains[meets][:, used],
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
        raise SolverError("The price regions are too thin to list; use --market kkt.") from error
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
