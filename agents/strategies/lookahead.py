"""A rolling horizon: today is planned together with later days, and bid for alone."""

import math
from collections.abc import Callable

import attrs

from derbid.agents.fleet_model import Carried, LaterDay
from derbid.agents.game import Game
from derbid.agents.planner import NoPlanError, incumbent_of
from derbid.agents.strategies.strategy import Outlook
from derbid.agents.trading.tender import HorizonValue, Tender
from derbid.algorithms.coordinator import Status
from derbid.algorithms.model.program import Assembly, Program


def looks_beyond(outlook: Outlook) -> bool:
    """Whether a plan weighs more than the day's own profit."""
    return bool(outlook.ahead or shadow_prices(outlook.game))


def shadow_prices(game: Game) -> dict[Carried, float]:
    """What the units charge for their budgets. A horizon that ends the run may use them up."""
    if (joined := game.day.midnights) is None or joined.days_left <= joined.owed_after:
        return {}
    return {c: x for c in game.fleet.carried if (x := c.given(joined.state, "_price"))}


def plan_ahead(
    outlook: Outlook,
    bid: Callable[[Outlook], Tender],
    value: Callable[[Outlook], Program],
    respect_feeder: bool = True,
) -> Tender:
    """A tender that allows for what the day leaves to later ones.

    The later days become a part of the fleet's own model, so any way to bid for one day serves.

    Args:
        bid: That way. Its tender must have a plan or a search.
        value: Minus a later day's profit, as a program whose first columns are that day's fleet's.
    """
    outlook = outlook if respect_feeder else outlook.without_feeder()
    game = outlook.game
    if not looks_beyond(outlook):
        return attrs.evolve(bid(outlook), made_in=game, respect_feeder=respect_feeder)
    try:
        return attrs.evolve(_with_later_days(outlook, bid, value), respect_feeder=respect_feeder)
    except NoPlanError as error:
        if error.status is not Status.INFEASIBLE or not outlook.ahead:
            raise
    # Duties that nothing can meet are the fault of their own day.
    shorter = plan_ahead(
        attrs.evolve(outlook, ahead=outlook.ahead[:-1]), bid, value, respect_feeder
    )
    note = f"No plan reaches through {outlook.ahead[-1].day.date}, so that day was not weighed."
    return attrs.evolve(shorter, bound=math.inf, notes=(*shorter.notes, note))


def _with_later_days(
    outlook: Outlook, bid: Callable[[Outlook], Tender], value: Callable[[Outlook], Program]
) -> Tender:
    game, own, money = outlook.game, outlook.game.fleet.program, outlook.game.base.money
    later = [
        LaterDay(day.game.fleet, within_limits(value(day), day.game), day.game.base.money / money)
        for day in outlook.ahead
    ]
    fleet = game.fleet.followed_by(later, {c: x / money for c, x in shadow_prices(game).items()})
    tender = bid(attrs.evolve(outlook, game=attrs.evolve(game, fleet=fleet), ahead=()))
    assert tender.search is not None
    point = tender.plan or incumbent_of(tender.search)
    values = point.values[: own.columns]
    beyond = fleet.program.objective(point.values[: fleet.program.columns]) - own.objective(values)
    today = attrs.evolve(point, values=values, objective=point.objective - beyond)
    return attrs.evolve(
        tender,
        plan=tender.plan and today,
        planned_profit=tender.planned_profit + beyond * money,
        bound=math.inf,
        aim=game.fleet.end_state(values, stocks_only=True) if later else {},
        horizon=HorizonValue(tender.planned_profit, tender.bound),
        made_in=game,
    )


def within_limits(program: Program, game: Game) -> Program:
    """A later day keeps the feeder's limits with any tap and banks, whole steps or not."""
    if not game.followers:
        return program
    assembly = Assembly.starting_from(program)
    for follower in game.followers:
        assembly.include(follower.feasible_set().relaxed(), follower.links, f"{follower.name}.")
    return assembly.program()
