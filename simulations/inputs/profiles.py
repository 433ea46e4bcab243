"""The table of profiles, as days with no period missing or repeated."""

import datetime
import functools
import re
import zoneinfo
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from derbid.grid import limits
from derbid.grid.errors import InputError, Problem, bad_input, listing, refuse
from derbid.market import Day
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.tables import Table, column_key, read_table

COLUMN = "time"

_ISO_FIX = "Write the date and time as 2024-01-31 13:00"
_STAMP = re.compile(
    r"(?P<date>.{6,30}?)"
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<rest>[\d:.]+)"
    r" ?(?P<half>[AP]M)? ?(?P<offset>Z|[-+][\d:]+)?)?",
    re.IGNORECASE,
)
_DATE_FORMATS = (
    *(f"%Y{mark}%m{mark}%d" for mark in "-/."),
    *(f"%d{mark}%m{mark}%Y" for mark in "-/."),
    *(f"%m{mark}%d{mark}%Y" for mark in "-/"),
    *("%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%d.%m.%y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y"),
    "%Y年%m月%d日",
)


def read_times(table: Table) -> list[datetime.datetime]:
    """One spelling must fit the whole column, and no other may fit it with another meaning."""
    texts = table.texts(COLUMN)
    with suppress(ValueError):
        return [datetime.datetime.fromisoformat(text) for text in texts]
    stamps = [_STAMP.fullmatch(" ".join(text.split())) for text in texts]
    spelled = {stamp["date"] for stamp in stamps if stamp}
    readings = [_dates(spelled, form) for form in _DATE_FORMATS]
    dates = max(readings, key=len)
    times = [_time(stamp, dates) if stamp else None for stamp in stamps]
    refuse(
        first_few(
            table.problem(position, COLUMN, _why_not(text), _ISO_FIX)
            for position, (text, time) in enumerate(zip(texts, times, strict=True))
            if time is None
        )
    )
    for rival in (reading for reading in readings if len(reading) == len(dates)):
        for position, day in enumerate(stamp["date"] for stamp in stamps if stamp):
            if rival[day] != dates[day]:
                fault = f"{day!r} may mean {dates[day]} or {rival[day]}"
                raise InputError(table.problem(position, COLUMN, fault, _ISO_FIX))
    return [time for time in times if time]


def _dates(texts: set[str], form: str) -> dict[str, datetime.date]:
    dates = {}
    for text in texts:
        with suppress(ValueError):
            dates[text] = datetime.datetime.strptime(text, form).date()
    return dates


