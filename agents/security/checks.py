"""A day's security checks as the DSO wrote them: takes a schedule in and gives controls out."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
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
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.milp.redundancy import needed_rows
from derbid.algorithms.model.fragment import Extent, Follower
from derbid.algorithms.model.program import Floats, Indices, Mask
from derbid.algorithms.model.scaling import Scales, scales_at
from derbid.algorithms.solvers.interface import Solver
from derbid.algorithms.solvers.runtime import Workers
from derbid.market import Day, Scenario

VOLTAGE_MIN, VOLTAGE_MAX, CURRENT = "voltage_min", "voltage_max", "current"
"""The kinds of limit, as they are named in the DSO's rows and in results."""

NO_ROOM = {VOLTAGE_MIN: 0.0, VOLTAGE_MAX: 0.0, CURRENT: 0.0}

_SAME_RATIO = 1e-6
_MANY_LIMITS = 100  # rows of one check, from which it pays to look for those that cannot bind


@attrs.frozen(kw_only=True, eq=False)
class Check:
    """One of the DSO's problems: a period in a scenario.

    Attributes:
        day: The day that is checked.
        period: Counted from 0.
        scenario: Which reserve is called, if any.
        units: The aggregator's, in the order of the DSO's variables.
        drawing: The places among `units` of those that draw power in it, and never inject any.
    """

    day: Day
    period: int
    scenario: Scenario
    units: tuple[Unit, ...]
    drawing: tuple[int, ...] = ()

    @classmethod
    def each(
        cls, day: Day, units: tuple[Unit, ...], draws: Mask | None = None
    ) -> Iterator["Check"]:
        """All checks of a `day` for these `units`, period by period.

        Args:
            draws: Gives their `drawing`, by unit, scenario and period.
        """
        for period in range(day.periods):
            for scenario in day.scenarios:
                drawing = (
                    [] if draws is None else np.flatnonzero(draws[:, scenario, period]).tolist()
                )
                yield cls(
                    day=day, period=period, scenario=scenario, units=units, drawing=(*drawing,)
                )

    @property
    def name(self) -> str:
        """The check as messages name it, with periods counted from 1."""
        return f"period {self.period + 1}, scenario {self.scenario.label}"

    @property
    def mvar_per_mw(self) -> Floats:
        """By unit, the reactive power that the DSO may call for with each MW of output."""
        return np.array([unit.mvar_per_mw() for unit in self.units])

    @property
    def mvar_costs(self) -> Floats:
        """(1c)-(1d): by unit, what one Mvar for the period costs the aggregator, either way."""
        costs = [unit.mvar_cost(self.scenario) for unit in self.units]
        return np.array([self.day.period_hours * cost for cost in costs], dtype=float)

    def pick(self, values: Floats) -> Floats:
        """This check's part of `values`, in any unit, whose last axes are scenario and period."""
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
        """What one per-unit of its row is on this `base`, in MVA or in p.u. of voltage."""
        return base.mw if self.kind == CURRENT else 1.0


def reactive_sizes(model: gp.Model, q_mvar: list[gp.Var], check: Check) -> list[gp.Var]:
    """The size of each reactive power that costs the aggregator. The DSO does not see these."""
    sizes = []
    for n in np.flatnonzero(check.mvar_costs):
        sizes.append(size := model.addVar(name=f"size_mvar[{n}]"))
        model.addLConstr(size >= q_mvar[n], name=f"given[{n}]")
        model.addLConstr(size >= -q_mvar[n], name=f"absorbed[{n}]")
    return sizes


