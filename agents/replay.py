"""Ex-post simulation: bids that are cleared, delivered and settled on days other than their own.

It takes the steps of a played day, but builds no table and rebuilds only what a realisation changes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from derbid.agents.aggregator import Aggregator
from derbid.agents.dso import DSO
from derbid.agents.exchange import Zone
from derbid.agents.game import Game
from derbid.agents.iso import ISO
from derbid.agents.planner import NoPlanError, Planner
from derbid.agents.redispatch import SAME_SALE, Delivery, Redispatcher
from derbid.algorithms.builder import open_factory
from derbid.algorithms.coordinator import Method, Status
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.algorithms.model.program import Floats
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.interface import Solver
from derbid.algorithms.solvers.runtime import Clock, Deadline, OutOfTimeError, Workers
from derbid.market import Award, Bids, Distribution, Ensemble, Prices, Realisation
from derbid.market.products import RESERVES

BATCH = 25
"""Realisations in one task. It does not follow the number of workers, so no figure does."""

_MOST_DELIVERIES = 32
_FEASIBLE = 1e-7


class Payoff(NamedTuple):
    """What bids come to in one realisation. The profit is NaN if no schedule is secure there."""

    profit: float
    cut_mwh: float
    cut_by_feeder: bool
    converged: bool


@attrs.frozen(kw_only=True, eq=False)
class Payoffs:
    """What one set of bids comes to, by realisation.

    Attributes:
        cut_mwh: The size of all imbalances.
        cut_by_feeder: Whether the DSO's check made them larger.
        converged: Whether the redispatch reached its gap.
    """

    names: list[str] = attrs.field(repr=False)
    profit: Distribution
    cut_mwh: Floats = attrs.field(repr=False)
    cut_by_feeder: Floats = attrs.field(repr=False)
    converged: Floats = attrs.field(repr=False)

    @classmethod
    def of(cls, ensemble: Ensemble, rows: Floats) -> "Payoffs":
        """From a row of `Payoff` for each realisation."""
        profit, cut_mwh, by_feeder, converged = rows.T
        return cls(
            names=ensemble.names,
            profit=Distribution(profit, ensemble.weights),
            cut_mwh=cut_mwh,
            cut_by_feeder=by_feeder,
            converged=converged,
        )


class Submission(NamedTuple):
    """Bids, and decisions that are kept wherever they deliver the award securely."""

    bids: Bids
    plan: BilevelPoint | None = None


def market_profiles(iso: ISO) -> tuple[dict[str, float], set[str]]:
    """The profiles that derbid's own markets read: the least that each may be, and which of them
    bear on demand alone."""
    loads = iso.load_profile
    demand = [iso.demand] if isinstance(iso, Zone) else [iso.feeder_load_profile]
    if not isinstance(iso, Zone):
        demand += [loads] if isinstance(loads, str) else loads.values()
    shares = [getattr(iso, f"{way}_requirement") for way in RESERVES]
    shares += [offer.profile for offer in iso.offers]
    prices = [getattr(iso, f"{product}_price", None) for product in iso.products]
    least = dict.fromkeys([*demand, *prices], -math.inf) | dict.fromkeys(shares, 0.0)
    only_demand = {name for name in demand if name and name not in (*shares, *prices)}
    return {name: low for name, low in least.items() if name}, only_demand


def is_our_own(*things: object) -> bool:
    """Whether no user's class is among them, so that it is known which profiles they read."""
    homes = (kind.__module__.partition(".")[0] for each in things for kind in type(each).__mro__)
    return all(home in ("derbid", "abc", "builtins") for home in homes)


