"""One aggregator's day: its outlook, its game against each DSO, and why it may have no plan."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, Protocol, Self

import attrs

from derbid.agents import DSO, ISO, Aggregator, Controls, Outlook, Schedule, Tender
from derbid.agents.game import Game, Games
from derbid.agents.planner import NoPlanError, Planner, incumbent_of
from derbid.agents.security.limits import ElasticModel
from derbid.algorithms.coordinator import SearchResult
from derbid.algorithms.markets.single_level import under_bid_rules
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.runtime import Clock, OutOfTimeError
from derbid.grid.validation import InputError, Problem
from derbid.market import Bids, Day, Ensemble, Prices
from derbid.market.ensemble import same_clock
from derbid.simulations.case import Case
from derbid.simulations.day.infeasibility import stopped, why_no_plan


class Bidder(Protocol):
    """What the desk asks of a `Strategy`."""

    @property
    def respect_feeder(self) -> bool: ...

    @property
    def plays_game(self) -> bool: ...

    def bid(self, outlook: Outlook) -> Tender | Bids: ...


class Maker(NamedTuple):
    """A price maker who keeps the rules of the case's own aggregator."""

    bid: Callable[[Outlook], Tender]
    respect_feeder: bool = True
    plays_game: bool = True


@attrs.frozen(kw_only=True, eq=False)
class Attempt:
    """A search of the game against one DSO."""

    dso: DSO
    game: Game
    search: SearchResult

    def at(self, point: BilevelPoint) -> Self:
        return attrs.evolve(self, search=attrs.evolve(self.search, incumbent=point))

    @property
    def schedule(self) -> Schedule:
        return self.game.schedule(incumbent_of(self.search).values)

    @property
    def controls(self) -> Controls | None:
        return self.game.controls(incumbent_of(self.search))


@attrs.frozen(kw_only=True, eq=False)
class Desk:
    """An aggregator in a day's market, against a DSO whose corrections may change.

    Attributes:
        case: That of the aggregator alone.
        dso: The one who checks it, without corrections; None if nobody does.
        yesterday: As `Outlook.prices_yesterday`, for the clock of any day.
    """

    case: Case
    games: Games
    planner: Planner
    dso: DSO | None
    yesterday: Callable[[Day], Prices | None] | None = None

    @property
    def day(self) -> Day:
        return self.games.day

    @property
    def clock(self) -> Clock:
        return self.planner.workers.clock

    def outlook(self, dso: DSO | None, start: SearchResult | None = None) -> Outlook:
        """What a strategy knows. Its search of the game goes on from `start`."""
        today, planner = self.day, self.planner.afresh(start=start)

        def on(games: Games, days_off: int, checker: DSO | None) -> Outlook:
            return Outlook(
                game=games,
                iso=games.iso,
                planner=planner,
                dso=checker,
                realisations=self._realisations(games.day),
                imbalance_premium=self.case.imbalance_premium,
                days_off=days_off,
                yesterday=self.yesterday,
            )

        ahead = []
        for days_off, day in enumerate(today.days_ahead(), 1):
            rivals = tuple(rival.bidding(rival.bids, day) for rival in today.rivals)
            later = attrs.evolve(day, terms=today.terms, rivals=rivals)
            games = Games(self.games.models, self.case.iso.for_days([day]), later)
            ahead.append(on(games, days_off, dso and self.dso))
        return attrs.evolve(on(self.games, 0, dso), ahead=tuple(ahead))

    def _realisations(self, day: Day) -> Ensemble | Callable[[], Ensemble] | None:
        """An outlook holds nothing through which a strategy could reach the actual data."""
        if self.case.uncertainty is None:
            return None
        draw = partial(self.case.realisations, day, self.day)
        return draw() if self.case.actual else draw

    def tender(self, bidder: Bidder, dso: DSO | None, start: SearchResult | None = None) -> Tender:
        outlook = self.outlook(dso if bidder.respect_feeder else None, start)
        tender = self.handed_in(bidder.bid(outlook), outlook, f"{type(bidder).__name__}.bid")
        return attrs.evolve(tender, respect_feeder=bidder.respect_feeder and tender.respect_feeder)

    def handed_in(self, offered: object, outlook: Outlook, field: str) -> Tender:
        """What a strategy made of an outlook, as a tender that says where it comes from."""
        tender = Tender(bids=offered) if isinstance(offered, Bids) else offered
        fix = "Return outlook.bids(...) or a Tender"
        if not isinstance(tender, Tender) or not isinstance(tender.bids, Bids):
            raise InputError(Problem(field=field, fault="it gave no bids for this day", fix=fix))
        if (given := tender.bids.day.periods) != self.day.periods:
            fault = f"it gave no bids for this day of {self.day.periods} periods, but for {given}"
            raise InputError(Problem(field=field, fault=fault, fix=fix))
        planned = tender.plan or tender.search or math.isfinite(tender.bound)
        made_in = tender.made_in or (outlook.game if planned else None)
        return attrs.evolve(
            tender,
            made_in=made_in,
            money=made_in.base.money if made_in else 1.0,
            searches=tender.searches or tuple(outlook.planner.searches),
        )

    def attempt(
        self,
        dso: DSO,
        gap: float,
        start: Attempt | None = None,
        accept: Callable[[Attempt], bool] | None = None,
    ) -> Attempt:
        """Search the game, going on from an attempt against the same DSO or other corrections.

        Only an attempt that goes on can have a test for its incumbents.
        """
        planner = self.planner.afresh(start=start.search if start else None)
        test = (lambda point: accept(start.at(point))) if start and accept else None
        with self.explaining_failure(dso):
            game = self.games.against(dso, start.game if start else None)
            return Attempt(dso=dso, game=game, search=planner.solve_game(game, gap, test))

    def elastic(self, dso: DSO) -> ElasticModel:
        game = self.games.against(dso)
        program = under_bid_rules(game.fleet.program, game.auction.market)
        return ElasticModel(program, dso, game, self.planner.workers)

    @contextmanager
    def explaining_failure(self, dso: DSO | None) -> Iterator[None]:
        """Turn a search that ends without a plan into the error that says why."""
        try:
            try:
                yield
            except NoPlanError as error:
                game = self.games.against(dso)
                raise why_no_plan(error.status, game, dso, self.planner.workers) from None
        except OutOfTimeError:
            raise stopped(self.clock) from None


def on_the_clock(then: Day, prices: Prices, day: Day) -> Prices:
    """The `prices` of the day `then`, at the same times of another `day`."""
    return Prices.from_array(prices.to_array()[:, same_clock(day, then)])


def cleared_alone(iso: ISO, own: Aggregator, then: Day, solver: str, day: Day) -> Prices:
    """`on_the_clock`, for a day whose market cleared without the aggregator."""
    nothing = Bids.of(then, own.reserve_need(then))
    return on_the_clock(then, iso.clear(nothing, solver).prices, day)
