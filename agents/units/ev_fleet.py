"""The fleet of electric vehicles."""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import gurobipy as gp
import numpy as np
from gurobipy import GRB

from derbid.agents.units.battery import Battery, StorageVariables
from derbid.agents.units.store import ROUNDING, Store, over_midnights
from derbid.agents.units.unit import ProfileUse, UnitVariables, following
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
        energy_initial_mwh: The charge of those that are connected as a run starts, and the least
            of those that stay connected as a day, or the days that are planned together, end.
    """

    kind: ClassVar[str] = "ev_fleet"

    profile: str
    discharge_max_mw: float = 0.0
    energy_departure_mwh: float = following(_full)
    trip_mwh: float
    energy_initial_mwh: float = following(_half_charged)

    def constrain(self, model: gp.Model, day: Day) -> UnitVariables:
        connected, store = self.connected_share(day), self.store(day)  # (U5)
        store.require_feasible(self.name, day, "Check the connected hours, ratings and charges")
        store = store.with_leeway(model, self.name, day)  # (U14)
        fleet = self.add_variables(model, store, day)  # (U1)
        self.limit_power(model, fleet, connected)  # (U6)
        self.limit_calls(model, fleet, store, day)  # (U3)
        self.carry_charge(model, fleet, store, connected)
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
        if day.midnights is None:
            connected = self.connected_share(day)
            return self._store(day, connected[0], connected[-1], self._first_mwh(day), owes=True)

        def store_of(before: Day | None, own: Day, after: Day, owes: bool) -> Store:
            morning = self.connected_share(after)[0]
            if before is not None:
                return self._store(own, self.connected_share(before)[-1], morning, None, owes)
            known = self.state_before(day)
            evening = known.get("connected", self.connected_share(own)[0])
            initial = known.get("energy_mwh", self._first_mwh(own))
            return self._store(own, evening, morning, initial, owes)

        return over_midnights(day, [self.profile], store_of)

    def _first_mwh(self, day: Day) -> float:
        return float(self.energy_initial_mwh * self.connected_share(day)[0])

    def _store(
        self, day: Day, evening: float, morning: float, initial_mwh: float | None, owes: bool
    ) -> Store:
        """`evening` and `morning` are the shares that are connected just before and after it."""
        connected, due = self.connected_share(day), self.energy_departure_mwh
        change = np.diff(np.r_[evening, connected, morning])
        arrived, left, leaving = change[:-1].clip(0), (-change[:-1]).clip(0), (-change[1:]).clip(0)
        staying, plugged_hours = connected - leaving, day.period_hours * connected
        taken = due * left
        held = np.array([self.energy_min_mwh, self.energy_max_mwh]) * (evening - left[0])
        if initial_mwh is not None and left[0]:
            # Those that leave at midnight against the forecast take the charge that they have.
            taken[0] = np.clip(taken[0], *(initial_mwh - held[::-1]))
        store = Store(
            initial_mwh=initial_mwh,
            open_mwh=tuple(held + taken[0]),
            gain_mwh=(due - self.trip_mwh) * arrived - taken,
            fill_mwh=plugged_hours * self.charge_max_mw * self.charge_efficiency,
            drain_mwh=plugged_hours * self.discharge_max_mw / self.discharge_efficiency,
            least_mwh=self.energy_min_mwh * staying + due * leaving,
            most_mwh=self.energy_max_mwh * staying + due * leaving,
            lowest_mwh=self.energy_min_mwh * connected,
            highest_mwh=self.energy_max_mwh * connected,
        )
        owed = self.energy_initial_mwh * staying[-1] + due * leaving[-1]
        return store.ending(owed) if owes else store

    def carry_charge(
        self, model: gp.Model, fleet: StorageVariables, store: Store, connected: Floats
    ) -> None:
        """Its state is the share that is `connected` before midnight, and what those hold."""
        energy, last = fleet.energy_mwh, connected[-1]
        self.carry(model, "energy_mwh", start=energy[0], end=energy[-1], initial=store.initial_mwh)
        share = model.addMVar(2, lb=np.array([0, last]), ub=np.array([1, last]), name="connected")
        self.carry(
            model, "connected", start=share[0], end=share[1], initial=connected[0], stock=False
        )

    @property
    def reads_state(self) -> bool:
        return True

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
        # Without a choice of modes, the matrix is the same for any share, which a redispatch uses.
        may_take = can_take * fleet.charging if self.discharge_max_mw else can_take
        model.addConstr(fleet.charge_mw <= may_take, name="charge_limit")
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
