"""What becomes of bids: they are cleared, delivered, checked and settled.

Every played day and every realisation takes these stages.
"""

from functools import cached_property

import attrs

from derbid.agents.game import Game
from derbid.agents.planner import NoPlanError, Planner, status_of
from derbid.agents.schedule import Controls, Schedule
from derbid.agents.trading.redispatch import Delivery, Redispatcher
from derbid.agents.trading.tender import Tender
from derbid.algorithms.coordinator import SearchResult, Status
from derbid.market import Award, Clearing, Prices
from derbid.market.day import State


@attrs.frozen(kw_only=True, eq=False)
class Cleared:
    """Bids that the market has answered.

    Attributes:
        clearing: The ISO's own; None if the tender is `optimistic`, and its own plan stands.
        premium: The share of the price's size that is lost on each MW of imbalance.
    """

    game: Game
    tender: Tender
    clearing: Clearing | None
    award: Award
    prices: Prices
    premium: float

    @property
    def optimistic(self) -> bool:
        return self.clearing is None


def clear(
    tender: Tender,
    game: Game,
    premium: float,
    planner: Planner,
    *,
    jointly: Clearing | None = None,
    optimistic: bool = False,
) -> Cleared:
    """The market's answer to a tender, unless it has answered `jointly` with the rivals'.

    If `optimistic`, bids that rest on ties get the award and the prices that they hope for.
    """
    tender, clearing = tender.held_in(game), None
    if optimistic and tender.plan is not None and tender.optimistic_prices is not None:
        award, prices = game.award(tender.plan.values), tender.optimistic_prices
    else:
        clearing = jointly or game.auction.clear(tender.bids, planner.workers.solver)
        award, prices = clearing.award, clearing.prices
    return Cleared(
        game=game, tender=tender, clearing=clearing, award=award, prices=prices, premium=premium
    )


@attrs.frozen(kw_only=True, eq=False)
class Trade(Cleared):
    """An award that has been delivered, as far as the units and the feeder allow.

    Attributes:
        searches: Those of the tender and of the redispatch.
    """

    delivery: Delivery
    searches: tuple[SearchResult, ...] = ()

    @property
    def status(self) -> Status:
        status = status_of(self.searches)
        return Status.TIME_LIMIT if self.tender.cut_short and status is Status.CONVERGED else status

    @cached_property
    def schedule(self) -> Schedule:
        return self.game.schedule(self.delivery.point.values)

    @cached_property
    def controls(self) -> Controls | None:
        return self.game.controls(self.delivery.point)

    @property
    def delivered(self) -> Award:
        return self.game.award(self.delivery.point.values)

    @cached_property
    def profit(self) -> float:
        """As settled: the delivery is paid the prices, less the premium on any imbalance."""
        game, short = self.game, self.award.to_array() - self.delivered.to_array()
        lost = self.premium * game.day.period_hours * abs(short * self.prices.to_array()).sum()
        return game.profit(game.objective(self.delivery.point, self.prices)) - float(lost)

    @property
    def end_state(self) -> State:
        """The state in which the delivery leaves the units, with their shadow prices."""
        end = self.game.fleet.end_state(self.delivery.point.values)
        return self.game.aggregator.with_shadow_prices(self.game.day, end, self.prices)


def deliver(cleared: Cleared, planner: Planner, known: Delivery | None = None) -> Trade:
    """Meet the award, under the DSO's check if the game has one, unless the way is `known`.

    A planned state at midnight is given up only if no schedule reaches it.

    Raises:
        NoPlanError: No schedule is secure, or time ran out.
    """
    tender, planner = cleared.tender, planner.afresh()

    def delivery_in(game: Game) -> Delivery:
        return Redispatcher(
            game=game,
            award=cleared.award,
            prices=cleared.prices,
            premium=cleared.premium,
            planner=planner,
        ).deliver(tender.plan, tender.respect_feeder)

    if known is None:
        aimed = cleared.game.aiming_at(tender.aim)
        try:
            known = delivery_in(aimed)
        except NoPlanError as error:
            if error.status is not Status.INFEASIBLE or aimed.fleet.unaimed is None:
                raise
            known = delivery_in(attrs.evolve(aimed, fleet=aimed.fleet.unaimed))
    fields = {field.name: getattr(cleared, field.name) for field in attrs.fields(Cleared)}
    return Trade(**fields, delivery=known, searches=(*tender.searches, *planner.searches))
