"""Commands on the game for one day."""

from pathlib import Path
from typing import Annotated

import typer

from derbid.algorithms.solvers.runtime import Clock
from derbid.simulations.cli import flags
from derbid.simulations.cli.flags import NoReportFlag, open_case, report_saved
from derbid.simulations.cli.output import ExitStatus, live_progress, show
from derbid.simulations.cli.summaries import show_result, show_study, show_verification
from derbid.simulations.day.export import write_model
from derbid.simulations.day.pipeline import solve_day
from derbid.simulations.options import DEFAULTS, Options
from derbid.simulations.results.files import check_writable, default_directory, exclusive
from derbid.simulations.runs import study as studies
from derbid.simulations.runs.verify import verify as verify_files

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
    optimistic: flags.OptimisticFlag = False,
    modules: flags.ImportFlag = None,
) -> None:
    """Find the best bids for one day, verify them, and save them.

    At the time limit, or on Ctrl-C, the best result so far is verified and written.
    """
    options = Options(
        security=not no_security,
        ac_secure=ac_secure,
        optimistic=optimistic,
        method=method,
        market=market,
        solver=solver,
        gap=gap,
        time_limit=time_limit,
        workers=workers,
    )
    clock = Clock(time_limit, already=context.obj or 0.0)
    clock.hold_back(0.0 if no_report else _REPORT_SECONDS)
    loaded = open_case(case, modules)
    directory = out or default_directory(loaded.name)
    check_writable(directory)
    with exclusive(directory):
        with live_progress() as progress:
            result = solve_day(loaded, loaded.day(day), options, clock, progress)
        with clock.catching_interrupt():  # some tables are computed only now
            try:
                saved = result.save(directory)
            finally:  # if the folder cannot be written, the figures are at least on the screen
                show_result(result)
            show(f"Saved in {saved}")
    if not no_report:
        report_saved(directory)


def verify(
    case: flags.CaseArgument,
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Any folder of results.")],
    solver: flags.SolverFlag = DEFAULTS.solver,
    modules: flags.ImportFlag = None,
) -> None:
    """Check a day, a run, a market, a study or orders from its files alone.

    It checks the units, the midnights, the market, the DSO, the AC flow, the profit and the
    tables, but not the bounds.
    """
    found = verify_files(open_case(case, modules), directory, solver=solver)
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
    modules: flags.ImportFlag = None,
) -> None:
    """Write the aggregator and the ISO as one MILP.

    It minimises minus the profit.
    """
    path = write_model(
        open_case(case, modules), file, day=day, security=first_master, market=market
    )
    show(f"Wrote {path}")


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
        float, flags.time_limit_option("For each of the study's cases.")
    ] = DEFAULTS.time_limit,
    workers: flags.WorkersFlag = None,
    no_report: NoReportFlag = False,
    optimistic: flags.OptimisticFlag = False,
    modules: flags.ImportFlag = None,
) -> None:
    """Run the paper's study: no check, voltage limits, line limits.

    It solves one day three times, or twice if the feeder has no line limits. ieee30-congested
    gives the paper's Cases 1-3, and grid500-voltage its Cases 4-5.
    """
    loaded = open_case(case, modules)
    directory = out or default_directory(loaded.name)
    with live_progress() as progress:
        studies.study(
            loaded,
            day=day,
            out=directory,
            progress=progress,
            ac_secure=ac_secure,
            optimistic=optimistic,
            method=method,
            market=market,
            solver=solver,
            gap=gap,
            time_limit=time_limit,
            workers=workers,
        )
    show_study(directory)
    show(f"Saved in {directory}")
    if not no_report:
        report_saved(directory)
