"""Solving a program exactly when big-Ms are missing from its pairs, or leak.

A solver's integer tolerance times a large M lets both sides of a pair be positive. Either way the
MILP is a relaxation, so its bound holds, and branching on the pair makes it exact.
"""

import heapq
import itertools
import math
import time

import attrs
import numpy as np

from derbid.algorithms.linear.program import Floats, Indices, Mask, Program
from derbid.algorithms.solvers.solver import (
    FINE_TOLERANCE,
    INFEASIBLE,
    UNBOUNDED,
    USUAL_TOLERANCE,
    Effort,
    Outcome,
    Solution,
    Solver,
    Watcher,
)

_ROUNDING = 1e-7


def solve(program: Program, solver: Solver, effort: Effort) -> Solution:
    """Solve a program with all its pairs complementary."""
    if not len(program.pairs):
        return solver.solve(program, effort, USUAL_TOLERANCE)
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
            FINE_TOLERANCE,
        )
        bound = max(found.bound, inherited)
        if found.found:
            exact = solver.solve(with_choices_fixed(node, found.values), tolerance=FINE_TOLERANCE)
            if exact.objective < best.objective:
                best = exact
                if effort.watcher is not None:
                    effort.watcher.on_incumbent(best.values)
        if found.outcome is Outcome.STOPPED:
            return attrs.evolve(best, outcome=Outcome.STOPPED, bound=min(bound, elsewhere))
        settled = best.objective <= found.objective + _ROUNDING * (1 + abs(found.objective))
        if found.outcome is Outcome.UNBOUNDED:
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
