"""How a downloaded table is laid out: which rows count, and which columns tell the time."""

import datetime
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import permutations
from typing import NamedTuple

import attrs
import numpy as np

from derbid.grid.errors import InputError, Problem, bad_input, listing, refuse
from derbid.simulations.inputs import times
from derbid.simulations.inputs.clocks import zone_named
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.tables import Cell, Row, Table, column_key
from derbid.simulations.inputs.times import DAY, HOUR, Seconds


@attrs.frozen(kw_only=True)
class ProfileFile:
    """An entry of `profiles` in a case file. Only `file` is always needed.

    Attributes:
        time: The column of times, or several such as date and hour.
        stamps: Whether a time is the "start" or the "end" of its period.
        select: The rows to keep, as the value that each of these columns must hold.
        timezone: The zone whose dates make the days.
        written_in: The zone of times that have no offset, if it is not `timezone`.
        date_order: "dmy", "mdy" or "ymd".
        sheet: The sheet of a workbook.
        header: The names of the columns, if the file has none.
        values: The name of the profile in a table of days by hours.
        rename: A new name for each of these columns.
        scale: A factor for each of these columns, by its new name.
    """

    file: str
    time: str | tuple[str, ...] = ()
    stamps: str | None = None
    select: dict[str, str | float] = attrs.Factory(dict)
    timezone: str | None = None
    written_in: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    header: tuple[str, ...] = ()
    values: str | None = None
    rename: dict[str, str] = attrs.Factory(dict)
    scale: dict[str, float] = attrs.Factory(dict)

    def __attrs_post_init__(self) -> None:
        for key, choices in (("stamps", ("start", "end")), ("date_order", times.DATE_ORDERS)):
            if (value := getattr(self, key)) not in (None, *choices):
                fix = f"Give one of {listing(map(repr, choices))}"
                raise bad_input("", key, f"{value!r} is not possible", fix)
        for key in ("timezone", "written_in"):
            if name := getattr(self, key):
                zone_named(name, key)

    @property
    def time_columns(self) -> tuple[str, ...]:
        return (self.time,) if isinstance(self.time, str) else self.time

    def for_columns(self, names: Iterable[object]) -> "ProfileFile":
        """The keys for a DataFrame in the file's place: just the zone, if it is unlike it."""
        named = {column_key(name) for name in (*self.time_columns, *self.select, *self.rename)}
        if not self.header and named <= {column_key(str(name)) for name in names}:
            return self
        return ProfileFile(file=self.file, timezone=self.timezone)


def add_key(key: str) -> str:
    """The fix that asks for one more key."""
    return f"Add {key} to the file's entry in profiles"


def arrange(table: Table, entry: ProfileFile) -> Table:
    """The selected rows, with every column under the name by which the case knows it."""
    names = [name or f"column {n}" for n, name in enumerate(table.names, 1)]
    table = attrs.evolve(table, header=Row(table.header.number, list(names)))
    for column, wanted in entry.select.items():
        texts = table.texts(column)
        text = wanted if isinstance(wanted, str) else f"{wanted:.15g}"
        kept = {other for other in set(texts) if column_key(other) == column_key(text)}
        if not kept:
            fix = f"Select one of {listing(dict.fromkeys(texts), most=40)}"
            raise bad_input(table.source, f"column {column}", f"no row holds {text!r}", fix)
        table = table.only(position for position, text in enumerate(texts) if text in kept)
    refuse(table.no_column(old) for old in entry.rename if not table.has(old))
    new = {column_key(old): name for old, name in entry.rename.items()}
    renamed: list[Cell] = [new.get(column_key(name), name) for name in names]
    return attrs.evolve(table, header=Row(table.header.number, renamed))


def choices(table: Table, moments: Seconds) -> Problem | None:
    """What to select, if the table holds several series that share their `moments`."""
    found = {}
    distinct = len(np.unique(moments))
    if 2 * len(moments) < 3 * distinct:
        return None
    for name in _unique_names(table):
        texts = table.texts(name)
        values = list(dict.fromkeys(texts))
        # A label comes back at many times, and parts the rows of each.
        parted = len(set(zip(texts, moments.tolist(), strict=True)))
        if 2 * parted >= 3 * distinct and 2 * len(values) <= len(texts):
            found[name] = values
    worded = {
        name: values for name, values in found.items() if re.search(r"[^-\d.,]", "".join(values))
    }
    if not found:
        return None
    found = worded or dict([min(found.items(), key=lambda item: len(item[1]))])
    name, values = next(iter(found.items()))
    listed = "; ".join(f"{name} is one of {listing(v, most=40)}" for name, v in found.items())
    fault = f"it holds several rows for each time, in which {listed}"
    fix = add_key(f'select = {{ "{name}" = "{values[0]}" }}')
    return Problem(file=table.source, field="", fault=fault, fix=fix)


