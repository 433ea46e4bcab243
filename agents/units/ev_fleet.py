"""The fleet of electric vehicles."""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import gurobipy as gp
import numpy as np
from gurobipy import GRB

from derbid.agents.units.battery import Battery, StorageVariables
from derbid.agents.units.store import ROUNDING, Store
from derbid.agents.units.unit import ProfileUse, UnitVariables
from derbid.grid.network import Floats
from derbid.grid.validation import Problem, out_of_range
from derbid.market import Day
from derbid.market.ensemble import CONNECTED_SHARE


def _full(fleet: Battery) -> float:
    return fleet.energy_max_mwh


def _half_charged(fleet: "EVFleet") -> float:
    return (fleet.energy_min_mwh + fleet.energy_departure_mwh) / 2


@attrs.frozen(kw_only=True)
class EVFleet(Battery):
    """The vehicles that are plugged in, as one battery. Every MW and MWh is for the whole fleet.

    Where the connected share falls, vehicles leave, and where it rises, they come back.

    Its methods share its variables as `fleet`, and the limits on its energy as `store`.

    Attributes:
        charge_max_mw, discharge_max_mw: The chargers' ratings. By default it only charges.
        energy_min_mwh, energy_max_mwh: The range of its stored energy.
        charge_efficiency, discharge_efficiency: The share of the energy that is kept each way.
        charge_cost, discharge_cost: For each MWh at its terminals, as for wear.
        profile: The column of the connected share, from 0 to 1.
        energy_departure_mwh: The charge with which vehicles leave.
        trip_mwh: How much less they come back with.
        energy_initial_mwh: The charge of those that are connected as the day starts, and the least
            of those that are connected as it ends.
    """

    kind: ClassVar[str] = "ev_fleet"

    profile: str
    discharge_max_mw: float = 0.0
    energy_departure_mwh: float = attrs.Factory(_full, takes_self=True)
    trip_mwh: float
    energy_initial_mwh: float = attrs.Factory(_half_charged, takes_self=True)

    def constrain(self, model: gp.Model, day: Day) -> UnitVariables:
        connected, store = self.connected_share(day), self.store(day)  # (U5)
        store.require_feasible(self.name, day, "Check the connected hours, ratings and charges")
        fleet = self.add_variables(model, store, day)  # (U1)
        self.limit_power(model, fleet, connected)  # (U6)
        self.limit_calls(model, fleet, store, day)  # (U3)
        return UnitVariables(
            normal_mw=fleet.output_mw,
            up_mw=fleet.output_mw + fleet.up_reserve_mw,
            down_mw=fleet.output_mw - fleet.down_reserve_mw,
            hourly_cost=self.cycling_cost(fleet),
            lowest_mw=-self.charge_max_mw * connected,
            highest_mw=self.discharge_max_mw * connected,
            stored_mwh=fleet.energy_mwh[1:],
        )

    def connected_share(self, day: Day) -> Floats:
        """The share of the vehicles that is plugged in, by period."""
        return self.shares(day, self.profile)

    def store(self, day: Day) -> Store:
        """The charge of the connected vehicles, which come and go between periods."""
        connected, due = self.connected_share(day), self.energy_departure_mwh
        change = np.diff(connected)
        arrived, left = np.r_[0.0, change.clip(0)], np.r_[0.0, (-change).clip(0)]
        leaving = np.r_[left[1:], 0.0]
        staying, plugged_hours = connected - leaving, day.period_hours * connected
        return Store(
            initial_mwh=self.energy_initial_mwh * connected[0],
            gain_mwh=(due - self.trip_mwh) * arrived - due * left,
            fill_mwh=plugged_hours * self.charge_max_mw * self.charge_efficiency,
            drain_mwh=plugged_hours * self.discharge_max_mw / self.discharge_efficiency,
            least_mwh=self.energy_min_mwh * staying + due * leaving,
            most_mwh=self.energy_max_mwh * staying + due * leaving,
        ).ending(self.energy_initial_mwh * connected[-1])

    def add_variables(self, model: gp.Model, store: Store, day: Day) -> StorageVariables:
        """Its power, mode, energy and reserve as variables."""
        charge = model.addMVar(day.periods, name="charge_mw")
        discharge = model.addMVar(day.periods, name="discharge_mw")
        only_charges = 1.0 * (store.drain_mwh == 0)
        return StorageVariables(
            charge_mw=charge,
            discharge_mw=discharge,
            charging=model.addMVar(day.periods, lb=only_charges, vtype=GRB.BINARY, name="charging"),
            energy_mwh=store.track(model, day.period_hours * self.inflow_mw(charge, discharge)),
            up_reserve_mw=model.addMVar(day.periods, name="up_reserve_mw"),
            down_reserve_mw=model.addMVar(day.periods, name="down_reserve_mw"),
        )

    def limit_power(self, model: gp.Model, fleet: StorageVariables, connected: Floats) -> None:
        """It charges or discharges, never both, and with its reserve fits the `connected` share."""
        can_take, can_give = self.charge_max_mw * connected, self.discharge_max_mw * connected
        model.addConstr(fleet.charge_mw <= can_take * fleet.charging, name="charge_limit")
        model.addConstr(fleet.discharge_mw <= can_give * fleet.discharging, name="discharge_limit")
        model.addConstr(fleet.output_mw + fleet.up_reserve_mw <= can_give, name="headroom")
        model.addConstr(fleet.output_mw - fleet.down_reserve_mw >= -can_take, name="footroom")

    def profile_uses(self) -> Iterator[ProfileUse]:
        yield ProfileUse(self.profile, CONNECTED_SHARE, 0, 1)

    def level_problems(self) -> list[Problem]:
        least, most, due = self.energy_min_mwh, self.energy_max_mwh, self.energy_departure_mwh
        return out_of_range("energy_departure_mwh", due, least, most) or [
            *out_of_range("trip_mwh", self.trip_mwh, 0, (due - least) * (1 + ROUNDING)),
            *out_of_range("energy_initial_mwh", self.energy_initial_mwh, least, most),
        ]
