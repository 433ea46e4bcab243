"""The Lagrangian decomposition of a master, and raising the bound of one subproblem.

Give each stage its own copy of its links, at prices that add up to their real cost. The stages'
optima then add up to a bound (Lagrangian decomposition). Hold the links at values instead, and
the stages' solutions together solve the master.

Only points that beat the stage's best true one can lower its bound. So the followers' inputs are
kept to where such points are, and floors are proved for that domain alone. As floors rise, the
domain shrinks, and the next floors are both higher and quicker to prove.
"""

import math
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.followers.partition import FloorTree
from derbid.algorithms.followers.response import Reply, reply
from derbid.algorithms.followers.underestimator import (
    Aim,
    inwards,
    landmarks,
    raise_floor,
    steepness,
)
from derbid.algorithms.followers.value_function import Affine
from derbid.algorithms.milp.branching import solve_complementary
from derbid.algorithms.milp.intervals import implied_bounds
from derbid.algorithms.milp.obbt import narrowed
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Assembly, Floats, Indices, Mask, Program
from derbid.algorithms.search.master import add_floor, assumed_cost
from derbid.algorithms.solvers.interface import Solution, Solver
from derbid.algorithms.solvers.runtime import Deadline


@attrs.frozen(kw_only=True, eq=False)
class Stage:
    """Some of a master's rows, with all the columns in them.

    Attributes:
        links: Which of those columns other stages have too.
        first: Which of them no earlier stage has. Their cost is this stage's.
    """

    rows: Indices
    columns: Indices
    links: Mask
    first: Mask

    def program(self, master: Program) -> Program:
        part = master.select(self.rows, self.columns)
        return attrs.evolve(part, cost=part.cost * self.first, offset=0.0)


@attrs.frozen(kw_only=True, eq=False)
class Stages:
    """A master, with bounds on its links, and its stages. One stage means no split was found."""

    master: Program
    stages: tuple[Stage, ...]

    @classmethod
    def of(cls, master: Program, seeds: Sequence[Indices]) -> Self:
        """Give each row to the stage whose seed columns are the fewest steps away."""
        split = cls._by_label(master, _nearest_seed(master, seeds))
        links = split.links
        bounds = implied_bounds(master).pick(links)
        if not bounds.finite or master.integer[links].any() or np.isin(master.pairs, links).any():
            return cls.whole(master)
        return attrs.evolve(split, master=master.bounded(links, *bounds))

    @classmethod
    def whole(cls, master: Program) -> Self:
        return cls._by_label(master, np.zeros(master.rows + master.columns, dtype=np.intp))

    @classmethod
    def _by_label(cls, master: Program, labels: Indices) -> Self:
        """`labels` names a stage for each row, and then for each column."""
        rows, columns = [], []
        for label in np.unique(labels):
            rows.append(np.flatnonzero(labels[: master.rows] == label))
            own = np.flatnonzero(labels[master.rows :] == label)
            columns.append(np.union1d(own, master.matrix[rows[-1]].indices))
        holders = np.bincount(np.concatenate(columns), minlength=master.columns)
        stages, seen = [], np.zeros(master.columns, dtype=bool)
        for own_rows, own in zip(rows, columns, strict=True):
            stages.append(
                Stage(rows=own_rows, columns=own, links=holders[own] > 1, first=~seen[own])
            )
            seen[own] = True
        return cls(master=master, stages=tuple(stages))

    @property
    def links(self) -> Indices:
        return np.unique(np.concatenate([stage.columns[stage.links] for stage in self.stages]))

    def prices(self, duals: Floats) -> list[Floats]:
        """For each stage, the prices of its links that duals of the master's rows imply."""
        matrix = self.master.matrix
        return [(duals[s.rows] @ matrix[s.rows])[s.columns[s.links]] for s in self.stages]

    def priced(self, prices: Sequence[Floats]) -> list[Program]:
        """The stages' programs. What the prices leave of a link's cost goes to its first copy."""
        left = self.master.cost.copy()
        for stage, own in zip(self.stages, prices, strict=True):
            left[stage.columns[stage.links]] -= own
        programs = []
        for stage, own in zip(self.stages, prices, strict=True):
            cost = left[stage.columns] * stage.first
            cost[stage.links] += own
            programs.append(attrs.evolve(stage.program(self.master), cost=cost))
        return programs

    def held(self, values: Floats) -> list[Program]:
        """The stages' programs, with their links held as in values for the master's columns."""
        return [
            s.program(self.master).fixed(np.flatnonzero(s.links), values[s.columns[s.links]])
            for s in self.stages
        ]

    def joined(self, solutions: Sequence[Floats]) -> Floats:
        values = np.zeros(self.master.columns)
        for stage, own in zip(self.stages, solutions, strict=True):
            values[stage.columns] = own
        return values


