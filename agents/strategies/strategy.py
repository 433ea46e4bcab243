"""What every bidding strategy is: an aggregator that bids, and may learn from the outcome."""

from abc import ABC, abstractmethod
from typing import Self

import attrs

from derbid.agents.aggregator import Aggregator
from derbid.agents.strategies.outlook import Outlook, Tender
from derbid.market import Award, Bids, Day, Prices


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
