"""The periods of a date for which a case has no data yet."""

import datetime
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from derbid.market import Day
from derbid.simulations.inputs import clocks
from derbid.simulations.inputs.clocks import DAY, EPOCH, HOUR, Change

_DAYS_BETWEEN_SAMPLES = 28  # no zone changes its clocks and changes them back within so many


def coming_day(days: Sequence[Day], date: datetime.date, timezone: str | None) -> tuple[Day, str]:
    """A day like the dated `days`, with no values, and a note if its clock had to be guessed.

    Without a `timezone`, the clock is that of most zones that fit those days.
    """
    ordered = sorted(days, key=lambda day: str(day.date))
    like = next((day for day in reversed(ordered) if not _shift(day)), ordered[-1])
    step, periods, starts, note = round(HOUR * like.period_hours), like.periods, None, ""
    if like.starts is not None and abs(step * periods - DAY) > HOUR:  # a part of a day
        starts = tuple(datetime.datetime.combine(date, t.timetz()) for t in like.starts)
    elif like.starts is not None:
        zones = [clocks.zone_named(timezone, "timezone")] if timezone else _fitting_zones(ordered)
        midnight, last = _midnight(date), (ordered[-1].starts or like.starts)[-1].utcoffset()
        votes = Counter(
            (clocks.offset_before(zone, midnight), clocks.change_in(zone, midnight))
            for zone in zones
        )
        usual = round(last.total_seconds()) if last else 0, Change()
        offset, change = max(votes, key=votes.__getitem__, default=usual)
        elapsed = range(0, DAY - change.shift, step)
        starts = tuple(
            _time(midnight, each, change, None if last is None else offset) for each in elapsed
        )
        periods = len(starts)
        if len({(offset * (last is not None), change) for offset, change in votes}) > 1:
            note = (
                f"{date} is taken to have {periods * step / HOUR:g} hours from "
                f"{starts[0].isoformat()}, as in most time zones that fit the data. Give the "
                "profiles a timezone to be sure."
            )
    profiles = pd.DataFrame(np.nan, index=range(periods), columns=like.profiles.columns)
    return Day(profiles=profiles, period_hours=like.period_hours, date=date, starts=starts), note


def _midnight(date: datetime.date) -> int:
    return (date - EPOCH.date()).days * DAY


def _shift(day: Day) -> int:
    """By how many seconds the clocks move forward on a whole day."""
    shift = DAY - round(HOUR * day.period_hours * day.periods)
    return shift if abs(shift) <= HOUR else 0


def _time(midnight: int, elapsed: int, change: Change, offset: int | None) -> datetime.datetime:
    clock = change.clock(elapsed)
    if offset is None:
        return clocks.shown(midnight + clock)
    zone = datetime.timezone(datetime.timedelta(seconds=offset + clock - elapsed))
    return clocks.shown(midnight + clock).replace(tzinfo=zone)


def _fitting_zones(days: Sequence[Day]) -> list[datetime.tzinfo]:
    """Those with the days' offsets and changes. Times that show neither keep a steady clock."""
    changing = [day for day in days if _shift(day)]
    zones: list[datetime.tzinfo] = list(clocks.all_zones())
    if not changing and not any(day.starts and day.starts[0].tzinfo for day in days):
        return []
    for day in (*changing, days[-1], *days[::_DAYS_BETWEEN_SAMPLES]):
        zones = [zone for zone in zones if _fits(zone, day)]
    return zones


def _fits(zone: datetime.tzinfo, day: Day) -> bool:
    assert day.date is not None
    before, after = (clocks.offset_before(zone, _midnight(day.date) + n) for n in (0, DAY))
    offset = day.starts[0].utcoffset() if day.starts else None
    return after - before == _shift(day) and (offset is None or offset.total_seconds() == before)
