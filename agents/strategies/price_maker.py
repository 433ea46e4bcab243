"""The strategy of the game, with bids that hold in a clearing that does it no favours."""

import attrs
import numpy as np

from derbid.agents.aggregator import Aggregator
from derbid.agents.planner import NoPlanError, incumbent_of
from derbid.agents.redispatch import Redispatcher
from derbid.agents.strategies.firm import MARGIN_MW, firm_bids, firmness, free_offers
from derbid.agents.strategies.strategy import Outlook, Strategy, Tender
from derbid.algorithms.coordinator import Status
from derbid.algorithms.markets.single_level import Firmness, Leader, absorb_market
from derbid.algorithms.search.state import BilevelPoint
from derbid.market import Award, Prices

_TIME_SHARE = 0.8  # firm bids leave little to do afterwards


class PriceMaker(Strategy):
    """Plays the game, but a kilowatt inside each price region and with shaded offers."""

    def bid(self, outlook: Outlook) -> Tender:
        game = outlook.game
        if type(self).size_bids is not Aggregator.size_bids or not free_offers(game).all():
            why = "it has its own rules for their size or their offers"
        else:
            try:
                return _firm_tender(outlook)
            except NoPlanError as error:
                if error.status is not Status.INFEASIBLE:
                    raise
                why = "no schedule stays a kilowatt away from a change of price"
        _, tender, _ = _solve_game(outlook, None)
        return attrs.evolve(tender, notes=(f"The aggregator's bids were not made firm, as {why}.",))


def _firm_tender(outlook: Outlook) -> Tender:
    leader, tender, prices = _solve_game(outlook, firmness(outlook.game, outlook.iso))
    assert tender.plan is not None
    plan = _step_back(outlook, tender.plan, prices) if leader.conditions else tender.plan
    bids = firm_bids(outlook.game, plan.values, prices)
    return attrs.evolve(tender, bids=bids, plan=plan, planned_profit=-plan.objective)


def _solve_game(outlook: Outlook, firm: Firmness | None) -> tuple[Leader, Tender, Prices]:
    game, planner = outlook.game, outlook.planner
    market = game.auction.market
    leader = absorb_market(game.plan.program, market, planner.market, planner.workers, firm)
    search = planner.search(leader, game.followers, share=_TIME_SHARE)
    plan = incumbent_of(search)
    tender = Tender(
        bids=game.bids(plan.values),
        planned_profit=-plan.objective,
        plan=plan,
        bound=-search.bound,
        search=search,
        market_method=leader.market_method,
    )
    return leader, tender, game.auction.prices(plan.values[leader.prices])


def _step_back(outlook: Outlook, plan: BilevelPoint, prices: Prices) -> BilevelPoint:
    """Without regions, shrink all sales alike, the largest by the margin.

    The others' cost is convex, so just short of a sale the prices are those that pay most for it.
    """
    game = outlook.game
    decisions = plan.values.copy()
    decisions[firmness(game, outlook.iso).withheld(prices.to_array().ravel())] = 0.0
    sales = game.award(decisions).to_array()
    target = Award.from_array(sales * (1 - MARGIN_MW / np.max(abs(sales), initial=MARGIN_MW)))
    return Redispatcher(
        game=game, award=target, prices=prices, premium=0.0, planner=outlook.planner
    ).least_imbalance(game.followers)


def optimistic_tender(outlook: Outlook) -> Tender:
    """The paper's bids, whose offers equal the prices. They rest on ties."""
    game, planner = outlook.game, outlook.planner
    search = planner.solve_game(game, planner.gap_for(planner.leader(game), game.followers))
    plan = incumbent_of(search)
    return Tender(
        bids=game.bids(plan.values),
        planned_profit=-plan.objective,
        plan=plan,
        bound=-search.bound,
        market_method=search.leader.market_method,
        search=search,
        optimistic_prices=game.auction.prices(plan.values[search.leader.prices]),
    )
