"""The Lagrangian decomposition of a master into subproblems that share few columns.

Give each subproblem its own copy of the coupling columns, at prices that add up to their real cost.
The subproblems' optima then add up to a bound. Hold those columns at values instead, and the
subproblems' solutions together solve the master.
"""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from derbid.algorithms.milp.intervals import implied_bounds
from derbid.algorithms.milp.reduction import Reduction
from derbid.algorithms.model.program import Floats, Indices, Mask, Program
from derbid.algorithms.solvers.highs import central_optimum


@attrs.frozen(kw_only=True, eq=False)
class Subproblem:
    """Some of a master's rows, with all the columns in them.

    Attributes:
        coupling: Which of those columns other subproblems have too.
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
    """A master, with bounds on its coupling columns, and one or more subproblems."""

    master: Program
    subproblems: tuple[Subproblem, ...]

    @classmethod
    def of(cls, master: Program, seeds: Sequence[Indices]) -> Self:
        """Give each row to the subproblem whose seed columns are the fewest steps away."""
        split = cls._by_label(master, nearest_seed(master, seeds))
        coupling = split.coupling
        if np.isin(master.pairs, coupling).any():
            return cls.whole(master)
        bounds = implied_bounds(master).pick(coupling)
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
        """By subproblem, the prices of its coupling columns that duals of the rows imply."""
        matrix = self.master.matrix
        return [(duals[s.rows] @ matrix[s.rows])[s.columns[s.coupling]] for s in self.subproblems]

    def central_prices(self, leader: Program, duals: Floats, seconds: float) -> list[Floats]:
        """Prices amid the LP's best. At those of a vertex's `duals`, far more moves are free.

        What holds a column at its bound is shared equally among its copies.
        """
        rows = np.union1d(np.arange(leader.rows), np.flatnonzero(duals))
        program = self.master.relaxed().select(rows, np.arange(self.master.columns))
        program = program.bounded(np.arange(leader.columns), leader.lower, leader.upper)
        found, reduction = central_optimum(program, seconds), Reduction.of(program)
        if not found.found or reduction is None:
            return self.prices(duals)
        # The other inequalities come to no more than bounds.
        own = np.union1d(reduction.rows, np.flatnonzero(program.row_lower == program.row_upper))
        duals = np.zeros(self.master.rows)
        duals[rows[own]] = found.duals[own]
        prices = self.prices(duals)
        copies = [each.columns[each.coupling] for each in self.subproblems]
        columns, width = np.concatenate(copies), self.master.columns
        left = self.master.cost - np.bincount(columns, np.concatenate(prices), width)
        share = left / np.bincount(columns, minlength=width).clip(1)
        return [own + share[each] for own, each in zip(prices, copies, strict=True)]

    def priced(self, prices: Sequence[Floats]) -> list[Program]:
        """The subproblems' programs. What prices leave of a cost goes to the first copy."""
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
        """The subproblems' programs, with their coupling columns as in the master's `values`."""
        return [
            s.program(self.master).fixed(np.flatnonzero(s.coupling), values[s.columns[s.coupling]])
            for s in self.subproblems
        ]

    def joined(self, solutions: Sequence[Floats]) -> Floats:
        values = np.zeros(self.master.columns)
        for subproblem, own in zip(self.subproblems, solutions, strict=True):
            values[subproblem.columns] = own
        return values


def nearest_seed(master: Program, seeds: Sequence[Indices]) -> Indices:
    """For each row and then each column, the seed that is the fewest steps away."""
    matrix, size = master.matrix, master.rows + master.columns
    indptr = np.r_[matrix.indptr, np.full(master.columns, matrix.nnz)]
    graph = sp.csr_array((np.ones(matrix.nnz), matrix.indices + master.rows, indptr), (size, size))
    label = np.zeros(size + 1, dtype=np.intp)  # the last is for what no seed reaches
    for subproblem, columns in enumerate(seeds):
        label[master.rows + columns] = subproblem
    starts = master.rows + np.concatenate(seeds)
    _, _, sources = dijkstra(graph, False, starts, return_predecessors=True, min_only=True)
    return label[np.where(sources < 0, size, sources)]
