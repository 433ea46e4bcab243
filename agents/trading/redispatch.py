"""Redispatch: sharing an award out among the units with the least imbalance."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import compress
from typing import TypeVar

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.agents.game import Game
from derbid.agents.planner import NoPlanError, Planner, at_no_cost
from derbid.agents.price_curves import price_steps
from derbid.agents.trading.imbalance import SAME_SALE, add_imbalance
from derbid.agents.trading.refusal import refusable_columns
from derbid.agents.units.pv import PV
from derbid.algorithms.coordinator import Status
from derbid.algorithms.followers.response import BestResponse, best_response
from derbid.algorithms.markets.single_level import Leader, LinearForm, under_bid_rules
from derbid.algorithms.milp.intervals import implied_bounds
from derbid.algorithms.milp.lexicographic import ROOM, Lexicographic, Ranked
from derbid.algorithms.milp.parts import solve_large
from derbid.algorithms.milp.tracking import nearest_by_chains
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import (
    Assembly,
    Floats,
    Indices,
    Mask,
    Program,
    diagonal,
    numbered,
)
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.interface import Reloader, SolverStatus
from derbid.market import Award, Prices, Product
from derbid.market.settlement import given_rates, imbalance_charge, imbalance_rates

Found = TypeVar("Found")

_FEW_INTEGERS = 12  # up to which a search is as quick as rounding
_MARGIN = 1e-3  # in per-unit, from a surplus at which the price would fall


@contextmanager
def unless_infeasible() -> Iterator[None]:
    """Go on after the block if no schedule exists. Any other failure is raised."""
    try:
        yield
    except NoPlanError as error:
        if error.status is not Status.INFEASIBLE:
            raise


@attrs.frozen(kw_only=True, eq=False)
class Delivery:
    """How an award is met.

    Attributes:
        point: The units' decisions, with the DSO's responses if there is a check.
        unchecked: The decisions as they would be without the feeder.
        refused: The positions of the checks that those fail.
        real: The prices that it would have cleared at, if it deviates from the award.
        game: The game that the point is for, if that is not the day's own.
    """

    point: BilevelPoint
    unchecked: Floats
    refused: tuple[int, ...] = ()
    real: Prices | None = None
    game: Game | None = None


@attrs.frozen(kw_only=True, eq=False)
class Redispatcher:
    """Meets one award on one view of the day.

    An imbalance is measured in MW, summed over products and periods. Spare sun and wind, which is
    what they could give beyond their bid, does not count.

    Attributes:
        inflexible_mw: That bid, by period.
        refused: What the units are not to deliver, as from `refused_at`.
        premium: The share of the price's size that is lost on each MW of imbalance.
        sessions: Holds the last LP, from which the next one starts.
        known_spare: `spare`, where other views have told it.
    """

    game: Game
    award: Award
    prices: Prices
    inflexible_mw: Floats
    refused: Mask
    premium: float
    planner: Planner
    sessions: Reloader
    known_spare: Floats | None = None

    def deliver(
        self, plan: BilevelPoint | None, respect_feeder: bool, program: Program | None = None
    ) -> Delivery:
        """Keep the strategy's own plan if it meets the award and passes the check.

        Args:
            program: Its own, with some decisions fixed.
        """
        solve = partial(self._deliver, plan, respect_feeder)
        if not self.refused.any() and not self.game.auction.own_rules:
            return solve(program)  # a plan that is kept needs none
        return self.heeding(self.refused, program or self.program, solve, self.game.followers)

    def heeding(
        self,
        refused: Mask,
        program: Program,
        solve: Callable[[Program], Found],
        checks: Sequence[Follower],
    ) -> Found:
        """Solve within the market's rules, and without what it has `refused`. Where the connection
        or these `checks` cannot do without that, there is as little of it as can be."""
        auction = self.game.auction
        if not refused.any() and not auction.own_rules:
            return solve(program)
        columns = refusable_columns(self.game.fleet)[refused]
        with unless_infeasible():
            ruled = under_bid_rules(program, auction.market) if auction.own_rules else program
            return solve(ruled.bounded(columns, ruled.lower[columns], np.zeros(len(columns))))
        return self.sparing(program, columns, np.ones(len(columns)), solve, checks)

    def sparing(
        self,
        program: Program,
        columns: Indices,
        weights: Floats,
        solve: Callable[[Program], Found],
        checks: Sequence[Follower],
    ) -> Found:
        """Solve with these columns no higher than at their least weighted sum.

        As a rule the relaxation's least can be had, which spares a search.
        """

        def held(least: Floats) -> Program:
            most = np.where(least[columns] > ROOM, least[columns] + ROOM, 0.0)
            return program.bounded(columns, program.lower[columns], most)

        cost = np.bincount(columns, weights, program.columns).astype(float)
        sparse = attrs.evolve(program, cost=cost)
        if not checks and (relaxed := self.sessions.load(sparse.relaxed()).solve()).found:
            with unless_infeasible():
                return solve(held(relaxed.values))
        leader = Leader(program=attrs.evolve(sparse, offset=0.0))
        least = self.planner.best(leader, at_no_cost(checks), heuristics=bool(checks))
        return solve(held(least.values))

    def _deliver(
        self, plan: BilevelPoint | None, respect_feeder: bool, program: Program | None
    ) -> Delivery:
        followers = self.game.followers
        if plan is not None and self.meets(plan.values):
            own = self.at_least_cost(plan)
        else:
            own, plan = self.nearest(program or self.program), None
        if len(own.responses) == len(followers):
            return Delivery(point=own, unchecked=own.values)
        responses = self.responses(own.values, followers)
        refused = tuple(index for index, each in enumerate(responses) if each is None)
        if refused or (respect_feeder and plan is None):
            # Knowing the feeder, it also weighs what the DSO's responses will cost.
            point = self.searched(program or self.program, followers, None if refused else own)
        else:
            point = attrs.evolve(own, responses=tuple(r for r in responses if r is not None))
        return Delivery(point=point, unchecked=own.values, refused=refused)

    def at_least_cost(self, point: BilevelPoint) -> BilevelPoint:
        """The same bids and schedule, with the cheapest states that a schedule does not show.

        A search that ends within its gap may, for one, have started a generator for nothing.
        """
        plan, values = self.game.fleet, point.values.copy()
        shown = (plan.bids, plan.award, plan.output_mw, *plan.levels)
        columns, own = np.concatenate(shown, axis=None), slice(plan.program.columns)
        held = plan.program.fixed(columns, values[columns])
        cheapest = solve_large(held, self.planner.workers.solver, values[own])
        if not cheapest.found:
            return point  # only rounding can do that, and verification judges it
        saving = float(plan.program.cost @ (values[own] - cheapest.values))
        if saving <= ROOM:
            return point
        values[own] = cheapest.values
        return attrs.evolve(point, values=values, objective=point.objective - saving)

    def nearest(self, program: Program, before: Floats | None = None) -> BilevelPoint:
        """The most profitable among the deliveries nearest to the award, without the DSO.

        That is exact if the LP's answer can be rounded, or if there are few integers. Otherwise a
        unit keeps the commitments that it had `before` while no others would lessen the imbalance.
        """
        self.planner.workers.clock.check()
        if program is self.program and (exact := self._by_chains()) is not None:
            return exact
        solver = Lexicographic(program, self._total, self.sessions.load(program.relaxed()))
        if (bound := solver.relaxation()) is None:
            raise NoPlanError(Status.INFEASIBLE)
        values, stuck = solver.rounded(bound.values)
        if not stuck.any():
            return _point(program, values)
        whole, found = solver.whole, None
        committed = ~np.isin(whole, self._storage_columns)
        only_modes = not (stuck & committed).any()
        if len(whole) > _FEW_INTEGERS and (only_modes or before is not None):
            kept = values if only_modes or before is None else before
            found = solver.around(np.where(committed, kept[whole].round(), values[whole]))
        if found and found.first <= bound.first + SAME_SALE:
            if before is not None:
                return _point(program, found.values)
            if found.cost - bound.cost <= self.planner.gap * abs(bound.cost):
                return self.at_least_cost(_point(program, found.values))
        elif found and only_modes and not self._can_be_met(program, bound):
            # The LP wastes energy by charging and discharging at once. To prove that no choice of
            # modes does better would take a long search.
            return _point(program, found.values)
        return self.searched(program, ())

    def _by_chains(self) -> BilevelPoint | None:
        """`nearest`, exactly and without a search, for one store that sells only energy."""
        game, day, market = self.game, self.game.day, self.game.auction.market
        alone = len(game.units) == len(game.fleet.stored_mwh) == len(day.products) == 1
        if (
            not alone
            or game.fleet.missed_mwh
            or day.terms.imbalance_price
            or self.planner.method != "auto"
        ):
            return None
        own = Leader.gaining(game.fleet.program, game.profit_terms(self.prices)).program
        parts = market.sales.data, market.trade_links[market.sales.indices], market.sales.indptr
        sales = sp.csr_array(parts, shape=(day.periods, own.columns))
        sold, rates = game.auction.by_row(self.award), self.program.cost[self._imbalance[0]]
        if (values := nearest_by_chains(own, sales, sold, rates)) is None:
            return None
        short = sold - sales @ values
        misses = short.clip(0), (-short).clip(0), np.zeros(day.periods), abs(short).sum()
        return _point(self.program, np.hstack([values, *misses]))

    def _can_be_met(self, program: Program, bound: Ranked) -> bool:
        if bound.first > SAME_SALE:
            return False
        exact = program.aimless().fixed(self._imbalance.ravel(), np.zeros(self._imbalance.size))
        workers = self.planner.workers
        found = workers.solver.solve(exact, workers.clock.deadline().effort(0.0))
        return found.status is not SolverStatus.INFEASIBLE

    def searched(
        self, program: Program, followers: Sequence[Follower], least: BilevelPoint | None = None
    ) -> BilevelPoint:
        """The most profitable among the deliveries nearest to the award that pass these checks.

        A limit on the day's total couples the periods, which makes the DSO's responses slow to
        weigh. So the imbalance is first shared among them without the DSO, unless `least` has.
        """
        sizes, free = np.zeros((self.game.day.periods, program.columns)), at_no_cost(followers)
        np.put_along_axis(sizes, self._imbalance.T, 1.0, axis=1)
        total = sizes.sum(axis=0)
        if least is None:
            nearest = attrs.evolve(program, cost=total, offset=0.0)
            least = self.planner.best(Leader(program=nearest), free, heuristics=bool(free))
            if not followers or total @ least.values > SAME_SALE:
                least = self._best_within(program, total[None], free, least.values, 0.3)
        if followers:
            least = self._best_within(program, sizes, followers, least.values, 0.8)
        return self.at_least_cost(least)

    def _best_within(
        self,
        program: Program,
        sizes: Floats,
        followers: Sequence[Follower],
        known: Floats,
        share: float,
    ) -> BilevelPoint:
        """The most profitable delivery in which no row of `sizes` comes to more than at `known`."""
        assembly = Assembly.starting_from(program)
        terms = [(sizes, np.arange(program.columns))]
        assembly.add_rows(
            numbered("least_imbalance", len(sizes)), terms, upper=sizes @ known + ROOM
        )
        responses = tuple(r for r in self.responses(known, followers) if r is not None)
        objective = program.objective(known) + sum(each.leader_cost for each in responses)
        secure = len(responses) == len(followers)
        start = (
            BilevelPoint(values=known, responses=responses, objective=objective) if secure else None
        )
        leader = Leader(program=assembly.program())
        return self.planner.best(
            leader, followers, known=start, share=share, heuristics=bool(followers)
        )

    @cached_property
    def program(self) -> Program:
        """Minus the profit, with imbalance at the cleared prices and the premium.

        After the fleet's columns come the shortage, the surplus and the spare energy, each in runs
        of one for each period, and last the total imbalance.
        """
        auction, day = self.game.auction, self.game.day
        assembly, count = Assembly.starting_from(self.game.fleet.program), day.periods
        may_exceed = np.repeat([each is Product.ENERGY for each in day.products], count)
        delivered = [(auction.market.sales, auction.market.trade_links)]
        short, surplus, rows = add_imbalance(
            assembly, delivered, auction.by_row(self.award), may_exceed
        )
        spare = assembly.add_columns(numbered("spare", count), upper=self.spare)
        assembly.extend_rows(rows[:count], (diagonal(-1, count), spare))
        both, total = np.r_[short, surplus], assembly.add_columns(["imbalance"])
        assembly.add_rows(["imbalance"], [(np.ones(len(both)), both), (-np.ones(1), total)], 0, 0)
        prices, (dearer, cheaper) = auction.by_row(self.prices), self._rates
        lost = np.r_[dearer - prices, prices - cheaper, (prices - cheaper)[:count]]
        imbalance = {"imbalance": LinearForm(-day.period_hours * lost, np.r_[both, spare])}
        terms = self.game.profit_terms(self.prices) | imbalance
        return Leader.gaining(assembly.program(), terms).program

    @cached_property
    def spare(self) -> Floats:
        """By period and in per-unit, the spare sun and wind whose sale may beat curtailing."""
        if self.known_spare is not None:
            return self.known_spare
        game, fleet = self.game, self.game.fleet
        outputs = fleet.output_mw[self._curtailable, 0]
        if not outputs.size:
            return np.zeros(game.day.periods)
        own_rows = np.flatnonzero(~fleet.program.rows_with(fleet.joint_columns))
        alone = fleet.program.select(own_rows, np.arange(fleet.program.columns))
        most = implied_bounds(alone).upper[outputs].sum(axis=0) - self.inflexible_mw / game.base.mw
        saved = max(self._curtailment_costs) / game.base.price
        return np.where((most > SAME_SALE) & (self._rates[1][: len(most)] + saved > 0), most, 0.0)

    def curtailing(self, delivery: Delivery) -> Delivery:
        """The delivery with less spare energy where that would lower the price by more than it
        earns. The other units keep their output, so each period is judged alone."""
        game, values, fleet = self.game, delivery.point.values, self.game.fleet
        sold, given = game.auction.by_row(self.award), game.auction.by_row(game.award(values))
        surplus, solver = (given - sold)[: game.day.periods], self.planner.workers.solver
        if game.day.terms.imbalance_price or surplus.max() <= SAME_SALE:
            return delivery
        spilled = np.minimum(surplus, values[fleet.output_mw[self._curtailable, 0]].sum(axis=0))
        spilled = np.minimum(spilled, self.spare).clip(0)
        if not (spilling := spilled > SAME_SALE).any():
            return delivery
        real = game.auction.prices_for(game.award(values), spilling, solver)
        if not (falls := spilling & (real.energy < self.prices.energy - ROOM)).any():
            return delivery
        lowest, wanted = (
            given - np.pad(falls * spilled, (0, len(given) - len(falls))),
            spilled.copy(),
        )
        for place, steps in price_steps(game.auction.market, given, lowest, given, solver, falls):
            wanted[place] = self._best_sale(place, np.array(steps)) - lowest[place]
        if not (changed := wanted < spilled - SAME_SALE).any():
            return delivery
        held = fleet.output_mw[~self._curtailable], fleet.output_mw[..., ~changed]
        kept = np.concatenate([*held, *fleet.levels], axis=None)
        spare = self._total - len(wanted) + np.arange(len(wanted))
        most = np.where(changed, wanted, self.spare)
        program = self.program.fixed(kept, values[kept]).bounded(spare, 0 * most, most)
        return attrs.evolve(delivery, point=self.deliver(None, False, program).point)

    def _best_sale(self, period: int, steps: Floats) -> float:
        """Of the sales that these price `steps` cover, the one that is settled best."""
        (starts, ends, levels), base, day = steps.T, self.game.base, self.game.day
        sales = np.r_[starts[0], np.maximum(ends[:-1] - _MARGIN, starts[0]), ends[-1]]
        mw, sold, price = sales * base.mw, self.award.energy_mw[period], self.prices.energy[period]
        real = levels[ends[:-1].searchsorted(sales)] * base.price
        real[abs(mw - sold) <= SAME_SALE * base.mw] = np.nan
        charge = imbalance_charge(
            Award.of({Product.ENERGY: np.full(len(mw), sold)}),
            Award.of({Product.ENERGY: mw}),
            Prices.of({Product.ENERGY: np.full(len(mw), price)}),
            self.premium,
            Prices.of({Product.ENERGY: real}),
        )
        site = day.terms.connection
        out, into = (day.amounts(fee)[period] for fee in (site.export_fee, site.import_fee))
        costs = np.maximum(out * mw, -into * mw) - min(self._curtailment_costs) * mw
        return float(sales[(charge.sum(axis=0) + costs).argmin()])

    def meets(self, values: Floats) -> bool:
        """Whether decisions deliver the award, and nothing that the market refuses."""
        miss = self.game.award(values).to_array() - self.award.to_array()
        met = abs(miss).max() <= SAME_SALE * self.game.base.mw
        return bool(met and not (self.refused & self.refusable(values)).any())

    def refusable(self, values: Floats) -> Mask:
        """Where decisions deliver anything that the market could refuse."""
        return np.asarray(values[refusable_columns(self.game.fleet)] > SAME_SALE)

    def responses(self, values: Floats, followers: Sequence[Follower]) -> list[BestResponse | None]:
        tasks = [(follower, values[follower.links]) for follower in followers]
        return self.planner.workers.map(best_response, tasks, timed=False)

    @cached_property
    def _rates(self) -> tuple[Floats, Floats]:
        """In per-unit and by sale, what a shortage costs and what a surplus earns."""
        auction = self.game.auction
        given = given_rates(self.game.day, auction.base.price)
        return imbalance_rates(auction.by_row(self.prices), self.premium, given)

    @cached_property
    def _curtailable(self) -> Mask:
        inflexible = np.array([not unit.flexible for unit in self.game.units])
        return inflexible & ~self.game.fleet.couples_periods if inflexible.any() else inflexible

    @cached_property
    def _curtailment_costs(self) -> list[float]:
        units = compress(self.game.units, self._curtailable)
        return [unit.curtailment_cost.normal if isinstance(unit, PV) else 0.0 for unit in units]

    @cached_property
    def _storage_columns(self) -> Indices:
        fleet = self.game.fleet
        stored = np.concatenate([np.empty(0, np.intp), *fleet.stored_mwh.values()])
        return np.flatnonzero(np.isin(fleet.parts, fleet.parts[stored]))

    @cached_property
    def _imbalance(self) -> Indices:
        """The columns of shortage and surplus, with the period as their last axis."""
        first, day = self.game.fleet.program.columns, self.game.day
        return first + np.arange(2 * len(day.products) * day.periods).reshape(-1, day.periods)

    @property
    def _total(self) -> int:
        return self.game.fleet.program.columns + self._imbalance.size + self.game.day.periods


def _point(program: Program, values: Floats) -> BilevelPoint:
    return BilevelPoint(values=values, responses=(), objective=program.objective(values))
