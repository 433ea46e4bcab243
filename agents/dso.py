"""The distribution system operator, who checks each period in each scenario: (10)-(20)."""

import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise

import attrs
import gurobipy as gp
import numpy as np
import pandas as pd
from gurobipy import GRB

from derbid.agents.agent import Agent, repeated_names, unknown_bus, wrong_kinds
from derbid.agents.per_unit import Base
from derbid.agents.schedule import CapacitorBank, LineLimit, Schedule, SecurityCheck, TapChanger
from derbid.agents.security.checks import (
    CURRENT,
    VOLTAGE_MAX,
    VOLTAGE_MIN,
    Check,
    CheckFragment,
    Limit,
    SecuritySubproblems,
    reactive_sizes,
)
from derbid.agents.security.templates import write_between_extremes, write_each
from derbid.agents.units.unit import Unit
from derbid.algorithms.builder import ModelFactory, open_factory
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Indices, Mask
from derbid.algorithms.solvers.runtime import pick_solver
from derbid.grid import Feeder, LinearFlow, Network
from derbid.grid.feeder import feeder_problems
from derbid.grid.linear_flow import Response
from derbid.grid.network import Complexes, Floats
from derbid.grid.validation import Problem, out_of_range, refuse, several
from derbid.market import Day, Scenario

DEVIATION_TOLERANCE = 1e-5
"""A response counts as optimal if its objective (10) is within this of the best."""

OCTAGON = np.exp(0.25j * np.pi * np.arange(8)).round(15)
"""(19): a current's component is limited along each of these directions."""


_LIMIT_ROW = re.compile(rf"({VOLTAGE_MIN}|{VOLTAGE_MAX}|{CURRENT})\[([^,\]]+)")


@attrs.frozen(kw_only=True, eq=False)
class FeederVariables:
    """The DSO's decisions in one check.

    They are plain variables, as gurobipy's matrix API is ten times slower on models this small.

    Attributes:
        p_mw: By unit: the aggregator's decisions, which the DSO takes as given.
        q_mvar: By unit.
        bank_steps: By capacitor bank, the steps in service.
        raised: For each step of the tap, a binary that is on if the tap is past it.
        tap, tap_squared: The chosen ratio and its square, both linear in `raised`.
    """

    p_mw: list[gp.Var]
    q_mvar: list[gp.Var]
    bank_steps: list[gp.Var]
    raised: list[gp.Var]
    tap: gp.Var
    tap_squared: gp.Var
    _limits: list[tuple[gp.Constr, Limit]] = attrs.field(factory=list, repr=False)

    def record(self, constraint: gp.Constr, limit: Limit) -> None:
        """Say which `limit` a `constraint` states, so that results can name, value and ease it."""
        self._limits.append((constraint, limit))

    @property
    def positions(self) -> list[gp.LinExpr]:
        """For each ratio, 1 if it is chosen. Branching on `raised` halves the range of ratios."""
        reached = [gp.LinExpr(1.0), *map(gp.LinExpr, self.raised), gp.LinExpr(0.0)]
        return [at - past for at, past in pairwise(reached)]


