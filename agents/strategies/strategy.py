"""A bidding strategy: its information set, its bid submission, and what it learns."""

import math
from abc import ABC, abstractmethod
from typing import Self

import attrs
import numpy as np
import numpy.typing as npt

from derbid.agents.aggregator import Aggregator
from derbid.agents.dso import DSO
from derbid.agents.game import Game
from derbid.agents.iso import ISO
from derbid.agents.planner import Planner
from derbid.agents.trading.assessment import Assessment
from derbid.algorithms.coordinator import SearchResult
from derbid.algorithms.search.state import BilevelPoint
from derbid.market import Award, Bids, Clearing, Day, EnergySteps, Ensemble, Prices
from derbid.market.bids import BID_TERMS
from derbid.market.ensemble import Forecast


@attrs.frozen(kw_only=True, eq=False)
class Outlook:
    """What a strategy knows of the day ahead.

    Attributes:
        game: The day's equations. It has no DSO if there is no check, or the strategy ignores it.
        iso: The market, with the other participants' offers.
        planner: Searches the game within the run's gap and time limit.
        dso: The one in its game, if there is one.
        realisations: The ways in which the day may turn out, each with its `day`, its `offers` and
            its `weight`. In a case without uncertainty, that is the forecast alone.
        imbalance_premium: The share of the price's size that is lost on each MW of imbalance.
    """

    game: Game
    iso: ISO
    planner: Planner
    dso: DSO | None = None
    realisations: Ensemble = attrs.field(repr=False)
    imbalance_premium: float = 0.5

    @realisations.default
    def _forecast_alone(self) -> Ensemble:
        return Ensemble.certain(Forecast(day=self.day, offers=self.iso.for_days([self.day]).offers))

    @property
    def day(self) -> Day:
        """The day's date, periods and profiles."""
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
        steps: EnergySteps | None = None,
    ) -> Bids:
        """Bids for this day, from terms that are each one number or one for each period.

        Args:
            flexible_min_mw, flexible_max_mw: The range of the flexible units' net sale.
            inflexible_mw: Energy from PV and wind.
            energy_offer: The price for each MWh at which the sale moves up through its range.
            up_max_mw, down_max_mw: The most reserve that is offered.
            up_offer, down_offer: Its price for each MW and hour.
            steps: Dearer steps within the range, which make the energy bid a curve.
        """
        arguments = locals()
        terms = {term: arguments[term] for term in BID_TERMS}
        return Bids.of(self.day, self.game.reserve_need, steps=steps, **terms)

    def clear(self, bids: Bids) -> Clearing:
        """How the market would clear these `bids`."""
        return self.game.auction.clear(bids, self.planner.workers.solver)

    def prices_alone(self) -> Prices:
        """The prices if the aggregator sold nothing. Its units' need for reserve still counts."""
        return self.clear(self.game.bids(np.zeros(self.game.fleet.program.columns))).prices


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

    def revised(self, **terms: npt.ArrayLike) -> Self:
        """The tender with other values for some `terms` of its bids."""
        old = self.bids
        bids = Bids.of(old.day, old.reserve_need, steps=old.steps, **old.terms() | terms)
        return attrs.evolve(
            self, bids=bids, bound=math.inf, optimistic_prices=None, assessment=None
        )


@attrs.frozen(kw_only=True, eq=False)
class Outcome:
    """What an aggregator knows of a day once it is settled.

    Attributes:
        day: The day as it turned out.
        bids, award, prices: What was bid, what the market took, and what it paid.
        delivered: What the units gave. Its distance from the award is the imbalance.
        profit, planned_profit: As settled and as the strategy expected, in the case's currency.
    """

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

    Example:
        >>> from derbid.simulations import load_case, play
        >>> class Baseload(Strategy):
        ...     def bid(self, outlook):
        ...         return outlook.bids(flexible_min_mw=2.0, flexible_max_mw=2.0)
        >>> played = play(load_case("tiny"), Baseload, security=False, workers=1)
        >>> played.award.energy_mw.round(6).tolist()
        [2.0, 2.0]
    """

    respect_feeder: bool = True

    @abstractmethod
    def bid(self, outlook: Outlook) -> Tender | Bids:
        """The bids for the day ahead, from the `outlook` on it."""

    def observe(self, outcome: Outcome) -> Self:
        """The strategy for the next day: `attrs.evolve(self, ...)`, taught by the `outcome`."""
        return self

    @property
    def learns(self) -> bool:
        """Whether a day depends on those before it, so that days are played in order."""
        return type(self).observe is not Strategy.observe
