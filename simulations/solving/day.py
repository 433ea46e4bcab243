"""`solve`: the game for one day, from a case to a verified result."""

import datetime
from collections.abc import Callable
from typing import Any

import attrs

from derbid.agents import DSO
from derbid.agents.security.flows import Flows
from derbid.agents.security.limit_values import LimitValuation
from derbid.agents.security.remedies import remedies
from derbid.algorithms.ledger import Standing, relative_gap
from derbid.algorithms.solvers.backends import pick_solver
from derbid.algorithms.solvers.clock import Clock
from derbid.algorithms.solvers.pool import Workers, default_workers
from derbid.market import Day
from derbid.simulations.case import Case
from derbid.simulations.errors import InsecureError, VerificationError
from derbid.simulations.options import Options
from derbid.simulations.results.result import Result, iteration_table
from derbid.simulations.solving.ac_correction import AcCost
from derbid.simulations.solving.ac_search import ac_remedies, solve_ac_secure
from derbid.simulations.solving.insecurity import explained
from derbid.simulations.solving.search import Attempt, DaySearch
from derbid.simulations.verification.game import check_claim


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
        claim, ledger = found.claim, found.ledger
        ledger.enter("verifying")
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
        bound=-ledger.bound,
        bound_proven=ledger.proven,
        method=options.method,
        market_method=search.leader.market_method,
        solver=solver.name,
        clearing=verified.clearing,
        iso_program=found.game.auction.market,
        profit_by_unit=verified.profit_by_unit,
        flows=flows,
        valuation=valuation,
        ac_cost=ac_cost,
        iterations=iteration_table(ledger),
        notes=(*verified.clearing.emergencies(), *ledger.notes),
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


def _in_profit(standing: Standing) -> Progress:
    return Progress(
        phase=standing.phase,
        seconds=standing.seconds,
        profit=-standing.objective,
        bound=-standing.bound,
    )
