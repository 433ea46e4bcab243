"""An aggregator's best response to its rivals' bids, and what it regrets of its own."""

import math
from typing import NamedTuple

import attrs

from derbid.agents import Outlook, Tender
from derbid.agents.game import Game
from derbid.agents.strategies.lookahead import shadow_prices
from derbid.agents.strategies.price_maker import firm_tender
from derbid.agents.trading import stages
from derbid.agents.trading.stages import Trade
from derbid.market.day import State
from derbid.simulations.day.desk import Desk, Maker


class Regret(NamedTuple):
    """What the best bids that were found would gain, and what no bids can beat."""

    regret: float = math.nan
    regret_bound: float = math.inf


class BestResponse(NamedTuple):
    """The best bids that were found, what they are paid, and a bound for all bids."""

    tender: Tender
    profit: float
    bound: float

    def over(self, profit: float) -> Regret:
        """The regret of one who was paid this `profit`."""
        gain = max(self.profit - profit, 0.0)
        return Regret(gain, max(self.bound - profit, gain))


def held_for_later(trade: Trade) -> State:
    """What a day leaves to the later ones that it was planned with, and its use of any budget.

    A response that could spend those would gain today only what it lost tomorrow.
    """
    game, values = trade.game, trade.delivery.point.values
    end, priced = game.fleet.end_state(values), shadow_prices(game)
    held: dict[str, dict[str, float]] = {}
    for each in game.fleet.carried:
        if each in priced or (each.stock and not game.day.ends_horizon):
            held.setdefault(each.unit, {})[each.name] = end[each.unit][each.name]
    return held


def best_response(desk: Desk, game: Game, held: State) -> BestResponse:
    """Search today's game, in which the rivals' bids are in the book and the end is `held`."""
    aimed = game.aiming_at(held)

    def bid(outlook: Outlook) -> Tender:
        tender = firm_tender(game.aggregator, attrs.evolve(outlook, game=aimed, ahead=()))
        return attrs.evolve(tender, made_in=aimed, aim=held)

    with desk.explaining_failure(game.dso):
        tender = desk.tender(Maker(bid), game.dso)
        trade = traded(desk, tender, game)
    proven = tender.search is not None and tender.search.bound_proven
    return BestResponse(tender, trade.profit, tender.bound if proven else math.inf)


def traded(desk: Desk, tender: Tender, game: Game) -> Trade:
    cleared = stages.clear(tender, game, desk.case.imbalance_premium, desk.planner)
    return stages.deliver(cleared, desk.planner)
