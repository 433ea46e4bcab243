"""Dispatch as the day unfolds: knowing actual data up to each period, and the forecast after."""

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np

from derbid.agents.game import Game
from derbid.agents.planner import NoPlanError
from derbid.agents.trading.imbalance import real_prices
from derbid.agents.trading.redispatch import Delivery, Redispatcher, unless_infeasible
from derbid.agents.trading.refusal import may_come_to_refuse, refused_at
from derbid.agents.trading.views import FEASIBLE, Dispatch, View, Views
from derbid.algorithms.coordinator import Status
from derbid.algorithms.followers.response import BestResponse
from derbid.algorithms.milp.parts import solve_large
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Assembly, Floats, Mask, Program
from derbid.algorithms.search.state import BilevelPoint

_NOISE = 1e-9  # in per-unit
_HASTE = 0.1  # a duty that is given up as the day begins weighs so much more than at its end


class RealTime:
    """An operator who plans the rest of the day anew whenever a period differs from its forecast.

    The award and the market that it was cleared in are known all day.

    Args:
        actual: The dispatcher who would know the whole day.
        forecast: The game that was expected, on the same base; None if that is the actual one.
    """

    def __init__(self, actual: Redispatcher, forecast: Game | None, respect_feeder: bool) -> None:
        self._actual, self._respect_feeder, game = actual, respect_feeder, actual.game
        self._expected = actual
        if forecast is not None:
            expected = attrs.evolve(forecast.aiming_at(game.aim), auction=game.auction)
            self._expected = attrs.evolve(actual, game=expected)
        self._views = Views(actual, self._expected)

    def deliver(self, expected: BilevelPoint | None, kept: BilevelPoint | None) -> Delivery:
        """From the strategy's plan as it holds on the forecast, and as it does on the actual day.

        Raises:
            NoPlanError: No schedule is secure, or time ran out.
        """
        game, forecast, news = self._actual.game, self._expected.game, self._views.news.any()
        differs = news or not forecast.checks_like(game)
        if differs and (forecast.fleet.couples_periods.any() or game.fleet.missed_mwh):
            return self._unfolding(expected)
        if not news:
            return self._at_once(self._actual, kept)[0]
        with unless_infeasible():
            return self._at_once(self._actual, kept)[0]
        return self._unfolding(expected)

    def _at_once(
        self, dispatcher: Redispatcher, plan: BilevelPoint | None
    ) -> tuple[Delivery, Mask]:
        """The delivery of a day that holds no surprise, and all that the market refuses of it."""
        while True:
            delivery, refused = _priced(dispatcher, self._aiming(dispatcher, plan))
            if not (refused & ~dispatcher.refused).any():
                return delivery, dispatcher.refused
            dispatcher = attrs.evolve(dispatcher, refused=dispatcher.refused | refused)

    def _aiming(self, dispatcher: Redispatcher, plan: BilevelPoint | None) -> Delivery:
        """A planned state at midnight is given up only if no schedule reaches it."""
        if (free := dispatcher.game.fleet.unaimed) is not None:
            with unless_infeasible():
                return dispatcher.deliver(plan, self._respect_feeder)
            dispatcher = attrs.evolve(dispatcher, game=attrs.evolve(dispatcher.game, fleet=free))
        return dispatcher.deliver(plan, self._respect_feeder)

    def _unfolding(self, plan: BilevelPoint | None) -> Delivery:
        actual, views = self._actual, self._views
        followers, refused = actual.game.followers, actual.refused
        start = plan = plan if plan is not None and actual.meets(plan.values) else None
        checks_first = followers and not views.news[0] and self._alike_at_first()
        if checks_first or (plan is None and may_come_to_refuse(actual.game.auction)):
            with unless_infeasible():
                first, refused = self._at_once(self._expected, plan)
                start = first.point if checks_first else None
        delivery = self._heeding(start, refused)
        if not followers or actual.meets(delivery.point.values):
            return delivery
        alone = _Walk(views, refused, checked=False, respect_feeder=False).following(plan)
        responses = actual.responses(alone.unchecked, views.checked.followers)
        failed = tuple(index for index, each in enumerate(responses) if each is None)
        return attrs.evolve(delivery, unchecked=alone.unchecked, refused=failed)

    def _heeding(self, plan: BilevelPoint | None, refused: Mask) -> Delivery:
        """Where a period's deviation makes the market refuse more, it is dispatched again."""
        checked = bool(self._actual.game.followers)
        walk = partial(_Walk, self._views, checked=checked, respect_feeder=self._respect_feeder)
        delivery = walk(refused).following(plan)
        while True:
            game = delivery.game or self._actual.game
            dispatcher = attrs.evolve(self._actual, game=game, refused=refused)
            delivery, now = _priced(dispatcher, delivery)
            if not (more := now & ~refused).any():
                return delivery
            period, refused = int(more.any(axis=0).argmax()), refused.copy()
            refused[:, period] |= more[:, period]
            delivery = walk(refused).going_on(Dispatch(delivery.point.values, game.fleet), period)

    def _alike_at_first(self) -> bool:
        """Whether the first period is as forecast in every profile."""
        days = self._actual.game.day, self._expected.game.day
        first, second = (day.profiles.iloc[0].fillna(0.0) for day in days)
        return bool(first.equals(second))


