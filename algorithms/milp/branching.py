"""Searches built on a back end: over a few integers, over complementarity pairs, and by blocks.

A solver's integer tolerance times a large M lets both sides of a pair be positive. Either way the
MILP is a relaxation, so its bound holds, and branching on the pair makes it exact.

Branch and bound over all blocks at once multiplies their trees. So each block chooses its integers
alone, the rest adapts to those choices, and the two take turns.
"""

import heapq
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing

import attrs
import numpy as np

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.milp.lazy_rows import LazyRows, long_inequalities
from derbid.algorithms.milp.redundancy import Trimmed
from derbid.algorithms.milp.row_generation import WorkingSet, solve_tall
from derbid.algorithms.model.program import Floats, Indices, Mask, Program
from derbid.algorithms.solvers.interface import (
    FINE_TOLERANCE,
    INFEASIBLE,
    UNBOUNDED,
    USUAL_TOLERANCE,
    Effort,
    Session,
    Solution,
    Solver,
    SolverStatus,
    Watcher,
)
from derbid.algorithms.solvers.runtime import Workers

_WHOLE = 1e-10
_ROUGHLY_WHOLE = 1e-6
_CLEARLY_FRACTIONAL = 0.02
_MOST_SOLVES = 250
_COLD = Effort(presolve=False)  # on these sizes it takes longer than the solve


def best_assignments(
    program: Program, within: float, solver: Solver, near: Floats | None = None
) -> list[Solution] | None:
    """The optimum for each assignment of the integers that comes `within` the best, best first.

    With `within` zero, only one. None if the search is long enough to need a real MIP solver.
    `near` is a point close to which the best is expected, which speeds a tall program's search.
    """
    if (working := WorkingSet.of(program, FINE_TOLERANCE)) is None:
        return _enumerate_trimmed(program, within, solver)
    if near is not None:
        working.focus(near)
    reach = 0.0  # while the working set is loose, nearly all assignments tie
    while found := _enumerate_trimmed(working.program(), reach, solver):
        if refined := [each for each in found if working.refine(each.values)]:
            working.settle(solver, _COLD, integers_as=refined[0].values)
        elif reach == within:
            return [working.lifted(each) for each in found]
        reach = within
    return found


def _enumerate_trimmed(program: Program, within: float, solver: Solver) -> list[Solution] | None:
    if (trimmed := Trimmed.of(program)) is None:
        return _enumerate(program, within, solver)
    found = _enumerate(trimmed.program, within, solver)
    return found and [trimmed.lifted(each) for each in found]


