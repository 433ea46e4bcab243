"""Small units of each kind, and one unit on its own at fixed prices."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from derbid.agents import CDG, ESS, EVFleet, FlexibleLoad, Wind
from derbid.algorithms.builder import open_factory
from derbid.algorithms.solvers.highs import Highs
from derbid.market import Day

HOME, USE = [1, 0.4, 1], [0.6, 0.3, 0.5]
UNITS = {
    "committed": CDG(
        name="committed",
        p_min_mw=0.6,
        p_max_mw=2,
        energy_cost=180,
        start_cost=40,
        min_up_hours=2,
        min_down_hours=2,
    ),
    "ramped": CDG(name="ramped", p_max_mw=2, energy_cost=150, start_cost=25, ramp_mw_per_hour=0.7),
    "battery": ESS(
        name="battery",
        charge_max_mw=0.5,
        discharge_max_mw=0.5,
        energy_max_mwh=1,
        energy_final_mwh=0.6,
        charge_efficiency=0.9,
        self_discharge_per_hour=0.02,
        max_cycles_per_day=0.3,
    ),
    "wind": Wind(name="wind", capacity_mw=1.5, profile="use", forecast_error=0.2),
    "vans": EVFleet(
        name="vans",
        profile="home",
        charge_max_mw=0.6,
        discharge_max_mw=0.3,
        energy_max_mwh=1,
        trip_mwh=0.7,
        charge_efficiency=0.9,
        discharge_cost=5,
    ),
    "pumps": FlexibleLoad(
        name="pumps", capacity_mw=0.6, profile="use", shift_hours=1, shed_cost=250
    ),
    "heat": FlexibleLoad(
        name="heat", capacity_mw=0.6, profile="use", energy_max_mwh=0.6, self_discharge_per_hour=0.1
    ),
}


class Best(NamedTuple):
    """The profit, and by period the output in each scenario and the energy that is stored."""

    profit: float
    normal: np.ndarray
    up: np.ndarray
    down: np.ndarray
    stored: np.ndarray


def day_of(hours=1.0, **profiles):
    return Day(profiles=pd.DataFrame(profiles), period_hours=hours)


def best(unit, day, energy, up=-1e-6, down=-1e-6):
    """The best schedule at prices by period. By default it is better to sell no reserve."""
    with open_factory() as factory, factory.builder("alone") as builder:
        model = builder.model
        own = unit.constrain(model, day)
        kept = model.addMVar((4, day.periods), lb=-np.inf)
        stored = 0 if own.stored_mwh is None else own.stored_mwh
        for row, value in enumerate((own.normal_mw, own.up_mw, own.down_mw, stored)):
            model.addConstr(kept[row] == value)
        if unit.flexible:
            model.addConstr(kept[1] <= own.highest_mw)
            model.addConstr(kept[2] >= own.lowest_mw)
        income = np.asarray(energy, float) * kept[0]
        if unit.flexible:
            income += np.asarray(up) * (kept[1] - kept[0]) + np.asarray(down) * (kept[0] - kept[2])
        model.setObjective(day.period_hours * (own.hourly_cost - income).sum())
        program, columns = builder.read().program, builder.positions(kept)
    values = Highs().solve(program).require_optimal("The unit's problem").values
    return Best(-program.objective(values), *values[columns])
