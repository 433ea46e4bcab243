"""Ex-post simulation: bids that are cleared, delivered and settled on days other than their own.

It takes the steps of a played day, but rebuilds only what a realisation changes.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from derbid.agents.agent import is_our_own
from derbid.agents.aggregator import Aggregator, FleetModel
from derbid.agents.dso import DSO
from derbid.agents.game import Game
from derbid.agents.iso import ISO
from derbid.agents.planner import NoPlanError, Planner
from derbid.agents.schedule import Schedule
from derbid.agents.trading.assessment import Payoff, Payoffs
from derbid.agents.trading.redispatch import SAME_SALE, Delivery, Redispatcher
from derbid.algorithms.builder import open_factory
from derbid.algorithms.coordinator import Method, Status
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.algorithms.model.program import Floats
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.interface import Solver
from derbid.algorithms.solvers.runtime import Clock, Deadline, OutOfTimeError, Workers
from derbid.market import Award, Bids, Day, Ensemble, Prices, Realisation

BATCH = 25
"""Realisations in one task. It does not follow the number of workers, so no figure does."""

FORESIGHT_BATCH = 4

_MOST_DELIVERIES = 32
_FEASIBLE = 1e-7


class Submission(NamedTuple):
    """Bids, and decisions that are kept wherever they deliver the award securely."""

    bids: Bids
    plan: BilevelPoint | None = None


def carried_over(plan: BilevelPoint | None, made_in: Game, game: Game) -> BilevelPoint | None:
    """A plan as a point of another day's game; None unless the units can keep it there.

    The DSO's responses carry over only if its checks are the same.
    """
    if plan is None:
        return None
    if game.fleet is not made_in.fleet:
        program, before = game.fleet.program, made_in.fleet
        if program.columns != before.program.columns:
            return None
        values = plan.values[: program.columns] * before.column_scales / game.fleet.column_scales
        misses = np.r_[
            program.row_violations(values), program.lower - values, values - program.upper
        ]
        if misses.max() > _FEASIBLE:
            return None
        plan = attrs.evolve(plan, values=values)
    return plan if _same_checks(made_in, game) else attrs.evolve(plan, responses=())


def _same_checks(one: Game, other: Game) -> bool:
    if one.inspection is other.inspection:
        return True
    return len(one.followers) == len(other.followers) and all(
        ours.program.equals(theirs.program) and np.array_equal(ours.leader_cost, theirs.leader_cost)
        for ours, theirs in zip(one.followers, other.followers, strict=True)
    )


def settled_profit(
    game: Game, point: BilevelPoint, award: Award, prices: Prices, premium: float
) -> float:
    """The profit of a delivery: it is paid the prices, less the premium on any imbalance."""
    short = award.to_array() - game.award(point.values).to_array()
    lost = premium * game.day.period_hours * float(abs(short * prices.to_array()).sum())
    return game.profit(game.objective(point, prices)) - lost


@attrs.frozen(kw_only=True, eq=False)
class Replay:
    """The agents and their game on the forecast, from which any realisation is played.

    Attributes:
        iso: With the offers of that day alone.
        dso: None without a security check.
        premium: The share of the price's size that is lost on each MW of imbalance.
        seconds: The time limit for one realisation.
    """

    aggregator: Aggregator
    iso: ISO
    dso: DSO | None
    game: Game
    premium: float
    respect_feeder: bool = True
    method: Method = "auto"
    market: MarketMethod = "auto"
    gap: float = 0.005
    seconds: float = math.inf

    def notes(self) -> Iterator[str]:
        agents = (self.aggregator, *self.aggregator.units, self.iso, self.dso)
        if own := dict.fromkeys(type(each).__name__ for each in agents if not is_our_own(each)):
            yield (
                f"The equations of {', '.join(own)} are written anew for each realisation, which "
                "is slower than for derbid's own classes."
            )

    def unchecked(self) -> "Replay":
        return attrs.evolve(self, dso=None, game=attrs.evolve(self.game, inspection=None))

    def plan_on(self, day: Day) -> FleetModel:
        """The aggregator's fragment on a realised day; the forecast's own if they are alike."""
        known, units, changed = self.game, self.aggregator.units, self._changed(day)
        read = {use.column for unit in units for use in unit.profile_uses()}
        if not changed or (changed.isdisjoint(read) and is_our_own(self.aggregator, *units)):
            return known.fleet
        with open_factory() as book:
            plan = self.aggregator.plan(book, day).per_unit(known.base)
        return known.fleet if plan.program.equals(known.fleet.program) else plan

    def _changed(self, day: Day) -> set[str]:
        before, now = self.game.day.profiles, day.profiles
        if not now.columns.equals(before.columns):
            return set(map(str, now.columns))
        same = np.isclose(now.to_numpy(float), before.to_numpy(float), 0, 0, equal_nan=True)
        return set(now.columns[np.flatnonzero(~same.all(axis=0))])

    def iso_on(self, realisation: Realisation) -> ISO:
        same = realisation.offers == self.iso.offers
        return self.iso if same else attrs.evolve(self.iso, offers=realisation.offers)

    def game_on(self, realisation: Realisation) -> Game:
        """The game of a realisation, on the forecast's base."""
        known, day, units = self.game, realisation.day, self.aggregator.units
        need, plan, changed = (
            self.aggregator.reserve_need(day),
            self.plan_on(day),
            self._changed(day),
        )
        with open_factory() as book:
            iso = self.iso_on(realisation)
            if (
                iso is self.iso
                and is_our_own(iso)
                and iso.moves_only_demand(changed)
                and np.array_equal(attrs.astuple(need), attrs.astuple(known.reserve_need))
                and np.array_equal(plan.award, known.fleet.award)
            ):
                more_mw = iso.demand_mw(day) - iso.demand_mw(known.day)
                auction = known.auction.with_more_demand(day, more_mw)
            else:
                auction = iso.auction(book, day, need, (plan.bids, plan.award)).per_unit(known.base)
            game = attrs.evolve(known, day=day, reserve_need=need, fleet=plan, auction=auction)
            if self.dso is None or not changed:
                return game
            same_plan = plan is known.fleet
            if same_plan and self.dso.load_profile not in changed and is_our_own(self.dso, *units):
                return game
            checked = game.checked_by(self.dso, book)
            return game if same_plan and _same_checks(known, checked) else checked

    def _planner(self, workers: Workers) -> Planner:
        return Planner(workers=workers, method=self.method, market=self.market, gap=self.gap)

    def with_plan(self, bids: Bids, schedule: Schedule | None, workers: Workers) -> Submission:
        """Bids with their delivery on the forecast, which spares many realisations a search.

        That is the `schedule` that they came with, if the units can keep it.
        """
        clearing = self.game.auction.clear(bids, workers.solver)
        planner = self._planner(workers)
        redispatcher = self._redispatcher(self.game, clearing.award, clearing.prices, planner)
        try:
            delivery = redispatcher.deliver(
                None if schedule is None else self._keeping(schedule, workers.solver),
                self.respect_feeder,
            )
        except NoPlanError:
            return Submission(bids)
        return Submission(bids, None if delivery.refused else delivery.point)

    def _keeping(self, schedule: Schedule, solver: Solver) -> BilevelPoint | None:
        plan, scenarios = self.game.fleet, self.game.day.scenarios
        outputs = schedule.p_mw[:, scenarios].ravel() / self.game.base.mw
        found = solver.solve(plan.program.fixed(plan.output_mw[:, scenarios].ravel(), outputs))
        if not found.found:
            return None
        return BilevelPoint(values=found.values, responses=(), objective=found.objective)

    def payoffs(
        self,
        submissions: Sequence[Submission],
        ensemble: Ensemble,
        workers: Workers,
        deadline: Deadline,
    ) -> list[Payoffs]:
        """`play`, in batches side by side."""
        tasks = [(self, submissions, batch, deadline) for batch in ensemble.batches(BATCH)]
        rows = np.concatenate(workers.map(Replay.play, tasks), axis=1)
        if np.isnan(rows[0, :, 0]).all():
            raise NoPlanError(Status.INFEASIBLE)
        return [Payoffs.of(ensemble, own) for own in rows]

    def play(
        self,
        submissions: Sequence[Submission],
        ensemble: Ensemble,
        deadline: Deadline,
        solver: Solver,
    ) -> Floats:
        """A `Payoff` by submission and realisation.

        Raises:
            OutOfTimeError: The deadline has passed, or a realisation's time has run out.
        """
        payoffs = np.empty((len(submissions), len(ensemble), len(Payoff._fields)))
        deliveries: list[dict[bytes, tuple[Delivery, bool]]] = [{} for _ in submissions]
        for column, realisation in enumerate(ensemble):
            game = self.game_on(realisation)
            as_known = game.fleet is self.game.fleet and game.inspection is self.game.inspection
            for row, submission in enumerate(submissions):
                if deadline.passed:
                    raise OutOfTimeError
                clock = Clock(min(self.seconds, deadline.remaining))
                planner = self._planner(Workers(solver, 1, clock))
                known = deliveries[row] if as_known else {}
                payoffs[row, column] = self._payoff(submission, game, planner, known)
        return payoffs

    def _payoff(
        self,
        submission: Submission,
        game: Game,
        planner: Planner,
        known: dict[bytes, tuple[Delivery, bool]],
    ) -> Payoff:
        """An award that is met in full is met in the same way at any prices, so that is `known`."""
        clearing = game.auction.clear(submission.bids, planner.workers.solver)
        award, prices, least = clearing.award, clearing.prices, SAME_SALE * game.base.mw
        key = np.rint(award.to_array() / (least / 100)).astype(np.int64).tobytes()
        if key in known:
            delivery, converged = known[key]
        else:
            plan = carried_over(submission.plan, self.game, game)
            try:
                redispatcher = self._redispatcher(game, award, prices, planner)
                delivery = redispatcher.deliver(plan, self.respect_feeder)
            except NoPlanError as error:
                if error.status is not Status.INFEASIBLE:
                    raise OutOfTimeError from None
                return Payoff(math.nan, math.nan, True, True)
            converged = planner.status is Status.CONVERGED
        cut, unchecked = (
            abs(award.to_array() - game.award(values).to_array())
            for values in (delivery.point.values, delivery.unchecked)
        )
        if cut.max() <= least and len(known) < _MOST_DELIVERIES:
            known[key] = delivery, converged
        return Payoff(
            profit=settled_profit(game, delivery.point, award, prices, self.premium),
            cut_mwh=game.day.period_hours * float(cut[cut > least].sum()),
            cut_by_feeder=bool(delivery.refused and (cut > unchecked + least).any()),
            converged=converged,
        )

    def _redispatcher(
        self, game: Game, award: Award, prices: Prices, planner: Planner
    ) -> Redispatcher:
        return Redispatcher(
            game=game, award=award, prices=prices, premium=self.premium, planner=planner
        )

    def foresight(self, ensemble: Ensemble, workers: Workers, spare: float = 0.0) -> Floats:
        """`bounds`, side by side. `spare` seconds of the workers' clock are left unused."""
        deadline = workers.clock.deadline(spare)
        tasks = [(self.unchecked(), batch, deadline) for batch in ensemble.batches(FORESIGHT_BATCH)]
        return np.concatenate(workers.map(Replay.bounds, tasks))

    def bounds(self, ensemble: Ensemble, deadline: Deadline, solver: Solver) -> Floats:
        """By realisation, the most that bids can earn that are delivered in full, even if they are
        made knowing the day. It is the LP relaxation of that day's game without the DSO."""
        bounds, alone = [], self.unchecked()
        for realisation in ensemble:
            game = alone.game_on(realisation)
            leader = self._planner(Workers(solver, 1, Clock(deadline.remaining))).leader(game)
            bounds.append(game.profit(solver.solve(leader.program.relaxed()).bound))
        return np.array(bounds)
