"""The energy storage system."""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import gurobipy as gp
from gurobipy import GRB

from derbid.agents.units.unit import Unit, UnitVariables
from derbid.grid.errors import Problem, out_of_range
from derbid.market import Day


@attrs.frozen(kw_only=True, eq=False)
class StorageVariables:
    """A battery's decisions by period. `energy_mwh` has one more entry: the day's start."""

    charge_mw: gp.MVar
    discharge_mw: gp.MVar
    charging: gp.MVar
    energy_mwh: gp.MVar
    up_reserve_mw: gp.MVar
    down_reserve_mw: gp.MVar

    @property
    def output_mw(self) -> gp.MLinExpr:
        return self.discharge_mw - self.charge_mw

    @property
    def discharging(self) -> gp.MLinExpr:
        """(6c) as an equality: an idle battery loses nothing by being in one of the two modes."""
        return 1 - self.charging


def _half_full(battery: "ESS") -> float:
    return (battery.energy_min_mwh + battery.energy_max_mwh) / 2


@attrs.frozen(kw_only=True)
class ESS(Unit):
    """A battery that starts and ends the day at `energy_initial_mwh`. Costs are for each MWh."""

    kind: ClassVar[str] = "ess"

    charge_max_mw: float
    discharge_max_mw: float
    energy_min_mwh: float = 0.0
    energy_max_mwh: float
    energy_initial_mwh: float = attrs.Factory(_half_full, takes_self=True)
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    charge_cost: float = 0.0
    discharge_cost: float = 0.0

    def constrain(self, model: gp.Model, day: Day) -> UnitVariables:
        battery = self.add_variables(model, day)
        self.limit_power(model, battery)  # (6a)-(6c)
        self.track_energy(model, battery, day)  # (6d)-(6f)
        self.limit_reserve(model, battery, day)  # (6g)-(6h)
        return UnitVariables(
            normal_mw=battery.output_mw,
            up_mw=battery.output_mw + battery.up_reserve_mw,
            down_mw=battery.output_mw - battery.down_reserve_mw,
            hourly_cost=self.charge_cost * battery.charge_mw
            + self.discharge_cost * battery.discharge_mw,
            lowest_mw=-self.charge_max_mw * battery.charging,
            highest_mw=self.discharge_max_mw * battery.discharging,
            stored_mwh=battery.energy_mwh[1:],
        )

    def add_variables(self, model: gp.Model, day: Day) -> StorageVariables:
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
        energy = battery.energy_mwh
        inflow_mw = (
            self.charge_efficiency * battery.charge_mw
            - battery.discharge_mw / self.discharge_efficiency
        )
        model.addConstr(energy[1:] == energy[:-1] + day.period_hours * inflow_mw, name="energy")
        model.addConstr(energy[[0, -1]] == self.energy_initial_mwh, name="start_and_end")

    def limit_reserve(self, model: gp.Model, battery: StorageVariables, day: Day) -> None:
        """Reserve fits within the power rating, and could be kept up for the whole period."""
        up, down, before = battery.up_reserve_mw, battery.down_reserve_mw, battery.energy_mwh[:-1]
        can_give_mwh = self.discharge_efficiency * (before - self.energy_min_mwh)
        can_take_mwh = (self.energy_max_mwh - before) / self.charge_efficiency
        model.addConstr(battery.output_mw + up <= self.discharge_max_mw, name="headroom")
        model.addConstr(battery.output_mw - down >= -self.charge_max_mw, name="footroom")
        model.addConstr(day.period_hours * up <= can_give_mwh, name="up_energy")
        model.addConstr(day.period_hours * down <= can_take_mwh, name="down_energy")

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        for way in ("charge", "discharge"):
            yield from out_of_range(f"{way}_max_mw", getattr(self, f"{way}_max_mw"), 0)
            yield from out_of_range(f"{way}_cost", getattr(self, f"{way}_cost"), 0)
            efficiency = getattr(self, f"{way}_efficiency")
            yield from out_of_range(f"{way}_efficiency", efficiency, 0, 1, above=True)
        least, most = self.energy_min_mwh, self.energy_max_mwh
        yield from (
            out_of_range("energy_min_mwh", least, 0)
            or out_of_range("energy_max_mwh", most, least)
            or out_of_range("energy_initial_mwh", self.energy_initial_mwh, least, most)
        )
