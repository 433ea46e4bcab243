"""A follower with an LP whose duals pay the leader: clearing it, and auditing a claim."""

import math
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.errors import UnsupportedModelError
from derbid.algorithms.model.fragment import Fragment
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program, diagonal
from derbid.algorithms.solvers.interface import Reloader, Session, Solution, Solver, SolverStatus


@attrs.frozen(kw_only=True, eq=False)
class Market:
    """A linear program that takes the leader's bids as its linking variables.

    What the leader's linking variables and award add to a price row is a sale, paid at that row's dual.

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
        """The columns that the market shares with the leader: linking variables, then award."""
        return np.concatenate([self.fragment.linking, self.award])

    @property
    def trade_links(self) -> Indices:
        return np.concatenate([self.fragment.links, self.award_links])

    @property
    def sales(self) -> sp.csr_array:
        """The matrix that turns `trade` into a sale for each price row."""
        return sp.csr_array(self.fragment.program.matrix[self.price_rows][:, self.trade])

    def blocks(self) -> Iterator["Block"]:
        """The parts of the market that clear apart from one another."""
        program, bilinear = self.fragment.program, self.fragment.bilinear_cost
        ties = bilinear @ sp.eye_array(bilinear.shape[1], program.columns, format="csr")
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
        if len(mixed) or self.fragment.bilinear_cost[self.others].nnz:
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

    def at(self, linking: Floats) -> Program:
        """Its program for the whole market's linking variables, less the whole's constant cost."""
        fragment = self.market.fragment
        return attrs.evolve(fragment.at(linking[self.columns[fragment.linking]]), offset=0.0)


NUDGE = 1e-5
"""More than a solver's tolerance, and less than any real quantity or price."""


@attrs.frozen(eq=False)
class Equilibrium:
    """A cleared market: its cost, and a value for each column and a dual for each row."""

    cost: float
    values: Floats
    duals: Floats


@attrs.frozen(kw_only=True, eq=False)
class Regret:
    """How far a claim is from clearing one block of a market. Both are zero if it does.

    Attributes:
        prices: The block's positions among the market's price rows.
        award: What the claimed sales cost above the best; infinite if the bids forbid them.
        price: What the market would save by trading up to one more unit of each product, either
            way, at the claimed prices. It saves nothing exactly if they are optimal duals.
    """

    prices: Indices
    award: float
    price: float


def clear(market: Market, linking: Floats, demand_rows: Indices, solver: Solver) -> Equilibrium:
    """Clear the market. Among tied duals, take those for a little more of `demand_rows`."""
    parts = []
    for block in market.blocks():
        with solver.load(program := block.at(linking)) as session:
            solution = session.solve().require_optimal("The market")
            rows = np.flatnonzero(np.isin(block.rows, demand_rows))
            duals = _duals_for_more(session, program, solution, rows)
        parts.append((block, attrs.evolve(solution, duals=duals)))
    return _joined(market, parts)


def audit(
    market: Market, linking: Floats, sales: Floats, prices: Floats, solver: Solver
) -> tuple[Equilibrium, list[Regret]]:
    """Clear the market again, and measure how far claimed sales and prices are from doing so.

    The equilibrium is the one with the claimed sales, wherever the bids allow them.
    """
    parts, regrets = [], []
    with closing(Reloader(solver)) as reloader:
        for block in market.blocks():
            claim = sales[block.prices], prices[block.prices]
            solution, regret = _audit_block(block, block.at(linking), *claim, reloader)
            parts.append((block, solution))
            regrets.append(regret)
    return _joined(market, parts), regrets


def _audit_block(
    block: Block, program: Program, sales: Floats, prices: Floats, reloader: Reloader
) -> tuple[Solution, Regret]:
    # Two more columns for each price: the sale, and an outside trade at the claimed price.
    assembly, count = Assembly.starting_from(program), len(block.prices)
    names = program.row_names[block.market.price_rows]
    sale = assembly.add_columns("sale." + names, lower=-np.inf)
    terms = [(block.market.sales, block.market.trade), (diagonal(-1, count), sale)]
    assembly.add_rows("sale." + names, terms, 0.0, 0.0)
    outside = assembly.add_columns("outside." + names, upper=0.0)
    assembly.add_cost(outside, prices)
    assembly.extend_rows(block.market.price_rows, (diagonal(1, count), outside))
    session = reloader.load(assembly.program())
    best = session.solve().require_optimal("The market")
    session.set_bounds(outside, -np.ones(count), np.ones(count))
    trading = session.solve().require_optimal("The market")
    session.set_bounds(outside, np.zeros(count), np.zeros(count))
    session.set_bounds(sale, sales, sales)
    held = session.solve()
    regret = Regret(
        prices=block.prices,
        award=held.objective - best.objective,
        price=best.objective - trading.objective,
    )
    return held if held.found else best, regret


def _duals_for_more(session: Session, program: Program, base: Solution, rows: Indices) -> Floats:
    session.set_row_bounds(rows, program.row_lower[rows] + NUDGE, program.row_upper[rows] + NUDGE)
    nudged = session.solve()
    if nudged.status is not SolverStatus.OPTIMAL:
        return base.duals
    # If the nudge passed a further kink, its duals are not optimal for the real demand.
    expected = base.objective + NUDGE * nudged.duals[rows].sum()
    still_optimal = math.isclose(nudged.objective, expected, rel_tol=1e-12, abs_tol=1e-7)
    return nudged.duals if still_optimal else base.duals


def _joined(market: Market, parts: list[tuple[Block, Solution]]) -> Equilibrium:
    program = market.fragment.program
    values, duals = np.zeros(program.columns), np.zeros(program.rows)
    for block, solution in parts:
        values[block.columns] = solution.values[: len(block.columns)]
        duals[block.rows] = solution.duals[: len(block.rows)]
    cost = program.offset + sum(solution.objective for _, solution in parts)
    return Equilibrium(cost, values, duals)
