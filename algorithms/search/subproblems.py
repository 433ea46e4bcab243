"""The Lagrangian decomposition of a master, and raising the bound of one subproblem.

Give each subproblem its own copy of its links, at prices that add up to their real cost. The subproblems'
optima then add up to a bound (Lagrangian decomposition). Hold the links at values instead, and
the subproblems' solutions together solve the master.

Only points that beat the subproblem's best true one can lower its bound. So the followers' linking variables are
kept to where such points are, and underestimators are proved for that domain alone. As underestimators rise, the
domain shrinks, and the next underestimators are both higher and quicker to prove.
"""

import math
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.followers.partition import Partition
from derbid.algorithms.followers.response import BestResponse, best_response
from derbid.algorithms.followers.underestimator import (
    Aim,
    inwards,
    landmarks,
    prove_underestimator,
    steepness,
)
from derbid.algorithms.followers.value_function import Affine
from derbid.algorithms.milp.branching import solve_complementary
from derbid.algorithms.milp.intervals import implied_bounds
from derbid.algorithms.milp.obbt import tightened_bounds
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Assembly, Floats, Indices, Mask, Program
from derbid.algorithms.search.master import add_underestimator, assumed_cost
from derbid.algorithms.solvers.interface import Solution, Solver
from derbid.algorithms.solvers.runtime import Deadline


@attrs.frozen(kw_only=True, eq=False)
class Subproblem:
    """Some of a master's rows, with all the columns in them.

    Attributes:
        links: Which of those columns other subproblems have too.
        first: Which of them no earlier subproblem has. Their cost is this subproblem's.
    """

    rows: Indices
    columns: Indices
    coupling: Mask
    first: Mask

    def program(self, master: Program) -> Program:
        part = master.select(self.rows, self.columns)
        return attrs.evolve(part, cost=part.cost * self.first, offset=0.0)


@attrs.frozen(kw_only=True, eq=False)
class Decomposition:
    """A master, with bounds on its links, and its subproblems. One subproblem means no split was found."""

    master: Program
    subproblems: tuple[Subproblem, ...]

    @classmethod
    def of(cls, master: Program, seeds: Sequence[Indices]) -> Self:
        """Give each row to the subproblem whose seed columns are the fewest steps away."""
        split = cls._by_label(master, _nearest_seed(master, seeds))
        coupling = split.coupling
        bounds = implied_bounds(master).pick(coupling)
        if (
            not bounds.finite
            or master.integer[coupling].any()
            or np.isin(master.pairs, coupling).any()
        ):
            return cls.whole(master)
        return attrs.evolve(split, master=master.bounded(coupling, *bounds))

    @classmethod
    def whole(cls, master: Program) -> Self:
        return cls._by_label(master, np.zeros(master.rows + master.columns, dtype=np.intp))

    @classmethod
    def _by_label(cls, master: Program, labels: Indices) -> Self:
        """`labels` names a subproblem for each row, and then for each column."""
        rows, columns = [], []
        for label in np.unique(labels):
            rows.append(np.flatnonzero(labels[: master.rows] == label))
            own = np.flatnonzero(labels[master.rows :] == label)
            columns.append(np.union1d(own, master.matrix[rows[-1]].indices))
        holders = np.bincount(np.concatenate(columns), minlength=master.columns)
        decomposition, seen = [], np.zeros(master.columns, dtype=bool)
        for own_rows, own in zip(rows, columns, strict=True):
            decomposition.append(
                Subproblem(rows=own_rows, columns=own, coupling=holders[own] > 1, first=~seen[own])
            )
            seen[own] = True
        return cls(master=master, subproblems=tuple(decomposition))

    @property
    def coupling(self) -> Indices:
        return np.unique(
            np.concatenate(
                [subproblem.columns[subproblem.coupling] for subproblem in self.subproblems]
            )
        )

    def prices(self, duals: Floats) -> list[Floats]:
        """For each subproblem, the prices of its links that duals of the master's rows imply."""
        matrix = self.master.matrix
        return [(duals[s.rows] @ matrix[s.rows])[s.columns[s.coupling]] for s in self.subproblems]

    def priced(self, prices: Sequence[Floats]) -> list[Program]:
        """The subproblems' programs. What the prices leave of a link's cost goes to its first copy."""
        left = self.master.cost.copy()
        for subproblem, own in zip(self.subproblems, prices, strict=True):
            left[subproblem.columns[subproblem.coupling]] -= own
        programs = []
        for subproblem, own in zip(self.subproblems, prices, strict=True):
            cost = left[subproblem.columns] * subproblem.first
            cost[subproblem.coupling] += own
            programs.append(attrs.evolve(subproblem.program(self.master), cost=cost))
        return programs

    def held(self, values: Floats) -> list[Program]:
        """The subproblems' programs, with their links held as in values for the master's columns."""
        return [
            s.program(self.master).fixed(np.flatnonzero(s.coupling), values[s.columns[s.coupling]])
            for s in self.subproblems
        ]

    def joined(self, solutions: Sequence[Floats]) -> Floats:
        values = np.zeros(self.master.columns)
        for subproblem, own in zip(self.subproblems, solutions, strict=True):
            values[subproblem.columns] = own
        return values