_NUMBERED = re.compile(r"(?:[^\W\d]+[ _.]?)?(\d{1,4})(?:\.0+)? ?(?:([bx*])|[ah])?", re.IGNORECASE)
_QUARTER = re.compile(r"H(\d\d?)Q([1-4])", re.IGNORECASE)
_FEWEST_HOURS = 23


def is_wide(table: Table) -> bool:
    """Whether there is a column for each period of the day, or one for each date."""
    dated = sum(map(times.is_dated, table.names))
    if dated > 1:
        return True
    return len(_period_columns(table)) >= _FEWEST_HOURS and not _Columns.of(table).tell_periods


def lacks_header(table: Table) -> bool:
    """Whether the row that was taken for the header is one of dates and numbers."""
    names = [name for name in table.names if not name.startswith("column ")]
    return bool(names) and all(times.is_dated(n) or re.fullmatch(r"[-\d.,: ]+", n) for n in names)


def lengthen(table: Table, profile: str) -> Table:
    """A wide table with a row for each period, and its values in the column `profile`."""
    across = [name for name in table.names if times.is_dated(name)]
    if len(across) > 1:
        header = ["hour", "date"]
        down = table.texts(table.names[0])
    else:
        header, across = ["date", "hour"], _period_columns(table)
        titled = [text for text in table.title if times.is_dated(text)]
        if dates := _Columns.of(table).dates:
            down = table.texts(dates[0])
        elif len(set(titled)) == 1:
            down = titled[:1] * len(table.rows)
        else:
            fault = "it has a column for each period, but none of dates"
            raise bad_input(table.source, f"row {table.header.number}", fault, "Add one")
    if not all(times.is_time_of_day(n) or n[0] in "hH" for n in across) and len(across) > 26:
        header = [name.replace("hour", "period") for name in header]
    labels = [
        name for name in _unique_names(table) if name not in across and _is_label(table, name)
    ]
    wanted = set(across)
    indices = [index for index, name in enumerate(table.names) if name in wanted]
    rows = [
        Row(
            row.number,
            [
                first,
                table.names[index],
                *row.cells[index : index + 1],
                *[""] * (index >= len(row.cells)),
                *rest,
            ],
        )
        for row, first, *rest in zip(table.rows, down, *map(table.texts, labels), strict=True)
        for index in indices
    ]
    return attrs.evolve(
        table, header=Row(table.header.number, [*header, profile, *labels]), rows=rows
    )


def _is_label(table: Table, name: str) -> bool:
    text = table.texts(name)[0]
    return text[:1].isalpha() and not times.is_dated(text) and not _words(name) & _HOURS


def _period_columns(table: Table) -> list[str]:
    if len(clocks := [name for name in table.names if times.is_time_of_day(name)]) >= _FEWEST_HOURS:
        return clocks
    numbered = {
        name: int(match[1])
        for name in table.names
        if (match := _NUMBERED.fullmatch(name)) and not name.startswith("column ")
    }
    return list(numbered) if set(numbered.values()) >= set(range(1, _FEWEST_HOURS + 1)) else []


def _unique_names(table: Table) -> list[str]:
    pairs = zip(table.names, table.keys, strict=True)
    return [name for name, key in pairs if table.keys.count(key) == 1]


def _words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    return set(re.findall(r"[^\W\d_]+", spaced)) | set(re.findall(r"start|end(?=time|ing)", spaced))


_HOURS = {
    "hour",
    "hours",
    "hr",
    "he",
    "h",
    "hora",
    "ora",
    "heure",
    "stunde",
    "uur",
    "godzina",
    "小时",
}
_PERIODS = {"period", "periodo", "período", "periode", "interval", "sp", "mtu", "slot", "quarter"}
_PERIODS |= {"time", "時刻コード", "时段"}
_MINUTES = {"minute", "minutes"}
_ENDS = {"end", "ending", "he", "to", "bis", "until", "fin", "fine"}
_STARTS = {"start", "starting", "begin", "beginning", "from", "von"}
_CALENDAR = (
    {"year", "yr", "jahr", "año", "ano", "anno", "année", "年"},
    {"month", "mo", "monat", "mes", "mese", "mois", "月"},
    {"day", "dy", "tag", "día", "dia", "giorno", "jour", "日"},
)
_SAMPLE = 60


