"""The branch-and-bound tree behind an underestimator, its node LP and its pool of assignments."""

import heapq
import math
from typing import NamedTuple, Self

import attrs
import numpy as np

from derbid.algorithms.followers.value_function import (
    Affine,
    AssignmentForm,
    AssignmentSolver,
    Cell,
)
from derbid.algorithms.milp.branching import best_assignments
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Assembly, Floats, diagonal, numbered
from derbid.algorithms.solvers.interface import Solution, Solver

_MOST_TRIED = 6


@attrs.frozen(eq=False)
class Assignment:
    """An assignment of a follower's integer columns, and its LP."""

    assignment: Floats
    form: AssignmentForm


class AssignmentPool:
    """Solvers for a list of pooled assignments, which grows in place. Pooled assignments go by their position in it."""

    def __init__(self, follower: Follower, known: list[Assignment], solver: Solver) -> None:
        self.known = known
        self._follower = follower
        self._solver = solver
        self._open: dict[int, AssignmentSolver] = {}
        self._recent = list(range(len(known)))

    def __getitem__(self, candidate: int) -> AssignmentSolver:
        if candidate not in self._open:
            self._open[candidate] = AssignmentSolver(self.known[candidate].form, self._solver)
        return self._open[candidate]

    def close(self) -> None:
        for solver in self._open.values():
            solver.close()

    def learn(self, assignment: Floats) -> int:
        """The pooled assignment with this assignment, which is added if it is new."""
        same = (
            n
            for n, candidate in enumerate(self.known)
            if np.array_equal(candidate.assignment, assignment)
        )
        if (candidate := next(same, len(self.known))) == len(self.known):
            self.known.append(Assignment(assignment, AssignmentForm.of(self._follower, assignment)))
        self._recent = [candidate, *(other for other in self._recent if other != candidate)]
        return candidate

    def ranked(self, linking: Floats, also: list[int]) -> list[tuple[float, int]]:
        """The optimum and the position of each recent pooled assignment that is feasible here, best first."""
        tried = dict.fromkeys([*also, *self._recent[:_MOST_TRIED]])
        solutions = ((self[candidate].at(linking), candidate) for candidate in tried)
        return sorted(
            (solution.objective, candidate) for solution, candidate in solutions if solution.found
        )

    def best(self, linking: Floats) -> tuple[float, int] | None:
        """The same for the best of all assignments, if a response exists and is easily found."""
        follower = self._follower
        found = best_assignments(
            follower.problem().fixed(follower.linking, linking), 0.0, self._solver
        )
        if not found:
            return None
        return found[0].objective, self.learn(found[0].values[follower.assignment].round())


VALUE_BOUNDS = 3
SLABS = 4


class NodeRelaxation:
    """The leader picks the linking variables and any response that keeps the follower's limits and the value-function bounds.

    A value-function bound may be broken at a price. That is still a relaxation, and spares the solver LPs that
    are only just infeasible.

    Attributes:
        coordinates: The columns that a node bounds: linking variables, slabs, then the integer columns.
    """

    def __init__(self, follower: Follower, price: float, solver: Solver) -> None:
        self._follower = follower
        assembly = Assembly()
        columns = assembly.include(follower.program.relaxed())
        assembly.add_cost(columns, follower.leader_cost)
        excess = assembly.add_columns(["excess"])
        assembly.add_cost(excess, np.array([price]))
        objectives = np.tile(follower.program.cost, (VALUE_BOUNDS, 1))
        terms = [(objectives, columns), (-np.ones((VALUE_BOUNDS, 1)), excess)]
        self._value_bound_rows = assembly.add_rows(
            numbered("ceiling", VALUE_BOUNDS), terms, upper=0.0
        )
        names = numbered("slab", SLABS)
        slabs = assembly.add_columns(names, lower=-np.inf)
        self._slab_rows = assembly.add_rows(names, [(diagonal(-1, SLABS), slabs)], 0.0, 0.0)
        self.coordinates = np.r_[follower.linking, slabs, follower.assignment]
        program = assembly.program()
        self._cost, self._session = program.cost, solver.load(program)
        self._loaded: list[Affine | None] = [None] * VALUE_BOUNDS

    def close(self) -> None:
        self._session.close()

    def set_slope(self, slope: Floats) -> None:
        """Minimise the response's cost plus `slope @ linking`."""
        cost = self._cost.copy()
        cost[: len(slope)] += slope
        self._session.set_cost(cost)

    def set_directions(self, directions: Floats) -> None:
        for row, direction in zip(self._slab_rows.tolist(), directions, strict=False):
            self._session.set_coefficients(row, self._follower.linking, direction)

    def solve(self, bounds: Interval, value_bounds: list[Affine | None]) -> Solution:
        follower, sides = self._follower, np.full(VALUE_BOUNDS, np.inf)
        for place, value_bound in enumerate(value_bounds):
            if value_bound is None:
                continue
            sides[place] = value_bound.constant + follower.tolerance - follower.program.offset
            if value_bound is not self._loaded[place]:
                on_linking = follower.program.cost[follower.linking] - value_bound.slope
                self._session.set_coefficients(
                    int(self._value_bound_rows[place]), follower.linking, on_linking
                )
                self._loaded[place] = value_bound
        self._session.set_row_bounds(self._value_bound_rows, np.full(VALUE_BOUNDS, -np.inf), sides)
        self._session.set_bounds(self.coordinates, *bounds)
        return self._session.solve()

    def follower_objective(self, solution: Solution) -> float:
        program = self._follower.program
        return program.objective(solution.values[: program.columns])

    def cost_at(self, linking: Floats, assignment: Floats, optimum: float) -> float:
        """The leader's cost if the follower takes this assignment, whose optimum is known."""
        ends = (np.r_[linking, np.full(SLABS, end), assignment] for end in (-np.inf, np.inf))
        solution = self.solve(Interval(*ends), [Affine(optimum, np.zeros(len(linking)))])
        return float(self._cost @ solution.values) if solution.found else np.inf


