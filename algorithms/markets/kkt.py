"""Section 3.1: a market as its KKT conditions, with big-Ms from bounding LPs.

Dual feasibility alone bounds the prices wherever demand may go unmet at a cap. Over a box of
sales, that limits how far the others' cost and their dual objective can be from their values at
its centre. Every optimal solution lies in those two level sets, and LPs find their extremes.
"""

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.markets.clearing import Market
from derbid.algorithms.markets.regions import Pricing
from derbid.algorithms.milp.intervals import Interval, extremes, implied_bounds
from derbid.algorithms.milp.kkt import Constraints, Duals, Ranges, add_optimality, derive_ranges
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program, diagonal
from derbid.algorithms.solvers.interface import Solver, SolverStatus
from derbid.algorithms.solvers.runtime import Workers

_PRICE_ROUNDS = 4
_FORMS_A_TASK = 100
_LEVEL_MARGIN = 1e-4  # keeps rounding from cutting optimal solutions out of a level set


def market_ranges(market: Market, trade: Interval, workers: Workers) -> Ranges:
    """Ranges that hold whenever the bids and the award lie within `trade`."""
    fragment, linking = market.fragment, market.fragment.linking
    fragment = attrs.evolve(
        fragment, program=fragment.program.bounded(linking, *trade.pick(linking))
    )
    constraints = Constraints.of(fragment.program, len(linking))
    feasible = fragment.program.bounded(market.trade, *trade)
    dual = constraints.dual_signs()
    uncertain = np.empty(0, dtype=np.intp)
    if (level := _DualLevel.find(market, trade.image(market.sales), workers)) is not None:
        theirs = market.rest_constraints
        sided = np.isfinite(constraints.sides).any(axis=0) & ~constraints.equalities
        wanted = sided[theirs] | np.isin(theirs, market.price_rows)
        found = _extremes(level.program, sp.csr_array(level.signed[wanted]), workers)
        dual.lower[theirs[wanted]], dual.upper[theirs[wanted]] = found
        may_vanish = (dual.lower <= 0) & (dual.upper >= 0) & (dual.lower < dual.upper)
        uncertain = theirs[(sided & may_vanish)[theirs]]
        assembly = Assembly.starting_from(feasible)
        cost = (feasible.cost[market.others], market.others)
        assembly.add_rows(["level"], [cost], upper=level.highest_cost)
        feasible = assembly.program()
    activity = implied_bounds(feasible).image(constraints.matrix)
    found = _extremes(feasible, sp.csr_array(constraints.matrix[uncertain]), workers)
    activity.lower[uncertain], activity.upper[uncertain] = found
    return derive_ranges(fragment, Ranges(activity=activity, dual=dual))


@attrs.frozen(kw_only=True, eq=False)
class _DualLevel:
    """The others' duals that can be optimal for some sales in a box.

    Attributes:
        signed: Turns the program's columns into a dual for each of the others' constraints.
        highest_cost: The most that the others can cost, anywhere in the box.
    """

    program: Program
    signed: sp.csr_array
    highest_cost: float

    @classmethod
    def find(cls, market: Market, box: Interval, workers: Workers) -> "_DualLevel | None":
        """None if the sales or the prices have no bounds."""
        if not box.finite:
            return None
        rest, price_rows = market.rest()
        rest = rest.shifted(price_rows, -box.centre)
        if (centre := workers.solver.solve(rest)).status is not SolverStatus.OPTIMAL:
            return None
        program, signed, objective = _dual_of(rest)
        level_set = program
        for _ in range(_PRICE_ROUNDS):
            prices = _extremes(level_set, sp.csr_array(signed[price_rows]), workers)
            if not prices.finite:
                return None
            swing = abs(np.array(prices) - centre.duals[price_rows]).max(axis=0) @ box.radius
            assembly = Assembly.starting_from(program)
            level = centre.objective - swing - _LEVEL_MARGIN
            assembly.add_rows(["level"], [(objective, np.arange(program.columns))], lower=level)
            level_set = assembly.program()
        rise = abs(np.array(prices)).max(axis=0) @ box.radius
        return cls(
            program=level_set, signed=signed, highest_cost=centre.objective + rise + _LEVEL_MARGIN
        )


def _dual_of(program: Program) -> tuple[Program, sp.csr_array, Floats]:
    """The dual's feasible set with a column for each side, its signed duals, and its objective."""
    constraints = Constraints.of(program)
    lower, upper = np.isfinite(constraints.sides)
    lower, upper = np.flatnonzero(lower), np.flatnonzero(upper & ~constraints.equalities)
    sides, sign = np.r_[lower, upper], np.r_[np.ones(len(lower)), -np.ones(len(upper))]
    signed = sp.csr_array(
        sp.eye_array(len(constraints.names), format="csc")[:, sides] @ diagonal(sign)
    )
    assembly = Assembly()
    least = np.where(constraints.equalities[sides], -np.inf, 0.0)
    columns = assembly.add_columns(constraints.names[sides], lower=least)
    terms = [(constraints.matrix.T @ signed, columns)]
    assembly.add_rows(program.column_names, terms, program.cost, program.cost)
    objective = sign * np.r_[constraints.sides.lower[lower], constraints.sides.upper[upper]]
    return assembly.program(), signed, objective


def _extremes(program: Program, forms: sp.csr_array, workers: Workers) -> Interval:
    starts = range(0, max(forms.shape[0], 1), _FORMS_A_TASK)
    tasks = [(program, forms[start : start + _FORMS_A_TASK]) for start in starts]
    return Interval(*np.hstack(workers.map(extremes, tasks)))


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
