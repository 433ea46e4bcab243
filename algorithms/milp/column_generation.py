"""Branch and price, for many chains that a few rows join.

A restricted master mixes known solutions of groups of chains, and holds all other columns as they
are. Its duals price the joining rows, and the chains' optima at those prices give a bound and new
solutions (Dantzig and Wolfe). The other columns' integers are branched on.

A mix of a chain's solutions need not keep its switches. But at a vertex no more chains are mixed
than there are joining rows (Shapley and Folkman), so a small MILP mends those.
"""

import heapq
import itertools
import math
from contextlib import closing
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.milp.chains import Chains
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.milp.reduction import Reduction
from derbid.algorithms.milp.rounding import Rounding
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program, diagonal, numbered
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.interface import FINE_TOLERANCE, Effort, Solution, SolverStatus
from derbid.algorithms.solvers.runtime import Deadline

_MANY_CHAINS = 12  # with fewer, a solver is as fast on the whole program
_GROUPS = 24
_ROWS_PER_STAGE = 6  # the most joining rows, for each stage of the longest chain
_STEEP, _STEEPER, _STEEPEST = 10.0, 30.0, 1e6  # times the largest cost, for missing a joining row
_MOST_ROUNDS = 500  # in one node, whose bound so far then stands
_FOR_TREE = 0.5  # of the gap; the rest is for the chains that are mixed
_SETTLED = 0.3  # of what a node lacks, up to which its LP may be open when it is branched
_ROUND_WORK = 30_000  # what a round costs besides its pricing, in columns of chains
_MENDING_NODES = 200
_COLD = Effort(presolve=False)


class _Joined(NamedTuple):
    """A program as chains, a core of the other columns, and the rows that join them.

    Rows within one chain, or with a switch, are left out. That is a relaxation.

    Attributes:
        joining: Places among the core's rows. `usage` has their coefficients on the chains.
    """

    program: Program
    chains: Chains
    columns: Indices
    core: Program
    joining: Indices
    usage: sp.csr_array

    @classmethod
    def of(cls, program: Program, chains: Chains) -> "_Joined":
        owners, columns = chains.owners, np.flatnonzero(chains.owners < 0)
        lowest, highest = program.ranges_by_row(owners)
        within = (lowest == highest) & (lowest >= 0)
        rows = np.flatnonzero(~within & ~program.rows_with(chains.switches[:, 0]))
        joining = np.flatnonzero(highest[rows] >= 0)
        usage = sp.csr_array(program.matrix[rows[joining]] @ diagonal(owners >= 0))
        return cls(program, chains, columns, program.select(rows, columns), joining, usage)

    def priced(self, duals: Floats) -> Floats:
        """The chains' optimum at these duals of the joining rows."""
        values, optima = self.chains.solve(self.program.cost - duals @ self.usage)
        if np.isnan(optima).any():
            raise UndecidedError("A chain could not be solved.")
        return values


