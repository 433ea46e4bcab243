"""The tables of profiles that a case names, as days of equally long periods."""

import datetime
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem, bad_input, listing, refuse
from derbid.market import Day
from derbid.simulations.inputs.clocks import HOUR, Seconds, zone_named
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.tables import layouts
from derbid.simulations.inputs.tables.joining import Join, TimedTable, check_values
from derbid.simulations.inputs.tables.lengths import coarser_step, cut_at_stated_ends
from derbid.simulations.inputs.tables.profile_file import ProfileFile, add_key
from derbid.simulations.inputs.tables.sheets import TableData
from derbid.simulations.inputs.tables.stamps import Stamps, find_time_columns, read_stamps
from derbid.simulations.inputs.tables.table import Table, column_key, read_table
from derbid.simulations.inputs.tables.timeline import Timeline
from derbid.simulations.inputs.tables.times import holds_a_date, is_time_of_day
from derbid.simulations.inputs.tables.undated import Undated, column_of_periods, undated_day
from derbid.simulations.inputs.tables.workbooks import Uncalculated

_CALENDAR = ("period", "time")
_PER_KW = re.compile(r"(?i)kw[ ·]?h|/ ?kw|per.kw|千瓦|/度|квт")
_PER_MW = re.compile(r"(?i)mw[ ·]?h|/ ?mw|per.mw|兆瓦|мвт")
PRICE = "a price"
"""The role of a column that is taken to be per MWh or MW."""


class Use(NamedTuple):
    """What a column serves as, and the values that it can then take."""

    column: str
    role: str
    low: float = -math.inf
    high: float = math.inf

    @property
    def is_money(self) -> bool:
        """Whether it is an amount for each MWh. A role may be the key that names the column."""
        return self.role == PRICE or self.role.endswith(("_price", "_fee"))


class Source(NamedTuple):
    """A table, and how the case file says to read it. A `Table` is one that `open_table` gave."""

    data: "TableData | Table"
    entry: ProfileFile = ProfileFile(file="")
    label: str = "profiles DataFrame"


def read_profiles(
    sources: Sequence[Source],
    uses: list[Use],
    period_hours: float | None,
    findings: Findings,
    *,
    revising: Sequence[Day] = (),
) -> tuple[Day, ...]:
    """The days, or none if there are problems.

    Columns in use keep the case file's spelling. Other columns of numbers are kept too, for units
    and agents that are added from Python. Without `period_hours`, periods are as long as those of
    the first column in `uses`.

    Tables that are `revising` a forecast's days need not have every column, and their gaps are
    left to the caller.
    """
    needed = list(dict.fromkeys(use.column for use in uses))
    period = None if period_hours is None else max(round(period_hours * HOUR), 1)
    known_problems = len(findings.problems)
    tables = _tables(sources, needed, [*revising[0].profiles] if revising else [], findings)
    if revising:
        needed = [name for name in needed if any(table.has(name) for table in tables)]
    zone = _shared_zone(sources)
    may_drop_dates = period is not None and len(tables) == 1 and not (revising and revising[0].date)
    series: list[TimedTable] = []
    undated: list[Undated] = []
    for table, source in zip(tables, sources, strict=True):
        entry = attrs.evolve(source.entry, timezone=zone)
        clock, dated = tuple[str, ...](), False
        with findings.catch():
            clock, dated = _time_columns(table, entry, may_drop_dates)
        columns = _columns(table, entry, uses, clock, findings)
        if dated:
            with findings.catch():
                placer = _Placer(entry, needed, period, len(tables) == 1, findings)
                series += placer.series(table, clock, columns)
        elif clock:
            undated.append(Undated(TimedTable(table, columns, {}), clock[0]))
    findings.problems += _absent_columns(tables, needed)
    if len(findings.problems) > known_problems:
        return ()
    if undated and series:
        fault = "it has no dates, so it cannot be joined with the other profiles"
        raise bad_input(undated[0].series.table.source, "", fault, "Add a column of times")
    if undated:
        days = [undated_day(undated, needed, period_hours, findings)]
    else:
        days = Join(series, needed, findings).days(period, period_hours)
    if not revising:
        _report_gaps(days, needed, findings)
    return tuple(days)


