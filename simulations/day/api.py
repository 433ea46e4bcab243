"""`solve` and `play`: the two ways to run one day."""

import datetime
from collections.abc import Callable

from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.algorithms.solvers.runtime import Clock
from derbid.market.risk import RISK
from derbid.simulations.case import SOLE, Case
from derbid.simulations.day.pipeline import MarketDay, Progress, Session, solve_day, succeeded
from derbid.simulations.day.strategies import Strategies, enter_all, strategies_of, tuned
from derbid.simulations.options import DEFAULTS, Options, PlayOptions, SolverName
from derbid.simulations.results.market import PlayedMarket
from derbid.simulations.results.result import PlayedDay, Result


def solve(
    case: Case,
    *,
    day: datetime.date | str | None = None,
    progress: Callable[[Progress], None] | None = None,
    security: bool = True,
    ac_secure: bool = False,
    optimistic: bool = False,
    method: Method = DEFAULTS.method,
    market: MarketMethod = DEFAULTS.market,
    solver: SolverName = DEFAULTS.solver,
    gap: float = DEFAULTS.gap,
    time_limit: float = DEFAULTS.time_limit,
    workers: int | None = None,
) -> Result:
    """Find the bids that maximise the aggregator's profit on one day, and verify them.

    Args:
        case: What to solve, as from `load_case`.
        day: Its date, if the case has several.
        progress: Is told of each new phase, profit and bound.
        security: Whether the DSO checks the schedule, if the case has a feeder.
        ac_secure: Correct the DSO's linear limits until the AC flow keeps the real ones.
        optimistic: Give the paper's bids, which earn their profit only if every tie goes the
            aggregator's way. By default the bids are firm: any solver clears them as reported.
        method: "auto" is the fastest. "a-rbrd" and "rbrd" are the paper's.
        market: How the ISO enters: as critical "regions" where they apply, or as "kkt" conditions.
        solver: "highs" or "gurobi". "auto" takes Gurobi only under a full licence.
        gap: Stop once (bound - profit) / |profit| is this small.
        time_limit: In seconds. At the limit, or on Ctrl-C, the incumbent is verified and returned.
        workers: The number of processes; by default one for each core, up to eight.

    Raises:
        InputError: An option or the day is not possible.
        InsecureError: No schedule passes the security check.
        StoppedError: Time ran out before there was any result.
        VerificationError, SolverError: The result cannot be trusted.

    Example:
        >>> from derbid.simulations import load_case
        >>> result = solve(load_case("tiny"), gap=0.02, workers=1)
        >>> round(result.profit), result.gap <= 0.02
        (1689, True)
    """
    options = Options.among(locals())
    return solve_day(case, case.day(day), options, Clock(time_limit), progress)


def play(
    case: Case,
    strategy: Strategies = None,
    *,
    day: datetime.date | str | None = None,
    risk_weight: float = RISK.risk_weight,
    confidence: float = RISK.confidence,
    bid_steps: int = RISK.bid_steps,
    regret: bool = False,
    security: bool = True,
    ac_secure: bool = False,
    method: Method = DEFAULTS.method,
    market: MarketMethod = DEFAULTS.market,
    solver: SolverName = DEFAULTS.solver,
    gap: float = DEFAULTS.gap,
    time_limit: float = DEFAULTS.time_limit,
    workers: int | None = None,
) -> PlayedDay | PlayedMarket:
    """Play one day with a strategy: its bids are cleared, delivered, settled and verified.

    The strategy bids on the forecast. All else happens on the case's actual data, if it has any.
    The day is a run of its own, so it is planned without later days. A case with `aggregators`
    gives a `PlayedMarket`.

    Args:
        case: What to play, as from `load_case`.
        strategy: A name such as "price-taker+ignore-feeder", a class or an instance. By default
            it is the price maker. With `aggregators`, a mapping gives some of them another strategy
            than their own.
        day, security, ac_secure, method, market, solver, gap, time_limit, workers: As in `solve`.
        risk_weight, confidence, bid_steps: For the strategy "stochastic", as in `Stochastic`.
        regret: Also prove what the best response to the same day and rivals would have gained.

    Raises:
        InputError, InsecureError, StoppedError, VerificationError, SolverError: As `solve` does.

    Example:
        >>> from derbid.simulations import load_case
        >>> played = play(load_case("tiny"), "price-taker", security=False, workers=1)
        >>> played.profit < played.planned_profit  # its own sales lower the prices
        True
    """
    options, (chosen,) = PlayOptions.among(locals()), case.run_of([case.day(day)])
    settings = {"risk_weight": risk_weight, "confidence": confidence, "bid_steps": bid_steps}
    (entries,) = tuned([enter_all(case, strategy)], **settings)
    strategies = strategies_of(entries)
    replays = any(each.uses_realisations for each in strategies.values())
    with Session(case.played_by(strategies), options, replays) as session:
        played = succeeded(MarketDay(session, chosen).play_entries(entries))
    return PlayedMarket(days=played) if case.aggregators else played[SOLE]
