"""Commands that play market days."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from derbid.algorithms.importing import imported_meanwhile
from derbid.grid.validation import bad_input
from derbid.market.risk import RISK
from derbid.simulations.cli import flags
from derbid.simulations.cli.flags import NoReportFlag, open_case, report_saved
from derbid.simulations.cli.output import ExitStatus, day_progress, say, show, status_of
from derbid.simulations.cli.summaries import (
    show_days,
    show_equilibrium,
    show_stress,
    show_valuation,
)
from derbid.simulations.inputs.strategy_names import STRATEGIES
from derbid.simulations.options import DEFAULTS
from derbid.simulations.results.files import check_writable, default_directory, exclusive
from derbid.simulations.results.stressed import STRESS_DAYS
from derbid.simulations.runs import equilibrium as equilibria
from derbid.simulations.runs import simulate as runs
from derbid.simulations.runs.record import FailedDaysError
from derbid.simulations.runs.stress import stress as stress_bids

_FOR_REPORTS = ("derbid.simulations.report.page", "matplotlib.backends.backend_svg")
_STRATEGY_HELP = (
    f"{', '.join(STRATEGIES)} or MODULE:CLASS. Add +ignore-feeder to plan without the DSO, and to "
    "a price taker +yesterday or +profiles for another forecast."
)
StrategyFlag = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME",
        help=f"{_STRATEGY_HELP} With several aggregators, repeat it as north=NAME.",
        show_default="price-maker, or as the case says",
    ),
]
DaysFlag = Annotated[
    str | None,
    typer.Option(
        "--days",
        "--day",
        metavar="FIRST:LAST",
        help="Dates or ranges, with commas between them.",
        show_default="all",
    ),
]
SchedulerFlag = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Play the days on this Dask cluster.")
]
DayLimitFlag = Annotated[float, flags.time_limit_option("For each day.")]
RiskWeightFlag = Annotated[
    float,
    typer.Option(metavar="W", help="The strategy stochastic maximises (1 - W) x mean + W x CVaR."),
]
ConfidenceFlag = Annotated[
    float, typer.Option(help="CVaR is the mean profit over the worst 1 - confidence of days.")
]
BidStepsFlag = Annotated[
    int, typer.Option(metavar="N", help="The most steps in a stochastic energy bid.")
]
RealisationsFlag = Annotated[
    int | None,
    typer.Option(metavar="N", help="How many fresh ones to draw.", show_default="as the case says"),
]
SeedFlag = Annotated[
    int | None, typer.Option(metavar="S", help="Of the draws.", show_default="as the case says")
]
ForesightFlag = Annotated[
    int, typer.Option(metavar="N", help="Bound perfect foresight on so many of the realisations.")
]
RegretFlag = Annotated[
    bool, typer.Option("--regret", help="Also prove what the best response would have gained.")
]


def simulate(
    case: flags.CaseArgument,
    strategy: StrategyFlag = None,
    days: DaysFlag = None,
    out: flags.OutFlag = None,
    scheduler: SchedulerFlag = None,
    no_security: flags.NoSecurityFlag = False,
    ac_secure: flags.AcSecureFlag = False,
    method: flags.MethodFlag = DEFAULTS.method,
    market: flags.MarketFlag = DEFAULTS.market,
    solver: flags.SolverFlag = DEFAULTS.solver,
    gap: flags.GapFlag = DEFAULTS.gap,
    time_limit: DayLimitFlag = DEFAULTS.time_limit,
    workers: flags.WorkersFlag = None,
    risk_weight: RiskWeightFlag = RISK.risk_weight,
    confidence: ConfidenceFlag = RISK.confidence,
    bid_steps: BidStepsFlag = RISK.bid_steps,
    regret: RegretFlag = False,
    no_report: NoReportFlag = False,
    modules: flags.ImportFlag = None,
) -> None:
    """Play market days: bid, clear, deliver and settle. A rerun resumes."""
    strategy = as_one(strategy or [])  # type: ignore[assignment]
    _run(runs.simulate, **locals())


def as_one(strategies: list[str]) -> str | None:
    """Those that name an aggregator, joined. Of plain ones the last counts."""
    named = [each for each in strategies if "=" in each]
    if named and len(named) < len(strategies):
        fault, fix = "some name an aggregator and some do not", "Give each as north=NAME"
        raise bad_input("", "--strategy", fault, fix)
    return ",".join(named) or (strategies[-1] if strategies else None)


def compare(
    case: flags.CaseArgument,
    strategy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help=f"Repeat it: {_STRATEGY_HELP}", show_default="all that apply"
        ),
    ] = None,
    days: DaysFlag = None,
    out: flags.OutFlag = None,
    scheduler: SchedulerFlag = None,
    no_security: flags.NoSecurityFlag = False,
    ac_secure: flags.AcSecureFlag = False,
    method: flags.MethodFlag = DEFAULTS.method,
    market: flags.MarketFlag = DEFAULTS.market,
    solver: flags.SolverFlag = DEFAULTS.solver,
    gap: flags.GapFlag = DEFAULTS.gap,
    time_limit: DayLimitFlag = DEFAULTS.time_limit,
    workers: flags.WorkersFlag = None,
    realisations: RealisationsFlag = None,
    seed: SeedFlag = None,
    foresight: ForesightFlag = 0,
    risk_weight: RiskWeightFlag = RISK.risk_weight,
    confidence: ConfidenceFlag = RISK.confidence,
    bid_steps: BidStepsFlag = RISK.bid_steps,
    regret: RegretFlag = False,
    no_report: NoReportFlag = False,
    modules: flags.ImportFlag = None,
) -> None:
    """Play several strategies on the same days, side by side.

    In a case with uncertainty, their bids are also played on the same realisations.
    """
    _run(runs.compare, **locals())


def equilibrium(
    case: flags.CaseArgument,
    tolerance: Annotated[
        float, typer.Option(help="For each regret bound, as a share of the profit.")
    ] = equilibria.TOLERANCE,
    starts: Annotated[int, typer.Option(metavar="N", help="Search from so many points.")] = 1,
    days: DaysFlag = None,
    out: flags.OutFlag = None,
    no_security: flags.NoSecurityFlag = False,
    method: flags.MethodFlag = DEFAULTS.method,
    market: flags.MarketFlag = DEFAULTS.market,
    solver: flags.SolverFlag = DEFAULTS.solver,
    gap: flags.GapFlag = DEFAULTS.gap,
    time_limit: DayLimitFlag = equilibria.TIME_LIMIT,
    workers: flags.WorkersFlag = None,
    no_report: NoReportFlag = False,
    modules: flags.ImportFlag = None,
) -> None:
    """Find bids from which no aggregator gains by moving alone.

    At the time limit, or on Ctrl-C, the best point so far is verified and written.
    """
    loaded = open_case(case, modules)
    directory = out or default_directory(loaded.name)
    found = equilibria.equilibrium(
        loaded,
        tolerance=tolerance,
        starts=starts,
        days=days,
        out=directory,
        progress=say,
        security=not no_security,
        method=method,
        market=market,
        solver=solver,
        gap=gap,
        time_limit=time_limit,
        workers=workers,
    )
    show_equilibrium(loaded, found)
    show(f"Saved in {directory}")
    if not no_report:
        report_saved(directory)


def stress(
    case: flags.CaseArgument,
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A day, a run or a market.")],
    realisations: RealisationsFlag = None,
    seed: SeedFlag = None,
    confidence: ConfidenceFlag = RISK.confidence,
    foresight: ForesightFlag = 0,
    scheduler: SchedulerFlag = None,
    no_security: flags.NoSecurityFlag = False,
    method: flags.MethodFlag = DEFAULTS.method,
    market: flags.MarketFlag = DEFAULTS.market,
    solver: flags.SolverFlag = DEFAULTS.solver,
    gap: flags.GapFlag = DEFAULTS.gap,
    time_limit: Annotated[
        float, flags.time_limit_option("For each realisation.")
    ] = DEFAULTS.time_limit,
    workers: flags.WorkersFlag = None,
    no_report: NoReportFlag = False,
    modules: flags.ImportFlag = None,
) -> None:
    """Play a result's bids on realisations that they were not fitted to.

    It adds stress.csv to each day in DIR. The DSO checks each delivery if it checked the result.
    """
    loaded = open_case(case, modules)
    check_writable(directory, ["stress.csv", f"{STRESS_DAYS}.csv"])
    with exclusive(directory):
        found = stress_bids(
            loaded,
            directory,
            realisations=realisations,
            seed=seed,
            confidence=confidence,
            foresight=foresight,
            scheduler=scheduler,
            security=False if no_security else None,
            method=method,
            market=market,
            solver=solver,
            gap=gap,
            time_limit=time_limit,
            workers=workers,
        )
        show_stress(loaded, found)
        show(f"Saved in {found.save(directory)}")
    if not no_report:
        report_saved(directory)


def _run(
    run: Callable[..., pd.DataFrame],
    strategy: str | list[str] | None,
    case: str,
    out: Path | None,
    no_security: bool,
    no_report: bool,
    modules: list[str] | None,
    **options: Any,
) -> None:
    loaded, errors, tell = open_case(case, modules), set(), day_progress()
    out = out or default_directory(loaded.name)
    try:
        with imported_meanwhile(*() if no_report or len(loaded.days) == 1 else _FOR_REPORTS) as go:

            def progress(line: str) -> None:
                go()  # not sooner, or it would hold up the workers' first tasks
                tell(line)

            table = run(
                loaded,
                strategy,
                out=out,
                security=not no_security,
                progress=progress,
                **options,
            )
    except FailedDaysError as failure:
        table, errors = failure.table, set(map(status_of, failure.errors))
    rows = table if "strategy" in table else table.assign(strategy=strategy or "price-maker")
    show_days(loaded, rows, security=not no_security)
    if len(table) > 1 or not errors:
        show_valuation(out)
        show(f"Saved in {out}")
        if not no_report:
            report_saved(out)
    if errors:
        raise typer.Exit(errors.pop() if len(errors) == 1 else ExitStatus.FAILED)
