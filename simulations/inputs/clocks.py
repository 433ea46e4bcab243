"""Times as seconds, time zones, and the days on which their clocks change."""

import datetime
import functools
import re
import zoneinfo
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from derbid.grid.validation import bad_input

# Times are whole seconds. With a date, they count from the start of 1970 on the same clock.
Seconds = NDArray[np.int64]
HOUR, DAY = 3600, 86400
EPOCH = datetime.datetime(1970, 1, 1)
_STEADY = 16 * DAY


class Change(NamedTuple):
    """At `at` seconds after midnight the clocks move by `shift` seconds, forward if positive."""

    at: int = DAY
    shift: int = 0

    def elapsed(self, clock: int) -> int:
        """The time from midnight until the clocks first show `clock`, or pass it."""
        return clock if clock < self.at else max(clock - self.shift, self.at)

    def clock(self, elapsed: int) -> int:
        return elapsed if elapsed < self.at else elapsed + self.shift


NO_CHANGE = Change()


def shown(seconds: float) -> datetime.datetime:
    """The time that many seconds after the start of 1970."""
    return EPOCH + datetime.timedelta(seconds=int(seconds))


def offset_seconds(text: str) -> int:
    """An offset such as "+1", "-05:00" or "", in seconds."""
    match = re.fullmatch(r"([-+])(\d\d?):?(\d\d)?", text)
    return int(f"{match[1]}1") * (int(match[2]) * HOUR + int(match[3] or 0) * 60) if match else 0


def zone_named(name: str, key: str) -> datetime.tzinfo:
    """An IANA zone, or a fixed one such as "UTC+10". `key` is the field to blame."""
    if (match := re.fullmatch(r"(?:UTC|GMT)?([-+][01]?\d(?::?\d\d)?)|UTC", name)) is not None:
        return datetime.timezone(datetime.timedelta(seconds=offset_seconds(match[1] or "")))
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        fix = "Give a name such as 'Europe/Berlin', 'America/Chicago' or 'UTC+10'"
        raise bad_input("", key, f"{name[:40]!r} is not a known time zone", fix) from None


def offset_before(zone: datetime.tzinfo, midnight: int) -> int:
    """The zone's offset from UTC as the day begins, before any change of that day."""
    return _offset(zone, shown(midnight - 1).replace(fold=1))


def change_in(zone: datetime.tzinfo, midnight: int) -> Change:
    before = offset_before(zone, midnight)
    if not (shift := offset_before(zone, midnight + DAY) - before):
        return NO_CHANGE
    for at in range(0, DAY + 1, HOUR // 4):
        instant = shown(midnight + at - before).replace(tzinfo=datetime.UTC)
        if instant.astimezone(zone).utcoffset() != datetime.timedelta(seconds=before):
            break
    return Change(at, shift)


def possible_changes(zone: datetime.tzinfo | None, midnight: int) -> list[Change]:
    """The zone's change on that day. With no zone, those of all zones, the commonest first."""
    if zone is None:
        return _changes_anywhere(midnight)
    return [change for change in [change_in(zone, midnight)] if change.shift]


def likely_change(first: int, last: int, offset: int, shift: int) -> int:
    """When most zones at this `offset` make this `shift`, by their old clock, between two times."""
    moments = Counter(
        midnight + change.at
        for midnight in range(first // DAY * DAY, last + 1, DAY)
        for zone in _moving(midnight, DAY)
        if offset_before(zone, midnight) == offset
        and (change := change_in(zone, midnight)).shift == shift
    )
    return next((at for at, _ in moments.most_common() if first < at), last + 1)


def _offset(zone: datetime.tzinfo, time: datetime.datetime) -> int:
    return int((zone.utcoffset(time) or datetime.timedelta()).total_seconds())


@functools.lru_cache(maxsize=4096)
def _changes_anywhere(midnight: int) -> list[Change]:
    counts = Counter(change_in(zone, midnight) for zone in _moving(midnight, DAY))
    return [change for change, _ in counts.most_common() if abs(change.shift) == HOUR]


@functools.lru_cache(maxsize=256)
def _moving(start: int, span: int) -> list[zoneinfo.ZoneInfo]:
    """The zones whose offset differs after `span`. None changes and goes back in `_STEADY`."""
    if span == _STEADY:
        before, after = _all_offsets(start), _all_offsets(start + span)
        return [zone for zone, a, b in zip(all_zones(), before, after, strict=True) if a != b]
    wider = _moving(start - start % (2 * span), 2 * span)
    return [z for z in wider if offset_before(z, start) != offset_before(z, start + span)]


@functools.lru_cache(maxsize=16)
def _all_offsets(midnight: int) -> list[datetime.timedelta | None]:
    time = shown(midnight - 1).replace(fold=1)
    return [zone.utcoffset(time) for zone in all_zones()]


@functools.cache
def all_zones() -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(name) for name in sorted(zoneinfo.available_timezones())]
