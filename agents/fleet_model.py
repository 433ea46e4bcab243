"""The aggregator's problem as arrays: where its decisions are, and how it meets other days."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import attrs
import numpy as np
from scipy.sparse.csgraph import connected_components

from derbid.agents.per_unit import Base
from derbid.algorithms.milp.intervals import implied_bounds
from derbid.algorithms.model.program import Assembly, Floats, Indices, Mask, Program, diagonal
from derbid.algorithms.model.scaling import Scales, scales_at
from derbid.grid.validation import InputError, Problem
from derbid.market.day import State

_DIGITS = 9  # of a state in per-unit; the rest is a solver's noise
_STRAY = 1e-6  # in per-unit, how far a state may be outside its range


class AwardColumns(NamedTuple):
    """Where the `AwardVariables` are in a plan."""

    flexible_mw: Indices
    curtailed_mw: Indices
    up_mw: Indices
    down_mw: Indices


class Carried(NamedTuple):
    """A part of a unit's state, as in `Unit.carry`, with the columns of its start and end."""

    unit: str
    name: str
    start: int
    end: int
    initial: float | None
    stock: bool

    def given(self, state: State, suffix: str = "") -> float | None:
        return state.get(self.unit, {}).get(self.name + suffix)


class LaterDay(NamedTuple):
    """A program whose first columns are those of a later day's fleet, and its cost's weight."""

    fleet: "FleetModel"
    program: Program
    weight: float


def _no_columns() -> Indices:
    return np.empty(0, dtype=np.intp)


