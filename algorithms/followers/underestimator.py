"""Affine underestimators of what a follower's best response costs the leader.

Where an input rests on a limit, a steep slope keeps the proof near that limit and so makes it
short. It must stay below what moving costs the leader, or the master steps round the floor.

With cost(p) that cost at inputs p, a floor says cost(p) + slope @ p >= level for all p. Branch and
bound over cells of inputs and ranges of settings proves the level. In a cell the leader may pick
any feasible reply whose objective is under the ceilings. Stopping early still gives a valid floor.
"""

import math
from contextlib import closing

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.followers.partition import (
    CEILINGS,
    SLABS,
    FloorTree,
    Node,
    RelaxedReply,
    Rivals,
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
from derbid.algorithms.solvers.interface import Outcome, Solution, Solver
from derbid.algorithms.solvers.runtime import Deadline

_NEIGHBOURS = 6


def pruned(follower: Follower, box: Interval) -> Follower:
    """A follower with the same replies for all inputs in the box. Its columns stay as they are.

    A limit goes if a nearly parallel one is, throughout, at least as near to being broken.
    """
    program = follower.program.bounded(follower.inputs, *box)
    limits = follower.feasible_set().bounded(follower.inputs, *box)
    # Rows on one of its own columns give the bounds, so they must stay.
    bounding = np.diff(sp.csr_array(limits.matrix[:, len(follower.links) :]).indptr) == 1
    bounds = implied_bounds(limits.select(np.flatnonzero(bounding), np.arange(limits.columns)))
    bounds.lower[follower.inputs], bounds.upper[follower.inputs] = box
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


_PROBE = 0.15  # of an input's range
_CLAIMED = 0.5  # one move shifts the inputs of several followers, and each floor claims a share

_INWARDS = 0.1  # of the way to the box's centre, where the floor should be highest
_INERTIA = 0.03
_APART = 0.3
_AT_LIMIT = 1e-6


@attrs.frozen(kw_only=True, eq=False)
class Aim:
    """Where a floor should be high, and how hard to try.

    Attributes:
        setting, cost: The follower's true reply to `inputs`, and its cost to the leader.
        steepness: By input: a slope inwards from its limit that the leader would not step round.
        landmarks: Inputs that are worth sampling before the slope is chosen.
        accuracy: How far below the best level the proof may end.
        nodes: The most that may be solved. A count, unlike a time, gives the same floor each run.
    """

    inputs: Floats
    setting: Floats
    cost: float
    steepness: Floats
    landmarks: list[Floats]
    accuracy: float
    nodes: int


def inwards(inputs: Floats, box: Interval) -> Floats:
    """1 for an input at its lower limit, -1 at its upper, and 0 between them or if it is fixed."""
    return 1.0 * (inputs <= box.lower + _AT_LIMIT) - (inputs >= box.upper - _AT_LIMIT)


def steepness(
    program: Program, columns: Indices, inputs: Floats, box: Interval, solver: Solver
) -> Floats:
    """For each input at a limit, a share of what moving it inwards costs in the LP relaxation."""
    directions, rates = inwards(inputs, box), np.zeros(len(inputs))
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
    count, direction = len(aim.inputs), inwards(aim.inputs, box)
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
    assembly.add_cost(slope, aim.inputs + _INWARDS * (box.centre - aim.inputs))
    assembly.add_cost(size, _INERTIA * widths)
    return solver.solve(assembly.program()).require_optimal("A floor's slope").values[slope]


_WHOLE = 1e-7
_NARROW = 1e-6
_SOLVES_A_CELL = 3
_REFRESHED = 2  # a node's latest ceilings are made anew when its cell shrinks
_USEFUL_CUT = 0.3  # of the way from a reply's objective down to the best rival's
_WORTH_SHRINKING = 0.75  # a third of the width, at least, must go
_MOST_SKEW = 256  # between a cell's widest coordinate and one that is split again


def raise_floor(
    follower: Follower, tree: FloorTree, aim: Aim, deadline: Deadline, solver: Solver
) -> None:
    """Prove a floor that is as high at the aim's inputs as its accuracy and its nodes allow."""
    follower = pruned(follower, tree.box)
    # Breaking a ceiling by ten tolerances costs as much as the whole reply.
    price = (abs(aim.cost) + aim.accuracy) / (10 * follower.tolerance)
    with (
        closing(Rivals(follower, tree.rivals, solver)) as rivals,
        closing(RelaxedReply(follower, price, solver)) as relaxed,
    ):
        proof = _Proof(follower, tree, aim, rivals, relaxed, solver)
        for _ in range(aim.nodes):
            if tree.floor.constant >= proof.target or deadline.passed:
                break
            node = tree.pop()
            try:
                proof.refine(node)
            except UndecidedError:
                # An LP was left undecided. The node's limit stands, and its halves are easier.
                proof.split(node)
            proof.refit_if_due()


class _Proof:
    """One stretch of work on a tree. It may end once the floor's level reaches `target`."""

    def __init__(
        self,
        follower: Follower,
        tree: FloorTree,
        aim: Aim,
        rivals: Rivals,
        relaxed: RelaxedReply,
        solver: Solver,
    ) -> None:
        self._tree, self._aim, self._rivals, self._relaxed = tree, aim, rivals, relaxed
        self._solver, self._tolerance, self._count = solver, follower.tolerance, len(aim.inputs)
        self._box = tree.box
        self._binary = tree.root.bounds.radius[self._count + SLABS :] <= 0.5
        self.target = self._fitted_target = -math.inf
        self._first_rival = rivals.learn(aim.setting)
        relaxed.set_directions(tree.directions)
        relaxed.set_slope(tree.slope)
        known = np.array(tree.samples).reshape(-1, self._count + 1)[:, :-1]
        if not (abs(known - aim.inputs).max(axis=1) < _NARROW).any():
            tree.samples.append(np.append(aim.inputs, aim.cost))
        for inputs in aim.landmarks:
            self._sample(inputs)
        self._refit()

    def refine(self, node: Node) -> None:
        """Put back in the tree what a node becomes: a higher limit, a better ceiling, or halves."""
        tree, ceilings = self._tree, dict(node.ceilings or {self._first_rival: None})
        fresh: dict[int, Attempt] = {}
        if not node.solves:
            cell = tree.cell(node)
            for rival in list(ceilings)[-_REFRESHED:]:
                fresh[rival] = self._rivals[rival].ceiling(cell)
                ceilings[rival] = fresh[rival].ceiling or ceilings[rival]
        solution = self._relaxed.solve(node.bounds, list(ceilings.values()))
        if solution.outcome is Outcome.INFEASIBLE:
            return
        solution.require_optimal("A relaxed reply")
        node = Node(max(node.bound, solution.objective), 0, node.bounds, ceilings, node.solves + 1)
        if node.bound >= self.target:
            tree.push(node)
            return
        node = self._shrunk(node, solution)
        point = solution.values[self._relaxed.coordinates].clip(*node.bounds)
        inputs, setting = point[: self._count], point[self._count + SLABS :]
        objective = self._relaxed.follower_objective(solution)
        if len(fractional := self._to_branch_on(node, inputs, setting, objective)):
            index = self._count + SLABS + fractional[len(fractional) // 2]
            node, below = node._replace(solves=min(node.solves, 1)), math.floor(point[index])
            tree.push(*node.halves(index, below, below + 1))
        else:
            self._cut_off(node, inputs, setting.round(), objective, fresh if node.solves else {})

    def split(self, node: Node, blame: Floats | float = 0.0) -> None:
        """Halve the coordinate of the node's cell that is most to blame, or else the widest."""
        cell = self._tree.cell(node)
        whole = abs(np.vstack([np.eye(self._count), cell.directions])) @ self._box.radius
        widths = np.divide(cell.bounds.radius, whole, where=whole > 0, out=np.zeros(len(whole)))
        scores = blame * (widths > widths.max() / _MOST_SKEW)
        index = int(np.argmax(scores if scores.any() else widths))
        middle = cell.bounds.centre[index]
        self._tree.push(*node._replace(solves=0).halves(index, middle, middle))

    def _to_branch_on(
        self, node: Node, inputs: Floats, setting: Floats, objective: float
    ) -> Indices:
        """Binaries first. A count relaxes well, so it waits until no rival beats the reply.

        Each branch would otherwise split the same cells again.
        """
        fractional = abs(setting - setting.round()) > _WHOLE
        if (fractional & self._binary).any() or not fractional.any():
            return np.flatnonzero(fractional & self._binary)
        optima = (self._rivals[rival].at(inputs).objective for rival in reversed(node.ceilings))
        beaten = any(optimum < objective - 2 * self._tolerance for optimum in optima)
        return np.flatnonzero(fractional & (not beaten))

    def _cut_off(
        self,
        node: Node,
        inputs: Floats,
        setting: Floats,
        objective: float,
        fresh: dict[int, Attempt],
    ) -> None:
        """Deal with a reply that the relaxation allows and the follower may not give."""
        tree, rivals, cell = self._tree, self._rivals, self._tree.cell(node)
        ranked = self._ranked(inputs, objective, list(node.ceilings))
        attempts: list[Attempt] = []
        ceilings = dict(node.ceilings)
        for _, rival in ranked:
            known = rival in fresh and fresh[rival].blame.any()
            attempt = fresh[rival] if known else rivals[rival].ceiling(cell, inputs)
            attempts.append(attempt)
            if attempt.ceiling is not None:
                ceilings.pop(rival, None)
                ceilings[rival] = attempt.ceiling
                break
        else:
            if not any(ceilings.values()):
                rivals.learn(setting)  # the best may be feasible in only a part of the cell
        node = node._replace(ceilings=dict(list(ceilings.items())[-CEILINGS:]))
        if not attempts:
            self.split(node)
            return
        useful = objective - _USEFUL_CUT * (objective - ranked[0][0]) - 2 * self._tolerance
        cuts = attempt.ceiling is not None and attempt.ceiling.at(inputs) < useful
        if cuts and node.solves < _SOLVES_A_CELL:
            tree.push(node)
        elif tree.add_direction(attempts[0].worst, cell.box):
            self._relaxed.set_directions(tree.directions)
            tree.push(node)
        else:
            self.split(node, attempts[0].blame)

    def _ranked(self, inputs: Floats, objective: float, also: list[int]) -> list[tuple[float, int]]:
        """The rivals at these inputs. All settings are searched only if the point may be low."""
        ranked = self._rivals.ranked(inputs, also)
        beaten = ranked and ranked[0][0] < objective - 2 * self._tolerance
        if beaten and self._cost(inputs, *ranked[0]) + self._tree.slope @ inputs >= self.target:
            return ranked
        if (best := self._sample(inputs)) is None:
            return ranked
        self.target = self._tree.levels.min() - self._aim.accuracy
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
            self._tree.push(far._replace(bound=max(far.bound, solution.objective + room), solves=1))
        return node

    def _cost(self, inputs: Floats, optimum: float, rival: int) -> float:
        return self._relaxed.cost_at(inputs, self._rivals.known[rival].setting, optimum)

    def _sample(self, inputs: Floats) -> tuple[float, int] | None:
        best = self._rivals.best(inputs)
        if best is not None and math.isfinite(cost := self._cost(inputs, *best)):
            self._tree.samples.append(np.append(inputs, cost))
        return best

    def refit_if_due(self) -> None:
        """Turn the slope if new samples lie well under it. No node may be out of the tree."""
        if self.target < self._fitted_target - self._aim.accuracy / 2:
            self._refit()

    def _refit(self) -> None:
        tree = self._tree
        slope = fit_slope(np.array(tree.samples), tree.slope, self._box, self._aim, self._solver)
        tree.turn(slope, 1.5 * self._aim.accuracy)
        self._relaxed.set_slope(tree.slope)
        self.target = self._fitted_target = float(tree.levels.min()) - self._aim.accuracy
