"""A follower with an LP whose duals pay the leader: clearing it, and auditing a claim."""

import math
from contextlib import closing
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from derbid.algorithms.errors import SolverError, UnsupportedModelError
from derbid.algorithms.model.fragment import Fragment
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program, diagonal
from derbid.algorithms.solvers.interface import (
    FINE_TOLERANCE,
    Reloader,
    Session,
    Solution,
    Solver,
)

_BATCH_COLUMNS = 1500  # up to which one LP for several blocks is quicker than one for each
_RELATIVE_ROUNDING = 1e-14
_CLAIM_ROUNDING = 1e-7


class NoClearingError(UnsupportedModelError, SolverError):
    """A block of the market has no optimum. `prices` are its places among the price rows."""

    def __init__(self, message: str, prices: Indices) -> None:
        super().__init__(message, prices)
        self.prices = prices

    def __str__(self) -> str:
        return str(self.args[0])


@attrs.frozen(kw_only=True, eq=False)
class Market:
    """A linear program that takes the leader's bids as its linking variables.

    What the leader's bids and award add to a price row is a sale, paid at that row's dual.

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

    @cached_property
    def trade(self) -> Indices:
        """The columns that the market shares with the leader: linking variables, then award."""
        return np.concatenate([self.fragment.linking, self.award])

    @cached_property
    def trade_links(self) -> Indices:
        return np.concatenate([self.fragment.links, self.award_links])

    @cached_property
    def sales(self) -> sp.csr_array:
        """The matrix that turns `trade` into a sale for each price row."""
        return self.fragment.program.select(self.price_rows, self.trade).matrix

    @cached_property
    def valuation(self) -> sp.csr_array:
        """The transpose of `sales`, which turns prices into one for each column of `trade`."""
        return sp.csr_array(self.sales.T)

    @cached_property
    def tolerance(self) -> float:
        """The finest to which its rows can be met, however much larger it is than the leader."""
        sides = np.r_[self.fragment.program.row_lower, self.fragment.program.row_upper]
        largest = abs(sides[np.isfinite(sides)]).max(initial=0.0)
        return max(FINE_TOLERANCE, _RELATIVE_ROUNDING * float(largest))

    @cached_property
    def labels(self) -> tuple[Indices, Indices]:
        """For each row and for each column, its block: a part that clears apart from the others.

        Blocks are counted in the order of their prices. All that has no price comes last, as one.
        """
        program, bilinear = self.fragment.program, self.fragment.bilinear_cost
        ties = bilinear @ sp.eye_array(bilinear.shape[1], program.columns, format="csr")
        no_links = sp.csr_array((program.rows + program.columns, program.rows))
        graph = sp.hstack([no_links, sp.vstack([program.matrix, ties])])
        count, parts = connected_components(graph, directed=False)
        priced = list(dict.fromkeys(parts[self.price_rows].tolist()))
        blocks = np.full(count, len(priced), dtype=np.intp)
        blocks[priced] = np.arange(len(priced))
        return blocks[parts[: program.rows]], blocks[parts[program.rows :]]

    @cached_property
    def blocks(self) -> tuple["Block", ...]:
        return self._parts(np.arange(np.concatenate(self.labels).max() + 1))

    @cached_property
    def batches(self) -> tuple["Block", ...]:
        """Runs of small blocks, each as one.

        Blocks of one size give runs of one length, so each LP can start from the last one's basis.
        """
        runs, run, columns = [], 0, 0
        for size in np.bincount(self.labels[1], minlength=self.labels[0].max() + 1).tolist():
            if columns + size > _BATCH_COLUMNS:
                run, columns = run + 1, 0
            runs.append(run)
            columns += size
        return self._parts(np.array(runs))

    def changed(self, fragment: Fragment, added: Indices | None = None) -> "Market":
        """The market with a `fragment` that differs in its bounds, and so has the same blocks.

        Args:
            added: If it also has further rows, each with a new column, their blocks.
        """
        market = attrs.evolve(self, fragment=fragment)
        labels = self.labels if added is None else tuple(np.r_[x, added] for x in self.labels)
        object.__setattr__(market, "labels", labels)
        object.__setattr__(market, "sales", self.sales)
        return market

    def with_others(self, program: Program) -> "Market":
        """The market whose `program` differs only in the demand, and in the others' costs and
        bounds. What was worked out from the rest is shared."""
        market = attrs.evolve(self, fragment=attrs.evolve(self.fragment, program=program))
        for name in ("labels", "sales", "valuation", "others", "rest_rows", "_bid_rules"):
            object.__setattr__(market, name, getattr(self, name))
        return market

    def apart(self) -> list[Indices]:
        """Places among the price rows: each block's first, then each block's second, and so on."""
        blocks = self.labels[0][self.price_rows]
        order = np.argsort(blocks, kind="stable")
        ranks = np.arange(len(order)) - np.searchsorted(blocks[order], blocks[order])
        return [order[ranks == rank] for rank in np.unique(ranks)]

    def _parts(self, part_of_block: Indices) -> tuple["Block", ...]:
        by_row, by_column = (part_of_block[labels] for labels in self.labels)
        parts = []
        for part in np.unique(part_of_block):
            rows, columns = np.flatnonzero(by_row == part), np.flatnonzero(by_column == part)
            awarded = by_column[self.award] == part
            priced = np.flatnonzero(by_row[self.price_rows] == part)
            market = attrs.evolve(
                self,
                fragment=self.fragment.select(rows, columns),
                award=np.searchsorted(columns, self.award[awarded]),
                award_links=self.award_links[awarded],
                price_rows=np.searchsorted(rows, self.price_rows[priced]),
            )
            own = self.labels[0][rows], self.labels[1][columns]
            blocks = np.unique(np.concatenate(own))
            object.__setattr__(market, "labels", tuple(map(blocks.searchsorted, own)))
            parts.append(Block(market, rows, columns, priced))
        return tuple(parts)

    @cached_property
    def others(self) -> Indices:
        """The columns of everyone but the leader."""
        return np.delete(np.arange(self.fragment.program.columns), self.trade)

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
        return self._bid_rules

    @cached_property
    def _bid_rules(self) -> Program:
        program = self.fragment.program
        return program.select(np.delete(np.arange(program.rows), self.rest_rows), self.trade)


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

    def split(self) -> list["Block"]:
        """The blocks of a batch, with their positions in the whole."""
        if not any(labels.any() for labels in self.market.labels):
            return [self]
        return [
            Block(
                part.market,
                self.rows[part.rows],
                self.columns[part.columns],
                self.prices[part.prices],
            )
            for part in self.market.blocks
        ]


NUDGE = 1e-5
"""More than a solver's tolerance, and less than any real quantity or price."""


