"""A follower with a linear program whose duals pay the leader."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.errors import UnsupportedModelError
from derbid.algorithms.fragment import Fragment
from derbid.algorithms.linear.program import Floats, Indices, Program


@attrs.frozen(kw_only=True, eq=False)
class Market:
    """A linear program that takes the leader's bids as its inputs.

    What the leader's inputs and award add to a price row is a sale, paid at that row's dual.

    Attributes:
        award: The market's columns that say what it takes from the leader.
        award_links: The leader's columns that must equal them.
        revenue_weight: The leader's revenue for each unit of price times sale.
    """

    fragment: Fragment
    award: Indices
    award_links: Indices
    price_rows: Indices
    revenue_weight: float

    def __attrs_post_init__(self) -> None:
        if self.fragment.program.integer.any():
            raise UnsupportedModelError("A market with integer variables has no prices.")

    @property
    def trade(self) -> Indices:
        """The columns that the market shares with the leader: inputs, then award."""
        return np.concatenate([self.fragment.inputs, self.award])

    @property
    def trade_links(self) -> Indices:
        return np.concatenate([self.fragment.links, self.award_links])

    @property
    def sales(self) -> sp.csr_array:
        """The matrix that turns `trade` into a sale for each price row."""
        return sp.csr_array(self.fragment.program.matrix[self.price_rows][:, self.trade])

    def blocks(self) -> Iterator["Block"]:
        """The parts of the market that clear apart from one another."""
        program, per_input = self.fragment.program, self.fragment.cost_per_input
        ties = per_input @ sp.eye_array(per_input.shape[1], program.columns, format="csr")
        for rows, columns in program.blocks(sp.csr_array(ties)):
            awarded = np.isin(self.award, columns)
            priced = np.flatnonzero(np.isin(self.price_rows, rows))
            part = attrs.evolve(
                self,
                fragment=self.fragment.select(rows, columns),
                award=np.searchsorted(columns, self.award[awarded]),
                award_links=self.award_links[awarded],
                price_rows=np.searchsorted(rows, self.price_rows[priced]),
            )
            yield Block(part, rows, columns, priced)

    @cached_property
    def others(self) -> Indices:
        """The columns of everyone but the leader."""
        return np.setdiff1d(np.arange(self.fragment.program.columns), self.trade)

    @cached_property
    def rest_rows(self) -> Indices:
        """The price rows, and the rows that the leader is not in."""
        program = self.fragment.program
        bid_rows = program.rows_with(self.trade)
        bid_rows[self.price_rows] = False
        mixed = program.row_names[bid_rows & program.rows_with(self.others)]
        if len(mixed) or self.fragment.cost_per_input[self.others].nnz:
            raise UnsupportedModelError(
                f"The market ties the leader to other sellers in {[*mixed, 'its objective'][0]}, "
                "which the leader is not paid for, so its revenue cannot be made linear. Write "
                "the rule on the leader's bids and award alone, or on the other sellers alone."
            )
        return np.flatnonzero(~bid_rows)

    @property
    def rest_constraints(self) -> Indices:
        """Where the rows and then the columns of `rest` are among the fragment's constraints."""
        bounds = self.fragment.program.rows + self.others - len(self.fragment.links)
        return np.concatenate([self.rest_rows, bounds])

    def rest(self) -> tuple[Program, Indices]:
        """The market without the leader, and its price rows. Sales lower those rows' bounds."""
        rest = attrs.evolve(self.fragment.program.select(self.rest_rows, self.others), offset=0.0)
        return rest, np.searchsorted(self.rest_rows, self.price_rows)

    def bid_rules(self) -> Program:
        """The rows that hold the award to the bids, on the columns `trade`."""
        program = self.fragment.program
        return program.select(np.setdiff1d(np.arange(program.rows), self.rest_rows), self.trade)


class Block(NamedTuple):
    """A part of a market, with the positions of its rows, columns and prices in the whole."""

    market: Market
    rows: Indices
    columns: Indices
    prices: Indices

    def at(self, inputs: Floats) -> Program:
        """Its program for the whole market's inputs, less the whole's constant cost."""
        fragment = self.market.fragment
        return attrs.evolve(fragment.at(inputs[self.columns[fragment.inputs]]), offset=0.0)
