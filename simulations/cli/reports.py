"""The command that writes a report, and the report that other commands end with."""

from pathlib import Path
from typing import Annotated

import typer

from derbid.simulations.cli.display import say, show
from derbid.simulations.report import write_report

NoReportFlag = Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")]


def report(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", help="A folder of solve, simulate, compare or study.")
    ],
) -> None:
    """Write DIR/report.html, one page that opens offline."""
    show(f"Report in {write_report(directory)}")


def report_saved(directory: Path) -> None:
    """The result is saved by now, and no failure to draw it makes the run a failure."""
    try:
        report(directory)
    except (Exception, KeyboardInterrupt) as error:
        say(f"warning: the result is saved, but has no report. {str(error) or repr(error)}")