@attrs.frozen(kw_only=True, eq=False)
class CheckFragment:
    """One check as a follower, with the columns of the DSO's controls and its limits by row."""

    check: Check
    follower: Follower
    q_mvar: Indices
    size_mvar: Indices
    bank_steps: Indices
    raised: Indices
    tap: Indices
    limits: dict[int, Limit]

    def placed(self, links: Indices) -> Self:
        """The fragment as its check's follower, on these columns of the leader."""
        costs, cost = self.check.mvar_costs, np.zeros(self.follower.program.columns)
        cost[self.size_mvar] = costs[costs != 0]
        follower = attrs.evolve(
            self.follower,
            name=self.check.name,
            links=links,
            leader_cost=cost,
            subproblem=self.check.period,
        )
        return attrs.evolve(self, follower=follower)

    def is_like(self, other: "CheckFragment") -> bool:
        """Whether their programs differ in nothing but the sides of their rows."""
        mine, theirs = self.follower.program, other.follower.program
        return (
            (self.follower.limits, self.follower.own) == (other.follower.limits, other.follower.own)
            and mine.matrix.shape == theirs.matrix.shape
            and mine.equals(theirs.with_sides(mine.row_lower, mine.row_upper))
            and np.array_equal(np.isinf(mine.row_lower), np.isinf(theirs.row_lower))
            and np.array_equal(np.isinf(mine.row_upper), np.isinf(theirs.row_upper))
            and np.array_equal(mine.row_names, theirs.row_names)
            and np.array_equal(mine.column_names, theirs.column_names)
            and self.limits == other.limits
        )

    def sharing(self, twin: "CheckFragment") -> Self:
        """The fragment with the very matrix, names and limits of one that it is like."""
        own = self.follower.program
        program = twin.follower.program.with_sides(own.row_lower, own.row_upper)
        follower = attrs.evolve(self.follower, program=program)
        return attrs.evolve(self, follower=follower, limits=twin.limits)

    def scales(self, base: Base) -> Scales:
        """What puts the follower, as it was written, on a base. Its objective stays in p.u."""
        program = self.follower.program
        power = np.r_[self.follower.linking, self.q_mvar]
        known = [scales_at(program.columns, (power, base.mw), (self.tap, 1.0))]
        units = [limit.base(base) for limit in self.limits.values()]
        return base.scales(program, known, scales_at(program.rows, (list(self.limits), units)), 1.0)


def _by_matrix(fragments: Sequence[CheckFragment]) -> list[list[CheckFragment]]:
    groups = defaultdict(list)
    for fragment in fragments:
        groups[id(fragment.follower.program.matrix)].append(fragment)
    return list(groups.values())


def _per_unit(fragments: Sequence[CheckFragment], base: Base) -> tuple[CheckFragment, ...]:
    """A matrix that fragments share is scaled once, and stays shared."""
    scaled = {}
    for group in _by_matrix(fragments):
        scales = group[0].scales(base)
        shared = scales.applied_to(group[0].follower.program)
        for fragment in group:
            follower, own = fragment.follower, fragment.follower.program
            program = shared.with_sides(own.row_lower / scales.rows, own.row_upper / scales.rows)
            cost = follower.leader_cost * scales.columns / base.money
            follower = attrs.evolve(follower, program=program, leader_cost=cost)
            scaled[fragment] = attrs.evolve(fragment, follower=follower)
    return tuple(scaled[fragment] for fragment in fragments)


def _screened(
    fragments: Sequence[CheckFragment], reach: Interval | None, room: Mapping[str, float]
) -> tuple[CheckFragment, ...]:
    """Most rows go in one pass for all that share a matrix, and more in a pass for each period."""
    screened = {fragment.check: fragment for fragment in fragments}
    for group in _by_matrix(fragments):
        if reach is None or len(group[0].limits) < _MANY_LIMITS:
            continue
        fewer = _with_rows(group, _rows_to_keep(group, reach, room), reach)
        for _, same in groupby(fewer, lambda fragment: fragment.check.period):
            period = list(same)
            if len(period) < len(group) and len(period[0].limits) >= _MANY_LIMITS:
                period = list(_with_rows(period, _rows_to_keep(period, reach, room), reach))
            screened |= {fragment.check: fragment for fragment in period}
    return tuple(screened.values())


