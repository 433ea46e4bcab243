"""What becomes of bids: they are cleared, delivered, checked and settled.

Every played day and every realisation takes these stages.
"""

from contextlib import closing
from functools import cached_property

import attrs

from derbid.agents.game import Game
from derbid.agents.planner import Planner, status_of
from derbid.agents.schedule import Controls, Schedule
from derbid.agents.trading.imbalance import SAME_SALE
from derbid.agents.trading.real_time import RealTime
from derbid.agents.trading.redispatch import Delivery, Redispatcher
from derbid.agents.trading.refusal import refused_at
from derbid.agents.trading.tender import Tender
from derbid.algorithms.coordinator import SearchResult, Status
from derbid.algorithms.model.program import Floats
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.interface import Reloader
from derbid.market import Award, Clearing, Prices
from derbid.market.day import State
from derbid.market.settlement import given_rates, imbalance_charge, missed_duty_rate


@attrs.frozen(kw_only=True, eq=False)
class Cleared:
    """Bids that the market has answered.

    Attributes:
        clearing: The ISO's own; None if the tender is `optimistic`, and its own plan stands.
        premium: The share of the price's size that is lost on each MW of imbalance.
        forecast: The game that was expected, if the day turns out otherwise.
        plan: The tender's, if the units can keep it on the day that was expected.
    """

    game: Game
    tender: Tender
    clearing: Clearing | None
    award: Award
    prices: Prices
    premium: float
    forecast: Game | None = None
    plan: BilevelPoint | None = None

    @property
    def optimistic(self) -> bool:
        return self.clearing is None


def clear(
    tender: Tender,
    game: Game,
    premium: float,
    planner: Planner,
    *,
    forecast: Game | None = None,
    jointly: Clearing | None = None,
    optimistic: bool = False,
) -> Cleared:
    """The market's answer to a tender, unless it has answered `jointly` with the rivals'.

    If `optimistic`, bids that rest on ties get the award and the prices that they hope for.
    """
    expected = forecast and tender.held_in(forecast)
    tender, clearing = tender.held_in(game), None
    if optimistic and tender.plan is not None and tender.optimistic_prices is not None:
        award, prices = game.award(tender.plan.values), tender.optimistic_prices
    else:
        clearing = jointly or game.auction.clear(tender.bids, planner.workers.solver)
        award, prices = clearing.award, clearing.prices
    return Cleared(
        game=game,
        tender=tender,
        clearing=clearing,
        award=award,
        prices=prices,
        premium=premium,
        forecast=forecast,
        plan=(expected or tender).plan,
    )


@attrs.frozen(kw_only=True, eq=False)
class Trade(Cleared):
    """An award that has been delivered, as far as the units and the feeder allow.

    Attributes:
        charge: By product and period, what it pays back for each hour of its imbalance.
        searches: Those of the tender and of the redispatch.
    """

    delivery: Delivery
    charge: Floats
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

    @property
    def missed_mwh(self) -> float:
        """The size of all missed duties, unless that is only a solver's rounding."""
        missed = self.schedule.all_missed_mwh if self.game.fleet.missed_mwh else 0.0
        return missed if missed > SAME_SALE * self.game.base.mw else 0.0

    @cached_property
    def profit(self) -> float:
        """As settled: the delivery is paid the prices, less what an imbalance costs beyond them,
        and less what any missed duty costs."""
        game, short = self.game, self.award.to_array() - self.delivered.to_array()
        lost = game.day.period_hours * (self.charge - short * self.prices.to_array()).sum()
        if game.fleet.missed_mwh:
            lost += self.schedule.all_missed_mwh * missed_duty_rate(
                game.day, self.prices, self.premium
            )
        return game.profit(game.objective(self.delivery.point, self.prices)) - float(lost)

    @property
    def end_state(self) -> State:
        """The state in which the delivery leaves the units, with their shadow prices."""
        end = self.game.fleet.end_state(self.delivery.point.values)
        return self.game.aggregator.with_shadow_prices(self.game.day, end, self.prices)


def deliver(cleared: Cleared, planner: Planner, known: Delivery | None = None) -> Trade:
    """Meet the award, under the DSO's check if the game has one, unless the way is `known`.

    Raises:
        NoPlanError: No schedule is secure, or time ran out.
    """
    game, tender, planner = cleared.game, cleared.tender, planner.afresh()
    award, prices, solver = cleared.award, cleared.prices, planner.workers.solver
    if known is None:
        with closing(Reloader(solver)) as sessions:
            actual = Redispatcher(
                game=game.aiming_at(tender.aim),
                award=award,
                prices=prices,
                inflexible_mw=tender.bids.inflexible_mw,
                refused=refused_at(game.auction, prices),
                premium=cleared.premium,
                planner=planner,
                sessions=sessions,
            )
            operator = RealTime(actual, cleared.forecast, tender.respect_feeder)
            known = operator.deliver(cleared.plan, tender.plan)
    delivered, given = game.award(known.point.values), given_rates(game.day) if known.real else None
    cleared = attrs.evolve(cleared, game=known.game or game)
    return Trade(
        **{field.name: getattr(cleared, field.name) for field in attrs.fields(Cleared)},
        delivery=known,
        charge=imbalance_charge(award, delivered, prices, cleared.premium, known.real, given),
        searches=(*tender.searches, *planner.searches),
    )
