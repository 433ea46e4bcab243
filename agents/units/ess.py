"""The energy storage system."""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import gurobipy as gp
import numpy as np
from gurobipy import GRB

from derbid.agents.units.battery import Battery, StorageVariables
from derbid.agents.units.store import Store, impossible_duty, leak_problems
from derbid.agents.units.unit import UnitVariables, option
from derbid.grid.validation import Problem, out_of_range
from derbid.market import Day


def _half_full(battery: Battery) -> float:
    return (battery.energy_min_mwh + battery.energy_max_mwh) / 2


@attrs.frozen(kw_only=True)
class ESS(Battery):
    """An energy storage system, which by default ends the day at the level that it started at.

    Its methods share its variables as `battery`.

    Attributes:
        charge_max_mw, discharge_max_mw: Its ratings, at its terminals.
        energy_min_mwh, energy_max_mwh: The range of its stored energy.
        charge_efficiency, discharge_efficiency: The share of the energy that is kept each way.
        charge_cost, discharge_cost: For each MWh at its terminals, as for wear.
        energy_initial_mwh: Its level at the start of the day; by default midway in its range.
        energy_final_mwh: Its level at the end of the day, which no call of reserve may put at risk.
        self_discharge_per_hour: The share of its energy that it loses in an hour.
        max_cycles_per_day: The most that may be drawn in a day, as a ratio to its usable energy.

    Example:
        >>> ESS(name="b", charge_max_mw=5, discharge_max_mw=5, energy_max_mwh=20).energy_initial_mwh
        10.0
    """

    kind: ClassVar[str] = "ess"

    energy_initial_mwh: float = attrs.Factory(_half_full, takes_self=True)
    energy_final_mwh: float | None = None
    self_discharge_per_hour: float | None = None
    max_cycles_per_day: float | None = None

    def constrain(self, model: gp.Model, day: Day) -> UnitVariables:
        battery = self.add_variables(model, day)
        self.limit_power(model, battery)  # (6a)-(6c)
        self.track_energy(model, battery, day)  # (6d)-(6f)
        self.limit_reserve(model, battery, day)  # (6g)-(6h)
        if self._has_duties:
            self._require_feasible(day)
            self.limit_calls(model, battery, self._store(day), day)  # (U3)
        if option(self, "max_cycles_per_day") is not None:
            self.limit_cycles(model, battery, day)  # (U4)
        return UnitVariables(
            normal_mw=battery.output_mw,
            up_mw=battery.output_mw + battery.up_reserve_mw,
            down_mw=battery.output_mw - battery.down_reserve_mw,
            hourly_cost=self.cycling_cost(battery),
            lowest_mw=-self.charge_max_mw * battery.charging,
            highest_mw=self.discharge_max_mw * battery.discharging,
            stored_mwh=battery.energy_mwh[1:],
        )

    def add_variables(self, model: gp.Model, day: Day) -> StorageVariables:
        """Its power, mode, energy and reserve as variables."""
        return StorageVariables(
            charge_mw=model.addMVar(day.periods, name="charge_mw"),
            discharge_mw=model.addMVar(day.periods, name="discharge_mw"),
            charging=model.addMVar(day.periods, vtype=GRB.BINARY, name="charging"),
            energy_mwh=model.addMVar(
                day.periods + 1, lb=self.energy_min_mwh, ub=self.energy_max_mwh, name="energy_mwh"
            ),
            up_reserve_mw=model.addMVar(day.periods, name="up_reserve_mw"),
            down_reserve_mw=model.addMVar(day.periods, name="down_reserve_mw"),
        )

    def limit_power(self, model: gp.Model, battery: StorageVariables) -> None:
        """In a period it charges or discharges, never both."""
        may_charge = self.charge_max_mw * battery.charging
        may_discharge = self.discharge_max_mw * battery.discharging
        model.addConstr(battery.charge_mw <= may_charge, name="charge_limit")
        model.addConstr(battery.discharge_mw <= may_discharge, name="discharge_limit")

    def track_energy(self, model: gp.Model, battery: StorageVariables, day: Day) -> None:
        """Its energy follows its charging, from the level at the start to that at the end."""
        energy = battery.energy_mwh
        inflow_mwh = day.period_hours * self.inflow_mw(battery.charge_mw, battery.discharge_mw)
        model.addConstr(energy[1:] == self._store(day).idle_mwh(energy) + inflow_mwh, name="energy")
        ends = np.array([self.energy_initial_mwh, self._final_mwh])
        model.addConstr(energy[[0, -1]] == ends, name="start_and_end")

    def limit_reserve(self, model: gp.Model, battery: StorageVariables, day: Day) -> None:
        """Reserve fits within the power rating, and could be kept up for the whole period."""
        up, down, before = battery.up_reserve_mw, battery.down_reserve_mw, battery.energy_mwh[:-1]
        can_give_mwh = self.discharge_efficiency * (before - self.energy_min_mwh)
        can_take_mwh = (self.energy_max_mwh - before) / self.charge_efficiency
        model.addConstr(battery.output_mw + up <= self.discharge_max_mw, name="headroom")
        model.addConstr(battery.output_mw - down >= -self.charge_max_mw, name="footroom")
        model.addConstr(day.period_hours * up <= can_give_mwh, name="up_energy")
        model.addConstr(day.period_hours * down <= can_take_mwh, name="down_energy")

    def limit_cycles(self, model: gp.Model, battery: StorageVariables, day: Day) -> None:
        """The energy drawn so far stays within the day's budget, even if up reserve is called."""
        budget, per_mw = self._budget_mwh, day.period_hours / self.discharge_efficiency
        most = np.r_[0.0, np.full(day.periods, budget)]
        drawn = model.addMVar(day.periods + 1, ub=most, name="drawn_mwh")
        model.addConstr(drawn[1:] == drawn[:-1] + per_mw * battery.discharge_mw, name="drawn")
        called = battery.output_mw + battery.up_reserve_mw
        model.addConstr(drawn[:-1] + per_mw * called <= budget, name="up_call_cycles")

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        yield from leak_problems("self_discharge_per_hour", self._leak_per_hour)
        yield from out_of_range("max_cycles_per_day", option(self, "max_cycles_per_day") or 0.0, 0)

    def level_problems(self) -> list[Problem]:
        limits = self.energy_min_mwh, self.energy_max_mwh
        return out_of_range("energy_initial_mwh", self.energy_initial_mwh, *limits) or out_of_range(
            "energy_final_mwh", self._final_mwh, *limits
        )

    @property
    def _has_duties(self) -> bool:
        """Whether it is more than the paper's battery, which can always stay idle."""
        duties = ("energy_final_mwh", "self_discharge_per_hour", "max_cycles_per_day")
        return any(option(self, duty) is not None for duty in duties)

    @property
    def _leak_per_hour(self) -> float:
        return option(self, "self_discharge_per_hour") or 0.0

    @property
    def _final_mwh(self) -> float:
        final = option(self, "energy_final_mwh")
        return self.energy_initial_mwh if final is None else final

    @property
    def _budget_mwh(self) -> float:
        cycles = option(self, "max_cycles_per_day")
        return np.inf if cycles is None else cycles * (self.energy_max_mwh - self.energy_min_mwh)

    def _store(self, day: Day) -> Store:
        """The limits that hold even after a call of reserve, which may leave it fuller."""
        hours, each = day.period_hours, np.ones(day.periods)
        return Store(
            initial_mwh=self.energy_initial_mwh,
            retention=(1 - self._leak_per_hour) ** hours,
            gain_mwh=0 * each,
            fill_mwh=hours * self.charge_max_mw * self.charge_efficiency * each,
            drain_mwh=hours * self.discharge_max_mw / self.discharge_efficiency * each,
            least_mwh=self.energy_min_mwh * each,
            most_mwh=self.energy_max_mwh * each,
        ).ending(option(self, "energy_final_mwh") or 0.0)

    def _require_feasible(self, day: Day) -> None:
        store = self._store(day).ending(self._final_mwh, self._final_mwh)
        store.require_feasible(self.name, day, "Check its levels, ratings and self-discharge")
        # It draws least by discharging as late as it can, since self-discharge is no cycle.
        level, drawn = store.initial_mwh, 0.0
        for period, high in enumerate(store.viable_mwh()[1]):
            drawn += max(store.retention * level - high, 0.0)
            level = min(store.retention * level, high)
            if drawn > self._budget_mwh + store.rounding_mwh:
                fault = f"it must have given {drawn:g} MWh, but may give {self._budget_mwh:g}"
                fix = "Raise max_cycles_per_day or energy_final_mwh"
                raise impossible_duty(self.name, day, period, fault, fix)
