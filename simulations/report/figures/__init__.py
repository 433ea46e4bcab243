"""The report's figures. Each takes a result or its folder, and returns a matplotlib `Figure`.

One that does not apply, as `voltages` without a security check, raises `InputError`.
"""

from derbid.simulations.report.figures.dispatch import connection_use, cycle_use, dispatch_map, week
from derbid.simulations.report.figures.feeder import (
    controls,
    line_loading,
    linear_error,
    voltage_margins,
    voltages,
)
from derbid.simulations.report.figures.market import (
    awards,
    bids,
    down_reserve,
    price_curves,
    prices,
    stored_energy,
    unit_sales,
)
from derbid.simulations.report.figures.profit import (
    convergence,
    cumulative_profit,
    daily_profit,
    revenue,
    total_profit,
)
from derbid.simulations.report.figures.rivals import aggregator_profits, conduct, rounds
from derbid.simulations.report.figures.sweeps import sweep_profit, sweep_steps
from derbid.simulations.report.figures.uncertainty import bid_curves, profit_distribution

__all__ = [
    "aggregator_profits",
    "awards",
    "bid_curves",
    "bids",
    "conduct",
    "connection_use",
    "controls",
    "convergence",
    "cumulative_profit",
    "cycle_use",
    "daily_profit",
    "dispatch_map",
    "down_reserve",
    "line_loading",
    "linear_error",
    "price_curves",
    "prices",
    "profit_distribution",
    "revenue",
    "rounds",
    "stored_energy",
    "sweep_profit",
    "sweep_steps",
    "total_profit",
    "unit_sales",
    "voltage_margins",
    "voltages",
    "week",
]
