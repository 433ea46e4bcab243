"""periods.csv, put together from the days' folders so that no long run is held in memory."""

import csv
import datetime
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from derbid.agents import Unit
from derbid.grid.network import Floats
from derbid.market import Day, Scenario
from derbid.market.orders import starts_of
from derbid.market.products import PRODUCTS
from derbid.market.tables import Columns, Tabular, columns_of
from derbid.simulations.case import Case
from derbid.simulations.results.files import as_number, as_text, from_text
from derbid.simulations.terms import MOST_LISTED_UNITS

_MOST_NOTED = 500_000  # numbers
_MARKET = [f"{product}_{part}" for part in ("price", "mw") for product in PRODUCTS]
_SALES = [f"{product}_mw" for product in PRODUCTS]
_STATE = ["p_mw", "stored_mwh"]


def grouped(units: Sequence[Unit]) -> dict[str, list[Unit]]:
    """Each unit under its name, or if there are too many to list, all of a kind under that."""
    groups: dict[str, list[Unit]] = {}
    for unit in units:
        key = unit.kind if len(units) > MOST_LISTED_UNITS else unit.name
        groups.setdefault(key, []).append(unit)
    return groups


class PeriodTable:
    """One aggregator's rows. Days that were noted need not be read from their folders again."""

    def __init__(self, case: Case) -> None:
        self._case, self._groups = case, grouped(case.aggregator.units)
        groups = enumerate(self._groups.values())
        self._places = {unit.name: place for place, own in groups for unit in own}
        self._noted: dict[datetime.date | None, Columns] = {}
        self._room = _MOST_NOTED

    def note(self, day: Day, tables: Mapping[str, Tabular]) -> None:
        """Take a day's figures from the tables that were just written, while there is room."""
        self._noted.pop(day.date, None)
        if self._room > 0:
            own = self._noted[day.date] = self._columns(day, lambda name: columns_of(tables[name]))
            self._room -= len(own) * day.periods

    def rows(self, folders: Iterable[tuple[Day, Path]]) -> Iterator[list[str]]:
        """The header, and then a row for each period of these played days."""
        for count, (day, folder) in enumerate(folders):
            columns = self._noted.get(day.date) or self._columns(day, partial(_read, folder))
            if not count:
                header = list(columns)
                yield ["start", "day", "period", *map(as_text, header)]
            missing, date = np.full(day.periods, np.nan), str(day.date)
            numbers = np.array([columns.get(name, missing) for name in header]).T + 0.0
            timed = zip(starts_of(day), numbers.tolist(), strict=True)
            for period, (start, row) in enumerate(timed, 1):
                cells = [repr(value) if value == value else "" for value in row]
                yield [start.isoformat(), date, str(period), *cells]

    def _columns(self, day: Day, table: Callable[[str], Columns]) -> Columns:
        (market,) = _summed(table("market"), _MARKET, day)
        (sales,) = _summed(table("sales"), _SALES, day)
        columns = dict(zip(_MARKET, market, strict=True))
        columns |= {f"delivered_{name}": mw for name, mw in zip(_SALES, sales, strict=True)}
        for key, name in self._case.connection.columns().items():
            if key.endswith("_mw"):
                happened = self._case.happening(day)
                columns[key] = (happened.day if happened else day).profile(name)
        states = _summed(table("schedule"), _STATE, day, self._places)
        for name, (p_mw, stored) in zip(self._groups, states, strict=True):
            columns[f"{name}.p_mw"] = p_mw
            if not np.isnan(stored).all():
                columns[f"{name}.stored_mwh"] = stored
        return columns


def _read(folder: Path, table: str) -> Columns:
    with (folder / f"{table}.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    kinds: dict[str, Callable[[str], object]] = {"period": int, "scenario": str, "unit": from_text}
    return {
        name: np.array(
            list(map(kinds.get(name, as_number), cells)), object if name == "unit" else None
        )
        for name, cells in zip(header, zip(*rows, strict=True), strict=True)
    }


def _summed(
    table: Columns, columns: Sequence[str], day: Day, places: Mapping[str, int] | None = None
) -> Floats:
    """By the place of each unit, or for all together, then by column and period.

    It is NaN where no row has a number. No reserve is called.
    """
    rows = table["scenario"] == Scenario.NORMAL.label if "scenario" in table else slice(None)
    values = np.array([table[column][rows] for column in columns], dtype=float)
    groups = np.array([places[unit] for unit in table["unit"][rows]] if places else 0)
    shape = groups.max() + 1, len(columns), day.periods
    at = groups, np.arange(len(columns))[:, None], table["period"][rows] - 1
    bins = np.ravel_multi_index(at, shape)[known := ~np.isnan(values)]
    counts, sums = (np.bincount(bins, each, math.prod(shape)) for each in (None, values[known]))
    return np.where(counts, sums, np.nan).reshape(shape)
