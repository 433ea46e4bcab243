"""Commands that size a site and bid it."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from derbid.grid.validation import bad_input
from derbid.market.risk import RISK
from derbid.simulations.cli import flags
from derbid.simulations.cli import run_commands as shared
from derbid.simulations.cli.output import ExitStatus, day_progress, show, stderr
from derbid.simulations.cli.summaries import show_orders, show_sweep
from derbid.simulations.options import DEFAULTS
from derbid.simulations.results.files import default_directory
from derbid.simulations.runs import sweep as sweeps
from derbid.simulations.runs import tomorrow
from derbid.simulations.terms import FAILED


def sweep(
    case: flags.CaseArgument,
    settings: Annotated[
        list[str],
        typer.Option(
            "--set",
            metavar="KEY=VALUES",
            help="As battery.energy_max_mwh=10,20,40. Repeat it for all combinations.",
        ),
    ],
    strategy: shared.StrategyFlag = None,
    days: shared.DaysFlag = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The result folder.", show_default="results/<case>-sweep"),
    ] = None,
    scheduler: shared.SchedulerFlag = None,
    no_security: flags.NoSecurityFlag = False,
    ac_secure: flags.AcSecureFlag = False,
    method: flags.MethodFlag = DEFAULTS.method,
    market: flags.MarketFlag = DEFAULTS.market,
    solver: flags.SolverFlag = DEFAULTS.solver,
    gap: flags.GapFlag = DEFAULTS.gap,
    time_limit: shared.DayLimitFlag = DEFAULTS.time_limit,
    workers: flags.WorkersFlag = None,
    risk_weight: shared.RiskWeightFlag = RISK.risk_weight,
    confidence: shared.ConfidenceFlag = RISK.confidence,
    bid_steps: shared.BidStepsFlag = RISK.bid_steps,
    no_report: flags.NoReportFlag = False,
    modules: flags.ImportFlag = None,
) -> None:
    """Play a run for each value of some keys, as when sizing a battery. A rerun resumes."""
    options: dict[str, Any] = _options(locals())
    options |= {"days": days, "scheduler": scheduler}
    values, loaded = _values(settings), flags.open_case(case, modules)
    out = out or default_directory(f"{loaded.name}-sweep")
    with _progress() as told:
        table = sweeps.sweep(loaded, values, out=out, **told, **options)
    show_sweep(out)
    show(f"Saved in {out}")
    if not no_report:
        flags.report_saved(out)
    if (table["status"] == FAILED).any():
        raise typer.Exit(ExitStatus.FAILED)


def bid(
    case: flags.CaseArgument,
    day: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="As 2025-07-15.", show_default="the day after --after"),
    ] = None,
    strategy: shared.StrategyFlag = None,
    after: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="A played day or run that ends on the day before."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For the orders.", show_default="results/<case>-orders"),
    ] = None,
    no_security: flags.NoSecurityFlag = False,
    ac_secure: flags.AcSecureFlag = False,
    method: flags.MethodFlag = DEFAULTS.method,
    market: flags.MarketFlag = DEFAULTS.market,
    solver: flags.SolverFlag = DEFAULTS.solver,
    gap: flags.GapFlag = DEFAULTS.gap,
    time_limit: flags.TimeLimitFlag = DEFAULTS.time_limit,
    workers: flags.WorkersFlag = None,
    risk_weight: shared.RiskWeightFlag = RISK.risk_weight,
    confidence: shared.ConfidenceFlag = RISK.confidence,
    bid_steps: shared.BidStepsFlag = RISK.bid_steps,
    modules: flags.ImportFlag = None,
) -> None:
    """Write a day's orders without playing it."""
    options, loaded = _options(locals()), flags.open_case(case, modules)
    out = out or default_directory(f"{loaded.name}-orders")
    tomorrow.bid(loaded, day=day, after=after, out=out, **options)
    for name in loaded.members if loaded.aggregators else [""]:
        show_orders(out / name, loaded.iso.kind)
        show(f"Orders in {out / name / 'orders.csv'}")


def _options(arguments: dict[str, Any]) -> dict[str, Any]:
    """What both commands pass on."""
    same = ("ac_secure", "method", "market", "solver", "gap", "time_limit", "workers")
    return {key: arguments[key] for key in (*same, "risk_weight", "confidence", "bid_steps")} | {
        "security": not arguments["no_security"],
        "strategy": shared.as_one(arguments["strategy"] or []),
    }


def _values(settings: list[str]) -> dict[str, list[Any]]:
    values: dict[str, list[Any]] = {}
    for setting in settings:
        key, _, given = (part.strip() for part in setting.rpartition("="))
        if not key or not all(words := [word.strip() for word in given.split(",")]):
            fix = "Give KEY=VALUES, as battery.energy_max_mwh=10,20,40"
            raise bad_input("", "--set", f"{setting!r} is not possible", fix)
        if key in values:
            raise bad_input("", "--set", f"{key} is repeated", "Give all of its values at once")
        values[key] = [_value(word) for word in words]
    return values


def _value(word: str) -> Any:
    """As in a case file, but text needs no quotes, and none leaves the key out."""
    try:
        return tomllib.loads(f"value = {word}")["value"]
    except (ValueError, RecursionError):
        return None if word == "none" else word


@contextmanager
def _progress() -> Iterator[dict[str, Any]]:
    """A bar on a terminal, and elsewhere a line now and then."""
    if not (console := stderr()).is_terminal:
        yield {"progress": day_progress()}
        return
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("Days played", total=None)
        yield {"tally": lambda done, total: bar.update(task, completed=done, total=total)}
