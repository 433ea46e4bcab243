"""Dates and times of day, in the ways that people and programs write them."""

import datetime
import functools
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from derbid.grid import limits
from derbid.grid.validation import InputError, refuse, too_many
from derbid.simulations.inputs.clocks import DAY, EPOCH, HOUR, Seconds, offset_seconds, shown
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.tables.sheets import Row
from derbid.simulations.inputs.tables.table import Table

DATE_ORDERS = ("dmy", "mdy", "ymd")

ISO_FIX = "Write the date and time as 2024-01-31 13:00"

_DATE = (
    r"\d{4}[-/.] ?\d\d?[-/.] ?\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)(?!\d)\.?"
    r"|(?:19|20|21)\d\d[01]\d[0-3]\d|\d{4}年\d\d?月\d\d?日"
    r"|\d\d?[-./ ]*[a-z]{3,9}[-./, ]*(?:\d{4}|\d\d)|[a-z]{3,9}\.? \d\d?,? \d{4}"
)
_CLOCK = r"\d\d?(?:[:.h]?\d\d(?::?\d\d(?:[.,]\d+)?)?)?(?: ?[ap]m)?"
_UNTIL = r" ?(?:[-/~\N{EN DASH}\N{EM DASH}]|to|bis) ?"
_BEFORE_END = re.compile(f"^{_UNTIL}", re.IGNORECASE)
# A letter or star after the clock marks the hour that comes twice.
_STAMP = re.compile(
    rf"(?:[a-z]{{2,9}}\.?,? )??(?P<date>{_DATE})"
    rf"(?:[t :,_]*(?:he ?)?(?P<clock>{_CLOCK})[abx*]?"
    r"(?: ?\(?(?P<label>z|utc|[a-z]{1,4}[tz])\)?)?(?: ?(?P<offset>[-+]\d\d(?::?\d\d)?))?"
    rf"(?P<until>{_UNTIL}(?:(?:{_DATE})[t :,]*)?{_CLOCK}"
    r"(?: ?\(?[a-z]{1,5}\)?)?(?:[-+][\d:]+)?)?)?",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(
    rf"(?P<clock>{_CLOCK})[abx*]?(?P<until>{_UNTIL}{_CLOCK})?(?: ?(?:[abx*h]|uhr))?", re.IGNORECASE
)
_CLOCK_PARTS = re.compile(r"(\d\d?)(?:[:.h]?(\d\d)(?::?(\d\d)(?:[.,]\d+)?)?)? ?([ap]m)?")
_UNIX = re.compile(r"(1[0-8]\d{8})(?:000)?")
_MONTHS = "january february march april may june july august september october november december"


class Written(NamedTuple):
    """A column of dates, or of dates with times, row by row.

    Attributes:
        dates: Each date's midnight.
        clocks: The time of day, which may be 24:00.
        offsets: From UTC, if the cells give them.
        until: What the cells give as each period's end, if they all give one.
    """

    dates: Seconds
    clocks: Seconds
    offsets: Seconds | None = None
    until: tuple[str, ...] = ()


def is_dated(text: str) -> bool:
    stamp = _STAMP.fullmatch(text)
    return bool(stamp and _meanings(stamp["date"]))


def is_unix_time(text: str) -> bool:
    return bool(_UNIX.fullmatch(text))


def holds_a_date(row: Row) -> bool:
    return any(is_dated(" ".join(str(cell).split())) for cell in row.cells)


def has_varying_clock(texts: Iterable[str]) -> bool:
    """Whether dated `texts` differ in their time of day."""
    return len({stamp["clock"] for stamp in map(_STAMP.fullmatch, texts) if stamp}) > 1


def is_time_of_day(text: str) -> bool:
    """Whether `text` is like 13:00, 1 PM or 13 - 14, and unlike a number."""
    match = _TIME_OF_DAY.fullmatch(text)
    return bool(match and (match["until"] or re.search(r"[:hm]", match["clock"].lower())))


def read_times_of_day(table: Table, column: str) -> tuple[Seconds, tuple[str, ...]]:
    """The time of day in each row, and the ends if the cells are intervals, which start then."""
    texts = table.texts(column)
    matches = {text: _TIME_OF_DAY.fullmatch(text) for text in set(texts)}
    clocks = {text: match and _clock(match["clock"]) for text, match in matches.items()}
    _refuse_unread(table, column, [clocks[text] is None for text in texts], "a time of day")
    ends = {text: match["until"] if match else "" for text, match in matches.items()}
    return np.array([clocks[text] for text in texts]), _ends([ends[text] for text in texts])


def read_dated(table: Table, column: str, order: str | None, findings: Findings) -> Written:
    """A column of dates with or without times. `order` is one of `DATE_ORDERS`, if it is known."""
    texts = table.texts(column)
    if all(map(is_unix_time, texts)):
        days, clocks = np.divmod([int(text[:10]) for text in texts], DAY)
        return Written(days * DAY, clocks, np.zeros_like(days))
    stamps = [stamp and stamp.groups("") for stamp in map(_STAMP.fullmatch, texts)]
    _refuse_unread(table, column, [stamp is None for stamp in stamps])
    days_written, times, labels, offsets, ends = zip(*filter(None, stamps), strict=True)
    dates = _dates(table, column, days_written, order, findings)
    clock_of = {time: _clock(time or "0") for time in set(times)}
    _refuse_unread(table, column, [clock_of[time] is None for time in times])
    written = Written(dates, np.array([clock_of[time] for time in times]), None, _ends(ends))
    # In "00:00-01:00", what looks like an offset is the end, if it moves with the start.
    if len(set(offsets)) > 3 and all(offset.startswith("-") for offset in offsets):
        return written._replace(until=_ends(offsets))
    # Names such as CST stand for several zones, so the order of the rows must tell instead.
    if not any(offsets) and {label.upper() for label in labels} - {"", "Z", "UTC", "GMT"}:
        return written
    marked = [bool(offset or label) for offset, label in zip(offsets, labels, strict=True)]
    if not any(marked):
        return written
    if not all(marked):
        fault, fix = "only some times have an offset", "Give one to all or to none"
        raise InputError(table.problem(marked.index(not marked[0]), column, fault, fix))
    seconds = {offset: offset_seconds(offset) for offset in set(offsets)}
    _refuse_unread(table, column, [abs(seconds[offset]) >= DAY for offset in offsets])
    return written._replace(offsets=np.array([seconds[offset] for offset in offsets]))


def _ends(texts: Sequence[str]) -> tuple[str, ...]:
    """The second halves of intervals, without what parts them from the first."""
    if not all(texts):
        return ()
    ends = {text: _BEFORE_END.sub("", text) for text in set(texts)}
    ends |= {text: f"{end}:00" for text, end in ends.items() if re.fullmatch(r"\d\d?", end)}
    return tuple(ends[text] for text in texts)


def _clock(text: str) -> int | None:
    match = _CLOCK_PARTS.fullmatch(
        text.lower().zfill(4) if re.fullmatch(r"\d{3}", text) else text.lower()
    )
    if not match:
        return None
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    if minute > 59 or second > 59 or hour > (12 if match[4] else 24):
        return None
    if match[4]:
        hour = hour % 12 + 12 * (match[4] == "pm")
    return hour * HOUR + minute * 60 + second


def _dates(
    table: Table, column: str, texts: tuple[str, ...], order: str | None, findings: Findings
) -> Seconds:
    """One order of day, month and year must fit all. Of several, that with days in a row wins."""
    if len(distinct := dict.fromkeys(texts)) > limits.DAYS:
        raise too_many(table.source, len(distinct), "dates", limits.DAYS)
    meanings = {text: _meanings(text) for text in distinct}
    readings = [
        {
            text: day
            for text, days in meanings.items()
            if (day := days.get(key, days.get(""))) is not None
        }
        for key in ([order] if order else DATE_ORDERS)
    ]
    readings.sort(key=lambda days: (len(days), _in_a_row(days.values())), reverse=True)
    best, *others = readings
    _refuse_unread(table, column, [text not in best for text in texts])
    for rival in (days for days in others if len(days) == len(best) and days != best):
        text = next(text for text in best if best[text] != rival[text])
        meant, other = shown(best[text]).date(), shown(rival[text]).date()
        key = "date_order = 'dmy', 'mdy' or 'ymd' to an entry of profiles"
        if 2 * (_in_a_row(best.values()) - _in_a_row(rival.values())) < max(len(best) - 1, 1):
            fault, fix = f"{text!r} may mean {meant} or {other}", f"{ISO_FIX}, or add {key}"
            raise InputError(table.problem(texts.index(text), column, fault, fix))
        if meant.year == other.year:
            guess = f"{text!r} is read as {meant}, which puts the days in a row"
            findings.warn(table.source, f"{guess}; if wrong, add {key}")
            break
    for text, day in best.items():
        if not 1900 <= (year := shown(day).year) <= 2200:
            fault, fix = f"the year is {year}", "Give a year from 1900 to 2200"
            raise InputError(table.problem(texts.index(text), column, fault, fix))
    return np.array([best[text] for text in texts])


def _in_a_row(days: Collection[int]) -> int:
    return len({day + DAY for day in days}.intersection(days))


@functools.lru_cache(maxsize=4096)
def _meanings(text: str) -> dict[str, int]:
    """The midnight that `text` means in each order that fits it. The order "" is the only one."""
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    if word := next((part for part in parts if part.isalpha()), None):
        months = [n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(word)]
        orders = {"": "mdy" if word == parts[0] else "dmy"} if months else {}
        parts[parts.index(word)] = str(sum(months))
    elif len(parts[0]) == 4:
        orders = {"": "ymd"}
    elif "." in text:
        orders = {"": "dmy"}
    else:
        orders = {key: key for key in DATE_ORDERS if key != "ymd" or len(parts[-1]) == 2}
    meanings = {}
    for key, order in orders.items():
        with suppress(ValueError):
            digits = dict(zip(order, parts, strict=True))
            year = int(digits["y"])
            if len(digits["y"]) == 2:
                year += 2000 if year < 69 else 1900
            midnight = datetime.datetime(year, int(digits["m"]), int(digits["d"]))
            meanings[key] = (midnight - EPOCH).days * DAY
    return meanings


def _refuse_unread(
    table: Table, column: str, unread: list[bool], wanted: str = "a date and time"
) -> None:
    if any(unread):
        refuse(
            first_few(
                table.problem(position, column, _why_not(text, wanted), ISO_FIX)
                for position, text in enumerate(table.texts(column))
                if unread[position]
            )
        )


def _why_not(text: str, wanted: str) -> str:
    if not text:
        return "the cell is empty"
    if re.fullmatch(r"\d+([.,]\d+)?", text):
        return f"{text[:40]!r} is a bare number, perhaps a date that has lost its format"
    return f"{text[:40]!r} is not {wanted}, spelled like the rest of the column"
