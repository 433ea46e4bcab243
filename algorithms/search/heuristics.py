"""Incumbents from the subproblems: with the coupling variables held, and by primal recovery."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from derbid.algorithms.followers.underestimator import Samples
from derbid.algorithms.milp.branching import (
    first_completed,
    solve_complementary,
    with_choices_fixed,
)
from derbid.algorithms.model.program import Assembly, Floats, Indices, Mask, Program
from derbid.algorithms.search.decomposition import Decomposition
from derbid.algorithms.search.relaxation import Member, Mix, Placed, leader_rounding
from derbid.algorithms.search.subproblem_state import SubproblemState
from derbid.algorithms.solvers.interface import FINE_TOLERANCE, Effort, Solution, Solver
from derbid.algorithms.solvers.runtime import Deadline, Workers

_ROUGHER = 5.0  # proving one large MILP takes far longer than many small ones


def _solve(program: Program, gap: float, deadline: Deadline, solver: Solver) -> Solution:
    return solve_complementary(program, solver, deadline.effort(gap, heuristics=False))


def _good_point(
    program: Program, followers: Sequence[Placed], gap: float, deadline: Deadline, solver: Solver
) -> Floats | None:
    """A solver is slow to find whole numbers for followers, so their best responses give those."""
    found = (Member.of(each, program.columns) for each in followers)
    members = [member for member in found if member is not None]
    rounded = leader_rounding(program, members)

    def complete(relaxed: Floats) -> Floats | int:
        values, column = rounded(relaxed)
        if column is not None:
            return column
        for member in members:
            if (own := member.responding(relaxed)) is not None:
                values[member.integers] = own
            elif (column := member.to_branch_on(relaxed)) is not None:
                return column
        return values

    values = None if len(program.pairs) else first_completed(program, complete, solver)
    if values is None and (exact := _solve(program, gap, deadline, solver)).found:
        return exact.values
    return values


def with_coupling_fixed(
    decomposition: Decomposition,
    followers: Sequence[Sequence[Placed]],
    values: Floats,
    gap: float,
    workers: Workers,
) -> Floats | None:
    """Good integers with the coupling variables as in `values`, subproblem by subproblem.

    If some subproblems have none, those variables are let go and the others keep their integers.
    """
    master, subproblems = decomposition.master, decomposition.subproblems
    share, deadline = gap / len(subproblems), workers.clock.deadline()
    parts = zip(decomposition.held(values), followers, strict=True)
    found = workers.map(_good_point, [(*part, share, deadline) for part in parts])
    point = decomposition.joined(
        [
            np.full(len(subproblem.columns), np.nan) if own is None else own
            for subproblem, own in zip(subproblems, found, strict=True)
        ]
    )
    if not np.isnan(point).any():
        return point
    if not len(chosen := np.flatnonzero(master.integer & np.isfinite(point))):
        return None
    rest = _solve(
        master.fixed(chosen, point[chosen].round()), _ROUGHER * gap, deadline, workers.solver
    )
    return rest.values if rest.found else None


_PRICED = 1e-7
_MILPS, _LPS = 3, 8
_NODES = 300
_DEARER = 3.0


class _StandIn(NamedTuple):
    """A follower's samples, and its linking variables, integers and limits in the master.

    Attributes:
        binding: Which of those limits it keeps even while its integers are relaxed.
    """

    samples: Samples
    linking: Indices
    integers: Indices
    limits: Indices
    binding: Mask


class _Valued(NamedTuple):
    """A point of the master, with each follower's true cost there and the true objective."""

    values: Floats
    costs: Floats
    objective: float


