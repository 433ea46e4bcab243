"""Dispatch as the day unfolds: knowing actual data up to each period, and the forecast after."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import attrs
import numpy as np

from derbid.agents.fleet_model import FleetModel
from derbid.agents.game import Game, Models
from derbid.agents.planner import NoPlanError
from derbid.agents.trading.redispatch import Delivery, Redispatcher
from derbid.algorithms.coordinator import Status
from derbid.algorithms.followers.response import BestResponse
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Assembly, Floats, Indices, Mask, Program
from derbid.algorithms.search.state import BilevelPoint
from derbid.grid.validation import InputError

Found = TypeVar("Found")

_FEASIBLE = 1e-7


@attrs.frozen(eq=False)
class _View:
    """The day as it is known in some period, and the program that dispatches it."""

    dispatcher: Redispatcher
    program: Program

    @property
    def fleet(self) -> FleetModel:
        return self.dispatcher.game.fleet

    def after(self, done: "_Done", periods: int) -> Program:
        """The program in which the first `periods` are dispatched as they were."""
        if not periods:
            return self.program
        columns = _shown(self.fleet, periods)
        values = done.values[_shown(done.fleet, periods)]
        least, most = self.program.lower[columns], self.program.upper[columns]
        if (np.maximum(least - values, values - most) > _FEASIBLE).any():
            raise NoPlanError(Status.INFEASIBLE)
        return self.program.fixed(columns, values)

    def unaimed(self) -> "_View | None":
        if (fleet := self.fleet.unaimed) is None:
            return None
        ends = np.array([each.end for each in fleet.carried])
        program = self.program.bounded(ends, fleet.program.lower[ends], fleet.program.upper[ends])
        game = attrs.evolve(self.dispatcher.game, fleet=fleet)
        return _View(attrs.evolve(self.dispatcher, game=game), program)


@attrs.frozen(eq=False)
class _Done:
    """Decisions for the whole day, and the model whose columns they are."""

    values: Floats
    fleet: FleetModel


def _shown(fleet: FleetModel, periods: int) -> Indices:
    """The columns of the schedule in the first `periods`."""
    parts = fleet.output_mw, *fleet.stored_mwh.values()
    return np.concatenate([each[..., :periods] for each in parts], axis=None)


def _aiming(view: _View, attempt: Callable[[_View], Found]) -> Found:
    """A planned state at midnight is given up only if no schedule reaches it."""
    try:
        return attempt(view)
    except NoPlanError as error:
        if error.status is not Status.INFEASIBLE or (free := view.unaimed()) is None:
            raise
        return attempt(free)


class RealTime:
    """An operator who plans the rest of the day anew whenever a period differs from its forecast.

    The award and the cleared prices are known all day.

    Args:
        actual: The dispatcher who would know the whole day.
        forecast: The game that was expected, on the same base; None if that is the actual one.
    """

    def __init__(self, actual: Redispatcher, forecast: Game | None, respect_feeder: bool) -> None:
        self._actual, self._respect_feeder, game = actual, respect_feeder, actual.game
        self._expected = (
            attrs.evolve(actual, game=forecast.aiming_at(game.aim)) if forecast else actual
        )

    def deliver(self, expected: BilevelPoint | None, kept: BilevelPoint | None) -> Delivery:
        """From the strategy's plan as it holds on the forecast, and as it does on the actual day.

        Raises:
            NoPlanError: No schedule is secure, or time ran out.
        """
        actual, forecast = self._actual, self._expected.game
        differs = self._news.any() or not forecast.checks_like(actual.game)
        if differs and forecast.fleet.couples_periods.any():
            delivery = self._unfolding(expected)
        else:
            delivery = self._at_once(actual, kept)
        if actual.meets(delivery.point.values):
            return delivery
        whole_day = _View(actual, actual.program)
        try:
            return (whole_day.unaimed() or whole_day).dispatcher.curtailing(delivery)
        except NoPlanError as error:
            if error.status is not Status.INFEASIBLE:
                raise
            return delivery  # the surplus is one that the units cannot do without

    def _at_once(self, dispatcher: Redispatcher, plan: BilevelPoint | None) -> Delivery:
        try:
            return dispatcher.deliver(plan, self._respect_feeder)
        except NoPlanError as error:
            if error.status is not Status.INFEASIBLE or not (free := dispatcher.game.fleet.unaimed):
                raise
        freed = attrs.evolve(dispatcher, game=attrs.evolve(dispatcher.game, fleet=free))
        return freed.deliver(plan, self._respect_feeder)

    def _unfolding(self, plan: BilevelPoint | None) -> Delivery:
        actual, followers = self._actual, self._actual.game.followers
        plan = plan if plan is not None and actual.meets(plan.values) else None
        start = plan
        if followers and not self._news[0] and self._alike_at_first():
            start = self._at_once(self._expected, plan).point
        delivery = self._walk(start, checked=bool(followers))
        if not followers or actual.meets(delivery.point.values):
            return delivery
        unchecked = self._walk(plan, checked=False).unchecked
        responses = actual.responses(unchecked, followers)
        refused = tuple(index for index, each in enumerate(responses) if each is None)
        return attrs.evolve(delivery, unchecked=unchecked, refused=refused)

    def _alike_at_first(self) -> bool:
        """Whether the first period is as forecast in every profile."""
        days = self._actual.game.day, self._expected.game.day
        first, second = (day.profiles.iloc[0].fillna(0.0) for day in days)
        return bool(first.equals(second))

    def _walk(self, start: BilevelPoint | None, checked: bool) -> Delivery:
        """Period by period. The DSO checks each as it comes."""
        actual, expected = self._actual, self._expected
        done = _Done(start.values if start else np.empty(0), expected.game.fleet)
        view, stands = _View(expected, expected.program), start is not None
        answers: dict[Follower, BestResponse | None] = {}
        for period in range(actual.game.day.periods):
            present = _checks(actual.game, period, period + 1) if checked else []
            try:
                if self._news[period]:
                    view = self._view(period)
                    stands = stands and _holds(view, done)
                if not stands:
                    limits = self._limits(period, present) if self._respect_feeder else []
                    done, stands = self._replanned(view, done, period, limits), True
                responses = actual.responses(done.values, present) if present else []
                if None in responses:
                    done = self._replanned(
                        view, done, period, self._limits(period, present), present
                    )
                    responses = actual.responses(done.values, present)
            except NoPlanError as error:
                if error.status is not Status.INFEASIBLE:
                    raise
                return self._foreseeing(done, period, checked)
            answers |= zip(present, responses, strict=True)
        known = [answers[each] for each in actual.game.followers] if checked else []
        point = BilevelPoint(
            values=done.values,
            responses=tuple(each for each in known if each is not None),
            objective=actual.game.fleet.program.objective(
                done.values[: done.fleet.program.columns]
            ),
        )
        return Delivery(point=actual.at_least_cost(point), unchecked=done.values)

    def _limits(self, period: int, present: list[Follower]) -> list[Follower]:
        """The checks of the present period, and those that are expected after it."""
        game = self._expected.game
        return [*present, *_checks(game, period + 1, game.day.periods)] if present else []

    def _replanned(
        self,
        view: _View,
        done: _Done,
        period: int,
        limits: Sequence[Follower],
        checks: Sequence[Follower] = (),
    ) -> _Done:
        """The rest of the day, within the feeder's `limits` for any controls, whole steps or not,
        and with the DSO's own response in some `checks`."""

        def attempt(view: _View) -> _Done:
            program, dispatcher = view.after(done, period), view.dispatcher
            if limits:
                assembly = Assembly.starting_from(program)
                for each in limits:
                    assembly.include(self._relaxed(each), each.links, f"{each.name}.")
                program = assembly.program()
            if checks:
                return _Done(dispatcher.searched(program, checks).values, view.fleet)
            alike = len(done.values) and done.fleet.program.columns == view.fleet.program.columns
            return _Done(
                dispatcher.nearest(program, done.values if alike else None).values, view.fleet
            )

        return _aiming(view, attempt)

    def _foreseeing(self, done: _Done, period: int, checked: bool) -> Delivery:
        """The units' model has no way to miss a duty. So where their past leaves them none to meet
        it, they are dispatched knowing the day, from a period that is ever further back."""
        actual = self._actual
        actual = actual if checked else attrs.evolve(actual, game=actual.game.unchecked())
        first = period

        def attempt(view: _View) -> Delivery:
            return view.dispatcher.deliver(None, self._respect_feeder, view.after(done, first))

        while True:
            try:
                delivery = _aiming(_View(actual, actual.program), attempt)
                return attrs.evolve(delivery, foreseen_from=first + 1)
            except NoPlanError as error:
                if error.status is not Status.INFEASIBLE or not first:
                    raise
                first = max(first - max(period - first, 1), 0)

    def _relaxed(self, follower: Follower) -> Program:
        if follower not in self._feasible_sets:
            self._feasible_sets[follower] = follower.feasible_set().relaxed()
        return self._feasible_sets[follower]

    @cached_property
    def _feasible_sets(self) -> dict[Follower, Program]:
        return {}

    @cached_property
    def _models(self) -> Models:
        return Models(self._actual.game.aggregator)

    @cached_property
    def _news(self) -> Mask:
        """By period, whether anything that the units or their imbalance depend on is not as
        forecast."""
        game, forecast = self._actual.game, self._expected.game
        now, then, news = game.day.profiles, forecast.day.profiles, np.zeros(game.day.periods, bool)
        names = list(game.day.terms.imbalance_profiles)
        if game.fleet is not forecast.fleet and not game.fleet.program.equals(
            forecast.fleet.program
        ):
            names += self._models.reads(game.day) if self._models.known else list(now.columns)
        for name in (name for name in names if name in then and name in now):
            news |= ~np.isclose(now[name].to_numpy(), then[name].to_numpy(), 0, 0, equal_nan=True)
        return news

    def _view(self, period: int) -> _View:
        """The day with actual data up to this period, and with the forecast after it."""
        actual, expected = self._actual, self._expected
        if not self._news[period + 1 :].any():
            return _View(actual, actual.program)
        if self._periods is not None:
            now, then = actual.program, expected.program
            columns, rows = (each <= period for each in self._periods)
            known = dict.fromkeys(("cost", "lower", "upper"), columns)
            known |= dict.fromkeys(("row_lower", "row_upper"), rows)
            mixed = {f: np.where(at, getattr(now, f), getattr(then, f)) for f, at in known.items()}
            return _View(actual, attrs.evolve(now, **mixed))
        game, later = actual.game, expected.game.day.profiles
        profiles, names = game.day.profiles.astype(float), game.day.profiles.columns
        profiles.iloc[period + 1 :] = later.reindex(columns=names).to_numpy(float)[period + 1 :]
        day = attrs.evolve(game.day, profiles=profiles)
        try:
            fleet = self._models.fleet(day, game.base).ending_near(game.aim)
        except InputError:  # the forecast's duties cannot be met after such a start
            raise NoPlanError(Status.INFEASIBLE) from None
        dispatcher = attrs.evolve(actual, game=attrs.evolve(game, day=day, fleet=fleet))
        return _View(dispatcher, dispatcher.program)

    @cached_property
    def _periods(self) -> tuple[Indices, Indices] | None:
        """The period of each column and row, if the days differ only in numbers that belong to one.

        A view is then put together from the two programs, and the equations are not written again.
        """
        now, then, fleet = self._actual.program, self._expected.program, self._actual.game.fleet
        if not self._models.known or now.matrix.shape != then.matrix.shape:
            return None
        if (now.matrix - then.matrix).data.any() or now.offset != then.offset:
            return None
        count, own = self._actual.game.day.periods, fleet.program.columns
        of_part = np.full(own, -1)
        of_part[fleet.parts[fleet.output_mw[~fleet.couples_periods]]] = np.arange(count)
        columns = np.r_[of_part[fleet.parts], np.arange(now.columns - own) % count]
        columns[fleet.net_mw.reshape(-1, count)] = np.arange(count)
        rows, last = now.ranges_by_row(columns)
        moved = (now.cost != then.cost) | (now.lower != then.lower) | (now.upper != then.upper)
        shifted = (now.row_lower != then.row_lower) | (now.row_upper != then.row_upper)
        if (columns[moved] < 0).any() or ((rows < 0) | (rows != last))[shifted].any():
            return None
        return columns, rows


def _holds(view: _View, done: _Done) -> bool:
    """Whether decisions are still possible, and meet the award in full."""
    dispatcher, program, own = view.dispatcher, view.program, view.fleet.program.columns
    if done.fleet.program.columns != own or not dispatcher.meets(done.values):
        return False
    return program.allows(np.pad(done.values[:own], (0, program.columns - own)), _FEASIBLE)


def _checks(game: Game, first: int, end: int) -> list[Follower]:
    fragments = game.inspection.essential if game.inspection else ()
    return [each.follower for each in fragments if first <= each.check.period < end]
