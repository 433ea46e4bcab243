"""The flexible load: one that can be moved in time, served from a store, or shed."""

import math
from collections.abc import Iterator
from typing import ClassVar

import attrs
import gurobipy as gp
import numpy as np

from derbid.agents.units.store import Store, leak_problems, over_midnights
from derbid.agents.units.unit import ProfileUse, Unit, UnitVariables, following
from derbid.grid.network import Floats
from derbid.grid.validation import Problem, out_of_range
from derbid.market import Day


@attrs.frozen(kw_only=True, eq=False)
class LoadVariables:
    """A load's decisions by period. `energy_mwh` has one more entry: the day's start."""

    drawn_mw: gp.MVar
    shed_mw: gp.MVar
    energy_mwh: gp.MVar
    up_reserve_mw: gp.MVar
    down_reserve_mw: gp.MVar


def _whole_rating(load: "FlexibleLoad") -> float:
    return max(0.0, load.capacity_mw)


def _half_full(load: "FlexibleLoad") -> float:
    return load.energy_max_mwh / 2


@attrs.frozen(kw_only=True)
class FlexibleLoad(Unit):
    """A load that draws up to `capacity_mw`, and whose baseline is that times a profile.

    What it has drawn ahead of its baseline counts as stored, and is negative while it is behind.

    Its methods share its variables as `load`, and the limits on its energy as `store`.

    Attributes:
        capacity_mw: The most that it can draw.
        profile: The column of its baseline, as a share of the capacity.
        up_max_mw, down_max_mw: The most reserve that it sells; by default its capacity.
        shift_hours: How much earlier or later each MWh may be drawn, within the day.
        shed_cost: For each MWh that is never drawn. Without it, nothing may be shed.
        energy_max_mwh: The size of a store, such as of heat, as the electricity that fills it.
        energy_initial_mwh: What the store starts a run with, and the least that it ends a day with,
            or the days that are planned together.
        self_discharge_per_hour: The share of its energy that the store loses in an hour.
    """

    kind: ClassVar[str] = "flexible_load"

    capacity_mw: float
    profile: str
    up_max_mw: float = following(_whole_rating)
    down_max_mw: float = following(_whole_rating)
    shift_hours: float = 0.0
    shed_cost: float | None = None
    energy_max_mwh: float = 0.0
    energy_initial_mwh: float = following(_half_full)
    self_discharge_per_hour: float = 0.0

    def constrain(self, model: gp.Model, day: Day) -> UnitVariables:
        store = self.store(day)  # (U7)
        store.require_feasible(self.name, day, "Raise capacity_mw, or lower energy_initial_mwh")
        store = store.with_leeway(model, self.name, day)  # (U14)
        load = self.add_variables(model, store, day)  # (U1)
        self.limit_reserve(model, load, store, day)  # (U8)
        if self.energy_max_mwh:
            first, last = load.energy_mwh[0], load.energy_mwh[-1]
            self.carry(model, "energy_mwh", start=first, end=last, initial=store.initial_mwh)
        return UnitVariables(
            normal_mw=-load.drawn_mw,
            up_mw=load.up_reserve_mw - load.drawn_mw,
            down_mw=-load.down_reserve_mw - load.drawn_mw,
            hourly_cost=(self.shed_cost or 0.0) * load.shed_mw,
            lowest_mw=-self.capacity_mw,
            stored_mwh=load.energy_mwh[1:] if self.shift_hours or self.energy_max_mwh else None,
        )

    def baseline_mw(self, day: Day) -> Floats:
        """What it would draw if it were left alone, by period."""
        return self.capacity_mw * self.shares(day, self.profile)

    def sheddable_mw(self, day: Day) -> Floats:
        """What it may shed, by period."""
        return self.baseline_mw(day) * (self.shed_cost is not None)

    def store(self, day: Day) -> Store:
        """It may lag by the baseline of the past `shift_hours`, and lead by that of the next."""
        if day.midnights is None or not self.energy_max_mwh:
            return self._store(day, self.energy_initial_mwh).ending(self.energy_initial_mwh)

        def store_of(before: Day | None, own: Day, _: Day, owes: bool) -> Store:
            known = self.state_before(day).get("energy_mwh", self.energy_initial_mwh)
            store = self._store(own, None if before else known)
            return store.ending(self.energy_initial_mwh) if owes else store

        return over_midnights(day, [self.profile], store_of)

    @property
    def reads_state(self) -> bool:
        return True

    def _store(self, day: Day, initial_mwh: float | None) -> Store:
        hours, baseline = day.period_hours, self.baseline_mw(day)
        times, so_far = hours * np.arange(day.periods + 1), np.r_[0.0, hours * baseline.cumsum()]
        lag, lead = (
            np.interp(times[1:] + shift, times, so_far) - so_far[1:]
            for shift in (-self.shift_hours, self.shift_hours)
        )
        return Store(
            initial_mwh=initial_mwh,
            open_mwh=(0.0, self.energy_max_mwh),
            retention=(1 - self.self_discharge_per_hour) ** hours,
            gain_mwh=-hours * baseline,
            fill_mwh=hours * (self.capacity_mw + self.sheddable_mw(day)),
            drain_mwh=np.zeros(day.periods),
            least_mwh=lag,
            most_mwh=lead + self.energy_max_mwh,
            highest_mwh=np.inf if self.shift_hours else self.energy_max_mwh,
            notice=math.ceil(self.shift_hours / hours),
        )

    def add_variables(self, model: gp.Model, store: Store, day: Day) -> LoadVariables:
        """What it draws, sheds, stores and holds as reserve, as variables."""
        drawn = model.addMVar(day.periods, ub=self.capacity_mw, name="drawn_mw")
        shed = model.addMVar(day.periods, ub=self.sheddable_mw(day), name="shed_mw")
        return LoadVariables(
            drawn_mw=drawn,
            shed_mw=shed,
            energy_mwh=store.track(model, day.period_hours * (drawn + shed)),
            up_reserve_mw=model.addMVar(day.periods, ub=self.up_max_mw, name="up_reserve_mw"),
            down_reserve_mw=model.addMVar(day.periods, ub=self.down_max_mw, name="down_reserve_mw"),
        )

    def limit_reserve(self, model: gp.Model, load: LoadVariables, store: Store, day: Day) -> None:
        """A call fits the rating and ends at a viable level. It may change how much is shed."""
        less, more = load.drawn_mw - load.up_reserve_mw, load.drawn_mw + load.down_reserve_mw
        (low, high), idle = store.call_range(model), store.idle_mwh(load.energy_mwh)
        hours = day.period_hours
        model.addConstr(less >= 0, name="headroom")
        model.addConstr(more <= self.capacity_mw, name="footroom")
        model.addConstr(idle + hours * (less + self.sheddable_mw(day)) >= low, name="up_call")
        model.addConstr(idle + hours * more <= high, name="down_call")

    def profile_uses(self) -> Iterator[ProfileUse]:
        yield ProfileUse(self.profile, "a share of a flexible load's capacity", 0, 1)

    def unused_keys(self) -> tuple[str, ...]:
        of_a_store = ("energy_max_mwh", "energy_initial_mwh", "self_discharge_per_hour")
        return ("shift_hours",) if self.energy_max_mwh else of_a_store

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        for field in ("capacity_mw", "up_max_mw", "down_max_mw", "shift_hours"):
            yield from out_of_range(field, getattr(self, field), 0)
        yield from out_of_range("shed_cost", self.shed_cost or 0.0, 0)
        yield from out_of_range("energy_max_mwh", self.energy_max_mwh, 0) or out_of_range(
            "energy_initial_mwh", self.energy_initial_mwh, 0, self.energy_max_mwh
        )
        yield from leak_problems("self_discharge_per_hour", self.self_discharge_per_hour)
        if self.shift_hours > 0 and self.energy_max_mwh > 0:
            fault, fix = "the load has a store as well", "Keep one, or make two loads of it"
            yield Problem(field="shift_hours", fault=fault, fix=fix)
        if self.self_discharge_per_hour > 0 and not self.energy_max_mwh:
            fault, fix = "the load has no store", "Add energy_max_mwh"
            yield Problem(field="self_discharge_per_hour", fault=fault, fix=fix)
