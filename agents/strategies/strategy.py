"""A bidding strategy: its information set, its bid submission, and what it learns."""

import math
from abc import ABC, abstractmethod
from typing import Self

import attrs
import numpy as np
import numpy.typing as npt

from derbid.agents.aggregator import Aggregator
from derbid.agents.game import Game
from derbid.agents.iso import ISO
from derbid.agents.planner import Planner
from derbid.algorithms.coordinator import SearchResult
from derbid.algorithms.search.state import BilevelPoint
from derbid.market import Award, Bids, Clearing, Day, Prices
from derbid.market.bids import BID_TERMS


@attrs.frozen(kw_only=True, eq=False)
class Outlook:
    """The day ahead. Its game has no DSO if there is no check, or the strategy ignores it."""

    game: Game
    iso: ISO
    planner: Planner

    @property
    def day(self) -> Day:
        return self.game.day

    def bids(
        self,
        *,
        flexible_min_mw: npt.ArrayLike = 0.0,
        flexible_max_mw: npt.ArrayLike = 0.0,
        inflexible_mw: npt.ArrayLike = 0.0,
        energy_offer: npt.ArrayLike = 0.0,
        up_max_mw: npt.ArrayLike = 0.0,
        up_offer: npt.ArrayLike = 0.0,
        down_max_mw: npt.ArrayLike = 0.0,
        down_offer: npt.ArrayLike = 0.0,
    ) -> Bids:
        """Bids for this day. The terms are those of `Bids.of`: one number, or one a period."""
        arguments = locals()
        return Bids.of(self.day, self.game.reserve_need, **{t: arguments[t] for t in BID_TERMS})

    def clear(self, bids: Bids) -> Clearing:
        """How the market would clear these bids."""
        return self.game.auction.clear(bids, self.planner.workers.solver)

    def prices_alone(self) -> Prices:
        """The prices if the aggregator sold nothing. Its units' need for reserve still counts."""
        return self.clear(self.game.bids(np.zeros(self.game.plan.program.columns))).prices


@attrs.frozen(kw_only=True, eq=False)
class Tender:
    """Bids, with what the strategy expects of them.

    Attributes:
        planned_profit: NaN if the strategy names none.
        plan: The decisions behind the bids. They are kept if they deliver the award securely.
        bound: No bids of this strategy's kind are paid more; infinite if that is not known.
        market_method: How the ISO entered the plan, if it did.
        search: The search that the plan, the bound and the bound's proof come from.
        optimistic_prices: If the bids rest on ties, the prices when those go the aggregator's way.
    """

    bids: Bids
    planned_profit: float = math.nan
    plan: BilevelPoint | None = None
    bound: float = math.inf
    market_method: str = ""
    notes: tuple[str, ...] = ()
    search: SearchResult | None = attrs.field(default=None, repr=False)
    optimistic_prices: Prices | None = attrs.field(default=None, repr=False)

    def revised(self, **terms: npt.ArrayLike) -> Self:
        """The tender with other values for some terms of its bids."""
        bids = Bids.of(self.bids.day, self.bids.reserve_need, **self.bids.terms() | terms)
        return attrs.evolve(self, bids=bids, bound=math.inf, optimistic_prices=None)


@attrs.frozen(kw_only=True, eq=False)
class Outcome:
    """What an aggregator knows of a day once it is settled."""

    day: Day
    bids: Bids = attrs.field(repr=False)
    award: Award = attrs.field(repr=False)
    prices: Prices = attrs.field(repr=False)
    delivered: Award = attrs.field(repr=False)
    profit: float
    planned_profit: float


# Strategies have no slots, so that they mix with a user's own subclass of Aggregator.
@attrs.frozen(kw_only=True, eq=False, slots=False, getstate_setstate=True)
class Strategy(Aggregator, ABC):
    """An aggregator that can play a day. A new strategy overrides `bid`.

    Attributes:
        respect_feeder: Whether it plans with the DSO's check. It is checked either way.
    """

    respect_feeder: bool = True

    @abstractmethod
    def bid(self, outlook: Outlook) -> Tender | Bids:
        """The bids for the day ahead."""

    def observe(self, outcome: Outcome) -> Self:
        """The strategy for the next day: return `attrs.evolve(self, ...)` with what was learnt."""
        return self

    @property
    def learns(self) -> bool:
        """Whether a day depends on those before it, so that days are played in order."""
        return type(self).observe is not Strategy.observe
