"""Redispatch: sharing an award out among the units with the least imbalance, and its causes."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from derbid.agents.dso import limit_in_row
from derbid.agents.game import Game, Planner, at_no_cost
from derbid.algorithms.followers.response import BestResponse, best_response
from derbid.algorithms.markets.single_level import Leader
from derbid.algorithms.milp.elastic import with_slack
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Assembly, Floats, Program, diagonal, numbered
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.interface import Solver
from derbid.market import Award, Clearing, Prices
from derbid.market.clearing import PRODUCTS
from derbid.market.settlement import imbalance_charge

SAME_MW = 1e-6
"""A delivery this near the award is not a cut."""

_ROOM_MW = 1e-8  # so that the least cut, as a limit, is not lost to rounding


@attrs.frozen(kw_only=True, eq=False)
class Delivery:
    """How an award is met.

    Attributes:
        answer: The units' decisions, with the DSO's replies if there is a check.
        unchecked: The decisions as they would be without the feeder.
        refused: The positions of the checks that those fail.
    """

    answer: BilevelPoint
    unchecked: Floats
    refused: tuple[int, ...] = ()


@attrs.frozen(kw_only=True, eq=False)
class Redispatcher:
    """Meets one award. A cut is measured in MW, summed over products and periods.

    Attributes:
        premium: The share of the price's size that is lost on each MW that is cut.
    """

    game: Game
    award: Award
    prices: Prices
    premium: float
    planner: Planner

    def deliver(self, plan: BilevelPoint | None, respect_feeder: bool) -> Delivery:
        """Keep the strategy's own plan if it meets the award and passes the check."""
        followers, as_planned = self.game.followers, plan is not None and self._meets(plan)
        own = plan if plan is not None and as_planned else self.least_imbalance(())
        if len(own.responses) == len(followers):
            return Delivery(answer=own, unchecked=own.values)
        responses = self._responses(own.values, followers)
        refused = tuple(index for index, answer in enumerate(responses) if answer is None)
        if refused or (respect_feeder and not as_planned):
            # Knowing the feeder, it also weighs what the DSO's replies will cost.
            answer = self.least_imbalance(followers, None if refused else own)
        else:
            answer = attrs.evolve(own, responses=tuple(r for r in responses if r is not None))
        return Delivery(answer=answer, unchecked=own.values, refused=refused)

    def least_imbalance(
        self, followers: Sequence[Follower], least: BilevelPoint | None = None
    ) -> BilevelPoint:
        """The most profitable among the deliveries nearest to the award.

        A limit on the day's total ties the periods together, which makes the DSO's replies slow to
        weigh. So the cut is first shared among the periods without them, unless `least` has that.
        """
        program, cuts = self._program()
        total, free = cuts.sum(axis=0), at_no_cost(followers)
        if least is None:
            nearest = attrs.evolve(program, cost=total, offset=0.0)
            least = self.planner.best(Leader(program=nearest), free)
            if not followers or total @ least.values > SAME_MW:
                least = self._best_within(program, total[None], free, least.values, 0.3)
        if not followers:
            return least
        return self._best_within(program, cuts, followers, least.values, 0.8)

    def _best_within(
        self,
        program: Program,
        cuts: Floats,
        followers: Sequence[Follower],
        known: Floats,
        share: float,
    ) -> BilevelPoint:
        """The most profitable delivery in which no row of `cuts` comes to more than at `known`."""
        assembly = Assembly.starting_from(program)
        terms = [(cuts, np.arange(program.columns))]
        assembly.add_rows(numbered("least_cut", len(cuts)), terms, upper=cuts @ known + _ROOM_MW)
        responses = tuple(r for r in self._responses(known, followers) if r is not None)
        objective = program.objective(known) + sum(each.leader_cost for each in responses)
        secure = len(responses) == len(followers)
        start = (
            BilevelPoint(values=known, responses=responses, objective=objective) if secure else None
        )
        leader = Leader(program=assembly.program())
        return self.planner.best(leader, followers, known=start, share=share)

    def _program(self) -> tuple[Program, Floats]:
        """Minus the settled profit, and by period the weights that add up its cuts."""
        market, day = self.game.auction.market, self.game.day
        sold, prices = self.award.to_array().ravel(), self.prices.to_array().ravel()
        assembly, count = Assembly.starting_from(self.game.plan.program), len(sold)
        short = assembly.add_columns(numbered("short", count))
        only_energy = np.where(np.arange(count) < day.periods, np.inf, 0.0)
        surplus = assembly.add_columns(numbered("surplus", count), upper=only_energy)
        terms = [
            (market.sales, market.trade_links),
            (diagonal(1, count), short),
            (diagonal(-1, count), surplus),
        ]
        assembly.add_rows(numbered("delivery", count), terms, sold, sold)
        assembly.add_cost(short, day.period_hours * (self.premium * abs(prices) + prices))
        assembly.add_cost(surplus, day.period_hours * (self.premium * abs(prices) - prices))
        assembly.offset -= day.period_hours * float(prices @ sold)
        cuts = np.zeros((day.periods, assembly.columns))
        cuts[:, short] = cuts[:, surplus] = np.tile(np.eye(day.periods), count // day.periods)
        return assembly.program(), cuts

    def _meets(self, plan: BilevelPoint) -> bool:
        miss = self.game.award(plan.values).to_array() - self.award.to_array()
        return bool(abs(miss).max() <= SAME_MW)

    def _responses(
        self, values: Floats, followers: Sequence[Follower]
    ) -> list[BestResponse | None]:
        tasks = [(follower, values[follower.links]) for follower in followers]
        return self.planner.workers.map(best_response, tasks, timed=False)


_EQUIPMENT = ("tap", "most_mvar", "least_mvar")  # the DSO's rows that are not limits of the feeder


def imbalance_figures(
    award: Award, delivered: Award, prices: Prices, premium: float, hours: float
) -> pd.DataFrame:
    """The numbers of cuts.csv."""
    sold, given = award.to_array(), delivered.to_array()
    period, product = np.nonzero(abs(sold - given).T > SAME_MW)
    charge = hours * imbalance_charge(award, delivered, prices, premium)
    figures = {"awarded_mw": sold, "delivered_mw": given, "charge": charge}
    return pd.DataFrame(
        {"period": period + 1, "product": np.array(PRODUCTS)[product]}
        | {name: values[product, period] for name, values in figures.items()}
    )


def imbalance_mwh(cuts: pd.DataFrame, hours: float) -> float:
    """The size of all cuts, over products and periods."""
    return hours * float(abs(cuts["awarded_mw"] - cuts["delivered_mw"]).sum())


def imbalance_table(
    game: Game, clearing: Clearing, delivery: Delivery, premium: float, solver: Solver
) -> pd.DataFrame:
    """The table of cuts.csv. The cause is "units" if they would fall as short on any feeder."""
    delivered, hours = game.schedule(delivery.answer.values).sales(), game.day.period_hours
    table = imbalance_figures(clearing.award, delivered, clearing.prices, premium, hours)
    sold = clearing.award.to_array()
    unchecked_cut = abs(sold - game.award(delivery.unchecked).to_array())
    by_feeder = abs(sold - delivered.to_array()) > unchecked_cut + SAME_MW
    breaches, reasons = _breaches(game, delivery, solver), []
    for period, product in zip(table["period"] - 1, table["product"], strict=True):
        if breaches and by_feeder[PRODUCTS.index(product), period]:
            reasons.append(("feeder", breaches.get(period, "follows from a cut in another period")))
        else:
            reasons.append(("units", "beyond the units' power or stored energy"))
    return table.join(pd.DataFrame(reasons, columns=["cause", "reason"]))


def _breaches(game: Game, delivery: Delivery, solver: Solver) -> dict[int, str]:
    """By period, from 0, the limits that the award would have broken."""
    found: dict[int, list[str]] = {}
    for index in delivery.refused:
        assert game.inspection is not None
        check, follower = game.inspection.fragments[index].check, game.followers[index]
        limit = _worst_limit(follower, delivery.unchecked[follower.links], solver)
        found.setdefault(check.period, []).append(f"{limit} in scenario {check.scenario.label}")
    return {period: "would break " + "; ".join(limits) for period, limits in found.items()}


def _worst_limit(follower: Follower, inputs: Floats, solver: Solver) -> str:
    """The limit that is broken most, under the controls that break the limits least."""
    limits = follower.feasible_set().fixed(follower.linking, inputs)
    soft = np.array([not name.startswith(_EQUIPMENT) for name in limits.row_names])
    least = solver.solve(with_slack(limits, soft, np.ones(limits.rows))[0])
    if not least.found:
        return "a limit on reactive power"
    row = str(limits.row_names[np.argmax(limits.row_violations(least.values[: limits.columns]))])
    return " at ".join(limit_in_row(row) or (row,))
