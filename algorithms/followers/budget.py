"""Underestimators for a follower with many linking variables, from what the leader can afford.

Each move of a linking variable away from the leader's optimum has a price. Moves that cost more in
total than the follower's response cannot pay, and those within such a budget fill only a tiny part
of their box. So a value-function bound over them is tight without any branching on cells.

The budget is taken in slices: moves that cost little leave the response nearly as it is, and dear
ones need less of its cost to be proven.
"""

import heapq
import math
from contextlib import ExitStack
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from derbid.algorithms.followers.dense import Convex, DenseFollower
from derbid.algorithms.followers.descent import lower_deviations
from derbid.algorithms.followers.value_function import Affine
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.program import Assembly, Floats, Indices, Term, diagonal, numbered
from derbid.algorithms.solvers.interface import (
    FINE_TOLERANCE,
    Effort,
    Session,
    Solver,
    SolverStatus,
)
from derbid.algorithms.solvers.runtime import Deadline, OutOfTimeError

_EDGES = (0, 0.07, 0.15, 0.27, 0.5, 0.75, 1)  # of the first slices, over the response's cost
_SOLVES = 8  # of slices
_CUTS = 2  # in one slice and mode
_CHARGED = (0.0, 0.5, 1.0)  # of a term's distance from zero
_STEEP = 1e4  # times the response's cost, for each unit by which a row is missed
_FREE = 1e-12  # of the budget, which any move is taken to cost in fitting a rule
_WEAK = 0.1  # of the largest swing, under which a move is left to the plain rule
_HOPELESS = 0.02  # of the response's cost


class Moves(NamedTuple):
    """The points `start + steps @ t` with each t from 0 to 1, which cost the leader `costs @ t`.

    No cost is negative.
    """

    start: Floats
    steps: sp.csr_array
    costs: Floats

    def rise(self, slopes: Floats, budget: float) -> Floats:
        """By row, the highest `slopes @ t` within a budget: the best value for money goes first."""
        gains, costs = slopes.clip(0), self.costs + 1e-100
        order = np.argsort(-gains / costs, axis=1, kind="stable")
        left = budget - (costs[order].cumsum(axis=1) - costs[order])
        taken = (left / costs[order]).clip(0, 1)
        return np.asarray(np.vecdot(np.take_along_axis(gains, order, axis=1), taken))

    def exceed(self, slopes: Floats, room: Floats, budget: float) -> bool:
        """Whether any row can rise by more than its room. Most need no sorting to deny that."""
        gains = slopes.clip(0)
        best = (gains / (self.costs + 1e-100)).max(axis=1, initial=0.0)
        near = np.minimum(gains.sum(axis=1), budget * best) > room
        return bool((self.rise(slopes[near], budget) > room[near]).any())

    def range_of(self, slopes: Floats, budget: float) -> Interval:
        return Interval(-self.rise(-slopes, budget), self.rise(slopes, budget))


def prove_within_budget(
    follower: DenseFollower, moves: Moves, deadline: Deadline, solver: Solver
) -> float:
    """A level that no moves, with the cost of the best response to them, get under."""
    paid = follower.valuation
    least = paid.slopes @ follower.box.centre - abs(paid.slopes) @ follower.box.radius
    floor = float((least + paid.constants).min())
    found = follower.respond(moves.start[None])
    if not floor < (cost := float(found.costs[0])) < math.inf:
        return floor
    with ExitStack() as stack:
        rule = _Rule(follower, moves, found.assignments[0], found.responses[0])
        modes = [
            _Mode(follower, mode, moves, cost - floor, deadline, solver, stack)
            for mode in range(len(follower.sides))
        ]
        modes.insert(0, modes.pop(found.assignments[0, 0]))
        edges = (cost - floor) * np.array(_EDGES)
        slices = [_Slice(floor + low, low, high) for low, high in pairwise(edges.tolist())]
        for _ in range(_SOLVES):
            if (lowest := heapq.heappop(slices)).is_solved:
                middle = (lowest.spent + lowest.budget) / 2
                level = max(lowest.level, floor + middle)
                heapq.heappush(slices, _Slice(level, middle, lowest.budget))
                lowest = lowest._replace(budget=middle)
            level = -math.inf
            if (bounds := rule.within(lowest.budget)) is not None:
                level = cost
                for mode in modes:
                    level = min(level, mode.least(bounds, lowest.spent, level))
                if level - floor < _HOPELESS * (cost - floor):
                    return floor
            heapq.heappush(slices, lowest._replace(level=max(level, lowest.level), is_solved=True))
    return min(slices[0].level, cost)


