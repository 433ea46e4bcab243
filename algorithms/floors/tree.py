"""What is known of one follower's cost to the leader: a partition with a limit on each part."""

import heapq
import math
from typing import NamedTuple, Self

import attrs
import numpy as np

from derbid.algorithms.floors.relaxed_reply import SLABS
from derbid.algorithms.floors.rivals import Rival
from derbid.algorithms.followers.ceilings import Affine
from derbid.algorithms.followers.cells import Cell
from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.intervals import Interval
from derbid.algorithms.linear.program import Floats

_PARALLEL = 0.97
_ROUNDING = 1e-6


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
        return bool((abs(point - self.domain.clipped(point)) <= _ROUNDING).all())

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
