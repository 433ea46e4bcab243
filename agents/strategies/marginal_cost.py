"""The baseline that offers what it has at cost, and leaves the dispatch to the ISO."""

import attrs
import numpy as np

from derbid.agents.delivery import SAME_MW
from derbid.agents.planner import at_no_cost
from derbid.agents.strategies.outlook import Outlook, Tender
from derbid.agents.strategies.price_taker import at_prices
from derbid.agents.strategies.strategy import Strategy
from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.assembly import Assembly, diagonal
from derbid.algorithms.linear.program import Floats, Indices, Program, numbered
from derbid.algorithms.markets.leader import Leader, under_bid_rules
from derbid.market import Scenario


class MarginalCost(Strategy):
    """Offers the flexible units' whole range at their cost for each MWh, and reserve for nothing.

    One offer cannot express what stored energy is worth, and the ISO could turn storage's reserve
    into energy that is not there. So storage and PV follow a price taker's schedule, and storage
    sells no reserve. The planned profit is that schedule's, at the prices of the market alone
    and before the cost of reactive power.
    """

    def bid(self, outlook: Outlook) -> Tender:
        game, plan = outlook.game, outlook.game.plan
        stores = np.array([unit.name in plan.stored_mwh for unit in game.units])
        flexible = np.array([unit.flexible for unit in game.units])
        taking = _without_reserve(
            at_prices(outlook, outlook.prices_alone()), plan.output_mw[stores]
        )
        free = at_no_cost(game.followers)
        taken = outlook.planner.best(Leader(program=taking), free, share=0.3)

        settled = np.r_[
            plan.output_mw[stores].ravel(), plan.output_mw[~flexible, Scenario.NORMAL].ravel()
        ]
        rest = under_bid_rules(plan.program, game.auction.market)
        rest = rest.fixed(settled, taken.values[settled])
        energy, _, up, down = plan.award
        lowest, highest = (_furthest(outlook, rest, energy, way, free) for way in (-1, 1))
        low, high = lowest[energy], np.maximum(lowest[energy], highest[energy])
        dearer = (highest - lowest)[plan.hourly_cost[flexible & ~stores]].sum(axis=0)
        cost = np.divide(dearer, high - low, out=np.zeros(len(low)), where=high - low > SAME_MW)
        bids = outlook.bids(
            flexible_min_mw=low,
            flexible_max_mw=high,
            inflexible_mw=game.bids(taken.values).inflexible_mw,
            energy_offer=cost.clip(0, outlook.iso.energy_price_cap),
            up_max_mw=_furthest(outlook, rest, up, 1, [])[up].clip(0),
            down_max_mw=_furthest(outlook, rest, down, 1, [])[down].clip(0),
        )
        return Tender(bids=bids, planned_profit=-taken.objective)


def _without_reserve(program: Program, outputs: Indices) -> Program:
    """The program with these outputs, by unit, scenario and period, alike in all scenarios."""
    assembly, normal = Assembly.starting_from(program), outputs[:, Scenario.NORMAL].ravel()
    count = len(normal)
    for scenario in (Scenario.UP, Scenario.DOWN):
        terms = [(diagonal(1, count), normal), (diagonal(-1, count), outputs[:, scenario].ravel())]
        assembly.add_rows(numbered(f"no_{scenario.label}_reserve", count), terms, 0.0, 0.0)
    return assembly.program()


def _furthest(
    outlook: Outlook, program: Program, columns: Indices, way: int, followers: list[Follower]
) -> Floats:
    """The cheapest decisions that take these columns furthest up or down."""
    push = np.zeros(program.columns)
    push[columns] = -way
    leader = Leader(program=attrs.evolve(program, cost=push, offset=0.0))
    ends = outlook.planner.best(leader, followers, share=0.3).values[columns]
    return outlook.planner.best(Leader(program=program.fixed(columns, ends))).values
