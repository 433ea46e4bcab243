"""Energy that a unit carries from one period to the next, and the duties that bound it.

A battery's charge, that of parked vehicles, a tank's heat and a load's backlog are all such stores.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Self

import attrs
import gurobipy as gp
import numpy as np

from derbid.agents.units.leeway import Leeway, leeway_in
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
        initial_mwh: What it starts with; None if that is open, as the day before is planned too.
        open_mwh: The least and the most that an open start can be.
        retention: The share of its energy that outlasts a period.
        gain_mwh: What it gains, or loses, whatever the unit does.
        fill_mwh, drain_mwh: The most that the unit can add, and take out.
        least_mwh, most_mwh: What it must, and may, hold at the period's end.
        lowest_mwh, highest_mwh: What it can hold then, if it misses those duties.
        notice: For how many more periods `most_mwh` depends on the profiles.
        leeway: What it misses, on a day on which it may.
    """

    initial_mwh: float | None
    open_mwh: tuple[float, float] = (0.0, np.inf)
    retention: float = 1.0
    gain_mwh: Floats
    fill_mwh: Floats
    drain_mwh: Floats
    least_mwh: Floats
    most_mwh: Floats
    lowest_mwh: Floats | float = -np.inf
    highest_mwh: Floats | float = np.inf
    notice: int = 0
    leeway: Leeway | None = None

    def with_leeway(self, model: gp.Model, unit: str, day: Day) -> Self:
        """(U14): the store that may miss its duties, if the `day` is one on which it may."""
        if day.dispatched is None:
            return self
        room = np.array([self.least_mwh - self.lowest_mwh, self.highest_mwh - self.most_mwh])
        room[:, -1] = np.inf  # the next day may ask for more than this store knows of
        leeway = leeway_in(model)[unit] = Leeway(
            short_mwh=model.addMVar(day.periods, ub=room[0].clip(0), name="short_mwh"),
            excess_mwh=model.addMVar(day.periods, ub=room[1].clip(0), name="excess_mwh"),
            level_mwh=self._possible(model, "level_mwh"),
            dispatched=day.dispatched,
        )
        return attrs.evolve(self, leeway=leeway)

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
            least, most = low[t - 1], high[t - 1]
            low[t - 1] = min(max(needed / self.retention, least), most)
            high[t - 1] = min(max(allowed / self.retention, least), most)
        return low, high

    def viable_start_mwh(self) -> tuple[float, float]:
        """The range from which all of the day's duties can be met."""
        (low, high), gain = self.viable_mwh(), self.gain_mwh[0]
        needed, allowed = low[0] - gain - self.fill_mwh[0], high[0] - gain + self.drain_mwh[0]
        least, most = np.clip(np.array([needed, allowed]) / self.retention, *self.open_mwh)
        return float(least), float(most)

    def start_range_mwh(self) -> tuple[float, float]:
        if self.initial_mwh is None:
            return self.viable_start_mwh()
        return self.initial_mwh, self.initial_mwh

    def followed_by(self, later: "Store") -> Self:
        """The store that ends where the next day's can go on, or as near to that as it can come.

        A duty that nothing can meet is thus the next day's fault, and not this one's.
        """
        low, high = self.start_range_mwh()
        for t, (least, most) in enumerate(zip(self.least_mwh, self.most_mwh, strict=True)):
            low = max(self.retention * low + self.gain_mwh[t] - self.drain_mwh[t], least)
            high = min(self.retention * high + self.gain_mwh[t] + self.fill_mwh[t], most)
        return self if low > high else self.ending(*np.clip(later.viable_start_mwh(), low, high))

    def require_feasible(self, unit: str, day: Day, fix: str) -> None:
        """Raise an `InputError` for the first period whose duty no schedule can meet."""
        if self.initial_mwh is None or day.dispatched is not None:
            return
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
        low, high = self.viable_mwh() if self.leeway is None else (self.least_mwh, self.most_mwh)
        late = self.leeway is not None and self.notice
        ends = low, np.full(len(high), np.inf) if late else high
        least, most = map(np.append, self.start_range_mwh(), ends)
        energy = model.addMVar(len(least), lb=least, ub=most, name="energy_mwh")
        self.balance(model, energy, inflow_mwh)
        if self.leeway is not None and late:
            soon = np.tri(len(high), k=self.notice) - np.tri(len(high))
            model.addConstr(energy[1:] - soon @ self.leeway.excess_mwh <= high, name="used_in_time")
        return energy

    def balance(self, model: gp.Model, energy_mwh: gp.MVar, inflow_mwh: Expression) -> None:
        """(U1). What is missed as a period ends is made up before the next."""
        level = energy_mwh[1:]
        if self.leeway is not None and self.leeway.level_mwh is not None:
            model.addConstr(level == self.leeway.level_mwh + self.leeway.missed_mwh, name="made_up")
            level = self.leeway.level_mwh
        model.addConstr(level == self.idle_mwh(energy_mwh) + inflow_mwh, name="energy")

    def call_range(self, model: gp.Model) -> tuple[Floats | gp.MVar, Floats | gp.MVar]:
        """The levels at which a call of reserve may end each period.

        With leeway, a call adds nothing to what is missed. A past one was judged by what was known
        then, and now need only have been possible.
        """
        low, high = self.viable_mwh()
        if (leeway := self.leeway) is None:
            return low, high
        least, most = (self._possible(model, f"{end}_called_mwh") for end in ("least", "most"))
        periods = np.arange(len(low))
        wait, over = periods - periods[:, None], np.where(periods < leeway.dispatched, np.inf, 0.0)
        later = (wait >= 0) / self.retention ** wait.clip(0)
        waived = model.addMVar(len(low), ub=over, name="waived_mwh")
        model.addConstr(least + later @ leeway.short_mwh + waived >= low, name="viable_low")
        model.addConstr(most - later @ leeway.excess_mwh - waived <= high, name="viable_high")
        return least, most

    def _possible(self, model: gp.Model, name: str) -> gp.MVar:
        return model.addMVar(len(self.gain_mwh), self.lowest_mwh, self.highest_mwh, name=name)

    def idle_mwh(self, energy_mwh: gp.MVar) -> gp.MLinExpr:
        """What each period would end with if the unit added nothing in it."""
        return self.retention * energy_mwh[:-1] + self.gain_mwh

    @cached_property
    def rounding_mwh(self) -> float:
        return ROUNDING * float(np.abs([self.least_mwh, self.most_mwh, self.gain_mwh]).max())


def over_midnights(
    day: Day, profiles: Iterable[str], store_of: Callable[[Day | None, Day, Day, bool], Store]
) -> Store:
    """The store of a day that ends where the duties of the later days can be met.

    Args:
        day: It must be joined to others.
        profiles: Those that the store reads. A next day that lacks one is taken to be like its eve.
        store_of: The store of a day, given the day before it (None if its start is known), that
            day, the day after it, and whether it owes its final level.
    """
    assert day.midnights is not None
    days, owed_after = [day, *day.midnights.later], day.midnights.owed_after
    if len(days) > owed_after + 1 and not days[-1].has(profiles):
        days.pop()
    days += days[-1:] * (len(days) == owed_after + 1)
    eves, morrows = [day.midnights.before, *days], [*days[1:], days[-1]]
    stores = [
        store_of(eves[place], each, morrows[place], place >= owed_after)
        for place, each in enumerate(days)
    ]
    store = stores.pop()
    while stores:
        store = stores.pop().followed_by(store)
    return store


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