def carried_over(plan: BilevelPoint | None, made_in: Game, game: Game) -> BilevelPoint | None:
    """A plan as a point of another day's game; None unless the units can keep it there.

    The DSO's responses carry over only if its checks are the same.
    """
    if plan is None:
        return None
    if game.plan is not made_in.plan:
        program, before = game.plan.program, made_in.plan
        if program.columns != before.program.columns:
            return None
        values = plan.values[: program.columns] * before.column_scales / game.plan.column_scales
        misses = np.r_[program.row_violations(values), program.lower - values, values - program.upper]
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

    @property
    def rebuilds_all(self) -> bool:
        """Whether a user's class is among the agents, whose equations are then written anew."""
        return not is_our_own(self.aggregator, *self.aggregator.units, self.iso, self.dso)

    def iso_on(self, realisation: Realisation) -> ISO:
        same = realisation.offers == self.iso.offers
        return self.iso if same else attrs.evolve(self.iso, offers=realisation.offers)

    def game_on(self, realisation: Realisation) -> Game:
        """The game of a realisation, on the forecast's base."""
        known, day, units = self.game, realisation.day, self.aggregator.units
        before = known.day.profiles
        changed = {n for n, now in day.profiles.items() if n not in before or not now.equals(before[n])}
        need, plan, inspection = self.aggregator.reserve_need(day), known.plan, known.inspection
        with open_factory() as book:
            read = {use.column for unit in units for use in unit.profile_uses()}
            if changed & read or (changed and not is_our_own(self.aggregator, *units)):
                plan = self.aggregator.plan(book, day).per_unit(known.base)
                plan = known.plan if plan.program.equals(known.plan.program) else plan
            iso, (market, only_demand) = self.iso_on(realisation), market_profiles(self.iso)
            if (
                iso is self.iso
                and is_our_own(iso)
                and changed & market.keys() <= only_demand
                and np.array_equal(attrs.astuple(need), attrs.astuple(known.reserve_need))
                and np.array_equal(plan.award, known.plan.award)
            ):
                more_mw = iso.demand_mw(day) - iso.demand_mw(known.day)
                auction = known.auction.with_more_demand(day, more_mw)
            else:
                auction = iso.auction(book, day, need, (plan.bids, plan.award)).per_unit(known.base)
            game = attrs.evolve(
                known, day=day, reserve_need=need, plan=plan, auction=auction, inspection=inspection
            )
            if self.dso is None or not changed:
                return game
            same_links = np.array_equal(plan.output_mw, known.plan.output_mw)
            if self.dso.load_profile in changed or not (same_links and is_our_own(self.dso, *units)):
                checked = game.checked_by(self.dso, book)
                return game if same_links and _same_checks(known, checked) else checked
            return game

    def planner(self, solver: Solver, seconds: float) -> Planner:
        workers = Workers(solver, 1, Clock(seconds))
        return Planner(workers=workers, method=self.method, market=self.market, gap=self.gap)

    def with_plan(self, bids: Bids, workers: Workers) -> Submission:
        """Bids with their delivery on the forecast, which spares many realisations a search."""
        clearing = self.game.auction.clear(bids, workers.solver)
        planner = Planner(workers=workers, method=self.method, market=self.market, gap=self.gap)
        redispatcher = self._redispatcher(self.game, clearing.award, clearing.prices, planner)
        try:
            delivery = redispatcher.deliver(None, self.respect_feeder)
        except NoPlanError:
            return Submission(bids)
        return Submission(bids, None if delivery.refused else delivery.point)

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
            as_known = game.plan is self.game.plan and game.inspection is self.game.inspection
            for row, submission in enumerate(submissions):
                if deadline.passed:
                    raise OutOfTimeError
                planner = self.planner(solver, min(self.seconds, deadline.remaining))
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

    def foresight(self, ensemble: Ensemble, solver: Solver) -> Floats:
        """By realisation, a proven bound on what bids earn that are delivered in full, even if
        they are made knowing the day. The DSO's check, which can only cost, is left out."""
        alone = attrs.evolve(self, dso=None, game=attrs.evolve(self.game, inspection=None))
        bounds = []
        for realisation in ensemble:
            game = alone.game_on(realisation)
            relaxation = self.planner(solver, math.inf).leader(game).program.relaxed()
            bounds.append(game.profit(solver.solve(relaxation).bound))
        return np.array(bounds)
