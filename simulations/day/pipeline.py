"""`solve` and `play`: one day, from a case to a verified result."""

import datetime
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import attrs
import pandas as pd

from derbid.agents import DSO, Controls, Outlook, Schedule, Strategy, Tender
from derbid.agents.game import Game, NoAnswerError, Planner
from derbid.agents.redispatch import Delivery, Redispatcher, imbalance_table
from derbid.agents.security.flows import Flows
from derbid.agents.security.limits import LimitValuation, remedies
from derbid.algorithms import SolverError, Status
from derbid.algorithms.markets.single_level import under_bid_rules
from derbid.algorithms.search.state import IterationRecord, SearchState, relative_gap
from derbid.algorithms.solvers.runtime import (
    Clock,
    OutOfTimeError,
    Workers,
    default_workers,
    pick_solver,
)
from derbid.grid.errors import InputError, Problem, listing
from derbid.market import Bids, Clearing, Day
from derbid.market.settlement import imbalance_charge, settle
from derbid.simulations.case import Case, Options
from derbid.simulations.day.ac_security import AcCorrection, ac_remedies, solve_ac_secure
from derbid.simulations.day.bidding import Attempt, DaySearch
from derbid.simulations.day.entries import Entry, StrategyLike, enter
from derbid.simulations.day.infeasibility import explained, stopped, why_no_answer
from derbid.simulations.errors import InsecureError, VerificationError
from derbid.simulations.results.result import AcCost, Claim, PlayedDay, Result, iteration_table
from derbid.simulations.verification import (
    balance_failures,
    check_claim,
    check_played,
    money_faults,
)


@attrs.frozen(kw_only=True)
class Progress:
    """Where a run is. Profit and bound are minus and plus infinity until they are known."""

    phase: str
    seconds: float
    profit: float
    bound: float

    @property
    def gap(self) -> float:
        return relative_gap(-self.profit, -self.bound)