@attrs.frozen(eq=False)
class ClearedMarket:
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


def clear(market: Market, linking: Floats, demand_rows: Indices, solver: Solver) -> ClearedMarket:
    """Clear the market. Among tied duals, take those for a little more of `demand_rows`."""
    parts = []
    with closing(Reloader(solver, market.tolerance)) as reloader:
        for batch in market.batches:
            session = reloader.load(program := batch.at(linking))
            solution = _cleared(session, batch, linking, solver)
            rows = np.flatnonzero(np.isin(batch.rows, demand_rows))
            duals = _duals_for_more(session, batch.market, program, solution, rows)
            parts.append((batch, attrs.evolve(solution, duals=duals)))
    return _joined(market, parts)


def by_merit(
    cost: Floats, lowest: Floats, highest: Floats, demand: Floats
) -> tuple[Floats, Indices]:
    """For each row of offers, the cheapest amounts that add up to its demand, and the offer that
    would give a little more. Some amounts must be too little, and some too much."""
    order, rows = np.argsort(cost, axis=1, kind="stable"), np.arange(len(cost))
    low, high = (np.take_along_axis(ends, order, axis=1) for ends in (lowest, highest))
    dearer = np.c_[low[:, :0:-1].cumsum(axis=1)[:, ::-1], np.zeros(len(cost))]
    rank = (high.cumsum(axis=1) + dearer > demand[:, None]).argmax(axis=1)
    amounts = np.where(order.argsort(axis=1) < rank[:, None], highest, lowest)
    marginal = order[rows, rank]
    amounts[rows, marginal] = 0.0
    amounts[rows, marginal] = demand - amounts.sum(axis=1)
    return amounts, marginal


def prices_at(market: Market, sales: Floats, solver: Solver) -> Floats | None:
    """Prices that clear everyone else if the leader sells just this; None if there are none."""
    prices = np.zeros(len(sales))
    with closing(Reloader(solver, market.tolerance)) as reloader:
        for batch in (batch for batch in market.batches if len(batch.prices)):
            rest, rows = batch.market.rest()
            solution = reloader.load(rest.shifted(rows, -sales[batch.prices])).solve()
            if not solution.found:
                return None
            prices[batch.prices] = solution.duals[rows]
    return prices