def _enumerate(program: Program, within: float, solver: Solver) -> list[Solution] | None:
    integers = np.flatnonzero(program.integer)
    found: list[Solution] = []
    cutoff = math.inf
    with solver.load(program.relaxed(), FINE_TOLERANCE) as relaxation:
        frontier = _Frontier(relaxation, integers, _whole_bounds(program), _MOST_SOLVES)
        while (lowest := frontier.pop(cutoff)) is not None:
            node, solution = lowest
            values = solution.values[integers].clip(*node)
            if len(fractional := np.flatnonzero(abs(values - values.round()) > _WHOLE)):
                # The middle one, so that a run of ordered binaries is halved.
                middle = fractional[len(fractional) // 2]
                frontier.push(solution.objective, _either_side(node, middle, values))
                continue
            found.append(solution)
            if not within:
                return found
            cutoff = found[0].objective + within
            # One step away from its bound, an integer costs at least its reduced cost.
            held = solution.objective + abs(solution.reduced_costs[integers]) > cutoff
            near = Interval(*np.where(held, values.round(), node))
            frontier.push(solution.objective, _all_but(near, values.round()))
    return found if frontier.limit >= cutoff else None


def lower_limit(
    relaxation: Session, integers: Indices, bounds: Interval, enough: float, nodes: int
) -> float:
    """A bound with whole `integers` after a few nodes, or as soon as it is `enough`."""
    frontier = _Frontier(relaxation, integers, bounds, nodes)
    while (lowest := frontier.pop(enough)) is not None:
        node, solution = lowest
        values = node.clipped(solution.values[integers])
        fractions = abs(values - values.round())
        if fractions.max(initial=0.0) < _ROUGHLY_WHOLE:
            return solution.objective
        # The leader's columns come first and matter most.
        index = int(np.argmax(fractions > min(_CLEARLY_FRACTIONAL, fractions.max() / 2)))
        frontier.push(solution.objective, _either_side(node, index, values))
    return frontier.limit


def first_completed(
    program: Program, complete: Callable[[Floats], Floats | int], solver: Solver
) -> Floats | None:
    """The lowest LP optimum that `complete` turns into a solution; None if there is none soon.

    Where it cannot, `complete` names a fractional column to branch on.
    """
    integers = np.flatnonzero(program.integer)
    with closing(LazyRows(program.relaxed(), long_inequalities(program), solver)) as relaxation:
        frontier = _Frontier(relaxation, integers, _whole_bounds(program), _MOST_SOLVES)
        while (lowest := frontier.pop(math.inf)) is not None:
            node, solution = lowest
            if not isinstance(found := complete(solution.values), int):
                return found
            place = int(np.searchsorted(integers, found))
            frontier.push(solution.objective, _either_side(node, place, solution.values[integers]))
    return None


def _whole_bounds(program: Program) -> Interval:
    integer = program.integer
    return Interval(np.ceil(program.lower[integer]), np.floor(program.upper[integer]))


class _Frontier:
    """The open nodes. The lowest is solved and queues again, until a solved one is lowest."""

    def __init__(
        self, relaxation: Session | LazyRows, integers: Indices, root: Interval, solves: int
    ) -> None:
        self._relaxation, self._integers, self._solves = relaxation, integers, solves
        self._order = itertools.count()
        self._heap: list[tuple[float, int, Interval, Solution | None]] = []
        self.push(-math.inf, [root])

    @property
    def limit(self) -> float:
        """No open node holds a lower objective."""
        return self._heap[0][0] if self._heap else math.inf

    def push(
        self, limit: float, nodes: Iterable[Interval], solution: Solution | None = None
    ) -> None:
        for node in nodes:
            heapq.heappush(self._heap, (limit, -next(self._order), node, solution))

    def pop(self, cutoff: float) -> tuple[Interval, Solution] | None:
        """The lowest node, if it is below the cutoff and the solves have not run out."""
        while self.limit < cutoff and self._solves:
            limit, _, node, solution = heapq.heappop(self._heap)
            if solution is not None:
                return node, solution
            self._solves -= 1
            self._relaxation.set_bounds(self._integers, *node)
            try:
                solution = self._relaxation.solve(_COLD)
            except UndecidedError:
                solution = UNBOUNDED  # either way, nothing is known beyond the parent's limit
            if solution.found:
                self.push(solution.objective, [node], solution)
            elif solution.status is SolverStatus.UNBOUNDED:
                self._solves = 0
                self.push(limit, [node])
        return None


def _either_side(node: Interval, index: int, values: Floats) -> Iterator[Interval]:
    """What is left of a node when one integer may not take its present value."""
    lower, upper = node.lower.copy(), node.upper.copy()
    lower[index], upper[index] = math.floor(values[index]) + 1, math.ceil(values[index]) - 1
    for child in (Interval(node.lower, upper), Interval(lower, node.upper)):
        if child.lower[index] <= child.upper[index]:
            yield child


def _all_but(node: Interval, assignment: Floats) -> Iterator[Interval]:
    for index in np.flatnonzero(node.radius).tolist():
        yield from _either_side(node, index, assignment)
        node = Interval(*np.where(np.arange(len(assignment)) <= index, assignment, node))


def minimise(program: Program, solver: Solver, near: Floats | None = None) -> Solution:
    """Solve a follower's program, or one as small, to the fine tolerance."""
    return best_of(best_assignments(program, 0.0, solver, near), program, solver)


def best_of(assignments: list[Solution] | None, program: Program, solver: Solver) -> Solution:
    if assignments is None:
        return solve_tall(program, solver, tolerance=FINE_TOLERANCE)
    return assignments[0] if assignments else INFEASIBLE


_ROUNDING = 1e-7


def solve_complementary(
    program: Program, solver: Solver, effort: Effort, tolerance: float | None = None
) -> Solution:
    """Solve a program with all its pairs complementary.

    The solver's tolerance is by default the fine one with pairs, and the usual one without.
    """
    if not len(program.pairs):
        return solve_tall(program, solver, effort, tolerance or USUAL_TOLERANCE)
    deadline, order = time.monotonic() + effort.seconds, itertools.count()
    best, closed = INFEASIBLE, math.inf
    open_nodes: list[tuple[float, int, dict[int, bool]]] = [(-math.inf, 0, {})]
    while open_nodes and open_nodes[0][0] < best.objective - effort.gap:
        inherited, _, decided = heapq.heappop(open_nodes)
        elsewhere = min(closed, open_nodes[0][0] if open_nodes else math.inf)
        node = _with_switches(
            program, np.fromiter(decided, np.intp), np.fromiter(decided.values(), bool)
        )
        found = solver.solve(
            node,
            attrs.evolve(
                effort,
                seconds=deadline - time.monotonic(),
                # HiGHS's presolve has cut off the optimum of such programs, and gains little here.
                presolve=False,
                heuristics=False,
                watcher=effort.watcher and _NodeWatcher(effort.watcher, inherited, elsewhere),
            ),
            tolerance or FINE_TOLERANCE,
        )
        bound = max(found.bound, inherited)
        if found.found:
            exact = solver.solve(with_choices_fixed(node, found.values), tolerance=FINE_TOLERANCE)
            if exact.objective < best.objective:
                best = exact
                if effort.watcher is not None:
                    effort.watcher.on_incumbent(best.values)
        if found.status is SolverStatus.STOPPED:
            return attrs.evolve(best, status=SolverStatus.STOPPED, bound=min(bound, elsewhere))
        settled = best.objective <= found.objective + _ROUNDING * (1 + abs(found.objective))
        if found.status is SolverStatus.UNBOUNDED:
            pair = _pair_without_big_m(node)
            if pair is None:
                return UNBOUNDED
        else:
            pair = None if settled else _most_violated(node, found.values)
        if pair is None:
            closed = min(closed, bound)
            best = best if settled else found
            continue
        for binds in (True, False):
            # Newest first among equal bounds, so that the search dives to a feasible point.
            heapq.heappush(open_nodes, (bound, -next(order), decided | {pair: binds}))
    bound = min(closed, best.objective, open_nodes[0][0] if open_nodes else math.inf)
    return attrs.evolve(best, bound=bound)


def with_choices_fixed(program: Program, values: Floats) -> Program:
    """The LP that is left when the integers, and the zero side of each pair, are as in `values`."""
    integers = np.flatnonzero(program.integer)
    switch, slack, dual = values[program.pairs.T]
    binds = np.where(np.where(switch > 0.5, slack, dual) > _ROUNDING, slack < dual, switch > 0.5)
    fixed = program.fixed(integers, values[integers].round())
    return _with_switches(fixed, np.arange(len(binds)), binds)


def _with_switches(program: Program, pairs: Indices, binds: Mask) -> Program:
    switch, slack, dual = program.pairs[pairs].T
    zero = np.where(binds, slack, dual)
    values = np.r_[binds, np.zeros(len(zero))]
    return program.bounded(np.r_[switch, zero], values, values)


def _pair_without_big_m(program: Program) -> int | None:
    switch, slack, dual = program.pairs.T
    undecided = program.lower[switch] < program.upper[switch]
    for side in (slack, dual):
        if len(unlimited := np.flatnonzero(undecided & np.isinf(program.upper[side]))):
            return int(unlimited[0])
    return None


def _most_violated(program: Program, values: Floats) -> int | None:
    switch, slack, dual = program.pairs.T
    violation = values[slack].clip(0) * values[dual].clip(0)
    violation[program.lower[switch] == program.upper[switch]] = 0.0
    return int(np.argmax(violation)) if violation.max() > 0 else None


@attrs.frozen
class _NodeWatcher:
    """Turns one node's bound into a bound for the whole tree."""

    watcher: Watcher
    inherited: float
    elsewhere: float

    def on_incumbent(self, values: Floats) -> None:
        self.watcher.on_incumbent(values)

    def should_stop(self, bound: float) -> bool:
        return self.watcher.should_stop(min(max(bound, self.inherited), self.elsewhere))


_MOST_TURNS = 4
_SOLVED_TOGETHER = 6


@attrs.frozen(kw_only=True, eq=False)
class Block:
    """Some rows of a program, the columns that they take as given, and their own integers."""

    rows: Indices
    linking: Indices
    integers: Indices


def alternate(program: Program, blocks: Sequence[Block], gap: float, workers: Workers) -> Solution:
    """A point that is optimal to within `gap` if the blocks are few; none only if there is none.

    Raises:
        OutOfTimeError: The clock ran out first.
    """

    def solve(part: Program) -> Solution:
        effort = Effort(seconds=workers.clock.remaining, gap=gap)
        found = solve_complementary(part, workers.solver, effort)
        workers.clock.check()
        return found

    if len(blocks) <= _SOLVED_TOGETHER:
        return solve(program)
    integer = program.integer.copy()
    integer[np.concatenate([block.integers for block in blocks])] = False
    latest, best = solve(attrs.evolve(program, integer=integer)), None
    if not latest.found:
        return latest
    for _ in range(_MOST_TURNS):
        latest = solve(_with_own_choices(program, blocks, latest.values, workers))
        if not latest.found or (best and latest.objective > best.objective - gap):
            break
        best = latest
    return best or solve(program)


def _with_own_choices(
    program: Program, blocks: Sequence[Block], values: Floats, workers: Workers
) -> Program:
    """The program with each feasible block's integers at their best for its linking variables."""
    used = [program.matrix[block.rows].indices.astype(np.intp) for block in blocks]
    used = [np.union1d(columns, b.integers) for columns, b in zip(used, blocks, strict=True)]
    parts = [
        (program.fixed(block.linking, values[block.linking]).select(block.rows, columns),)
        for block, columns in zip(blocks, used, strict=True)
    ]
    for block, columns, alone in zip(blocks, used, workers.map(minimise, parts), strict=True):
        if alone.found:
            chosen = alone.values[np.searchsorted(columns, block.integers)]
            program = program.fixed(block.integers, chosen.round())
    return program
