"""A day's Nash equilibrium, by best responses in turn, with a proven regret for each aggregator."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from derbid.agents import Tender
from derbid.agents.strategies.lookahead import plan_ahead
from derbid.agents.strategies.price_maker import firm_tender, moving_prices
from derbid.algorithms import UnsupportedModelError
from derbid.algorithms.solvers.runtime import Clock
from derbid.market import Bids
from derbid.market.day import State
from derbid.simulations.day.desk import Desk, Maker
from derbid.simulations.day.pipeline import MarketDay
from derbid.simulations.day.regret import (
    BestResponse,
    Regret,
    best_response,
    held_for_later,
    traded,
)
from derbid.simulations.errors import StoppedError

Profile: TypeAlias = Mapping[str, Tender]

SETTLED = "equilibrium"
CYCLING, CRAWLING, UNPROVEN = "cycling", "unsettled", "unproven"
TIME_LIMIT, INTERRUPTED = "time_limit", "interrupted"

_MOST_ROUNDS = 25
_PATIENCE = 8  # rounds in which the largest gain must fall
_SPARE_STARTS = 3  # tried in place of those that do not settle
_SPARE_ROUNDS = 2.0  # of time, kept to prove the regrets of a point that is not settled
_GAP_PER_TOLERANCE = 0.4  # with the half that is worth no move, it stays within the tolerance
NO_MONEY = 1e-4  # in per-unit


class Point(NamedTuple):
    """Where one start has ended, and why.

    Attributes:
        responses: By name, the best response to the others' bids there, if there was time for it.
        excess: The largest regret bound, or else gain, as a share of that aggregator's scale.
    """

    start: int
    status: str
    profile: Profile
    profits: Mapping[str, float]
    responses: Mapping[str, BestResponse]
    excess: float
    rounds: int

    def regret(self, name: str, profit: float) -> Regret:
        return self.responses[name].over(profit) if name in self.responses else Regret()


def scales(profits: Mapping[str, float]) -> dict[str, float]:
    """What each regret is a share of: the own profit, or the mean one if that is larger."""
    mean = float(np.mean(list(profits.values())))
    return {name: max(abs(profit), abs(mean)) for name, profit in profits.items()}


class Diagonalisation:
    """Searches one day. `rows` are those of rounds.csv."""

    def __init__(
        self, market: MarketDay, tolerance: float, clock: Clock, say: Callable[[str], None]
    ) -> None:
        self._market, self._tolerance, self._clock, self._say = market, tolerance, clock, say
        self._names = sorted(market.desks)
        self._responses: dict[tuple[object, ...], BestResponse] = {}
        self._desks: dict[str, tuple[object, Desk]] = {}
        self._longest = 0.0  # round, in seconds
        self._nothing = 0.0  # a regret that is a solver's noise
        self._held: dict[str, State] = {}
        self.rows: list[dict[str, Any]] = []

    @property
    def one_price(self) -> bool:
        """Whether all sell at one price, which their sales can move."""
        cases = [desk.case for desk in self._market.desks.values()]
        return (
            len({each.iso.connects_at for each in cases}) == 1 and not cases[0].iso.price_profiles
        )

    def search(self, starts: int) -> list[Point]:
        """The end of each start. More are tried if none has settled."""
        points: list[Point] = []
        for start in count(1):
            settled = any(point.status == SETTLED for point in points)
            if start > starts + _SPARE_STARTS * (not settled) or (points and self._late):
                break
            points.append(self._settle(start, *self._start(start)))
        return points

    def pooled(self, conduct: float) -> Profile:
        part = self._clock.part(self._clock.remaining / 3)
        return self._market.pooled(dict.fromkeys(self._names, True), conduct, part)

    def _start(self, number: int) -> tuple[Profile, Sequence[str]]:
        """First the merged fleet with a conduct of 1/n, then by turns no bids and that again, each
        time in another order."""
        shuffled = np.random.default_rng(number).permutation(self._names).tolist()
        order = self._names if number == 1 else shuffled
        if number % 2 and self.one_price and len(order) > 1:
            with suppress(UnsupportedModelError, StoppedError):  # any start will do
                return self.pooled(1 / len(order)), order
        profile: dict[str, Tender] = {}
        for name in order:
            desk = self._desk(name, profile)
            bid = partial(
                plan_ahead, bid=partial(firm_tender, desk.case.aggregator), value=moving_prices
            )
            profile[name] = Tender(bids=desk.outlook(None).bids())  # if there is no time for more
            with suppress(StoppedError), desk.explaining_failure(desk.dso):
                self._clock.check()
                profile[name] = desk.tender(Maker(bid), desk.dso)
        return profile, order

    def _settle(self, start: int, first: Profile, order: Sequence[str]) -> Point:
        profile, seen = dict(first), set[tuple[bytes, ...]]()
        profits = dict.fromkeys(order, math.nan)
        best, status = Point(start, CRAWLING, first, dict(profits), {}, math.inf, 0), CRAWLING
        with suppress(StoppedError):
            profits |= {name: self._profit(name, profile) for name in order}
            for number in range(1, _MOST_ROUNDS + 1):
                began, before = self._clock.elapsed, dict(profile)
                gains = list(self._round(start, number, order, profile, profits))
                self._longest = max(self._longest, self._clock.elapsed - began)
                self._say(f"start {start}, round {number}: the largest gain is {max(gains):.2%}")
                if before == profile:
                    return self._judged(best._replace(profile=profile, rounds=number), UNPROVEN)
                if max(gains) < best.excess:
                    best = best._replace(profile=dict(profile), excess=max(gains), rounds=number)
                if (key := tuple(profile[name].bids.to_bytes() for name in order)) in seen:
                    status = CYCLING
                if status == CYCLING or number - best.rounds >= _PATIENCE or self._late:
                    break
                seen.add(key)
        if self._late and status != CYCLING:
            status = INTERRUPTED if self._clock.interrupted else TIME_LIMIT
        return self._judged(best, status)

    def _round(
        self,
        start: int,
        number: int,
        order: Sequence[str],
        profile: dict[str, Tender],
        profits: dict[str, float],
    ) -> Iterator[float]:
        """Move each in turn that gains over half of the tolerance, and give its relative gain."""
        for name in order:
            if self._clock.expired:
                raise StoppedError
            profits[name], response = self._profit(name, profile), self._response(name, profile)
            regret, scale = response.over(profits[name]), scales(profits)[name]
            moves = regret.regret > self._tolerance / 2 * scale + self._nothing
            where = {"start": start, "round": number, "aggregator": name, "profit": profits[name]}
            self.rows.append(where | regret._asdict() | {"moved": moves})
            if moves:
                profile[name], profits[name] = response.tender, response.profit
            yield regret.regret / (max(scale, abs(response.profit)) or 1.0)

    def _judged(self, point: Point, status: str) -> Point:
        """The point with all regrets at these very bids, as far as time allows."""
        profile, responses, profits = point.profile, {}, dict(point.profits)
        with suppress(StoppedError):
            for name in self._names:
                profits[name] = self._profit(name, profile)
            for name in self._names:
                responses[name] = self._response(name, profile)
        point = point._replace(profits=profits, responses=responses)
        excess = self.excess(point, profits)
        if self._clock.expired:
            status = INTERRUPTED if self._clock.interrupted else TIME_LIMIT
        elif excess <= self._tolerance and status != TIME_LIMIT:
            status = SETTLED
        return point._replace(status=status, excess=excess)

    def excess(self, point: Point, profits: Mapping[str, float]) -> float:
        """The largest regret bound of those who were paid these `profits`, as a share."""
        if len(point.responses) < len(profits):
            return math.inf
        bounds = {n: point.regret(n, profits[n]).regret_bound - self._nothing for n in profits}
        shares = (
            x / scale if (scale := scales(profits)[n]) else math.inf
            for n, x in bounds.items()
            if x > 0
        )
        return max(shares, default=0.0)

    @property
    def _late(self) -> bool:
        return self._clock.remaining <= _SPARE_ROUNDS * self._longest

    def _desk(self, name: str, profile: Profile) -> Desk:
        bids: dict[str, Bids | None] = {
            n: profile[n].bids if n in profile else None for n in self._names if n != name
        }
        key = [each and each.to_bytes() for each in bids.values()]
        if name not in self._desks or self._desks[name][0] != key:
            desk = self._market.desk(name, bids, self._clock)
            gap = min(desk.planner.gap, _GAP_PER_TOLERANCE * self._tolerance)
            planner = attrs.evolve(desk.planner, gap=gap, exact_gap=True, patient=False)
            self._desks[name] = key, attrs.evolve(desk, planner=planner)
        return self._desks[name][1]

    def _profit(self, name: str, profile: Profile) -> float:
        desk = self._desk(name, profile)
        with desk.explaining_failure(desk.dso):
            game = desk.games.against(desk.dso)
            trade = traded(desk, profile[name], game)
        self._nothing = max(self._nothing, NO_MONEY * game.base.money)
        self._held[name] = held_for_later(trade)
        return trade.profit

    def _response(self, name: str, profile: Profile) -> BestResponse:
        others = (profile[each].bids.to_bytes() for each in self._names if each != name)
        if (key := (name, repr(self._held[name]), *others)) not in self._responses:
            if self._clock.expired:
                raise StoppedError
            desk = self._desk(name, profile)
            found = best_response(desk, desk.games.against(desk.dso), self._held[name])
            self._responses[key] = found
            if len(self._responses) > 2 * len(self._names):
                del self._responses[next(iter(self._responses))]
        return self._responses[key]