def solve(
    case: Case,
    *,
    day: datetime.date | str | None = None,
    progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Result:
    """Find the aggregator's best bids for a day. `options` are the fields of `Options`.

    At the time limit, or on Ctrl-C, the best result so far is verified and returned.

    Raises:
        InputError: An option or the day is not possible.
        InsecureError: No schedule passes the security check.
        StoppedError: Time ran out before there was any result.
        VerificationError, SolverError: The answer cannot be trusted.
    """
    chosen = Options(**options)
    return solve_day(case, case.day(day), chosen, Clock(chosen.time_limit), progress)


def solve_day(
    case: Case,
    day: Day,
    options: Options,
    clock: Clock,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """`solve`, against a clock that may have been running already."""
    solver, count = pick_solver(options.solver), options.workers or default_workers()
    with clock.catching_interrupt(), Workers(solver, count, clock) as workers:
        search = DaySearch(
            case, day, options, workers, progress and (lambda now: progress(_in_profit(now)))
        )
        found, ac_cost = _answer(search, case.dso, options)
        claim, state = found.claim, found.state
        state.enter("verifying")
        verified = check_claim(found.game, claim, workers)
        if not verified.passed or verified.clearing is None:
            failures = "\n".join(map(str, verified.failures))
            raise VerificationError(f"The answer failed its verification:\n{failures}")
    flows, valuation = _security(found)
    return Result(
        **attrs.asdict(claim, recurse=False),
        case=case.name,
        currency=case.currency,
        status=found.status,
        bound=-state.bound,
        bound_proven=state.proven,
        method=options.method,
        market_method=search.leader.market_method,
        solver=solver.name,
        clearing=verified.clearing,
        iso_program=found.game.auction.market,
        profit_by_unit=verified.profit_by_unit,
        flows=flows,
        valuation=valuation,
        ac_cost=ac_cost,
        iterations=iteration_table(state),
        notes=(*verified.clearing.emergencies(), *state.notes),
        seconds=clock.elapsed,
    )


def _answer(search: DaySearch, dso: DSO, options: Options) -> tuple[Attempt, AcCost | None]:
    try:
        if options.ac_secure:
            return solve_ac_secure(search, dso, options.gap)
        return search.attempt(dso if options.security else None, options.gap), None
    except InsecureError as error:
        if (nearest := error.nearest) is None:
            raise
        model = search.elastic(nearest.dso)
        enough = ac_remedies(search, nearest.dso) if options.ac_secure else remedies(model)
        raise explained(error, nearest, model, enough) from None


def _security(found: Attempt) -> tuple[Flows | None, LimitValuation | None]:
    dso, inspection, controls = found.dso, found.game.inspection, found.controls
    if dso is None or inspection is None or controls is None:
        return None, None
    valuation = LimitValuation(
        leader=found.leader.program, inspection=inspection, answer=found.answer
    )
    return Flows.of(dso, found.schedule, controls), valuation


def _in_profit(record: IterationRecord) -> Progress:
    return Progress(
        phase=record.phase,
        seconds=record.seconds,
        profit=-record.objective,
        bound=-record.bound,
    )


@attrs.frozen(kw_only=True, eq=False)
class Round:
    """What happened, not yet verified. With AC security a day may take several rounds."""

    game: Game
    planner: Planner
    tender: Tender
    clearing: Clearing
    delivery: Delivery
    settlement: pd.DataFrame

    @property
    def schedule(self) -> Schedule:
        return self.game.schedule(self.delivery.answer.values)

    @property
    def controls(self) -> Controls | None:
        inspection = self.game.inspection
        return inspection.answer(self.delivery.answer.responses).controls if inspection else None

    @property
    def claim(self) -> Claim:
        answer, plan = self.delivery.answer, self.game.plan.program
        running = plan.objective(answer.values[: plan.columns])
        reactive = sum(response.leader_cost for response in answer.responses)
        return Claim(
            profit=float(self.settlement["aggregator"].sum()) - running - reactive,
            bids=self.tender.bids,
            award=self.clearing.award,
            prices=self.clearing.prices,
            schedule=self.schedule,
            controls=self.controls,
        )


def play_round(
    case: Case, strategy: Strategy, day: Day, options: Options, workers: Workers, dso: DSO | None
) -> Round:
    game = Game.between(strategy, case.iso, dso, day)
    planner = Planner(
        workers=workers, method=options.method, market=options.market, gap=options.gap
    )
    try:
        return _moves(case, strategy, game, planner)
    except NoAnswerError as error:
        raise _why_no_answer(error.status, game, dso, workers) from None
    except OutOfTimeError:
        raise stopped(workers.clock) from None


def _moves(case: Case, strategy: Strategy, game: Game, planner: Planner) -> Round:
    seen = game if strategy.respect_feeder else attrs.evolve(game, inspection=None)
    tender = _tender(strategy, Outlook(game=seen, iso=case.iso, planner=planner))
    clearing = game.auction.clear(tender.bids, planner.workers.solver)
    award, prices, premium = clearing.award, clearing.prices, case.imbalance_premium
    dispatcher = Redispatcher(
        game=game, award=award, prices=prices, premium=premium, planner=planner
    )
    delivery = dispatcher.deliver(tender.plan, strategy.respect_feeder)
    charge = imbalance_charge(award, game.award(delivery.answer.values), prices, premium)
    return Round(
        game=game,
        planner=planner,
        tender=tender,
        clearing=clearing,
        delivery=delivery,
        settlement=settle(
            clearing, charge, case.iso.network, case.iso.offers, game.day.period_hours
        ),
    )


def _tender(strategy: Strategy, outlook: Outlook) -> Tender:
    offered = strategy.bid(outlook)
    tender = Tender(bids=offered) if isinstance(offered, Bids) else offered
    if not isinstance(tender, Tender) or tender.bids.day.periods != outlook.day.periods:
        fault, fix = "it gave no bids for this day", "Return outlook.bids(...) or a Tender"
        raise InputError(Problem(field=f"{type(strategy).__name__}.bid", fault=fault, fix=fix))
    return tender


def _why_no_answer(status: Status, game: Game, dso: DSO | None, workers: Workers) -> Exception:
    program = under_bid_rules(game.plan.program, game.auction.market)
    error = why_no_answer(status, program, game, dso, workers)
    if isinstance(error, InsecureError) and error.nearest is not None and error.violations.empty:
        return SolverError("The feeder can be kept secure, but not with what this strategy sells.")
    return error


def play(
    case: Case,
    strategy: StrategyLike | None = None,
    *,
    day: datetime.date | str | None = None,
    **options: Any,
) -> PlayedDay:
    """Play one day, and return all of it. The arguments are those of `simulate`.

    Raises:
        InputError, InsecureError, StoppedError, VerificationError, SolverError: As `solve` does.
    """
    return play_day(case, enter(case, strategy), case.day(day), Options(**options))


def play_day(case: Case, entry: Entry, day: Day, options: Options) -> PlayedDay:
    clock, solver = Clock(options.time_limit), pick_solver(options.solver)
    with Workers(solver, options.workers or default_workers(), clock) as workers:
        step = partial(play_round, case, entry.strategy, day, options, workers)
        if not options.ac_secure:
            return _verified(case, entry, step(case.dso if options.security else None), None)
        correction = AcCorrection[Round](case.dso, day, clock)
        last = correction.settle(step)
        return _verified(case, entry, last, _ac_cost(correction))


def _ac_cost(correction: AcCorrection[Round]) -> AcCost:
    first, rounds = correction.linear, len(correction.outcomes)
    if first is None:
        return AcCost(rounds=rounds, linear_profit=None, linear_bound=None)
    profit = first.claim.profit
    return AcCost(rounds=rounds, linear_profit=profit, linear_bound=_bound(first.tender, profit))


def _verified(case: Case, entry: Entry, played: Round, ac_cost: AcCost | None) -> PlayedDay:
    game, claim, tender, planner = played.game, played.claim, played.tender, played.planner
    solver = planner.workers.solver
    verified = check_played(game, claim, planner.workers, case.imbalance_premium)
    if failures := (*verified.failures, *balance_failures(played.settlement)):
        listed = "\n".join(map(str, failures))
        raise VerificationError(f"The played day failed its verification:\n{listed}")
    tied, states = game.auction.tied_periods(claim.bids, solver), planner.states
    return PlayedDay(
        **attrs.asdict(claim, recurse=False),
        case=case.name,
        currency=case.currency,
        status=planner.status,
        bound=_bound(tender, claim.profit),
        bound_proven=math.isfinite(tender.bound) and all(each.proven for each in states[:1]),
        method=planner.method,
        market_method=tender.market_method,
        solver=solver.name,
        clearing=played.clearing,
        iso_program=game.auction.market,
        profit_by_unit=verified.profit_by_unit,
        flows=Flows.of(case.dso, claim.schedule, claim.controls) if claim.controls else None,
        ac_cost=ac_cost,
        iterations=iteration_table(
            states[0] if states and tender.plan else SearchState(0.0, Clock())
        ),
        notes=tuple(dict.fromkeys(_notes(played, tied))),
        strategy=entry.name,
        planned_profit=tender.planned_profit,
        tied_periods=tuple(tied),
        cuts=imbalance_table(
            game, played.clearing, played.delivery, case.imbalance_premium, solver
        ),
        settlement=played.settlement.reset_index(),
        seconds=planner.workers.clock.elapsed,
    )


def _bound(tender: Tender, profit: float) -> float:
    """A bound on plans says nothing of a day that was paid more than its plan."""
    beaten = profit > tender.bound and any(money_faults("", profit, tender.bound))
    return math.inf if beaten else max(tender.bound, profit)


def _notes(played: Round, tied: list[int]) -> Iterator[str]:
    yield from played.clearing.emergencies()
    yield from played.tender.notes
    for state in played.planner.states:
        yield from state.notes
    if tied:
        yield (
            f"The bids are not firm in period {listing(tied, most=len(tied))}: another award or "
            "price clears the market as well, and another solver may choose it."
        )
