"""Tables of different dates, columns and resolutions, joined into days."""

import datetime
from itertools import combinations, pairwise

import attrs
import numpy as np
import pandas as pd

from derbid.grid import limits
from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem, bad_input, listing, too_many
from derbid.market import Day
from derbid.simulations.inputs.clocks import DAY, HOUR, Seconds, shown
from derbid.simulations.inputs.findings import Findings
from derbid.simulations.inputs.tables.profile_file import add_key
from derbid.simulations.inputs.tables.table import Table
from derbid.simulations.inputs.tables.timeline import DayRows, check_days


@attrs.frozen(eq=False)
class TimedTable:
    """One table's columns of numbers, with NaN for gaps, and its rows by day."""

    table: Table
    columns: dict[str, Floats]
    days: dict[int, DayRows]


@attrs.frozen
class Join:
    """Tables side by side where their columns differ, and end to end where their dates do."""

    series: list[TimedTable]
    needed: list[str]
    findings: Findings

    def days(self, period: int | None, period_hours: float | None) -> list[Day]:
        """The days, with periods of `period` seconds, or else of the first needed column's."""
        holders = {name: self._holders(name) for one in self.series for name in one.columns}
        leading = holders[self.needed[0]] if self.needed else self.series[:1]
        period = period or min(min(_steps(one)) for one in leading)
        self._check_clocks()
        self._note_resampling(period)
        source, midnights = leading[0].table.source, self._midnights()
        check_days(len(midnights), source)
        # The tables that the case rests on say which periods there are.
        in_use = {one for name in self.needed for one in holders[name]}
        frames, short = [], []
        for midnight in midnights:
            present = [one for one in self.series if midnight in one.days]
            used = [one for one in present if one in in_use]
            rows = [one.days[midnight] for one in used or present]
            clock = max(rows, key=lambda day: (day.offset is not None, day.change.shift != 0))
            edges = _edges(rows, period)
            check_periods(len(edges) - 1, present[0].table.source, "Give a longer period_hours")
            if len(edges) < 2 or (edges[0], edges[-1]) != (0, DAY - clock.change.shift):
                short.append(shown(midnight).date())
            if len(edges) > 1:
                frames.append((clock, edges))
        check_values(sum(len(edges) - 1 for _, edges in frames), len(holders), source)
        names, hours = pd.Index(list(holders)), period_hours or period / HOUR
        days = [self._day(*frame, holders, names, hours) for frame in frames]
        if not days:
            fault = f"its rows fill no period of {period / HOUR:g} h"
            raise bad_input(source, "", fault, "Add rows, or correct period_hours")
        if short:
            self.findings.warn(
                source, f"these days are not from midnight to midnight: {listing(short)}"
            )
        dates = [day.date for day in days if day.date]
        if skipped := [after for before, after in pairwise(dates) if (after - before).days > 1]:
            self.findings.warn(source, f"whole days are missing before {listing(skipped)}")
        return days

    def _holders(self, name: str) -> list[TimedTable]:
        return [one for one in self.series if name in one.columns]

    def _midnights(self) -> list[int]:
        """The dates of the columns in use, from the latest first one to the earliest last one."""
        holders = dict.fromkeys(tuple(self._holders(name)) for name in self.needed)
        covered = [{day for one in tables for day in one.days} for tables in holders]
        covered = covered or [set(self.series[0].days)]
        first, last = max(map(min, covered)), min(map(max, covered))
        every = sorted(set().union(*covered))
        if first > last:
            spans = (
                f"{one.table.source} starts on {shown(min(one.days)).date()}" for one in self.series
            )
            fault = f"the tables share no date: {listing(spans)}"
            raise bad_input("", "profiles", fault, "Give tables of the same dates")
        if outside := [shown(day).date() for day in every if not first <= day <= last]:
            note = f"days that not every table reaches are left out: {listing(outside)}"
            self.findings.warn(self.series[0].table.source, note)
        return [day for day in every if first <= day <= last]

    def _check_clocks(self) -> None:
        """Tables are joined by local time, so they must agree on what that is."""
        fix = add_key('timezone = "Europe/Berlin", or whichever zone the days are in,')
        for one, other in combinations(self.series, 2):
            shared = [(one.days[day], other.days[day]) for day in one.days if day in other.days]
            offsets = {(ours.offset, theirs.offset) for ours, theirs in shared}
            if offsets in ({(0, None)}, {(None, 0)}) or any(
                None not in pair and pair[0] != pair[1] for pair in offsets
            ):
                fault = f"its times may be in another zone than those of {one.table.source}"
                raise bad_input(other.table.source, "", fault, fix)
            for ours, theirs in shared:
                if ours.change.shift != theirs.change.shift:
                    steady, changing = (one, other) if theirs.change.shift else (other, one)
                    self.findings.warn(
                        steady.table.source,
                        f"its clocks do not change on {shown(ours.midnight).date()}, unlike those "
                        f"of {changing.table.source}; if it keeps one offset all year, add "
                        "written_in and timezone",
                    )

    def _note_resampling(self, period: int) -> None:
        for one in self.series:
            for step in sorted(_steps(one) - {period}):
                done = "repeated in" if step % period == 0 else "averaged to"
                note = f"its values for {step / 60:g} minutes are {done} periods of {period / 60:g}"
                self.findings.warn(one.table.source, note)

    def _day(
        self,
        clock: DayRows,
        edges: range,
        holders: dict[str, list[TimedTable]],
        names: pd.Index,
        period_hours: float,
    ) -> Day:
        parts = {
            one: rows
            for one in self.series
            if (rows := one.days.get(clock.midnight)) and rows.change.shift == clock.change.shift
        }
        bounds = [array for rows in parts.values() for array in (rows.starts, rows.ends)]
        tick = int(np.gcd.reduce(np.concatenate([[edges.start, edges.step], *bounds])))
        ticks = np.arange(edges[0], edges[-1], tick)
        positions = {one: _positions(rows, ticks) for one, rows in parts.items()}
        periods = len(edges) - 1
        means, gaps = np.empty((len(holders), periods)), {}
        for place, (name, candidates) in enumerate(holders.items()):
            found = {one: positions[one] for one in candidates if one in positions}
            values, clash = _merged(name, found, len(ticks))
            if clash and name in self.needed:
                raise InputError(clash)
            if clash:
                values[:], gaps[name] = np.nan, clash
            elif (missing := np.isnan(values)).any():
                at = int(missing.argmax())
                gaps[name] = _gap(
                    name,
                    clock.time(int(ticks[at])),
                    {one: int(rows[at]) for one, rows in found.items()},
                    candidates[0],
                )
            means[place] = values if periods == len(ticks) else values.reshape(periods, -1).mean(1)
        return Day(
            profiles=pd.DataFrame(means.T, columns=names.view()),
            period_hours=period_hours,
            date=shown(clock.midnight).date(),
            starts=tuple(map(clock.time, edges[:-1])),
            gaps=gaps,
        )