@attrs.frozen
class _Placer:
    """Puts one table's values at their times. `alone` says whether it is the only table."""

    entry: ProfileFile
    needed: list[str]
    period: int | None
    alone: bool
    findings: Findings

    def series(
        self, table: Table, clock: tuple[str, ...], columns: dict[str, Floats]
    ) -> Iterator[TimedTable]:
        """One for each resolution among the `columns`. Those of `clock` tell the time."""
        stamps = read_stamps(table, clock, self.entry, self.period, self.findings)
        pieces, stamps = cut_at_stated_ends(table, clock, stamps, self._zone, self.entry.date_order)
        if pieces is not None:
            check_values(len(pieces), len(columns), table.source)
            self.findings.warn(table.source, "each row's values are repeated until its stated end")
            yield self._placed(table, stamps, columns, pieces)
            return
        by_step: dict[int | None, dict[str, Floats]] = {}
        for name, values in columns.items():
            step = coarser_step(values, stamps) if name in self.needed else None
            by_step.setdefault(step, {})[name] = values
        for step, own in by_step.items() or [(None, columns)]:
            if step is None:
                yield self._placed(table, stamps, own)
                continue
            note = f"column {listing(own)} has a value every {step / 60:g} minutes"
            self.findings.warn(table.source, f"{note}, which is taken to last that long")
            rows = np.flatnonzero(stamps.clocks % step == 0)
            yield self._placed(table, stamps.only(rows), own, rows)

    def _placed(
        self, table: Table, stamps: Stamps, columns: dict[str, Floats], rows: Seconds | None = None
    ) -> TimedTable:
        if rows is not None:
            table, columns = table.only(rows.tolist()), {n: x[rows] for n, x in columns.items()}
        judged = [columns[name] for name in self.needed if name in columns] or [*columns.values()]
        timeline = Timeline(
            table=table,
            stamps=stamps,
            blank=np.full(len(table.rows), np.isnan(judged).all(axis=0) if judged else False),
            zone=self._zone,
            period=self.period,
            alone=self.alone,
            findings=self.findings,
        )
        return TimedTable(table, columns, timeline.days())

    @property
    def _zone(self) -> datetime.tzinfo | None:
        return zone_named(self.entry.timezone, "timezone") if self.entry.timezone else None


def open_table(source: Source, columns: Sequence[str], findings: Findings) -> Table:
    """The selected rows under their new names. `columns` are those that it may have."""
    data, entry, label = source
    if isinstance(data, Table):
        return data
    names = [*_CALENDAR, *columns, *entry.time_columns, *entry.select, *entry.rename, *entry.header]
    table = read_table(
        data,
        label,
        names,
        findings,
        sheet_name=entry.sheet,
        is_data=holds_a_date,
        names=entry.header,
    )
    return layouts.arrange(table, entry)


def _tables(
    sources: Sequence[Source], needed: list[str], others: list[Any], findings: Findings
) -> list[Table]:
    """Each table with a row for each period.

    A wide one, or a Series without a name, holds the profile that no other does.
    """
    tables = [open_table(source, [*needed, *others], findings) for source in sources]
    lacking = [name for name in needed if not any(table.has(name) for table in tables)]
    for at, (table, (data, entry, _)) in enumerate(zip(tables, sources, strict=True)):
        if isinstance(data, pd.Series) and data.name is None and len(lacking) == 1:
            tables[at] = layouts.arrange(table, ProfileFile(file="", rename={"0": lacking[0]}))
        elif (entry.values or not any(map(table.has, needed))) and layouts.is_wide(table):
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
    table: Table, entry: ProfileFile, may_drop_dates: bool
) -> tuple[tuple[str, ...], bool]:
    """The columns that tell the time, and whether they have dates or only order one day."""
    if [column_key(name) for name in entry.time_columns] == ["period"]:
        return ("period",), False
    counted = table.has("period") and not entry.time
    # Beside numbered periods, a time of day such as "13:00" is only a label.
    if counted and (not table.has("time") or is_time_of_day(table.texts("time")[0])):
        periods = table.texts("period")
        if (
            may_drop_dates
            and len(set(periods)) == len(periods)
            and all(map(str.isdecimal, periods))
        ):
            return ("period",), False
    if not counted and (column := column_of_periods(table, entry)):
        return (column,), False
    if columns := find_time_columns(table, entry):
        return columns, True
    if counted:
        return ("period",), False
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
    for name in dict.fromkeys(use.column for use in uses if use.is_money):
        if name in columns and column_key(name) not in scale and (unit := _per_kwh(table, name)):
            note = f"profile {name!r} is taken to be per MWh, though the table says {unit[:60]!r}"
            findings.warn(table.source, f"{note}; a price per kWh needs the key scale")

    taken = {*_CALENDAR, *map(column_key, (*clock, *(use.column for use in uses)))}
    sample = table.only(range(0, len(table.rows), len(table.rows) // 200 + 1))
    for key in table.keys:
        with suppress(InputError):
            if key not in taken and any(map(_may_be_number, sample.cells(key))):
                values = table.numbers_or_nan(key)
                if not np.isnan(values).all():
                    columns[key] = values * scale.get(key, 1)
    return columns


def _per_kwh(table: Table, column: str) -> str | None:
    """The words that put a price per kWh: at its head, or else in a column of units or a title."""
    elsewhere = [*map(str, table.rows[0].cells), *table.title]
    for texts in (table.headings(column), [t for t in elsewhere if re.search("(?i)/|per", t)]):
        if any(map(_PER_MW.search, texts)):
            return None
        if said := next(filter(_PER_KW.search, texts), None):
            return said
    return None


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


def _report_gaps(days: list[Day], needed: list[str], findings: Findings) -> None:
    gaps = [[day.gaps[name] for name in needed if name in day.gaps] for day in days]
    if all(gaps):
        refuse(first_few(problem for problems in gaps for problem in problems))
    for name in needed:
        if failing := [day for day in days if name in day.gaps]:
            dates = listing(day.date for day in failing)
            note = f"column {name} has gaps, so these days cannot be solved: {dates}"
            findings.warn(failing[0].gaps[name].file, note)