class _RestrictedMaster:
    """The core, and for each group of chains a mix of its solutions so far.

    A joining row may be missed at a price. That too is a relaxation, so any price gives a bound.
    """

    def __init__(self, joined: _Joined, groups: Indices, steepness: float = _STEEP) -> None:
        """`groups` is by chain."""
        self._joined, self.count, self.steepness = joined, int(groups.max()) + 1, steepness
        self.groups = np.append(groups, 0)[joined.chains.owners]  # by column
        own_cost = sp.csr_array((joined.program.cost * (joined.chains.owners >= 0))[None])
        terms = sp.coo_array(sp.vstack([joined.usage, own_cost]))
        places = self.groups[terms.col] * terms.shape[0] + terms.row
        shape = self.count * terms.shape[0], terms.shape[1]
        self._by_group = sp.csr_array((terms.data, (places, terms.col)), shape=shape)

        assembly, rows = Assembly.starting_from(joined.core.relaxed()), joined.joining
        self._missed = assembly.add_columns(numbered("missed", 2 * len(rows)))
        sizes = abs(joined.usage).max(axis=1).toarray().ravel()
        assembly.extend_rows(rows, (sp.hstack([diagonal(sizes), diagonal(-sizes)]), self._missed))
        self._dearest = abs(joined.program.cost).max() or 1.0
        assembly.add_cost(self._missed, np.full(2 * len(rows), steepness * self._dearest))
        self._convex = assembly.add_rows(numbered("convex", self.count), [], 1.0, 1.0)
        start = assembly.program()
        self._session, self._first = Highs().load(start, FINE_TOLERANCE), start.columns
        self._cost = start.cost
        self._duals: list[Floats] = []
        self._sources = np.empty((0, 2), dtype=np.intp)  # by weight: its group and its duals' place

    def close(self) -> None:
        self._session.close()

    def add(self, duals: Floats, groups: Indices, totals: Floats) -> None:
        """Add what some groups do at these duals. `totals` is as from `self.totals`."""
        entries = np.column_stack([totals[groups, :-1], np.ones(len(groups))])
        rows = np.column_stack(
            [np.tile(self._joined.joining, (len(groups), 1)), self._convex[groups]]
        )
        self._session.add_columns(totals[groups, -1], rows, entries)
        self._cost = np.append(self._cost, totals[groups, -1])
        sources = np.column_stack([groups, np.full(len(groups), len(self._duals))])
        self._sources = np.vstack([self._sources, sources])
        self._duals.append(duals)

    def totals(self, values: Floats) -> Floats:
        """By group, its part of each joining row and then its cost."""
        return np.asarray(self._by_group @ values).reshape(self.count, -1)

    def restrict(self, columns: Indices, bounds: Interval) -> None:
        self._session.set_bounds(columns, *bounds)

    def solve(self) -> Solution:
        return self._session.solve(_COLD)

    def price(self, found: Solution) -> float:
        """Add the solutions that would improve an optimum. Gives the most that any could."""
        duals = found.duals[self._joined.joining]
        totals = self.totals(self._joined.priced(duals))
        gains = (found.duals[self._convex] + totals[:, :-1] @ duals - totals[:, -1]).clip(0)
        self.add(duals, np.flatnonzero(gains > 0.01 * gains.max()), totals)
        return float(gains.sum())

    def misses(self, found: Solution) -> bool:
        return bool(found.values[self._missed].max(initial=0.0) > FINE_TOLERANCE)

    def steepen(self) -> None:
        self.steepness *= _STEEPER
        if self.steepness > _STEEPEST:
            raise UndecidedError("The chains may be unable to keep the rows that join them.")
        self._cost[self._missed] = self.steepness * self._dearest
        self._session.set_cost(self._cost)

    def mixed(self, found: Solution) -> list[tuple[Floats, Floats]]:
        """The duals whose solutions an optimum mixes, each with its weight by group."""
        weights = found.values[self._first :]
        groups, sources = self._sources[np.flatnonzero(weights > 0)].T
        weights = weights[weights > 0]
        table = np.zeros((len(self._duals), self.count))
        table[sources, groups] = weights
        return [(self._duals[each], table[each]) for each in np.unique(sources).tolist()]


def branch_and_price(
    program: Program, chains: Chains, gap: float, work: float, deadline: Deadline
) -> Solution | None:
    """A bound and, as a rule, a point within a relative gap of it. None if it does not apply.

    Args:
        work: It ends once it has priced about this many columns and has a point.
    """
    if len(chains) < _MANY_CHAINS:
        return None
    joined = _Joined.of(program, chains)
    longest = np.bincount(chains.owners[chains.owners >= 0]).max()
    few_rows = 0 < len(joined.joining) <= _ROWS_PER_STAGE * longest / 2
    if not few_rows or joined.core.columns > program.columns / 2:
        return None
    ranks = np.argsort(np.argsort(chains.durations, kind="stable"), kind="stable")
    groups = ranks * min(_GROUPS, len(chains)) // len(chains)
    try:
        with closing(_RestrictedMaster(joined, groups)) as master:
            tree = _Tree(joined, master, _FOR_TREE * gap, deadline)
            bound = tree.run(work / (program.columns + _ROUND_WORK))
            best = tree.best
            values = None if best is None else _recovered(joined, master, best, gap, deadline)
    except UndecidedError:
        return None
    if values is None:
        return Solution(SolverStatus.STOPPED, bound=bound)
    return Solution(SolverStatus.STOPPED, program.objective(values), bound, values)


