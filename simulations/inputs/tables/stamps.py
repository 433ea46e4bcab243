"""Which columns of a table tell the time, and what they say for each row."""

import datetime
import re
from collections.abc import Iterator, Mapping
from itertools import permutations
from typing import NamedTuple

import attrs
import numpy as np

from derbid.grid.validation import InputError, bad_input, listing, refuse
from derbid.simulations.inputs.clocks import DAY, EPOCH, HOUR, Seconds, zone_named
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.tables import times
from derbid.simulations.inputs.tables.profile_file import ProfileFile, add_key
from derbid.simulations.inputs.tables.table import Table, column_key

NUMBERED = re.compile(r"(?:[^\W\d]+[ _.]?)?(\d{1,4})(?:\.0+)? ?(?:([bx*])|[ah])?", re.IGNORECASE)
QUARTER = re.compile(r"(?:H|Hour)[ _]?(\d\d?)[AB]?[ _]?Q([1-4])", re.IGNORECASE)
HOUR_WORDS = {"hour", "hours", "hr", "he", "h"}
HOUR_WORDS |= {"hora", "ora", "heure", "stunde", "uur", "godzina", "小时"}
_PERIOD_WORDS = {
    "period",
    "periodo",
    "período",
    "periode",
    "interval",
    "sp",
    "mtu",
    "slot",
    "quarter",
}
_PERIOD_WORDS |= {"time", "時刻コード", "时段"}
_MINUTE_WORDS = {"minute", "minutes"}
END_WORDS = {"end", "ending", "he", "to", "bis", "until", "fin", "fine", "ende", "till"}
_START_WORDS = {"start", "starting", "begin", "beginning", "from", "von", "anfang"}
_CALENDAR_WORDS = (
    {"year", "yr", "jahr", "año", "ano", "anno", "année", "年"},
    {"month", "mo", "monat", "mes", "mese", "mois", "月"},
    {"day", "dy", "tag", "día", "dia", "giorno", "jour", "日"},
)
_TIME_WORDS = HOUR_WORDS.union(_PERIOD_WORDS, _MINUTE_WORDS, *_CALENDAR_WORDS)
_SAMPLE = 60
_SHORT_NUMBERS = re.compile(r"(?:-?\d{1,7}(?:[.,]\d+)?(?: |$))*+")