@attrs.frozen(kw_only=True, eq=False)
class DSO(Agent):
    """Keeps the feeder within its limits, and its voltages as near 1 p.u. as it can.

    The equations are multiplied through by the tap ratio, which makes them linear in a one-hot
    tap. A subclass adds a limit by extending `constrain`, or another aim by extending `objective`.

    Its methods write equations into the gurobipy `model` of one `check`, whose variables are in
    `feeder`. Those that cover a whole `day` open their models from a `book`, for the aggregator's
    `units`.

    Attributes:
        network: The feeder.
        load_profile: The profile that multiplies every load on it.
        voltage_min, voltage_max: In p.u., for every bus but the slack.
        tap: The substation's transformer, whose ratio is the slack bus's voltage.
        capacitors: The banks that the DSO switches.
        line_limits: Limits that replace the network's ratings.
        corrections: For one day, by limit, scenario and period: how many p.u. or MVA tighter than
            the real limit the linear flow is held. The limits are in the order of `limit_labels`.
    """

    network: Network = attrs.field(repr=False)
    load_profile: str
    voltage_min: float
    voltage_max: float
    tap: TapChanger
    capacitors: tuple[CapacitorBank, ...] = attrs.field(default=(), converter=several)
    line_limits: tuple[LineLimit, ...] = attrs.field(default=(), converter=several)
    corrections: Floats | None = attrs.field(default=None, repr=False)

    def check(self, schedule: Schedule, solver: str = "auto") -> SecurityCheck:
        """The best response to a schedule. Ties go to the aggregator's cheapest controls.

        Args:
            schedule: What each unit injects.
            solver: "highs", "gurobi" or "auto".
        """
        with open_factory() as book:
            inspection = self.inspection_of(book, schedule.day, schedule.units, schedule.p_mw < 0)
        costs = (10 * unit.mvar_cost(each) for unit in schedule.units for each in Scenario)
        size = abs(schedule.p_mw).sum(axis=0).max() or abs(_rated_load_mva(self.network)).sum()
        return inspection.per_unit(Base.of(size, max(costs))).check(schedule, pick_solver(solver))

    def constrain(self, model: gp.Model, feeder: FeederVariables, check: Check) -> None:
        """Write all of its limits. A subclass extends this to add one."""
        self.select_tap(model, feeder)  # (16)
        self.limit_reactive_power(model, feeder, check)  # (13)-(14)
        self.limit_voltages(model, feeder, check)  # (12), (17)
        self.limit_currents(model, feeder, check)  # (19)-(20)

    def add_variables(self, model: gp.Model, p_mw: list[gp.Var], check: Check) -> FeederVariables:
        """The controls as variables, beside `p_mw`, the units' outputs."""
        ratios = self.tap.ratios()
        reach = np.where(check.mvar_per_mw > 0, np.inf, 0.0)
        return FeederVariables(
            p_mw=p_mw,
            q_mvar=[model.addVar(-mvar, mvar, name=f"q_mvar[{n}]") for n, mvar in enumerate(reach)],
            bank_steps=[
                model.addVar(ub=bank.steps, vtype=GRB.INTEGER, name=f"bank_steps[{n}]")
                for n, bank in enumerate(self.capacitors)
            ],
            raised=[model.addVar(vtype=GRB.BINARY, name=f"tap_reaches[{k}]") for k in ratios[1:]],
            tap=model.addVar(ratios[0], ratios[-1], name="tap"),
            tap_squared=model.addVar(ratios[0] ** 2, ratios[-1] ** 2, name="tap_squared"),
        )

    def select_tap(self, model: gp.Model, feeder: FeederVariables) -> None:
        """(16): the tap has exactly one of its ratios."""
        for step, (lower, higher) in enumerate(pairwise(feeder.raised)):
            model.addLConstr(lower >= higher, name=f"tap_order[{step}]")
        for name, power in (("tap", 1), ("tap_squared", 2)):
            values = self.tap.ratios() ** power
            chosen = gp.LinExpr(np.diff(values).tolist(), feeder.raised) + values[0]
            model.addLConstr(getattr(feeder, name) == chosen, name=name)

    def limit_reactive_power(self, model: gp.Model, feeder: FeederVariables, check: Check) -> None:
        """(13)-(14): each unit's reactive power stays within its power factor."""
        for n in np.flatnonzero(check.mvar_per_mw):
            size = -feeder.p_mw[n] if n in check.drawing else feeder.p_mw[n]
            reach = check.units[n].mvar_per_mw() * size
            model.addLConstr(feeder.q_mvar[n] <= reach, name=f"most_mvar[{n}]")
            model.addLConstr(feeder.q_mvar[n] >= -reach, name=f"least_mvar[{n}]")

    def limit_voltages(self, model: gp.Model, feeder: FeederVariables, check: Check) -> None:
        """(17): the linear voltages stay within their limits."""
        voltages, limits = self.scaled_voltages(feeder, check), self.linear_limits(check)[:2]
        for (bus, voltage), lowest, highest in zip(voltages.items(), *limits, strict=True):
            for kind, sense, pu in ((VOLTAGE_MIN, ">", lowest), (VOLTAGE_MAX, "<", highest)):
                row = model.addLConstr(voltage, sense, feeder.tap * pu, f"{kind}[{bus}]")
                feeder.record(row, Limit(kind, f"bus {bus}"))

    def limit_currents(self, model: gp.Model, feeder: FeederVariables, check: Check) -> None:
        """(19)-(20): each linear current stays within an octagon round its limit."""
        *_, limits = self.linear_limits(check)
        if not len(rated := np.flatnonzero(np.isfinite(limits))):
            return
        along = self.flow.current.along(rated, OCTAGON)
        coefficients, decisions, from_load = self._scaled(along, feeder, check)
        matrix = np.column_stack([coefficients, -np.repeat(limits[rated], len(OCTAGON))])
        lines = np.array(self.network.derived(Network.branch_names))[rated].tolist()
        sides = [(line, side) for line in lines for side in range(len(OCTAGON))]
        rows = model.addMConstr(matrix, [*decisions, feeder.tap], "<", from_load).tolist()
        model.setAttr("ConstrName", rows, [f"{CURRENT}[{line},{side}]" for line, side in sides])
        for row, (line, side) in zip(rows, sides, strict=True):
            feeder.record(row, Limit(CURRENT, f"line {line}", side))

    def objective(self, model: gp.Model, feeder: FeederVariables, check: Check) -> gp.LinExpr:
        """(10). Dividing by the tap is one product for the whole feeder, not one for each bus.

        The scaled total is booked to the chosen ratio, up to a limit that follows from (17).
        """
        deviations = []
        for bus, voltage in self.scaled_voltages(feeder, check).items():
            deviations.append(deviation := model.addVar(name=f"deviation[{bus}]"))
            model.addLConstr(deviation + feeder.tap, ">", voltage, f"above[{bus}]")
            model.addLConstr(feeder.tap - deviation, "<", voltage, f"below[{bus}]")
        room = 2e-4 * len(deviations)  # so that (17) alone binds, even with all buses at a limit
        most = abs(np.array(self.linear_limits(check)[:2]) - 1).max(axis=0).sum() + room
        ratios = self.tap.ratios()
        booked = [model.addVar(name=f"booked[{ratio}]") for ratio in ratios]
        model.addLConstr(gp.quicksum(booked) == gp.quicksum(deviations), name="total")
        for ratio, share, chosen in zip(ratios, booked, feeder.positions, strict=True):
            model.addLConstr(share <= chosen * ratio * most, name=f"booking[{ratio}]")
        return gp.LinExpr((1 / ratios).tolist(), booked)

    def scaled_voltages(self, feeder: FeederVariables, check: Check) -> dict[int, gp.LinExpr]:
        """(12a): the tap ratio times the voltage, for every bus but the slack."""
        coefficients, decisions, from_load = self._scaled(self.flow.voltage, feeder, check)
        others = self.circuit.others
        buses, rows = self.network.buses.index[others].tolist(), coefficients[others].tolist()
        terms = zip(buses, rows, from_load[others].tolist(), strict=True)
        return {bus: gp.LinExpr(row, decisions) - load for bus, row, load in terms}

    def voltage_limits(self, check: Check) -> tuple[Floats, Floats]:
        """The lowest and highest voltage in p.u., for every bus but the slack."""
        buses = len(self.network.buses) - 1
        return np.full(buses, self.voltage_min), np.full(buses, self.voltage_max)

    def current_limits_mva(self, check: Check) -> Floats:
        """For every branch, its entry in `line_limits` or else its rating."""
        limits = self.network.branches["rating_mva"].to_numpy(float, copy=True)
        for limit in self.line_limits:
            limits[self._branches_of(limit)] = limit.mva
        return limits

    def linear_limits(self, check: Check) -> tuple[Floats, Floats, Floats]:
        """The lowest and highest voltages and the currents that the linear flow is held to."""
        (lowest, highest), currents = self.voltage_limits(check), self.current_limits_mva(check)
        if self.corrections is None:
            return lowest, highest, currents
        low, high, line = np.split(check.pick(self.corrections), [len(lowest), 2 * len(lowest)])
        return lowest + low, highest - high, currents - line

    @property
    def limit_labels(self) -> pd.MultiIndex:
        """Each `limit` with its `element`: the lowest voltages, the highest, then the currents."""
        return self.network.derived(_limit_labels)

    def load_mva(self, day: Day, period: int) -> Complexes:
        """By bus, in MW + j Mvar, for a `period` counted from 0."""
        share = day.profile(self.load_profile)[period]
        return np.asarray(share * _rated_load_mva(self.network), dtype=complex)

    @property
    def circuit(self) -> Feeder:
        """The network's admittances, as its tables are now."""
        return self.network.derived(Feeder.of)

    @property
    def flow(self) -> LinearFlow:
        """The feeder's linear flow."""
        return self.network.derived(_linear_flow)

    def inspection(
        self,
        book: ModelFactory,
        day: Day,
        units: tuple[Unit, ...],
        links: Indices | None = None,
        draws: Mask | None = None,
    ) -> SecuritySubproblems:
        """The DSO's fragments.

        Args:
            links: In a game, the leader's columns of the schedule.
            draws: By unit, scenario and period, where reactive power goes with a negative output.
        """
        refuse(self.unit_problems(units))
        fragments = self._fragments(book, list(Check.each(day, units, draws)))
        if links is None:
            shape = (len(Scenario), day.periods, len(units))
            links = np.moveaxis(np.broadcast_to(np.arange(len(units)), shape), -1, 0)
        return SecuritySubproblems(
            day=day,
            fragments=tuple(
                f.placed(links[:, f.check.scenario, f.check.period]) for f in fragments
            ),
            ratios=self.tap.ratios(),
            banks=tuple(bank.name for bank in self.capacitors),
            corrections=self.corrections,
        )

    def inspection_of(
        self,
        book: ModelFactory,
        day: Day,
        units: tuple[Unit, ...],
        negative: Mask,
        links: Indices | None = None,
    ) -> SecuritySubproblems:
        """`inspection`, given which outputs are `negative`, by unit, scenario and period.

        Args:
            links: As in `inspection`.
        """
        draws = negative & np.array([unit.mvar_per_mw() != 0 for unit in units])[:, None, None]
        # An override of `inspection` need not take `draws` unless some unit does.
        return self.inspection(book, day, units, links, *([draws] if draws.any() else []))

    def reinspection(self, book: ModelFactory, earlier: SecuritySubproblems) -> SecuritySubproblems:
        """`inspection`, given the `earlier` one of the same DSO with other corrections."""
        before, now = (0.0 if c is None else c for c in (earlier.corrections, self.corrections))
        moved = np.not_equal(before, now)
        stale = [old for old in earlier.fragments if moved.any() and old.check.pick(moved).any()]
        written = self._fragments(book, [old.check for old in stale])
        placed = [new.placed(old.follower.links) for old, new in zip(stale, written, strict=True)]
        return earlier.rewritten(placed, self.corrections)

    def _fragments(self, book: ModelFactory, checks: Sequence[Check]) -> list[CheckFragment]:
        write = partial(self._fragment, book)
        if not checks or any(getattr(type(self), n) is not own for n, own in _EQUATIONS.items()):
            return write_each(checks, write)
        loads = [self.load_mva(checks[0].day, period) for period in range(checks[0].day.periods)]
        return write_between_extremes({check: self._kind(check) for check in checks}, loads, write)

    def _kind(self, check: Check) -> Hashable:
        """All that the DSO's own equations take from a check, other than its load."""
        limits = np.concatenate(self.linear_limits(check)).tobytes()
        return limits, check.drawing, tuple(check.mvar_costs != 0)

    def _fragment(self, book: ModelFactory, check: Check) -> CheckFragment:
        """The check's model, which is yet to be placed in a game."""
        with book.builder("the DSO") as builder:
            model, links = builder.model, np.arange(len(check.units))
            feeder = self.add_variables(model, builder.linking(links, "p_mw").tolist(), check)
            self.constrain(model, feeder, check)
            limits = builder.extent()
            objective = self.objective(model, feeder, check)
            own = builder.extent()
            sizes = reactive_sizes(model, feeder.q_mvar, check)
            builder.minimise(objective, "objective")
            program = builder.read_linear()
            return CheckFragment(
                check=check,
                follower=Follower(
                    name=check.name,
                    program=program,
                    links=links,
                    limits=limits,
                    own=own,
                    leader_cost=np.zeros(program.columns),
                    tolerance=DEVIATION_TOLERANCE,
                ),
                q_mvar=builder.positions(feeder.q_mvar),
                size_mvar=builder.positions(sizes),
                bank_steps=builder.positions(feeder.bank_steps),
                raised=builder.positions(feeder.raised),
                tap=builder.positions([feeder.tap]),
                limits=_limits_by_row(feeder, program.row_names[: limits.rows]),
            )

    def _scaled(
        self, phasors: Response, feeder: FeederVariables, check: Check
    ) -> tuple[Floats, list[gp.Var], Floats]:
        """Each phasor's real part times the tap ratio, as `coefficients @ decisions - from_load`.

        (12c)-(12d) give the injections.
        """
        buses = self.network.positions(
            [u.feeder_bus for u in check.units] + [b.bus for b in self.capacitors]
        )
        at_units, at_banks = np.split(phasors.columns(buses), [len(check.units)], axis=1)
        per_step = at_banks.imag * [bank.step_mvar for bank in self.capacitors]
        coefficients = np.column_stack(
            [phasors.no_load.real, at_units.real, at_units.imag * (check.mvar_per_mw > 0), per_step]
        )
        decisions = [feeder.tap_squared, *feeder.p_mw, *feeder.q_mvar, *feeder.bank_steps]
        return coefficients, decisions, phasors.change(self.load_mva(check.day, check.period)).real

    def _branches_of(self, limit: LineLimit) -> Mask:
        ends = self.network.branches[["from_bus", "to_bus"]].to_numpy()
        return np.asarray((np.sort(ends) == sorted([limit.from_bus, limit.to_bus])).all(axis=1))

    def unit_problems(self, units: Iterable[Unit]) -> Iterator[Problem]:
        """The units that are not on this feeder."""
        for unit in units:
            yield from unknown_bus(f"bus of {unit.name}", unit.bus, self.network)

    def problems(self) -> Iterator[Problem]:
        if wrong := [
            *wrong_kinds("capacitors", self.capacitors, CapacitorBank),
            *wrong_kinds("line_limits", self.line_limits, LineLimit),
        ]:
            yield from wrong
            return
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


