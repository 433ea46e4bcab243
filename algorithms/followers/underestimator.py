"""Underestimators of what a follower's best response costs the leader.

Let c(x) be that cost at linking variables x, and g(x) any convex function. Branch and bound proves
a level with g(x) + c(x) >= level on a box, which makes level - g an underestimator of c. Stopping
early still gives a valid level. kernel/proof.hpp has the search.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from derbid.algorithms.followers.dense import DenseFollower
from derbid.algorithms.followers.value_function import Affine
from derbid.algorithms.kernel import calls
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.program import Floats, Indices, Mask
from derbid.algorithms.solvers.runtime import Deadline

_SAME_POINT = 1e-7


class Samples:
    """Points with the true cost of a follower's best response. They steer, but prove nothing.

    Attributes:
        costs: Infinite where there is no response.
        pool: The assignments that were best somewhere, latest first.
    """

    def __init__(self, follower: DenseFollower) -> None:
        self.follower = follower
        self.points, self.costs = np.empty((0, follower.linking)), np.empty(0)
        self.pool = np.empty((0, 1 + follower.counts), np.intp)

    @property
    def lack_a_response(self) -> bool:
        """Whether the follower has none at some of them."""
        return bool(np.isinf(self.costs).any())

    def add(self, points: Floats, costs: Floats) -> None:
        self.points, self.costs = np.vstack([self.points, points]), np.r_[self.costs, costs]

    def learn(self, assignment: Indices) -> None:
        self.pool = np.vstack([assignment, self.pool[(self.pool != assignment).any(axis=1)]])

    def costs_at(self, points: Floats) -> Floats:
        """Points that are new become samples."""
        follower = self.follower
        points = follower.box.pick(slice(follower.linking)).clipped(points)
        if len(new := np.unique(points[~self.matches(points).any(axis=1)], axis=0)):
            responses = follower.respond(new)
            self.add(new, responses.costs)
            for assignment in responses.assignments[np.isfinite(responses.optima)][::-1]:
                self.learn(assignment)
        return np.asarray(np.where(self.matches(points), self.costs, np.inf).min(axis=1))

    def matches(self, points: Floats) -> Mask:
        """By point, the samples that are there."""
        return np.asarray(abs(points[:, None] - self.points).max(axis=2, initial=0.0) < _SAME_POINT)

    def within(self, box: Interval) -> tuple[Floats, Floats]:
        """The points in a box that have a response, and their costs."""
        outside = abs(box.clipped(self.points) - self.points).max(axis=1, initial=0.0)
        kept = (outside < 10 * _SAME_POINT) & np.isfinite(self.costs)
        return self.points[kept], self.costs[kept]


class Candidate(NamedTuple):
    """A sample, with g + c there."""

    linking: Floats
    total: float


@attrs.frozen(kw_only=True, eq=False)
class Aim:
    """How far to take a proof.

    Attributes:
        start: The best sample so far.
        enough: A level at which it may end.
        accuracy: It may also end this far under the best sample.
        nodes: The most that may be solved; a large follower's count several times. A count, unlike
            a time, gives the same level each run.
    """

    start: Candidate
    enough: float
    accuracy: float
    nodes: int
    deadline: Deadline


class Proof(NamedTuple):
    """A proven level.

    Attributes:
        attainable: No proof gets higher. It is under the best sample only where the follower's
            whole tolerance allows more than a sample may use.
        complete: Whether it ended as aimed, and not for want of nodes or time.
        work: In nodes, counted likewise, and with several for each tangent.
    """

    level: float
    best: Candidate
    attainable: float
    complete: bool
    work: int


_TANGENT_WORK = 8
_SMALL = 500  # coefficients, up to which a follower's node is one unit of work


def prove_underestimator(
    samples: Samples, box: Interval, tangent: Callable[[Floats], Affine], aim: Aim
) -> Proof:
    """Prove a level for g + c on a box, where `tangent` gives the plane under g at a point."""
    follower = samples.follower
    size, counts = follower.linking, follower.counts
    node_work = max((follower.limits.size + follower.objective.terms.size) / _SMALL, 1.0)

    def write_tangent(numbers: Any) -> None:
        constant, slope = tangent(np.array(numbers[:size]))
        for place, value in enumerate([*slope.tolist(), constant]):
            numbers[place] = value

    callbacks = calls.Callbacks(
        tangent=write_tangent,
        on_sample=lambda sample: samples.add(np.array([sample[:size]]), np.array([sample[size]])),
        on_pooled=lambda assignment: samples.learn(np.array(assignment[: 1 + counts], np.intp)),
        poll=lambda _: aim.deadline.passed,
    )
    goal = calls.Aim(
        start_total=aim.start.total,
        enough=aim.enough,
        accuracy=aim.accuracy,
        nodes=math.ceil(aim.nodes / node_work),
    )
    best, found = np.array(aim.start.linking, dtype=float), calls.Proof()
    given = calls.MatrixView.of(box), calls.MatrixView.of(samples.pool)
    calls.call("prove", follower.for_kernel(), *given, goal, callbacks, best, found)
    return Proof(
        level=found.level,
        best=Candidate(best, found.best_total),
        attainable=found.attainable,
        complete=found.complete,
        work=round(node_work * found.nodes) + _TANGENT_WORK * found.tangents,
    )
