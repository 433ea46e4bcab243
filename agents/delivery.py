"""Sharing an award out among the units, cut back by the least that they and the feeder allow."""

from collections.abc import Sequence

import attrs
import numpy as np

from derbid.agents.game import Game
from derbid.agents.planner import Planner, at_no_cost
from derbid.algorithms.followers.replies import Reply, reply
from derbid.algorithms.fragment import Follower
from derbid.algorithms.ledger import Answer
from derbid.algorithms.linear.assembly import Assembly, diagonal
from derbid.algorithms.linear.program import Floats, Program, numbered
from derbid.algorithms.markets.leader import Leader
from derbid.market import Award, Prices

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

    answer: Answer
    unchecked: Floats
    refused: tuple[int, ...] = ()


@attrs.frozen(kw_only=True, eq=False)
class Dispatcher:
    """Meets one award. A cut is measured in MW, summed over products and periods.

    Attributes:
        premium: The share of the price's size that is lost on each MW that is cut.
    """

    game: Game
    award: Award
    prices: Prices
    premium: float
    planner: Planner

    def deliver(self, plan: Answer | None, respect_feeder: bool) -> Delivery:
        """Keep the strategy's own plan if it meets the award and passes the check."""
        followers, as_planned = self.game.followers, plan is not None and self._meets(plan)
        own = plan if plan is not None and as_planned else self.least_cut(())
        if len(own.replies) == len(followers):
            return Delivery(answer=own, unchecked=own.values)
        replies = self._replies(own.values, followers)
        refused = tuple(index for index, answer in enumerate(replies) if answer is None)
        if refused or (respect_feeder and not as_planned):
            # Knowing the feeder, it also weighs what the DSO's replies will cost.
            answer = self.least_cut(followers, None if refused else own)
        else:
            answer = attrs.evolve(own, replies=tuple(r for r in replies if r is not None))
        return Delivery(answer=answer, unchecked=own.values, refused=refused)

    def least_cut(self, followers: Sequence[Follower], least: Answer | None = None) -> Answer:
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
    ) -> Answer:
        """The most profitable delivery in which no row of `cuts` comes to more than at `known`."""
        assembly = Assembly.starting_from(program)
        terms = [(cuts, np.arange(program.columns))]
        assembly.add_rows(numbered("least_cut", len(cuts)), terms, upper=cuts @ known + _ROOM_MW)
        replies = tuple(r for r in self._replies(known, followers) if r is not None)
        objective = program.objective(known) + sum(each.leader_cost for each in replies)
        secure = len(replies) == len(followers)
        start = Answer(values=known, replies=replies, objective=objective) if secure else None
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

    def _meets(self, plan: Answer) -> bool:
        miss = self.game.award(plan.values).to_array() - self.award.to_array()
        return bool(abs(miss).max() <= SAME_MW)

    def _replies(self, values: Floats, followers: Sequence[Follower]) -> list[Reply | None]:
        tasks = [(follower, values[follower.links]) for follower in followers]
        return self.planner.workers.map(reply, tasks, timed=False)
