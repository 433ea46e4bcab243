"""The pieces of a game: what a follower solves, given the leader's decisions."""

from typing import NamedTuple, Self

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.errors import UnsupportedModelError
from derbid.algorithms.model.program import Floats, Indices, Program

TOLERANCE_USED = 0.97
"""The share of its tolerance that a response may use, so that a check with the whole accepts it."""


class Extent(NamedTuple):
    """How many rows and columns a program had at some point of being written."""

    rows: int
    columns: int


@attrs.frozen(kw_only=True, eq=False)
class Fragment:
    """A program whose first columns, its linking variables, stand for decisions of the leader.

    Attributes:
        links: For each linking variable, the leader's column that it stands for.
        bilinear_cost: By column and linking variable: what one unit of the linking variable adds
            to that column's cost.
    """

    program: Program
    links: Indices
    bilinear_cost: sp.csr_array

    @property
    def linking(self) -> Indices:
        return np.arange(len(self.links))

    def at(self, linking: Floats) -> Program:
        """The program to solve once the leader has decided."""
        cost = self.program.cost + self.bilinear_cost @ linking
        return attrs.evolve(self.program.fixed(self.linking, linking), cost=cost)

    def linear(self, name: str) -> Program:
        """The program, which must not have costs that depend on the linking variables."""
        if self.bilinear_cost.nnz:
            raise UnsupportedModelError(f"The objective of {name} must be linear.")
        return self.program

    def select(self, rows: Indices, columns: Indices) -> Self:
        """The fragment on these rows and these columns, which must be in ascending order."""
        linking = columns[columns < len(self.links)]
        return attrs.evolve(
            self,
            program=self.program.select(rows, columns),
            links=self.links[linking],
            bilinear_cost=sp.csr_array(self.bilinear_cost[columns][:, linking]),
        )


@attrs.frozen(kw_only=True, eq=False)
class Follower:
    """A follower with a mixed-integer problem, and what its response means to the leader.

    The program's first columns are linking variables, as in a `Fragment`. Then come three sections:

    - its limits, up to `limits`;
    - what only serves to express its objective, up to `own`;
    - the leader's valuation of the response: rows and columns that the follower does not see.

    The program's cost is the follower's. `leader_cost` is the leader's, on the same columns.
    A response counts as optimal if its objective is within `tolerance` of the best. Followers of
    one `subproblem` share many of the leader's decisions, and those of different subproblems few.
    """

    name: str
    program: Program
    links: Indices
    limits: Extent
    own: Extent
    leader_cost: Floats
    tolerance: float
    subproblem: int = 0

    @property
    def linking(self) -> Indices:
        return np.arange(len(self.links))

    @property
    def assignment(self) -> Indices:
        """The follower's own integer columns."""
        own = np.arange(len(self.links), self.own.columns)
        return own[self.program.integer[own]]

    @property
    def least_leader_cost(self) -> float:
        """What its columns' bounds alone show any response to cost the leader."""
        paid = np.flatnonzero(cost := self.leader_cost)
        ends = np.where(cost > 0, self.program.lower, self.program.upper)
        return float(cost[paid] @ ends[paid])

    def feasible_set(self) -> Program:
        """Its limits alone, with no objective."""
        return self._up_to(self.limits).aimless()

    def problem(self) -> Program:
        """(23): the program as the follower sees it."""
        return self._up_to(self.own)

    def _up_to(self, extent: Extent) -> Program:
        """The first rows hold only the first columns, so their entries need no copy."""
        program, rows, columns = self.program, *map(np.arange, extent)
        starts = program.matrix.indptr[: extent.rows + 1]
        entries = program.matrix.data[: starts[-1]], program.matrix.indices[: starts[-1]], starts
        if entries[1].max(initial=0) >= extent.columns:
            return program.select(rows, columns)
        empty = attrs.evolve(program, matrix=sp.csr_array(program.matrix.shape))
        return attrs.evolve(empty.select(rows, columns), matrix=sp.csr_array(entries, shape=extent))
