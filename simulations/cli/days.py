"""Commands on the game for one day."""

from pathlib import Path
from typing import Annotated

import typer

from derbid.algorithms.solvers.clock import Clock
from derbid.simulations.cli import flags
from derbid.simulations.cli.display import show
from derbid.simulations.cli.exits import ExitStatus
from derbid.simulations.cli.flags import DEFAULTS, open_case
from derbid.simulations.cli.progress import live_progress
from derbid.simulations.cli.reports import NoReportFlag, report_saved
from derbid.simulations.cli.summaries import show_result, show_verification
from derbid.simulations.export import write_model
from derbid.simulations.options import Options
from derbid.simulations.results.folder import check_writable, default_directory
from derbid.simulations.solving.day import solve_day
from derbid.simulations.verification import files

_REPORT_SECONDS = 3.0


def solve(
    context: typer.Context,
    case: flags.CaseArgument,
    out: flags.OutFlag = None,
    day: flags.DayFlag = None,
    no_security: flags.NoSecurityFlag = False,
    ac_secure: flags.AcSecureFlag = False,
    method: flags.MethodFlag = DEFAULTS.method,
    market: flags.MarketFlag = DEFAULTS.market,
    solver: flags.SolverFlag = DEFAULTS.solver,
    gap: flags.GapFlag = DEFAULTS.gap,
    time_limit: flags.TimeLimitFlag = DEFAULTS.time_limit,
    workers: flags.WorkersFlag = None,
    no_report: NoReportFlag = False,
) -> None:
    """Find the best bids for one day, verify them, and save them.

    At the time limit, or on Ctrl-C, the best result so far is verified and written.
    """
    options = Options(
        security=not no_security,
        ac_secure=ac_secure,
        method=method,
        market=market,
        solver=solver,
        gap=gap,
        time_limit=time_limit,
        workers=workers,
    )
    clock = Clock(time_limit, already=context.obj or 0.0)
    clock.hold_back(0.0 if no_report else _REPORT_SECONDS)
    loaded = open_case(case)
    directory = out or default_directory(loaded.name)
    check_writable(directory)
    with live_progress() as progress:
        result = solve_day(loaded, loaded.day(day), options, clock, progress)
    with clock.catching_interrupt():  # some tables are computed only now
        show_result(result)
        show(f"Saved in {result.save(directory)}")
    if not no_report:
        report_saved(directory)


def verify(
    case: flags.CaseArgument,
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
    solver: flags.SolverFlag = DEFAULTS.solver,
) -> None:
    """Check a result from its files alone.

    It checks the units, the market, the DSO, the AC flow and the profit, but not the bound.
    """
    found = files.verify(open_case(case), directory, solver=solver)
    show_verification(found)
    if not found.passed:
        raise typer.Exit(ExitStatus.FAILED)


def export(
    case: flags.CaseArgument,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A new .mps or .lp file.")],
    day: flags.DayFlag = None,
    market: flags.MarketFlag = "kkt",
    first_master: Annotated[
        bool, typer.Option("--first-master", help="Add the DSO's limits, as in (22a)-(22c).")
    ] = False,
) -> None:
    """Write the aggregator and the ISO as one MILP.

    It minimises minus the profit.
    """
    path = write_model(open_case(case), file, day=day, security=first_master, market=market)
    show(f"Wrote {path}")
