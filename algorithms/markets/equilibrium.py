"""Clearing a market for given bids, and testing a claim about how it clears."""

import math
from contextlib import closing

import attrs
import numpy as np

from derbid.algorithms.linear.assembly import Assembly, diagonal
from derbid.algorithms.linear.program import Floats, Indices, Program
from derbid.algorithms.markets.market import Block, Market
from derbid.algorithms.solvers.reloading import Reloader
from derbid.algorithms.solvers.solver import Outcome, Session, Solution, Solver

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


def clear(market: Market, inputs: Floats, demand_rows: Indices, solver: Solver) -> Equilibrium:
    """Clear the market. Among tied duals, take those for a little more of `demand_rows`."""
    parts = []
    for block in market.blocks():
        with solver.load(program := block.at(inputs)) as session:
            solution = session.solve().require_optimal("The market")
            rows = np.flatnonzero(np.isin(block.rows, demand_rows))
            duals = _duals_for_more(session, program, solution, rows)
        parts.append((block, attrs.evolve(solution, duals=duals)))
    return _joined(market, parts)


def audit(
    market: Market, inputs: Floats, sales: Floats, prices: Floats, solver: Solver
) -> tuple[Equilibrium, list[Regret]]:
    """Clear the market again, and measure how far claimed sales and prices are from doing so.

    The equilibrium is the one with the claimed sales, wherever the bids allow them.
    """
    parts, regrets = [], []
    with closing(Reloader(solver)) as reloader:
        for block in market.blocks():
            claim = sales[block.prices], prices[block.prices]
            solution, regret = _audit_block(block, block.at(inputs), *claim, reloader)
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
    if nudged.outcome is not Outcome.OPTIMAL:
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