def _nearest_seed(master: Program, seeds: Sequence[Indices]) -> Indices:
    matrix, size = master.matrix, master.rows + master.columns
    indptr = np.r_[matrix.indptr, np.full(master.columns, matrix.nnz)]
    graph = sp.csr_array((np.ones(matrix.nnz), matrix.indices + master.rows, indptr), (size, size))
    label = np.zeros(size + 1, dtype=np.intp)  # the last is for what no seed reaches
    for subproblem, columns in enumerate(seeds):
        label[master.rows + columns] = subproblem
    starts = master.rows + np.concatenate(seeds)
    _, _, sources = dijkstra(graph, False, starts, return_predecessors=True, min_only=True)
    return label[np.where(sources < 0, size, sources)]


_PASSES = 5
_MAJOR = 0.3  # of the largest shortfall in the subproblem
_ACCURACY = (
    0.2  # of an underestimator's own shortfall; the next pass has a smaller domain to be exact on
)
_TIGHTEN_AGAIN = 0.6  # of the subproblem's gap when the domain was last narrowed
_LEAST_NODES = 20
_GRACE_SECONDS = 1.0
_FAILURES_BORNE = 2


@attrs.define(eq=False)
class Member:
    """A follower in a subproblem.

    Attributes:
        columns: Where its columns are in the subproblem's program, as in `Master.columns`.
        underestimators: All that were proved, each for the domain of its time.
    """

    follower: Follower
    columns: Indices
    partition: Partition
    underestimators: list[Affine] = attrs.Factory(list)
    tightened_at: float = math.inf
    tightened_thoroughly: bool = False

    @property
    def linking(self) -> Indices:
        return self.columns[self.follower.linking]


@attrs.frozen(kw_only=True, eq=False)
class Trial:
    """A point of a subproblem, and how far under each best response's cost the subproblem's program is there."""

    values: Floats
    responses: list[BestResponse | None]
    shortfalls: Floats
    true_objective: float


