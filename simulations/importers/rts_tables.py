"""The RTS-GMLC tables, wherever they lie in a copy of that repository."""

import datetime
import os
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from derbid.grid.errors import InputError, bad_input, listing, refuse
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.table import Table, read_table

_DATE = ("Year", "Month", "Day")
_HOURS = range(1, 25)
_OWN_FOLDERS = {"sourcedata", "timeseries_data_files"}


class RtsTables:
    """Finds files by name, in the repository's layout or all in one folder."""

    def __init__(self, source: Path, findings: Findings) -> None:
        if not source.is_dir():
            raise bad_input(source, "SOURCE", "this is no folder", "Name a copy of RTS-GMLC")
        self.source = source
        self.findings = findings
        self._paths: dict[str, list[Path]] = {}
        for folder, _, names in os.walk(source):
            for name in names:
                self._paths.setdefault(name.casefold(), []).append(Path(folder, name))

    def find(self, name: str) -> Path:
        found = sorted(self._paths.get(name.casefold(), []))
        # The repository repeats some names among its exports for other tools.
        found = [path for path in found if self._is_original(path)] or found
        if not found:
            fix = "Name the folder RTS_Data, or one that holds all its tables"
            raise bad_input(self.source, name, "there is no such file in it", fix)
        if len(found) > 1:
            raise bad_input(self.source, name, f"there are several: {listing(found)}", "Keep one")
        return found[0]

    def table(self, name: str, columns: Collection[str]) -> Table:
        return read_table(self.find(name), name, columns, self.findings)

    def hourly(self, name: str, columns: Sequence[str], hours: pd.Index | None) -> pd.DataFrame:
        """A series with a row for each hour, by the hour's start. It must cover `hours`."""
        table = self.table(name, [*_DATE, "Period", *columns])
        periods = table.whole_numbers("Period")
        for position, period in enumerate(periods):
            if period not in _HOURS:
                fault, fix = f"{period} is no hour of a day", "Give day-ahead hours, from 1 to 24"
                raise InputError(table.problem(position, "Period", fault, fix))
        starts = _dates(table) + pd.to_timedelta(periods, "h") - pd.Timedelta(hours=1)
        return _covering(
            table, pd.DataFrame({c: amounts(table, c) for c in columns}, starts), hours
        )

    def daily(self, name: str, hours: pd.Index) -> "pd.Series[float]":
        """A series with a row for each day and a column for each hour."""
        table = self.table(name, [*_DATE, *map(str, _HOURS)])
        dates = _dates(table)
        by_hour = (
            pd.DataFrame({"mw": amounts(table, str(hour))}, dates + pd.Timedelta(hours=hour - 1))
            for hour in _HOURS
        )
        return _covering(table, pd.concat(by_hour), hours)["mw"]

    def _is_original(self, path: Path) -> bool:
        folders = {part.casefold() for part in path.relative_to(self.source).parts[:-1]}
        return not folders or bool(folders & _OWN_FOLDERS and "formatteddata" not in folders)


def amounts(table: Table, column: str) -> list[float]:
    """A column of numbers that cannot be negative."""
    numbers = table.numbers(column)
    refuse(
        first_few(
            table.problem(position, column, f"{number:g} is negative", "Give zero or more")
            for position, number in enumerate(numbers)
            if number < 0
        )
    )
    return numbers


def _dates(table: Table) -> pd.DatetimeIndex:
    dates = []
    for position, (year, month, day) in enumerate(
        zip(*map(table.whole_numbers, _DATE), strict=True)
    ):
        try:
            dates.append(datetime.date(year, month, day))
        except (ValueError, OverflowError):
            fault, fix = f"{year}-{month}-{day} is no date", "Correct its Year, Month and Day"
            raise InputError(table.problem(position, "Day", fault, fix)) from None
    return pd.DatetimeIndex(dates)


def _covering(table: Table, series: pd.DataFrame, hours: pd.Index | None) -> pd.DataFrame:
    """The rows for `hours`, which by default are all those of the days that the series has."""
    if hours is None:
        days = pd.DatetimeIndex(series.index).normalize().unique().sort_values()
        hours = pd.Index([day + pd.Timedelta(hours=hour - 1) for day in days for hour in _HOURS])
    for fault, times in (
        ("is there twice", series.index[series.index.duplicated()]),
        ("is missing", hours[~hours.isin(series.index)]),
    ):
        if len(times):
            place = f"{times[0]:%Y-%m-%d}, period {times[0].hour + 1}"
            raise bad_input(table.source, place, f"it {fault}", "Give each hour of the load once")
    return series.loc[hours]
