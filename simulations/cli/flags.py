"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.leader import MarketMethod
from derbid.simulations.case import Case
from derbid.simulations.cli.display import say
from derbid.simulations.inputs import BUNDLED_CASES, load_case
from derbid.simulations.options import Options, SolverName

DEFAULTS = Options()

CaseArgument = Annotated[
    str, typer.Argument(metavar="CASE", help=f"A case file, or one of: {', '.join(BUNDLED_CASES)}.")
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
MethodFlag = Annotated[
    Method, typer.Option(help="The fastest known, or the paper's exact methods.")
]
MarketFlag = Annotated[
    MarketMethod,
    typer.Option(help="Price regions where they apply, or the paper's KKT conditions."),
]
SolverFlag = Annotated[
    SolverName, typer.Option(help="auto takes Gurobi only under a full licence.")
]
GapFlag = Annotated[
    float, typer.Option(help="Stop once (bound - profit) / |profit| is this small.")
]
TimeLimitFlag = Annotated[float, typer.Option(metavar="SECONDS", help="For the whole run.")]
WorkersFlag = Annotated[
    int | None,
    typer.Option(metavar="N", help="Processes to use.", show_default="the cores, up to 8"),
]


def open_case(name: str) -> Case:
    """Load the case of a `CaseArgument`, and pass on its warnings."""
    case = load_case(name)
    for warning in case.warnings:
        say(f"warning: {warning}")
    return case