def heading_words(name: str) -> set[str]:
    """The words of a column's name, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    return set(re.findall(r"[^\W\d_]+", spaced)) | set(re.findall(r"start|end(?=time|ing)", spaced))


def numbers_a_period(text: str) -> bool:
    return bool(NUMBERED.fullmatch(text) or QUARTER.fullmatch(text))


class TimeColumns(NamedTuple):
    """The columns that could tell the time, by what they hold."""

    stamps: list[str]
    dates: list[str]
    clocks: list[str]
    counts: list[str]
    calendar: list[str]

    @classmethod
    def of(cls, table: Table) -> "TimeColumns":
        rows = len(table.rows)
        spread = np.linspace(0, rows - 1, _SAMPLE).astype(int).tolist()
        sample = table.only(sorted({*range(min(rows, _SAMPLE)), *spread}))
        columns = cls([], [], [], [], [])
        parts: dict[int, str] = {}
        for name in table.unique_names:
            texts = [" ".join(str(cell).split()).removesuffix(".0") for cell in sample.cells(name)]
            words, timely = heading_words(name), re.search(r"time|date|unix|epoch", name.lower())
            half = len(texts) / 2
            if not (timely or words & _TIME_WORDS) and _SHORT_NUMBERS.fullmatch(" ".join(texts)):
                continue
            if sum(map(times.is_dated, texts)) >= half:
                (columns.stamps if times.has_varying_clock(texts) else columns.dates).append(name)
            elif timely and all(map(times.is_unix_time, texts)):
                columns.stamps.append(name)
            elif sum(map(times.is_time_of_day, texts)) >= half:
                columns.clocks.append(name)
            elif sum(map(numbers_a_period, texts)) >= half:
                if words & (HOUR_WORDS | _PERIOD_WORDS | _MINUTE_WORDS):
                    columns.counts.append(name)
                parts |= {n: name for n, known in enumerate(_CALENDAR_WORDS) if words & known}
        if len(set(parts.values())) == len(_CALENDAR_WORDS):
            columns.calendar.extend(parts[n] for n in sorted(parts))
        return columns

    @property
    def tell_periods(self) -> bool:
        named = [name for name in self.counts if not numbers_a_period(name)]
        return bool(self.stamps or self.clocks or named)

    def readings(self) -> Iterator[list[tuple[str, ...]]]:
        """The ways to tell the time, in groups, from the most direct to the least."""
        days: list[tuple[str, ...]] = [(name,) for name in self.dates]
        if self.calendar and not days:
            days = [tuple(self.calendar)]
        yield [(name,) for name in self.stamps]
        yield [(*day, name) for day in days for name in self.clocks]
        yield [(*day, name) for day in days for name in self.counts]
        pairs = [
            pair for pair in permutations(self.counts, 2) if heading_words(pair[0]) & HOUR_WORDS
        ]
        yield [(*day, *pair) for day in days for pair in pairs]
        yield days


def find_time_columns(table: Table, entry: ProfileFile) -> tuple[str, ...]:
    """The columns that tell the time, or none if there are no dates."""
    if entry.time_columns:
        refuse(table.no_column(name) for name in entry.time_columns if not table.has(name))
        stamped = set(map(column_key, TimeColumns.of(table).stamps))
        start_and_end = stamped.issuperset(map(column_key, entry.time_columns))
        return entry.time_columns[:1] if start_and_end else entry.time_columns
    columns = TimeColumns.of(table)
    if table.has("time"):
        named = table.names[table.keys.index("time")]
        if named in columns.stamps or not any(columns):
            return ("time",)
    groups = [group for group in columns.readings() if group]
    if sum(map(len, groups)) > 1:
        # Dates of publication and the like tell fewer rows apart.
        texts = {name: table.cells(name) for group in groups for names in group for name in names}
        told = {
            r: len(set(zip(*map(texts.__getitem__, r), strict=True))) for g in groups for r in g
        }
        groups = [[r for r in group if told[r] >= 0.9 * max(told.values())] for group in groups]
    readings = next(filter(None, groups), [])
    readings = [r for r in readings if not heading_words(r[-1]) & END_WORDS] or readings
    readings = [r for r in readings if not heading_words(r[0]) & END_WORDS] or readings
    in_utc = bool(entry.timezone)
    readings = [r for r in readings if (_zone_in(r[-1]) == datetime.UTC) == in_utc] or readings
    if len(readings) == 2 and _follows(table, readings[0][-1], readings[1][-1]):
        return readings[0]
    if len(readings) > 1:
        options = [f'"{r[0]}"' if len(r) == 1 else str(list(r)).replace("'", '"') for r in readings]
        fault = f"the time could be told by {' or by '.join(options[:6])}"
        raise bad_input(
            table.source, f"row {table.header.number}", fault, add_key(f"time = {options[0]}")
        )
    return readings[0] if readings else ()


def _follows(table: Table, start: str, end: str) -> bool:
    """Whether each row's `end` is the next row's `start`, as with a period's two edges."""
    pairs = zip(table.cells(start)[1:], table.cells(end), strict=False)
    return start != end and sum(a == b for a, b in pairs) > 0.9 * (len(table.rows) - 1)


def _zone_in(name: str) -> datetime.tzinfo | None:
    """The zone that a column's name states beyond doubt."""
    if match := re.search(r"(?:UTC|GMT) ?([-+][01]?\d(?::\d\d)?)", name, re.IGNORECASE):
        return zone_named(match[1], name)
    words = heading_words(name)
    if {"cet", "cest"} <= words:
        return zone_named("Europe/Brussels", name)
    return datetime.UTC if words & {"utc", "gmt"} and "bst" not in words else None


@attrs.frozen(kw_only=True, eq=False)
class Stamps:
    """The time of each row, as the table gives it.

    Attributes:
        column: The column to name in messages.
        dates: Each date's midnight.
        clocks: The time of day.
        offsets: From UTC, if the rows give them.
        zone: The zone of the times, if it is stated.
        ends: Whether the times end their periods, or None if nothing says.
        steps: The length of each period, if the table tells it.
        counted: Whether periods are numbered. `clocks` then adds up their lengths.
        until: The ends, as written, if the times are intervals.
    """

    column: str
    dates: Seconds
    clocks: Seconds
    offsets: Seconds | None = None
    zone: datetime.tzinfo | None = None
    ends: bool | None = None
    steps: Seconds | None = None
    counted: bool = False
    until: tuple[str, ...] = ()

    @property
    def moments(self) -> Seconds:
        """In UTC if offsets are given, and otherwise as written."""
        written = self.dates + self.clocks
        return written if self.offsets is None else written - self.offsets

    @property
    def newest_first(self) -> bool:
        moves = np.diff(self.moments)
        return bool(np.sign(moves).sum() < 0 and (moves > 0).mean() < 0.02)

    def only(self, rows: Seconds) -> "Stamps":
        """Those of these rows, which are of a table that does not tell their lengths."""
        offsets = None if self.offsets is None else self.offsets[rows]
        return attrs.evolve(self, dates=self.dates[rows], clocks=self.clocks[rows], offsets=offsets)


