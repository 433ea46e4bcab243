"""The tables of profiles that a case names, as days of equally long periods."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem, bad_input, listing, refuse
from derbid.market import Day
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.tables import layouts
from derbid.simulations.inputs.tables.clocks import zone_named
from derbid.simulations.inputs.tables.joining import Join, TimedTable, check_periods
from derbid.simulations.inputs.tables.profile_file import ProfileFile, add_key
from derbid.simulations.inputs.tables.stamps import find_time_columns, read_stamps
from derbid.simulations.inputs.tables.table import Table, column_key, read_table
from derbid.simulations.inputs.tables.timeline import Timeline
from derbid.simulations.inputs.tables.times import HOUR, holds_a_date, is_time_of_day
from derbid.simulations.inputs.tables.workbooks import Uncalculated

_CALENDAR = ("period", "time")
_LONGEST_DAY_HOURS = 25


class Use(NamedTuple):
    """What a column serves as, and the values that it can then take."""

    column: str
    role: str
    low: float = -math.inf
    high: float = math.inf


class Source(NamedTuple):
    """A table, and how the case file says to read it."""

    data: Path | pd.DataFrame
    entry: ProfileFile = ProfileFile(file="")
    label: str = "profiles DataFrame"


def read_profiles(
    sources: Sequence[Source], uses: list[Use], period_hours: float | None, findings: Findings
) -> tuple[Day, ...]:
    """The days, or none if there are problems.

    Columns in use keep the case file's spelling. Other columns of numbers are kept too, for units
    and agents that are added from Python. Without `period_hours`, periods are as long as those of
    the first column in `uses`.
    """
    needed = list(dict.fromkeys(use.column for use in uses))
    period = None if period_hours is None else max(round(period_hours * HOUR), 1)
    known_problems = len(findings.problems)
    tables = _tables(sources, needed, findings)
    zone = _shared_zone(sources)
    series: list[TimedTable] = []
    numbered: list[TimedTable] = []
    for table, (_, entry, _) in zip(tables, sources, strict=True):
        clock: tuple[str, ...] = ()
        with findings.catch():
            clock = _time_columns(table, attrs.evolve(entry, timezone=zone), period, len(tables))
        columns = _columns(table, entry, uses, clock, findings)
        if not clock:
            numbered.append(TimedTable(table, columns, {}))
            continue
        with findings.catch():
            entry = attrs.evolve(entry, timezone=zone)
            stamps = read_stamps(table, clock, entry, period, findings)
            judged = [columns[name] for name in needed if name in columns] or [*columns.values()]
            timeline = Timeline(
                table=table,
                stamps=stamps,
                blank=np.full(len(table.rows), np.isnan(judged).all(axis=0) if judged else False),
                zone=zone_named(zone, "timezone") if zone else None,
                period=period,
                alone=len(tables) == 1,
                findings=findings,
            )
            series.append(TimedTable(table, columns, timeline.days()))
    findings.problems += _absent_columns(tables, needed)
    if len(findings.problems) > known_problems:
        return ()
    if numbered and series:
        fault = "it has no dates, so it cannot be joined with the other profiles"
        raise bad_input(numbered[0].table.source, "", fault, "Add a column of times")
    if numbered:
        days = [_numbered_day(numbered, needed, period_hours, findings)]
    else:
        days = Join(series, needed, findings).days(period, period_hours)
    _report_gaps(days, needed, findings)
    return tuple(days)


def _tables(sources: Sequence[Source], needed: list[str], findings: Findings) -> list[Table]:
    """Each table with a row for each period. A wide one holds the profile that no other does."""
    tables = []
    for data, entry, label in sources:
        names = [
            *_CALENDAR,
            *needed,
            *entry.time_columns,
            *entry.select,
            *entry.rename,
            *entry.header,
        ]
        table = read_table(
            data,
            label,
            names,
            findings,
            sheet_name=entry.sheet,
            is_data=holds_a_date,
            names=entry.header,
        )
        tables.append(layouts.arrange(table, entry))
    lacking = [name for name in needed if not any(table.has(name) for table in tables)]
    for at, (table, (_, entry, _)) in enumerate(zip(tables, sources, strict=True)):
        if (entry.values or not any(map(table.has, needed))) and layouts.is_wide(table):
            if not entry.values and len(lacking) != 1:
                fault = "it is a table of days by periods, which does not name its profile"
                raise bad_input(table.source, "", fault, add_key('values = "its name"'))
            tables[at] = layouts.lengthen(table, entry.values or lacking[0])
        elif layouts.lacks_header(table):
            fault, fix = "it is data, with no header above", add_key('header = ["time", ...]')
            raise bad_input(table.source, f"row {table.header.number}", fault, fix)
    return tables


def _shared_zone(sources: Sequence[Source]) -> str | None:
    zones = list(dict.fromkeys(entry.timezone for _, entry, _ in sources if entry.timezone))
    if len(zones) > 1:
        fault = f"the days cannot be those of both {zones[0]} and {zones[1]}"
        fix = "Give one timezone, and written_in for a file whose times are in another"
        raise bad_input("", "profiles", fault, fix)
    return zones[0] if zones else None


def _time_columns(
    table: Table, entry: ProfileFile, period: int | None, tables: int
) -> tuple[str, ...]:
    """The columns that tell the time, or none if the table is one day of numbered periods."""
    if [column_key(name) for name in entry.time_columns] == ["period"]:
        return ()
    counted = table.has("period") and not entry.time
    # Beside numbered periods, a time of day such as "13:00" is only a label.
    if counted and (not table.has("time") or is_time_of_day(table.texts("time")[0])):
        periods = table.texts("period")
        one_day = len(set(periods)) == len(periods) and all(map(str.isdecimal, periods))
        if one_day and period and tables == 1:
            return ()
    if (columns := find_time_columns(table, entry)) or counted:
        return columns
    fault = "there is neither a 'period' nor a 'time' column, and no other holds dates"
    fix = "Add one of them, or name the columns by the key time"
    raise bad_input(table.source, f"row {table.header.number}", fault, fix)


def _columns(
    table: Table, entry: ProfileFile, uses: list[Use], clock: tuple[str, ...], findings: Findings
) -> dict[str, Floats]:
    """The table's numbers. A cell in use that has no digit, such as "-" or "n/a", is a gap."""
    findings.problems += [table.no_column(name) for name in entry.scale if not table.has(name)]
    scale = {column_key(name): factor for name, factor in entry.scale.items()}
    columns = {}
    for name in dict.fromkeys(use.column for use in uses if table.has(use.column)):
        with findings.catch():
            values = table.numbers_or_nan(name)
            unread = np.flatnonzero(np.isnan(values)).tolist()
            table.refuse_cells(name, (at for at in unread if not _is_gap(table.cell(at, name))))
            columns[name] = values * scale.get(column_key(name), 1)
    findings.problems += _impossible_values(table, columns, uses)

    taken = {*_CALENDAR, *map(column_key, (*clock, *(use.column for use in uses)))}
    sample = table.only(range(0, len(table.rows), len(table.rows) // 200 + 1))
    for key in table.keys:
        with suppress(InputError):
            if key not in taken and any(map(_may_be_number, sample.cells(key))):
                values = table.numbers_or_nan(key)
                if not np.isnan(values).all():
                    columns[key] = values * scale.get(key, 1)
    return columns


def _is_gap(cell: object) -> bool:
    marks = r"(?!.*inf)\D*|#DIV/0!"
    return not isinstance(cell, Uncalculated) and bool(
        re.fullmatch(marks, str(cell), re.IGNORECASE)
    )


def _may_be_number(cell: object) -> bool:
    return bool(re.fullmatch(r"[^:/]*\d", str(cell)))


def _absent_columns(tables: list[Table], needed: list[str]) -> Iterator[Problem]:
    for name in needed:
        if not any(table.has(name) for table in tables):
            yield from (table.no_column(name) for table in tables)


def _impossible_values(
    table: Table, columns: dict[str, Floats], uses: list[Use]
) -> Iterator[Problem]:
    for use in dict.fromkeys(use for use in uses if use.column in columns):
        values = columns[use.column]
        if (values < use.low).any():
            at = int(np.nanargmin(values))
            fault = f"{values[at]:g} is not possible as {use.role}"
            yield table.problem(at, use.column, fault, f"Give at least {use.low:g}")
        if (values > use.high).any():
            at = int(np.nanargmax(values))
            fault = f"{values[at]:g} is not possible as {use.role}"
            fix = f"Give at most {use.high:g}; a column in percent or MW needs the key scale"
            yield table.problem(at, use.column, fault, fix)


def _numbered_day(
    series: list[TimedTable], needed: list[str], period_hours: float | None, findings: Findings
) -> Day:
    first = series[0].table
    periods = len(first.rows)
    profiles, gaps = {}, {}
    for one in series:
        table, order = one.table, _numbered_rows(one.table)
        if len(order) != periods:
            fault = f"it has {len(order)} periods, but {first.source} has {periods}"
            raise bad_input(table.source, "", fault, "Give both the same periods")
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
    check_periods(periods, first.source, "Give several days by a 'time' column")
    if period_hours is None and periods > _LONGEST_DAY_HOURS:
        fault = f"it is missing, and {periods} numbered periods do not tell it"
        raise bad_input("", "period_hours", fault, "Add it, such as 0.25 for 15 minutes")
    if (hours := periods * (period_hours or 1)) > _LONGEST_DAY_HOURS:
        findings.warn(first.source, f"its one day lasts {hours:g} hours; check period_hours")
    frame = pd.DataFrame(profiles, index=range(periods))
    return Day(profiles=frame, period_hours=period_hours or 1.0, gaps=gaps)


def _numbered_rows(table: Table) -> list[int]:
    periods = table.whole_numbers("period")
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
            problems.append(table.problem(position, "period", fault, fix))
        previous = max(period, 0)
    refuse(first_few(problems))
    return order


def _report_gaps(days: list[Day], needed: list[str], findings: Findings) -> None:
    gaps = [[day.gaps[name] for name in needed if name in day.gaps] for day in days]
    if all(gaps):
        refuse(first_few(problem for problems in gaps for problem in problems))
    for name in needed:
        if failing := [day for day in days if name in day.gaps]:
            dates = listing(day.date for day in failing)
            note = f"column {name} has gaps, so these days cannot be solved: {dates}"
            findings.warn(failing[0].gaps[name].file, note)
