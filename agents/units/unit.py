"""What every kind of unit gives its aggregator and the DSO."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, TypeAlias

import attrs
import gurobipy as gp

from derbid.grid.errors import Problem, out_of_range, refuse
from derbid.grid.network import Floats
from derbid.market import ByScenario, Day, ReserveNeed, Scenario

Expression: TypeAlias = gp.MVar | gp.MLinExpr


@attrs.frozen(kw_only=True, eq=False)
class UnitVariables:
    """A unit's part of the aggregator's model, each by period.

    Attributes:
        normal_mw, up_mw, down_mw: What it injects in each scenario, (11). For a flexible unit,
            the distance from the normal scenario is the reserve that it sells.
        hourly_cost: What running it costs for each hour, without reactive power.
        lowest_mw, highest_mw: What a flexible unit adds to the range of the bid, (2a)-(2b).
        stored_mwh: Its energy at the end of the period, if it stores any.
    """

    normal_mw: Expression
    up_mw: Expression
    down_mw: Expression
    hourly_cost: Expression
    lowest_mw: Expression | Floats | float = 0.0
    highest_mw: Expression | Floats | float = 0.0
    stored_mwh: gp.MVar | None = None


@attrs.frozen(kw_only=True)
class Unit(ABC):
    """A resource at a bus of the feeder. A new kind of unit implements `constrain`.

    Attributes:
        kind: The heading under which its profit is reported.
        flexible: Whether it is bid as flexible energy and sells reserve.
    """

    kind: ClassVar[str] = "other"
    flexible: ClassVar[bool] = True

    name: str
    bus: int

    def __attrs_post_init__(self) -> None:
        refuse(self.problems())

    @abstractmethod
    def constrain(self, model: gp.Model, day: Day) -> UnitVariables:
        """Add the unit's variables and limits to the aggregator's model."""

    def reserve_need(self, day: Day) -> ReserveNeed:
        """The reserve that the market must hold against this unit's uncertainty."""
        return ReserveNeed.none(day)

    def mvar_per_mw(self) -> float:
        """The reactive power that the DSO may call for, either way, for each MW of output."""
        return 0.0

    def mvar_cost(self, scenario: Scenario) -> float:
        """What one Mvar for an hour costs the aggregator, either way."""
        return 0.0

    def problems(self) -> Iterator[Problem]:
        """The values that no such unit can have."""
        if not self.name.strip():
            yield Problem(field="name", fault="it is empty", fix="Give the unit a name")


@attrs.frozen(kw_only=True)
class ReactiveUnit(Unit):
    """A unit that must give the DSO reactive power within its power factor, (13)-(14)."""

    power_factor: float
    reactive_cost: ByScenario

    def mvar_per_mw(self) -> float:
        return math.tan(math.acos(self.power_factor))

    def mvar_cost(self, scenario: Scenario) -> float:
        return float(self.reactive_cost.to_array()[scenario])

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        yield from out_of_range("power_factor", self.power_factor, 0, 1, above=True)
        yield from negative_costs("reactive_cost", self.reactive_cost)


def negative_costs(field: str, costs: ByScenario) -> Iterator[Problem]:
    for scenario, cost in attrs.asdict(costs).items():
        yield from out_of_range(f"{field}.{scenario}", cost, 0)