def read_stamps(
    table: Table,
    columns: tuple[str, ...],
    entry: ProfileFile,
    period: int | None,
    findings: Findings,
) -> Stamps:
    """Read the `columns` that tell the time. `period` is the case's, in seconds, if it has one."""
    kinds = TimeColumns.of(table)
    dated = {column_key(name) for name in (*kinds.stamps, *kinds.dates)}
    first, *rest = sorted(columns, key=lambda name: column_key(name) not in dated)
    if column_key(first) not in dated and len(columns) >= len(_CALENDAR_WORDS):
        written, rest = calendar_dates(table, columns[:3]), list(columns[3:])
    else:
        written = times.read_dated(table, first, entry.date_order, findings)
    column = rest[-1] if rest else first
    zone = zone_named(entry.written_in, "written_in") if entry.written_in else None
    if re.search(r"\btimes? (?:is |are )?in UTC(?! ?[-+])", " ".join(table.title), re.IGNORECASE):
        zone = zone or (datetime.UTC if column_key(column) == "time" else None)
    words = heading_words(rest[0] if rest else first)
    ends = True if words & END_WORDS else False if words & _START_WORDS else None
    stamps = Stamps(
        column=column,
        dates=written.dates,
        clocks=written.clocks,
        offsets=None if rest else written.offsets,
        zone=zone or _zone_in(column) or _zone_in(first),
        ends=entry.stamps == "end" if entry.stamps else ends,
    )
    until = written.until
    if len(rest) == 1 and times.is_time_of_day(table.texts(column)[0]):
        clocks, until = times.read_times_of_day(table, column)
        stamps = attrs.evolve(stamps, clocks=clocks)
    elif rest:
        return _numbered(table, rest, stamps, period)
    if until:
        return attrs.evolve(stamps, ends=False, until=until)
    if not rest and not entry.timezone and not entry.time and column_key(column) != "time":
        _refuse_days_in_utc(table, stamps, kinds.dates)
    return _with_closing_midnights(stamps)


def _refuse_days_in_utc(table: Table, stamps: Stamps, date_columns: list[str]) -> None:
    """A column of dates that turn at another hour shows that the market's days are not UTC's."""
    if stamps.zone == datetime.UTC or (stamps.offsets is not None and not stamps.offsets.any()):
        for name in date_columns:
            dates = table.texts(name)
            pairs = set(zip(dates, stamps.dates.tolist(), strict=True))
            if len(pairs) > len(set(dates)) >= len(np.unique(stamps.dates)) - 1:
                fault = f"its times are in UTC, but the dates in {name!r} are local"
                fix = add_key('timezone = "Europe/London", or whichever zone is meant,')
                raise bad_input(table.source, f"column {stamps.column}", fault, fix)


def _with_closing_midnights(stamps: Stamps) -> Stamps:
    """Times end their periods if dates close with 24:00, or with a 00:00 that stands for it."""
    dates, clocks = stamps.dates, stamps.clocks.copy()
    midnights = np.flatnonzero(clocks == 0)
    if len(midnights) and midnights[0] > 1:
        last = midnights - 1
        rising = (clocks[last - 1] < clocks[last]) & (clocks[last] == clocks.max())
        if (rising & (dates[last] == dates[midnights])).all():
            clocks[midnights] = DAY
    closed = clocks.max() == DAY and clocks.min() > 0
    return attrs.evolve(
        stamps, clocks=clocks, ends=True if closed and stamps.ends is None else stamps.ends
    )


def calendar_dates(table: Table, columns: tuple[str, ...]) -> times.Written:
    named = [
        next((name for name in columns if heading_words(name) & part), "")
        for part in _CALENDAR_WORDS
    ]
    parts = list(zip(*map(table.whole_numbers, named if all(named) else columns), strict=True))
    midnights = {}
    for year, month, day in dict.fromkeys(parts):
        try:
            if not 1900 <= year <= 2200:
                raise ValueError(year)
            midnight = datetime.datetime(year, month, day)
            midnights[year, month, day] = (midnight - EPOCH).days * DAY
        except (ValueError, OverflowError):
            fault, fix = f"{year}-{month}-{day} is not a date", "Give the year, month and day"
            at = parts.index((year, month, day))
            raise InputError(table.problem(at, columns[-1], fault, fix)) from None
    dates = np.array([midnights[part] for part in parts])
    return times.Written(dates, np.zeros_like(dates))