class _Columns(NamedTuple):
    """The columns that could tell the time, by what they hold."""

    stamps: list[str]
    dates: list[str]
    clocks: list[str]
    counts: list[str]
    calendar: list[str]

    @classmethod
    def of(cls, table: Table) -> "_Columns":
        rows = len(table.rows)
        spread = np.linspace(0, rows - 1, _SAMPLE).astype(int).tolist()
        sample = table.only(sorted({*range(min(rows, _SAMPLE)), *spread}))
        columns = cls([], [], [], [], [])
        parts: dict[int, str] = {}
        for name in _unique_names(table):
            texts, words = (
                [" ".join(str(c).split()).removesuffix(".0") for c in sample.cells(name)],
                _words(name),
            )
            half = len(texts) / 2
            if sum(map(times.is_dated, texts)) >= half:
                (columns.stamps if times.has_varying_clock(texts) else columns.dates).append(name)
            elif all(map(times.is_unix_time, texts)) and re.search(
                r"time|date|unix|epoch", name.lower()
            ):
                columns.stamps.append(name)
            elif sum(map(times.is_time_of_day, texts)) >= half:
                columns.clocks.append(name)
            elif sum(bool(_NUMBERED.fullmatch(t) or _QUARTER.fullmatch(t)) for t in texts) >= half:
                if words & (_HOURS | _PERIODS | _MINUTES):
                    columns.counts.append(name)
                parts |= {n: name for n, known in enumerate(_CALENDAR) if words & known}
        if len(set(parts.values())) == len(_CALENDAR):
            columns.calendar.extend(parts[n] for n in sorted(parts))
        return columns

    @property
    def tell_periods(self) -> bool:
        named = [name for name in self.counts if not _NUMBERED.fullmatch(name)]
        return bool(self.stamps or self.clocks or named)

    def readings(self) -> Iterator[list[tuple[str, ...]]]:
        """The ways to tell the time, in groups, from the most direct to the least."""
        days: list[tuple[str, ...]] = [(name,) for name in self.dates]
        if self.calendar and not days:
            days = [tuple(self.calendar)]
        yield [(name,) for name in self.stamps]
        yield [(*day, name) for day in days for name in self.clocks]
        yield [(*day, name) for day in days for name in self.counts]
        pairs = [pair for pair in permutations(self.counts, 2) if _words(pair[0]) & _HOURS]
        yield [(*day, *pair) for day in days for pair in pairs]
        yield days


def find_time_columns(table: Table, entry: ProfileFile) -> tuple[str, ...]:
    """The columns that tell the time, or none if there are no dates."""
    if entry.time_columns:
        refuse(table.no_column(name) for name in entry.time_columns if not table.has(name))
        return entry.time_columns
    columns = _Columns.of(table)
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
    readings = [r for r in readings if not _words(r[-1]) & _ENDS] or readings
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
    words = _words(name)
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
        step: If periods are numbered, their length. `clocks` then adds up those lengths.
    """

    column: str
    dates: Seconds
    clocks: Seconds
    offsets: Seconds | None = None
    zone: datetime.tzinfo | None = None
    ends: bool | None = None
    step: int | None = None


def read_stamps(
    table: Table,
    columns: tuple[str, ...],
    entry: ProfileFile,
    period: int | None,
    findings: Findings,
) -> Stamps:
    """Read the `columns` that tell the time. `period` is the case's, in seconds, if it has one."""
    kinds = _Columns.of(table)
    dated = {column_key(name) for name in (*kinds.stamps, *kinds.dates)}
    first, *rest = sorted(columns, key=lambda name: column_key(name) not in dated)
    if column_key(first) not in dated and len(columns) >= len(_CALENDAR):
        written, rest = _calendar_dates(table, columns[:3]), list(columns[3:])
    else:
        written = times.read_dated(table, first, entry.date_order, findings)
    column = rest[-1] if rest else first
    zone = zone_named(entry.written_in, "written_in") if entry.written_in else None
    if re.search(r"\btimes? (?:is |are )?in UTC(?! ?[-+])", " ".join(table.title), re.IGNORECASE):
        zone = zone or (datetime.UTC if column_key(column) == "time" else None)
    words = _words(rest[0] if rest else first)
    ends = True if words & _ENDS else False if words & _STARTS else None
    stamps = Stamps(
        column=column,
        dates=written.dates,
        clocks=written.clocks,
        offsets=None if rest else written.offsets,
        zone=zone or _zone_in(column) or _zone_in(first),
        ends=entry.stamps == "end" if entry.stamps else ends,
    )
    intervals = written.intervals
    if len(rest) == 1 and times.is_time_of_day(table.texts(column)[0]):
        clocks, intervals = times.read_times_of_day(table, column)
        stamps = attrs.evolve(stamps, clocks=clocks)
    elif rest:
        return _numbered(table, rest, stamps, period)
    if intervals:
        return attrs.evolve(stamps, ends=False)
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
        rising = (clocks[midnights - 2] < clocks[midnights - 1]) & (
            clocks[midnights - 1] == clocks.max()
        )
        if (rising & (dates[midnights - 1] == dates[midnights])).all():
            clocks[midnights] = DAY
    closed = clocks.max() == DAY and clocks.min() > 0
    return attrs.evolve(
        stamps, clocks=clocks, ends=True if closed and stamps.ends is None else stamps.ends
    )


