"""Underestimators of what a follower's best response costs the leader.

Let c(x) be that cost at linking variables x, and g(x) any convex function. Branch and bound proves
a level with g(x) + c(x) >= level on a box, which makes level - g an underestimator of c. In a node
the leader may pick any feasible response whose objective is under the node's value-function bounds.
Stopping early still gives a valid level.

The nodes are solved in waves, so that each step is a few array operations for all of them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from derbid.algorithms.followers.dense import SAFELY_OPTIMAL, DenseFollower, Responses
from derbid.algorithms.followers.partition import NodeRelaxation, Nodes
from derbid.algorithms.followers.value_function import Affine, Cells, ValueBounds, value_bounds
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.milp.simplex import Cone, Optima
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

    def add(self, points: Floats, costs: Floats) -> None:
        self.points, self.costs = np.vstack([self.points, points]), np.r_[self.costs, costs]

    def learn(self, responses: Responses) -> None:
        for assignment in responses.assignments[np.isfinite(responses.optima)][::-1]:
            self.pool = np.vstack([assignment, self.pool[(self.pool != assignment).any(axis=1)]])

    def costs_at(self, points: Floats) -> Floats:
        """Points that are new become samples."""
        follower = self.follower
        points = follower.box.pick(slice(follower.linking)).clipped(points)
        if len(new := np.unique(points[~self.matches(points).any(axis=1)], axis=0)):
            self.learn(responses := follower.respond(new))
            self.add(new, follower.leader_costs(new, responses))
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
        nodes: The most that may be solved. A count, unlike a time, gives the same level each run.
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
        work: In nodes, with each wave's fixed cost.
    """

    level: float
    best: Candidate
    attainable: float
    complete: bool
    work: int


_WAVE, _LEAST_WAVE = 256, 24
_WAVE_ENTRIES = 2_000_000  # of the largest arrays
_WAVE_WORK = 20  # nodes that take as long as a wave's own overhead
_LOOSER = 0.15  # of what a better sample gains: the caller will then want another g anyway
_TANGENTS, _IDLE_TANGENTS = 12, 3
_POOLED_LPS = 200
_SAMPLED = 6
_DEEP = 0.5  # of a response's excess over the best; such a cut is worth a solve before splitting
_DEEP_TANGENT = 0.3  # of what a node lacks


def prove_underestimator(
    samples: Samples, box: Interval, tangent: Callable[[Floats], Affine], aim: Aim
) -> Proof:
    """Prove a level for g + c on a box, where `tangent` gives the plane under g at a point."""
    return _Tree(samples, box, _Tangents(tangent, box, aim), aim).run()


class _Tangents:
    """The planes under g so far, as rows over (linking variables, 1), less g at the start."""

    def __init__(self, tangent: Callable[[Floats], Affine], box: Interval, aim: Aim) -> None:
        self._tangent, self._worthwhile, start = tangent, 0.01 * aim.accuracy, aim.start.linking
        first = tangent(start)
        self.base = first.at(start)
        self.planes = np.append(first.slope, first.constant - self.base)[None]
        steps = np.vstack([(box.centre - start) / 20, *(np.diag(end - start) / 4 for end in box)])
        for step in steps[abs(steps).max(axis=1, initial=0.0) > 1e-6]:
            self.touch(start + step)

    def at(self, points: Floats) -> Floats:
        return np.asarray((points @ self.planes[:, :-1].T + self.planes[:, -1]).max(axis=-1))

    def least(self, box: Interval) -> float:
        slopes, constants = self.planes[:, :-1], self.planes[:, -1]
        return float((slopes @ box.centre - abs(slopes) @ box.radius + constants).max())

    def touch(self, point: Floats) -> bool:
        """Make the planes exact at a point. False if they were already."""
        plane = self._tangent(point)
        if new := bool(plane.at(point) - self.base > self.at(point) + self._worthwhile):
            self.planes = np.vstack(
                [self.planes, np.append(plane.slope, plane.constant - self.base)]
            )
        return new

    def touch_some(self, points: Floats) -> None:
        """At points spread over these, until a few in a row add nothing."""
        idle = 0
        for index in np.linspace(0, len(points) - 1, min(len(points), _TANGENTS)).astype(int):
            if (idle := 0 if self.touch(points[index]) else idle + 1) == _IDLE_TANGENTS:
                return


