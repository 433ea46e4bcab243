"""The command for the paper's study."""

from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

from derbid.simulations import studying
from derbid.simulations.cli import flags
from derbid.simulations.cli.display import show, show_table
from derbid.simulations.cli.flags import DEFAULTS, open_case
from derbid.simulations.cli.progress import live_progress
from derbid.simulations.cli.reports import NoReportFlag, report_saved
from derbid.simulations.report import wording
from derbid.simulations.report.reading import read
from derbid.simulations.results.folder import default_directory


def study(
    case: flags.CaseArgument,
    out: flags.OutFlag = None,
    day: flags.DayFlag = None,
    ac_secure: flags.AcSecureFlag = False,
    method: flags.MethodFlag = DEFAULTS.method,
    market: flags.MarketFlag = DEFAULTS.market,
    solver: flags.SolverFlag = DEFAULTS.solver,
    gap: flags.GapFlag = DEFAULTS.gap,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="For each of the study's cases.")
    ] = DEFAULTS.time_limit,
    workers: flags.WorkersFlag = None,
    no_report: NoReportFlag = False,
) -> None:
    """Run the paper's study: no check, voltage limits, line limits.

    It solves one day three times, or twice if the feeder has no line limits. ieee30-congested
    gives the paper's Cases 1-3, and grid500-voltage its Cases 4-5.
    """
    loaded = open_case(case)
    directory = out or default_directory(loaded.name)
    with live_progress() as progress:
        studying.study(
            loaded,
            day=day,
            out=directory,
            progress=progress,
            ac_secure=ac_secure,
            method=method,
            market=market,
            solver=solver,
            gap=gap,
            time_limit=time_limit,
            workers=workers,
        )
    _show_study(directory)
    show(f"Saved in {directory}")
    if not no_report:
        report_saved(directory)


def _show_study(directory: Path) -> None:
    saved = read(directory)
    cases = {name: day.summary for name, day in saved.results.items()}
    parts = pd.DataFrame({name: each["breakdown"]["total"] for name, each in cases.items()})
    show(saved.summary["case"])
    show_table(parts.rename(index=lambda part: part.replace("_", " ")), saved.currency)
    for name, each in cases.items():
        show(
            f"{name}: gap {wording.gap(each)}, {wording.ending(each)}. "
            f"Linear flow: {wording.linear_security(each)}. AC flow: {wording.ac_security(each)}."
        )
        for note in each["notes"]:
            show(f"  Note: {note}")
    for finding in wording.findings(cases, saved.currency):
        show(finding)
