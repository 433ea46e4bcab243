"""The strategy of the game, with bids that hold in a clearing that does it no favours."""

from collections.abc import Iterator
from contextlib import suppress

import attrs
import numpy as np

from derbid.agents.aggregator import Aggregator
from derbid.agents.planner import NoPlanError, incumbent_of
from derbid.agents.strategies.firm import FirmPlan, FirmSearch, free_offers
from derbid.agents.strategies.strategy import Outlook, Strategy, Tender
from derbid.algorithms.coordinator import SearchResult
from derbid.algorithms.markets.firmness import least_margin
from derbid.algorithms.search.state import relative_gap

GAME_SHARE = 0.95
"""Of the gap, what the search of the game may leave. The rest is for the margin."""

_MARGIN_PER_GAP = 0.04
_WIDEST_MARGIN = 2e-4  # of the fleet's size
_NARROWER = 8.0


class PriceMaker(Strategy):
    """Plays the game, and then steps back from its optimum to bids that are firm.

    The optimum lies where a price is about to fall, with offers that equal the prices, so a real
    clearing may pay far less. Firm bids have only one best award, and one price for it.
    """

    def bid(self, outlook: Outlook) -> Tender:
        return firm_tender(self, outlook)


def optimistic_tender(outlook: Outlook, share: float = 1.0) -> Tender:
    """The paper's bids, whose offers equal the prices, to within a share of the gap."""
    game, planner = outlook.game, outlook.planner
    gap = min(share * planner.gap, planner.gap_for(planner.leader(game), game.followers))
    return _tender_of(outlook, planner.solve_game(game, gap))


def firm_tender(aggregator: Aggregator, outlook: Outlook) -> Tender:
    """The best firm bids that are found, with a bound that holds for all bids."""
    game = outlook.game
    if type(aggregator).size_bids is not Aggregator.size_bids or not free_offers(game).all():
        return _not_firm(
            optimistic_tender(outlook), "it has its own rules for their size or offers"
        )
    tender = optimistic_tender(outlook, GAME_SHARE)
    assert tender.search is not None
    search, plan = _firm_plan(outlook, tender.search)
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


def _firm_plan(outlook: Outlook, search: SearchResult) -> tuple[SearchResult, FirmPlan | None]:
    """Step back from the incumbent. If that misses the gap, search on for a plan or a bound."""
    planner, gap, firm = outlook.planner, outlook.planner.gap, FirmSearch(outlook, search.leader)
    margins, plans = list(_margins(outlook)), list[FirmPlan | None]()

    def best() -> FirmPlan | None:
        found = (plan for plan in plans if plan is not None)
        return min(found, key=lambda plan: (plan.tied, plan.point.objective), default=None)

    def short_of(objective: float) -> float:
        plan = best()
        return (
            np.inf if plan is None or plan.tied else relative_gap(plan.point.objective, objective)
        )

    def step_back() -> None:
        for margin in margins:
            plans.append(firm.near(search, margin))
            cheap = short_of(search.objective) <= (1 - GAME_SHARE) * gap
            if cheap or short_of(search.bound) <= gap:
                return

    def unfinished() -> bool:
        return short_of(search.bound) > gap and not planner.workers.clock.expired

    step_back()
    if not any(plans) or ((found := best()) and found.tied):
        margins = [_NARROWER**2 * margins[0]]  # the solver may be too coarse for the first
        step_back()
    if unfinished() and short_of(search.objective) > max(
        gap / 2, 10 * _share(outlook, margins[-1])
    ):
        with suppress(NoPlanError):
            plans.append(firm.anywhere(margins[min(1, len(margins) - 1)]))
    if unfinished() and (loss := short_of(search.objective)) < gap and search.gap > gap - loss:
        search = planner.solve_game(outlook.game, 0.8 * (gap - loss))
        if short_of(search.bound) > gap:
            step_back()
    return search, best()


def _margins(outlook: Outlook) -> Iterator[float]:
    """In per-unit: one that follows the fleet's size and the gap, and then narrower ones."""
    game, least = outlook.game, least_margin(outlook.game.auction.market)
    share = min(_MARGIN_PER_GAP * outlook.planner.gap, _WIDEST_MARGIN)
    margin = max(share * game.fleet_mw / game.base.mw, least)
    yield from dict.fromkeys(max(margin / _NARROWER**step, least) for step in range(3))


def _share(outlook: Outlook, margin: float) -> float:
    game = outlook.game
    return margin * game.base.mw / (game.fleet_mw or game.base.mw)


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
