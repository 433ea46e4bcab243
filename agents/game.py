"""One day's Stackelberg game: the agents' fragments, linked, and the searches on them."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from derbid.agents.aggregator import Aggregator, Plan
from derbid.agents.auction import Auction
from derbid.agents.checks import SecuritySubproblems
from derbid.agents.dso import DSO
from derbid.agents.iso import ISO
from derbid.agents.schedule import Schedule
from derbid.agents.units.unit import Unit
from derbid.algorithms.builder import open_factory
from derbid.algorithms.coordinator import Method, Status, coordinate
from derbid.algorithms.markets.single_level import Leader, MarketMethod
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Floats
from derbid.algorithms.search.state import BilevelPoint, SearchState
from derbid.algorithms.solvers.runtime import Clock, Workers
from derbid.market import Award, Bids, Day, ReserveNeed
from derbid.market.bids import BID_TERMS


@attrs.frozen(kw_only=True, eq=False)
class Game:
    """The aggregator's plan, the ISO's auction and, with a security check, the DSO's inspection."""

    day: Day
    units: tuple[Unit, ...]
    reserve_need: ReserveNeed
    plan: Plan
    auction: Auction
    inspection: SecuritySubproblems | None

    @classmethod
    def between(cls, aggregator: Aggregator, iso: ISO, dso: DSO | None, day: Day) -> Self:
        units, need = aggregator.units, aggregator.reserve_need(day)
        with open_factory() as book:
            plan = aggregator.plan(book, day)
            return cls(
                day=day,
                units=units,
                reserve_need=need,
                plan=plan,
                auction=iso.auction(book, day, need, (plan.bids, plan.award)),
                inspection=None
                if dso is None
                else dso.inspection(book, day, units, plan.output_mw),
            )

    @property
    def followers(self) -> tuple[Follower, ...]:
        return () if self.inspection is None else self.inspection.followers

    def bids(self, decisions: Floats) -> Bids:
        """The bids among values for the plan's columns, cleared of a solver's rounding."""
        program, inputs = self.auction.market.fragment.program, self.auction.market.fragment.linking
        values = np.clip(
            decisions[self.plan.bids].ravel(), program.lower[inputs], program.upper[inputs]
        )
        terms = dict(zip(BID_TERMS, values.reshape(self.plan.bids.shape), strict=True))
        terms["flexible_min_mw"] = np.minimum(terms["flexible_min_mw"], terms["flexible_max_mw"])
        return Bids(day=self.day, reserve_need=self.reserve_need, **terms)

    def award(self, decisions: Floats) -> Award:
        return self.auction.award(decisions[self.auction.market.trade_links])

    def schedule(self, decisions: Floats) -> Schedule:
        return Schedule(
            day=self.day,
            units=self.units,
            p_mw=decisions[self.plan.output_mw],
            stored_mwh={name: decisions[mwh] for name, mwh in self.plan.stored_mwh.items()},
        )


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
    states: list[SearchState] = attrs.Factory(list)
    status: Status = Status.CONVERGED

    def best(
        self,
        leader: Leader,
        followers: Sequence[Follower] = (),
        *,
        known: BilevelPoint | None = None,
        share: float = 0.5,
    ) -> BilevelPoint:
        """The best answer, to the gap, that `share` of the remaining time gives.

        Without followers a search is quick, so it goes to within 0.01% whatever the gap.
        """
        gap = self.gap if followers or leader.conditions else min(self.gap, _QUICK_GAP)
        state = SearchState(gap, Clock(share * self.workers.clock.remaining))
        if known is not None:
            state.offer(known)
        status = coordinate(leader, followers, self.method, state, self.workers)
        if state.incumbent is None:
            raise NoAnswerError(status)
        self.states.append(state)
        if status is not Status.CONVERGED:
            self.status = status
        return state.incumbent


def at_no_cost(followers: Sequence[Follower]) -> list[Follower]:
    """Followers whose limits must be kept, but whose replies cost the leader nothing."""
    return [attrs.evolve(each, leader_cost=0 * each.leader_cost) for each in followers]
