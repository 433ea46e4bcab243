"""Time zones, and the days on which their clocks change."""

import datetime
import functools
import re
import zoneinfo
from collections import Counter
from typing import NamedTuple

from derbid.grid.validation import bad_input
from derbid.simulations.inputs.tables.times import DAY, HOUR, offset_seconds, shown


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


def _offset(zone: datetime.tzinfo, time: datetime.datetime) -> int:
    return int((zone.utcoffset(time) or datetime.timedelta()).total_seconds())


@functools.lru_cache(maxsize=4096)
def _changes_anywhere(midnight: int) -> list[Change]:
    counts = Counter(change_in(zone, midnight) for zone in _zones())
    return [change for change, _ in counts.most_common() if abs(change.shift) == HOUR]


@functools.cache
def _zones() -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(name) for name in sorted(zoneinfo.available_timezones())]
