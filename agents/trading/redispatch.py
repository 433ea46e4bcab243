"""Redispatch: sharing an award out among the units with the least imbalance, and its causes."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from derbid.agents.game import Game
from derbid.agents.per_unit import Base
from derbid.agents.planner import Planner, at_no_cost
from derbid.agents.security.checks import CheckFragment
from derbid.algorithms.followers.response import BestResponse, best_response
from derbid.algorithms.markets.single_level import Leader, LinearForm
from derbid.algorithms.milp.elastic import with_slack
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Assembly, Floats, Program, diagonal, numbered
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.interface import Solver
from derbid.market import Award, Clearing, Prices, Product
from derbid.market.products import PRODUCTS
from derbid.market.settlement import imbalance_charge

SAME_SALE = 1e-6
"""In per-unit: a delivery this near the award leaves no imbalance."""

_ROOM = 1e-8  # so that the least imbalance, as a limit, is not lost to rounding


@attrs.frozen(kw_only=True, eq=False)
class Delivery:
    """How an award is met.

    Attributes:
        point: The units' decisions, with the DSO's responses if there is a check.
        unchecked: The decisions as they would be without the feeder.
        refused: The positions of the checks that those fail.
    """

    point: BilevelPoint
    unchecked: Floats
    refused: tuple[int, ...] = ()


@attrs.frozen(kw_only=True, eq=False)
class Redispatcher:
    """Meets one award. An imbalance is measured in MW, summed over products and periods.

    Attributes:
        premium: The share of the price's size that is lost on each MW of imbalance.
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
            return Delivery(point=self.at_least_cost(own), unchecked=own.values)
        responses = self._responses(own.values, followers)
        refused = tuple(index for index, each in enumerate(responses) if each is None)
        if refused or (respect_feeder and not as_planned):
            # Knowing the feeder, it also weighs what the DSO's responses will cost.
            point = self.least_imbalance(followers, None if refused else own)
        else:
            point = attrs.evolve(own, responses=tuple(r for r in responses if r is not None))
        return Delivery(point=self.at_least_cost(point), unchecked=own.values, refused=refused)

    def at_least_cost(self, point: BilevelPoint) -> BilevelPoint:
        """The same bids and schedule, with the cheapest states that a schedule does not show.

        A search that ends within its gap may, for one, have started a generator for nothing.
        """
        plan, values = self.game.fleet, point.values.copy()
        shown = (plan.bids, plan.award, plan.output_mw, *plan.stored_mwh.values())
        columns, own = np.concatenate(shown, axis=None), slice(plan.program.columns)
        cheapest = self.planner.workers.solver.solve(plan.program.fixed(columns, values[columns]))
        if not cheapest.found:
            return point  # only rounding can do that, and verification judges it
        saving = float(plan.program.cost @ (values[own] - cheapest.values))
        if saving <= _ROOM:
            return point
        values[own] = cheapest.values
        return attrs.evolve(point, values=values, objective=point.objective - saving)

    def least_imbalance(
        self, followers: Sequence[Follower], least: BilevelPoint | None = None
    ) -> BilevelPoint:
        """The most profitable among the deliveries nearest to the award.

        A limit on the day's total couples the periods, which makes the DSO's responses slow to
        weigh. So the imbalance is first shared among them without the DSO, unless `least` has.
        """
        program, sizes = self._program()
        total, free = sizes.sum(axis=0), at_no_cost(followers)
        if least is None:
            nearest = attrs.evolve(program, cost=total, offset=0.0)
            least = self.planner.best(Leader(program=nearest), free, heuristics=bool(free))
            if not followers or total @ least.values > SAME_SALE:
                least = self._best_within(program, total[None], free, least.values, 0.3)
        if not followers:
            return least
        return self._best_within(program, sizes, followers, least.values, 0.8)

    def _best_within(
        self,
        program: Program,
        sizes: Floats,
        followers: Sequence[Follower],
        known: Floats,
        share: float,
    ) -> BilevelPoint:
        """The most profitable delivery in which no row of `sizes` comes to more than at `known`."""
        assembly = Assembly.starting_from(program)
        terms = [(sizes, np.arange(program.columns))]
        assembly.add_rows(
            numbered("least_imbalance", len(sizes)), terms, upper=sizes @ known + _ROOM
        )
        responses = tuple(r for r in self._responses(known, followers) if r is not None)
        objective = program.objective(known) + sum(each.leader_cost for each in responses)
        secure = len(responses) == len(followers)
        start = (
            BilevelPoint(values=known, responses=responses, objective=objective) if secure else None
        )
        leader = Leader(program=assembly.program())
        return self.planner.best(
            leader, followers, known=start, share=share, heuristics=bool(followers)
        )

    def _program(self) -> tuple[Program, Floats]:
        """Minus the settled profit, and by period the weights that add up its imbalance."""
        auction, day = self.game.auction, self.game.day
        sold, prices = auction.by_row(self.award), auction.by_row(self.prices)
        assembly, count = Assembly.starting_from(self.game.fleet.program), len(sold)
        may_exceed = np.repeat([each is Product.ENERGY for each in day.products], day.periods)
        short = assembly.add_columns(numbered("short", count))
        surplus = assembly.add_columns(
            numbered("surplus", count), 0.0, np.where(may_exceed, np.inf, 0)
        )
        terms = [
            (auction.market.sales, auction.market.trade_links),
            (diagonal(1, count), short),
            (diagonal(-1, count), surplus),
        ]
        assembly.add_rows(numbered("delivery", count), terms, sold, sold)
        premium = np.tile(day.period_hours * self.premium * abs(prices), 2)
        imbalance = {"imbalance": LinearForm(-premium, np.r_[short, surplus])}
        leader = Leader.gaining(assembly.program(), self.game.profit_terms(self.prices) | imbalance)
        sizes = np.zeros((day.periods, assembly.columns))
        sizes[:, short] = sizes[:, surplus] = np.tile(np.eye(day.periods), len(day.products))
        return leader.program, sizes

    def _meets(self, plan: BilevelPoint) -> bool:
        miss = self.game.award(plan.values).to_array() - self.award.to_array()
        return bool(abs(miss).max() <= SAME_SALE * self.game.base.mw)

    def _responses(
        self, values: Floats, followers: Sequence[Follower]
    ) -> list[BestResponse | None]:
        tasks = [(follower, values[follower.links]) for follower in followers]
        return self.planner.workers.map(best_response, tasks, timed=False)


