"""A master as stages that share only a few columns, its links.

Give each stage its own copy of its links, at prices that add up to their real cost. The stages'
optima then add up to a bound (Lagrangian decomposition). Hold the links at values instead, and
the stages' solutions together solve the master.
"""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from derbid.algorithms.linear.intervals import implied_bounds
from derbid.algorithms.linear.program import Floats, Indices, Mask, Program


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
