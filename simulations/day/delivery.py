"""A tender's way to its delivery under the DSO's check, whose limits AC security may correct."""

from collections.abc import Iterator
from contextlib import contextmanager

import attrs

from derbid.agents import DSO, Tender
from derbid.agents.game import Game
from derbid.agents.security.limits import remedies
from derbid.agents.strategies.lookahead import looks_beyond
from derbid.agents.strategies.price_maker import GAME_SHARE
from derbid.agents.trading import stages
from derbid.agents.trading.stages import Trade
from derbid.market import Clearing
from derbid.simulations.day.ac_security import AcCorrection, ac_remedies, search_ac_secure
from derbid.simulations.day.desk import Bidder, Desk, Maker
from derbid.simulations.day.infeasibility import explained
from derbid.simulations.day.reporting import Delivered, bound_of
from derbid.simulations.errors import InsecureError
from derbid.simulations.options import Options
from derbid.simulations.results.result import AcCost


def traded(
    desk: Desk,
    tender: Tender,
    game: Game,
    jointly: Clearing | None,
    hopeful: bool,
    forecast: Game | None = None,
) -> Trade:
    premium, planner = desk.case.imbalance_premium, desk.planner
    cleared = stages.clear(
        tender, game, premium, planner, forecast=forecast, jointly=jointly, optimistic=hopeful
    )
    return stages.deliver(cleared, planner)


def rehearsed(desk: Desk, dso: DSO, bidder: Bidder, options: Options) -> Delivered:
    """Bid and deliver on the forecast with corrected limits, until the AC flow keeps the real
    ones. A search of the game settles the corrections first."""
    cost, game, start = None, None, None
    searched = bidder.plays_game and bidder.respect_feeder
    if searched and not looks_beyond(desk.outlook(None)):
        share = 1.0 if options.optimistic else GAME_SHARE
        found, cost = search_ac_secure(desk, dso, share * options.gap)
        start, dso, game = found.search, found.dso, found.game

    def step(corrected: DSO) -> Trade:
        nonlocal game, start
        with desk.explaining_failure(corrected):
            game = desk.games.against(corrected, game)
            tender = desk.tender(bidder, corrected, start)
            start = attrs.evolve(desk.planner, searches=list(tender.searches)).latest
            return traded(desk, tender, game, None, isinstance(bidder, Maker))

    correction = AcCorrection[Trade](dso, desk.day, desk.clock, settled=cost is not None)
    last, rounds = correction.settle(step), len(correction.outcomes)
    if cost is None:
        return Delivered(last, ac_cost_of(correction))
    return Delivered(last, attrs.evolve(cost, rounds=cost.rounds + rounds - 1))


def ac_cost_of(correction: AcCorrection[Trade]) -> AcCost:
    first = correction.linear
    return AcCost(
        rounds=len(correction.outcomes),
        linear_profit=first.profit if first else None,
        linear_bound=bound_of(first) if first else None,
    )


@contextmanager
def explaining_insecurity(desk: Desk) -> Iterator[None]:
    """Say what would let a schedule pass the check, if none does."""
    try:
        yield
    except InsecureError as error:
        if (nearest := error.nearest) is None:
            raise
        model = desk.elastic(nearest.dso)
        enough = ac_remedies(desk, nearest.dso) if nearest.corrected else remedies(model)
        raise explained(error, nearest, model, enough) from None