class Recovery:
    """Primal recovery: the leader's decisions in a master where samples stand for the followers.

    It is a crossover: it keeps each integer on which the subproblems' best points agree with a
    feasible one. Samples from both sides of a jump in cost mix badly, so it then dives. A follower
    may have no response between its samples. It is then made exact: it keeps its limits and its
    integers.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        parts: Sequence[SubproblemState],
        feasible: Floats,
        duals: Floats,
        reach: float,
    ) -> None:
        """A follower's limits are left out unless some have `duals` in the master's LP. Even then
        the others are left out if they hold its integers, whose fractions can nearly always meet
        them.

        With a `reach` the search is wider and slower. The nodes that are within it of their
        subproblem's bound must then agree too, and a follower that is known to lack a response
        anywhere is exact from the start.
        """
        master, self._feasible, self._wide = decomposition.master, feasible, bool(reach)
        cost, box = master.cost.copy(), np.array([feasible] * 2)
        self._followers: list[_StandIn] = []
        for subproblem, part in zip(decomposition.subproblems, parts, strict=True):
            columns = subproblem.columns
            near = [node.relaxed for node in part.nodes if node.bound < part.bound + reach]
            points = [
                x[: len(columns)] for x in (*box[:, columns], part.best, *near) if x is not None
            ]
            box[:, columns] = np.min(points, axis=0), np.max(points, axis=0)
            for member in part.members:
                cost[columns] -= member.cost
                own = part.program.rows_with(member.own)
                limits, stepped = subproblem.rows[own], part.program.rows_with(member.integers)[own]
                priced = abs(duals[limits]) > _PRICED
                places = columns[member.linking], columns[member.integers], limits
                binding = priced | (priced.any() & ~stepped)
                self._followers.append(_StandIn(member.samples, *places, binding))
        self._master, self._box = attrs.evolve(master, cost=cost), box

    def run(self, pull: float, gap: float, workers: Workers) -> Floats | None:
        """The best point found, if it beats the feasible one. `pull` is as in `Mix.of`."""
        best, least = None, self._valued(self._feasible).objective
        exact = np.array([self._wide and f.samples.lack_a_response for f in self._followers], bool)
        for _ in range(_MILPS):
            program = self._program(exact)
            each = zip(self._followers, exact, strict=True)
            mixes = [Mix.of(f.samples, f.linking, pull, is_exact) for f, is_exact in each]
            guide, _ = _guide(program, mixes)
            effort = workers.clock.deadline().effort(gap, False)
            # Its point is of no use unless time is left for the dive and the responses.
            effort = attrs.evolve(effort, seconds=effort.seconds / 2, nodes=_NODES)
            if not (found := solve_complementary(guide, workers.solver, effort)).found:
                break
            chosen, lacking = with_choices_fixed(program, found.values), np.zeros_like(exact)
            for point in self._dive(chosen, mixes, gap, workers):
                lacking = np.isinf(point.costs)
                if point.objective < least:
                    best, least = point.values, point.objective
            if best is not None or not (lacking & ~exact).any():
                break
            exact |= lacking
        return best

    def _program(self, exact: Mask) -> Program:
        master = self._master
        rows, integer = np.ones(master.rows, dtype=bool), master.integer.copy()
        for follower, is_exact in zip(self._followers, exact, strict=True):
            integer[follower.integers] = is_exact
            rows[follower.limits] = is_exact | follower.binding
        lowest, highest = self._box[:, chosen := np.flatnonzero(integer)]
        ends = np.floor(lowest + 1e-6), np.ceil(highest - 1e-6)
        program = attrs.evolve(master, integer=integer).bounded(chosen, *ends)
        return program.select(np.flatnonzero(rows), np.arange(master.columns))

    def _valued(self, values: Floats) -> _Valued:
        costs = np.array([f.samples.costs_at(values[None, f.linking])[0] for f in self._followers])
        return _Valued(values, costs, self._master.objective(values) + float(costs.sum()))

    def _dive(
        self, program: Program, mixes: list[Mix], gap: float, workers: Workers
    ) -> Iterator[_Valued]:
        """Optima of the LP. Where a mix is under the true cost, fewer samples are mixed next."""
        for _ in range(_LPS):
            guide, weights = _guide(program, mixes)
            effort = Effort(seconds=workers.clock.remaining)
            if not (found := workers.solver.solve(guide, effort, FINE_TOLERANCE)).found:
                return
            values = found.values[: program.columns]
            yield (point := self._valued(values))
            if point.objective < found.objective + gap:
                return
            for index, cost in enumerate(point.costs):
                mix, shares = mixes[index], found.values[weights[index]]
                if cost > shares @ mix.costs + gap / len(mixes):
                    mixes[index] = new = self._narrowed(mix, shares, values[mix.linking], cost)
                    if math.isinf(cost) and (len(new.costs), new.price) == (len(shares), mix.price):
                        return  # the next LP would again lie where it has no response

    def _narrowed(self, mix: Mix, shares: Floats, point: Floats, cost: float) -> Mix:
        """Only the samples near the heaviest, the feasible point's, and the new one."""
        distances = abs(mix.points - mix.points[shares.argmax()]).max(axis=1, initial=0.0)
        kept = distances <= distances[shares > 1e-9].max() / 2
        kept[abs(mix.points - self._feasible[mix.linking]).sum(axis=1).argmin()] = True
        if math.isinf(cost):
            return Mix(mix.linking, mix.points[kept], mix.costs[kept])
        points, costs = np.vstack([mix.points[kept], point]), np.append(mix.costs[kept], cost)
        return Mix(mix.linking, points, costs, _DEARER * mix.price)


def _guide(program: Program, mixes: Sequence[Mix]) -> tuple[Program, list[Indices]]:
    """The program with the mixes, and the columns of their weights."""
    assembly = Assembly.starting_from(program)
    weights = [mix.add_to(assembly)[0] for mix in mixes]
    return assembly.program(), weights
