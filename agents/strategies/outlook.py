"""What a strategy sees before it bids, and what it hands in."""

import math
from typing import Self

import attrs
import numpy as np
import numpy.typing as npt

from derbid.agents.game import Game
from derbid.agents.iso import ISO
from derbid.agents.planner import Planner
from derbid.algorithms.ledger import Answer
from derbid.market import Bids, Clearing, Day, Prices


@attrs.frozen(kw_only=True, eq=False)
class Outlook:
    """The day ahead. Its game has no DSO if there is no check, or the strategy ignores it."""

    game: Game
    iso: ISO
    planner: Planner

    @property
    def day(self) -> Day:
        return self.game.day

    def bids(self, **terms: npt.ArrayLike) -> Bids:
        """Bids from terms that are one number or one for each period; those left out are zero."""
        return Bids.of(self.day, self.game.reserve_need, **terms)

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
    """

    bids: Bids
    planned_profit: float = math.nan
    plan: Answer | None = None
    bound: float = math.inf
    market_method: str = ""
    notes: tuple[str, ...] = ()

    def revised(self, **terms: npt.ArrayLike) -> Self:
        """The tender with other values for some terms of its bids."""
        bids = Bids.of(self.bids.day, self.bids.reserve_need, **self.bids.terms() | terms)
        return attrs.evolve(self, bids=bids, bound=math.inf)