class _Tree:
    """Branch and bound on the core's integers. It dives to a point, and then goes by bound."""

    def __init__(
        self, joined: _Joined, master: _RestrictedMaster, gap: float, deadline: Deadline
    ) -> None:
        self._core, self._master, self._gap, self._deadline = joined.core, master, gap, deadline
        self._integers = np.flatnonzero(joined.core.integer)
        fixed = np.delete(np.arange(joined.core.rows), joined.joining)
        own = joined.core.select(fixed, np.arange(joined.core.columns))
        alone = ~np.isin(self._integers, joined.core.matrix[joined.joining].indices)
        self._rounding = Rounding(own, self._integers[alone & (own.cost[self._integers] == 0)])
        self._rounds = 0
        self.best: Solution | None = None
        duals = np.zeros(len(joined.joining))
        master.add(duals, np.arange(master.count), master.totals(joined.priced(duals)))

    @property
    def _cutoff(self) -> float:
        if (best := self.best) is None:
            return math.inf
        return best.objective - max(self._gap * abs(best.objective), _noise(best.objective))

    def run(self, rounds: float) -> float:
        """Gives a bound."""
        order, closed = itertools.count(), math.inf
        root = Interval(self._core.lower, self._core.upper).pick(self._integers)
        nodes = [(-math.inf, 0, root)]
        while nodes and not self._deadline.passed and not (self.best and self._rounds > rounds):
            bound, _, box = heapq.heappop(nodes) if self.best else nodes.pop()
            bound, children = self._explore(box, bound)
            closed = closed if children else min(closed, bound)
            nodes += [(bound, -next(order), child) for child in children]
            if self.best:
                heapq.heapify(nodes)
        return min([closed, *(bound for bound, _, _ in nodes)])

    def _explore(self, box: Interval, bound: float) -> tuple[float, list[Interval]]:
        """A node's bound, and what is left of it, with the likelier part last."""
        master = self._master
        master.restrict(self._integers, box)
        for _ in range(_MOST_ROUNDS):
            if bound >= self._cutoff:
                break
            if (found := master.solve()).status is SolverStatus.INFEASIBLE:
                return math.inf, []
            found.require_optimal("The restricted master")
            self._rounds += 1
            bound = max(bound, found.objective - master.price(found))
            core, _ = self._rounding.apply(found.values)
            fractions = abs(core - core.round())[self._integers]
            whole, still_open = fractions.max(initial=0.0) < 1e-9, found.objective - bound
            if whole and not master.misses(found):
                if not self.best or found.objective < self.best.objective:
                    values = np.r_[core, found.values[len(core) :]]
                    self.best = attrs.evolve(found, values=values)
            elif whole and still_open <= 1e3 * _noise(bound) and bound < self._cutoff:
                master.steepen()
            lacking = self._cutoff - found.objective if self.best else 0.01 * abs(found.objective)
            if not whole and still_open <= max(_SETTLED * lacking, _noise(bound)):
                return bound, _halves(box, int(fractions.argmax()), core[self._integers])
            if self._deadline.passed:
                break
        return bound, []


def _noise(objective: float) -> float:
    return FINE_TOLERANCE * (abs(objective) + _GROUPS)


def _halves(box: Interval, place: int, values: Floats) -> list[Interval]:
    below, above = np.array(box), np.array(box)
    below[1, place], above[0, place] = math.floor(values[place]), math.ceil(values[place])
    halves = [Interval(*below), Interval(*above)]
    return halves if values[place] % 1 > 0.5 else halves[::-1]


def _recovered(
    joined: _Joined, master: _RestrictedMaster, best: Solution, gap: float, deadline: Deadline
) -> Floats | None:
    """A point of the program with the core's integers as in the restricted master's best."""
    program, chains, integers = joined.program, joined.chains, np.flatnonzero(joined.core.integer)
    whole = best.values[integers].round()
    values = _blend(joined, master, best)
    if not program.allows(values):
        with closing(_RestrictedMaster(joined, np.arange(len(chains)), master.steepness)) as each:
            group = np.zeros(len(chains), dtype=np.intp)
            group[chains.owners[chains.owners >= 0]] = master.groups[chains.owners >= 0]
            for duals, weights in master.mixed(best):
                each.add(duals, np.flatnonzero(weights[group]), each.totals(joined.priced(duals)))
            each.restrict(integers, Interval(whole, whole))
            values = _blend(joined, each, each.solve().require_optimal("The chains' mix"))
    if program.allows(values):
        return values
    lowest, highest = program.ranges_by_row(chains.owners)
    broken = lowest[(program.row_violations(values) > FINE_TOLERANCE) & (lowest == highest)]
    free = np.isin(chains.owners, broken) | (chains.owners < 0)
    free[joined.columns[integers]] = False
    held = np.flatnonzero(~free)
    if (rest := Reduction.of(program.fixed(held, values[held]))) is None:
        return None
    allowed = (1 - _FOR_TREE) / 2 * gap * abs(best.objective)
    effort = Effort(seconds=max(deadline.remaining, 5.0), gap=allowed, nodes=_MENDING_NODES)
    found = Highs().solve(rest.program, effort, FINE_TOLERANCE)
    return rest.expanded(found.values) if found.found else None


def _blend(joined: _Joined, master: _RestrictedMaster, found: Solution) -> Floats:
    """An optimum of a restricted master, in the program's columns."""
    values = np.zeros(joined.program.columns)
    for duals, weights in master.mixed(found):
        values += weights[master.groups] * joined.priced(duals)
    values[joined.columns] = found.values[: len(joined.columns)]
    return joined.chains.switched(values)