def _steps(series: TimedTable) -> set[int]:
    return set(np.unique(np.concatenate([day.steps for day in series.days.values()])).tolist())


def _edges(rows: list[DayRows], period: int) -> range:
    """When the day's periods begin, and when the last ends."""
    start, end = min(day.span[0] for day in rows), max(day.span[1] for day in rows)
    if any((day.ends - day.starts != period).any() for day in rows):
        start += -start % period
    # A day of 23 or 25 hours keeps a last period that it does not fill, and so shows the gap.
    if rows[0].change.shift and end == DAY - rows[0].change.shift:
        end += (start - end) % period
    return range(start, end + 1, period)


def _positions(rows: DayRows, ticks: Seconds) -> Seconds:
    """The row that holds at each tick, or -1."""
    at = np.searchsorted(rows.starts, ticks, side="right") - 1
    return np.where((at >= 0) & (ticks < rows.ends[at]), rows.positions[at], -1)


def _merged(
    name: str, found: dict[TimedTable, Seconds], ticks: int
) -> tuple[Floats, Problem | None]:
    """A column from all tables that have it, and the first place where two of them disagree."""
    values = None
    for one, positions in found.items():
        own = np.where(positions >= 0, one.columns[name][positions], np.nan)
        if values is None:
            values = own
            continue
        if (differs := np.abs(own - values) > 0).any():
            at = differs.argmax()
            fault = f"it is {own[at]:g}, but {values[at]:g} at the same time in an earlier table"
            fix = "Remove the overlap, or tell the columns apart by the key rename"
            return values, one.table.problem(int(positions[at]), name, fault, fix)
        values = np.where(np.isnan(values), own, values)
    return np.full(ticks, np.nan) if values is None else values, None


def _gap(
    name: str, time: datetime.datetime, positions: dict[TimedTable, int], holder: TimedTable
) -> Problem:
    when = time.isoformat(" ", "minutes")
    for one, position in positions.items():
        if position >= 0:
            problem = one.table.why_no_number(position, name)
            return attrs.evolve(problem, fault=f"{problem.fault}, so {when} has no value")
    source = next(iter(positions), holder).table.source
    fix = "Add the row, or leave this day out"
    return Problem(
        file=source, field=f"column {name}", fault=f"there is no row for {when}", fix=fix
    )


def check_values(periods: int, profiles: int, source: str) -> None:
    """Refuse so many `periods` on all days together, before they take any room."""
    fix = "Give fewer days or columns, or a longer period_hours"
    if periods > limits.PERIODS:
        raise too_many(source, periods, "periods on all days together", limits.PERIODS, fix)
    if (values := periods * profiles) > limits.PROFILE_VALUES:
        raise too_many(source, values, "values in all periods", limits.PROFILE_VALUES, fix)


def check_periods(periods: int, source: str, fix: str) -> None:
    if periods > limits.DAY_PERIODS:
        fault = f"a day has {periods:,} periods, over the limit of {limits.DAY_PERIODS:,}"
        raise bad_input(source, "", fault, fix)
