"""The table of profiles, as days."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from derbid.grid.errors import InputError, Problem
from derbid.market import Day
from derbid.simulations.inputs.days import rows_by_day
from derbid.simulations.inputs.findings import Findings
from derbid.simulations.inputs.table import Table, column_key, read_table

_CALENDAR = ("period", "time")


class Use(NamedTuple):
    """What a column serves as, and the values that it can then take."""

    column: str
    role: str
    low: float = -float("inf")
    high: float = float("inf")


def read_profiles(
    source: Path | pd.DataFrame, uses: list[Use], period_hours: float, findings: Findings
) -> tuple[Day, ...]:
    """The days, or none if there are problems. Columns in use keep the case file's spelling."""
    needed = list(dict.fromkeys(use.column for use in uses))
    table = read_table(source, "profiles DataFrame", [*_CALENDAR, *needed], findings)
    known_problems = len(findings.problems)
    with findings.catch():
        days = rows_by_day(table, period_hours, findings)
    columns: dict[str, list[float]] = {}
    for name in needed:
        with findings.catch():
            columns[name] = table.numbers(name)
    findings.problems += _impossible_values(table, columns, uses)
    if len(findings.problems) > known_problems:
        return ()

    # Other columns of numbers are kept for units and agents that are added from Python.
    taken = {"", *_CALENDAR, *map(column_key, needed)}
    for key in (key for key in table.keys if key not in taken):
        with suppress(InputError):
            columns[key] = table.numbers(key)
    frame = pd.DataFrame(columns, index=range(len(table.rows)))
    return tuple(
        Day(profiles=frame.iloc[rows].reset_index(drop=True), period_hours=period_hours, date=date)
        for date, rows in days.items()
    )


def _impossible_values(
    table: Table, columns: Mapping[str, list[float]], uses: list[Use]
) -> Iterator[Problem]:
    for use in dict.fromkeys(use for use in uses if use.column in columns):
        values = columns[use.column]
        low, high = min(values), max(values)
        if low < use.low:
            fault = f"{low:g} is not possible as {use.role}"
            yield table.problem(values.index(low), use.column, fault, f"Give at least {use.low:g}")
        if high > use.high:
            fault = f"{high:g} is not possible as {use.role}"
            fix = f"Give at most {use.high:g}; a column in percent or MW must be scaled"
            yield table.problem(values.index(high), use.column, fault, fix)
