"""periods.csv, which is put together from the days' folders so that no run is held in memory."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from derbid.agents import Unit
from derbid.grid.network import Floats
from derbid.market import Day, Scenario
from derbid.market.orders import starts_of
from derbid.market.products import PRODUCTS
from derbid.simulations.case import Case
from derbid.simulations.results.files import as_number, as_text
from derbid.simulations.terms import MOST_LISTED_UNITS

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


def period_rows(case: Case, folders: Iterable[tuple[Day, Path]]) -> Iterator[list[str]]:
    """The header, and then a row for each period of these played days of one aggregator."""
    groups = grouped(case.aggregator.units)
    places = {as_text(u.name): place for place, own in enumerate(groups.values()) for u in own}
    limits = {k: name for k, name in case.connection.columns().items() if k.endswith("_mw")}
    for count, (day, folder) in enumerate(folders):
        market, sales = (
            _summed(folder, "market", _MARKET, day),
            _summed(folder, "sales", _SALES, day),
        )
        states = _summed(folder, "schedule", _STATE, day, places)
        columns = dict(zip(_MARKET, market[0], strict=True))
        columns |= {f"delivered_{name}": mw for name, mw in zip(_SALES, sales[0], strict=True)}
        for key, name in limits.items():
            columns[key] = (happened.day if (happened := case.happening(day)) else day).profile(
                name
            )
        for name, (p_mw, stored) in zip(groups, states, strict=True):
            columns[f"{name}.p_mw"] = p_mw
            if not np.isnan(stored).all():
                columns[f"{name}.stored_mwh"] = stored
        if not count:
            header = list(columns)
            yield ["start", "day", "period", *map(as_text, header)]
        numbers = np.array([columns.get(n, np.full(day.periods, np.nan)) for n in header]).T + 0.0
        for period, (start, row) in enumerate(
            zip(starts_of(day), numbers.tolist(), strict=True), 1
        ):
            cells = (repr(value) if value == value else "" for value in row)
            yield [start.isoformat(), str(day.date), str(period), *cells]


def _summed(
    folder: Path, table: str, columns: Sequence[str], day: Day, places: dict[str, int] | None = None
) -> Floats:
    """By the place of each unit, or for all together, then by column and period.

    It is NaN where no row has a number. No reserve is called.
    """
    with (folder / f"{table}.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    if "scenario" in header:
        at, normal = header.index("scenario"), Scenario.NORMAL.label
        rows = [row for row in rows if row[at] == normal]
    cells = dict(zip(header, zip(*rows, strict=True), strict=True))
    values = np.array([list(map(as_number, cells[column])) for column in columns])
    groups = np.array([places[unit] for unit in cells["unit"]] if places else 0)
    bins, known = groups * day.periods + np.array(cells["period"], dtype=int) - 1, ~np.isnan(values)
    size = (groups.max() + 1) * day.periods
    sums = [
        np.where(
            np.bincount(bins, given, size), np.bincount(bins[given], each[given], size), np.nan
        )
        for each, given in zip(values, known, strict=True)
    ]
    return np.array(sums).reshape(len(columns), -1, day.periods).transpose(1, 0, 2)
