"""The strategy of the game, with bids that hold in a clearing that does it no favours."""

import math
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import ClassVar

import attrs

from derbid.agents.agent import has_own_equations
from derbid.agents.aggregator import Aggregator
from derbid.agents.planner import NoPlanError, incumbent_of
from derbid.agents.strategies.firm import FirmPlan, FirmSearch, as_cleared, firmness, free_offers
from derbid.agents.strategies.lookahead import plan_ahead
from derbid.agents.strategies.strategy import Outlook, Strategy
from derbid.agents.trading.tender import Tender
from derbid.algorithms.coordinator import SearchResult
from derbid.algorithms.markets.firmness import least_margin
from derbid.algorithms.markets.single_level import Leader, under_bid_rules
from derbid.algorithms.model.program import Program
from derbid.algorithms.search.state import relative_gap

GAME_SHARE = 0.95
"""Of the gap, what the search of the game may leave. The rest is for the margin."""

_SHARE_AT_GIVEN_PRICES = 0.995  # as there is no change of price to step back from
_MARGIN_PER_GAP = 0.04
_WIDEST_MARGIN = 2e-4  # of the fleet's size
_NARROWER = 8.0
_LEAST_LOSS = 1e-5  # a smaller one is the margin's, and no search would win it back


class PriceMaker(Strategy):
    """Plays the game, and then steps back from its optimum to bids that are firm.

    The optimum lies where a price is about to fall, with offers that equal the prices, so a real
    clearing may pay far less. Firm bids have only one best award, and one price for it.
    """

    plays_game: ClassVar[bool] = True

    def bid(self, outlook: Outlook) -> Tender:
        return plan_ahead(outlook, partial(firm_tender, self), moving_prices, self.respect_feeder)


def moving_prices(outlook: Outlook) -> Program:
    """A later day to one who allows for its own effect on the prices."""
    return (_at_given_prices(outlook) or outlook.planner.leader(outlook.game)).program


class _TakingPrices(Leader):
    """A leader whose market is no more than its prices."""

    @property
    def takes_prices(self) -> bool:
        return True


def _at_given_prices(outlook: Outlook) -> Leader | None:
    """The game without regions, if prices are given and the market takes everything at them."""
    game, prices = outlook.game, outlook.game.auction.given_prices
    if prices is None or game.followers or outlook.planner.market == "kkt":
        return None
    withheld = firmness(outlook).withheld(game.auction.by_row(prices))
    if len(withheld) or has_own_equations(game.aggregator):
        return None
    program = under_bid_rules(game.fleet.program, game.auction.market)
    leader = _TakingPrices.gaining(program, game.profit_terms(prices))
    return attrs.evolve(leader, market_method="regions")


def _firm_at_once(outlook: Outlook) -> Tender | None:
    """Where no sale moves a price, the optimum needs no step back."""
    game, planner, prices = outlook.game, outlook.planner, outlook.game.auction.given_prices
    if prices is None or (leader := _at_given_prices(outlook)) is None:
        return None
    gap = min(GAME_SHARE * planner.gap, planner.gap_for(leader, ()))
    search = planner.solve_game(game, gap, leader=leader)
    if (plan := as_cleared(outlook, incumbent_of(search), prices)) is None or plan.tied:
        return None
    return Tender(
        bids=plan.bids,
        planned_profit=game.profit(plan.point.objective),
        plan=plan.point,
        bound=game.profit(search.bound),
        market_method=leader.market_method,
        search=search,
    )


def optimistic_tender(outlook: Outlook, share: float = 1.0) -> Tender:
    """The paper's bids, whose offers equal the prices, to within a share of the gap."""
    game, planner = outlook.game, outlook.planner
    gap = min(share * planner.gap, planner.gap_for(planner.leader(game), game.followers))
    return _tender_of(outlook, planner.solve_game(game, gap))


