"""Searching one day's game, once or again and again as the DSO's limits change."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import attrs

from derbid.agents import DSO, Controls, Schedule
from derbid.agents.game import Game
from derbid.agents.security.limits import ElasticModel
from derbid.algorithms import Status
from derbid.algorithms.builder import open_factory
from derbid.algorithms.coordinator import coordinate
from derbid.algorithms.markets.single_level import Leader, absorb_market
from derbid.algorithms.search.lagrangian import WarmStart
from derbid.algorithms.search.state import (
    BilevelPoint,
    IterationRecord,
    OutbidError,
    ScreenedState,
    SearchState,
    relative_gap,
)
from derbid.algorithms.solvers.runtime import OutOfTimeError, Workers
from derbid.market import Day, Prices
from derbid.simulations.case import Case, Options
from derbid.simulations.day.infeasibility import stopped, why_no_answer
from derbid.simulations.results.result import Claim

_VERIFYING_PER_BUILDING = 3.0  # both grow with the case, so one foretells the other


@attrs.frozen(kw_only=True, eq=False)
class Attempt:
    """An answer to a game, with the ledger that holds that game's bound."""

    dso: DSO | None
    game: Game
    leader: Leader
    state: ScreenedState
    status: Status
    answer: BilevelPoint

    @cached_property
    def claim(self) -> Claim:
        game, values, responses = self.game, self.answer.values, self.answer.responses
        return Claim(
            profit=-self.answer.objective,
            bids=game.bids(values),
            award=game.award(values),
            prices=Prices.from_array(values[self.leader.prices]),
            schedule=game.schedule(values),
            controls=game.inspection.answer(responses).controls if game.inspection else None,
        )

    @property
    def schedule(self) -> Schedule:
        return self.claim.schedule

    @property
    def controls(self) -> Controls | None:
        return self.claim.controls

    @property
    def gap(self) -> float:
        return relative_gap(self.answer.objective, self.state.bound)


class DaySearch:
    """The aggregator and the market, which are built once, against a DSO that may change."""

    def __init__(
        self,
        case: Case,
        day: Day,
        options: Options,
        workers: Workers,
        report: Callable[[IterationRecord], None] | None = None,
    ) -> None:
        self.workers = workers
        self.clock = workers.clock
        self._method, self._report = options.method, report
        self._memory = WarmStart()
        self._games: dict[DSO | None, Game] = {}
        setup = SearchState(options.gap, self.clock, report)
        setup.enter("model")
        with self._building():
            self._games[None] = game = Game.between(case.aggregator, case.iso, None, day)
        self.day = day
        if options.security and not options.ac_secure:
            self.game(case.dso)  # while the workers start
        setup.enter("market")
        try:
            self.leader = absorb_market(
                game.plan.program, game.auction.market, options.market, workers
            )
        except OutOfTimeError:
            raise stopped(self.clock) from None

    def attempt(self, dso: DSO | None, gap: float) -> Attempt:
        return self._search(dso, ScreenedState(gap, self.clock, self._report), None)

    def repair(self, earlier: Attempt, dso: DSO) -> Attempt:
        """A first answer, near an earlier one, to the same DSO with other corrections."""
        if dso not in self._games and (inspection := earlier.game.inspection) is not None:
            with open_factory() as book:
                inspection = dso.reinspection(book, inspection)
            self._games[dso] = attrs.evolve(earlier.game, inspection=inspection)
        state = ScreenedState(math.inf, self.clock, self._report)
        return self._search(dso, state, earlier.answer)

    def resume(
        self, earlier: Attempt, gap: float, passes: Callable[[Attempt], bool]
    ) -> tuple[Attempt, Attempt | None]:
        """Go on to a smaller gap with answers that pass a test, as the earlier one does.

        Beside the best of those, gives a better one that fails, if there is any. The search ends
        early if that one puts the gap out of reach.
        """
        state = earlier.state
        state.target_gap, self.clock.answered = gap, True
        state.passes = lambda answer: passes(attrs.evolve(earlier, answer=answer))
        try:
            found = self._search(earlier.dso, state, None)
        except OutbidError:
            found = attrs.evolve(earlier, answer=state.incumbent or earlier.answer)
        refused, state.refused = state.refused, None
        return found, None if refused is None else attrs.evolve(found, answer=refused)

    def game(self, dso: DSO | None) -> Game:
        if dso is not None and dso not in self._games:
            game = self._games[None]
            with self._building(), open_factory() as book:
                inspection = dso.inspection(book, game.day, game.units, game.plan.output_mw)
            self._games[dso] = attrs.evolve(game, inspection=inspection)
        return self._games[dso]

    def elastic(self, dso: DSO) -> ElasticModel:
        return ElasticModel(self.leader.program, dso, self.game(dso), self.workers)

    @contextmanager
    def _building(self) -> Iterator[None]:
        """Keep time for verifying the game, which is done for one DSO only."""
        began = self.clock.elapsed
        yield
        if len(self._games) < 2:
            self.clock.hold_back(_VERIFYING_PER_BUILDING * (self.clock.elapsed - began))

    def _search(self, dso: DSO | None, state: ScreenedState, start: BilevelPoint | None) -> Attempt:
        game, leader = self.game(dso), self.leader
        status = coordinate(
            leader, game.followers, self._method, state, self.workers, start, self._memory
        )
        if state.incumbent is None:
            raise why_no_answer(status, leader.program, game, dso, self.workers)
        return Attempt(
            dso=dso, game=game, leader=leader, state=state, status=status, answer=state.incumbent
        )