class _Slice(NamedTuple):
    """The moves that cost from `spent` to `budget`, and a level for them."""

    level: float
    spent: float
    budget: float
    is_solved: bool = False


class _ValueBounds(NamedTuple):
    """Within a budget, the follower's optimum is at most `linear` plus a sum of hinges.

    Attributes:
        constants, slopes: By kind and hinge, a plane above that hinge.
    """

    budget: float
    linear: Affine
    constants: Floats
    slopes: Floats

    def lowest_at(self, moves: Floats) -> Affine:
        best = (
            (self.constants + self.slopes @ moves).argmin(axis=0),
            np.arange(self.slopes.shape[1]),
        )
        constant = self.linear.constant + self.constants[best].sum()
        return Affine(constant, self.linear.slope + self.slopes[best].sum(axis=0))


class _Rule:
    """Decision rules, each given as the slopes of z in the moves.

    In the plain one, each control keeps its place between its bounds. Within a budget, all points
    are mixes of those at which one move spends it all. So a rule that responds well at those, and
    keeps the bounds there, is both feasible and nearer to the follower's optimum.
    """

    def __init__(self, follower: DenseFollower, moves: Moves, assigned: Indices, z: Floats) -> None:
        self._follower, self._moves, self._mode, self._z = follower, moves, assigned[0], z
        limits, size = follower.limits, follower.linking
        self._room = follower.sides[self._mode] - limits @ z
        rule = np.eye(len(z), size)
        single = np.count_nonzero(limits[:, size:], axis=1) == 1
        self._sides: dict[int, list[Indices]] = {}  # by control, the rows above it and below
        for control in range(size + follower.counts, len(z)):
            sides = [np.flatnonzero(single & (way * limits[:, control] > 0)) for way in (1, -1)]
            if all(map(len, sides)):
                self._sides[control] = sides
                rows = [s[(self._room[s] / abs(limits[s, control])).argmin()] for s in sides]
                gaps = (self._room[rows] / abs(limits[rows, control])).clip(1e-30)
                rule[control] = (
                    -(gaps[::-1] / gaps.sum() / limits[rows, control]) @ limits[rows, :size]
                )
        self._plain = rule @ moves.steps
        self._plain_rises = limits @ self._plain

    def within(self, budget: float) -> _ValueBounds | None:
        """None if even the plain rule may break a limit."""
        return self._bounds(self._adapted(budget), budget) or self._bounds(self._plain, budget)

    def _adapted(self, budget: float) -> Floats:
        """A control stays plain if some move could cross its bounds with the whole budget."""
        limits, aim, slopes = self._follower.limits, self._follower.objective, self._plain.copy()
        lengths = budget / self._moves.costs.clip(_FREE * budget)
        room, ends = self._room[:, None] - self._plain_rises * lengths, {}
        for control, (above, below) in self._sides.items():
            most, least = (room[rows] / limits[rows, control, None] for rows in (above, below))
            if most.min(initial=0.0) > -FINE_TOLERANCE and least.max(initial=0.0) < FINE_TOLERANCE:
                ends[control] = least.max(axis=0).clip(None, 0), most.min(axis=0).clip(0)
        if controls := list(ends):
            weights = aim.weights[self._mode, :, None]
            terms, box = weights * aim.terms, Interval(*np.stack(list(ends.values()), axis=1))
            changes = terms @ slopes * lengths
            starts = weights * (aim.terms @ self._z + aim.offsets[self._mode])[:, None]
            scales = abs(changes).max(axis=0, initial=0.0)
            strong = np.flatnonzero(scales >= _WEAK * scales.max(initial=0.0))
            given = (
                starts + changes[:, strong],
                Interval(*np.array(box)[..., strong]),
                scales[strong],
            )
            better = lower_deviations(terms[:, controls], *given)
            slopes[np.ix_(np.array(controls), strong)] += better / lengths[strong]
        return np.asarray(slopes)

    def _bounds(self, rule: Floats, budget: float) -> _ValueBounds | None:
        follower, moves, mode, z = self._follower, self._moves, self._mode, self._z
        aim, own = follower.objective, slice(follower.linking, None)
        rows = np.vstack([follower.limits @ rule, rule[own], -rule[own]])
        room = np.r_[self._room, (follower.box.upper - z)[own], (z - follower.box.lower)[own]]
        if moves.exceed(rows, room + 2 * FINE_TOLERANCE, budget):
            return None
        terms = aim.terms @ z + aim.offsets[mode]
        towards_zero = np.where(terms > 0, -1.0, 1.0)[:, None] * (aim.terms @ rule)
        swings = moves.range_of(towards_zero, budget)
        largest = abs(terms) + np.maximum(-swings.lower, swings.upper) + follower.spread
        for cap in follower.caps:
            rise = moves.rise(cap.slopes[mode][None] @ rule, budget)[0]
            if _linear_part(cap, mode, z) + rise + cap.weights[mode] @ largest > 0:
                return None

        # |term| = its size at the start - the move towards zero + 2 (that move - its distance)+.
        weights, distances = aim.weights[mode], abs(terms) - follower.spread
        constant = _linear_part(aim, mode, z) + weights @ (abs(terms) - 2 * distances.clip(None, 0))
        linear = Affine(constant, aim.slopes[mode] @ rule - weights @ towards_zero)
        hinged = swings.upper > distances.clip(0)
        constants, slopes = self._above_hinges(
            towards_zero[hinged], distances.clip(0)[hinged], swings.pick(hinged), budget
        )
        factors = 2 * weights[hinged]
        return _ValueBounds(budget, linear, factors * constants, factors[:, None] * slopes)

    def _above_hinges(
        self, slopes: Floats, distances: Floats, swings: Interval, budget: float
    ) -> tuple[Floats, Floats]:
        """Planes above each (slope @ t - distance)+. The first is its chord.

        The others are zero at the start. They spread some of the distance over the moves, by their
        share of the budget, and take the chord of what is left.
        """
        tilts = (swings.upper - distances) / (swings.upper - swings.lower)
        constants, planes = np.zeros((len(_CHARGED) + 1, len(tilts))), [tilts[:, None] * slopes]
        constants[0] = -tilts * swings.lower
        for share in _CHARGED:
            left = (slopes - np.outer(share * distances / budget, self._moves.costs)).clip(0)
            highest = self._moves.rise(left, budget) + 1e-100
            planes.append((1 - (1 - share) * distances / highest).clip(0)[:, None] * left)
        return constants, np.array(planes)