@attrs.define(eq=False)
class SubproblemState:
    """A subproblem's state between rounds.

    Attributes:
        program: With its underestimators so far.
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
    """How far to take a subproblem in one round.

    Attributes:
        gap: Between its best true objective and its bound.
        nodes: For its underestimators together. A count, unlike a time, gives the same result each run.
        thorough: Whether domains may be narrowed by whole MILPs.
    """

    gap: float
    nodes: int
    deadline: Deadline
    thorough: bool = False


def solve_subproblem(program: Program, gap: float, deadline: Deadline, solver: Solver) -> Solution:
    return solve_complementary(program, solver, deadline.effort(gap, heuristics=False))


def tighten(work: SubproblemState, budget: Budget, solver: Solver) -> SubproblemState:
    """Add underestimators where the subproblem's optimum underrates a response's cost, and solve it again."""
    try:
        _run_passes(work, budget, solver)
    except UndecidedError as error:
        work.failures.append(str(error))
        work.stuck = len(work.failures) > _FAILURES_BORNE
    return work


def _run_passes(work: SubproblemState, budget: Budget, solver: Solver) -> None:
    if work.latest is None:
        _solve(work, budget, solver)
    nodes = budget.nodes
    for _ in range(_PASSES):
        if work.latest is None or work.gap <= budget.gap or nodes <= 0 or budget.deadline.passed:
            break
        before = work.program.rows, work.gap, nodes
        nodes -= _add_underestimators(work, work.latest, attrs.evolve(budget, nodes=nodes), solver)
        _solve(work, budget, solver)
        if work.program.rows == before[0] and not work.gap < 0.9 * before[1]:
            work.stuck = nodes > 0
            break


def _solve(work: SubproblemState, budget: Budget, solver: Solver) -> None:
    # The solve that uses a round's underestimators is worth finishing after its deadline.
    solution = solve_subproblem(
        work.program, budget.gap / 20, budget.deadline.later(_GRACE_SECONDS), solver
    )
    if solution.found:
        work.latest = _try(work, solution.values, solver)
        work.bound = max(work.bound, min(solution.bound, work.cutoff))
    else:
        work.stuck = True


def _try(work: SubproblemState, values: Floats, solver: Solver) -> Trial:
    responses = []
    for place, member in enumerate(work.members):
        linking = member.partition.box.clipped(values[member.linking])
        known = [
            t
            for t in (work.latest, work.best)
            if t and np.allclose(t.values[member.linking], linking, 0, 1e-9)
        ]
        responses.append(
            known[0].responses[place] if known else best_response(member.follower, linking, solver)
        )
    true = np.array([math.inf if answer is None else answer.leader_cost for answer in responses])
    shortfalls = true - [assumed_cost(m.follower, m.columns, values) for m in work.members]
    trial = Trial(
        values=values,
        responses=responses,
        shortfalls=shortfalls,
        true_objective=work.program.objective(values) + float(shortfalls.sum()),
    )
    if trial.true_objective < work.cutoff:
        work.best = trial
    return trial


def _add_underestimators(
    work: SubproblemState, trial: Trial, budget: Budget, solver: Solver
) -> int:
    """Prove an underestimator for each follower whose shortfall matters. Returns the nodes that it took."""
    spent, share = 0, budget.gap / len(work.members)
    for member, answer, shortfall in zip(
        work.members, trial.responses, trial.shortfalls, strict=True
    ):
        partition = member.partition
        if answer is None or not (share / 2 <= shortfall < math.inf and partition.box.finite):
            continue
        weight = shortfall / trial.shortfalls[np.isfinite(trial.shortfalls)].max()
        extremes = _tighten(work, member, trial, budget, solver) if weight >= _MAJOR else []
        linking = partition.box.clipped(trial.values[member.linking])
        # What earlier underestimators have claimed is no longer in the program's own cost of moving.
        rates = steepness(work.program, member.linking, linking, partition.box, solver)
        rates = np.maximum(
            rates, np.minimum(inwards(linking, partition.box) * partition.slope, 2 * rates)
        )
        aim = Aim(
            linking=linking,
            assignment=answer.best[member.follower.assignment].round(),
            cost=answer.leader_cost,
            steepness=rates,
            landmarks=landmarks(
                [p for p in extremes if partition.covers(p)],
                linking,
                rates,
                answer.leader_cost,
                partition.box,
            ),
            accuracy=max(_ACCURACY * shortfall, share / 4),
            nodes=max(int(weight * budget.nodes), _LEAST_NODES),
        )
        refined, sampled = partition.refined, len(partition.samples)
        prove_underestimator(member.follower, partition, aim, budget.deadline, solver)
        spent += partition.refined - refined
        if (
            answer.leader_cost - shortfall + aim.accuracy / 4
            < partition.underestimator.at(linking)
            < math.inf
        ):
            assembly = Assembly.starting_from(work.program)
            add_underestimator(assembly, member.follower, member.columns, partition.underestimator)
            work.program = assembly.program()
            member.underestimators.append(partition.underestimator)
        if weight >= _MAJOR:
            _try_new_samples(work, member, aim, sampled, budget, solver)
    return spent


def _tighten(
    work: SubproblemState, member: Member, trial: Trial, budget: Budget, solver: Solver
) -> list[Floats]:
    """Quickly whenever the gap has fallen, and thoroughly, once, when it stops falling."""
    fallen = work.gap < _TIGHTEN_AGAIN * member.tightened_at
    if work.best is None or not (fallen or (budget.thorough and not member.tightened_thoroughly)):
        return []
    member.tightened_at, member.tightened_thoroughly = work.gap, not fallen
    known = [trial.values, work.best.values]
    domain, extremes = tightened_bounds(
        work.program,
        member.linking,
        member.partition.domain,
        work.cutoff,
        known,
        solver,
        budget.deadline,
        not fallen,
    )
    member.partition.tighten(domain)
    work.program = work.program.bounded(member.linking, *member.partition.box)
    return extremes


def _try_new_samples(
    work: SubproblemState, member: Member, aim: Aim, first: int, budget: Budget, solver: Solver
) -> None:
    """A proof finds linking variables where the follower flips to a cheaper assignment. Try the cheapest."""
    partition = member.partition
    levels = partition.levels[first:]
    if len(levels) and levels.min() < aim.cost + partition.slope @ aim.linking - aim.accuracy / 2:
        linking = partition.samples[first + int(np.argmin(levels))][:-1]
        held = solve_subproblem(
            work.program.fixed(member.linking, linking), budget.gap / 20, budget.deadline, solver
        )
        if held.objective < work.cutoff:
            _try(work, held.values, solver)
