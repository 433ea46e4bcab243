"""The distribution system operator, who checks each period in each scenario: (10)-(20)."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import attrs
import gurobipy as gp
import numpy as np
from gurobipy import GRB

from derbid.agents.agent import Agent, repeated_names, unknown_bus
from derbid.agents.devices import CapacitorBank, LineLimit, TapChanger
from derbid.agents.inspection import Check, CheckFragment, Inspection, reactive_cost
from derbid.agents.schedule import Schedule, SecurityCheck
from derbid.agents.unit import Unit
from derbid.algorithms.backends import pick_solver
from derbid.algorithms.fragment import Follower
from derbid.algorithms.program import Indices, Mask
from derbid.algorithms.sketch import Sketchbook, open_sketchbook
from derbid.grid import Feeder, LinearFlow, Network
from derbid.grid.errors import Problem, out_of_range, refuse
from derbid.grid.feeder import feeder_problems
from derbid.grid.linear_flow import Response
from derbid.grid.network import Complexes, Floats
from derbid.market import Day

DEVIATION_TOLERANCE = 1e-5
"""A reply counts as optimal if its objective (10) is within this of the best."""

_OCTAGON = np.array([1, 1j, (1 + 1j) / math.sqrt(2), (1 - 1j) / math.sqrt(2)])
"""(19): a current's component along each of these directions is limited, both ways."""


@attrs.frozen(kw_only=True, eq=False)
class FeederVariables:
    """The DSO's decisions in one check.

    Attributes:
        p_mw: By unit: the aggregator's decisions, which the DSO takes as given.
        q_mvar: By unit.
        position: One binary for each tap ratio; one of them is on.
        tap, tap_squared: The chosen ratio and its square, both linear in `position`.
    """

    p_mw: gp.MVar
    q_mvar: gp.MVar
    bank_steps: gp.MVar
    position: gp.MVar
    tap: gp.MVar
    tap_squared: gp.MVar


