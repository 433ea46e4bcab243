"""Branch and bound for one subproblem: the leader's own cost f, plus each follower's true cost c.

In a node, f is split into one linear part h for each follower. An underestimator's proof gives a
level with h + c >= level throughout the node, and the levels add up to a bound. Each part is a
share of f, which keeps the proof near the leader's optimum, with slopes that make the followers
agree on that optimum. Where no split makes them agree, the node is branched.
"""

import logging
import math
from collections.abc import Sequence
from contextlib import closing

import attrs
import numpy as np

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.followers.underestimator import Aim, Candidate, prove_underestimator
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.milp.rounding import WHOLE
from derbid.algorithms.model.program import Assembly, Floats, Mask
from derbid.algorithms.search.pricing import level_by_budget
from derbid.algorithms.search.relaxation import Envelope, Member, Relaxation
from derbid.algorithms.search.subproblem_state import Node, Split, SubproblemState
from derbid.algorithms.solvers.interface import Solver, SolverStatus
from derbid.algorithms.solvers.runtime import Deadline, OutOfTimeError

_log = logging.getLogger(__name__)


@attrs.frozen(kw_only=True)
class Budget:
    """How far to take a subproblem in one iteration.

    Attributes:
        gap: Between its best true objective and its bound.
        nodes: For each underestimator. With none, only integers are branched on.
    """

    gap: float
    nodes: int
    deadline: Deadline


def tighten(
    state: SubproblemState, feasible: Floats, budget: Budget, solver: Solver
) -> SubproblemState:
    """Raise a subproblem's bound. `feasible` is its part of an incumbent."""
    state.enter(feasible)
    try:
        with closing(
            Relaxation(state.program, state.members, budget.deadline, solver)
        ) as relaxation:
            _Search(state, relaxation, budget, solver).run()
    except OutOfTimeError:
        pass  # the bounds so far hold
    except UndecidedError as error:
        state.failures.append(str(error))
    return state


_PROOFS, _LEAST_WORK = 3, 2400  # an iteration's work, in full proofs and in nodes
_LP_WORK, _SPLIT_WORK = 8, 200
_ENTRY_WORK, _BUDGET_WORK = 0.01, 5  # with wide members: for each entry of an LP, and in such LPs
_FEW_MEMBERS = 6  # with more, as when a whole day is one subproblem, an LP counts for more
_CHEAP = 2400  # work that may be thrown away with a poor split
_MIXES = 3
_MANY_NODES = 3
_MOST_SPLITS = 4
_ROOM = 0.25  # of the gap, which a split must leave to the proofs
_NEARLY = 0.15  # of what a node lacks, which a split may leave to a later one
_TILTED_FROM = 0.5, 0.8  # of the followers' cost to be proven: with no slopes, and with all
_SHARING = 0.7  # the power of a follower's open gap by which it shares that room


