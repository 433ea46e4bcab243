"""`play`: one day, from a strategy to a settled and verified result."""

import datetime
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import attrs

from derbid.agents import Tender
from derbid.agents.cuts import cut_table
from derbid.agents.security.flows import Flows
from derbid.algorithms.ledger import Ledger
from derbid.algorithms.solvers.backends import pick_solver
from derbid.algorithms.solvers.clock import Clock
from derbid.algorithms.solvers.pool import Workers, default_workers
from derbid.grid.errors import listing
from derbid.market import Day
from derbid.simulations.case import Case
from derbid.simulations.errors import VerificationError
from derbid.simulations.options import Options
from derbid.simulations.playing.entries import Entry, StrategyLike, enter
from derbid.simulations.playing.played import PlayedDay
from derbid.simulations.playing.rounds import Round, play_round
from derbid.simulations.results.result import iteration_table
from derbid.simulations.solving.ac_correction import AcCorrection, AcCost
from derbid.simulations.verification.game import money_faults
from derbid.simulations.verification.played import balance_failures, check_played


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
    tied, ledgers = game.auction.tied_periods(claim.bids, solver), planner.ledgers
    return PlayedDay(
        **attrs.asdict(claim, recurse=False),
        case=case.name,
        currency=case.currency,
        status=planner.status,
        bound=_bound(tender, claim.profit),
        bound_proven=math.isfinite(tender.bound) and all(each.proven for each in ledgers[:1]),
        method=planner.method,
        market_method=tender.market_method,
        solver=solver.name,
        clearing=played.clearing,
        iso_program=game.auction.market,
        profit_by_unit=verified.profit_by_unit,
        flows=Flows.of(case.dso, claim.schedule, claim.controls) if claim.controls else None,
        ac_cost=ac_cost,
        iterations=iteration_table(ledgers[0] if ledgers and tender.plan else Ledger(0.0, Clock())),
        notes=tuple(dict.fromkeys(_notes(played, tied))),
        strategy=entry.name,
        planned_profit=tender.planned_profit,
        tied_periods=tuple(tied),
        cuts=cut_table(game, played.clearing, played.delivery, case.imbalance_premium, solver),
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
    for ledger in played.planner.ledgers:
        yield from ledger.notes
    if tied:
        yield (
            f"The bids are not firm in period {listing(tied, most=len(tied))}: another award or "
            "price clears the market as well, and another solver may choose it."
        )
