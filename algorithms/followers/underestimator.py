"""Affine underestimators of what a follower's best response costs the leader.

Where a linking variable rests on a limit, a steep slope keeps the proof near that limit and so makes it
short. It must stay below what moving costs the leader, or the master steps round the underestimator.

With cost(p) that cost at linking variables p, an underestimator says cost(p) + slope @ p >= level for all p. Branch and
bound over cells of linking variables and ranges of assignments proves the level. In a cell the leader may pick
any feasible response whose objective is under the value-function bounds. Stopping early still gives a valid underestimator.
"""

import math
from contextlib import closing

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.followers.partition import (
    SLABS,
    VALUE_BOUNDS,
    AssignmentPool,
    Node,
    NodeRelaxation,
    Partition,
)
from derbid.algorithms.followers.value_function import Attempt
from derbid.algorithms.milp.intervals import Interval, implied_bounds
from derbid.algorithms.model.fragment import Extent, Follower
from derbid.algorithms.model.program import (
    Assembly,
    Floats,
    Indices,
    Program,
    Term,
    diagonal,
    numbered,
)
from derbid.algorithms.solvers.interface import Solution, Solver, SolverStatus
from derbid.algorithms.solvers.runtime import Deadline

_NEIGHBOURS = 6


def pruned(follower: Follower, box: Interval) -> Follower:
    """A follower with the same responses for all linking variables in the box. Its columns stay as they are.

    A limit goes if a nearly parallel one is, throughout, at least as near to being broken.
    """
    program = follower.program.bounded(follower.linking, *box)
    limits = follower.feasible_set().bounded(follower.linking, *box)
    # Rows on one of its own columns give the bounds, so they must stay.
    bounding = np.diff(sp.csr_array(limits.matrix[:, len(follower.links) :]).indptr) == 1
    bounds = implied_bounds(limits.select(np.flatnonzero(bounding), np.arange(limits.columns)))
    bounds.lower[follower.linking], bounds.upper[follower.linking] = box
    sides_missing = np.isinf([limits.row_lower, limits.row_upper]).sum(axis=0)
    one_sided = np.flatnonzero((sides_missing == 1) & ~bounding)
    if not bounds.finite or len(one_sided) <= _NEIGHBOURS:
        return attrs.evolve(follower, program=program)
    sign = np.where(np.isinf(limits.row_lower[one_sided]), 1.0, -1.0)
    rows = sign[:, None] * limits.matrix[one_sided].toarray()
    sides = np.where(sign > 0, limits.row_upper[one_sided], -limits.row_lower[one_sided])
    middles, swings = rows @ bounds.centre - sides, rows * bounds.radius
    sizes = (swings**2).sum(axis=1)
    distances = sizes[:, None] + sizes - 2 * swings @ swings.T
    np.fill_diagonal(distances, np.inf)
    near = np.argpartition(distances, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
    excess = middles[:, None] - middles[near] + abs(swings[:, None] - swings[near]).sum(axis=2)
    # Of two equal limits the earlier stays.
    earlier = near < np.arange(len(near))[:, None]
    implied = ((excess < 0) | ((excess == 0) & earlier)).any(axis=1)
    kept = np.delete(np.arange(program.rows), one_sided[implied])
    fewer = int(implied.sum())
    return attrs.evolve(
        follower,
        program=program.select(kept, np.arange(program.columns)),
        limits=Extent(follower.limits.rows - fewer, follower.limits.columns),
        own=Extent(follower.own.rows - fewer, follower.own.columns),
    )


_PROBE = 0.15  # of a linking variable's range
_CLAIMED = 0.5  # one move shifts the linking variables of several followers, and each underestimator claims a share

_INWARDS = 0.1  # of the way to the box's centre, where the underestimator should be highest
_INERTIA = 0.03
_APART = 0.3
_AT_LIMIT = 1e-6


@attrs.frozen(kw_only=True, eq=False)
class Aim:
    """Where an underestimator should be high, and how hard to try.

    Attributes:
        assignment, cost: The follower's best response to `linking`, and its cost to the leader.
        steepness: By linking variable: a slope inwards from its limit that the leader would not step round.
        landmarks: Linking variables that are worth sampling before the slope is chosen.
        accuracy: How far below the best level the proof may end.
        nodes: The most that may be solved. A count, unlike a time, gives the same underestimator each run.
    """

    linking: Floats
    assignment: Floats
    cost: float
    steepness: Floats
    landmarks: list[Floats]
    accuracy: float
    nodes: int


def inwards(linking: Floats, box: Interval) -> Floats:
    """1 for a linking variable at its lower limit, -1 at its upper, and 0 between them or if it is fixed."""
    return 1.0 * (linking <= box.lower + _AT_LIMIT) - (linking >= box.upper - _AT_LIMIT)


def steepness(
    program: Program, columns: Indices, linking: Floats, box: Interval, solver: Solver
) -> Floats:
    """For each linking variable at a limit, a share of what moving it inwards costs in the LP relaxation."""
    directions, rates = inwards(linking, box), np.zeros(len(linking))
    with solver.load(program.relaxed()) as session:
        base = session.solve().objective
        for index in np.flatnonzero(directions):
            column, (lower, upper) = columns[[index]], box.pick(np.array([index]))
            step, up = 2 * _PROBE * box.radius[index], directions[index] > 0
            session.set_bounds(column, lower + step * up, upper - step * (not up))
            if (moved := session.solve()).found:
                rates[index] = max(moved.objective - base, 0.0) / step
            session.set_bounds(column, program.lower[column], program.upper[column])
    return _CLAIMED * rates


def landmarks(
    points: list[Floats], aim: Floats, rates: Floats, cost: float, box: Interval
) -> list[Floats]:
    """The points that are far apart, and not so far up the steep slopes that they cannot matter."""
    kept = [aim]
    for point in points:
        apart = (abs(np.array(kept) - point).max(axis=1) > _APART * box.radius.max()).all()
        if apart and rates @ abs(point - aim) < abs(cost) / 2:
            kept.append(box.clipped(point))
    return kept[1:]


def fit_slope(samples: Floats, old: Floats, box: Interval, aim: Aim, solver: Solver) -> Floats:
    """The slope of the highest plane under the samples, just inside the box from the aim.

    It stays near the `old` slope unless that gains something, as few samples say little.
    """
    count, direction = len(aim.linking), inwards(aim.linking, box)
    widths = (2 * box.radius).clip(_AT_LIMIT)
    most = np.where(widths > _AT_LIMIT, np.maximum(aim.steepness, 20 * aim.cost / widths), 0.0)
    least = np.where(aim.steepness > 0, aim.steepness, -most)
    lower, upper = np.where(direction > 0, least, -most), np.where(direction < 0, -least, most)
    assembly = Assembly()
    slope = assembly.add_columns(numbered("slope", count), lower, upper)
    level = assembly.add_columns(["level"], lower=-np.inf)
    size = assembly.add_columns(numbered("size", count))
    terms: list[Term] = [(np.ones((len(samples), 1)), level), (-samples[:, :-1], slope)]
    assembly.add_rows(numbered("sample", len(samples)), terms, upper=samples[:, -1])
    for sign in (1, -1):
        terms = [(diagonal(1, count), size), (diagonal(sign, count), slope)]
        assembly.add_rows(numbered("size", count), terms, lower=sign * old)
    assembly.add_cost(level, -np.ones(1))
    assembly.add_cost(slope, aim.linking + _INWARDS * (box.centre - aim.linking))
    assembly.add_cost(size, _INERTIA * widths)
    return solver.solve(assembly.program()).require_optimal("A floor's slope").values[slope]


_WHOLE = 1e-7
_TIGHTEN = 1e-6
_SOLVES_A_CELL = 3
_REFRESHED = 2  # a node's latest value-function bounds are made anew when its cell shrinks
_USEFUL_CUT = 0.3  # of the way from a response's objective down to the best pooled assignment's
_WORTH_SHRINKING = 0.75  # a third of the width, at least, must go
_MOST_SKEW = 256  # between a cell's widest coordinate and one that is split again


def prove_underestimator(
    follower: Follower, partition: Partition, aim: Aim, deadline: Deadline, solver: Solver
) -> None:
    """Prove an underestimator that is as high at the aim's linking variables as its accuracy and its nodes allow."""
    follower = pruned(follower, partition.box)
    # Breaking a value-function bound by ten tolerances costs as much as the whole response.
    price = (abs(aim.cost) + aim.accuracy) / (10 * follower.tolerance)
    with (
        closing(AssignmentPool(follower, partition.pool, solver)) as pool,
        closing(NodeRelaxation(follower, price, solver)) as relaxed,
    ):
        proof = _Proof(follower, partition, aim, pool, relaxed, solver)
        for _ in range(aim.nodes):
            if partition.underestimator.constant >= proof.target or deadline.passed:
                break
            node = partition.pop()
            try:
                proof.refine(node)
            except UndecidedError:
                # An LP was left undecided. The node's limit stands, and its halves are easier.
                proof.split(node)
            proof.refit_if_due()


class _Proof:
    """One stretch of work on a tree. It may end once the underestimator's level reaches `target`."""

    def __init__(
        self,
        follower: Follower,
        partition: Partition,
        aim: Aim,
        pool: AssignmentPool,
        relaxed: NodeRelaxation,
        solver: Solver,
    ) -> None:
        self._partition, self._aim, self._pool, self._relaxed = partition, aim, pool, relaxed
        self._solver, self._tolerance, self._count = solver, follower.tolerance, len(aim.linking)
        self._box = partition.box
        self._binary = partition.root.bounds.radius[self._count + SLABS :] <= 0.5
        self.target = self._fitted_target = -math.inf
        self._first_candidate = pool.learn(aim.assignment)
        relaxed.set_directions(partition.directions)
        relaxed.set_slope(partition.slope)
        known = np.array(partition.samples).reshape(-1, self._count + 1)[:, :-1]
        if not (abs(known - aim.linking).max(axis=1) < _TIGHTEN).any():
            partition.samples.append(np.append(aim.linking, aim.cost))
        for linking in aim.landmarks:
            self._sample(linking)
        self._refit()

    def refine(self, node: Node) -> None:
        """Put back in the tree what a node becomes: a higher limit, a better value-function bound, or halves."""
        partition, value_bounds = (
            self._partition,
            dict(node.value_bounds or {self._first_candidate: None}),
        )
        fresh: dict[int, Attempt] = {}
        if not node.solves:
            cell = partition.cell(node)
            for candidate in list(value_bounds)[-_REFRESHED:]:
                fresh[candidate] = self._pool[candidate].value_bound(cell)
                value_bounds[candidate] = fresh[candidate].value_bound or value_bounds[candidate]
        solution = self._relaxed.solve(node.bounds, list(value_bounds.values()))
        if solution.status is SolverStatus.INFEASIBLE:
            return
        solution.require_optimal("A relaxed reply")
        node = Node(
            max(node.bound, solution.objective), 0, node.bounds, value_bounds, node.solves + 1
        )
        if node.bound >= self.target:
            partition.push(node)
            return
        node = self._shrunk(node, solution)
        point = solution.values[self._relaxed.coordinates].clip(*node.bounds)
        linking, assignment = point[: self._count], point[self._count + SLABS :]
        objective = self._relaxed.follower_objective(solution)
        if len(fractional := self._to_branch_on(node, linking, assignment, objective)):
            index = self._count + SLABS + fractional[len(fractional) // 2]
            node, below = node._replace(solves=min(node.solves, 1)), math.floor(point[index])
            partition.push(*node.halves(index, below, below + 1))
        else:
            self._cut_off(
                node, linking, assignment.round(), objective, fresh if node.solves else {}
            )

    def split(self, node: Node, blame: Floats | float = 0.0) -> None:
        """Halve the coordinate of the node's cell that is most to blame, or else the widest."""
        cell = self._partition.cell(node)
        whole = abs(np.vstack([np.eye(self._count), cell.directions])) @ self._box.radius
        widths = np.divide(cell.bounds.radius, whole, where=whole > 0, out=np.zeros(len(whole)))
        scores = blame * (widths > widths.max() / _MOST_SKEW)
        index = int(np.argmax(scores if scores.any() else widths))
        middle = cell.bounds.centre[index]
        self._partition.push(*node._replace(solves=0).halves(index, middle, middle))

    def _to_branch_on(
        self, node: Node, linking: Floats, assignment: Floats, objective: float
    ) -> Indices:
        """Binaries first. A count relaxes well, so it waits until no pooled assignment beats the response.

        Each branch would otherwise split the same cells again.
        """
        fractional = abs(assignment - assignment.round()) > _WHOLE
        if (fractional & self._binary).any() or not fractional.any():
            return np.flatnonzero(fractional & self._binary)
        optima = (
            self._pool[candidate].at(linking).objective for candidate in reversed(node.value_bounds)
        )
        beaten = any(optimum < objective - 2 * self._tolerance for optimum in optima)
        return np.flatnonzero(fractional & (not beaten))

    def _cut_off(
        self,
        node: Node,
        linking: Floats,
        assignment: Floats,
        objective: float,
        fresh: dict[int, Attempt],
    ) -> None:
        """Deal with a response that the relaxation allows and the follower may not give."""
        partition, pool, cell = self._partition, self._pool, self._partition.cell(node)
        ranked = self._ranked(linking, objective, list(node.value_bounds))
        attempts: list[Attempt] = []
        value_bounds = dict(node.value_bounds)
        for _, candidate in ranked:
            known = candidate in fresh and fresh[candidate].blame.any()
            attempt = fresh[candidate] if known else pool[candidate].value_bound(cell, linking)
            attempts.append(attempt)
            if attempt.value_bound is not None:
                value_bounds.pop(candidate, None)
                value_bounds[candidate] = attempt.value_bound
                break
        else:
            if not any(value_bounds.values()):
                pool.learn(assignment)  # the best may be feasible in only a part of the cell
        node = node._replace(value_bounds=dict(list(value_bounds.items())[-VALUE_BOUNDS:]))
        if not attempts:
            self.split(node)
            return
        useful = objective - _USEFUL_CUT * (objective - ranked[0][0]) - 2 * self._tolerance
        cuts = attempt.value_bound is not None and attempt.value_bound.at(linking) < useful
        if cuts and node.solves < _SOLVES_A_CELL:
            partition.push(node)
        elif partition.add_direction(attempts[0].worst, cell.box):
            self._relaxed.set_directions(partition.directions)
            partition.push(node)
        else:
            self.split(node, attempts[0].blame)

    def _ranked(
        self, linking: Floats, objective: float, also: list[int]
    ) -> list[tuple[float, int]]:
        """The pooled assignments at these linking variables. All assignments are searched only if the point may be low."""
        ranked = self._pool.ranked(linking, also)
        beaten = ranked and ranked[0][0] < objective - 2 * self._tolerance
        if (
            beaten
            and self._cost(linking, *ranked[0]) + self._partition.slope @ linking >= self.target
        ):
            return ranked
        if (best := self._sample(linking)) is None:
            return ranked
        self.target = self._partition.levels.min() - self._aim.accuracy
        return [best, *(other for other in ranked if other[1] != best[1])]

    def _shrunk(self, node: Node, solution: Solution) -> Node:
        """Set aside the parts of the box that the reduced costs put above the target."""
        rates = solution.reduced_costs[: self._count]
        room = 1.001 * (self.target - solution.objective)
        steep = abs(rates) * node.bounds.radius[: self._count] > _WORTH_SHRINKING * room
        for index in np.flatnonzero(steep).tolist():
            at = solution.values[index] + room / rates[index]
            below, above = node._replace(solves=0).halves(index, at, at)
            node, far = (below, above) if rates[index] > 0 else (above, below)
            self._partition.push(
                far._replace(bound=max(far.bound, solution.objective + room), solves=1)
            )
        return node

    def _cost(self, linking: Floats, optimum: float, candidate: int) -> float:
        return self._relaxed.cost_at(linking, self._pool.known[candidate].assignment, optimum)

    def _sample(self, linking: Floats) -> tuple[float, int] | None:
        best = self._pool.best(linking)
        if best is not None and math.isfinite(cost := self._cost(linking, *best)):
            self._partition.samples.append(np.append(linking, cost))
        return best

    def refit_if_due(self) -> None:
        """Turn the slope if new samples lie well under it. No node may be out of the tree."""
        if self.target < self._fitted_target - self._aim.accuracy / 2:
            self._refit()

    def _refit(self) -> None:
        partition = self._partition
        slope = fit_slope(
            np.array(partition.samples), partition.slope, self._box, self._aim, self._solver
        )
        partition.turn(slope, 1.5 * self._aim.accuracy)
        self._relaxed.set_slope(partition.slope)
        self.target = self._fitted_target = float(partition.levels.min()) - self._aim.accuracy
