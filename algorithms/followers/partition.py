"""The branch-and-bound tree behind an underestimator, its node LP and its pool of assignments."""

import heapq
import math
from typing import NamedTuple, Self

import attrs
import numpy as np

from derbid.algorithms.followers.value_function import Affine, Cell, SettingForm, SettingSolver
from derbid.algorithms.milp.branching import best_settings
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Assembly, Floats, diagonal, numbered
from derbid.algorithms.solvers.interface import Solution, Solver

_MOST_TRIED = 6


@attrs.frozen(eq=False)
class Rival:
    """A setting of a follower's integer columns, and its LP."""

    setting: Floats
    form: SettingForm


class Rivals:
    """Solvers for a list of rivals, which grows in place. Rivals go by their position in it."""

    def __init__(self, follower: Follower, known: list[Rival], solver: Solver) -> None:
        self.known = known
        self._follower = follower
        self._solver = solver
        self._open: dict[int, SettingSolver] = {}
        self._recent = list(range(len(known)))

    def __getitem__(self, rival: int) -> SettingSolver:
        if rival not in self._open:
            self._open[rival] = SettingSolver(self.known[rival].form, self._solver)
        return self._open[rival]

    def close(self) -> None:
        for solver in self._open.values():
            solver.close()

    def learn(self, setting: Floats) -> int:
        """The rival with this setting, which is added if it is new."""
        same = (n for n, rival in enumerate(self.known) if np.array_equal(rival.setting, setting))
        if (rival := next(same, len(self.known))) == len(self.known):
            self.known.append(Rival(setting, SettingForm.of(self._follower, setting)))
        self._recent = [rival, *(other for other in self._recent if other != rival)]
        return rival

    def ranked(self, inputs: Floats, also: list[int]) -> list[tuple[float, int]]:
        """The optimum and the position of each recent rival that is feasible here, best first."""
        tried = dict.fromkeys([*also, *self._recent[:_MOST_TRIED]])
        solutions = ((self[rival].at(inputs), rival) for rival in tried)
        return sorted(
            (solution.objective, rival) for solution, rival in solutions if solution.found
        )

    def best(self, inputs: Floats) -> tuple[float, int] | None:
        """The same for the best of all settings, if a reply exists and is easily found."""
        follower = self._follower
        found = best_settings(follower.problem().fixed(follower.inputs, inputs), 0.0, self._solver)
        if not found:
            return None
        return found[0].objective, self.learn(found[0].values[follower.setting].round())


CEILINGS = 3
SLABS = 4


class RelaxedReply:
    """The leader picks the inputs and any reply that keeps the follower's limits and the ceilings.

    A ceiling may be broken at a price. That is still a relaxation, and spares the solver LPs that
    are only just infeasible.

    Attributes:
        coordinates: The columns that a node bounds: inputs, slabs, then the integer columns.
    """

    def __init__(self, follower: Follower, price: float, solver: Solver) -> None:
        self._follower = follower
        assembly = Assembly()
        columns = assembly.include(follower.program.relaxed())
        assembly.add_cost(columns, follower.leader_cost)
        excess = assembly.add_columns(["excess"])
        assembly.add_cost(excess, np.array([price]))
        objectives = np.tile(follower.program.cost, (CEILINGS, 1))
        terms = [(objectives, columns), (-np.ones((CEILINGS, 1)), excess)]
        self._ceiling_rows = assembly.add_rows(numbered("ceiling", CEILINGS), terms, upper=0.0)
        names = numbered("slab", SLABS)
        slabs = assembly.add_columns(names, lower=-np.inf)
        self._slab_rows = assembly.add_rows(names, [(diagonal(-1, SLABS), slabs)], 0.0, 0.0)
        self.coordinates = np.r_[follower.inputs, slabs, follower.setting]
        program = assembly.program()
        self._cost, self._session = program.cost, solver.load(program)
        self._loaded: list[Affine | None] = [None] * CEILINGS

    def close(self) -> None:
        self._session.close()

    def set_slope(self, slope: Floats) -> None:
        """Minimise the reply's cost plus `slope @ inputs`."""
        cost = self._cost.copy()
        cost[: len(slope)] += slope
        self._session.set_cost(cost)

    def set_directions(self, directions: Floats) -> None:
        for row, direction in zip(self._slab_rows.tolist(), directions, strict=False):
            self._session.set_coefficients(row, self._follower.inputs, direction)

    def solve(self, bounds: Interval, ceilings: list[Affine | None]) -> Solution:
        follower, sides = self._follower, np.full(CEILINGS, np.inf)
        for place, ceiling in enumerate(ceilings):
            if ceiling is None:
                continue
            sides[place] = ceiling.constant + follower.tolerance - follower.program.offset
            if ceiling is not self._loaded[place]:
                on_inputs = follower.program.cost[follower.inputs] - ceiling.slope
                self._session.set_coefficients(
                    int(self._ceiling_rows[place]), follower.inputs, on_inputs
                )
                self._loaded[place] = ceiling
        self._session.set_row_bounds(self._ceiling_rows, np.full(CEILINGS, -np.inf), sides)
        self._session.set_bounds(self.coordinates, *bounds)
        return self._session.solve()

    def follower_objective(self, solution: Solution) -> float:
        program = self._follower.program
        return program.objective(solution.values[: program.columns])

    def cost_at(self, inputs: Floats, setting: Floats, optimum: float) -> float:
        """The leader's cost if the follower takes this setting, whose optimum is known."""
        ends = (np.r_[inputs, np.full(SLABS, end), setting] for end in (-np.inf, np.inf))
        solution = self.solve(Interval(*ends), [Affine(optimum, np.zeros(len(inputs)))])
        return float(self._cost @ solution.values) if solution.found else np.inf


