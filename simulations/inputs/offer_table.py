"""A table of offers, each for the whole day or for one period."""

import datetime
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from derbid.grid import limits
from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem, bad_input, listing, refuse
from derbid.market import Day, Offer
from derbid.simulations.inputs.clocks import DAY, HOUR, shown
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.offers import OfferList
from derbid.simulations.inputs.tables import times
from derbid.simulations.inputs.tables.table import Table, read_table

_TIMING = ("date", "time", "period")
_RESERVES = {"up_max_mw": "up_price", "down_max_mw": "down_price"}
OFFER_COLUMNS = [*attrs.fields_dict(Offer), "time"]

# A date and a period. None stands for all.
When = tuple[datetime.date | None, int | None]


@attrs.frozen
class OfferTable:
    """The table, and its columns other than those of time, by the fields of `Offer`."""

    table: Table
    columns: dict[str, list[Any]]
    findings: Findings

    @classmethod
    def read(cls, source: Path | pd.DataFrame, findings: Findings, *, nodal: bool) -> Self:
        """Only in a `nodal` market do offers have a bus."""
        table = read_table(source, "offers DataFrame", OFFER_COLUMNS, findings)
        if unread := [key for key in table.keys if key and key not in OFFER_COLUMNS]:
            findings.warn(table.source, f"these columns are left out: {listing(unread)}")
        faults = Findings()
        columns: dict[str, list[Any]] = {}
        for name in ("p_max_mw", "energy_price"):
            with faults.catch():
                columns[name] = table.numbers(name)
        with faults.catch():
            columns |= {"bus": table.whole_numbers("bus")} if nodal else {}
        with faults.catch():
            columns |= text_columns(table)
        for size, price in _RESERVES.items():
            with faults.catch():
                columns |= _reserve(table, size, price)
        faults.raise_problems()
        return cls(table, columns, findings)

    @property
    def profiles(self) -> list[str]:
        """The profiles that the offers follow."""
        return [name for name in dict.fromkeys(self.columns.get("profile", ())) if name]

    def calendar(self) -> pd.DataFrame:
        """A row for each period that the offers name: the profiles of a case that needs none."""
        table = self.table
        names = [name for name in _TIMING if table.has(name)]
        rows = dict.fromkeys(row for row in zip(*map(table.texts, names), strict=True) if all(row))
        if names in (["period"], ["time"], ["time", "period"]) and not any(
            times.is_dated(row[0]) for row in rows
        ):
            return pd.DataFrame({"period": range(1, max(len(rows), 1) + 1)})
        return pd.DataFrame(list(rows), columns=names) if rows else pd.DataFrame({"period": [1]})

    def offers(self, days: Sequence[Day]) -> OfferList:
        """The offers that hold on these days. With no days, their times are not checked."""
        table, faults = self.table, Findings()
        offers, positions = [], []
        timing = (
            self.timing(days) if days else [[(None, row + 1)] for row in range(len(table.rows))]
        )
        for position, (whens, *cells) in enumerate(
            zip(timing, *self.columns.values(), strict=True)
        ):
            fields = dict(zip(self.columns, cells, strict=True))
            try:
                for date, period in whens:
                    offers.append(Offer(**fields, date=date, period=period))
                    positions.append(position)
            except InputError as error:
                for problem in error.problems:
                    faults.add(problem, table.source, table.place(position, ""))
        refuse(first_few(faults.problems))
        if not offers:
            fault = f"none of its offers holds from {days[0].date} to {days[-1].date}"
            raise bad_input(table.source, "", fault, "Give offers for the days of the profiles")
        self.note_outside(timing)
        return OfferList(
            table.source, tuple(offers), tuple(table.place(at, "") for at in positions)
        )

    def note_outside(self, timing: Sequence[Sequence[When]]) -> None:
        table = self.table
        if outside := [table.rows[at].number for at, whens in enumerate(timing) if not whens]:
            note = f"offers for times outside the profiles are left out, in rows {listing(outside)}"
            self.findings.warn(table.source, note)

    def timing(self, days: Sequence[Day]) -> list[list[When]]:
        """When each row holds. Rows that say the same are worked out once."""
        table = self.table
        if not (names := [name for name in _TIMING if table.has(name)]):
            return [[(None, None)]] * len(table.rows)
        written = list(zip(*map(table.texts, names), strict=True))
        first = dict(zip(reversed(written), reversed(range(len(written))), strict=True))
        distinct = sorted(first.values())
        calendar = _Calendar(days, table.only(distinct), self.findings)
        repeats, meant, offers = Counter(written), {}, 0
        for at, whens in zip(distinct, calendar.whens(), strict=True):
            meant[written[at]] = whens
            offers += len(whens) * repeats[written[at]]
            if offers > limits.TABLE_ROWS:
                fault = f"its times of day make over {limits.TABLE_ROWS:,} offers on all days"
                raise bad_input(table.source, "column time", fault, "Give each a period instead")
        return [meant[texts] for texts in written]


