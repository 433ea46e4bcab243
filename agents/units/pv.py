"""The photovoltaic plant."""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import gurobipy as gp
import numpy as np

from derbid.agents.units.unit import (
    NO_COST,
    ProfileUse,
    ReactiveUnit,
    UnitVariables,
    negative_costs,
)
from derbid.grid.network import Floats
from derbid.grid.validation import Problem, out_of_range
from derbid.market import ByScenario, Day, ReserveNeed


@attrs.frozen(kw_only=True)
class PV(ReactiveUnit):
    """A photovoltaic plant, whose output follows a profile and may be curtailed.

    Attributes:
        capacity_mw: Its rating.
        profile: The column of its forecast, as a share of the capacity.
        forecast_error: The share of the forecast by which it may err, which needs reserve.
        curtailment_cost: For each MWh that is available and not injected, in each scenario.
        power_factor: The lowest ratio of active to apparent power that the DSO may call for.
        reactive_cost: For each Mvar and hour, in each scenario.
    """

    kind: ClassVar[str] = "pv"
    flexible: ClassVar[bool] = False

    capacity_mw: float
    profile: str
    forecast_error: float = 0.0
    curtailment_cost: ByScenario = NO_COST

    def constrain(self, model: gp.Model, day: Day) -> UnitVariables:
        available = self.available_mw(day)
        curtailed = model.addMVar(available.shape, ub=available, name="curtailed_mw")  # (7)
        normal, up, down = (available[s] - curtailed[s] for s in range(len(available)))
        return UnitVariables(
            normal_mw=normal,
            up_mw=up,
            down_mw=down,
            hourly_cost=self.curtailment_cost.to_array() @ curtailed,
        )

    def profile_uses(self) -> Iterator[ProfileUse]:
        yield ProfileUse(self.profile, "a share of PV capacity", 0, 1)

    def forecast_mw(self, day: Day) -> Floats:
        """Its expected output, by period."""
        return self.capacity_mw * self.shares(day, self.profile)

    def reserve_need(self, day: Day) -> ReserveNeed:
        """(3c)-(3d): up reserve covers a shortfall, down reserve a surplus within the capacity."""
        forecast = self.forecast_mw(day)
        error = self.forecast_error * forecast
        return ReserveNeed(up_mw=error, down_mw=np.minimum(error, self.capacity_mw - forecast))

    def available_mw(self, day: Day) -> Floats:
        """By scenario and period. Each errs the way that adds to the called reserve's strain."""
        forecast, need = self.forecast_mw(day), self.reserve_need(day)
        return np.array([forecast, forecast + need.down_mw, forecast - need.up_mw])

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        yield from out_of_range("capacity_mw", self.capacity_mw, 0)
        yield from out_of_range("forecast_error", self.forecast_error, 0, 1)
        yield from negative_costs("curtailment_cost", self.curtailment_cost)
