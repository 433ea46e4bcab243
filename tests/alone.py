"""One unit on its own at fixed prices, for tests of its equations."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from derbid.algorithms.builder import open_factory
from derbid.algorithms.solvers.highs import Highs
from derbid.market import Day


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
