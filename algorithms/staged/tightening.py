"""A worker's task in the default method: raise the bound of one stage, at fixed link prices.

Only points that beat the stage's best true one can lower its bound. So the followers' inputs are
kept to where such points are, and floors are proved for that domain alone. As floors rise, the
domain shrinks, and the next floors are both higher and quicker to prove.
"""

import math

import attrs
import numpy as np

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.floors.proof import raise_floor
from derbid.algorithms.floors.slopes import Aim, inwards, landmarks, steepness
from derbid.algorithms.floors.tree import FloorTree
from derbid.algorithms.followers.ceilings import Affine
from derbid.algorithms.followers.replies import Reply, reply
from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.assembly import Assembly
from derbid.algorithms.linear.program import Floats, Indices, Program
from derbid.algorithms.master import add_floor, assumed_cost
from derbid.algorithms.narrowing import narrowed
from derbid.algorithms.solvers import complementarity
from derbid.algorithms.solvers.clock import Deadline
from derbid.algorithms.solvers.solver import Solution, Solver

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
    return complementarity.solve(program, solver, deadline.effort(gap, heuristics=False))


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
