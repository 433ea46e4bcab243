"""The column of times, in ISO 8601 or another usual spelling."""

import datetime
import re
from contextlib import suppress

from derbid.grid.errors import InputError, refuse
from derbid.simulations.inputs.findings import first_few
from derbid.simulations.inputs.table import Table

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