# The length of a period by the number in a day, which may have an hour more or less.
_STEPS: Mapping[int, int] = {
    hours * HOUR // step: step for step in (60, 300, 600, 900, 1800, HOUR) for hours in (23, 24, 25)
}
_PART_STEPS: Mapping[int, int] = {parts: HOUR // parts for parts in (1, 2, 4, 6, 12, 60)}


def _numbered(table: Table, columns: list[str], stamps: Stamps, period: int | None) -> Stamps:
    """Hours or periods that are counted within a date, perhaps with the parts of each hour."""
    if len(columns) > 2:
        fault = f"{listing(columns)} are too many to tell the time of day"
        raise bad_input(table.source, "", fault, "Give a date, an hour and at most a part of it")
    counts = read_counts(table, columns[0])
    if len(columns) == 1 and counts.max() >= 2300 and (counts % 100 < 60).all():  # 0030 to 2400
        clocks = counts // 100 * HOUR + counts % 100 * 60
        return _with_closing_midnights(attrs.evolve(stamps, clocks=clocks))
    of_hours = bool(heading_words(columns[0]) & HOUR_WORDS)
    if counts.min() == 0:
        from_zero = not stamps.ends
    else:  # A table may start in the course of a day.
        from_zero = of_hours and stamps.ends is False and counts.max() < 24
    counts = counts + from_zero
    hourly = len(columns) == 2 or (of_hours and counts.max() <= 25)
    texts = table.texts(columns[0])
    if quarters := set(filter(QUARTER.fullmatch, set(texts))):
        steps = np.array([HOUR // 4 if text in quarters else HOUR for text in texts])
    elif step := HOUR if hourly else _STEPS.get(int(counts.max()), period):
        steps = _steps_by_date(stamps.dates, counts, step, {} if hourly else _STEPS, DAY + HOUR)
    else:
        fault = f"periods up to {counts.max()} do not tell how long each is"
        raise bad_input(table.source, f"column {columns[0]}", fault, "Add period_hours to the case")
    ends = counts * steps
    if len(columns) == 2:
        parts = read_counts(table, columns[1])
        if heading_words(columns[1]) & _MINUTE_WORDS:
            if not from_zero and counts.max() < 24 and not stamps.ends:
                ends = ends + HOUR  # These are hours of the clock.
            # In "hour ending 1", the minutes 0 to 45 start periods and 15 to 60 end them.
            closing = True if parts.max() == 60 else stamps.ends if from_zero else None
            clocks = ends - HOUR + parts * 60
            return _with_closing_midnights(attrs.evolve(stamps, clocks=clocks, ends=closing))
        parts = parts + (parts.min() == 0)
        finest = max(HOUR // int(parts.max()), 1)
        steps = _steps_by_date(stamps.dates, parts, finest, _PART_STEPS, HOUR)
        ends = ends - HOUR + parts * steps
    return attrs.evolve(stamps, clocks=ends, ends=True, steps=steps, counted=True)


def _steps_by_date(
    dates: Seconds, counts: Seconds, finest: int, steps: Mapping[int, int], span: int
) -> Seconds:
    """The length of each row's period, which may change between dates, as from hours to quarters.

    `steps` gives it by a date's highest count, within at most a `span`. A lone date that counts
    less far than the one before it is cut short, and not coarser.
    """
    midnights, index = np.unique(dates, return_inverse=True)
    highest = np.zeros_like(midnights)
    np.maximum.at(highest, index, counts)
    told = [steps.get(count) for count in highest.tolist()]
    if finest not in told:
        return np.full(len(dates), finest)
    found, step = [], told[0] or finest
    for own, following, count in zip(told, [*told[1:], None], highest.tolist(), strict=True):
        if own and (own < step or own == following):
            step = own
        elif step * count > span:
            step = finest
        found.append(step)
    return np.array(found)[index]


def read_counts(table: Table, column: str) -> Seconds:
    """Numbers of periods, such as 3, "HE 3", "3B", or "H1Q3" for a day's third quarter."""
    texts, counts = table.texts(column), {}
    for text in set(texts):
        if match := QUARTER.fullmatch(text):
            counts[text] = 4 * (int(match[1]) - 1) + int(match[2])
        elif match := NUMBERED.fullmatch(text):
            counts[text] = int(match[1])
    refuse(
        first_few(
            table.problem(at, column, f"{text[:40]!r} numbers no period", "Give a whole number")
            for at, text in enumerate(texts)
            if text not in counts
        )
    )
    return np.array([counts[text] for text in texts])
