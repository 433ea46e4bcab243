"""The rows of one table, placed within local days of 23, 24 or 25 hours."""

import datetime
import functools
from collections.abc import Iterator
from itertools import pairwise

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from derbid.grid import limits
from derbid.grid.validation import InputError, Problem, bad_input, refuse, too_many
from derbid.simulations.inputs.clocks import (
    DAY,
    HOUR,
    NO_CHANGE,
    Change,
    Seconds,
    change_in,
    offset_before,
    possible_changes,
    shown,
)
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.tables.layouts import choices
from derbid.simulations.inputs.tables.profile_file import add_key
from derbid.simulations.inputs.tables.stamps import Stamps
from derbid.simulations.inputs.tables.table import Table

Flags = NDArray[np.bool_]

# So many equal steps in a row, over half a day, are a resolution and not a run of gaps.
_STEADY_ROWS = 12


@attrs.frozen(kw_only=True, eq=False)
class DayRows:
    """One table's rows on one date. Times are the seconds that have passed since midnight.

    Attributes:
        positions: The rows in the table, in order of time.
        starts: When each begins.
        ends: When each ends.
        steps: The table's resolution at each.
        span: The part of the day that the table should cover.
        offset: From UTC as the day begins, if it is known.
    """

    midnight: int
    positions: Seconds
    starts: Seconds
    ends: Seconds
    steps: Seconds
    span: tuple[int, int]
    change: Change = NO_CHANGE
    offset: int | None = None

    def time(self, elapsed: int) -> datetime.datetime:
        """What the clocks show then, with the offset if it is known."""
        time, changed = shown(self.midnight + self.change.clock(elapsed)), elapsed >= self.change.at
        if self.offset is None:
            return (
                time.replace(fold=1)
                if changed and elapsed < self.change.at - self.change.shift
                else time
            )
        return time.replace(tzinfo=_fixed_zone(self.offset + self.change.shift * changed))


@functools.cache
def _fixed_zone(offset: int) -> datetime.timezone:
    """Times that share theirs are quick to make, and to send to a worker."""
    return datetime.timezone(datetime.timedelta(seconds=offset))


