"""The variables by which a unit misses a duty, on a day that has turned out against its forecast.

No plan has them. A redispatch turns to them only once the units' past leaves no other way.
"""

from typing import Any

import attrs
import gurobipy as gp
import numpy as np

from derbid.agents.units.unit import UnitVariables
from derbid.market import Day


@attrs.frozen(kw_only=True, eq=False)
class Leeway:
    """What a unit misses of the duties that fall due as each period ends.

    Attributes:
        short_mwh, excess_mwh: What it should have taken in, and what it should have given away.
        level_mwh: What its store holds before those are made up. None if it misses its duties by
            its output instead.
        dispatched: As in `Day`.
    """

    short_mwh: gp.MVar
    excess_mwh: gp.MVar
    level_mwh: gp.MVar | None = None
    dispatched: int = 0

    @property
    def missed_mwh(self) -> gp.MLinExpr:
        return self.short_mwh - self.excess_mwh


def leeway_in(model: gp.Model) -> dict[str, Leeway]:
    """By unit, what has been declared so far."""
    holder: Any = model
    if not hasattr(holder, "_leeway"):
        holder._leeway = {}
    declared: dict[str, Leeway] = holder._leeway
    return declared


def falling_short(model: gp.Model, unit: str, own: UnitVariables, day: Day) -> UnitVariables:
    """A unit whose output may stay short of what its equations ask, as a generator that trips."""
    short, excess = (model.addMVar(day.periods, name=f"{way}_mwh") for way in ("short", "excess"))
    leeway = leeway_in(model)[unit] = Leeway(short_mwh=short, excess_mwh=excess)
    gap, none = leeway.missed_mwh / day.period_hours, np.zeros(day.periods)
    model.addConstr(short / day.period_hours + own.lowest_mw <= none, name="most_short")
    model.addConstr(excess / day.period_hours - own.highest_mw <= none, name="most_excess")
    model.addConstr(own.down_mw + gap >= own.lowest_mw, name="lowest_output")
    model.addConstr(own.up_mw + gap <= own.highest_mw, name="highest_output")
    return attrs.evolve(
        own, normal_mw=own.normal_mw + gap, up_mw=own.up_mw + gap, down_mw=own.down_mw + gap
    )
