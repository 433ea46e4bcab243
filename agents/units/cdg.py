"""The controllable distributed generator."""

import math
from collections.abc import Iterator
from typing import ClassVar

import attrs
import gurobipy as gp
import numpy as np
from gurobipy import GRB

from derbid.agents.agent import has_own_equations
from derbid.agents.units.unit import ReactiveUnit, UnitVariables, following, option
from derbid.grid.network import Floats
from derbid.grid.validation import Problem, out_of_range
from derbid.market import Day

_COMMITMENT_KEYS = ("initially_on", "min_up_hours", "min_down_hours")
_DIGITS_OF_A_PERIOD = 2  # so that an hour is 12 periods of 0.0833 hours, not 13


@attrs.frozen(kw_only=True, eq=False)
class GeneratorVariables:
    """A generator's output and the reserve that it holds, by period.

    Attributes:
        on, start, stop: Whether it runs in the period, and starts or stops as the period begins.
        before_mw: Its output in the period before the day, as scheduled and with its up and its
            down reserve called. None unless that is carried over midnight.
    """

    output_mw: gp.MVar
    up_reserve_mw: gp.MVar
    down_reserve_mw: gp.MVar
    on: gp.MVar | float = 1.0
    start: gp.MVar | float = 0.0
    stop: gp.MVar | float = 0.0
    before_mw: gp.MVar | None = None


def _whole_rating(generator: "CDG") -> float:
    return max(0.0, generator.p_max_mw)


