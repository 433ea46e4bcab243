"""What stationary batteries and those of vehicles have in common."""

from collections.abc import Iterator

import attrs
import gurobipy as gp
import numpy as np

from derbid.agents.units.leeway import Leeway
from derbid.agents.units.store import Store
from derbid.agents.units.unit import Unit
from derbid.grid.validation import Problem, out_of_range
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
    capacity_mwh: gp.MVar | None = None  # as the day starts, if it fades
    leeway: Leeway | None = None

    @property
    def output_mw(self) -> gp.MLinExpr:
        return self.discharge_mw - self.charge_mw

    @property
    def discharging(self) -> gp.MLinExpr:
        """(6c) as an equality: an idle battery loses nothing by being in one of the two modes."""
        return 1 - self.charging


@attrs.frozen(kw_only=True)
class Battery(Unit):
    """A unit that charges and discharges with losses. Costs are for each MWh at its terminals."""

    charge_max_mw: float
    discharge_max_mw: float
    energy_min_mwh: float = 0.0
    energy_max_mwh: float
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    charge_cost: float = 0.0
    discharge_cost: float = 0.0

    def inflow_mw(self, charge_mw: gp.MVar, discharge_mw: gp.MVar) -> gp.MLinExpr:
        """How fast the stored energy rises at `charge_mw` and `discharge_mw`, after losses."""
        return self.charge_efficiency * charge_mw - discharge_mw / self.discharge_efficiency

    def cycling_cost(self, battery: StorageVariables) -> gp.MLinExpr:
        """What the `battery`'s charging and discharging cost for each hour, by period."""
        return self.charge_cost * battery.charge_mw + self.discharge_cost * battery.discharge_mw

    def limit_calls(
        self, model: gp.Model, battery: StorageVariables, store: Store, day: Day
    ) -> None:
        """(U3): a period in which all reserve is called, either way, still ends at a viable level.

        The energy that an output adds is the lesser of two linear terms, one for each efficiency.

        Args:
            battery: Its variables.
            store: The limits on its energy.
        """
        (low, high), idle = store.call_range(model), store.idle_mwh(battery.energy_mwh)
        charged = day.period_hours * self.charge_efficiency
        drawn = day.period_hours / self.discharge_efficiency
        up = battery.output_mw + battery.up_reserve_mw
        down = battery.output_mw - battery.down_reserve_mw
        lasting = self.call_hours(day) / day.period_hours
        share, further = min(lasting, 1.0), max(lasting - 1, 0.0)
        if share < 1:
            self._limit_short_calls(model, battery, share * charged, share * drawn, day)
            idle = share * idle + (1 - share) * battery.energy_mwh[1:]
        lowered = idle - further * drawn * battery.up_reserve_mw if further else idle
        model.addConstr(lowered - share * charged * up >= low, name="up_call_charging")
        model.addConstr(lowered - share * drawn * up >= low, name="up_call_discharging")
        # Where it may have to discharge to stay viable, the exact limit is not convex.
        viable = store.viable_mwh()[1]
        fullest = store.retention * np.r_[store.start_range_mwh()[1], viable[:-1]] + store.gain_mwh
        overfull = 1.0 * ((fullest > viable + store.rounding_mwh) & (store.drain_mwh > 0))
        overfull[: day.dispatched or 0] = 0.0
        exact = idle - share * charged * down
        at_most = battery.energy_mwh[1:] + share * drawn * battery.down_reserve_mw
        raised = (1 - overfull) * exact + overfull * at_most
        if further:
            raised += further * charged * battery.down_reserve_mw
        model.addConstr(raised <= high + self.room_gained_mwh(battery), name="down_call")

    def _limit_short_calls(
        self, model: gp.Model, battery: StorageVariables, charged: float, drawn: float, day: Day
    ) -> None:
        """A call that is shorter than the period may come at its very start."""
        before, output = battery.energy_mwh[:-1], battery.output_mw
        emptiest = before - drawn * (output + battery.up_reserve_mw)
        fullest = before - charged * (output - battery.down_reserve_mw)
        model.addConstr(emptiest >= self.energy_min_mwh, name="early_up_call")
        most = self.energy_max_mwh + self.room_gained_mwh(battery)
        model.addConstr(fullest <= most, name="early_down_call")

    def call_hours(self, day: Day) -> float:
        """How long it must be able to keep up its reserve on this `day`."""
        return day.period_hours

    def room_gained_mwh(self, battery: StorageVariables) -> gp.MLinExpr | float:
        """How far the `battery`'s capacity is above `energy_max_mwh`. Fade makes it negative."""
        return 0.0 if battery.capacity_mwh is None else battery.capacity_mwh - self.energy_max_mwh

    def unused_keys(self) -> tuple[str, ...]:
        return () if self.discharge_max_mw else ("discharge_efficiency", "discharge_cost")

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        for way in ("charge", "discharge"):
            yield from out_of_range(f"{way}_max_mw", getattr(self, f"{way}_max_mw"), 0)
            yield from out_of_range(f"{way}_cost", getattr(self, f"{way}_cost"), 0)
            efficiency = getattr(self, f"{way}_efficiency")
            yield from out_of_range(f"{way}_efficiency", efficiency, 0, 1, above=True)
        yield from (
            out_of_range("energy_min_mwh", self.energy_min_mwh, 0)
            or out_of_range("energy_max_mwh", self.energy_max_mwh, self.energy_min_mwh)
            or self.level_problems()
        )

    def level_problems(self) -> list[Problem]:
        """What is wrong with its other levels of energy, given that its range is sound."""
        return []
