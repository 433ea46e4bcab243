"""What stationary batteries and those of vehicles have in common."""

from collections.abc import Iterator

import attrs
import gurobipy as gp
import numpy as np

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
        (low, high), idle = store.viable_mwh(), store.idle_mwh(battery.energy_mwh)
        charged = day.period_hours * self.charge_efficiency
        drawn = day.period_hours / self.discharge_efficiency
        up = battery.output_mw + battery.up_reserve_mw
        model.addConstr(idle - charged * up >= low, name="up_call_charging")
        model.addConstr(idle - drawn * up >= low, name="up_call_discharging")
        # Where it may have to discharge to stay viable, the exact limit is not convex.
        fullest = store.retention * np.r_[store.initial_mwh, high[:-1]] + store.gain_mwh
        overfull = 1.0 * ((fullest > high + store.rounding_mwh) & (store.drain_mwh > 0))
        exact = idle - charged * (battery.output_mw - battery.down_reserve_mw)
        at_most = battery.energy_mwh[1:] + drawn * battery.down_reserve_mw
        model.addConstr((1 - overfull) * exact + overfull * at_most <= high, name="down_call")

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