class _Search:
    def __init__(
        self, state: SubproblemState, relaxation: Relaxation, budget: Budget, solver: Solver
    ) -> None:
        self._state, self._members, self._relaxation = state, state.members, relaxation
        self._budget, self._solver = budget, solver
        self._lp_work = state.program.matrix.nnz * _ENTRY_WORK if state.is_wide else _LP_WORK
        self._lp_work *= max(len(state.members) / _FEW_MEMBERS, 1.0)

    @property
    def _needed(self) -> float:
        """The bound that closes a node."""
        return self._state.cutoff - self._budget.gap

    def run(self) -> None:
        state, budget = self._state, self._budget
        most = state.work + (1 / _PROOFS if state.is_wide else _PROOFS) * budget.nodes + _LEAST_WORK
        while state.nodes and state.work < most:
            node = min(state.nodes, key=lambda node: node.bound)
            if (
                node.bound >= self._needed
                or node.exhausted >= budget.nodes
                or budget.deadline.passed
            ):
                return
            self._relaxation.restrict(node.box)
            if node.relaxed is None:
                self._relax(node)
            elif state.is_wide and not state.shared_budget:
                if not budget.nodes:
                    return
                # Its integers may be too many to branch on, so one proof for all comes first.
                state.shared_budget = budget.nodes
                self._prove_by_budget(node)
                if not self._branch_on_integer(node, node.relaxed):
                    node.exhausted = math.inf
            elif node.splits or not self._branch_on_integer(node, node.relaxed):
                if budget.nodes and node.bound < self._needed and not self._prove_together(node):
                    self._refine(node)
                elif not budget.nodes:
                    return

    def _relax(self, node: Node) -> None:
        self._state.work += self._lp_work
        is_root = node.bound == -math.inf
        found = self._relaxation.minimise(self._state.program.cost)
        if found.status is SolverStatus.INFEASIBLE:
            self._state.nodes.remove(node)
        elif found.found:
            node.relaxed, node.bound = found.values, max(node.bound, found.bound)
            if is_root and self._state.starts_by_budget:
                self._prove_by_budget(node)
        else:
            node.exhausted = math.inf

    def _branch_on_integer(self, node: Node, relaxed: Floats) -> bool:
        """Only where the LP gains by a fraction. A follower's matters if it has no response."""
        state, (x, column) = self._state, self._relaxation.rounded(relaxed)
        objective, near = state.program.objective(x), self._budget.gap / 4
        if column is not None and objective < state.best_relaxed - near:
            whole, dearest = self._relaxation.dive(x, node.box)
            state.best_relaxed = min(state.best_relaxed, whole.objective)
            column = column if dearest is None else dearest
        if column is not None and (objective < state.best_relaxed - near or not self._members):
            self._branch(node, column, x[column])
            return True
        for member, cost in zip(self._members, self._evaluate([x])[0], strict=True):
            if math.isinf(cost):
                if (middle := member.to_branch_on(x)) is not None:
                    self._branch(node, middle, x[middle])
                    return True
                # The point is on the edge of feasibility, within the solver's tolerance.
                member.samples.add(x[None, member.linking], np.array([member.cost @ x]))
                self._evaluate([x])
        if column is None:
            state.best_relaxed = min(state.best_relaxed, objective)
        return False

    def _branch(self, node: Node, column: int, value: float) -> None:
        program, below, above = self._state.program, value, value
        if program.integer[column]:
            below = min(math.floor(value + WHOLE), node.box.upper[column] - 1)
            above = below + 1
        low, high = np.array(node.box), np.array(node.box)
        low[1, column], high[0, column] = below, above
        for _, slack, dual in program.pairs[program.pairs[:, 0] == column]:
            low[:, dual] = high[:, slack] = 0.0
        _log.debug("branch on %s at %.4g", program.column_names[column], value)
        self._state.nodes.remove(node)
        self._state.nodes += [Node(node.bound, Interval(*box)) for box in (low, high)]

    def _evaluate(self, points: Sequence[Floats]) -> Floats:
        """By point and member, the true cost. One that needs no branching may become the best."""
        state, rounded = self._state, [self._relaxation.rounded(point) for point in points]
        values, costs = (
            np.array([x for x, _ in rounded]),
            np.zeros((len(points), len(self._members))),
        )
        for place, member in enumerate(self._members):
            costs[:, place] = member.samples.costs_at(values[:, member.linking])
        totals = values @ self._relaxation.own_cost + costs.sum(axis=1)
        for (x, column), total in zip(rounded, totals.tolist(), strict=True):
            if column is None and total < state.cutoff:
                state.best, state.cutoff = x, total
        return costs

    def _refine(self, node: Node) -> None:
        """Prove the node's split further, or a new split, or else branch."""
        if self._state.is_wide:
            self._prove_by_budget(node)
            node.exhausted = math.inf
            return
        self._state.work += _SPLIT_WORK
        split = node.split
        leeway = 0.0 if split is None else float(split.leeway.sum())
        only_leeway = leeway > self._budget.gap / 2 and node.bound + 2 * leeway > self._needed
        if only_leeway or not self._members:
            node.exhausted = math.inf
            return
        if split is None or not self._promising(node, split):
            envelope, errors = self._envelope(node)
            split, node.splits = self._split(node, envelope), node.splits + 1
            if node.splits > _MOST_SPLITS or (node.splits > 1 and not self._promising(node, split)):
                self._branch_on_disagreement(node, split, envelope, errors)
                return
        node.split, everyone = split, np.ones(len(self._members), dtype=bool)
        if (slow := self._prove(node, split, everyone)).any():
            node.exhausted = self._budget.nodes
            if np.where(slow, split.levels, split.attainable).sum() > self._needed:
                self._prove(node, split, ~slow)  # the others make up for them
        node.bound = max(node.bound, float(split.levels.sum()))

    def _prove_by_budget(self, node: Node) -> None:
        """Each member takes a share of f. More work would add nothing to such a proof."""
        program, members, budget = self._state.program, self._members, self._budget
        rows = np.flatnonzero(~program.rows_with(np.concatenate([m.own for m in members])))
        own = program.relaxed().select(rows, columns := np.arange(program.columns))
        assert node.relaxed is not None
        level, costs = 0.0, self._evaluate([node.relaxed])[0].clip(0, 1e12)
        for member, share in zip(members, self._shares(costs), strict=True):
            part = attrs.evolve(own, cost=share * self._relaxation.own_cost)
            part = part.bounded(columns, *node.box)
            level += level_by_budget(part, member, budget.deadline)
            self._state.work += _BUDGET_WORK * self._lp_work
        node.bound = max(node.bound, level)

    def _prove_together(self, lowest: Node) -> bool:
        """Many nodes that lack little share one proof, on their hull and above their least cost.

        False if that does not apply, or has been done with this budget.
        """
        state, relaxation = self._state, self._relaxation
        nodes = [node for node in state.nodes if node.bound < self._needed]
        if len(nodes) < _MANY_NODES or state.shared_budget >= self._budget.nodes or state.is_wide:
            return False
        assert lowest.relaxed is not None
        cost = abs(self._evaluate([lowest.relaxed])).sum()
        if self._needed - lowest.bound >= _TILTED_FROM[0] * cost:
            return False
        state.shared_budget, least = self._budget.nodes, math.inf
        for node in nodes:
            relaxation.restrict(node.box)
            least = min(least, relaxation.minimise(relaxation.own_cost).bound)
        if not math.isfinite(least):
            relaxation.restrict(lowest.box)
            return False
        assembly = Assembly.starting_from(state.program)
        assembly.add_rows(["least"], [(relaxation.own_cost, np.arange(assembly.columns))], least)
        ends = np.array([node.box for node in nodes])
        hull = Node(lowest.bound, Interval(ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)))
        above = Relaxation(assembly.program(), self._members, self._budget.deadline, self._solver)
        with closing(above):
            above.restrict(hull.box)
            _Search(state, above, self._budget, self._solver)._refine(hull)
        for node in nodes:
            node.bound = max(node.bound, hull.bound)
            node.exhausted = max(node.exhausted, hull.exhausted)
        return True

    def _promising(self, node: Node, split: Split) -> bool:
        """Whether proofs could close the node with this split, or at least most of its gap."""
        best = sum(candidate.total for candidate in split.bests)
        short = self._needed + _ROOM * self._budget.gap - best
        unfinished = split is not node.split or node.exhausted > 0
        return short <= unfinished * _NEARLY * (self._needed - node.bound)

    def _envelope(self, node: Node) -> tuple[Envelope, Floats]:
        """The samples' envelope, and how far under the true costs it is at its optimum."""
        lower, upper = node.box
        program = attrs.evolve(
            self._state.program.relaxed(), cost=self._relaxation.own_cost, lower=lower, upper=upper
        )
        for _ in range(_MIXES):
            envelope = Envelope.of(program, self._members, self._budget.deadline, self._solver)
            errors = self._evaluate([envelope.values])[0] - envelope.costs
            if errors.sum() > -self._budget.gap / 10:
                break
        return envelope, errors

    def _split(self, node: Node, envelope: Envelope) -> Split:
        """Each follower takes a share of f with all slopes added, and its own slopes back out."""
        members, tilted = self._members, self._relaxation.own_cost.copy()
        # Slopes cost bound until a proof gets far, so a node that lacks little does without them.
        lacking = (self._needed - envelope.objective) / (abs(envelope.costs).sum() + WHOLE) + 1
        slopes = [slope * np.interp(lacking, _TILTED_FROM, (0, 1)) for slope in envelope.slopes]
        for member, slope in zip(members, slopes, strict=True):
            tilted[member.linking] += slope
        parts = list(np.outer(self._shares(abs(envelope.costs)), tilted))
        levels, bests = [], []
        for member, slope, part in zip(members, slopes, parts, strict=True):
            part[member.linking] -= slope
            levels.append(self._relaxation.minimise(part + member.cost).bound)
            bests.append(self._best_sample(node, member, part))
        return Split(parts, np.array(levels), bests, np.zeros(len(members)))

    def _shares(self, costs: Floats) -> Floats:
        """Of f, by the members' costs. They are equal if nothing costs anything."""
        sizes = costs + (self._budget.gap / 10 or 1e-12)
        return np.asarray(sizes / sizes.sum())

    def _best_sample(self, node: Node, member: Member, part: Floats) -> Candidate:
        """Each LP's tangent rules out other samples."""
        points, costs = member.samples.within(member.box(node.box))
        least, best = np.full(len(costs), -np.inf), Candidate(points[-1], math.inf)
        while least.min() < best.total - 1e-3 * self._budget.gap:
            index = len(costs) - 1 - int(least[::-1].argmin())
            tangent, _ = self._relaxation.through(member, points[index], part)
            totals = tangent.constant + points @ tangent.slope + costs
            least = np.maximum(least, totals)
            if totals[index] < best.total:
                best = Candidate(points[index], float(totals[index]))
        return best

    def _prove(self, node: Node, split: Split, chosen: Mask) -> Mask:
        """Raise some members' levels, and tell which of them ran out of nodes.

        They share the room between what is attainable and what is needed. The largest open gap
        comes first, as it is the likeliest to show that the split is poor.
        """
        gap, waiting, slow = self._budget.gap, chosen.copy(), np.zeros_like(chosen)
        open_gaps = (split.attainable - split.levels).clip(0, 1e12) * chosen
        weights = (open_gaps + 1e-12) ** _SHARING
        weights /= weights.sum()

        def room() -> float:
            return float(np.where(waiting, split.attainable, split.levels).sum() - self._needed)

        began, work = split.attainable.sum(), self._state.work
        least = (
            min(2 * _ROOM * gap, room()) if room() > 0.1 * gap else max(2 * _ROOM * gap, -room())
        )
        for place in np.argsort(-open_gaps, kind="stable")[: chosen.sum()].tolist():
            share = 0.999 * weights[place] * max(room() / weights[waiting].sum(), least)
            waiting[place] = False
            if open_gaps[place] <= share:
                continue
            aim = Aim(
                start=split.bests[place],
                enough=split.attainable[place] - share,
                accuracy=min(0.8 * share, gap * weights[place]),
                nodes=math.ceil(self._budget.nodes * math.sqrt(weights[place] / weights.max())),
                deadline=self._budget.deadline,
            )
            if not self._prove_member(node, split, place, aim):
                slow[place] = True
            poor = split.attainable.sum() < min(self._needed, began - gap / 4)
            if (
                poor
                and self._state.work - work < _CHEAP
                and not slow.any()
                and node.splits + 1 < _MOST_SPLITS
            ):
                break
        return slow

    def _prove_member(self, node: Node, split: Split, place: int, aim: Aim) -> bool:
        member, part, through = self._members[place], split.parts[place], self._relaxation.through
        proof = prove_underestimator(
            member.samples, member.box(node.box), lambda x: through(member, x, part)[0], aim
        )
        _log.debug(
            "%d: %.2f < %.2f of %.2f, work %d",
            place,
            proof.level,
            proof.best.total,
            aim.start.total,
            proof.work,
        )
        self._state.work += proof.work
        split.levels[place] = max(split.levels[place], proof.level)
        split.bests[place], split.leeway[place] = proof.best, proof.best.total - proof.attainable
        if proof.best.total < aim.start.total - aim.accuracy / 8:
            self._evaluate([through(member, proof.best.linking, part)[1]])
        return proof.complete

    def _branch_on_disagreement(
        self, node: Node, split: Split, envelope: Envelope, errors: Floats
    ) -> None:
        """On an integer that some optimum needs fractional, or else on a linking variable."""
        each = zip(self._members, split.bests, split.parts, strict=True)
        optima = [
            self._relaxation.through(member, best.linking, part)[1] for member, best, part in each
        ]
        for x, column in map(self._relaxation.rounded, [envelope.values, *optima]):
            if column is not None:
                self._branch(node, column, x[column])
                return
        # Best is one whose samples are mixed, where the envelope is under the true cost.
        ends = Interval(np.min(optima, axis=0), np.max(optima, axis=0))
        scores, values = np.zeros((2, len(ends.lower))), np.array([envelope.values, ends.centre])
        for member, spread, error, cost in zip(
            self._members, envelope.spreads, errors, envelope.costs, strict=True
        ):
            scores[0, member.linking] = spread * np.clip(error, 0, abs(cost) + self._budget.gap)
            scores[1, member.linking] = (
                1e-3 * ends.radius[member.linking] * (abs(cost) + self._budget.gap)
            )
        scores *= np.minimum(values - node.box.lower, node.box.upper - values) > 10 * WHOLE
        way, column = map(int, np.unravel_index(scores.argmax(), scores.shape))
        if scores[way, column] > 0:
            self._branch(node, column, values[way, column])
        else:
            node.exhausted = math.inf