def text_columns(table: Table) -> dict[str, list[Any]]:
    """Those of name, profile and side that the table has."""
    columns: dict[str, list[Any]] = {}
    if table.has("name"):
        table.refuse_totals("name", "offer")
        columns["name"] = table.texts("name")
    if table.has("profile"):
        columns["profile"] = [text or None for text in table.texts("profile")]
    if table.has("side"):
        columns["side"] = [text.casefold() or "sell" for text in table.texts("side")]
    return columns


def _reserve(table: Table, size: str, price: str) -> dict[str, list[float]]:
    """An empty size is none, and then needs no price."""
    if not table.has(size):
        refuse([table.no_column(size)] if table.has(price) else [])
        return {}
    sizes = table.numbers_or_nan(size)
    table.refuse_cells(size, (at for at in _unread(sizes) if table.cell(at, size) != ""))
    columns = {size: np.nan_to_num(sizes).tolist()}
    if table.has(price):
        prices = table.numbers_or_nan(price)
        needed = (at for at in _unread(prices) if sizes[at] > 0 or table.cell(at, price) != "")
        table.refuse_cells(price, needed)
        columns[price] = np.nan_to_num(prices).tolist()
    return columns


def _unread(values: Floats) -> list[int]:
    return np.flatnonzero(np.isnan(values)).tolist()