_PARALLEL = 0.97
_OUTSIDE = 1e-6


class Node(NamedTuple):
    """A cell of linking variables and a range of assignments, with a proven limit on cost + slope @ linking variables.

    Attributes:
        bounds: On the linking variables, then on the slabs, then on the integer columns.
        value_bounds: By pooled assignment. Each holds on the whole cell.
        solves: How often it was solved since its cell last shrank.
    """

    bound: float
    order: int
    bounds: Interval
    value_bounds: dict[int, Affine | None]
    solves: int = 0

    def halves(self, index: int, below: float, above: float) -> tuple[Self, Self]:
        lower, upper = self.bounds.lower.copy(), self.bounds.upper.copy()
        upper[index], lower[index] = below, above
        return (
            self._replace(bounds=Interval(self.bounds.lower, upper)),
            self._replace(bounds=Interval(lower, self.bounds.upper)),
        )


@attrs.define(eq=False)
class Partition:
    """It goes to a worker and back, and each later underestimator builds on it.

    Attributes:
        domain: Bounds on each linking variable and, last, on their sum. The underestimator holds within them.
        directions: Those of the cells' slabs; the first is the sum.
        nodes: A heap that covers all feasible linking variables and assignments.
        samples: Linking variables and, last, their cost. They steer the search but prove nothing.
    """

    domain: Interval
    slope: Floats
    directions: Floats
    root: Node
    nodes: list[Node]
    samples: list[Floats] = attrs.Factory(list)
    pool: list[Assignment] = attrs.Factory(list)
    pushed: int = 0
    refined: int = 0

    @classmethod
    def of(cls, follower: Follower) -> Self:
        count = len(follower.links)
        own = np.array([follower.program.lower, follower.program.upper])
        slabs = np.repeat([[-np.inf], [np.inf]], SLABS, axis=1)
        bounds = Interval(*np.hstack([own[:, :count], slabs, own[:, follower.assignment]]))
        domain = Interval(*np.column_stack([own[:, :count], own[:, :count].sum(axis=1)]))
        root = Node(-math.inf, 0, bounds, {})
        return cls(domain, np.zeros(count), np.ones((1, count)), root, [root])

    @property
    def box(self) -> Interval:
        return self.domain.pick(slice(-1))

    @property
    def underestimator(self) -> Affine:
        """The cost is at least this, for all linking variables."""
        return Affine(self.nodes[0].bound if self.nodes else math.inf, -self.slope)

    @property
    def levels(self) -> Floats:
        """Each sample's cost + slope @ linking variables. No underestimator with this slope is above the least."""
        samples = np.array(self.samples)
        return np.asarray(samples[:, -1] + samples[:, :-1] @ self.slope)

    def cell(self, node: Node) -> Cell:
        return Cell.tight(self.directions, node.bounds.pick(slice(sum(self.directions.shape))))

    def push(self, *nodes: Node) -> None:
        for node in nodes:
            self.pushed += 1
            heapq.heappush(self.nodes, node._replace(order=-self.pushed))

    def pop(self) -> Node:
        self.refined += 1
        return heapq.heappop(self.nodes)

    def covers(self, linking: Floats) -> bool:
        point = np.append(linking, linking.sum())
        return bool((abs(point - self.domain.clipped(point)) <= _OUTSIDE).all())

    def tighten(self, domain: Interval) -> None:
        """Forget all that lies outside a smaller domain."""
        self.domain = domain
        nodes = (node._replace(bounds=self._within_domain(node)) for node in self.nodes)
        self.nodes = [node for node in nodes if (node.bounds.lower <= node.bounds.upper).all()]
        heapq.heapify(self.nodes)
        self.samples = [sample for sample in self.samples if self.covers(sample[:-1])]

    def turn(self, slope: Floats, tolerated: float) -> None:
        """Take another slope. Each node's limit changes by the least that it can in its box.

        Cells that were cut for one slope are a burden for a very different one. So if the underestimator
        would tilt by more than is `tolerated`, the partition starts again.
        """
        change, self.slope = slope - self.slope, slope
        if abs(change) @ self.box.radius > tolerated:
            self.nodes = [self.root._replace(bounds=self._within_domain(self.root))]
        elif self.nodes:
            boxes = np.array([node.bounds for node in self.nodes])[:, :, : len(slope)]
            shifts = (boxes * change).min(axis=1).sum(axis=1).tolist()
            nodes = zip(self.nodes, shifts, strict=True)
            self.nodes = [node._replace(bound=node.bound + shift) for node, shift in nodes]
            heapq.heapify(self.nodes)

    def _within_domain(self, node: Node) -> Interval:
        bounds, count = np.array(node.bounds), len(self.domain.lower)
        bounds[:, :count] = node.bounds.pick(slice(count)).meet(self.domain)
        return Interval(*bounds)

    def add_direction(self, direction: Floats, box: Interval) -> bool:
        """Give the cells a slab along a direction, if there is room and it is new."""
        known = np.vstack([np.eye(len(direction)), self.directions]) * box.radius
        scaled = direction * box.radius
        sizes = np.linalg.norm(known, axis=1) * np.linalg.norm(scaled)
        parallel = (abs(known @ scaled) >= _PARALLEL * sizes)[sizes > 0]
        if len(self.directions) == SLABS or not len(parallel) or parallel.any():
            return False
        self.directions = np.vstack([self.directions, (direction / abs(direction).max()).round(6)])
        return True
