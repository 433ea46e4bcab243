"""What a strategy hands in: bids, and the plan behind them."""

import math
from typing import NamedTuple, Self

import attrs
import numpy as np
import numpy.typing as npt

from derbid.agents.game import Game
from derbid.agents.trading.assessment import Assessment
from derbid.algorithms.coordinator import SearchResult
from derbid.algorithms.search.state import BilevelPoint
from derbid.market import Bids, Day, Prices
from derbid.market.day import State

_FEASIBLE = 1e-7


class HorizonValue(NamedTuple):
    """What the days that were planned together are worth, less any price of wear.

    No plan for them is worth more than the `bound`, which may be infinite.
    """

    planned: float
    bound: float


@attrs.frozen(kw_only=True, eq=False)
class Tender:
    """Bids, with what the strategy expects of them.

    Attributes:
        bids: What is sent to the market.
        planned_profit: In the case's currency; NaN if the strategy names none.
        plan: The decisions behind the bids. They are kept if they deliver the award securely.
        bound: No bids of this strategy's kind are paid more, in that currency; infinite if that is
            not known.
        market_method: How the ISO entered the plan, if it did.
        notes: Sentences that the result passes on to its reader.
        search: The search that the plan, the bound and the bound's proof come from.
        optimistic_prices: If the bids rest on ties, the prices when those go the aggregator's way.
        assessment: What the bids earned over realisations, if the strategy tried them.
        aim: The state at midnight that a redispatch aims at, as in `Outcome.state`.
        horizon: What the plan is worth with those days.
        made_in: The game that the plan is for; by default the outlook's.
        expects: If the strategy did not look at the outlook's profiles, the day that it took for
            their forecast. A redispatch then knows them only as they come.
        respect_feeder: Whether it was planned with the DSO's check.
        searches: All that were run for it.
        cut_short: Whether the strategy left out work of its own for want of time.
        money: What one unit of those searches' objectives is in the case's currency.
    """

    bids: Bids
    planned_profit: float = math.nan
    plan: BilevelPoint | None = None
    bound: float = math.inf
    market_method: str = ""
    notes: tuple[str, ...] = ()
    search: SearchResult | None = attrs.field(default=None, repr=False)
    optimistic_prices: Prices | None = attrs.field(default=None, repr=False)
    assessment: Assessment | None = attrs.field(default=None, repr=False)
    aim: State = attrs.field(factory=dict, repr=False)
    horizon: HorizonValue | None = None
    made_in: Game | None = attrs.field(default=None, repr=False)
    expects: Day | None = attrs.field(default=None, repr=False)
    respect_feeder: bool = True
    searches: tuple[SearchResult, ...] = attrs.field(default=(), repr=False)
    cut_short: bool = False
    money: float = attrs.field(default=1.0, repr=False)

    def revised(self, **terms: npt.ArrayLike) -> Self:
        """The tender with other values for some `terms` of its bids."""
        old = self.bids
        bids = Bids.of(old.day, old.reserve_need, steps=old.steps, **old.terms() | terms)
        resized = any(term.endswith("_mw") for term in terms)
        return attrs.evolve(
            self,
            bids=bids,
            bound=math.inf,
            horizon=None,
            aim={} if resized else self.aim,
            optimistic_prices=None,
            assessment=None,
        )

    def held_in(self, game: Game) -> Self:
        """The same bids in another `game`, such as that of the day as it happens.

        The plan is kept if the units can keep it there, and the bound if the market is the same.
        """
        made_in = self.made_in or game
        if made_in is game and self.bids.day is game.day:
            return self
        same_market = made_in.auction is game.auction
        return attrs.evolve(
            self,
            bids=attrs.evolve(self.bids, day=game.day, reserve_need=game.reserve_need),
            plan=self.plan and _carried_over(self.plan, made_in, game),
            bound=self.bound if same_market else math.inf,
            made_in=game,
        )


def _carried_over(plan: BilevelPoint, made_in: Game, game: Game) -> BilevelPoint | None:
    """The DSO's responses carry over only if its checks are the same."""
    if game.fleet is not made_in.fleet:
        program, before = game.fleet.program, made_in.fleet
        if program.columns != before.program.columns:
            return None
        values = plan.values[: program.columns] * before.column_scales / game.fleet.column_scales
        misses = np.r_[
            program.row_violations(values), program.lower - values, values - program.upper
        ]
        if misses.max() > _FEASIBLE:
            return None
        plan = attrs.evolve(plan, values=values)
    return plan if made_in.checks_like(game) else attrs.evolve(plan, responses=())
