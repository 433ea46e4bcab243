"""Commands that play market days."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from derbid.simulations.cli import flags
from derbid.simulations.cli.flags import DEFAULTS, NoReportFlag, open_case, report_saved
from derbid.simulations.cli.output import ExitStatus, day_progress, show, status_of
from derbid.simulations.cli.summaries import show_days
from derbid.simulations.day.entries import STRATEGIES
from derbid.simulations.results.files import default_directory
from derbid.simulations.runs import simulate as runs
from derbid.simulations.runs.record import FailedDaysError

_STRATEGY_HELP = (
    f"{', '.join(STRATEGIES)} or MODULE:CLASS. Add +ignore-feeder to plan without the DSO, and to "
    "a price taker +yesterday or +profiles for another forecast."
)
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
DayLimitFlag = Annotated[float, typer.Option(metavar="SECONDS", help="For each day.")]


def simulate(
    case: flags.CaseArgument,
    strategy: Annotated[str, typer.Option(metavar="NAME", help=_STRATEGY_HELP)] = "price-maker",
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
    no_report: NoReportFlag = False,
    modules: flags.ImportFlag = None,
) -> None:
    """Play market days: bid, clear, deliver and settle. A rerun resumes."""
    _run(runs.simulate, **locals())


def compare(
    case: flags.CaseArgument,
    strategy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"Repeat it: {_STRATEGY_HELP}", show_default="all three"),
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
    no_report: NoReportFlag = False,
    modules: flags.ImportFlag = None,
) -> None:
    """Play several strategies on the same days, side by side."""
    strategy = strategy or list(STRATEGIES)
    _run(runs.compare, **locals())


def _run(
    run: Callable[..., pd.DataFrame],
    strategy: str | list[str],
    case: str,
    out: Path | None,
    no_security: bool,
    no_report: bool,
    modules: list[str] | None,
    **options: Any,
) -> None:
    loaded, errors = open_case(case, modules), set()
    out = out or default_directory(loaded.name)
    try:
        table = run(
            loaded, strategy, out=out, security=not no_security, progress=day_progress(), **options
        )
    except FailedDaysError as failure:
        table, errors = failure.table, set(map(status_of, failure.errors))
    rows = table if "strategy" in table else table.assign(strategy=strategy)
    show_days(loaded, rows, security=not no_security)
    if len(table) > 1 or not errors:
        show(f"Saved in {out}")
        if not no_report:
            report_saved(out)
    if errors:
        raise typer.Exit(errors.pop() if len(errors) == 1 else ExitStatus.FAILED)