_PARALLEL = 0.97
_OUTSIDE = 1e-6


class Node(NamedTuple):
    """A cell of inputs and a range of settings, with a proven limit on cost + slope @ inputs.

    Attributes:
        bounds: On the inputs, then on the slabs, then on the integer columns.
        ceilings: By rival. Each holds on the whole cell.
        solves: How often it was solved since its cell last shrank.
    """

    bound: float
    order: int
    bounds: Interval
    ceilings: dict[int, Affine | None]
    solves: int = 0

    def halves(self, index: int, below: float, above: float) -> tuple[Self, Self]:
        lower, upper = self.bounds.lower.copy(), self.bounds.upper.copy()
        upper[index], lower[index] = below, above
        return (
            self._replace(bounds=Interval(self.bounds.lower, upper)),
            self._replace(bounds=Interval(lower, self.bounds.upper)),
        )


@attrs.define(eq=False)
class FloorTree:
    """It goes to a worker and back, and each later floor builds on it.

    Attributes:
        domain: Bounds on each input and, last, on their sum. The floor holds within them.
        directions: Those of the cells' slabs; the first is the sum.
        nodes: A heap that covers all feasible inputs and settings.
        samples: Inputs and, last, their cost. They steer the search but prove nothing.
    """

    domain: Interval
    slope: Floats
    directions: Floats
    root: Node
    nodes: list[Node]
    samples: list[Floats] = attrs.Factory(list)
    rivals: list[Rival] = attrs.Factory(list)
    pushed: int = 0
    refined: int = 0

    @classmethod
    def of(cls, follower: Follower) -> Self:
        count = len(follower.links)
        own = np.array([follower.program.lower, follower.program.upper])
        slabs = np.repeat([[-np.inf], [np.inf]], SLABS, axis=1)
        bounds = Interval(*np.hstack([own[:, :count], slabs, own[:, follower.setting]]))
        domain = Interval(*np.column_stack([own[:, :count], own[:, :count].sum(axis=1)]))
        root = Node(-math.inf, 0, bounds, {})
        return cls(domain, np.zeros(count), np.ones((1, count)), root, [root])

    @property
    def box(self) -> Interval:
        return self.domain.pick(slice(-1))

    @property
    def floor(self) -> Affine:
        """The cost is at least this, for all inputs."""
        return Affine(self.nodes[0].bound if self.nodes else math.inf, -self.slope)

    @property
    def levels(self) -> Floats:
        """Each sample's cost + slope @ inputs. No floor with this slope is above the least."""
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

    def covers(self, inputs: Floats) -> bool:
        point = np.append(inputs, inputs.sum())
        return bool((abs(point - self.domain.clipped(point)) <= _OUTSIDE).all())

    def narrow(self, domain: Interval) -> None:
        """Forget all that lies outside a smaller domain."""
        self.domain = domain
        nodes = (node._replace(bounds=self._within_domain(node)) for node in self.nodes)
        self.nodes = [node for node in nodes if (node.bounds.lower <= node.bounds.upper).all()]
        heapq.heapify(self.nodes)
        self.samples = [sample for sample in self.samples if self.covers(sample[:-1])]

    def turn(self, slope: Floats, tolerated: float) -> None:
        """Take another slope. Each node's limit changes by the least that it can in its box.

        Cells that were cut for one slope are a burden for a very different one. So if the floor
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
