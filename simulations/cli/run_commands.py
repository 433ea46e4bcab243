"""Commands that play market days."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from derbid.simulations.cli import flags
from derbid.simulations.cli.flags import DEFAULTS, NoReportFlag, open_case, report_saved
from derbid.simulations.cli.output import ExitStatus, say, show, show_table, status_of
from derbid.simulations.day.entries import STRATEGIES
from derbid.simulations.results.files import default_directory
from derbid.simulations.runs import simulate as runs
from derbid.simulations.runs.record import FAILED, FailedDaysError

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
        table = run(loaded, strategy, out=out, security=not no_security, progress=say, **options)
    except FailedDaysError as failure:
        table, errors = failure.table, set(map(status_of, failure.errors))
    show(f"{loaded.name}, {'without' if no_security else 'with'} the security check")
    _show_days(table if "strategy" in table else table.assign(strategy=strategy), loaded.currency)
    if len(table) > 1 or not errors:
        show(f"Saved in {out}")
        if not no_report:
            report_saved(out)
    if errors:
        raise typer.Exit(errors.pop() if len(errors) == 1 else ExitStatus.FAILED)


def _show_days(table: pd.DataFrame, currency: str) -> None:
    """A strategy with a failed day has no total."""
    names = {"profit": "settled", "planned_profit": "planned", "cut_mwh": "cut MWh"}
    if table["day"].nunique() > 1:
        profits = table.pivot(index="day", columns="strategy", values="profit")
        show_table(profits[table["strategy"].unique()], f"settled, {currency}")
    totals = table.groupby("strategy", sort=False)[list(names)].agg(_total)
    show_table(totals.rename(columns=names), f"total, {currency}")
    failed = table["status"] == FAILED
    for row in table[failed].to_dict("records"):
        show(f"Failed: {row['strategy']} {row['day']}".rstrip() + f": {row['error']}")
    played = table[~failed]
    for count, remark in (
        ((played["status"] != "converged").sum(), "a search ended short of the gap"),
        ((~played["firm"]).sum(), "the award or its price rests on a tie"),
        ((~played["ac_secure"]).sum(), "the AC flow breaks a limit; see violations.csv"),
    ):
        if count:
            show(f"Note: on {count} of {len(played)} played days, {remark}.")
    if len(played):
        show("Each played day is verified: units, clearing, the DSO's replies if any, settlement.")


def _total(column: "pd.Series[float]") -> float:
    return float(column.sum(skipna=False))