@attrs.frozen(kw_only=True, eq=False)
class DSO(Agent):
    """Keeps the feeder within its limits, and its voltages as near 1 p.u. as it can.

    The equations are multiplied through by the tap ratio, which makes them linear in a one-hot
    tap. A subclass adds a limit by extending `constrain`, or another aim by extending `objective`.
    """

    network: Network = attrs.field(repr=False)
    load_profile: str
    voltage_min: float
    voltage_max: float
    tap: TapChanger
    capacitors: tuple[CapacitorBank, ...] = attrs.field(
        default=(), converter=tuple[CapacitorBank, ...]
    )
    line_limits: tuple[LineLimit, ...] = attrs.field(default=(), converter=tuple[LineLimit, ...])

    def check(self, schedule: Schedule, solver: str = "auto") -> SecurityCheck:
        """Answer a schedule. Among equally good controls, the aggregator's cheapest are taken."""
        with open_sketchbook() as book:
            inspection = self.inspection(book, schedule.day, schedule.units)
        return inspection.check(schedule, pick_solver(solver))

    def constrain(self, model: gp.Model, feeder: FeederVariables, check: Check) -> None:
        self.select_tap(model, feeder)  # (16)
        self.limit_reactive_power(model, feeder, check)  # (13)-(14)
        self.limit_voltages(model, feeder, check)  # (12), (17)
        self.limit_currents(model, feeder, check)  # (19)-(20)

    def add_variables(self, model: gp.Model, p_mw: gp.MVar, check: Check) -> FeederVariables:
        ratios = self.tap.ratios()
        reach = np.where(check.mvar_per_mw > 0, np.inf, 0.0)
        steps = np.array([bank.steps for bank in self.capacitors], dtype=float)
        return FeederVariables(
            p_mw=p_mw,
            q_mvar=model.addMVar(len(reach), -reach, reach, name="q_mvar"),
            bank_steps=model.addMVar(len(steps), ub=steps, vtype=GRB.INTEGER, name="bank_steps"),
            position=model.addMVar(len(ratios), vtype=GRB.BINARY, name="position"),
            tap=model.addMVar(1, ratios[0], ratios[-1], name="tap"),
            tap_squared=model.addMVar(1, ratios[0] ** 2, ratios[-1] ** 2, name="tap_squared"),
        )

    def select_tap(self, model: gp.Model, feeder: FeederVariables) -> None:
        ratios = self.tap.ratios()
        model.addConstr(feeder.position.sum() == 1, name="one_position")
        model.addConstr(feeder.tap == ratios @ feeder.position, name="tap")
        model.addConstr(feeder.tap_squared == ratios**2 @ feeder.position, name="tap_squared")

    def limit_reactive_power(self, model: gp.Model, feeder: FeederVariables, check: Check) -> None:
        able = np.flatnonzero(check.mvar_per_mw)
        if len(able):
            reach = check.mvar_per_mw[able] * feeder.p_mw[able]
            model.addConstr(feeder.q_mvar[able] <= reach, name="most_mvar")
            model.addConstr(feeder.q_mvar[able] >= -reach, name="least_mvar")

    def limit_voltages(self, model: gp.Model, feeder: FeederVariables, check: Check) -> None:
        voltage, (lowest, highest) = self.scaled_voltages(feeder, check), self.voltage_limits(check)
        model.addConstr(voltage >= lowest * feeder.tap, name="voltage_min")
        model.addConstr(voltage <= highest * feeder.tap, name="voltage_max")

    def limit_currents(self, model: gp.Model, feeder: FeederVariables, check: Check) -> None:
        limits = self.current_limits_mva(check)
        if len(limited := np.flatnonzero(np.isfinite(limits))):
            sides = self.flow.current.along(limited, _OCTAGON)
            current = self._scaled(sides, feeder, check)
            most = np.repeat(limits[limited], len(_OCTAGON)) * feeder.tap
            model.addConstr(current <= most, name="current_forward")
            model.addConstr(current >= -most, name="current_backward")

    def objective(self, model: gp.Model, feeder: FeederVariables, check: Check) -> gp.MLinExpr:
        """(10). Dividing by the tap is one product for the whole feeder, not one for each bus.

        The scaled total is booked to the chosen position, whose limit follows from (17).
        """
        ratios, (lowest, highest) = self.tap.ratios(), self.voltage_limits(check)
        error = self.scaled_voltages(feeder, check) - feeder.tap
        deviation = model.addMVar(len(lowest), name="deviation")
        model.addConstr(deviation >= error, name="above")
        model.addConstr(deviation >= -error, name="below")
        booked = model.addMVar(len(ratios), name="booked")
        most = ratios * np.maximum(abs(highest - 1), abs(1 - lowest)).sum()
        model.addConstr(booked.sum() == deviation.sum(), name="total")
        model.addConstr(booked <= most * feeder.position, name="booking")
        return (1 / ratios) @ booked

    def scaled_voltages(self, feeder: FeederVariables, check: Check) -> gp.MLinExpr:
        """(12a): the tap ratio times the voltage, for every bus but the slack."""
        return self._scaled(self.flow.voltage.along(self.circuit.others), feeder, check)

    def voltage_limits(self, check: Check) -> tuple[Floats, Floats]:
        """The lowest and highest voltage for every bus but the slack."""
        buses = len(self.circuit.others)
        return np.full(buses, self.voltage_min), np.full(buses, self.voltage_max)

    def current_limits_mva(self, check: Check) -> Floats:
        """For every branch, its entry in `line_limits` or else its rating."""
        limits = self.network.branches["rating_mva"].to_numpy(float, copy=True)
        for limit in self.line_limits:
            limits[self._branches_of(limit)] = limit.mva
        return limits

    def load_mva(self, day: Day, period: int) -> Complexes:
        """By bus, in MW + j Mvar, for a period counted from 0."""
        buses = self.network.buses
        load = buses["load_mw"].to_numpy(float) + 1j * buses["load_mvar"].to_numpy(float)
        return np.asarray(load * day.profile(self.load_profile)[period], dtype=complex)

    @cached_property
    def circuit(self) -> Feeder:
        return Feeder.of(self.network)

    @cached_property
    def flow(self) -> LinearFlow:
        return LinearFlow.of(self.circuit)

    def inspection(
        self, book: Sketchbook, day: Day, units: tuple[Unit, ...], links: Indices | None = None
    ) -> Inspection:
        """The DSO's fragments. In a game, `links` are the leader's columns of the schedule."""
        refuse(self.unit_problems(units))
        fragments = [
            self._fragment(
                book,
                check,
                np.arange(len(units)) if links is None else links[:, check.scenario, check.period],
            )
            for check in Check.each(day, units)
        ]
        return Inspection(
            day=day,
            fragments=tuple(fragments),
            ratios=self.tap.ratios(),
            banks=tuple(bank.name for bank in self.capacitors),
        )

    def _fragment(self, book: Sketchbook, check: Check, links: Indices) -> CheckFragment:
        with book.sketch("the DSO") as sketch:
            model = sketch.model
            feeder = self.add_variables(model, sketch.inputs(links, "p_mw"), check)
            self.constrain(model, feeder, check)
            limits = sketch.extent()
            objective = self.objective(model, feeder, check)
            own = sketch.extent()
            model.setObjective(reactive_cost(model, feeder.q_mvar, check))
            leader_cost = sketch.cost()
            model.setObjective(objective)
            return CheckFragment(
                check=check,
                follower=Follower(
                    name=check.name,
                    program=sketch.read().linear("the DSO"),
                    links=links,
                    limits=limits,
                    own=own,
                    leader_cost=leader_cost,
                    tolerance=DEVIATION_TOLERANCE,
                ),
                q_mvar=sketch.positions(feeder.q_mvar),
                bank_steps=sketch.positions(feeder.bank_steps),
                position=sketch.positions(feeder.position),
            )

    def _scaled(self, phasors: Response, feeder: FeederVariables, check: Check) -> gp.MLinExpr:
        """The real part of each phasor, times the tap ratio; (12c)-(12d) give the injections."""
        at_units = phasors.per_mva[:, self.network.positions(unit.bus for unit in check.units)]
        at_banks = phasors.per_mva[:, self.network.positions(b.bus for b in self.capacitors)]
        per_step = at_banks.imag * [bank.step_mvar for bank in self.capacitors]
        coefficients = np.column_stack(
            [phasors.no_load.real, at_units.real, at_units.imag * (check.mvar_per_mw > 0), per_step]
        )
        decisions = gp.hstack([feeder.tap_squared, feeder.p_mw, feeder.q_mvar, feeder.bank_steps])
        from_load = phasors.per_mva @ self.load_mva(check.day, check.period).conj()
        return coefficients @ decisions - from_load.real

    def _branches_of(self, limit: LineLimit) -> Mask:
        ends = self.network.branches[["from_bus", "to_bus"]].to_numpy()
        return np.asarray((np.sort(ends) == sorted([limit.from_bus, limit.to_bus])).all(axis=1))

    def unit_problems(self, units: Iterable[Unit]) -> Iterator[Problem]:
        """The units that are not on this feeder."""
        for unit in units:
            yield from unknown_bus(f"bus of {unit.name}", unit.bus, self.network)

    def problems(self) -> Iterator[Problem]:
        yield from feeder_problems(self.network)
        yield from (
            out_of_range("voltage_min", self.voltage_min, 0, 2)
            or out_of_range("voltage_max", self.voltage_max, self.voltage_min, 2, above=True)
        )
        yield from repeated_names("capacitors", (bank.name for bank in self.capacitors))
        for index, bank in enumerate(self.capacitors, start=1):
            yield from unknown_bus(f"capacitors[{index}].bus", bank.bus, self.network)
        lines = [
            f"{min(x.from_bus, x.to_bus)}-{max(x.from_bus, x.to_bus)}" for x in self.line_limits
        ]
        for index, (limit, line) in enumerate(zip(self.line_limits, lines, strict=True)):
            field = f"line_limits[{index + 1}]"
            if not self._branches_of(limit).any():
                fault = f"{self.network.source} has no branch {line} in service"
                yield Problem(field=field, fault=fault, fix="Name the two ends of a branch")
            elif line in lines[:index]:
                yield Problem(field=field, fault=f"{line} has a limit already", fix="Keep one")
