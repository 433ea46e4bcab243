"""The day as it is known in each period: actual data up to then, and the forecast after."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from derbid.agents.fleet_model import FleetModel
from derbid.agents.game import Game, Models
from derbid.agents.planner import NoPlanError
from derbid.agents.trading.redispatch import Redispatcher
from derbid.agents.units.unit import Unit
from derbid.algorithms.builder import SketchFactory, name_prefix
from derbid.algorithms.coordinator import Status
from derbid.algorithms.milp.intervals import implied_bounds
from derbid.algorithms.model.program import Floats, Indices, Mask, Program
from derbid.grid.validation import InputError
from derbid.market import Day

FEASIBLE = 1e-7
"""In per-unit, how far a solver's point may be beyond a limit."""

_COLUMN_SIDES, _ROW_SIDES = ("lower", "upper"), ("row_lower", "row_upper")


class Dispatch(NamedTuple):
    """Decisions for the whole day, and the model whose columns they are."""

    values: Floats
    fleet: FleetModel


@attrs.frozen(eq=False)
class View:
    """The day as it is known in some period, and the program that dispatches it."""

    dispatcher: Redispatcher
    program: Program

    @classmethod
    def of(cls, dispatcher: Redispatcher) -> "View":
        return cls(dispatcher, dispatcher.program)

    @property
    def fleet(self) -> FleetModel:
        return self.dispatcher.game.fleet

    def after(self, done: Dispatch, periods: int, give: float = 0.0) -> Program:
        """The program in which the first `periods` are as they were, but for a `give`."""
        if not periods:
            return self.program
        stores = [name for name in self.fleet.stored_mwh if name not in self.fleet.by_output]
        columns = _shown(self.fleet, stores, periods)
        values = done.values[_shown(done.fleet, stores, periods)]
        least, most = self.program.lower[columns], self.program.upper[columns]
        if (np.maximum(least - values, values - most) > FEASIBLE).any():
            raise NoPlanError(Status.INFEASIBLE)
        return self.program.bounded(columns, *np.clip([values - give, values + give], least, most))

    def allows(self, done: Dispatch) -> bool:
        """Whether decisions are still possible, and meet the award in full."""
        own, program = self.fleet.program.columns, self.program
        if done.fleet.program.columns != own or not self.dispatcher.meets(done.values):
            return False
        return program.allows(np.pad(done.values[:own], (0, program.columns - own)), FEASIBLE)

    def unaimed(self) -> "View | None":
        if (fleet := self.fleet.unaimed) is None:
            return None
        ends = np.array([each.end for each in fleet.carried])
        program = self.program.bounded(ends, fleet.program.lower[ends], fleet.program.upper[ends])
        game = attrs.evolve(self.dispatcher.game, fleet=fleet)
        return View(attrs.evolve(self.dispatcher, game=game), program)


def _shown(fleet: FleetModel, stores: Sequence[str], periods: int) -> Indices:
    """The columns of the units' output, and of these stores, in the first `periods`."""
    parts = fleet.output_mw, *(fleet.stored_mwh[name] for name in stores)
    return np.concatenate([each[..., :periods] for each in parts], axis=None)


class _Block(NamedTuple):
    """A unit's own equations on the actual day, and where they are in the fleet's."""

    unit: Unit
    program: Program
    columns: Indices
    rows: Indices


