"""Masters of cases, for the tests of the algorithms."""

from derbid.agents.game import Game
from derbid.agents.per_unit import Base
from derbid.algorithms.markets.single_level import absorb_market
from derbid.algorithms.search.master import Master
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.runtime import Workers


def first_master(case):
    """(22a)-(22c) for the case's day, in its own units."""
    game = Game.between(case.aggregator, case.iso, case.dso, case.day(), Base())
    leader = absorb_market(game.fleet.program, game.auction.market, "auto", Workers(Highs()))
    return Master(leader.program, game.followers, Highs())
