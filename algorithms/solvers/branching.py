"""Branch and bound for programs so small that a solver's MIP set-up costs more than the search."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.linear.intervals import Interval
from derbid.algorithms.linear.program import Floats, Indices, Program
from derbid.algorithms.solvers.solver import (
    FINE_TOLERANCE,
    UNBOUNDED,
    Effort,
    Outcome,
    Session,
    Solution,
    Solver,
)

_WHOLE = 1e-10
_ROUGHLY_WHOLE = 1e-6
_CLEARLY_FRACTIONAL = 0.02
_MOST_SOLVES = 250
_COLD = Effort(presolve=False)  # on these sizes it takes longer than the solve


def best_settings(program: Program, within: float, solver: Solver) -> list[Solution] | None:
    """The optimum for each setting of the integers that comes `within` the best, best first.

    With `within` zero, only one. None if the search is long enough to need a real MIP solver.
    """
    integers = np.flatnonzero(program.integer)
    root = Interval(np.ceil(program.lower[integers]), np.floor(program.upper[integers]))
    found: list[Solution] = []
    cutoff = math.inf
    with solver.load(program.relaxed(), FINE_TOLERANCE) as relaxation:
        frontier = _Frontier(relaxation, integers, root, _MOST_SOLVES)
        while (lowest := frontier.pop(cutoff)) is not None:
            node, solution = lowest
            values = solution.values[integers].clip(*node)
            if len(fractional := np.flatnonzero(abs(values - values.round()) > _WHOLE)):
                # The middle one, so that a run of ordered binaries is halved.
                middle = fractional[len(fractional) // 2]
                frontier.push(solution.objective, _either_side(node, middle, values))
                continue
            found.append(solution)
            if not within:
                return found
            cutoff = found[0].objective + within
            # One step away from its bound, an integer costs at least its reduced cost.
            held = solution.objective + abs(solution.reduced_costs[integers]) > cutoff
            near = Interval(*np.where(held, values.round(), node))
            frontier.push(solution.objective, _all_but(near, values.round()))
    return found if frontier.limit >= cutoff else None


def lower_limit(
    relaxation: Session, integers: Indices, bounds: Interval, enough: float, nodes: int
) -> tuple[float, Floats | None]:
    """A limit below the optimum with whole `integers` after a few nodes, or as soon as it is
    `enough`. Also gives the point of the LP that sets that limit, if there is one."""
    frontier, point = _Frontier(relaxation, integers, bounds, nodes), None
    while (lowest := frontier.pop(enough)) is not None:
        node, solution = lowest
        point = solution.values
        values = node.clipped(point[integers])
        fractions = abs(values - values.round())
        if fractions.max(initial=0.0) < _ROUGHLY_WHOLE:
            return solution.objective, point
        # The leader's columns come first and matter most.
        index = int(np.argmax(fractions > min(_CLEARLY_FRACTIONAL, fractions.max() / 2)))
        frontier.push(solution.objective, _either_side(node, index, values))
    return frontier.limit, point


class _Frontier:
    """The open nodes. The lowest is solved and queues again, until a solved one is lowest."""

    def __init__(self, relaxation: Session, integers: Indices, root: Interval, solves: int) -> None:
        self._relaxation, self._integers, self._solves = relaxation, integers, solves
        self._order = itertools.count()
        self._heap: list[tuple[float, int, Interval, Solution | None]] = []
        self.push(-math.inf, [root])

    @property
    def limit(self) -> float:
        """No open node holds a lower objective."""
        return self._heap[0][0] if self._heap else math.inf

    def push(
        self, limit: float, nodes: Iterable[Interval], solution: Solution | None = None
    ) -> None:
        for node in nodes:
            heapq.heappush(self._heap, (limit, -next(self._order), node, solution))

    def pop(self, cutoff: float) -> tuple[Interval, Solution] | None:
        """The lowest node, if it is below the cutoff and the solves have not run out."""
        while self.limit < cutoff and self._solves:
            limit, _, node, solution = heapq.heappop(self._heap)
            if solution is not None:
                return node, solution
            self._solves -= 1
            self._relaxation.set_bounds(self._integers, *node)
            try:
                solution = self._relaxation.solve(_COLD)
            except UndecidedError:
                solution = UNBOUNDED  # either way, nothing is known beyond the parent's limit
            if solution.found:
                self.push(solution.objective, [node], solution)
            elif solution.outcome is Outcome.UNBOUNDED:
                self._solves = 0
                self.push(limit, [node])
        return None


def _either_side(node: Interval, index: int, values: Floats) -> Iterator[Interval]:
    """What is left of a node when one integer may not take its present value."""
    lower, upper = node.lower.copy(), node.upper.copy()
    lower[index], upper[index] = math.floor(values[index]) + 1, math.ceil(values[index]) - 1
    for child in (Interval(node.lower, upper), Interval(lower, node.upper)):
        if child.lower[index] <= child.upper[index]:
            yield child


def _all_but(node: Interval, setting: Floats) -> Iterator[Interval]:
    for index in np.flatnonzero(node.radius).tolist():
        yield from _either_side(node, index, setting)
        node = Interval(*np.where(np.arange(len(setting)) <= index, setting, node))
