"""`solve`: the game for one day, from a case to a verified result."""

import datetime
import math
from collections.abc import Callable
from typing import Any

import attrs
import pandas as pd

from derbid.agents.flows import voltage_table
from derbid.agents.game import Game
from derbid.algorithms import SolverError, Status
from derbid.algorithms.backends import pick_solver
from derbid.algorithms.clock import Clock, OutOfTimeError
from derbid.algorithms.coordinator import coordinate
from derbid.algorithms.leader import Leader, absorb_market
from derbid.algorithms.ledger import Answer, Ledger, Standing, relative_gap
from derbid.algorithms.pool import Workers, default_workers
from derbid.market import Day
from derbid.simulations.case import Case
from derbid.simulations.checks import check_claim
from derbid.simulations.claim import Claim
from derbid.simulations.errors import InsecureError, StoppedError, VerificationError
from derbid.simulations.options import Options
from derbid.simulations.result import Result

_VERIFYING_PER_BUILDING = 3.0  # both grow with the case, so one foretells the other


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
    ledger = Ledger(options.gap, clock, progress and (lambda now: progress(_in_profit(now))))
    solver, count = pick_solver(options.solver), options.workers or default_workers()
    with clock.catching_interrupt(), Workers(solver, count, clock) as workers:
        ledger.enter("model")
        began = clock.elapsed
        game = Game.between(case.aggregator, case.iso, case.dso if options.security else None, day)
        clock.hold_back(_VERIFYING_PER_BUILDING * (clock.elapsed - began))
        ledger.enter("market")
        try:
            leader = absorb_market(game.plan.program, game.auction.market, options.market, workers)
        except OutOfTimeError:
            raise _stopped(clock) from None
        status = coordinate(leader, game.followers, options.method, ledger, workers)
        if ledger.best is None:
            raise _why_no_answer(status, game, leader, workers)

        ledger.enter("verifying")
        claim = _claim(game, leader, ledger.best)
        verified = check_claim(game, claim, workers)
        if not verified.passed or verified.clearing is None:
            failures = "\n".join(map(str, verified.failures))
            raise VerificationError(f"The answer failed its verification:\n{failures}")
        voltages = pd.DataFrame(columns=["period", "scenario", "bus", "linear_pu", "ac_pu"])
        if claim.controls is not None:
            voltages = voltage_table(case.dso, claim.schedule, claim.controls)
    return Result(
        **attrs.asdict(claim, recurse=False),
        case=case.name,
        currency=case.currency,
        status=status,
        bound=-ledger.bound,
        bound_proven=ledger.proven,
        seconds=clock.elapsed,
        method=options.method,
        market_method=leader.market_method,
        solver=solver.name,
        clearing=verified.clearing,
        profit_by_unit=verified.profit_by_unit,
        voltages=voltages,
        iterations=_iteration_table(ledger),
        notes=(*verified.clearing.emergencies(), *ledger.notes),
    )


def _in_profit(standing: Standing) -> Progress:
    return Progress(
        phase=standing.phase,
        seconds=standing.seconds,
        profit=-standing.objective,
        bound=-standing.bound,
    )


def _claim(game: Game, leader: Leader, answer: Answer) -> Claim:
    values = answer.values
    return Claim(
        profit=-answer.objective,
        bids=game.bids(values),
        award=game.award(values),
        prices=game.auction.prices(values[leader.prices]),
        schedule=game.schedule(values),
        controls=game.inspection.answer(answer.replies).controls if game.inspection else None,
    )


def _iteration_table(ledger: Ledger) -> pd.DataFrame:
    rows = [
        (number, standing.seconds, -standing.objective, -standing.bound, integers)
        for number, (standing, integers) in enumerate(ledger.iterations, start=1)
    ]
    table = pd.DataFrame(
        rows, columns=["iteration", "seconds", "profit", "bound", "integer_variables"]
    )
    return table.replace([math.inf, -math.inf], math.nan)


def _stopped(clock: Clock) -> StoppedError:
    if clock.interrupted:
        return StoppedError("Interrupted before there was any result.")
    return StoppedError("Time ran out before there was any result. Raise the time limit.")


def _why_no_answer(status: Status, game: Game, leader: Leader, workers: Workers) -> Exception:
    if status in (Status.TIME_LIMIT, Status.INTERRUPTED):
        return _stopped(workers.clock)
    if status is not Status.INFEASIBLE:
        return SolverError(f"The search ended with no answer: {status.value}.")
    aimless = attrs.evolve(leader.program, cost=0 * leader.program.cost)
    if game.inspection is None or not workers.solver.solve(aimless).found:
        return SolverError("The aggregator has no feasible bids, even without a security check.")
    return InsecureError("No schedule keeps the feeder within its voltage and line limits.")