def _calendar_dates(table: Table, columns: tuple[str, ...]) -> times.Written:
    named = [next((name for name in columns if _words(name) & part), "") for part in _CALENDAR]
    parts = list(zip(*map(table.whole_numbers, named if all(named) else columns), strict=True))
    midnights = {}
    for year, month, day in dict.fromkeys(parts):
        try:
            if not 1900 <= year <= 2200:
                raise ValueError(year)
            midnights[year, month, day] = (
                datetime.datetime(year, month, day) - times.EPOCH
            ).days * DAY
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


def _numbered(table: Table, columns: list[str], stamps: Stamps, period: int | None) -> Stamps:
    """Hours or periods that are counted within a date, perhaps with the parts of each hour."""
    if len(columns) > 2:
        fault = f"{listing(columns)} are too many to tell the time of day"
        raise bad_input(table.source, "", fault, "Give a date, an hour and at most a part of it")
    counts = read_counts(table, columns[0])
    if len(columns) == 1 and counts.max() >= 2300 and (counts % 100 < 60).all():  # 0030 to 2400
        clocks = counts // 100 * HOUR + counts % 100 * 60
        return _with_closing_midnights(attrs.evolve(stamps, clocks=clocks))
    from_zero = counts.min() == 0 or (
        stamps.ends is False and counts.max() < 24 and _words(columns[0]) & _HOURS
    )
    if counts.min() == 0 and stamps.ends:
        from_zero = False
    counts = counts + bool(from_zero)
    hourly = len(columns) == 2 or (_words(columns[0]) & _HOURS and counts.max() <= 25)
    if _QUARTER.fullmatch(table.texts(columns[0])[0]):
        step: int | None = HOUR // 4
    else:
        step = HOUR if hourly else _STEPS.get(int(counts.max()), period)
    if not step:
        fault = f"periods up to {counts.max()} do not tell how long each is"
        raise bad_input(table.source, f"column {columns[0]}", fault, "Add period_hours to the case")
    ends = counts * step
    if len(columns) == 2:
        parts = read_counts(table, columns[1])
        if _words(columns[1]) & _MINUTES:
            return _with_closing_midnights(
                attrs.evolve(
                    stamps,
                    clocks=ends - HOUR + parts * 60,
                    ends=True if parts.max() == 60 else stamps.ends if from_zero else None,
                )
            )
        parts = parts + (parts.min() == 0)
        step = HOUR // int(parts.max())
        ends = ends - HOUR + parts * step
    return attrs.evolve(stamps, clocks=ends, ends=True, step=step)


def read_counts(table: Table, column: str) -> Seconds:
    """Numbers of periods, such as 3, "HE 3", "3B", or "H1Q3" for a day's third quarter."""
    texts, counts = table.texts(column), {}
    for text in set(texts):
        if match := _QUARTER.fullmatch(text):
            counts[text] = 4 * (int(match[1]) - 1) + int(match[2])
        elif match := _NUMBERED.fullmatch(text):
            counts[text] = int(match[1])
    refuse(
        first_few(
            table.problem(at, column, f"{text[:40]!r} numbers no period", "Give a whole number")
            for at, text in enumerate(texts)
            if text not in counts
        )
    )
    return np.array([counts[text] for text in texts])
