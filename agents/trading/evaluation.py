"""Ex-post simulation: bids that are cleared, delivered and settled on days other than their own.

It takes the stages of a played day, but rebuilds only what a realisation changes.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol

import attrs
import numpy as np

from derbid.agents.agent import has_own_equations
from derbid.agents.fleet_model import FleetModel
from derbid.agents.game import Game, Models
from derbid.agents.iso import ISO
from derbid.agents.planner import NoPlanError, Planner
from derbid.agents.schedule import Schedule
from derbid.agents.trading.assessment import Payoff, Payoffs
from derbid.agents.trading.imbalance import SAME_SALE
from derbid.agents.trading.redispatch import Delivery
from derbid.agents.trading.refusal import refused_at
from derbid.agents.trading.stages import clear, deliver
from derbid.agents.trading.tender import Tender
from derbid.algorithms.builder import open_factory
from derbid.algorithms.coordinator import Method, Status
from derbid.algorithms.markets.single_level import MarketMethod, relaxed_by_sorting
from derbid.algorithms.model.program import Floats
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.interface import Solver
from derbid.algorithms.solvers.runtime import Clock, Deadline, OutOfTimeError, Workers
from derbid.algorithms.solvers.sharing import Task
from derbid.grid.validation import InputError
from derbid.market import Bids, Day, Ensemble, Realisation
from derbid.market.rivals import joint_need
from derbid.market.settlement import given_rates, imbalance_rates

BATCH = 25
"""Realisations in one task. It does not follow the number of workers, so no figure does."""

FORESIGHT_BATCH = 4

_MOST_DELIVERIES = 32


class Batches(Protocol):
    """Where batches run, as `Workers.map` runs them."""

    def map(self, function: Callable[..., Floats], tasks: Iterable[Task]) -> list[Floats]: ...


@attrs.frozen(kw_only=True, eq=False)
class Replay:
    """The agents and their game on the forecast, from which any realisation is played.

    Attributes:
        iso: With the offers of that day alone.
        premium: The share of the price's size that is lost on each MW of imbalance.
        seconds: The time limit for one realisation.
    """

    iso: ISO
    game: Game
    premium: float
    respect_feeder: bool = True
    method: Method = "auto"
    market: MarketMethod = "auto"
    gap: float = 0.005
    seconds: float = math.inf

    def notes(self) -> Iterator[str]:
        agents = (self.game.aggregator, *self.game.units, self.iso, self.game.dso)
        if own := dict.fromkeys(type(each).__name__ for each in agents if has_own_equations(each)):
            yield (
                f"The equations of {', '.join(own)} are written anew for each realisation, which "
                "is slower than for derbid's own classes."
            )

    def unchecked(self) -> "Replay":
        return attrs.evolve(self, game=self.game.unchecked())

    def plan_on(self, day: Day) -> FleetModel:
        """The aggregator's fragment on a realised day; the forecast's own if they are alike."""
        known, models, changed = self.game, Models(self.game.aggregator), self._changed(day)
        if not changed or (models.known and changed.isdisjoint(models.reads(day))):
            return known.fleet
        try:
            plan = models.fleet(day, known.base).ending_near(known.aim)
        except InputError:  # not even foresight would have met its duties
            return models.fleet(day.with_leeway(), known.base)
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

    def game_on(self, realisation: Realisation, plan: FleetModel | None = None) -> Game:
        """The game of a realisation, on the forecast's base. Its `plan_on` may be known."""
        known, day, units = self.game, realisation.day, self.game.units
        need, changed = known.aggregator.reserve_need(day), self._changed(day)
        plan = plan or self.plan_on(day)
        with open_factory() as book:
            iso = self.iso_on(realisation)
            needs = joint_need(day, need), joint_need(known.day, known.reserve_need)
            if (
                iso is self.iso
                and not has_own_equations(iso)
                and iso.moves_only_demand(changed)
                and np.array_equal(attrs.astuple(needs[0]), attrs.astuple(needs[1]))
                and np.array_equal(plan.award, known.fleet.award)
            ):
                more_mw = iso.demand_mw(day) - iso.demand_mw(known.day)
                auction = known.auction.with_more_demand(day, more_mw)
            else:
                auction = iso.auction(book, day, need, (plan.bids, plan.award)).per_unit(known.base)
            game = attrs.evolve(known, day=day, reserve_need=need, fleet=plan, auction=auction)
            if (dso := known.dso) is None or not changed:
                return game
            same_plan = plan is known.fleet
            usual = not any(map(has_own_equations, (dso, *units)))
            if same_plan and usual and dso.load_profile not in changed:
                return game
            checked = game.checked_by(dso, book)
            return game if same_plan and known.checks_like(checked) else checked

    def _planner(self, workers: Workers) -> Planner:
        return Planner(workers=workers, method=self.method, market=self.market, gap=self.gap)

    def with_plan(self, bids: Bids, schedule: Schedule | None, workers: Workers) -> Tender:
        """Bids with their delivery on the forecast, which spares many realisations a search.

        That is the `schedule` that they came with, if the units can keep it.
        """
        planner, alone = self._planner(workers), self.submitted(bids)
        kept = self.submitted(bids, self._keeping(schedule, workers.solver) if schedule else None)
        try:
            delivery = deliver(clear(kept, self.game, self.premium, planner), planner).delivery
        except NoPlanError:
            return alone
        return alone if delivery.refused else self.submitted(bids, delivery.point)

    def submitted(self, bids: Bids, plan: BilevelPoint | None = None) -> Tender:
        """Bids and a plan for the forecast, with nothing that a worker has no use for."""
        return Tender(bids=bids, plan=plan, made_in=self.game, respect_feeder=self.respect_feeder)

    def _keeping(self, schedule: Schedule, solver: Solver) -> BilevelPoint | None:
        plan, scenarios = self.game.fleet, self.game.day.scenarios
        outputs = schedule.p_mw[:, scenarios].ravel() / self.game.base.mw
        found = solver.solve(plan.program.fixed(plan.output_mw[:, scenarios].ravel(), outputs))
        if not found.found:
            return None
        return BilevelPoint(values=found.values, responses=(), objective=found.objective)

    def payoffs(
        self,
        tenders: Sequence[Tender],
        ensemble: Ensemble,
        workers: Batches,
        deadline: Deadline,
    ) -> list[Payoffs]:
        """`play`, in batches side by side."""
        tasks = [(self, tenders, batch, deadline) for batch in ensemble.batches(BATCH)]
        rows = np.concatenate(workers.map(Replay.play, tasks), axis=1)
        if np.isnan(rows[0, :, 0]).all():
            raise NoPlanError(Status.INFEASIBLE)
        return [Payoffs.of(ensemble, own) for own in rows]

    def play(
        self,
        tenders: Sequence[Tender],
        ensemble: Ensemble,
        deadline: Deadline,
        solver: Solver,
    ) -> Floats:
        """A `Payoff` by tender and realisation.

        Raises:
            OutOfTimeError: The deadline has passed, or a realisation's time has run out.
        """
        payoffs = np.empty((len(tenders), len(ensemble), len(Payoff._fields)))
        deliveries: list[dict[bytes, tuple[Delivery, bool]]] = [{} for _ in tenders]
        for column, realisation in enumerate(ensemble):
            game = self.game_on(realisation)
            as_known = game.fleet is self.game.fleet and game.inspection is self.game.inspection
            for row, tender in enumerate(tenders):
                if deadline.passed:
                    raise OutOfTimeError
                clock = Clock(min(self.seconds, deadline.remaining))
                planner = self._planner(Workers(solver, 1, clock))
                known = deliveries[row] if as_known else {}
                payoffs[row, column] = self._payoff(tender, game, planner, known)
        return payoffs

    def _payoff(
        self,
        tender: Tender,
        game: Game,
        planner: Planner,
        known: dict[bytes, tuple[Delivery, bool]],
    ) -> Payoff:
        """An award that is met in full is met in the same way at any prices, so that is `known`."""
        cleared = clear(tender, game, self.premium, planner, forecast=self.game)
        award, least = cleared.award.to_array(), SAME_SALE * game.base.mw
        key = np.rint(award / (least / 100)).astype(np.int64).tobytes()
        key += refused_at(game.auction, cleared.prices).tobytes()
        planned = None if tender.plan is None else game.award(tender.plan.values).to_array()
        kept = planned is not None and abs(planned - award).max() <= least
        if not kept and not all(unit.flexible for unit in game.units):
            # Whether spare sun and wind are sold depends on the prices.
            surplus = imbalance_rates(cleared.prices.energy, self.premium, given_rates(game.day))[1]
            key += np.r_[cleared.prices.energy, surplus].tobytes()
        delivery, converged = known.get(key, (None, True))
        try:
            trade = deliver(cleared, planner, delivery)
        except NoPlanError as error:
            if error.status is not Status.INFEASIBLE:
                raise OutOfTimeError from None
            return Payoff(math.nan, math.nan, True, True, math.nan)
        delivery, converged = trade.delivery, converged and trade.status is Status.CONVERGED
        cut, unchecked = (
            abs(award - game.award(values).to_array())
            for values in (delivery.point.values, delivery.unchecked)
        )
        if cut.max() <= least and len(known) < _MOST_DELIVERIES:
            known[key] = delivery, converged
        return Payoff(
            profit=trade.profit,
            cut_mwh=game.day.period_hours * float(cut[cut > least].sum()),
            cut_by_feeder=bool(delivery.refused and (cut > unchecked + least).any()),
            converged=converged,
            missed_mwh=trade.missed_mwh,
        )

    def foresight(self, ensemble: Ensemble, workers: Batches, deadline: Deadline) -> Floats:
        """`bounds`, in batches side by side."""
        tasks = [(self.unchecked(), batch, deadline) for batch in ensemble.batches(FORESIGHT_BATCH)]
        return np.concatenate([np.empty(0), *workers.map(Replay.bounds, tasks)])

    def bounds(self, ensemble: Ensemble, deadline: Deadline, solver: Solver) -> Floats:
        """By realisation, the most that bids can earn without missing a duty, even if they are
        made knowing the day. It is the LP relaxation of that day's game without the DSO."""
        bounds, alone = [], self.unchecked()
        for realisation in ensemble:
            game = alone.game_on(realisation)
            (clock := Clock(deadline.remaining)).check()
            own, market = game.fleet.program, game.auction.market
            if not (relaxed := game.auction.plain and relaxed_by_sorting(own, market)):
                relaxed = self._planner(Workers(solver, 1, clock)).leader(game).program.relaxed()
            bounds.append(game.profit(solver.solve(relaxed).bound))
        return np.array(bounds)