def _nearest_seed(master: Program, seeds: Sequence[Indices]) -> Indices:
    matrix, size = master.matrix, master.rows + master.columns
    indptr = np.r_[matrix.indptr, np.full(master.columns, matrix.nnz)]
    graph = sp.csr_array((np.ones(matrix.nnz), matrix.indices + master.rows, indptr), (size, size))
    label = np.zeros(size + 1, dtype=np.intp)  # the last is for what no seed reaches
    for stage, columns in enumerate(seeds):
        label[master.rows + columns] = stage
    starts = master.rows + np.concatenate(seeds)
    _, _, sources = dijkstra(graph, False, starts, return_predecessors=True, min_only=True)
    return label[np.where(sources < 0, size, sources)]


_PASSES = 5
_MAJOR = 0.3  # of the largest shortfall in the stage
_ACCURACY = 0.2  # of a floor's own shortfall; the next pass has a smaller domain to be exact on
_NARROW_AGAIN = 0.6  # of the stage's gap when the domain was last narrowed
_LEAST_NODES = 20
_GRACE_SECONDS = 1.0
_FAILURES_BORNE = 2


@attrs.define(eq=False)
class Member:
    """A follower in a stage.

    Attributes:
        columns: Where its columns are in the stage's program, as in `Master.columns`.
        floors: All that were proved, each for the domain of its time.
    """

    follower: Follower
    columns: Indices
    tree: FloorTree
    floors: list[Affine] = attrs.Factory(list)
    narrowed_at: float = math.inf
    narrowed_thoroughly: bool = False

    @property
    def inputs(self) -> Indices:
        return self.columns[self.follower.inputs]


@attrs.frozen(kw_only=True, eq=False)
class Trial:
    """A point of a stage, and how far under each true reply's cost the stage's program is there."""

    values: Floats
    replies: list[Reply | None]
    shortfalls: Floats
    true_objective: float


@attrs.define(eq=False)
class StageWork:
    """A stage's state between rounds.

    Attributes:
        program: With its floors so far.
        latest: Its optimum, once solved.
        best: The point with the lowest true objective so far.
        stuck: Whether more nodes would no longer raise the bound.
        failures: The solves that cut a round short. The bound from before each still holds.
    """

    program: Program
    members: list[Member]
    bound: float = -math.inf
    latest: Trial | None = None
    best: Trial | None = None
    stuck: bool = False
    failures: list[str] = attrs.Factory(list)

    @property
    def cutoff(self) -> float:
        return math.inf if self.best is None else self.best.true_objective

    @property
    def gap(self) -> float:
        return self.cutoff - self.bound


@attrs.frozen(kw_only=True)
class Budget:
    """How far to take a stage in one round.

    Attributes:
        gap: Between its best true objective and its bound.
        nodes: For its floors together. A count, unlike a time, gives the same result each run.
        thorough: Whether domains may be narrowed by whole MILPs.
    """

    gap: float
    nodes: int
    deadline: Deadline
    thorough: bool = False


def solve_stage(program: Program, gap: float, deadline: Deadline, solver: Solver) -> Solution:
    return solve_complementary(program, solver, deadline.effort(gap, heuristics=False))


def tighten(work: StageWork, budget: Budget, solver: Solver) -> StageWork:
    """Add floors where the stage's optimum underrates a reply's cost, and solve it again."""
    try:
        _run_passes(work, budget, solver)
    except UndecidedError as error:
        work.failures.append(str(error))
        work.stuck = len(work.failures) > _FAILURES_BORNE
    return work


def _run_passes(work: StageWork, budget: Budget, solver: Solver) -> None:
    if work.latest is None:
        _solve(work, budget, solver)
    nodes = budget.nodes
    for _ in range(_PASSES):
        if work.latest is None or work.gap <= budget.gap or nodes <= 0 or budget.deadline.passed:
            break
        before = work.program.rows, work.gap, nodes
        nodes -= _add_floors(work, work.latest, attrs.evolve(budget, nodes=nodes), solver)
        _solve(work, budget, solver)
        if work.program.rows == before[0] and not work.gap < 0.9 * before[1]:
            work.stuck = nodes > 0
            break


def _solve(work: StageWork, budget: Budget, solver: Solver) -> None:
    # The solve that uses a round's floors is worth finishing after its deadline.
    solution = solve_stage(
        work.program, budget.gap / 20, budget.deadline.later(_GRACE_SECONDS), solver
    )
    if solution.found:
        work.latest = _try(work, solution.values, solver)
        work.bound = max(work.bound, min(solution.bound, work.cutoff))
    else:
        work.stuck = True