class Views:
    """One day's views, between the dispatcher who `expected` it and one who knows the `actual`."""

    def __init__(self, actual: Redispatcher, expected: Redispatcher) -> None:
        self.actual, self.expected = actual, expected

    @cached_property
    def news(self) -> Mask:
        """By period, whether anything that the units or their imbalance depend on is not as
        forecast."""
        game, forecast = self.actual.game, self.expected.game
        names = list(game.day.terms.imbalance_profiles)
        if game.fleet is not forecast.fleet and not game.fleet.program.equals(
            forecast.fleet.program
        ):
            names += self._models.reads(game.day) if self._models.known else [*game.day.profiles]
        return self._differing(names)

    def at(self, period: int, leeway: bool) -> View:
        """The view of a period, in which the units may have the `leeway` to miss their duties."""
        if leeway or self.actual.game.fleet.missed_mwh:
            return self._written(period, leeway)
        if not self.news[period + 1 :].any():
            return View.of(self.actual)
        try:
            mixed = self._mixed(period)
        except InputError:  # the forecast's duties cannot be met after such a start
            raise NoPlanError(Status.INFEASIBLE) from None
        return self._written(period, False) if mixed is None else View(self.actual, mixed)

    @cached_property
    def with_leeway(self) -> FleetModel:
        """The model of the day that is over, if the units may have missed their duties."""
        game = self.actual.game
        return self._models.fleet(game.day.with_leeway(), game.base)

    @cached_property
    def checked(self) -> Game:
        """The actual game with every limit that can bind. Its own checks leave out those that an
        operator who knew the day could not reach."""
        game = self.actual.game
        assert game.inspection is not None
        reach = implied_bounds(self.with_leeway.program)
        return attrs.evolve(game, inspection=game.inspection.within(reach))

    @cached_property
    def _models(self) -> Models:
        return Models(self.actual.game.aggregator)

    def _differing(self, names: Sequence[str]) -> Mask:
        now, then = self.actual.game.day.profiles, self.expected.game.day.profiles
        news = np.zeros(len(now), bool)
        for name in (name for name in names if name in then and name in now):
            news |= ~np.isclose(now[name].to_numpy(), then[name].to_numpy(), 0, 0, equal_nan=True)
        return news

    @cached_property
    def _profiles(self) -> tuple[Floats, Floats]:
        now, then = self.actual.game.day.profiles, self.expected.game.day.profiles
        return now.to_numpy(float), then.reindex(columns=now.columns).to_numpy(float)

    def _known(self, period: int) -> Day:
        day, (now, then) = self.actual.game.day, self._profiles
        values = np.vstack([now[: period + 1], then[period + 1 :]])
        profiles = pd.DataFrame(values, day.profiles.index, day.profiles.columns)
        return attrs.evolve(day, profiles=profiles, dispatched=None)

    def _written(self, period: int, leeway: bool) -> View:
        game, day = self.actual.game, self._known(period)
        day = attrs.evolve(day, dispatched=period) if leeway else day
        try:
            fleet = self._models.fleet(day, game.base)
        except InputError:
            raise NoPlanError(Status.INFEASIBLE) from None
        # With leeway any planned state could be reached, by missing a duty.
        fleet = fleet if fleet.missed_mwh else fleet.ending_near(game.aim)
        spare = np.r_[self.actual.spare[: period + 1], self.expected.spare[period + 1 :]]
        seen = attrs.evolve(game, day=day, fleet=fleet)
        return View.of(attrs.evolve(self.actual, game=seen, known_spare=spare))

    def _mixed(self, period: int) -> Program | None:
        """The view's program, put together from the actual one and the expected one.

        Only units that couple periods write their equations again. None if those differ in more
        than their sides.
        """
        if self._periods is None:
            return None
        now, then = self.actual.program, self.expected.program
        columns, rows = (each <= period for each in self._periods)
        known = dict.fromkeys(("cost", *_COLUMN_SIDES), columns) | dict.fromkeys(_ROW_SIDES, rows)
        mixed = {f: np.where(at, getattr(now, f), getattr(then, f)) for f, at in known.items()}
        fleet, day = self.actual.game.fleet, self._known(period) if self._blocks else None
        ends = [column for each in fleet.carried for column in (each.start, each.end)]
        for unit, actual, columns_at, rows_at in self._blocks:
            assert day is not None
            own = _alone(unit, day)
            if not _same_matrix(own, actual):
                return None
            for side in (*_COLUMN_SIDES, *_ROW_SIDES):
                of_columns = side in _COLUMN_SIDES
                changed = getattr(own, side) != getattr(actual, side)
                at = (columns_at if of_columns else rows_at)[changed]
                if of_columns and np.isin(at, ends).any():  # a state or an aim may narrow those
                    return None
                scales = fleet.column_scales if of_columns else self._row_scales
                mixed[side][at] = getattr(own, side)[changed] / scales[at]
        return attrs.evolve(now, **mixed)

    @cached_property
    def _row_scales(self) -> Floats:
        game = self.actual.game
        return self._models.written(game.day).scales(game.base).rows

    @cached_property
    def _blocks(self) -> list[_Block]:
        """Those of the units that couple periods, and whose profiles are not as forecast."""
        game, blocks = self.actual.game, []
        whole = game.fleet.program
        for unit, couples in zip(game.units, game.fleet.couples_periods, strict=True):
            if couples and self._differing([use.column for use in unit.profile_uses()]).any():
                own = _alone(unit, game.day)
                column = (whole.column_names == own.column_names[0]).argmax()
                row = (whole.row_names == own.row_names[0]).argmax()
                places = column + np.arange(own.columns), row + np.arange(own.rows)
                blocks.append(_Block(unit, own, *places))
        return blocks

    @cached_property
    def _periods(self) -> tuple[Indices, Indices] | None:
        """The period of each column and row, if the days differ only in the `_blocks` and in
        numbers that belong to one period. It is -1 for all others."""
        now, then, fleet = self.actual.program, self.expected.program, self.actual.game.fleet
        if not self._models.known or not _same_matrix(now, then) or now.offset != then.offset:
            return None
        count, own = self.actual.game.day.periods, fleet.program.columns
        of_part = np.full(own, -1)
        of_part[fleet.parts[fleet.output_mw[~fleet.couples_periods]]] = np.arange(count)
        columns = np.r_[of_part[fleet.parts], np.arange(now.columns - own) % count]
        columns[fleet.net_mw.reshape(-1, count)] = np.arange(count)
        columns[fleet.bids] = np.arange(count)
        rows, last = now.ranges_by_row(columns)
        rows = np.where(now.rows_with(fleet.bids.ravel()), last, rows)  # as of the range of a bid
        moved = (now.cost != then.cost) | (now.lower != then.lower) | (now.upper != then.upper)
        shifted = (now.row_lower != then.row_lower) | (now.row_upper != then.row_upper)
        for block in self._blocks:
            moved[block.columns] = shifted[block.rows] = False
        if (columns[moved] < 0).any() or ((rows < 0) | (rows != last))[shifted].any():
            return None
        return columns, rows


def _alone(unit: Unit, day: Day) -> Program:
    with SketchFactory().builder(unit.name) as builder:
        with name_prefix(builder.model, unit.name):
            unit.constrain(builder.model, day)
        return builder.read_linear()


def _same_matrix(one: Program, other: Program) -> bool:
    parts = ("indptr", "indices", "data")
    return one.matrix.shape == other.matrix.shape and all(
        np.array_equal(getattr(one.matrix, part), getattr(other.matrix, part)) for part in parts
    )
