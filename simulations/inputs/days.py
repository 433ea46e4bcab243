"""Which rows of the profiles make which day, with no period missing or repeated."""

import datetime
import functools
import re
import zoneinfo
from collections.abc import Iterator
from itertools import groupby, pairwise

from derbid.grid import limits
from derbid.grid.errors import InputError, Problem, bad_input, listing, refuse
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.table import Table
from derbid.simulations.inputs.timestamps import read_times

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