def imbalance_figures(
    award: Award, delivered: Award, prices: Prices, premium: float, hours: float, base: Base
) -> pd.DataFrame:
    """The numbers of cuts.csv."""
    sold, given = award.to_array(), delivered.to_array()
    period, product = np.nonzero(SAME_SALE * base.mw < abs(sold - given).T)
    charge = hours * imbalance_charge(award, delivered, prices, premium)
    figures = {"awarded_mw": sold, "delivered_mw": given, "charge": charge}
    return pd.DataFrame(
        {"period": period + 1, "product": np.array(PRODUCTS)[product]}
        | {name: values[product, period] for name, values in figures.items()}
    )


def imbalance_mwh(cuts: pd.DataFrame, hours: float) -> float:
    """The size of all imbalances, over products and periods."""
    return hours * float(abs(cuts["awarded_mw"] - cuts["delivered_mw"]).sum())


def imbalance_table(
    game: Game, clearing: Clearing, delivery: Delivery, premium: float, solver: Solver
) -> pd.DataFrame:
    """The table of cuts.csv. The cause is "units" if they would fall as short on any feeder."""
    delivered, hours = game.schedule(delivery.point.values).sales(), game.day.period_hours
    table = imbalance_figures(clearing.award, delivered, clearing.prices, premium, hours, game.base)
    sold = clearing.award.to_array()
    unchecked_cut = abs(sold - game.award(delivery.unchecked).to_array())
    by_feeder = abs(sold - delivered.to_array()) > unchecked_cut + SAME_SALE * game.base.mw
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
        fragment = game.inspection.essential[index]
        check, outputs = fragment.check, delivery.unchecked[fragment.follower.links]
        limit = _worst_limit(fragment, outputs, solver)
        found.setdefault(check.period, []).append(f"{limit} in scenario {check.scenario.label}")
    return {period: "would break " + "; ".join(limits) for period, limits in found.items()}


def _worst_limit(fragment: CheckFragment, outputs: Floats, solver: Solver) -> str:
    """The limit that is broken most, under the controls that break the limits least."""
    follower = fragment.follower
    program = follower.feasible_set().fixed(follower.linking, outputs)
    recorded = np.isin(np.arange(program.rows), list(fragment.limits))
    # Failing those, a subclass has rows of its own, which are known only by their names.
    for soft in (recorded, ~recorded):
        eased, _ = with_slack(program, soft | recorded, soft.astype(float))
        if (least := solver.solve(eased)).found:
            row = int(np.argmax(program.row_violations(least.values[: program.columns]) * soft))
            limit = fragment.limits.get(row)
            return f"{limit.kind} at {limit.element}" if limit else str(program.row_names[row])
    return "a limit on reactive power"
