"""The controllable distributed generator."""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import gurobipy as gp

from derbid.agents.units.unit import ReactiveUnit, UnitVariables
from derbid.grid.errors import Problem, out_of_range
from derbid.market import Day


@attrs.frozen(kw_only=True, eq=False)
class GeneratorVariables:
    """A generator's output and the reserve that it holds, by period."""

    output_mw: gp.MVar
    up_reserve_mw: gp.MVar
    down_reserve_mw: gp.MVar


def _whole_rating(generator: "CDG") -> float:
    return max(0.0, generator.p_max_mw)


@attrs.frozen(kw_only=True)
class CDG(ReactiveUnit):
    """A generator that is always on, with a cost for each MWh of its scheduled output."""

    kind: ClassVar[str] = "cdg"

    p_min_mw: float = 0.0
    p_max_mw: float
    up_max_mw: float = attrs.Factory(_whole_rating, takes_self=True)
    down_max_mw: float = attrs.Factory(_whole_rating, takes_self=True)
    energy_cost: float = 0.0

    def constrain(self, model: gp.Model, day: Day) -> UnitVariables:
        generator = self.add_variables(model, day)  # (5a)-(5c)
        self.limit_reserve(model, generator)  # (5d)-(5e)
        return UnitVariables(
            normal_mw=generator.output_mw,
            up_mw=generator.output_mw + generator.up_reserve_mw,
            down_mw=generator.output_mw - generator.down_reserve_mw,
            hourly_cost=self.energy_cost * generator.output_mw,
            highest_mw=self.p_max_mw,
        )

    def add_variables(self, model: gp.Model, day: Day) -> GeneratorVariables:
        return GeneratorVariables(
            output_mw=model.addMVar(day.periods, ub=self.p_max_mw, name="output_mw"),
            up_reserve_mw=model.addMVar(day.periods, ub=self.up_max_mw, name="up_reserve_mw"),
            down_reserve_mw=model.addMVar(day.periods, ub=self.down_max_mw, name="down_reserve_mw"),
        )

    def limit_reserve(self, model: gp.Model, generator: GeneratorVariables) -> None:
        """Output stays in its range when all reserve is called, either way."""
        output = generator.output_mw
        model.addConstr(output + generator.up_reserve_mw <= self.p_max_mw, name="headroom")
        model.addConstr(output - generator.down_reserve_mw >= self.p_min_mw, name="footroom")

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        for field in ("p_max_mw", "up_max_mw", "down_max_mw"):
            yield from out_of_range(field, getattr(self, field), 0)
        if self.p_max_mw >= 0:
            yield from out_of_range("p_min_mw", self.p_min_mw, 0, self.p_max_mw)
        yield from out_of_range("energy_cost", self.energy_cost)