def _time(stamp: re.Match[str], dates: dict[str, datetime.date]) -> datetime.datetime | None:
    hour = int(stamp["hour"] or 0)
    if stamp["date"] not in dates or hour > (12 if stamp["half"] else 24):
        return None
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"].upper() == "PM")
    clock = f"{hour % 24:02}:{stamp['rest'] or '00'}{(stamp['offset'] or '').upper()}"
    try:
        time = datetime.datetime.fromisoformat(f"{dates[stamp['date']]}T{clock}")
        return time + datetime.timedelta(days=hour // 24)
    except (ValueError, OverflowError):
        return None


def _why_not(text: str) -> str:
    if not text:
        return "the cell is empty"
    if re.fullmatch(r"\d+([.,]\d+)?", text):
        return f"{text[:40]!r} is a bare number, perhaps a date that has lost its format"
    return f"{text[:40]!r} is not a date and time, spelled like the rest of the column"


_HOUR, _DAY = datetime.timedelta(hours=1), datetime.timedelta(days=1)
_MIDNIGHT = datetime.time()


def rows_by_day(
    table: Table, period_hours: float, findings: Findings
) -> dict[datetime.date | None, list[int]]:
    """The positions of each day's rows, in order. Numbered periods make one day with no date."""
    if table.has("period") and not _has_dates(table):
        days: dict[datetime.date | None, list[int]] = {None: _numbered_rows(table)}
        if (hours := len(table.rows) * period_hours) > 25:
            findings.warn(table.source, f"its one day lasts {hours:g} hours; check period_hours")
    elif table.has("time"):
        step = datetime.timedelta(seconds=round(period_hours * 3600))
        days = dict(_dated_rows(table, step, findings))
    else:
        fault = "there is neither a 'period' nor a 'time' column"
        raise bad_input(table.source, f"row {table.header.number}", fault, "Add one of them")
    if (longest := max(map(len, days.values()))) > limits.DAY_PERIODS:
        fault = f"a day has {longest:,} periods, over the limit of {limits.DAY_PERIODS:,}"
        raise bad_input(table.source, "", fault, "Give several days by a 'time' column")
    return days


def _has_dates(table: Table) -> bool:
    """Beside numbered periods, a time of day such as "13:00" is only a label."""
    return table.has("time") and not re.match(r"\d\d?:\d\d", table.texts("time")[0])


def _numbered_rows(table: Table) -> list[int]:
    periods = table.whole_numbers("period")
    order = sorted(range(len(periods)), key=periods.__getitem__)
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


def _dated_rows(
    table: Table, step: datetime.timedelta, findings: Findings
) -> list[tuple[datetime.date, list[int]]]:
    times = read_times(table)
    for position, time in enumerate(times):
        if (time.tzinfo is None) != (times[0].tzinfo is None):
            fault, fix = "only some times have an offset", "Give one to all or to none"
            raise InputError(table.problem(position, "time", fault, fix))
        if not 1900 <= time.year <= 2200:
            fault, fix = f"the year is {time.year}", "Give a year from 1900 to 2200"
            raise InputError(table.problem(position, "time", fault, fix))
    order = list(range(len(times)))
    if len(set(times)) == len(times):  # Otherwise only the file's order tells which came first.
        order.sort(key=times.__getitem__)
    refuse(first_few(_uneven_steps(table, times, order, step, findings)))

    first, last = times[order[0]], times[order[-1]]
    if len(times) > 2 and (first - step).time() == last.time() == _MIDNIGHT != first.time():
        fault = "the times seem to mark the ends of periods, as the last is midnight"
        raise InputError(table.problem(order[-1], "time", fault, "Give each period's start"))
    days = [(date, list(rows)) for date, rows in groupby(order, lambda row: times[row].date())]
    if len(dict(days)) < len(days):
        fault = "the local date goes back and forth"
        raise bad_input(table.source, "column time", fault, "Give all times in one time zone")
    if short := [
        date
        for date, rows in days
        if len(rows) * step < _DAY - _HOUR
        or (times[rows[0]].time() != _MIDNIGHT or (times[rows[-1]] + step).time() != _MIDNIGHT)
    ]:
        findings.warn(table.source, f"not from midnight to midnight: {listing(short)}")
    if skipped := [after for (before, _), (after, _) in pairwise(days) if after - before > _DAY]:
        findings.warn(table.source, f"whole days are missing before {listing(skipped)}")
    return days


def _uneven_steps(
    table: Table,
    times: list[datetime.datetime],
    order: list[int],
    step: datetime.timedelta,
    findings: Findings,
) -> Iterator[Problem]:
    clocks = [time.time() for time in times]
    overnight = max(clocks), min(clocks)
    changed: set[datetime.date] = set()
    for previous, position in pairwise(order):
        before, after = times[previous], times[position]
        if after - before == step:
            continue
        # Chosen days need not be adjacent, if each is as complete as the others.
        if after.date() > before.date() and (before.time(), after.time()) == overnight:
            continue
        if after.date() not in changed and _clocks_change(before, after, step):
            changed.add(after.date())
            findings.warn(
                table.source,
                f"{after} follows {before}, which is read as a change of the clocks; "
                "give the times offsets to be sure",
            )
            continue
        fault = (
            f"{after} is repeated"
            if after == before
            else f"{after} comes {(after - before) / _HOUR:g} h after {before}, "
            f"but period_hours is {step / _HOUR:g}"
        )
        fix = "Give one row to each period, in order, or correct period_hours"
        yield table.problem(position, "time", fault, fix)


def _clocks_change(
    before: datetime.datetime, after: datetime.datetime, step: datetime.timedelta
) -> bool:
    """Whether these local times are one `step` apart in some time zone."""
    if before.tzinfo is not None or abs(after - before - step) != _HOUR:
        return False
    for zone in _zones():
        start = before.replace(tzinfo=zone).astimezone(datetime.UTC)
        shown = [time.astimezone(zone).replace(tzinfo=None) for time in (start, start + step)]
        if shown == [before, after]:
            return True
    return False


@functools.cache
def _zones() -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(name) for name in zoneinfo.available_timezones()]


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
