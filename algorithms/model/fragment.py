"""The pieces of a game: what a follower solves, given the leader's decisions."""

from typing import NamedTuple, Self

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.errors import UnsupportedModelError
from derbid.algorithms.model.program import Floats, Indices, Program


class Extent(NamedTuple):
    """How many rows and columns a program had at some point of being written."""

    rows: int
    columns: int


@attrs.frozen(kw_only=True, eq=False)
class Fragment:
    """A program whose first columns, its inputs, stand for decisions of the leader.

    Attributes:
        links: For each input, the leader's column that it stands for.
        cost_per_input: A row for each column and a column for each input: what one unit of the
            input adds to that column's cost.
    """

    program: Program
    links: Indices
    cost_per_input: sp.csr_array

    @property
    def inputs(self) -> Indices:
        return np.arange(len(self.links))

    def at(self, inputs: Floats) -> Program:
        """The program to solve once the leader has decided."""
        cost = self.program.cost + self.cost_per_input @ inputs
        return attrs.evolve(self.program.fixed(self.inputs, inputs), cost=cost)

    def linear(self, name: str) -> Program:
        """The program, which must not have costs that depend on the inputs."""
        if self.cost_per_input.nnz:
            raise UnsupportedModelError(f"The objective of {name} must be linear.")
        return self.program

    def select(self, rows: Indices, columns: Indices) -> Self:
        """The fragment on these rows and these columns, which must be in ascending order."""
        inputs = columns[columns < len(self.links)]
        return attrs.evolve(
            self,
            program=self.program.select(rows, columns),
            links=self.links[inputs],
            cost_per_input=sp.csr_array(self.cost_per_input[columns][:, inputs]),
        )


@attrs.frozen(kw_only=True, eq=False)
class Follower:
    """A follower with a mixed-integer problem, and what its reply means to the leader.

    The program's first columns are inputs, as in a `Fragment`. Then come three sections:

    - its limits, up to `limits`;
    - what only serves to express its objective, up to `own`;
    - the leader's valuation of the reply: rows and columns that the follower does not see.

    The program's cost is the follower's. `leader_cost` is the leader's, on the same columns.
    A reply counts as optimal if its objective is within `tolerance` of the best. Followers of
    one `stage` share many of the leader's decisions, and those of different stages few.
    """

    name: str
    program: Program
    links: Indices
    limits: Extent
    own: Extent
    leader_cost: Floats
    tolerance: float
    stage: int = 0

    @property
    def inputs(self) -> Indices:
        return np.arange(len(self.links))

    @property
    def setting(self) -> Indices:
        """The follower's own integer columns."""
        own = np.arange(len(self.links), self.own.columns)
        return own[self.program.integer[own]]

    def feasible_set(self) -> Program:
        """Its limits alone, with no objective."""
        return self.program.select(*map(np.arange, self.limits)).aimless()

    def problem(self) -> Program:
        """(23): the program as the follower sees it."""
        return self.program.select(np.arange(self.own.rows), np.arange(self.own.columns))