def _cleared(session: Session, batch: Block, linking: Floats, solver: Solver) -> Solution:
    if not (solution := session.solve()).found:
        failed = [each.prices for each in batch.split() if not solver.solve(each.at(linking)).found]
        fault = f"with these bids its problem is {solution.status.name.lower()}"
        raise NoClearingError(fault, np.concatenate(failed or [batch.prices]))
    return solution


def audit(
    market: Market, linking: Floats, sales: Floats, prices: Floats, solver: Solver
) -> tuple[ClearedMarket, list[Regret]]:
    """Clear the market again, and measure how far claimed sales and prices are from doing so.

    The clearing is the one with the claimed sales, wherever the bids allow them.
    """
    parts, regrets = [], []
    with closing(Reloader(solver, market.tolerance)) as reloader:
        waiting = list(market.batches)
        while waiting:
            batch = waiting.pop(0)
            solution, found = _audit_batch(batch, linking, sales, prices, reloader, solver)
            if len(found) > 1 and any(math.isinf(regret.award) for regret in found):
                waiting[:0] = batch.split()  # to tell which block the bids rule out
            else:
                parts.append((batch, solution))
                regrets += found
    return _joined(market, parts), regrets


def _audit_batch(
    batch: Block, linking: Floats, sales: Floats, prices: Floats, reloader: Reloader, solver: Solver
) -> tuple[Solution, list[Regret]]:
    market, program, count = batch.market, batch.at(linking), len(batch.prices)
    # Two more columns for each price: the sale, and an outside trade at the claimed price.
    assembly, names = Assembly.starting_from(program), program.row_names[market.price_rows]
    sale = assembly.add_columns("sale." + names, lower=-np.inf)
    terms = [(market.sales, market.trade), (diagonal(-1, count), sale)]
    assembly.add_rows("sale." + names, terms, 0.0, 0.0)
    outside = assembly.add_columns("outside." + names, upper=0.0)
    assembly.add_cost(outside, prices[batch.prices])
    assembly.extend_rows(market.price_rows, (diagonal(1, count), outside))
    session = reloader.load(program := assembly.program())
    best = _cleared(session, batch, linking, solver)
    session.set_bounds(outside, -np.ones(count), np.ones(count))
    trading = session.solve().require_optimal("The market")
    session.set_bounds(outside, np.zeros(count), np.zeros(count))
    claimed = sales[batch.prices]
    session.set_bounds(sale, claimed, claimed)
    if not (held := session.solve()).found:
        session.set_bounds(sale, claimed - _CLAIM_ROUNDING, claimed + _CLAIM_ROUNDING)
        held = session.solve()

    priced = market.labels[0][market.price_rows]
    blocks = np.r_[market.labels[1], priced, priced]

    def dearer(other: Solution) -> Floats:
        change = program.cost * (other.values - best.values) if other.found else np.inf + blocks
        return np.bincount(blocks, change).astype(float)

    awards, savings = dearer(held), -dearer(trading)
    regrets = [
        Regret(prices=batch.prices[priced == block], award=awards[block], price=savings[block])
        for block in np.unique(priced)
    ]
    return held if held.found else best, regrets


def _duals_for_more(
    session: Session, market: Market, program: Program, base: Solution, rows: Indices
) -> Floats:
    session.set_row_bounds(rows, program.row_lower[rows] + NUDGE, program.row_upper[rows] + NUDGE)
    if not (nudged := session.solve()).found:
        return base.duals
    # Where the nudge passed a further kink, its duals are not optimal for the real demand.
    by_row, by_column = market.labels
    count = np.r_[by_row, by_column].max() + 1
    rise = np.bincount(by_column, program.cost * (nudged.values - base.values), count)
    expected = NUDGE * np.bincount(by_row[rows], nudged.duals[rows], count)
    size = np.bincount(by_column, abs(program.cost * base.values), count)
    still_optimal = abs(rise - expected) <= FINE_TOLERANCE + _RELATIVE_ROUNDING * size
    return np.where(still_optimal[by_row], nudged.duals, base.duals)


def _joined(market: Market, parts: list[tuple[Block, Solution]]) -> ClearedMarket:
    program = market.fragment.program
    values, duals = np.zeros(program.columns), np.zeros(program.rows)
    for block, solution in parts:
        values[block.columns] = solution.values[: len(block.columns)]
        duals[block.rows] = solution.duals[: len(block.rows)]
    cost = program.offset + sum(solution.objective for _, solution in parts)
    return ClearedMarket(cost, values, duals)