def firm_tender(aggregator: Aggregator, outlook: Outlook) -> Tender:
    """The best firm bids that are found, with a bound that holds for all bids."""
    game = outlook.game
    if has_own_equations(aggregator, "size_bids") or not free_offers(game).all():
        return _not_firm(
            optimistic_tender(outlook), "it has its own rules for their size or offers"
        )
    if (tender := _firm_at_once(outlook)) is not None:
        return tender
    given = game.followers and game.auction.given_prices is not None
    tender = optimistic_tender(outlook, _SHARE_AT_GIVEN_PRICES if given else GAME_SHARE)
    assert tender.search is not None
    firming = _Firming(outlook, tender.search)
    plan, search = firming.run(), firming.search
    tender = _tender_of(outlook, search)
    if plan is None:
        return _not_firm(tender, "no schedule was found that stays clear of a change of price")
    profit, notes = game.profit(plan.point.objective), []
    if search.gap <= outlook.planner.gap < relative_gap(plan.point.objective, search.bound) or (
        relative_gap(plan.point.objective, search.objective) > outlook.planner.gap
    ):
        notes.append(
            f"No firm bids were found within the gap of the game's optimum. These earn "
            f"{profit:,.8g}. Bids that need every tie to go their way would earn "
            f"{tender.planned_profit:,.8g}."
        )
    return attrs.evolve(
        tender,
        bids=plan.bids,
        plan=plan.point,
        planned_profit=profit,
        notes=tuple(notes),
        optimistic_prices=None,
    )


class _Firming:
    """Steps back from the game's incumbent, and searches on if that misses the gap."""

    def __init__(self, outlook: Outlook, search: SearchResult) -> None:
        self.search = search
        self._game, self._planner, self._gap = outlook.game, outlook.planner, outlook.planner.gap
        self._firm, self._plans = FirmSearch(outlook, search.leader), list[FirmPlan]()
        self._least_margin = least_margin(outlook.game.auction.market)
        fleet = outlook.game.fleet_mw / outlook.game.base.mw
        share = min(_MARGIN_PER_GAP * self._gap, _WIDEST_MARGIN)
        self._margin = max(share * fleet, self._least_margin)

    def run(self) -> FirmPlan | None:
        self._step_back()
        if math.isinf(self._loss):  # the solver may be too coarse for that margin
            self._margin *= _NARROWER**2
            self._step_back()
        if self._unfinished and self._loss > max(self._gap / 2, _LEAST_LOSS):
            with suppress(NoPlanError):
                self._keep(self._firm.anywhere(self._margin))
        if self._unfinished and 0 < (room := self._gap - self._loss) < self.search.gap:
            self.search = self._planner.solve_game(self._game, 0.8 * room)
            if self._short_of(self.search.bound) > self._gap:
                self._step_back()
        return self._best

    def _step_back(self) -> None:
        """By the margin, or by narrower ones while that costs too much. Idle units need none."""
        narrower = (max(self._margin / _NARROWER**step, self._least_margin) for step in range(3))
        for margin in (*dict.fromkeys(narrower), 0.0):
            self._keep(self._firm.near(self.search, margin))
            cheap = self._loss <= (1 - GAME_SHARE) * self._gap
            if cheap or self._short_of(self.search.bound) <= self._gap:
                return

    def _keep(self, plan: FirmPlan | None) -> None:
        self._plans += [] if plan is None else [plan]

    @property
    def _best(self) -> FirmPlan | None:
        """The first plan that meets the gap or is about as good as any, as its margin is widest."""
        plans = [plan for plan in self._plans if not plan.tied] or self._plans
        lowest = min((plan.point.objective for plan in plans), default=0.0)
        meeting = (
            p for p in plans if relative_gap(p.point.objective, self.search.bound) <= self._gap
        )
        close = (1 - GAME_SHARE) * self._gap
        near = (p for p in plans if relative_gap(p.point.objective, lowest) <= close)
        return next(chain(meeting, near), None)

    @property
    def _loss(self) -> float:
        """What firmness costs, as a share of the profit."""
        return self._short_of(self.search.objective)

    @property
    def _unfinished(self) -> bool:
        missed = self._short_of(self.search.bound) > self._gap
        return missed and not self._planner.workers.clock.expired

    def _short_of(self, objective: float) -> float:
        plan = self._best
        return (
            math.inf if plan is None or plan.tied else relative_gap(plan.point.objective, objective)
        )


def _tender_of(outlook: Outlook, search: SearchResult) -> Tender:
    game, plan = outlook.game, incumbent_of(search)
    return Tender(
        bids=game.bids(plan.values),
        planned_profit=game.profit(plan.objective),
        plan=plan,
        bound=game.profit(search.bound),
        market_method=search.leader.market_method,
        search=search,
        optimistic_prices=game.auction.prices(plan.values[search.leader.prices]),
    )


def _not_firm(tender: Tender, why: str) -> Tender:
    return attrs.evolve(tender, notes=(f"The aggregator's bids were not made firm, as {why}.",))