@attrs.frozen(kw_only=True)
class CDG(ReactiveUnit):
    """A controllable distributed generator, with a cost for each MWh of its scheduled output.

    Its methods share its variables as `generator`.

    Attributes:
        power_factor: The lowest ratio of active to apparent power that the DSO may call for.
        reactive_cost: For each Mvar and hour, in each scenario.
        p_min_mw, p_max_mw: The range of its output while it runs.
        up_max_mw, down_max_mw: The most reserve that it sells; by default `p_max_mw`.
        energy_cost: For each MWh.
        start_cost: For each start, in the case's currency. Without it, the generator is always on.
        initially_on: Whether it runs before a run of days. Either way it may switch at once.
        min_up_hours, min_down_hours: How long it stays on or off, or else until the run ends.
        ramp_mw_per_hour: How fast its output changes, either way.
    """

    kind: ClassVar[str] = "cdg"

    p_min_mw: float = 0.0
    p_max_mw: float
    up_max_mw: float = following(_whole_rating)
    down_max_mw: float = following(_whole_rating)
    energy_cost: float = 0.0
    start_cost: float | None = None
    initially_on: bool = False
    min_up_hours: float = 0.0
    min_down_hours: float = 0.0
    ramp_mw_per_hour: float | None = None

    def constrain(self, model: gp.Model, day: Day) -> UnitVariables:
        generator = self.add_variables(model, day)  # (5a)-(5c)
        hourly_cost = self.energy_cost * generator.output_mw
        if (start_cost := option(self, "start_cost")) is not None:
            generator = self.add_commitment(model, generator, day)  # (U9)-(U10)
            hourly_cost += start_cost / day.period_hours * generator.start
        self.limit_reserve(model, generator)  # (5d)-(5e)
        if (ramp := option(self, "ramp_mw_per_hour")) is not None:
            if day.midnights is not None and not has_own_equations(self, "add_commitment"):
                generator = self.carry_output(model, generator, day)
            self.limit_ramping(model, generator, ramp * day.period_hours)  # (U11)
        return UnitVariables(
            normal_mw=generator.output_mw,
            up_mw=generator.output_mw + generator.up_reserve_mw,
            down_mw=generator.output_mw - generator.down_reserve_mw,
            hourly_cost=hourly_cost,
            highest_mw=self.p_max_mw,
        )

    def add_variables(self, model: gp.Model, day: Day) -> GeneratorVariables:
        """Its output and reserve as variables, within their ratings."""
        return GeneratorVariables(
            output_mw=model.addMVar(day.periods, ub=self.p_max_mw, name="output_mw"),
            up_reserve_mw=model.addMVar(day.periods, ub=self.up_max_mw, name="up_reserve_mw"),
            down_reserve_mw=model.addMVar(day.periods, ub=self.down_max_mw, name="down_reserve_mw"),
        )

    def limit_reserve(self, model: gp.Model, generator: GeneratorVariables) -> None:
        """Output stays in its range when all reserve is called, either way."""
        output = generator.output_mw
        model.addConstr(output + generator.up_reserve_mw <= self.p_max_mw, name="headroom")
        least = self.p_min_mw * generator.on
        model.addConstr(output - generator.down_reserve_mw >= least, name="footroom")

    def add_commitment(
        self, model: gp.Model, generator: GeneratorVariables, day: Day
    ) -> GeneratorVariables:
        """It gives power and reserve only while on, and keeps its minimum times.

        The rows for those are Rajan and Takriti's, which also make starts and stops integral.
        """
        on = model.addMVar(day.periods, vtype=GRB.BINARY, name="on")
        start = model.addMVar(day.periods, ub=1, name="start")
        # With no minimum output, to idle is as good as to stop, and spares the next start.
        stop = model.addMVar(day.periods, ub=float(self.p_min_mw > 0), name="stop")
        was_on = model.addMVar((), ub=1, name="was_on")
        self.carry(model, "on", start=was_on, end=on[-1], initial=self.initially_on, stock=False)
        model.addConstr(start[0] - stop[0] == on[0] - was_on, name="first_switch")
        if day.midnights is not None:
            self._carry_time(model, "hours_left_on", self.min_up_hours, start, 1 * on, day)
            self._carry_time(model, "hours_left_off", self.min_down_hours, stop, 1 - on, day)
        model.addConstr(start[1:] - stop[1:] == on[1:] - on[:-1], name="switch")
        model.addConstr(_within(self.min_up_hours, day) @ start <= on, name="min_up")
        model.addConstr(_within(self.min_down_hours, day) @ stop <= 1 - on, name="min_down")
        up, down = generator.up_reserve_mw, generator.down_reserve_mw
        model.addConstr(generator.output_mw + up <= self.p_max_mw * on, name="output_if_on")
        model.addConstr(up <= self.up_max_mw * on, name="up_if_on")
        model.addConstr(down <= self.down_max_mw * on, name="down_if_on")
        return attrs.evolve(generator, on=on, start=start, stop=stop)

    def _carry_time(
        self, model: gp.Model, name: str, hours: float, switch: gp.MVar, held: gp.MLinExpr, day: Day
    ) -> None:
        """A status is `held` for what midnight leaves of the `hours` since a `switch` to it."""
        length = day.period_hours
        if (least := length * _periods_in(hours, day)) <= length:
            return
        begins, whole = length * np.arange(day.periods), length * day.periods
        left, soon = model.addMVar(2, ub=least, name=name), np.flatnonzero(begins < least - length)
        # Half a period is allowed for rounding, as what is left is a whole number of them.
        allowed = begins[soon] + length / 2 + (least - begins[soon]) * held[soon.tolist()]
        model.addConstr(left[0] <= allowed, name=name)
        remains = (least - whole + begins).clip(0) @ switch
        if least > whole:
            outlasts = model.addMVar((), vtype=GRB.BINARY, name=f"{name}_outlast")
            beyond = model.addMVar((), name=f"{name}_beyond")
            model.addConstr(beyond >= left[0] - whole, name=f"{name}_at_least")
            model.addConstr(beyond <= left[0] - whole * outlasts, name=f"{name}_at_most")
            model.addConstr(beyond <= (least - whole) * outlasts, name=f"{name}_if_any")
            remains += beyond
        model.addConstr(left[1] == remains, name=f"{name}_at_midnight")
        self.carry(model, name, start=left[0], end=left[1], initial=0.0, stock=False)

    def carry_output(
        self, model: gp.Model, generator: GeneratorVariables, day: Day
    ) -> GeneratorVariables:
        """Its last output is carried for the next ramp. Before a run, it is known only if off."""
        output = generator.output_mw[-1]
        lasts = {
            "output_mw": 1 * output,
            "up_called_mw": output + generator.up_reserve_mw[-1],
            "down_called_mw": output - generator.down_reserve_mw[-1],
        }
        initial = 0.0 if not np.isscalar(generator.on) and not self.initially_on else None
        before, after = (model.addMVar(3, ub=self.p_max_mw, name=n) for n in ("before", "after"))
        for place, (name, last) in enumerate(lasts.items()):
            model.addConstr(after[place] == last, name=f"last_{name}")
            self.carry(
                model, name, start=before[place], end=after[place], initial=initial, stock=False
            )
        return attrs.evolve(generator, before_mw=before)

    def limit_ramping(self, model: gp.Model, generator: GeneratorVariables, step_mw: float) -> None:
        """Output, even if reserve is called, is within `step_mw` of that before and after.

        It starts to, and stops from, at most a step or its minimum output, whichever is more.
        """
        output, least, step = generator.output_mw, self.p_min_mw, min(step_mw, self.p_max_mw)
        up, down = output + generator.up_reserve_mw, output - generator.down_reserve_mw
        zero, leap = 0 * output, max(step, least)
        start, stop = zero + generator.start, zero + generator.stop
        ramp = step * (generator.on - start)  # nothing unless it is on in both periods
        rise, fall = ramp + leap * start - least * stop, ramp + leap * stop - least * start
        model.addConstr(up[1:] - output[:-1] <= rise[1:], name="rise_to_call")
        model.addConstr(output[1:] - down[:-1] <= rise[1:], name="rise_from_call")
        model.addConstr(output[:-1] - down[1:] <= fall[1:], name="fall_to_call")
        model.addConstr(up[:-1] - output[1:] <= fall[1:], name="fall_from_call")
        if (before := generator.before_mw) is not None:
            model.addConstr(up[0] - before[0] <= rise[0], name="first_rise")
            model.addConstr(output[0] - before[2] <= rise[0], name="first_rise_from_call")
            model.addConstr(before[0] - down[0] <= fall[0], name="first_fall")
            model.addConstr(before[1] - output[0] <= fall[0], name="first_fall_from_call")
        elif not np.isscalar(generator.on) and not self.initially_on:
            model.addConstr(up[0] <= rise[0], name="first_rise")

    def unused_keys(self) -> tuple[str, ...]:
        return _COMMITMENT_KEYS if self.start_cost is None else ()

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        for field in ("p_max_mw", "up_max_mw", "down_max_mw"):
            yield from out_of_range(field, getattr(self, field), 0)
        if self.p_max_mw >= 0:
            yield from out_of_range("p_min_mw", self.p_min_mw, 0, self.p_max_mw)
        yield from out_of_range("energy_cost", self.energy_cost)
        for field in ("start_cost", "min_up_hours", "min_down_hours", "ramp_mw_per_hour"):
            yield from out_of_range(field, option(self, field) or 0.0, 0)
        for field in _COMMITMENT_KEYS:
            if self.start_cost is None and option(self, field):
                fault, fix = "the generator is always on", "Add start_cost, which may be 0"
                yield Problem(field=field, fault=fault, fix=fix)


def _periods_in(hours: float, day: Day) -> int:
    return math.ceil(round(hours / day.period_hours, _DIGITS_OF_A_PERIOD))


def _within(hours: float, day: Day) -> Floats:
    """By period, that period and those that began less than `hours` before it."""
    count = _periods_in(hours, day)
    return np.tri(day.periods) - np.tri(day.periods, k=-min(max(count, 1), day.periods))
