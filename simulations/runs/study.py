"""`study`: one day with no check, with voltage limits, and with line limits as well."""

import datetime
import math
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from derbid.agents import DSO
from derbid.agents.security.checks import Check
from derbid.algorithms import Status
from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.algorithms.solvers.runtime import Clock
from derbid.grid.validation import bad_input
from derbid.market import Award, Day
from derbid.simulations.case import Case
from derbid.simulations.day.pipeline import Progress, solve_day
from derbid.simulations.options import DEFAULTS, Options, SolverName
from derbid.simulations.results.files import SUMMARY, check_writable, exclusive, write_run

NO_CHECK, VOLTAGE_LIMITS, LINE_LIMITS = "no-check", "voltage-limits", "line-limits"

_UNCHECKED_GAP = 1e-4  # the others are measured against this case, and it is quick to solve


def study(
    case: Case,
    *,
    day: datetime.date | str | None = None,
    out: str | PathLike[str] | None = None,
    progress: Callable[[Progress], None] | None = None,
    security: bool = True,
    ac_secure: bool = False,
    optimistic: bool = False,
    method: Method = DEFAULTS.method,
    market: MarketMethod = DEFAULTS.market,
    solver: SolverName = DEFAULTS.solver,
    gap: float = DEFAULTS.gap,
    time_limit: float = DEFAULTS.time_limit,
    workers: int | None = None,
) -> pd.DataFrame:
    """Solve a day with no check, with voltage limits and with all limits: a row for each.

    A feeder without line limits has no third row, and a case without a feeder only the first.
    Ctrl-C ends the study with the row in hand.

    Args:
        case: What to study.
        out: A folder, in which each result is saved once it is solved.
        time_limit: In seconds, for each row.
        day, progress, security, ac_secure, optimistic, method, market, solver, gap, workers: As in
            `solve`.

    Raises:
        InputError, InsecureError, StoppedError, VerificationError, SolverError: As `solve` does.

    Example:
        >>> from derbid.simulations import load_case
        >>> study(load_case("tiny"), gap=0.02, workers=1)["profit"].round().tolist()
        [1708.0, 1689.0]
    """
    case, directory = case.sole(), None if out is None else Path(out)
    chosen = case.day(day)
    cases = cases_of(case, chosen, Options.among(locals()))
    if directory is not None:
        check_writable(directory, [SUMMARY, "study.csv"])
        for name in cases:
            check_writable(directory / name)
    rows = []
    with exclusive(directory):
        for name, (variant, settings) in cases.items():
            result = solve_day(
                variant, chosen, settings, Clock(settings.time_limit), _named(progress, name)
            )
            if directory is not None:
                result.save(directory / name)
            rows.append({"case": name} | study_row(result.summary(), result.voltages, result.award))
            table = pd.DataFrame(rows).astype({"ac_secure": "boolean"})
            if directory is not None:
                write_run(case, directory, "study", table, cases={each: each for each in cases})
            if result.status is Status.INTERRUPTED:
                break
    return table


def cases_of(case: Case, day: Day, options: Options) -> dict[str, tuple[Case, Options]]:
    if not options.security:
        raise bad_input("", "security", "a study sets it for each case", "Leave it out")
    gap = options.gap if options.market == "kkt" else min(options.gap, _UNCHECKED_GAP)
    unchecked = {NO_CHECK: (case, attrs.evolve(options, security=False, ac_secure=False, gap=gap))}
    if case.dso is None:
        return unchecked
    if not _limits_lines(case.dso, day):
        return unchecked | {VOLTAGE_LIMITS: (case, options)}
    network = case.dso.network
    unrated = attrs.evolve(network, branches=network.branches.assign(rating_mva=math.inf))
    dso = attrs.evolve(case.dso, network=unrated, line_limits=())
    if _limits_lines(dso, day):
        fault = f"{type(dso).__name__} has line limits that a study cannot take away"
        raise bad_input(case.source, "dso", fault, "Give them as line_limits")
    return unchecked | {
        VOLTAGE_LIMITS: (attrs.evolve(case, dso=dso), options),
        LINE_LIMITS: (case, options),
    }


def _limits_lines(dso: DSO, day: Day) -> bool:
    return any(np.isfinite(dso.current_limits_mva(check)).any() for check in Check.each(day, ()))


def _named(
    progress: Callable[[Progress], None] | None, name: str
) -> Callable[[Progress], None] | None:
    return progress and (lambda now: progress(attrs.evolve(now, phase=f"{name}: {now.phase}")))


def study_row(summary: Mapping[str, Any], voltages: pd.DataFrame, award: Award) -> dict[str, Any]:
    error = abs(voltages["linear_pu"] / voltages["ac_pu"] - 1)
    return {
        **summary["breakdown"]["total"],
        **{key: math.nan if summary[key] is None else summary[key] for key in ("bound", "gap")},
        **{key: summary[key] for key in ("bound_proven", "status", "ac_secure", "seconds")},
        "down_mwh": award.down_mw.sum() * summary["period_hours"],
        "voltage_error": error.max(skipna=False) if len(error) else math.nan,
    }
