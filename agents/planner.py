"""The searches of one day, which share its options, its workers and its time."""

import math
from collections.abc import Callable, Sequence

import attrs

from derbid.agents.aggregator import FleetModel
from derbid.agents.auction import Auction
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


@attrs.define(kw_only=True, eq=False)
class Planner:
    """Runs searches and keeps their results.

    Attributes:
        exact_gap: Whether every search stops at `gap`. Otherwise one that is quick, as it has no
            followers, goes to within 0.01% whatever the gap.
        game_share: Of the remaining time, what the search of the game may take; None for all.
        progress, accept: For the search of the game, as in `StackelbergCoordinator.solve`.
        latest: The latest search of the game, from which the next goes on.
        cut_short: Whether a strategy has left out work of its own for want of time.
    """

    workers: Workers
    method: Method
    market: MarketMethod
    gap: float
    exact_gap: bool = False
    game_share: float | None = None
    progress: Callable[[IterationRecord], None] | None = None
    accept: Callable[[BilevelPoint], bool] | None = None
    latest: SearchResult | None = None
    cut_short: bool = False
    searches: list[SearchResult] = attrs.Factory(list)
    _leaders: dict[tuple[FleetModel, Auction], Leader] = attrs.Factory(dict)

    @property
    def status(self) -> Status:
        """Converged only if each search is."""
        short = (each.status for each in self.searches[::-1] if each.status != Status.CONVERGED)
        return next(short, Status.TIME_LIMIT if self.cut_short else Status.CONVERGED)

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

    def solve_game(self, game: Game, gap: float) -> SearchResult:
        """Search the game, with ties going the aggregator's way, unless that is done already."""
        leader = self.leader(game)
        latest = self.latest if self.latest and self.latest.leader is leader else None
        if latest is None or latest.followers != game.followers or latest.target_gap > gap:
            coordinator = StackelbergCoordinator(leader, game.followers, self.workers)
            latest = coordinator.solve(
                self.method,
                gap=gap,
                seconds=self.game_share and self.game_share * self.workers.clock.remaining,
                start=latest,
                accept=self.accept,
                progress=self.progress,
            )
        self.searches = [each for each in self.searches if each is not self.latest]
        self._keep(latest)
        self.latest = latest
        return latest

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


def incumbent_of(found: SearchResult) -> BilevelPoint:
    if found.incumbent is None:
        raise NoPlanError(found.status)
    return found.incumbent


def at_no_cost(followers: Sequence[Follower]) -> list[Follower]:
    """Followers whose limits must be kept, but whose responses cost the leader nothing."""
    return [attrs.evolve(each, leader_cost=0 * each.leader_cost) for each in followers]
