"""Branch and bound for programs so small that a solver's MIP set-up costs more than the search."""

import heapq
import itertools
import math

import numpy as np

from derbid.algorithms.intervals import Interval
from derbid.algorithms.program import Indices
from derbid.algorithms.solver import INFEASIBLE, Outcome, Session, Solution

_WHOLE = 1e-10
_MOST_NODES = 500


def branch_and_bound(relaxation: Session, integers: Indices, bounds: Interval) -> Solution | None:
    """The best point of an LP with whole `integers`, or None if that takes a real MIP solver."""
    best, order = INFEASIBLE, itertools.count()
    open_nodes = [(-math.inf, next(order), bounds)]
    for _ in range(_MOST_NODES):
        if not open_nodes or open_nodes[0][0] >= best.objective:
            return best
        node = heapq.heappop(open_nodes)[2]
        relaxation.set_bounds(integers, *node)
        solution = relaxation.solve()
        if solution.outcome is Outcome.UNBOUNDED:
            return None
        if solution.objective >= best.objective:
            continue
        values = solution.values[integers].clip(*node)
        fractional = np.flatnonzero(abs(values - values.round()) > _WHOLE)
        if not len(fractional):
            best = solution
            continue
        # The middle one, so that a run of ordered binaries is halved.
        split = fractional[len(fractional) // 2]
        lower, upper = node.lower.copy(), node.upper.copy()
        lower[split], upper[split] = math.ceil(values[split]), math.floor(values[split])
        for child in (Interval(node.lower, upper), Interval(lower, node.upper)):
            heapq.heappush(open_nodes, (solution.objective, next(order), child))
    return None