def _linear_part(function: Convex, mode: int, z: Floats) -> float:
    return float(function.slopes[mode] @ z + function.constants[mode])


class _Mode:
    """The LP in which the leader picks moves, and any response under value-function bounds."""

    def __init__(
        self,
        follower: DenseFollower,
        mode: int,
        moves: Moves,
        budget: float,
        deadline: Deadline,
        solver: Solver,
        stack: ExitStack,
    ) -> None:
        self._follower, self._mode, self._moves, self._budget = follower, mode, moves, budget
        self._deadline, self._solver, self._stack = deadline, solver, stack
        self._claim = np.full(len(moves.costs), 1e-3)
        self._session: Session | None = None

    def least(self, bounds: _ValueBounds, spent: float, enough: float) -> float:
        """A bound for the moves that cost from `spent` to the budget, or one that is `enough`."""
        if self._is_beaten(bounds):
            return math.inf
        session = self._session = self._session or self._load()
        session.set_bounds(self._spent, np.array([spent]), np.array([bounds.budget]))
        sides, level = np.full(_CUTS, np.inf), -math.inf
        for place, row in enumerate(self._cuts.tolist()):
            cut = bounds.lowest_at(self._claim)
            session.set_coefficients(row, self._taken, -cut.slope)
            sides[place] = cut.constant + self._follower.tolerance
            session.set_row_bounds(self._cuts, np.full(_CUTS, -np.inf), sides)
            found = session.solve(Effort(seconds=self._deadline.remaining, presolve=False))
            if found.status is SolverStatus.STOPPED:
                raise OutOfTimeError
            if not found.found or found.bound >= enough:
                return found.bound
            level, self._claim = found.bound, found.values[self._taken]
            if bounds.lowest_at(self._claim).at(self._claim) >= cut.at(self._claim):
                break
        return level

    def _is_beaten(self, bounds: _ValueBounds) -> bool:
        """Whether a plane under its objective shows that no response in it is optimal."""
        follower, moves, size = self._follower, self._moves, self._follower.linking
        aim, mode, rest = follower.objective, self._mode, follower.box.pick(slice(size, None))
        terms = aim.terms @ (z := np.r_[moves.start, rest.centre]) + aim.offsets[mode]
        slope = (aim.weights[mode] * np.sign(terms)) @ aim.terms + aim.slopes[mode]
        least = aim.weights[mode] @ abs(terms) + _linear_part(aim, mode, z)
        cut = bounds.lowest_at(self._claim)
        lead = moves.rise((cut.slope - slope[:size] @ moves.steps)[None], bounds.budget)[0]
        return bool(
            least - abs(slope[size:]) @ rest.radius > cut.constant + lead + follower.tolerance
        )

    def _load(self) -> Session:
        follower, moves, mode, assembly = self._follower, self._moves, self._mode, Assembly()
        size, limits, box = follower.linking, follower.limits, follower.box
        z = assembly.add_columns(numbered("z", len(box.lower)), *box)
        self._taken = assembly.add_columns(numbered("move", len(moves.costs)), upper=1.0)
        self._spent, objective = (assembly.add_columns([n], -np.inf) for n in ("spent", "aim"))
        terms: list[Term] = [(diagonal(1, size), z[:size]), (-moves.steps, self._taken)]
        assembly.add_rows(numbered("point", size), terms, moves.start, moves.start)
        terms = [(moves.costs, self._taken), (-np.ones(1), self._spent)]
        assembly.add_rows(["budget"], terms, upper=0.0)
        both_ways = abs(moves.steps.sign())  # a variable moves only one way
        assembly.add_rows(numbered("way", size), [(both_ways, self._taken)], upper=1.0)
        highest = limits @ np.r_[moves.start, box.centre[size:]]
        highest += moves.rise(limits[:, :size] @ moves.steps, self._budget)
        reached = highest + abs(limits[:, size:]) @ box.radius[size:] > follower.sides[mode]
        sides = follower.sides[mode, reached]
        rows = assembly.add_rows(numbered("limit", len(sides)), [(limits[reached], z)], upper=sides)

        def stated(function: Convex) -> tuple[Floats, Indices]:
            count, offsets = len(function.terms), function.offsets[mode]
            above, below = (assembly.add_columns(numbered("size", count)) for _ in range(2))
            parts: list[Term] = [(function.terms, z)]
            parts += [(diagonal(-1, count), above), (diagonal(1, count), below)]
            assembly.add_rows(numbered("term", count), parts, -offsets, -offsets)
            weights = function.weights[mode]
            return np.r_[function.slopes[mode], weights, weights], np.r_[z, above, below]

        side = -follower.objective.constants[mode]
        assembly.add_rows(
            ["aim"], [stated(follower.objective), (-np.ones(1), objective)], side, side
        )
        self._cuts = assembly.add_rows(numbered("cut", _CUTS), [(np.ones((_CUTS, 1)), objective)])
        # A solver can take very long to show that no response is left, so rows may be missed.
        for own in (rows[np.count_nonzero(limits[reached, size:], axis=1) > 1], self._cuts):
            missed = assembly.add_columns(["missed"])
            assembly.extend_rows(own, (-np.ones((len(own), 1)), missed))
            assembly.add_cost(missed, np.array([_STEEP * self._budget]))
        weights, columns = stated(follower.valuation)
        assembly.add_cost(np.r_[columns, self._spent], np.r_[weights, 1.0])
        assembly.offset = float(follower.valuation.constants[mode])
        return self._stack.enter_context(self._solver.load(assembly.program()))
