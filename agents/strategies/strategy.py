"""A bidding strategy: its information set, its bid submission, and what it learns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, Self

import attrs
import numpy as np
import numpy.typing as npt

from derbid.agents.aggregator import Aggregator
from derbid.agents.dso import DSO
from derbid.agents.fleet_model import FleetModel
from derbid.agents.game import Game, Games, Models
from derbid.agents.iso import ISO
from derbid.agents.planner import Planner
from derbid.agents.trading.tender import Tender
from derbid.agents.units.unit import Unit
from derbid.market import Award, Bids, Clearing, Day, EnergySteps, Ensemble, Prices
from derbid.market.bids import BID_TERMS
from derbid.market.day import State
from derbid.market.ensemble import Forecast


@attrs.frozen(kw_only=True, eq=False)
class Outlook:
    """What a strategy knows of the day ahead. Each part is built when it is first asked for.

    Attributes:
        iso: The market, with the other participants' offers.
        planner: Searches the game within the run's gap and time limit.
        dso: The one in its game, if there is one.
        imbalance_premium: The share of the price's size that is lost on each MW of imbalance.
        ahead: The outlooks on the later days that are planned with this one.
        days_off: For one of those, how many days it comes after the day that is bid for.
    """

    _game: Game | Games = attrs.field(repr=False)
    iso: ISO
    planner: Planner = attrs.field(repr=False)
    dso: DSO | None = None
    _realisations: Ensemble | Callable[[], Ensemble] | None = attrs.field(default=None, repr=False)
    imbalance_premium: float = 0.5
    ahead: tuple["Outlook", ...] = attrs.field(default=(), repr=False)
    days_off: int = 0
    _yesterday: Callable[[Day], Prices | None] | None = attrs.field(default=None, repr=False)

    @property
    def game(self) -> Game:
        """The day's equations. It has no DSO if there is no check, or the strategy ignores it."""
        return self._game.against(self.dso) if isinstance(self._game, Games) else self._game

    @property
    def day(self) -> Day:
        """The day's date, periods and profiles, and in `state` how the units start it."""
        return self._game.day

    @property
    def units(self) -> tuple[Unit, ...]:
        """The aggregator's own."""
        return self._models.aggregator.units

    @cached_property
    def fleet(self) -> FleetModel:
        """Their equations alone, in MW and the case's currency."""
        return self._models.written(self.day)

    @property
    def _models(self) -> Models:
        known = self._game
        return known.models if isinstance(known, Games) else Models(known.aggregator)

    @cached_property
    def realisations(self) -> Ensemble:
        """The ways in which the day may turn out, each with its `day`, its `offers` and its
        `weight`. In a case without uncertainty, that is the forecast alone."""
        if (given := self._realisations) is not None:
            return given() if callable(given) else given
        return Ensemble.certain(Forecast(day=self.day, offers=self.iso.for_days([self.day]).offers))

    def prices_yesterday(self) -> Prices | None:
        """The prices of the last day that is over, at the same times on the clock.

        If that day was not played, they are those of its market without the aggregator, and None
        if the case has no such day. In a run, only a strategy that `learns` may ask.
        """
        return self._yesterday(self.day) if self._yesterday else None

    def imagining(
        self, day: Day | None = None, iso: ISO | None = None, price: float | None = None
    ) -> Self:
        """The outlook on another `day` or `iso`, or with a typical `price` for a MWh."""
        iso = iso or self.iso
        games = Games(self._models, iso, day or self.day, price=price)
        return attrs.evolve(self, game=games, iso=iso)

    def without_feeder(self) -> Self:
        """The outlook of one who plans as if there were no security check."""
        if self.dso is None:
            return self
        known, ahead = self._game, tuple(each.without_feeder() for each in self.ahead)
        game = known if isinstance(known, Games) else known.unchecked()
        return attrs.evolve(self, game=game, dso=None, ahead=ahead)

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
        return Bids.of(self.day, self._game.reserve_need, steps=steps, **terms)

    def clear(self, bids: Bids) -> Clearing:
        """How the market would clear these `bids`."""
        return self.game.auction.clear(bids, self.planner.workers.solver)

    def prices_alone(self) -> Prices:
        """The prices if the aggregator sold nothing. Its units' need for reserve still counts."""
        game = self.game
        given = game.auction.given_prices
        return given or self.clear(game.bids(np.zeros(game.fleet.program.columns))).prices


@attrs.frozen(kw_only=True, eq=False)
class Outcome:
    """What an aggregator knows of a day once it is settled.

    Attributes:
        day: The day as it turned out.
        bids, award, prices: What was bid, what the market took, and what it paid.
        delivered: What the units gave. Its distance from the award is the imbalance.
        profit, planned_profit: As settled and as the strategy expected, in the case's currency.
        state: That in which the day has left the units, by unit and then by name. Each
            value is in its own unit.
        status: "converged", why a search fell short of that, or "failed". A failed day has NaN for
            whatever it did not come to, and leaves the units as they were.
        error: Why it failed.
    """

    day: Day
    bids: Bids = attrs.field(repr=False)
    award: Award = attrs.field(repr=False)
    prices: Prices = attrs.field(repr=False)
    delivered: Award = attrs.field(repr=False)
    profit: float
    planned_profit: float
    state: State = attrs.field(factory=dict, repr=False)
    status: str = "converged"
    error: Exception | None = None


# Strategies have no slots, so that they mix with a user's own subclass of Aggregator.
@attrs.frozen(kw_only=True, eq=False, slots=False, getstate_setstate=True)
class Strategy(Aggregator, ABC):
    """An aggregator that can play a day. A new strategy overrides `bid`.

    Attributes:
        respect_feeder: Whether it plans with the DSO's check. It is checked either way.
        plays_game: Whether its plan is a search of the game, which can then be started for it.
        uses_realisations: Whether it plays its bids on realisations, which is worth workers.
        pools: Whether all aggregators that play it are dispatched together, at cost.

    Example:
        >>> from derbid.simulations import load_case, play
        >>> class Baseload(Strategy):
        ...     def bid(self, outlook):
        ...         return outlook.bids(flexible_min_mw=2.0, flexible_max_mw=2.0)
        >>> played = play(load_case("tiny"), Baseload, security=False, workers=1)
        >>> played.award.energy_mw.round(6).tolist()
        [2.0, 2.0]
    """

    plays_game: ClassVar[bool] = False
    uses_realisations: ClassVar[bool] = False
    pools: ClassVar[bool] = False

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
