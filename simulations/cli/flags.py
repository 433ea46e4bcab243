"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.grid.validation import Default
from derbid.simulations.case import Case
from derbid.simulations.cli.output import say, show, show_table
from derbid.simulations.inputs.load import load_case
from derbid.simulations.inputs.modules import import_users
from derbid.simulations.inputs.schema import CASE_NAMES
from derbid.simulations.options import SolverName
from derbid.simulations.report import write_report
from derbid.simulations.terms import MOST_LISTED_UNITS, fleet_table


def time_limit_option(words: str) -> Any:
    """A limit that nobody gave stays marked as a default, which lets a search stall."""

    def marked(context: typer.Context, seconds: float) -> float:
        source = context.get_parameter_source("time_limit")
        return Default(seconds) if source is not None and source.name == "DEFAULT" else seconds

    return typer.Option(metavar="SECONDS", help=words, callback=marked)


CaseArgument = Annotated[
    str, typer.Argument(metavar="CASE", help=f"A case file, or one of: {CASE_NAMES}.")
]
ImportFlag = Annotated[
    list[str] | None,
    typer.Option(
        "--import",
        metavar="MODULE",
        help="A module or .py file with your kinds of unit. Repeat it.",
    ),
]
OutFlag = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The result folder.", show_default="results/<case name>"),
]
DayFlag = Annotated[
    str | None,
    typer.Option(metavar="DATE", help="The day, as 2020-07-15, if the case has several."),
]
NoSecurityFlag = Annotated[bool, typer.Option("--no-security", help="Leave out the DSO's check.")]
AcSecureFlag = Annotated[
    bool,
    typer.Option("--ac-secure", help="Correct the DSO's limits until the AC flow keeps them."),
]
OptimisticFlag = Annotated[
    bool,
    typer.Option("--optimistic", help="Give the paper's bids, which rest on ties, not firm ones."),
]
MethodFlag = Annotated[
    Method, typer.Option(help="The fastest known, or the paper's exact methods.")
]
MarketFlag = Annotated[
    MarketMethod,
    typer.Option(help="Critical regions where they apply, or the paper's KKT conditions."),
]
SolverFlag = Annotated[
    SolverName, typer.Option(help="auto takes Gurobi only under a full licence.")
]
GapFlag = Annotated[
    float, typer.Option(help="Stop once (bound - profit) / |profit| is this small.")
]
TimeLimitFlag = Annotated[float, time_limit_option("For the whole run.")]
WorkersFlag = Annotated[
    int | None,
    typer.Option(metavar="N", help="Processes to use.", show_default="the cores, up to 8"),
]


def open_case(name: str, modules: list[str] | None) -> Case:
    """Import the user's modules, load the case, and pass on its warnings."""
    for module in modules or ():
        import_users(module, "--import")
    case = load_case(name)
    for warning in case.warnings:
        say(f"warning: {warning}")
    if len(units := case.aggregator.units) > MOST_LISTED_UNITS:
        show_table(fleet_table(units), f"The fleet of {len(units):,} units")
    return case


NoReportFlag = Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")]


def report(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
) -> None:
    """Write DIR/report.html, one page that opens offline."""
    show(f"Report in {write_report(directory)}")


def report_saved(directory: Path) -> None:
    """The result is saved by now, and no failure to draw it makes the run a failure."""
    try:
        report(directory)
    except (Exception, KeyboardInterrupt) as error:
        say(f"warning: the result is saved, but has no report. {str(error) or repr(error)}")
