"""The searches of one played day, which share its options, its workers and its time."""

from collections.abc import Sequence

import attrs

from derbid.algorithms.coordinator import Method, Status, coordinate
from derbid.algorithms.fragment import Follower
from derbid.algorithms.ledger import Answer, Ledger
from derbid.algorithms.markets.leader import Leader, MarketMethod
from derbid.algorithms.solvers.clock import Clock
from derbid.algorithms.solvers.pool import Workers

_QUICK_GAP = 1e-4


class NoAnswerError(RuntimeError):
    """A search ended without an answer, for the reason in `status`."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


@attrs.define(kw_only=True, eq=False)
class Planner:
    """Runs searches and keeps their ledgers. Its `status` is converged only if each search's is."""

    workers: Workers
    method: Method
    market: MarketMethod
    gap: float
    ledgers: list[Ledger] = attrs.Factory(list)
    status: Status = Status.CONVERGED

    def best(
        self,
        leader: Leader,
        followers: Sequence[Follower] = (),
        *,
        known: Answer | None = None,
        share: float = 0.5,
    ) -> Answer:
        """The best answer, to the gap, that `share` of the remaining time gives.

        Without followers a search is quick, so it goes to within 0.01% whatever the gap.
        """
        gap = self.gap if followers or leader.conditions else min(self.gap, _QUICK_GAP)
        ledger = Ledger(gap, Clock(share * self.workers.clock.remaining))
        if known is not None:
            ledger.offer(known)
        status = coordinate(leader, followers, self.method, ledger, self.workers)
        if ledger.best is None:
            raise NoAnswerError(status)
        self.ledgers.append(ledger)
        if status is not Status.CONVERGED:
            self.status = status
        return ledger.best


def at_no_cost(followers: Sequence[Follower]) -> list[Follower]:
    """Followers whose limits must be kept, but whose replies cost the leader nothing."""
    return [attrs.evolve(each, leader_cost=0 * each.leader_cost) for each in followers]
