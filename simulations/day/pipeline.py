"""One day, from a case to a verified result: bid, clear, deliver, settle and verify."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, Self

import attrs
import pandas as pd

from derbid.agents import DSO, Controls, Outlook, Schedule, Stochastic, Tender
from derbid.agents.game import Game
from derbid.agents.per_unit import Base
from derbid.agents.planner import Planner, incumbent_of
from derbid.agents.security.flows import Flows
from derbid.agents.security.limits import LimitValuation, remedies
from derbid.agents.strategies.price_maker import GAME_SHARE, firm_tender, optimistic_tender
from derbid.agents.trading.evaluation import carried_over, settled_profit
from derbid.agents.trading.redispatch import Delivery, Redispatcher, imbalance_table
from derbid.algorithms import Status
from derbid.algorithms.coordinator import SearchResult
from derbid.algorithms.search.state import IterationRecord, relative_gap
from derbid.algorithms.solvers.processes import default_workers, end_unused_worker
from derbid.algorithms.solvers.runtime import Clock, Workers, pick_solver
from derbid.grid.validation import listing
from derbid.market import Award, Clearing, Day, Prices
from derbid.market.settlement import imbalance_charge, settle
from derbid.simulations.case import Case, Options
from derbid.simulations.day.ac_security import AcCorrection, ac_remedies, search_ac_secure
from derbid.simulations.day.bidding import Bidder, Bidding
from derbid.simulations.day.infeasibility import explained, short_of_gap
from derbid.simulations.day.strategies import NamedStrategy
from derbid.simulations.errors import InsecureError, VerificationError
from derbid.simulations.results.result import AcCost, Claim, PlayedDay, Result, iteration_table
from derbid.simulations.verification import (
    Verification,
    balance_failures,
    check_claim,
    check_played,
    money_faults,
)

_PLAN_SHARE = 0.8  # of a played day's time; the rest is for a redispatch


@attrs.frozen(kw_only=True)
class Progress:
    """Where a run is.

    Attributes:
        phase: What it is doing.
        seconds: Since it began.
        profit, bound: The incumbent's profit and the bound, in the case's currency. They are minus
            and plus infinity until they are known.
    """

    phase: str
    seconds: float
    profit: float
    bound: float

    @property
    def gap(self) -> float:
        """(bound - profit) / |profit|."""
        return relative_gap(-self.profit, -self.bound, rounding=0.0)


@attrs.frozen(kw_only=True, eq=False)
class Round:
    """A day's moves against one DSO, not yet verified. AC security may take several rounds.

    Attributes:
        clearing: The ISO's own; None if the game's optimistic award and prices stand.
    """

    dso: DSO | None
    game: Game
    tender: Tender
    clearing: Clearing | None
    award: Award
    prices: Prices
    delivery: Delivery
    premium: float
    status: Status
    searches: tuple[SearchResult, ...]

    @property
    def schedule(self) -> Schedule:
        return self.game.schedule(self.delivery.point.values)

    @property
    def controls(self) -> Controls | None:
        return self.game.controls(self.delivery.point)

    @cached_property
    def claim(self) -> Claim:
        point = self.delivery.point
        return Claim(
            profit=settled_profit(self.game, point, self.award, self.prices, self.premium),
            bids=self.tender.bids,
            award=self.award,
            prices=self.prices,
            schedule=self.schedule,
            controls=self.controls,
        )

    @property
    def bound(self) -> float:
        """A bound on plans says nothing of a day that was paid more than its plan."""
        profit, bound, base = self.claim.profit, self.tender.bound, self.game.base
        if relative_gap(-profit / base.money, -bound / base.money) > 0:
            return bound
        return math.inf if any(money_faults("", profit, bound, base)) else profit

    @property
    def planned_gap(self) -> float:
        """Between the plan and its bound, if there is one."""
        planned, bound, money = self.tender.planned_profit, self.tender.bound, self.game.base.money
        return relative_gap(-planned / money, -bound / money) if math.isfinite(bound) else 0.0

    def settlement(self, clearing: Clearing, case: Case) -> pd.DataFrame:
        delivered = self.game.award(self.delivery.point.values)
        charge = imbalance_charge(self.award, delivered, self.prices, self.premium)
        offers, hours = self.game.auction.offers, self.game.day.period_hours
        return settle(clearing, charge, case.iso.network, offers, hours)


def solve_day(
    case: Case,
    day: Day,
    options: Options,
    clock: Clock,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """`solve`, against a clock that may have been running already."""
    bid = optimistic_tender if options.optimistic else partial(firm_tender, case.aggregator)
    bidder = Bidder(aggregator=case.aggregator, bid=bid)
    with clock.catching_interrupt(), _Pipeline.open(case, options, clock, progress) as pipeline:
        pipeline.planner.exact_gap = True
        last, ac_cost = pipeline.run(bidder, day, optimistic=True)
        verified = check_claim(last.game, last.claim, pipeline.planner.workers)
        fields = pipeline.result_fields(last, verified, ac_cost)
    return Result(**fields, valuation=_valuation(last))


def play_day(case: Case, entry: NamedStrategy, day: Day, options: Options) -> PlayedDay:
    """`play`, for a strategy that has been entered."""
    actual, bidder = case.as_it_happens(day), Bidder.of(entry.strategy)
    replays = isinstance(entry.strategy, Stochastic) and case.uncertainty is not None
    with _Pipeline.open(case, options, Clock(options.time_limit), replays=replays) as pipeline:
        pipeline.planner.game_share, workers = _PLAN_SHARE, pipeline.planner.workers
        if actual is case:
            last, ac_cost = pipeline.run(bidder, day, optimistic=False)
        else:
            pipeline, bidder, base = pipeline.after_bidding(bidder, day, actual)
            last, ac_cost = pipeline.run(bidder, actual.days[0], optimistic=False, base=base)
        game, clearing, premium = last.game, last.clearing, case.imbalance_premium
        assert clearing is not None
        settlement = last.settlement(clearing, actual)
        verified = check_played(game, last.claim, workers, premium)
        failures = (*verified.failures, *balance_failures(settlement, game.base))
        cuts = imbalance_table(game, clearing, last.delivery, premium, workers.solver)
        fields = pipeline.result_fields(last, attrs.evolve(verified, failures=failures), ac_cost)
    return PlayedDay(
        **fields,
        strategy=entry.name,
        planned_profit=last.tender.planned_profit,
        respect_feeder=bidder.respect_feeder,
        on_actual_data=actual is not case,
        assessment=last.tender.assessment,
        cuts=cuts,
        settlement=settlement.reset_index(),
    )


@attrs.frozen(kw_only=True, eq=False)
class _Pipeline:
    case: Case
    options: Options
    planner: Planner
    progress: Callable[[Progress], None] | None
    earlier: tuple[SearchResult, ...] = ()  # the searches behind bids that are in already

    @classmethod
    @contextmanager
    def open(
        cls,
        case: Case,
        options: Options,
        clock: Clock,
        progress: Callable[[Progress], None] | None = None,
        replays: bool = False,
    ) -> Iterator["_Pipeline"]:
        checked = options.security and case.dso is not None
        count = options.workers or default_workers()
        # Only a feeder's checks, a network's regions and realisations are worth starting workers.
        count = count if checked or replays or case.iso.kind == "network" else 1
        with Workers(pick_solver(options.solver), count, clock) as workers:
            end_unused_worker()
            planner = Planner(
                workers=workers, method=options.method, market=options.market, gap=options.gap
            )
            yield cls(case=case, options=options, planner=planner, progress=progress)

    def after_bidding(self, bidder: Bidder, day: Day, actual: Case) -> tuple[Self, Bidder, Base]:
        """Take the bids for the forecast. Returns the pipeline of the actual day, a bidder who
        holds to those bids in it, and their per-unit base."""
        dso = self.case.dso if self.options.security else None
        if dso is not None and self.options.ac_secure:
            last, _ = self.run(bidder, day, optimistic=False)
            game, tender = last.game, last.tender
        else:
            bidding = Bidding(self.case, bidder, day, self.planner)
            with _explaining(bidding), bidding.explaining_failure(dso):
                game = bidding.game(dso if bidder.respect_feeder else None)
                tender = bidding.tender(game)

        def held(outlook: Outlook) -> Tender:
            """The forecast's bound says nothing of another day."""
            return attrs.evolve(
                tender,
                bids=attrs.evolve(
                    tender.bids, day=outlook.day, reserve_need=outlook.game.reserve_need
                ),
                plan=carried_over(tender.plan, game, outlook.game),
                bound=math.inf,
            )

        return (
            attrs.evolve(self, case=actual, earlier=tuple(self.planner.searches)),
            attrs.evolve(bidder, bid=held, plays_game=False),
            game.base,
        )

    def run(
        self, bidder: Bidder, day: Day, optimistic: bool, base: Base | None = None
    ) -> tuple[Round, AcCost | None]:
        """The day's last round. If `optimistic`, a tender's own award and prices may stand."""
        self._enter("model")
        bidding = Bidding(self.case, bidder, day, self.planner, base)
        self.planner.progress = partial(self._report, bidding.game(None))
        dso = self.case.dso if self.options.security else None
        with _explaining(bidding):
            if dso is not None and self.options.ac_secure:
                last, cost = self._secure_round(bidding, dso, optimistic)
            else:
                last, cost = self._round(bidding, dso, None, optimistic), None
        self._enter("verifying", last.tender.planned_profit, last.tender.bound)
        return last, cost

    def _round(
        self, bidding: Bidding, dso: DSO | None, like: Game | None, optimistic: bool
    ) -> Round:
        planner, premium = self.planner, self.case.imbalance_premium
        planner.searches, clearing = list(self.earlier), None
        with bidding.explaining_failure(dso):
            game = bidding.game(dso, like)
            tender = bidding.tender(game)
            if optimistic and tender.plan is not None and tender.optimistic_prices is not None:
                award, prices = game.award(tender.plan.values), tender.optimistic_prices
            else:
                clearing = game.auction.clear(tender.bids, planner.workers.solver)
                award, prices = clearing.award, clearing.prices
            delivery = Redispatcher(
                game=game, award=award, prices=prices, premium=premium, planner=planner
            ).deliver(tender.plan, bidding.bidder.respect_feeder)
        return Round(
            dso=dso,
            game=game,
            tender=tender,
            clearing=clearing,
            award=award,
            prices=prices,
            delivery=delivery,
            premium=premium,
            status=planner.status,
            searches=tuple(planner.searches),
        )

    def _secure_round(self, bidding: Bidding, dso: DSO, optimistic: bool) -> tuple[Round, AcCost]:
        """Repeat the round with corrected limits. A search of the game settles them first."""
        cost, game = None, None
        if bidding.bidder.plays_game:
            share = 1.0 if self.options.optimistic else GAME_SHARE
            found, cost = search_ac_secure(bidding, dso, share * self.options.gap)
            self.planner.latest, dso, game = found.search, found.dso, found.game

        def step(corrected: DSO) -> Round:
            nonlocal game
            played = self._round(bidding, corrected, game, optimistic)
            game = played.game
            return played

        correction = AcCorrection[Round](dso, bidding.day, bidding.clock, settled=cost is not None)
        last, first = correction.settle(step), correction.linear
        if cost is not None:
            return last, attrs.evolve(cost, rounds=cost.rounds + len(correction.outcomes) - 1)
        return last, AcCost(
            rounds=len(correction.outcomes),
            linear_profit=first.claim.profit if first else None,
            linear_bound=first.bound if first else None,
        )

    def result_fields(
        self, last: Round, verified: Verification, ac_cost: AcCost | None
    ) -> dict[str, Any]:
        """What every result has. Raises if the verification failed."""
        if not verified.passed or verified.clearing is None:
            failures = "\n".join(map(str, verified.failures))
            raise VerificationError(f"The result failed its verification:\n{failures}")
        case, claim, tender, search = self.case, last.claim, last.tender, last.tender.search
        clearing = last.clearing or verified.clearing
        notes = [*clearing.emergencies(), *last.game.fleet.notes(), *tender.notes]
        notes += [note for each in last.searches for note in each.notes]
        tied = None
        if last.clearing is None:
            notes.append(
                "These bids are optimistic: they earn this profit only if every tie goes the "
                "aggregator's way, and a real clearing may pay far less."
            )
        elif tied := tuple(
            last.game.auction.tied_periods(tender.bids, self.planner.workers.solver)
        ):
            notes.append(
                f"The bids are not firm in period {listing(tied, most=len(tied))}: another award "
                "or price clears the market as well, and another solver may choose it."
            )
        if ac_cost is not None and math.isfinite(tender.bound):
            notes.append(
                "The DSO's limits were corrected for the linear flow's error. The bound is for "
                "that corrected model, not for every schedule that the AC flow would allow."
            )
        return attrs.asdict(claim, recurse=False) | {
            "case": case.name,
            "currency": case.currency,
            "market_kind": case.iso.kind,
            "has_feeder": case.dso is not None,
            "defaults": case.defaults,
            "status": self._status(last),
            "tied_periods": tied,
            "optimistic_profit": last.game.profit(search.objective)
            if search and math.isfinite(tender.bound)
            else None,
            "bound": last.bound,
            "bound_proven": math.isfinite(tender.bound) and bool(search and search.bound_proven),
            "method": self.options.method,
            "market_method": tender.market_method,
            "solver": self.planner.workers.solver.name,
            "clearing": clearing,
            "iso_program": last.game.auction,
            "profit_by_unit": verified.profit_by_unit,
            "flows": last.dso
            and claim.controls
            and Flows.of(last.dso, claim.schedule, claim.controls),
            "ac_cost": ac_cost,
            "iterations": iteration_table(search.iterations if search else (), last.game.base),
            "notes": tuple(dict.fromkeys(notes)),
            "seconds": self.planner.workers.clock.elapsed,
        }

    def _status(self, last: Round) -> Status:
        """Searches that converged may still leave firm bids short of the gap."""
        if last.status is not Status.CONVERGED or last.planned_gap <= self.options.gap:
            return last.status
        return short_of_gap(self.planner.workers.clock)

    def _enter(self, phase: str, profit: float = -math.inf, bound: float = math.inf) -> None:
        if self.progress is not None:
            seconds = self.planner.workers.clock.elapsed
            self.progress(Progress(phase=phase, seconds=seconds, profit=profit, bound=bound))

    def _report(self, game: Game, now: IterationRecord) -> None:
        self._enter(now.phase, game.profit(now.objective), game.profit(now.bound))


@contextmanager
def _explaining(bidding: Bidding) -> Iterator[None]:
    """Say what would let a schedule pass the check, if none does."""
    try:
        yield
    except InsecureError as error:
        if (nearest := error.nearest) is None:
            raise
        model = bidding.elastic(nearest.dso)
        enough = ac_remedies(bidding, nearest.dso) if nearest.corrected else remedies(model)
        raise explained(error, nearest, model, enough) from None


def _valuation(last: Round) -> LimitValuation | None:
    """From the search that found the plan, or else the game's, whose incumbent is next to it."""
    own = (each for each in last.searches if each.incumbent is last.tender.plan)
    if (search := next(own, last.tender.search)) is None or last.game.inspection is None:
        return None
    return LimitValuation(
        leader=search.leader.program, inspection=last.game.inspection, point=incumbent_of(search)
    )
