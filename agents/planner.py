"""The searches of one day, which share its options, its workers and its time."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import attrs

from derbid.agents.auction import Auction
from derbid.agents.fleet_model import FleetModel
from derbid.agents.game import Game
from derbid.algorithms.coordinator import Method, SearchResult, StackelbergCoordinator, Status
from derbid.algorithms.markets.single_level import Leader, MarketMethod, absorb_market
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.search.state import BilevelPoint, IterationRecord
from derbid.algorithms.solvers.runtime import Workers

_QUICK_GAP = 1e-4


class NoPlanError(RuntimeError):
    """A strategy needed a feasible point, and its search ended without one."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        return f"The search for a plan ended without one, with the status {self.status.value}."


@attrs.frozen(kw_only=True, eq=False)
class Planner:
    """Runs searches, and keeps a log of them.

    Attributes:
        exact_gap: Whether every search stops at `gap`. Otherwise one that is quick, as it has no
            followers, goes to within 0.01% whatever the gap.
        game_share: Of the remaining time, what the search of the game may take; None for all.
        patient, progress: As in `StackelbergCoordinator.solve`.
        start: A search of the game, from which the first goes on.
        searches: The log. A search of the game takes the place of the one that it goes on from.
    """

    workers: Workers
    method: Method
    market: MarketMethod
    gap: float
    exact_gap: bool = False
    game_share: float | None = None
    patient: bool = True
    progress: Callable[[IterationRecord], None] | None = None
    start: SearchResult | None = None
    searches: list[SearchResult] = attrs.Factory(list)
    _leaders: dict[tuple[FleetModel, Auction], Leader] = attrs.Factory(dict)

    def afresh(self, **changes: Any) -> Self:
        """The same planner with an empty log."""
        return attrs.evolve(self, searches=[], **changes)

    @property
    def latest(self) -> SearchResult | None:
        """The latest search of a game."""
        games = (each for each in self.searches[::-1] if each.leader in self._leaders.values())
        return next(games, self.start)

    def leader(self, game: Game) -> Leader:
        """The aggregator and the market as one program. It is the same for every DSO."""
        if (key := (game.fleet, game.auction)) not in self._leaders:
            market, seconds = game.auction.market, self.workers.clock.elapsed
            if self.progress is not None:
                self.progress(
                    IterationRecord(
                        phase="market", seconds=seconds, objective=math.inf, bound=-math.inf
                    )
                )
            with game.auction.naming_periods():
                self._leaders[key] = absorb_market(
                    game.fleet.program, market, self.market, self.workers
                )
        return self._leaders[key]

    def gap_for(self, leader: Leader, followers: Sequence[Follower]) -> float:
        slow = self.exact_gap or followers or leader.conditions
        return self.gap if slow else min(self.gap, _QUICK_GAP)

    def solve_game(
        self,
        game: Game,
        gap: float,
        accept: Callable[[BilevelPoint], bool] | None = None,
        leader: Leader | None = None,
    ) -> SearchResult:
        """Search the game, with ties going the aggregator's way, unless that is done already."""
        leader, earlier = leader or self.leader(game), self.latest
        found = earlier if earlier and earlier.leader is leader else None
        if found is None or found.followers != game.followers or found.target_gap > gap:
            found = StackelbergCoordinator(leader, game.followers, self.workers).solve(
                self.method,
                gap=gap,
                seconds=self.game_share and self.game_share * self.workers.clock.remaining,
                start=found,
                accept=accept,
                progress=self.progress,
                patient=self.patient,
            )
        if earlier in self.searches:
            self.searches.remove(earlier)
        self._keep(found)
        return found

    def search(
        self,
        leader: Leader,
        followers: Sequence[Follower] = (),
        *,
        known: BilevelPoint | None = None,
        share: float = 0.5,
        heuristics: bool = True,
    ) -> SearchResult:
        """Search any problem, for up to `share` of the remaining time."""
        found = StackelbergCoordinator(leader, followers, self.workers).solve(
            self.method,
            gap=self.gap_for(leader, followers),
            seconds=share * self.workers.clock.remaining,
            start=known,
            heuristics=heuristics,
            patient=self.patient,
        )
        self._keep(found)
        return found

    def best(
        self,
        leader: Leader,
        followers: Sequence[Follower] = (),
        *,
        known: BilevelPoint | None = None,
        share: float = 0.5,
        heuristics: bool = True,
    ) -> BilevelPoint:
        """The incumbent of `search`."""
        return incumbent_of(
            self.search(leader, followers, known=known, share=share, heuristics=heuristics)
        )

    def _keep(self, found: SearchResult) -> None:
        incumbent_of(found)
        self.searches.append(found)


def status_of(searches: Sequence[SearchResult]) -> Status:
    """Converged only if each search is."""
    short = (each.status for each in searches[::-1] if each.status != Status.CONVERGED)
    return next(short, Status.CONVERGED)


def incumbent_of(found: SearchResult) -> BilevelPoint:
    if found.incumbent is None:
        raise NoPlanError(found.status)
    return found.incumbent


def at_no_cost(followers: Sequence[Follower]) -> list[Follower]:
    """Followers whose limits must be kept, but whose responses cost the leader nothing."""
    return [attrs.evolve(each, leader_cost=0 * each.leader_cost) for each in followers]