@attrs.frozen
class _Calendar:
    """Finds the periods of the case's days that a table's dates, times and periods mean."""

    days: Sequence[Day]
    table: Table
    findings: Findings

    def whens(self) -> Iterator[list[When]]:
        dates = {at: time.date() for at, time in self._stamps("date").items()}
        periods, clocks = self._periods(), self._clocks()
        dated = self.days[0].starts is not None
        # Beside numbered periods of a day with no date, times are only labels.
        stamps = self._stamps("time", skipping=clocks) if dated or not periods else {}
        if not dated and (stamps or len(set(dates.values())) > 1):
            fault, fix = "the profiles have no dates", "Give them times, or give the offers periods"
            raise bad_input(self.table.source, f"column {'time' if stamps else 'date'}", fault, fix)
        by_date = {day.date: day for day in self.days}
        for at in range(len(self.table.rows)):
            date = dates.get(at) if dated else None
            if date is not None and date not in by_date:
                yield []
            elif at in stamps and (stamps[at].tzinfo or at not in periods):
                yield self._at_time(at, stamps[at], by_date)
            elif at in periods:
                date = stamps[at].date() if at in stamps else date
                days = [by_date[date]] if date in by_date else self.days
                if periods[at] > (most := max(day.periods for day in days)):
                    fault = f"there is no period {periods[at]} in a day of {most}"
                    raise InputError(self.table.problem(at, "period", fault, "Count them from 1"))
                yield [(date, periods[at])] if date is None or date in by_date else []
            elif at in clocks:
                yield self._at_clock(at, clocks[at], [by_date[date]] if date else self.days)
            else:
                yield [(date, None)]

    def _filled(self, column: str) -> list[int]:
        texts = self.table.texts(column) if self.table.has(column) else []
        return [at for at, text in enumerate(texts) if text]

    def _periods(self) -> dict[int, int]:
        rows = self._filled("period")
        numbers = self.table.only(rows).whole_numbers("period") if rows else []
        return dict(zip(rows, numbers, strict=True))

    def _clocks(self) -> dict[int, int]:
        rows = [
            at
            for at in self._filled("time")
            if times.is_time_of_day(str(self.table.cell(at, "time")))
        ]
        clocks = times.read_times_of_day(self.table.only(rows), "time")[0].tolist() if rows else []
        return dict(zip(rows, clocks, strict=True))

    def _stamps(self, column: str, skipping: Container[int] = ()) -> dict[int, datetime.datetime]:
        if not (rows := [at for at in self._filled(column) if at not in skipping]):
            return {}
        written = self._written(self.table.only(rows), column)
        if (written.clocks >= DAY).any():
            at, fix = rows[written.clocks.argmax()], "Give the time at which each period starts"
            raise InputError(self.table.problem(at, column, "no period starts at 24:00", fix))
        stamps = list(map(shown, written.dates + written.clocks))
        if written.offsets is not None:
            zones = (
                datetime.timezone(datetime.timedelta(seconds=s)) for s in written.offsets.tolist()
            )
            stamps = [time.replace(tzinfo=zone) for time, zone in zip(stamps, zones, strict=True)]
        return dict(zip(rows, stamps, strict=True))

    def _written(self, table: Table, column: str) -> times.Written:
        """Whether the day or the month comes first shows in which dates the case has."""
        known, fitting = {day.date for day in self.days}, {}
        for order in times.DATE_ORDERS:
            with suppress(InputError):
                written = times.read_dated(table, column, order, self.findings)
                if known.issuperset(shown(day).date() for day in set(written.dates.tolist())):
                    fitting[written.dates.tobytes()] = written
        if len(fitting) == 1:
            return next(iter(fitting.values()))
        return times.read_dated(table, column, None, self.findings)

    def _at_time(
        self, at: int, time: datetime.datetime, by_date: dict[datetime.date | None, Day]
    ) -> list[When]:
        known = bool(time.tzinfo and self.days[0].starts and self.days[0].starts[0].tzinfo)
        if not known and time.utcoffset() == datetime.timedelta():
            fault, fix = "it is in UTC, but the profiles' zone is not known", "Give them a timezone"
            raise InputError(self.table.problem(at, "time", fault, fix))
        near = (by_date.get(time.date() + datetime.timedelta(days=n)) for n in (-1, 0, 1))
        found: list[When] = []
        for day in filter(None, near):
            starts = [start if known else start.replace(tzinfo=None) for start in day.starts or ()]
            own = time if known else time.replace(tzinfo=None)
            found += [(day.date, n) for n, start in enumerate(starts, 1) if start == own]
            if not found and starts[0] < own < starts[-1] + datetime.timedelta(
                hours=day.period_hours
            ):
                raise InputError(self._between_periods(at, day))
        if len(found) > 1:
            fault = f"{time} comes twice, as the clocks go back"
            fix = "Give the offers a date and a period, or give offsets here and in the profiles"
            raise InputError(self.table.problem(at, "time", fault, fix))
        return found

    def _at_clock(self, at: int, clock: int, days: Sequence[Day]) -> list[When]:
        found: list[When] = []
        for day in days:
            step = round(day.period_hours * HOUR)
            clocks = [t.hour * HOUR + t.minute * 60 + t.second for t in day.starts or ()]
            clocks = clocks or list(range(0, day.periods * step, step))
            found += [(day.date, n) for n, start in enumerate(clocks, 1) if start == clock]
        if not found:
            raise InputError(self._between_periods(at, days[0]))
        if len(found) == len(self.days) and len({period for _, period in found}) == 1:
            return [(None, found[0][1])]
        return found

    def _between_periods(self, at: int, day: Day) -> Problem:
        fault = f"no period of {day.period_hours:g} h starts at {self.table.cell(at, 'time')}"
        return self.table.problem(at, "time", fault, "Give a period's start, or set period_hours")