@attrs.frozen(kw_only=True, eq=False)
class FleetModel:
    """The aggregator's problem without revenue, and the columns of its decisions.

    Attributes:
        bids, award: By term and period, and as in `AwardVariables.stacked`.
        output_mw, hourly_cost, stored_mwh, without_range: As in `FleetVariables`.
        net_mw, hourly_fees: As from `Aggregator.connect`.
        missed_mwh: For each unit with `Leeway`, its shortage and its excess by period.
        by_output: Those that miss duties by their output, whatever they store.
        later: The columns of later days.
        unaimed: The same model with its end left open, if this one aims at a state.
        column_scales: What one unit of each column amounts to.
    """

    program: Program
    bids: Indices
    award: Indices
    output_mw: Indices
    hourly_cost: Indices
    stored_mwh: dict[str, Indices]
    without_range: tuple[str, ...] = ()
    net_mw: Indices = attrs.field(factory=_no_columns)
    hourly_fees: Indices = attrs.field(factory=_no_columns)
    carried: tuple[Carried, ...] = ()
    missed_mwh: dict[str, Indices] = attrs.field(factory=dict)
    by_output: tuple[str, ...] = ()
    later: Indices = attrs.field(factory=_no_columns)
    unaimed: "FleetModel | None" = None
    column_scales: Floats = attrs.field()

    @column_scales.default
    def _unscaled(self) -> Floats:
        return np.ones(self.program.columns)

    def notes(self) -> Iterator[str]:
        """What a result's reader should know of the units' equations."""
        for name in self.without_range:
            yield (
                f"The unit {name} adds nothing to the range of the bid, so it may stand idle. "
                "Give its UnitVariables a lowest_mw if it buys, and a highest_mw if it sells."
            )

    @property
    def award_columns(self) -> AwardColumns:
        return AwardColumns(*self.award)

    @property
    def joint_columns(self) -> Indices:
        """Those that belong to no one unit. A row without any is a unit's own."""
        joint = self.bids, self.award, self.net_mw, self.hourly_fees, self.later
        return np.concatenate(joint, axis=None)

    @property
    def levels(self) -> list[Indices]:
        """The columns by which a schedule shows more than the units' output."""
        return [*self.stored_mwh.values(), *self.missed_mwh.values()]

    def costs_of(self, units: Mask) -> Indices:
        """By period, the columns of these units' hourly costs, and those of the fees."""
        return np.vstack([self.hourly_cost[units], self.hourly_fees.reshape(-1, len(self.bids.T))])

    def reach(self) -> float:
        """The most that the units can inject or draw in any period, each way counted alike."""
        return float(abs(self.output_range).max(axis=(0, 2)).sum(axis=0).max())

    @cached_property
    def output_range(self) -> Floats:
        """The least and the most output, by unit, scenario and period; 0 if there is no limit."""
        ends = np.array(implied_bounds(self.program))[:, self.output_mw]
        return np.where(np.isfinite(ends), ends, 0.0)

    def scales(self, base: Base) -> Scales:
        """What puts the program, as it was written, on a base."""
        count = self.program.columns
        power = self.award, self.output_mw, self.net_mw, *self.levels
        money = np.r_[self.hourly_cost.ravel(), self.hourly_fees]
        known = [
            scales_at(count, *((columns, base.mw) for columns in power)),
            scales_at(count, (self.bids, base.bid_terms), (money, base.money)),
        ]
        return base.scales(self.program, known, scales_at(self.program.rows), base.money)

    def per_unit(self, base: Base) -> Self:
        scales = self.scales(base)
        return attrs.evolve(
            self, program=scales.applied_to(self.program), column_scales=scales.columns
        )

    @cached_property
    def couples_periods(self) -> Mask:
        """By unit, whether what it does in one period limits what it can do in another."""
        return np.array([len(set(each)) < len(each) for each in self.parts[self.output_mw[:, 0]]])

    @cached_property
    def parts(self) -> Indices:
        """For each column, a label that it shares with those that a unit's own rows tie it to."""
        rows = abs(self.program.matrix[np.flatnonzero(~self.program.rows_with(self.joint_columns))])
        return np.asarray(connected_components(rows.T @ rows, directed=False)[1], dtype=np.intp)

    def starting(self, state: State) -> Self:
        """The model with its start fixed at this state, and else at the units' initial one."""
        values = ((each, each.given(state)) for each in self.carried)
        known = {
            c: c.initial if x is None else x for c, x in values if (x, c.initial) != (None,) * 2
        }
        if not known:
            return self
        program, columns = self.program, np.array([each.start for each in known])
        wanted = np.array(list(known.values()), dtype=float) / self.column_scales[columns]
        fitting = wanted.clip(program.lower[columns], program.upper[columns])
        for place in np.flatnonzero(~(abs(wanted - fitting) <= _STRAY)):
            each, value = list(known.items())[place]
            fault = f"the day cannot start with {value:g}"
            fix = "Start from a state that this case's units can have"
            raise InputError(Problem(field=f"{each.name} of {each.unit}", fault=fault, fix=fix))
        return attrs.evolve(self, program=program.bounded(columns, fitting, fitting))

    def ending_near(self, aim: State) -> "FleetModel":
        """The model that ends with these stocks, and with no more than this of anything else."""
        known = {each: x for each in self.carried if (x := each.given(aim)) is not None}
        if not known:
            return self
        program, columns = self.program, np.array([each.end for each in known])
        lower, upper = program.lower[columns], program.upper[columns]
        most = (np.array(list(known.values())) / self.column_scales[columns]).clip(lower, upper)
        least = np.where([each.stock for each in known], most, lower)
        return attrs.evolve(self, program=program.bounded(columns, least, most), unaimed=self)

    def start_state(self, values: Floats) -> State:
        """The state in which these decisions begin, but for parts that were left open."""
        lower, upper = self.program.lower, self.program.upper
        known = (c for c in self.carried if c.stock or lower[c.start] == upper[c.start])
        return self._state({each: each.start for each in known}, values)

    def end_state(self, values: Floats, stocks_only: bool = False) -> State:
        """The state in which these decisions leave the units."""
        return self._state({c: c.end for c in self.carried if c.stock or not stocks_only}, values)

    @property
    def fixed_end(self) -> State | None:
        """The state in which the units end whatever they do; None if that depends on the day."""
        lower, upper = self.program.lower, self.program.upper
        fixed = all(lower[each.end] == upper[each.end] for each in self.carried)
        return self.end_state(lower) if fixed else None

    def _state(self, columns: Mapping[Carried, int], values: Floats) -> State:
        program, at = self.program, np.array(list(columns.values()), dtype=np.intp)
        clean = np.where(program.integer[at], values[at].round(), values[at].round(_DIGITS))
        amounts = clean.clip(program.lower[at], program.upper[at]) * self.column_scales[at] + 0.0
        state: dict[str, dict[str, float]] = {}
        for each, amount in zip(columns, amounts.tolist(), strict=True):
            state.setdefault(each.unit, {})[each.name] = amount
        return state

    def followed_by(
        self, days: Sequence[LaterDay], prices: Mapping[Carried, float] | None = None
    ) -> Self:
        """The model with later days, each of which starts where the one before ends.

        Args:
            prices: In the program's money, for each unit by which a part of the state rises from
                the first day's start to the last one's end.
        """
        assembly, scales = Assembly.starting_from(self.program), self.column_scales
        ends = {each[:2]: each.end for each in self.carried}
        for number, (fleet, program, weight) in enumerate(days, 1):
            columns = assembly.include(program, prefix=f"day+{number}.")
            assembly.add_cost(columns, weight * program.cost)
            assembly.offset += weight * program.offset
            further = np.ones(program.columns - fleet.program.columns)
            scales = np.r_[scales, fleet.column_scales, further]
            shared = [each for each in fleet.carried if each[:2] in ends]
            last = np.array([ends[each[:2]] for each in shared], dtype=np.intp)
            first = columns[[each.start for each in shared]]
            terms = [
                (diagonal(scales[last] / scales[first]), last),
                (diagonal(-1, len(last)), first),
            ]
            names = [f"midnight{number}.{each.unit}.{each.name}" for each in shared]
            assembly.add_rows(names, terms, 0.0, 0.0)
            ends = {each[:2]: int(columns[each.end]) for each in fleet.carried}
        for each, price in (prices or {}).items():
            both = np.array([each.start, ends[each[:2]]])
            assembly.add_cost(both, price * scales[both] * [-1, 1])
        later = np.r_[self.later, self.program.columns : assembly.columns].astype(np.intp)
        return attrs.evolve(self, program=assembly.program(), column_scales=scales, later=later)