# A DSO that overrides none of these writes each check from its load and its limits alone.
_EQUATIONS = {
    name: getattr(DSO, name)
    for name in (
        *("add_variables", "constrain", "select_tap", "limit_reactive_power", "limit_voltages"),
        *("limit_currents", "objective", "scaled_voltages", "_scaled"),
    )
}


def _linear_flow(network: Network) -> LinearFlow:
    return LinearFlow.of(network.derived(Feeder.of))


def _rated_load_mva(network: Network) -> Complexes:
    mw, mvar = (network.buses[column].to_numpy(float) for column in ("load_mw", "load_mvar"))
    return np.asarray(mw + 1j * mvar, dtype=complex)


def _limit_labels(network: Network) -> pd.MultiIndex:
    buses = [f"bus {bus}" for bus in network.buses.index[network.derived(Feeder.of).others]]
    labels = [(limit, bus) for limit in (VOLTAGE_MIN, VOLTAGE_MAX) for bus in buses]
    labels += [(CURRENT, f"line {name}") for name in network.derived(Network.branch_names)]
    return pd.MultiIndex.from_tuples(labels, names=["limit", "element"])


def _limits_by_row(feeder: FeederVariables, names: Iterable[str]) -> dict[int, Limit]:
    """Those that were recorded, and any other row that is named like one of the DSO's own."""
    limits = {constraint.index: limit for constraint, limit in feeder._limits}
    for row, name in enumerate(names):
        if row not in limits and (match := _LIMIT_ROW.match(name)):
            limits[row] = Limit(match[1], f"{'line' if match[1] == CURRENT else 'bus'} {match[2]}")
    return limits
