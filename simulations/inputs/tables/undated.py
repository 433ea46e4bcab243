"""Tables without dates, whose rows are the periods of one day."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from derbid.grid.validation import InputError, bad_input, refuse
from derbid.market import Day
from derbid.simulations.inputs.clocks import HOUR
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.tables import layouts, times
from derbid.simulations.inputs.tables.joining import TimedTable, check_periods
from derbid.simulations.inputs.tables.profile_file import ProfileFile, add_key
from derbid.simulations.inputs.tables.stamps import (
    END_WORDS,
    HOUR_WORDS,
    TimeColumns,
    heading_words,
    numbers_a_period,
    read_counts,
)
from derbid.simulations.inputs.tables.table import Table, column_key

_LONGEST_DAY_HOURS = 25


class Undated(NamedTuple):
    """A table, and the column that puts its rows in order."""

    series: TimedTable
    column: str


def column_of_periods(table: Table, entry: ProfileFile) -> str | None:
    """The column of hours, periods or times of day that tells the rows apart with no date."""
    kinds = TimeColumns.of(table)
    names = [*kinds.counts, *kinds.clocks]
    if entry.time_columns:
        name, *others = entry.time_columns
        return name if not others and table.has(name) and _is_one_day(table, name) else None
    if kinds.stamps or kinds.dates or kinds.calendar:
        return None
    names = [name for name in names if not heading_words(name) & END_WORDS] or names
    return next((name for name in names if _is_one_day(table, name)), None)


def _is_one_day(table: Table, column: str) -> bool:
    texts = table.texts(column)
    return len(set(texts)) == len(texts) and all(
        numbers_a_period(text) or times.is_time_of_day(text) for text in texts
    )


def undated_day(
    tables: list[Undated], needed: list[str], period_hours: float | None, findings: Findings
) -> Day:
    first = tables[0].series.table
    periods = len(first.rows)
    check_periods(periods, first.source, "Give several days by a 'time' column")
    profiles, gaps = {}, {}
    for one, column in tables:
        table = one.table
        numbers, hours = _numbers(table, column)
        order = _in_order(table, column, numbers)
        if len(order) != periods:
            fault = f"it has {len(order)} periods, but {first.source} has {periods}"
            raise bad_input(table.source, "", fault, "Give both the same periods")
        if hours and period_hours and not np.isclose(hours, period_hours, rtol=1e-3):
            fault = f"its rows last {hours:g} h, but the case's periods {period_hours:g} h"
            raise bad_input(table.source, f"column {column}", fault, "Add a column of dates")
        period_hours = period_hours or hours
        for name, values in one.columns.items():
            if name in needed and name in profiles:
                fault = "another table of profiles has it too"
                raise bad_input(table.source, f"column {name}", fault, add_key("rename"))
            profiles[name] = values[order]
            unread = np.flatnonzero(np.isnan(values)).tolist()
            if name in needed:
                table.refuse_cells(name, unread)
            elif unread:
                gaps[name] = table.why_no_number(unread[0], name)
    if period_hours is None and periods > _LONGEST_DAY_HOURS:
        fault = f"it is missing, and {periods} numbered periods do not tell it"
        raise bad_input("", "period_hours", fault, "Add it, such as 0.25 for 15 minutes")
    if (hours := periods * (period_hours or 1)) > _LONGEST_DAY_HOURS:
        findings.warn(first.source, f"its one day lasts {hours:g} hours; check period_hours")
    frame = pd.DataFrame(profiles, index=range(periods))
    return Day(profiles=frame, period_hours=period_hours or 1.0, gaps=gaps)


def _numbers(table: Table, column: str) -> tuple[list[int], float | None]:
    """Each row's period from 1, and the hours that one lasts if the column tells."""
    if column_key(column) == "period":
        return table.whole_numbers(column), None
    if times.is_time_of_day(table.texts(column)[0]):
        clocks, _ = times.read_times_of_day(table, column)
        step = int(np.gcd.reduce(clocks)) or HOUR
        counts, hours = clocks // step, step / HOUR if len(clocks) > 1 else None
    else:
        counts = read_counts(table, column)
        of_hours = heading_words(column) & HOUR_WORDS and counts.max() <= _LONGEST_DAY_HOURS
        hours = 1.0 if of_hours else None
    return (counts + (counts.min() == 0)).tolist(), hours


def _in_order(table: Table, column: str, periods: list[int]) -> list[int]:
    order = sorted(range(len(periods)), key=periods.__getitem__)
    if len(periods) > 2 and (problem := layouts.choices(table, np.array(periods))):
        raise InputError(problem)
    problems, previous = [], 0
    for position in order:
        period = periods[position]
        if period != previous + 1:
            fault = (
                f"period {previous + 1} is missing"
                if period > previous
                else f"period {period} is {'repeated' if period > 0 else 'below 1'}"
            )
            fix = "Give one row to each period, counting from 1"
            problems.append(table.problem(position, column, fault, fix))
        previous = max(period, 0)
    refuse(first_few(problems))
    return order
