"""Energy that a unit carries from one period to the next, and the duties that bound it.

A battery's charge, that of parked vehicles, a tank's heat and a load's backlog are all such stores.
"""

from typing import Self

import attrs
import gurobipy as gp
import numpy as np

from derbid.agents.units.unit import Expression
from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem
from derbid.market import Day

ROUNDING = 1e-12
"""The share of a store's size by which sums over a day may be off."""


@attrs.frozen(kw_only=True, eq=False)
class Store:
    """A store over one day. Arrays are by period.

    Attributes:
        retention: The share of its energy that outlasts a period.
        gain_mwh: What it gains, or loses, whatever the unit does.
        fill_mwh, drain_mwh: The most that the unit can add, and take out.
        least_mwh, most_mwh: What it must, and may, hold at the period's end.
    """

    initial_mwh: float
    retention: float = 1.0
    gain_mwh: Floats
    fill_mwh: Floats
    drain_mwh: Floats
    least_mwh: Floats
    most_mwh: Floats

    def ending(self, least_mwh: float, most_mwh: float = np.inf) -> Self:
        """The store with further limits on what it holds at the end of the day."""
        least, most = self.least_mwh.copy(), self.most_mwh.copy()
        least[-1], most[-1] = max(least[-1], least_mwh), min(most[-1], most_mwh)
        return attrs.evolve(self, least_mwh=least, most_mwh=most)

    def viable_mwh(self) -> tuple[Floats, Floats]:
        """The range, at each period's end, from which all later duties can still be met."""
        low, high = self.least_mwh.copy(), self.most_mwh.copy()
        for t in range(len(low) - 1, 0, -1):
            needed = low[t] - self.gain_mwh[t] - self.fill_mwh[t]
            allowed = high[t] - self.gain_mwh[t] + self.drain_mwh[t]
            low[t - 1], high[t - 1] = np.clip(
                np.array([needed, allowed]) / self.retention, low[t - 1], high[t - 1]
            )
        return low, high

    def require_feasible(self, unit: str, day: Day, fix: str) -> None:
        """Raise an `InputError` for the first period whose duty no schedule can meet."""
        low = high = self.initial_mwh
        for t, (least, most) in enumerate(zip(self.least_mwh, self.most_mwh, strict=True)):
            low = self.retention * low + self.gain_mwh[t] - self.drain_mwh[t]
            high = self.retention * high + self.gain_mwh[t] + self.fill_mwh[t]
            if high < least - self.rounding_mwh:
                fault = f"it must then hold {least:g} MWh, but can reach only {high:g}"
                raise impossible_duty(unit, day, t, fault, fix)
            if low > most + self.rounding_mwh:
                fault = f"it may then hold {most:g} MWh, but cannot get below {low:g}"
                raise impossible_duty(unit, day, t, fault, fix)
            low, high = max(low, least), min(high, most)

    def track(self, model: gp.Model, inflow_mwh: Expression) -> gp.MVar:
        """The energy at the start of the day, and then at the end of each period."""
        low, high = (np.r_[self.initial_mwh, bound] for bound in self.viable_mwh())
        energy = model.addMVar(len(low), lb=low, ub=high, name="energy_mwh")
        model.addConstr(energy[1:] == self.idle_mwh(energy) + inflow_mwh, name="energy")
        return energy

    def idle_mwh(self, energy_mwh: gp.MVar) -> gp.MLinExpr:
        """What each period would end with if the unit added nothing in it."""
        return self.retention * energy_mwh[:-1] + self.gain_mwh

    @property
    def rounding_mwh(self) -> float:
        return ROUNDING * float(np.abs([self.least_mwh, self.most_mwh, self.gain_mwh]).max())


def impossible_duty(unit: str, day: Day, period: int, fault: str, fix: str) -> InputError:
    """The error for a duty at the end of a period, which is counted from 0."""
    date = f" of {day.date}" if day.date else ""
    field = f"{unit}, at the end of period {period + 1}{date}"
    return InputError(Problem(field=field, fault=fault, fix=fix))


def leak_problems(field: str, share_per_hour: float) -> list[Problem]:
    if 0 <= share_per_hour < 1:
        return []
    fix = "Give a share of at least 0 and below 1, such as 0.01 for 1%"
    return [Problem(field=field, fault=f"{share_per_hour:g} is not possible", fix=fix)]