def _try(work: StageWork, values: Floats, solver: Solver) -> Trial:
    replies = []
    for place, member in enumerate(work.members):
        inputs = member.tree.box.clipped(values[member.inputs])
        known = [
            t
            for t in (work.latest, work.best)
            if t and np.allclose(t.values[member.inputs], inputs, 0, 1e-9)
        ]
        replies.append(known[0].replies[place] if known else reply(member.follower, inputs, solver))
    true = np.array([math.inf if answer is None else answer.leader_cost for answer in replies])
    shortfalls = true - [assumed_cost(m.follower, m.columns, values) for m in work.members]
    trial = Trial(
        values=values,
        replies=replies,
        shortfalls=shortfalls,
        true_objective=work.program.objective(values) + float(shortfalls.sum()),
    )
    if trial.true_objective < work.cutoff:
        work.best = trial
    return trial


def _add_floors(work: StageWork, trial: Trial, budget: Budget, solver: Solver) -> int:
    """Prove a floor for each follower whose shortfall matters. Returns the nodes that it took."""
    spent, share = 0, budget.gap / len(work.members)
    for member, answer, shortfall in zip(
        work.members, trial.replies, trial.shortfalls, strict=True
    ):
        tree = member.tree
        if answer is None or not (share / 2 <= shortfall < math.inf and tree.box.finite):
            continue
        weight = shortfall / trial.shortfalls[np.isfinite(trial.shortfalls)].max()
        extremes = _narrow(work, member, trial, budget, solver) if weight >= _MAJOR else []
        inputs = tree.box.clipped(trial.values[member.inputs])
        # What earlier floors have claimed is no longer in the program's own cost of moving.
        rates = steepness(work.program, member.inputs, inputs, tree.box, solver)
        rates = np.maximum(rates, np.minimum(inwards(inputs, tree.box) * tree.slope, 2 * rates))
        aim = Aim(
            inputs=inputs,
            setting=answer.best[member.follower.setting].round(),
            cost=answer.leader_cost,
            steepness=rates,
            landmarks=landmarks(
                [p for p in extremes if tree.covers(p)], inputs, rates, answer.leader_cost, tree.box
            ),
            accuracy=max(_ACCURACY * shortfall, share / 4),
            nodes=max(int(weight * budget.nodes), _LEAST_NODES),
        )
        refined, sampled = tree.refined, len(tree.samples)
        raise_floor(member.follower, tree, aim, budget.deadline, solver)
        spent += tree.refined - refined
        if answer.leader_cost - shortfall + aim.accuracy / 4 < tree.floor.at(inputs) < math.inf:
            assembly = Assembly.starting_from(work.program)
            add_floor(assembly, member.follower, member.columns, tree.floor)
            work.program = assembly.program()
            member.floors.append(tree.floor)
        if weight >= _MAJOR:
            _try_new_samples(work, member, aim, sampled, budget, solver)
    return spent


def _narrow(
    work: StageWork, member: Member, trial: Trial, budget: Budget, solver: Solver
) -> list[Floats]:
    """Quickly whenever the gap has fallen, and thoroughly, once, when it stops falling."""
    fallen = work.gap < _NARROW_AGAIN * member.narrowed_at
    if work.best is None or not (fallen or (budget.thorough and not member.narrowed_thoroughly)):
        return []
    member.narrowed_at, member.narrowed_thoroughly = work.gap, not fallen
    known = [trial.values, work.best.values]
    domain, extremes = narrowed(
        work.program,
        member.inputs,
        member.tree.domain,
        work.cutoff,
        known,
        solver,
        budget.deadline,
        not fallen,
    )
    member.tree.narrow(domain)
    work.program = work.program.bounded(member.inputs, *member.tree.box)
    return extremes


def _try_new_samples(
    work: StageWork, member: Member, aim: Aim, first: int, budget: Budget, solver: Solver
) -> None:
    """A proof finds inputs where the follower flips to a cheaper setting. Try the cheapest."""
    tree = member.tree
    levels = tree.levels[first:]
    if len(levels) and levels.min() < aim.cost + tree.slope @ aim.inputs - aim.accuracy / 2:
        inputs = tree.samples[first + int(np.argmin(levels))][:-1]
        held = solve_stage(
            work.program.fixed(member.inputs, inputs), budget.gap / 20, budget.deadline, solver
        )
        if held.objective < work.cutoff:
            _try(work, held.values, solver)
