"""Branch and bound for programs so small that a solver's MIP set-up costs more than the search."""

import heapq
import itertools
import math
from collections.abc import Iterator

import numpy as np

from derbid.algorithms.linear.intervals import Interval
from derbid.algorithms.linear.program import Floats, Indices, Program
from derbid.algorithms.solvers.solver import FINE_TOLERANCE, Outcome, Session, Solution, Solver

_WHOLE = 1e-10
_ROUGHLY_WHOLE = 1e-6
_CLEARLY_FRACTIONAL = 0.02
_MOST_NODES = 500


def best_settings(program: Program, within: float, solver: Solver) -> list[Solution] | None:
    """The optimum for each setting of the integers that comes `within` the best, best first.

    With `within` zero, only one. None if the search is long enough to need a real MIP solver.
    """
    integers, order = np.flatnonzero(program.integer), itertools.count()
    root = Interval(np.ceil(program.lower[integers]), np.floor(program.upper[integers]))
    open_nodes: list[tuple[float, int, Interval, Solution | None]] = [(-math.inf, 0, root, None)]
    found: list[Solution] = []
    with solver.load(program.relaxed(), FINE_TOLERANCE) as relaxation:
        for _ in range(_MOST_NODES):
            if not open_nodes or (found and open_nodes[0][0] >= found[0].objective + within):
                return found
            _, _, node, solution = heapq.heappop(open_nodes)
            if solution is None:
                relaxation.set_bounds(integers, *node)
                solution = relaxation.solve()
                if solution.outcome is Outcome.UNBOUNDED:
                    return None
                if solution.found:
                    heapq.heappush(open_nodes, (solution.objective, -next(order), node, solution))
                continue
            values = solution.values[integers].clip(*node)
            fractional = np.flatnonzero(abs(values - values.round()) > _WHOLE)
            if len(fractional):
                # The middle one, so that a run of ordered binaries is halved.
                children = _either_side(node, fractional[len(fractional) // 2], values)
            else:
                found.append(solution)
                children = _all_but(node, values.round())
            for child in children:
                heapq.heappush(open_nodes, (solution.objective, -next(order), child, None))
    return None


def lower_limit(
    relaxation: Session, integers: Indices, bounds: Interval, enough: float, nodes: int
) -> tuple[float, Floats | None]:
    """A limit below the optimum with whole `integers` after a few nodes, or as soon as it is
    `enough`. Also gives the point of the LP that sets that limit, if there is one."""
    order, point = itertools.count(), None
    open_nodes: list[tuple[float, int, Interval, Solution | None]] = [(-math.inf, 0, bounds, None)]
    while open_nodes and open_nodes[0][0] < enough and nodes:
        limit, _, node, solution = heapq.heappop(open_nodes)
        if solution is None:
            nodes -= 1
            relaxation.set_bounds(integers, *node)
            if (solution := relaxation.solve()).outcome is Outcome.UNBOUNDED:
                return -math.inf, None
            if solution.found:
                heapq.heappush(open_nodes, (solution.objective, -next(order), node, solution))
            continue
        point = solution.values
        values = node.clipped(point[integers])
        fractions = abs(values - values.round())
        if fractions.max(initial=0.0) < _ROUGHLY_WHOLE:
            return limit, point
        # The leader's columns come first and matter most.
        index = int(np.argmax(fractions > min(_CLEARLY_FRACTIONAL, fractions.max() / 2)))
        for child in _either_side(node, index, values):
            heapq.heappush(open_nodes, (limit, -next(order), child, None))
    return (open_nodes[0][0] if open_nodes else math.inf), point


def _either_side(node: Interval, index: int, values: Floats) -> Iterator[Interval]:
    """What is left of a node when one integer may not take its present value."""
    lower, upper = node.lower.copy(), node.upper.copy()
    lower[index], upper[index] = math.floor(values[index]) + 1, math.ceil(values[index]) - 1
    for child in (Interval(node.lower, upper), Interval(lower, node.upper)):
        if child.lower[index] <= child.upper[index]:
            yield child


def _all_but(node: Interval, setting: Floats) -> Iterator[Interval]:
    for index in range(len(setting)):
        yield from _either_side(node, index, setting)
        node = Interval(*(np.r_[setting[: index + 1], bound[index + 1 :]] for bound in node))