class _Claims(NamedTuple):
    """The optima of some nodes' LPs: what the leader would have the follower do."""

    points: Floats
    counts: Floats
    assignments: Indices
    objectives: Floats
    costs: Floats

    @property
    def whole(self) -> Mask:
        return np.asarray((abs(self.counts - self.assignments[:, 1:]) < 1e-6).all(axis=1))


class _Ranking(NamedTuple):
    """By node: the optima of its two competitors, where those are in `lps`, and its own optimum."""

    optima: Floats
    places: Indices
    lps: Optima
    own: Floats


class _Tree:
    """One proof. All totals in it are less g at the start, which keeps them small."""

    def __init__(self, samples: Samples, box: Interval, tangents: _Tangents, aim: Aim) -> None:
        self._samples, self._follower, self._box = samples, samples.follower, box
        self._tangents, self._aim, self._waves = tangents, aim, 0
        self._best = aim.start._replace(total=aim.start.total - tangents.base)
        self._first = self._attainable = self._best.total
        cheapest, least = self._follower.valuation.range(self._follower.box)[0], tangents.least(box)
        own_cost = least, max(self._target - cheapest, least)
        self._relaxation = NodeRelaxation(self._follower, own_cost, aim.accuracy)

    @property
    def _target(self) -> float:
        """It never rises, so all that was set aside as above it stays so."""
        accuracy = max(self._aim.accuracy, _LOOSER * (self._first - self._attainable))
        return min(self._aim.enough - self._tangents.base, self._attainable - accuracy)

    def run(self) -> Proof:
        aim, follower, base = self._aim, self._follower, self._tangents.base
        nodes, solved = Nodes.roots(follower, self._box), 0
        entries = (len(follower.limits) + len(follower.objective.terms)) * len(follower.box.lower)
        wave = int(np.clip(_WAVE_ENTRIES / (1 + entries), _LEAST_WAVE, _WAVE))
        while len(order := np.flatnonzero(nodes.bounds < self._target)):
            if solved >= aim.nodes or aim.deadline.passed:
                break
            order = order[np.argsort(nodes.bounds[order], kind="stable")]
            solved, self._waves = solved + len(order[:wave]), self._waves + 1
            nodes = self._refine(nodes.pick(order[:wave])).plus(nodes.pick(order[wave:]))
        return Proof(
            level=base + float(nodes.bounds.min(initial=self._target)),
            best=self._best._replace(total=base + self._best.total),
            attainable=base + self._attainable,
            complete=not len(order),
            work=solved + _WAVE_WORK * self._waves,
        )

    def _refine(self, nodes: Nodes) -> Nodes:
        """What a wave becomes: higher bounds, smaller cells, lower value bounds, and halves."""
        relaxation, tangents, target = self._relaxation, self._tangents, self._target
        found = relaxation.solve(nodes, tangents.planes, target)
        bounds = np.maximum(nodes.bounds, found.bounds)
        nodes = nodes._replace(bounds=bounds, rows=found.rows, sides=found.sides).pick(
            bounds < target
        )
        found = found.pick(bounds < target)
        if not nodes.size:
            return nodes
        cone = Cone.of(found, relaxation.box(nodes), target - found.bounds)
        kept, cells = nodes.shrink(cone, found.solved)
        if not (nodes := nodes.pick(kept)).size:
            return nodes

        claims = self._claims(nodes, found.z[kept])
        assumed = tangents.at(claims.points)
        tangents.touch_some(claims.points[np.argsort(nodes.bounds, kind="stable")])
        ranking = self._rank(nodes, claims, self._pooled(nodes.size))
        if (better := self._sample(nodes, claims, ranking)) is not None:
            ranking = self._rank(nodes, claims, better)
        advice = self._add_value_bounds(nodes, cells, claims, ranking)
        underrated = tangents.at(claims.points) - assumed > _DEEP_TANGENT * (target - nodes.bounds)
        return self._split(nodes, claims, ranking, advice, underrated)

    def _claims(self, nodes: Nodes, z: Floats) -> _Claims:
        follower, size = self._follower, self._follower.linking
        counts = nodes.counts.clipped(z[:, size : size + follower.counts])
        return _Claims(
            points=nodes.box.clipped(z[:, :size]),
            counts=counts,
            assignments=np.column_stack([nodes.modes, counts.round()]).astype(np.intp),
            objectives=follower.objective.at(nodes.modes, z[:, :-2]),
            costs=z[:, -1] * self._relaxation.unit,
        )

    def _pooled(self, count: int) -> Indices:
        """By node, some of the pool: all for a small wave, and else each in its turn."""
        pool = self._samples.pool
        some = min(len(pool), max(1, _POOLED_LPS // count))
        turns = self._waves * some + np.arange(count)[:, None] + np.arange(some)
        return pool[turns % max(len(pool), 1)]

    def _rank(self, nodes: Nodes, claims: _Claims, others: Indices) -> _Ranking:
        """Renew the nodes' competitors, from those so far, the claimed assignment and others."""
        tried = np.concatenate([claims.assignments[:, None], nodes.competitors, others], axis=1)
        new = ~np.tril((tried[:, :, None] == tried[:, None]).all(axis=3), -1).any(axis=2)
        lps = self._follower.optima(claims.points[new.nonzero()[0]], tried[new])
        optima, places = np.full(new.shape, np.inf), np.zeros(new.shape, np.intp)
        optima[new], places[new] = lps.last_if_solved, np.arange(len(lps.z))
        # Where the best is not feasible on a whole cell, another of its mode seldom is.
        each, first = np.arange(nodes.size), optima.argmin(axis=1)
        same_mode = tried[:, :, 0] == tried[each, first, :1]
        seconds = np.where(same_mode, optima + 1e6 * (1 + abs(optima)), optima)
        seconds[each, first] = np.inf
        best = each[:, None], np.column_stack([first, seconds.argmin(axis=1)])
        nodes.competitors[:] = tried[best]
        return _Ranking(optima[best], places[best], lps, optima[:, 0])

    def _sample(self, nodes: Nodes, claims: _Claims, ranking: _Ranking) -> Indices | None:
        """Find the true cost where it may be a new best. Gives any better competitors, by node."""
        follower, tangents, best = self._follower, self._tangents, nodes.competitors[:, 0]
        z = np.hstack([claims.points, best[:, 1:], ranking.lps.z[ranking.places[:, 0], :-1]])
        costs = np.where(
            np.isfinite(ranking.optima[:, 0]), follower.valuation.at(best[:, 0], z), np.inf
        )
        optimal = claims.whole & self._is_optimal(claims.objectives, ranking.optima[:, 0])
        costs = np.where(optimal, np.minimum(costs, claims.costs), costs)
        wanted = self._attainable - self._aim.accuracy / 4
        hopes = tangents.at(claims.points) + costs
        some = np.argsort(hopes, kind="stable")[: min(_SAMPLED, int((hopes < wanted).sum()))]
        for point in claims.points[some]:
            tangents.touch(point)
        if not len(some := some[tangents.at(claims.points[some]) + costs[some] < wanted]):
            return None

        points = claims.points[some]
        true = follower.respond(points, Responses(best[some], ranking.optima[some, 0]))
        self._samples.learn(true)
        self._enter(points, true, claims.assignments[some])
        if len(
            ties := some[optimal[some] & self._is_optimal(claims.objectives[some], true.optima)]
        ):
            totals = tangents.at(claims.points[ties]) + claims.costs[ties]
            self._attainable = min(self._attainable, float(totals.min()))
            if self._attainable < self._best.total - self._aim.accuracy / 4:
                self._step_back(nodes.pick(ties))
        if (true.assignments == best[some]).all():
            return None
        better = best[:, None].copy()
        better[some, 0] = true.assignments
        return better

    def _is_optimal(self, objectives: Floats, optima: Floats) -> Mask:
        return objectives <= optima + 1.01 * self._follower.tolerance

    def _step_back(self, nodes: Nodes) -> None:
        """A claim that needs the follower's whole tolerance is no sample, but one beside it is."""
        found = self._relaxation.solve(
            nodes, self._tangents.planes, math.inf, SAFELY_OPTIMAL - 0.003
        )
        if found.solved.any():
            claims = self._claims(nodes.pick(found.solved), found.z[found.solved])
            self._enter(claims.points, self._follower.respond(claims.points), claims.assignments)

    def _enter(self, points: Floats, true: Responses, claimed: Indices) -> None:
        """The claimed assignment may be tied with the best, and cheaper for the leader."""
        both = Responses(np.vstack([true.assignments, claimed]), np.tile(true.optima, 2))
        costs = (
            self._follower.leader_costs(np.tile(points, (2, 1)), both).reshape(2, -1).min(axis=0)
        )
        self._samples.add(points, costs)
        totals = costs + self._tangents.at(points)
        if totals.min() < self._best.total:
            self._best = Candidate(points[totals.argmin()], float(totals.min()))
            self._attainable = min(self._attainable, self._best.total)

    def _add_value_bounds(
        self, nodes: Nodes, cells: Cells, claims: _Claims, ranking: _Ranking
    ) -> ValueBounds:
        """From each best competitor, and from the second, which may be feasible more widely."""

        def bounds(which: Indices, rank: Indices) -> ValueBounds:
            lps = ranking.lps.pick(ranking.places[which, rank])
            assignments = nodes.competitors[which, rank]
            return value_bounds(
                self._follower, cells.pick(which), claims.points[which], assignments, lps
            )

        each = np.arange(nodes.size)
        useful = ranking.optima[:, 1] < claims.objectives - 2 * self._follower.tolerance
        at_once = useful & (nodes.lack_value_bound | (nodes.size < 2 * _LEAST_WAVE))
        both = bounds(np.r_[each, each[at_once]], np.repeat([0, 1], [nodes.size, at_once.sum()]))
        first = both.pick(slice(nodes.size))
        nodes.add_value_bounds(each, first)
        nodes.add_value_bounds(each[at_once], both.pick(slice(nodes.size, None)))
        if len(later := each[useful & ~at_once & ~first.found]):
            nodes.add_value_bounds(later, bounds(later, np.ones_like(later)))
        return first

    def _split(
        self, nodes: Nodes, claims: _Claims, ranking: _Ranking, advice: ValueBounds, spared: Mask
    ) -> Nodes:
        """A node whose claim is now far from feasible is solved again first, unless waves are thin.

        A count relaxes well, so it waits until rounding it matters more than the value bounds'
        error. Each branch would otherwise split the same cells again.
        """
        tolerance, allowed = self._follower.tolerance, nodes.value_bound_at(claims.points)
        optima = np.minimum(ranking.optima[:, 0], allowed)
        excess = claims.objectives - tolerance - optima
        deep = claims.objectives - tolerance - allowed > np.maximum(_DEEP * excess, tolerance)
        rounding = ranking.own - claims.objectives
        on_count = ~claims.whole & ((excess <= 0) | (rounding > allowed - optima))
        scores = nodes.scores(advice._replace(gain=advice.gain * ~on_count), self._box)
        if on_count.any():
            fractions = abs(claims.counts - claims.assignments[:, 1:])[on_count]
            scores[np.flatnonzero(on_count), fractions.argmax(axis=1)] = np.inf
        scores[:, : self._follower.counts] -= 1.0
        return nodes.split(on_count | ~(deep | spared), scores, claims.counts, _LEAST_WAVE)
