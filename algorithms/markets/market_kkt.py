"""Section 3.1: a market as its KKT conditions, with revenue made linear by strong duality."""

import attrs
import numpy as np

from derbid.algorithms.linear.assembly import Assembly
from derbid.algorithms.linear.kkt import Duals, Ranges, add_optimality
from derbid.algorithms.linear.program import Floats, Indices
from derbid.algorithms.markets.market import Market
from derbid.algorithms.markets.regions import Pricing
from derbid.algorithms.solvers.solver import Solver

_TIGHT = 1e-7


@attrs.frozen(kw_only=True, eq=False)
class MarketConditions:
    """A market's KKT conditions in an assembly."""

    market: Market
    duals: Duals
    pricing: Pricing

    def switches_at(self, leader: Floats, solver: Solver) -> tuple[Indices, Floats]:
        """The other sellers' switches, and their values when the market clears at these sales."""
        program, (rest, price_rows) = self.market.fragment.program, self.market.rest()
        sales = self.market.sales @ leader[self.market.trade_links]
        cleared = solver.solve(rest.shifted(price_rows, -sales)).require_optimal("The market")
        activity = np.full(program.rows + program.columns, np.nan)
        activity[self.market.rest_constraints] = np.r_[rest.matrix @ cleared.values, cleared.values]
        activity[self.market.price_rows] += sales
        slack = abs(activity[self.duals.constraint] - self.duals.side)
        known = (self.duals.switches >= 0) & np.isfinite(slack)
        return self.duals.switches[known], (slack[known] < _TIGHT).astype(float)


def add_conditions(
    assembly: Assembly, market: Market, ranges: Ranges, name: str
) -> MarketConditions:
    """Add a market whose bid rules the assembly holds already.

    Strong duality for the other sellers alone gives the revenue: their dual objective, with the
    whole demand in it, less their cost. No product of an offer and an award is left.
    """
    program, others = market.fragment.program, market.others
    columns = np.empty(program.columns, dtype=np.intp)
    columns[market.trade] = market.trade_links
    columns[others] = assembly.add_columns(
        f"{name}." + program.column_names[others], program.lower[others], program.upper[others]
    )
    rows = market.rest_rows
    assembly.add_rows(
        f"{name}." + program.row_names[rows],
        [(program.matrix[rows], columns)],
        program.row_lower[rows],
        program.row_upper[rows],
    )
    duals = add_optimality(assembly, market.fragment, columns, ranges, f"{name}.")
    theirs = np.isin(duals.constraint, market.rest_constraints)
    revenue = (
        np.r_[(duals.sign * duals.side)[theirs], -program.cost[others]],
        np.r_[duals.columns[theirs], columns[others]],
    )
    pricing = Pricing(prices=duals.of(market.price_rows), revenue=revenue)
    return MarketConditions(market=market, duals=duals, pricing=pricing)
