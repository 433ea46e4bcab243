"""What is known of one subproblem: its nodes, their bounds, and its best point."""

import math

import attrs
import numpy as np

from derbid.algorithms.followers.underestimator import Candidate
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.program import Floats, Program
from derbid.algorithms.search.relaxation import Member, Placed

_FAILURES_BORNE = 2


@attrs.define(eq=False)
class Split:
    """The leader's own cost in parts, and what is known of each part plus its follower's cost.

    Attributes:
        levels: Proven lower bounds.
        bests: The best samples.
        leeway: How far under its best sample a level must stay, for the follower's tolerance.
    """

    parts: list[Floats]
    levels: Floats
    bests: list[Candidate]
    leeway: Floats

    @property
    def attainable(self) -> Floats:
        return np.subtract([best.total for best in self.bests], self.leeway)


@attrs.define(eq=False)
class Node:
    """Bounds on a subproblem's columns, and a bound on its true objective within them.

    Attributes:
        relaxed: The optimum of its LP, once solved.
        splits: How many were made, of which `split` is the last.
        exhausted: A budget of this many nodes would not raise the bound.
    """

    bound: float
    box: Interval
    relaxed: Floats | None = None
    split: Split | None = None
    splits: int = 0
    exhausted: float = -1.0


@attrs.define(eq=False)
class SubproblemState:
    """What goes to a worker and back, so that each iteration builds on the last.

    Attributes:
        followers: Until they have become `members`.
        nodes: They cover all feasible points.
        best, cutoff: The point with the lowest true objective so far, and that objective.
        best_relaxed: The lowest objective of an LP optimum that needed no branching on integers.
        shared_budget: The most nodes with which one proof has served several of its nodes.
        work: All so far, in nodes of a small follower's proof.
        failures: The solves that cut an iteration short. The bound from before each still holds.
    """

    program: Program
    followers: list[Placed]
    nodes: list[Node]
    members: list[Member] = attrs.Factory(list)
    best: Floats | None = None
    cutoff: float = math.inf
    best_relaxed: float = math.inf
    shared_budget: int = 0
    work: float = 0
    failures: list[str] = attrs.Factory(list)

    @classmethod
    def of(cls, program: Program, followers: list[Placed]) -> "SubproblemState":
        return cls(program, followers, [Node(-math.inf, Interval(program.lower, program.upper))])

    @property
    def bound(self) -> float:
        return min([self.cutoff, *(node.bound for node in self.nodes)])

    @property
    def gap(self) -> float:
        return self.cutoff - self.bound

    @property
    def stuck(self) -> bool:
        """Whether no budget would raise the bound."""
        lowest = min(self.nodes, key=lambda node: node.bound, default=None)
        return (
            lowest is None or lowest.exhausted == math.inf or len(self.failures) > _FAILURES_BORNE
        )

    @property
    def is_wide(self) -> bool:
        return any(member.samples.follower.is_wide for member in self.members)

    @property
    def starts_by_budget(self) -> bool:
        """Whether that proof comes before cells. It gains little with several followers."""
        alone = len(self.members) == 1 and not self.is_wide
        return alone and self.members[0].samples.follower.is_broad

    @property
    def ran_out(self) -> bool:
        """Whether a proof has ended for want of nodes."""
        return any(node.exhausted > 0 for node in self.nodes)

    def enter(self, values: Floats) -> None:
        """Take note of a feasible point whose followers' columns hold their best responses."""
        found = (Member.of(each, self.program.columns, grouped=True) for each in self.followers)
        self.members += [member for member in found if member is not None]
        self.followers = []
        for member in self.members:
            samples, point = member.samples, values[None, member.linking]
            there, cost = samples.matches(point)[0], float(member.cost @ values)
            samples.costs[there] = cost
            if not there.any():
                samples.add(point, np.array([cost]))
        if (objective := self.program.objective(values)) < self.cutoff:
            self.best, self.cutoff = values, objective