@attrs.frozen(kw_only=True)
class Timeline:
    """Places a table's rows.

    Attributes:
        blank: The rows that hold no value. Some tables have such rows for hours that do not exist.
        zone: The zone whose dates make the days, if the case names one.
        period: The case's period in seconds, if it has one.
        alone: Whether it is the case's only table.
    """

    table: Table
    stamps: Stamps
    blank: Flags
    zone: datetime.tzinfo | None
    period: int | None
    alone: bool
    findings: Findings

    def days(self) -> dict[int, DayRows]:
        """The rows of each date, by its midnight, in order."""
        stamps = self.stamps
        written, moments = stamps.dates + stamps.clocks, stamps.moments
        check_days(len(np.unique(stamps.dates)), self.table.source)
        if problem := choices(self.table, moments):
            raise InputError(problem)
        # Only the file's order tells which of two equal times came first.
        rows = np.arange(len(moments))[:: -1 if stamps.newest_first else 1]
        rows = rows[np.argsort(moments[rows], kind="stable")]
        steps = self._steps(moments[rows]) if stamps.steps is None else stamps.steps[rows]
        starts = self._starts(written[rows], steps, rows)
        if stamps.offsets is not None:
            days = self._by_offset(rows, starts, steps, stamps.offsets[rows])
        else:
            days = list(self._by_clock(rows, starts, steps))
            if self.zone and stamps.zone and stamps.zone != self.zone:
                self._refuse_overlaps(days)
                instants = [d.midnight + d.starts - (d.offset or 0) for d in days]
                days = self._in_zone(
                    np.concatenate([day.positions for day in days]),
                    np.concatenate(instants),
                    np.concatenate([day.steps for day in days]),
                    self.zone,
                )
        if not days:
            raise bad_input(self.table.source, "", "it has no period with a value", "Fill it in")
        self._refuse_overlaps(days)
        return {day.midnight: day for day in _spanned(days)}

    def _steps(self, moments: Seconds) -> Seconds:
        """The resolution at each row, which may change, as from hours to quarters."""
        distinct, index = np.unique(moments, return_inverse=True)
        if len(distinct) == 1:
            return np.full(len(moments), self.period or HOUR)
        daily = np.diff(distinct).min() >= DAY - HOUR
        if self.period and daily and (self.alone or self.stamps.clocks.any()):
            # These are chosen periods, one of each day.
            return np.full(len(moments), self.period)
        gaps = np.diff(distinct)[:: -1 if self.stamps.ends else 1]
        values, counts = np.unique(gaps, return_counts=True)
        usual = int(values[counts.argmax()])
        if usual > DAY or (self.period and counts.max() <= len(gaps) / 2 and self.period in values):
            usual = self.period or min(int(values[0]), DAY)
        if HOUR < usual < DAY - HOUR and DAY % usual and usual != self.period and len(values) > 1:
            self._doubt_spacing(usual)
        run = np.cumsum(np.diff(gaps, prepend=0) != 0)
        length = np.bincount(run)[run]
        steady = (length >= _STEADY_ROWS) & (length * gaps >= DAY // 2) & (gaps <= DAY)
        known = pd.Series(np.append(np.where(steady, gaps, np.nan), np.nan))
        steps: Seconds = known.ffill().bfill().fillna(usual).to_numpy().astype(np.int64)
        return steps[:: -1 if self.stamps.ends else 1][index]

    def _doubt_spacing(self, step: int) -> None:
        """Rows that are uneven only over night may be a part of each day, or a tariff."""
        stamps, source = self.stamps, self.table.source
        fault = f"its rows are unevenly spaced, and {step / HOUR:g} h do not divide a day"
        dates, clocks = np.unique([stamps.dates, stamps.clocks], axis=1)
        uneven = (np.diff(clocks) % step)[np.diff(dates) == 0].any()
        if uneven or step * np.unique(dates, return_counts=True)[1].max() > DAY:
            fix = "Add a column with the end of each row"
            raise bad_input(source, f"column {stamps.column}", fault, fix)
        note = "each is taken to last that long; if wrong, add a column with the end of each row"
        self.findings.warn(source, f"{fault}, yet {note}")

    def _starts(self, written: Seconds, steps: Seconds, rows: Seconds) -> Seconds:
        first, last = written[0] % DAY, written[-1] % DAY
        if self.stamps.ends is None and len(written) > 2 and first == steps[0] and last == 0:
            fault = "the times seem to mark the ends of periods, as the last is midnight"
            fix = add_key('stamps = "end", or "start" if they do not,')
            raise InputError(self._problem(rows[-1], fault, fix))
        past = written % steps
        if past[0] and (past == past[0]).all() and HOUR % steps[0] == 0:
            note = f"each time, such as {shown(written[0])}, stands for the period that it falls in"
            self.findings.warn(self.table.source, note)
            return written - past
        return written - steps if self.stamps.ends else written

    def _by_offset(
        self, rows: Seconds, starts: Seconds, steps: Seconds, offsets: Seconds
    ) -> list[DayRows]:
        instants = starts - offsets
        if self.zone:
            return self._in_zone(rows, instants, steps, self.zone)
        if self.stamps.ends:  # An end that falls on a change of the clocks has the new offset.
            follows = np.append(False, np.diff(instants) == steps[:-1])
            offsets = np.where(follows, np.roll(offsets, 1), offsets)
            starts = instants + offsets
        changes: dict[int, Change] = {}
        for at in np.flatnonzero(np.diff(offsets)):
            shift, end = int(offsets[at + 1] - offsets[at]), int(starts[at] + steps[at])
            midnight = (end - (shift < 0)) // DAY * DAY
            if midnight in changes or starts[at + 1] // DAY < starts[at] // DAY:
                fault = "the offset goes back and forth"
                raise InputError(self._problem(rows[at + 1], fault, add_key('timezone = "..."')))
            if starts[at + 1] // DAY * DAY == midnight:
                changes[midnight] = Change(end - midnight, shift)
        days = []
        for midnight, part in _dates(starts):
            change = changes.get(midnight, NO_CHANGE)
            offset = int(offsets[part][-1]) - change.shift
            elapsed = instants[part] + offset - midnight
            days.append(_day(midnight, rows[part], elapsed, steps[part], change, offset))
        return days

    def _in_zone(
        self, rows: Seconds, instants: Seconds, steps: Seconds, zone: datetime.tzinfo
    ) -> list[DayRows]:
        def local(seconds: Seconds) -> Seconds:
            times = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone).tz_localize(None)
            return times.to_numpy("datetime64[s]").astype(np.int64)

        # Where a row straddles midnight, as hours of UTC do in India, each date gets its part.
        starts = local(instants)
        before = DAY - starts % DAY
        split = np.flatnonzero((before < steps) & (steps <= HOUR))
        lengths = steps.copy()
        lengths[split] = before[split]
        lengths = np.insert(lengths, split + 1, (steps - before)[split])
        instants = np.insert(instants, split + 1, (instants + before)[split])
        rows, steps = (np.insert(array, split + 1, array[split]) for array in (rows, steps))
        days = []
        for midnight, part in _dates(local(instants)):
            offset = offset_before(zone, midnight)
            elapsed = instants[part] + offset - midnight
            day = _day(
                midnight, rows[part], elapsed, steps[part], change_in(zone, midnight), offset
            )
            if len(split):
                ends = elapsed + lengths[part]
                day = attrs.evolve(day, ends=ends, span=(day.span[0], int(ends[-1])))
            days.append(day)
        return days

    def _by_clock(self, rows: Seconds, starts: Seconds, steps: Seconds) -> Iterator[DayRows]:
        zone, counted = self.stamps.zone or self.zone, self.stamps.counted
        if self.zone and not self.stamps.zone and not counted:
            note = f"its times have no offset, and are read as those of {self.zone}"
            self.findings.warn(self.table.source, f'{note}; if wrong, add written_in = "UTC"')
        # A 25th hour belongs to the date beside it.
        dates = self.stamps.dates[rows] if counted else starts
        order = np.argsort(dates // DAY, kind="stable")
        rows, starts, steps, dates = rows[order], starts[order], steps[order], dates[order]
        for midnight, part in _dates(dates):
            clocks = starts[part] - midnight
            spare = self.blank[rows[part]] & ((clocks >= DAY) | (np.diff(clocks, prepend=-1) == 0))
            if spare.all():
                continue
            kept, clocks, lengths = rows[part][~spare], clocks[~spare], steps[part][~spare]
            change, elapsed = self._fit(midnight, kept, clocks, int(lengths[0]), zone)
            order = np.argsort(elapsed, kind="stable")[(elapsed < 0).sum() :]
            if len(order):
                offset = offset_before(zone, midnight) if zone else None
                yield _day(midnight, kept[order], elapsed[order], lengths[order], change, offset)

    def _fit(
        self, midnight: int, rows: Seconds, clocks: Seconds, step: int, zone: datetime.tzinfo | None
    ) -> tuple[Change, Seconds]:
        """The day's change of the clocks, and each row's start, or -1 if the clocks skip it."""
        filled = clocks[~self.blank[rows]]
        odd = (np.diff(filled) != step).any() or (step <= HOUR and len(filled) * step != DAY)
        for change in possible_changes(zone, midnight) if zone or odd else ():
            elapsed = self._under(change, clocks, self.blank[rows], step, certain=zone is not None)
            if elapsed is not None:
                if zone is None:
                    note = f"{shown(midnight).date()} has {24 - change.shift // HOUR} hours"
                    note += ", which is read as a change of the clocks; add timezone to be sure"
                    self.findings.warn(self.table.source, note)
                return change, elapsed
            if zone:
                fault = (
                    f"its times ignore the change of clocks in {zone} on {shown(midnight).date()}"
                )
                fix = add_key('written_in = "UTC", or the zone that they are in, such as "UTC+1",')
                raise InputError(self._problem(rows[0], fault, fix))
        if self.stamps.counted and clocks[-1] >= DAY:
            fault = f"it lies beyond the 24 hours of {shown(midnight).date()}"
            raise InputError(self._problem(rows[-1], fault, "Number each date's periods from 1"))
        return NO_CHANGE, clocks

    def _under(
        self, change: Change, clocks: Seconds, blank: Flags, step: int, *, certain: bool
    ) -> Seconds | None:
        """Each row's start, if the rows show this change or, where it is `certain`, allow it."""
        at, shift = change
        filled = clocks[~blank]
        if step > HOUR:
            elapsed = np.array([change.elapsed(int(clock)) for clock in clocks])
            return elapsed if certain or (np.diff(elapsed) == step).all() else None
        if self.stamps.counted and np.array_equal(filled, np.arange(0, DAY - shift, step)):
            return np.where(clocks < DAY - shift, clocks, -1)
        if self.stamps.counted and clocks[-1] >= DAY:
            return clocks if shift < 0 else None
        again = np.diff(clocks, prepend=-1) == 0
        # The end of the last period before a change is written by the old clock or by the new.
        for edge in (at, at - step) if self.stamps.ends else (at,):
            if shift > 0:
                skipped = (edge <= clocks) & (clocks < edge + shift)
                beside = (edge <= 0 or edge - step in clocks) and edge + shift in clocks
                if blank[skipped].all() and (beside or certain):
                    return np.where(skipped, -1, clocks - shift * (clocks >= edge))
            else:
                twice = (edge + shift <= clocks) & (clocks < edge)
                if again.any() and twice[again].all() and 2 * again.sum() == twice.sum():
                    return np.where(again | (clocks >= edge), clocks - shift, clocks)
        if certain and shift < 0 and not again.any():
            # One pass of the repeated hour is missing, which leaves a gap.
            return np.where(clocks >= at, clocks - shift, clocks)
        return None

    def _refuse_overlaps(self, days: list[DayRows]) -> None:
        problems = []
        for day in days:
            for at in np.flatnonzero(day.starts[1:] < day.ends[:-1])[:1]:
                before, after = (day.time(int(start)) for start in day.starts[at : at + 2])
                fault = f"{after} is repeated"
                if hours := (day.starts[at + 1] - day.starts[at]) / HOUR:
                    fault = f"{after} comes {hours:g} h after {before}, "
                    fault += f"but other rows are {day.steps[at] / HOUR:g} h apart"
                fix = "Give one row to each period, or keep one series with the key select"
                problems.append(self._problem(day.positions[at + 1], fault, fix))
        refuse(first_few(problems))

    def _problem(self, position: int, fault: str, fix: str) -> Problem:
        return self.table.problem(int(position), self.stamps.column, fault, fix)


def check_days(days: int, source: str) -> None:
    if days > limits.DAYS:
        raise too_many(source, days, "days", limits.DAYS)


def _dates(times: Seconds) -> Iterator[tuple[int, slice]]:
    """Each date's midnight, and its part of the sorted `times`."""
    edges = [0, *(np.flatnonzero(np.diff(times // DAY)) + 1).tolist(), len(times)]
    for first, last in pairwise(edges):
        yield int(times[first]) // DAY * DAY, slice(first, last)


def _day(
    midnight: int,
    rows: Seconds,
    starts: Seconds,
    steps: Seconds,
    change: Change,
    offset: int | None,
) -> DayRows:
    ends = starts + steps
    if change.shift and steps[0] > HOUR:  # Blocks of hours follow the clock.
        ends = np.append(
            np.where(np.diff(starts) - steps[:-1] == -change.shift, starts[1:], ends[:-1]), ends[-1]
        )
        ends[-1] = change.elapsed(change.clock(int(starts[-1])) + int(steps[-1]))
    span = int(starts[0]), int(ends[-1])
    return DayRows(
        midnight=midnight,
        positions=rows,
        starts=starts,
        ends=ends,
        steps=steps,
        span=span,
        change=change,
        offset=offset,
    )


def _spanned(days: list[DayRows]) -> Iterator[DayRows]:
    """Each day should cover the hours that the others do. The table may start and end at any."""
    opens = min(day.change.clock(day.span[0]) if day.span[0] else 0 for day in days)
    closes = min(max(day.change.clock(day.span[1] - 1) + 1 for day in days), DAY)
    for before, day, after in zip([None, *days], days, [*days[1:], None], strict=False):
        start, end = day.span
        if before and not _adjoin(before, day):
            start = min(start, day.change.elapsed(opens))
        if after and not _adjoin(day, after):
            end = max(end, day.change.elapsed(closes))
        yield attrs.evolve(day, span=(start, end))


def _adjoin(day: DayRows, after: DayRows) -> bool:
    return day.midnight + day.span[1] + day.change.shift == after.midnight + after.span[0]
