"""A day's security checks as the DSO wrote them: takes a schedule in and gives controls out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import attrs
import gurobipy as gp
import numpy as np

from derbid.agents.per_unit import Base
from derbid.agents.schedule import Controls, Schedule, SecurityCheck
from derbid.agents.units.unit import Unit
from derbid.algorithms.followers.response import (
    BestResponse,
    ResponseAudit,
    audit_response,
    best_response,
)
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Floats, Indices
from derbid.algorithms.model.scaling import Scales, scales_at
from derbid.algorithms.solvers.interface import Solver
from derbid.algorithms.solvers.runtime import Workers
from derbid.market import Day, Scenario

VOLTAGE_MIN, VOLTAGE_MAX, CURRENT = "voltage_min", "voltage_max", "current"
"""The kinds of limit, as they are named in the DSO's rows and in results."""

_SAME_RATIO = 1e-6


@attrs.frozen(kw_only=True, eq=False)
class Check:
    """One of the DSO's problems: a period, counted from 0, in a scenario."""

    day: Day
    period: int
    scenario: Scenario
    units: tuple[Unit, ...]

    @classmethod
    def each(cls, day: Day, units: tuple[Unit, ...]) -> Iterator["Check"]:
        for period in range(day.periods):
            for scenario in day.scenarios:
                yield cls(day=day, period=period, scenario=scenario, units=units)

    @property
    def name(self) -> str:
        return f"period {self.period + 1}, scenario {self.scenario.label}"

    @property
    def mvar_per_mw(self) -> Floats:
        return np.array([unit.mvar_per_mw() for unit in self.units])

    def pick(self, values: Floats) -> Floats:
        """This check's part of an array whose last axes are scenario and period."""
        return values[..., self.scenario, self.period]


class Limit(NamedTuple):
    """One of the feeder's limits, as results name it.

    Attributes:
        kind: "voltage_min", "voltage_max" or "current".
        element: The bus or line, as "bus 4" or "line 3-4".
        side: Which side of the octagon a row of a current limit states.
    """

    kind: str
    element: str
    side: int = 0

    def base(self, base: Base) -> float:
        """What one per-unit of its row amounts to, in MVA or in p.u. of voltage."""
        return base.mw if self.kind == CURRENT else 1.0


def reactive_cost(model: gp.Model, q_mvar: list[gp.Var], check: Check) -> gp.LinExpr:
    """(1c)-(1d): what the DSO's reactive power costs the aggregator. The DSO does not see it."""
    cost = gp.LinExpr()
    for n, unit in enumerate(check.units):
        if price := unit.mvar_cost(check.scenario):
            size = model.addVar(name=f"size_mvar[{n}]")
            model.addLConstr(size >= q_mvar[n], name=f"given[{n}]")
            model.addLConstr(size >= -q_mvar[n], name=f"absorbed[{n}]")
            cost += check.day.period_hours * price * size
    return cost


@attrs.frozen(kw_only=True, eq=False)
class CheckFragment:
    """One check as a follower, with the columns of the DSO's controls and its limits by row."""

    check: Check
    follower: Follower
    q_mvar: Indices
    bank_steps: Indices
    raised: Indices
    tap: Indices
    limits: dict[int, Limit]

    def scales(self, base: Base) -> Scales:
        """What puts the follower, as it was written, on a base. Its objective stays in p.u."""
        program = self.follower.program
        power = np.r_[self.follower.linking, self.q_mvar]
        known = [scales_at(program.columns, (power, base.mw), (self.tap, 1.0))]
        units = [limit.base(base) for limit in self.limits.values()]
        return base.scales(program, known, scales_at(program.rows, (list(self.limits), units)), 1.0)

    def per_unit(self, base: Base) -> Self:
        follower, scales = self.follower, self.scales(base)
        cost = follower.leader_cost * scales.columns / base.money
        program = scales.applied_to(follower.program)
        return attrs.evolve(
            self, follower=attrs.evolve(follower, program=program, leader_cost=cost)
        )


@attrs.frozen(kw_only=True, eq=False)
class SecuritySubproblems:
    """All of a day's checks, with the tap's ratios, the banks' names and the DSO's corrections."""

    day: Day
    fragments: tuple[CheckFragment, ...]
    ratios: Floats
    banks: tuple[str, ...]
    corrections: Floats | None = None
    base: Base = attrs.Factory(Base)

    def per_unit(self, base: Base) -> Self:
        """The checks, which must be as the DSO wrote them, on a base."""
        fragments = tuple(fragment.per_unit(base) for fragment in self.fragments)
        return attrs.evolve(self, fragments=fragments, base=base)

    @property
    def followers(self) -> tuple[Follower, ...]:
        return tuple(fragment.follower for fragment in self.fragments)

    def check(self, schedule: Schedule, solver: Solver) -> SecurityCheck:
        return self.answer(
            [
                best_response(f.follower, f.check.pick(schedule.p_mw) / self.base.mw, solver)
                for f in self.fragments
            ]
        )

    def audit(
        self, schedule: Schedule, controls: Controls, workers: Workers
    ) -> list[ResponseAudit]:
        """Solve each check again, to see whether these controls are the DSO's answer."""
        steps = np.reshape(
            [controls.bank_steps[bank] for bank in self.banks], (-1, *controls.tap.shape)
        )
        raised = self.ratios[1:, None, None] <= controls.tap + _SAME_RATIO
        power = np.concatenate([schedule.p_mw, controls.q_mvar]) / self.base.mw
        claim = np.concatenate([power, steps, raised, [controls.tap]])
        tasks = [
            (
                f.follower,
                np.r_[f.follower.linking, f.q_mvar, f.bank_steps, f.raised, f.tap],
                f.check.pick(claim),
            )
            for f in self.fragments
        ]
        return workers.map(audit_response, tasks, timed=False)

    def answer(self, responses: Sequence[BestResponse | None]) -> SecurityCheck:
        """The best responses, in the DSO's terms. None stands for an insecure check."""
        deviation = np.full((len(Scenario), self.day.periods), np.nan)
        for fragment, each in zip(self.fragments, responses, strict=True):
            if each is not None:
                deviation[fragment.check.scenario, fragment.check.period] = each.objective
        return SecurityCheck(
            controls=self.controls([None if each is None else each.values for each in responses]),
            deviation=self.day.in_all_scenarios(deviation),
        )

    def controls(self, solutions: Sequence[Floats | None]) -> Controls:
        """The controls among values for each follower's columns."""
        shape = (len(Scenario), self.day.periods)
        tap = np.full(shape, np.nan)
        steps = np.full((len(self.banks), *shape), np.nan)
        q_mvar = np.full((len(self.fragments[0].q_mvar), *shape), np.nan)
        for fragment, values in zip(self.fragments, solutions, strict=True):
            if values is not None:
                at = (..., fragment.check.scenario, fragment.check.period)
                tap[at] = self.ratios[round(values[fragment.raised].sum())]
                steps[at] = values[fragment.bank_steps].round()
                q_mvar[at] = values[fragment.q_mvar] * self.base.mw
        tap, steps, q_mvar = map(self.day.in_all_scenarios, (tap, steps, q_mvar))
        return Controls(
            day=self.day,
            tap=tap,
            bank_steps=dict(zip(self.banks, steps, strict=True)),
            q_mvar=q_mvar,
            corrections=self.corrections,
        )
