"""Setting a bidder up for one day: its game against each DSO, and the planner that searches it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Self

import attrs

from derbid.agents import DSO, Aggregator, Controls, Outlook, PriceMaker, Schedule, Strategy, Tender
from derbid.agents.game import Game
from derbid.agents.per_unit import Base
from derbid.agents.planner import NoPlanError, Planner, incumbent_of
from derbid.agents.security.limits import ElasticModel
from derbid.algorithms.builder import ModelBuilder, ModelFactory
from derbid.algorithms.coordinator import SearchResult
from derbid.algorithms.markets.single_level import under_bid_rules
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.gurobi import environment
from derbid.algorithms.solvers.runtime import Clock, OutOfTimeError
from derbid.grid.validation import InputError, Problem
from derbid.market import Bids, Day
from derbid.simulations.case import Case
from derbid.simulations.day.infeasibility import stopped, why_no_plan

_VERIFYING_PER_BUILDING = 3.0  # both grow with the case, so one foretells the other


@attrs.frozen(kw_only=True, eq=False)
class Bidder:
    """An aggregator and its way to bid.

    Attributes:
        plays_game: Whether its plan is a search of the game, which can then be started for it.
    """

    aggregator: Aggregator
    bid: Callable[[Outlook], Tender | Bids]
    respect_feeder: bool = True
    plays_game: bool = True

    @classmethod
    def of(cls, strategy: Strategy) -> Self:
        return cls(
            aggregator=strategy,
            bid=strategy.bid,
            respect_feeder=strategy.respect_feeder,
            plays_game=type(strategy).bid is PriceMaker.bid and strategy.respect_feeder,
        )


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


class _TimedFactory(ModelFactory):
    """Begins no model once time has run out."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(environment())
        self._clock = clock

    def builder(self, name: str) -> AbstractContextManager[ModelBuilder]:  # type: ignore[override]
        self._clock.check()
        return super().builder(name)


class Bidding:
    """The aggregator and the market, which are built once, against a DSO that may change."""

    def __init__(
        self, case: Case, bidder: Bidder, day: Day, planner: Planner, base: Base | None = None
    ) -> None:
        # Built again, so that the market serves the feeder's load even after an edit in place.
        case = case if case.dso is None else attrs.evolve(case)
        self.case, self.bidder, self.planner = case, bidder, planner
        self.clock = planner.workers.clock
        self._games: dict[DSO | None, Game] = {}
        with self._building():
            self._games[None] = Game.between(bidder.aggregator, case.iso, None, day, base)
        self.day = self._games[None].day

    def game(self, dso: DSO | None, like: Game | None = None) -> Game:
        """The game against a DSO. `like` is that against the same one with other corrections."""
        if dso is not None and dso not in self._games:
            game = self._games[None]
            with self._building():
                book = _TimedFactory(self.clock)
                if like is not None and like.inspection is not None:
                    game = attrs.evolve(game, inspection=dso.reinspection(book, like.inspection))
                else:
                    game = game.checked_by(dso, book)
            self._games[dso] = game
        return self._games[dso]

    def tender(self, game: Game) -> Tender:
        seen = game if self.bidder.respect_feeder else self.game(None)
        outlook = Outlook(
            game=seen,
            iso=self.case.iso.for_days([seen.day]),
            planner=self.planner,
            dso=next(dso for dso, known in self._games.items() if known is seen),
            realisations=self.case.realisations(self.day),
            imbalance_premium=self.case.imbalance_premium,
        )
        offered = self.bidder.bid(outlook)
        tender = Tender(bids=offered) if isinstance(offered, Bids) else offered
        if not isinstance(tender, Tender) or tender.bids.day.periods != game.day.periods:
            field, fix = (
                f"{type(self.bidder.aggregator).__name__}.bid",
                "Return outlook.bids(...) or a Tender",
            )
            raise InputError(Problem(field=field, fault="it gave no bids for this day", fix=fix))
        return tender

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
        game, planner = self.game(dso, start.game if start else None), self.planner
        planner.latest = start.search if start else None
        if start is not None and accept is not None:
            planner.accept = lambda point: accept(start.at(point))
        try:
            with self.explaining_failure(dso):
                return Attempt(dso=dso, game=game, search=planner.solve_game(game, gap))
        finally:
            planner.accept = None

    def elastic(self, dso: DSO) -> ElasticModel:
        game = self.game(dso)
        program = under_bid_rules(game.fleet.program, game.auction.market)
        return ElasticModel(program, dso, game, self.planner.workers)

    @contextmanager
    def explaining_failure(self, dso: DSO | None) -> Iterator[None]:
        """Turn a search that ends without a plan into the error that says why."""
        try:
            yield
        except NoPlanError as error:
            raise why_no_plan(error.status, self.game(dso), dso, self.planner.workers) from None
        except OutOfTimeError:
            raise stopped(self.clock) from None

    @contextmanager
    def _building(self) -> Iterator[None]:
        """Keep time for verifying the game, which is done for one DSO only."""
        began = self.clock.elapsed
        try:
            yield
        except OutOfTimeError:
            raise stopped(self.clock) from None
        if len(self._games) < 2:
            self.clock.hold_back(_VERIFYING_PER_BUILDING * (self.clock.elapsed - began))