def _priced(dispatcher: Redispatcher, delivery: Delivery) -> tuple[Delivery, Mask]:
    """A delivery with its real prices and without the spare sun that does not pay, and what the
    market would refuse of it at those prices."""
    game, solver = dispatcher.game, dispatcher.planner.workers.solver
    if dispatcher.meets(delivery.point.values):
        return delivery, np.zeros_like(dispatcher.refused)
    whole_day = View.of(dispatcher)
    with unless_infeasible():  # or else the surplus is one that the units cannot do without
        delivery = (whole_day.unaimed() or whole_day).dispatcher.curtailing(delivery)
    values = delivery.point.values
    real = real_prices(game.auction, dispatcher.award, game.award(values), solver)
    refused = refused_at(game.auction, real or dispatcher.prices) & dispatcher.refusable(values)
    return attrs.evolve(delivery, real=real), refused


class _Walk:
    """One pass through the periods. If it is `checked`, the DSO checks each as it comes.

    Once their past leaves the units no way to keep every duty, they have leeway for the rest of
    the day. They then miss as little as they can, and as late.
    """

    def __init__(self, views: Views, refused: Mask, checked: bool, respect_feeder: bool) -> None:
        self._views, self._refused, self._respect_feeder = views, refused, respect_feeder
        self._game = views.checked if checked else views.actual.game
        self._checked, self._leeway, self._stands = checked, False, False
        self._done = Dispatch(np.empty(0), views.expected.game.fleet)
        self._view: View | None = None
        self._answers: dict[Follower, BestResponse | None] = {}
        self._feasible_sets: dict[Follower, Program] = {}

    def following(self, plan: BilevelPoint | None) -> Delivery:
        """The whole day. A plan for the forecast is kept for as long as it meets the award."""
        self._view, self._stands = View.of(self._views.expected), plan is not None
        return self.going_on(self._done._replace(values=plan.values) if plan else self._done, 0)

    def going_on(self, done: Dispatch, first: int) -> Delivery:
        """The day from the period `first`. The earlier ones stay as they were `done`."""
        self._done = done
        self._passes(self._checks(0, first))
        for period in range(first, self._game.day.periods):
            if not self._leeway:
                with unless_infeasible():
                    self._dispatch(period)
                    continue
                self._leeway, self._view = True, None
            self._dispatch(period)
        return self._delivery()

    def _dispatch(self, period: int) -> None:
        if self._view is None or self._views.news[period]:
            self._view = self._views.at(period, self._leeway)
            self._stands = self._stands and not self._leeway and self._view.allows(self._done)
        present = self._checks(period, period + 1)
        if not self._stands:
            self._replan(period, present if self._respect_feeder else [], ())
        if not self._passes(present):
            self._replan(period, present, present)
            self._passes(present)

    def _checks(self, first: int, end: int, game: Game | None = None) -> list[Follower]:
        inspection = (game or self._game).inspection if self._checked else None
        fragments = inspection.essential if inspection else ()
        return [each.follower for each in fragments if first <= each.check.period < end]

    def _passes(self, checks: Sequence[Follower]) -> bool:
        responses = self._views.actual.responses(self._done.values, checks) if checks else []
        self._answers.update(zip(checks, responses, strict=True))
        return None not in responses

    def _replan(self, period: int, present: list[Follower], checks: Sequence[Follower]) -> None:
        """The rest of the day, with the DSO's own response in some `checks`. Given the `present`
        ones, it keeps their limits and those expected later, for any controls, whole steps or not.

        A planned state at midnight is given up only if no schedule reaches it.
        """
        later = self._checks(period + 1, self._game.day.periods, self._views.expected.game)
        attempt = partial(self._attempt, period, present and [*present, *later], checks)
        view, self._stands = self._view, True
        assert view is not None
        if (free := view.unaimed()) is not None:
            with unless_infeasible():
                return attempt(view)
        return attempt(free or view)

    def _attempt(
        self, period: int, limits: Sequence[Follower], checks: Sequence[Follower], view: View
    ) -> None:
        try:
            point = self._best(view, view.after(self._done, period), period, limits, checks)
        except NoPlanError as error:
            last_resort = self._leeway and error.status is Status.INFEASIBLE
            if error.status is not Status.STALLED and not last_resort:
                raise
            # A search holds its points to a finer tolerance than the past was found within.
            past = view.after(self._done, period, give=FEASIBLE / 2)
            point = self._best(view, past, period, limits, checks)
        self._done = Dispatch(point.values, view.fleet)

    def _best(
        self,
        view: View,
        program: Program,
        period: int,
        limits: Sequence[Follower],
        checks: Sequence[Follower],
    ) -> BilevelPoint:
        dispatcher, done = view.dispatcher, self._done
        if limits:
            assembly = Assembly.starting_from(program)
            for each in limits:
                assembly.include(self._relaxed(each), each.links, f"{each.name}.")
            program = assembly.program()
        alike = len(done.values) and done.fleet.program.columns == view.fleet.program.columns
        solve = (
            partial(dispatcher.searched, followers=checks)
            if checks
            else partial(dispatcher.nearest, before=done.values if alike else None)
        )
        to_come = self._refused & (np.arange(periods := self._game.day.periods) >= period)
        heeding = partial(dispatcher.heeding, to_come, solve=solve, checks=checks)
        if not view.fleet.missed_mwh:
            return heeding(program)
        columns = np.concatenate([*view.fleet.missed_mwh.values()], axis=None)
        haste = np.resize(np.linspace(1 + _HASTE, 1, periods), len(columns))
        return dispatcher.sparing(program, columns, haste, heeding, checks)

    def _relaxed(self, follower: Follower) -> Program:
        if follower not in self._feasible_sets:
            self._feasible_sets[follower] = follower.feasible_set().relaxed()
        return self._feasible_sets[follower]

    def _delivery(self) -> Delivery:
        actual, game, values = self._views.actual, self._game, self._done.values
        if self._leeway or game.fleet.missed_mwh:
            game, values = attrs.evolve(game, fleet=self._views.with_leeway), self._restated()
        known = [self._answers[each] for each in game.followers] if self._checked else []
        point = BilevelPoint(
            values=values,
            responses=tuple(each for each in known if each is not None),
            objective=game.fleet.program.objective(values[: game.fleet.program.columns]),
        )
        point = attrs.evolve(actual, game=game).at_least_cost(point)
        return Delivery(point=point, unchecked=values, game=None if game is actual.game else game)

    def _restated(self) -> Floats:
        """The same dispatch in the model of the day that is over."""
        fleet, (values, before) = self._views.with_leeway, self._done
        program = fleet.program.fixed(fleet.output_mw.ravel(), values[before.output_mw.ravel()])
        for name, columns in fleet.stored_mwh.items():
            program = program.fixed(columns, values[before.stored_mwh[name]])
        for name, columns in fleet.missed_mwh.items():
            missed = values[before.missed_mwh[name]] if before.missed_mwh else 0.0 * columns
            program = program.fixed(columns.ravel(), np.where(missed > _NOISE, missed, 0.0).ravel())
        found = solve_large(program, self._views.actual.planner.workers.solver)
        return found.require_optimal("The day as it was dispatched").values