def _rows_to_keep(
    group: Sequence[CheckFragment], reach: Interval, room: Mapping[str, float]
) -> Mask:
    first, limits = group[0].follower, group[0].limits
    links = np.array([each.follower.links for each in group])
    box = reach.lower[links].min(axis=0), reach.upper[links].max(axis=0)
    programs, own = [each.follower.program for each in group], slice(first.limits.rows)
    sides = Interval(
        np.array([each.row_lower[own] for each in programs]),
        np.array([each.row_upper[own] for each in programs]),
    )
    rows, kinds = np.array(list(limits)), np.array([each.kind for each in limits.values()])
    families = [(rows[kinds == kind], amount) for kind, amount in room.items()]
    kept = np.ones(first.program.rows, dtype=bool)
    kept[rows[np.isin(kinds, list(room))]] = False
    kept[needed_rows(first.feasible_set().bounded(first.linking, *box), families, sides)] = True
    return kept


def _with_rows(
    group: Sequence[CheckFragment], kept: Mask, reach: Interval
) -> Iterator[CheckFragment]:
    first = group[0].follower
    shared = first.program.select(np.flatnonzero(kept), np.arange(first.program.columns))
    gone, places = first.program.rows - shared.rows, (kept.cumsum() - 1).tolist()
    limits = {places[row]: limit for row, limit in group[0].limits.items() if kept[row]}
    for fragment in group:
        follower, own = fragment.follower, fragment.follower.program
        program = shared.with_sides(own.row_lower[kept], own.row_upper[kept])
        follower = attrs.evolve(
            follower,
            program=program.bounded(first.linking, *reach.pick(follower.links)),
            limits=Extent(first.limits.rows - gone, first.limits.columns),
            own=Extent(first.own.rows - gone, first.own.columns),
        )
        yield attrs.evolve(fragment, follower=follower, limits=limits)


@attrs.frozen(kw_only=True, eq=False)
class SecuritySubproblems:
    """All of a day's checks, with the tap's ratios, the banks' names and the DSO's corrections.

    Attributes:
        fragments: With every limit. Results are verified against these.
        reach: Bounds on the leader's columns, if they are known.
        essential: The same checks, with only the limits that can bind within that reach.
    """

    day: Day
    fragments: tuple[CheckFragment, ...]
    ratios: Floats
    banks: tuple[str, ...]
    corrections: Floats | None = None
    base: Base = attrs.Factory(Base)
    reach: Interval | None = None
    essential: tuple[CheckFragment, ...] = attrs.Factory(
        lambda self: self.fragments, takes_self=True
    )

    def per_unit(self, base: Base) -> Self:
        """The checks, which must be as the DSO wrote them, on a base."""
        fragments = _per_unit(self.fragments, base)
        return attrs.evolve(self, fragments=fragments, essential=fragments, base=base)

    def within(self, reach: Interval) -> Self:
        """The checks for a leader whose columns keep these bounds."""
        return attrs.evolve(self, reach=reach, essential=_screened(self.fragments, reach, NO_ROOM))

    def screened(self, room: Mapping[str, float]) -> tuple[CheckFragment, ...]:
        """`essential`, with the limits that can bind once any is eased by the room of its kind."""
        return _screened(self.fragments, self.reach, room)

    def rewritten(self, written: Sequence[CheckFragment], corrections: Floats | None) -> Self:
        """With some checks replaced, as the DSO has written them anew for other corrections."""
        scaled = _per_unit(written, self.base)

        def merged(
            old: Sequence[CheckFragment], new: Sequence[CheckFragment]
        ) -> tuple[CheckFragment, ...]:
            return tuple({each.check: each for each in (*old, *new)}.values())

        return attrs.evolve(
            self,
            fragments=merged(self.fragments, scaled),
            essential=merged(self.essential, _screened(scaled, self.reach, NO_ROOM)),
            corrections=corrections,
        )

    @property
    def followers(self) -> tuple[Follower, ...]:
        return tuple(fragment.follower for fragment in self.essential)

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
        """Solve each check again, to see whether these controls are a best response."""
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
