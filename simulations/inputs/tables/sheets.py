"""The rows and cells of a CSV file, a workbook or a DataFrame, before any header is known."""

import csv
import datetime
import io
from collections.abc import Collection, Iterable, Iterator
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import attrs
import pandas as pd

from derbid.grid import limits
from derbid.grid.validation import bad_input
from derbid.simulations.inputs.findings import Findings, read_text, suggestion
from derbid.simulations.inputs.tables.workbooks import Uncalculated, read_workbook

# A number that was stored as one, or else text; an empty cell is "".
Cell = float | str


class Row(NamedTuple):
    number: int
    cells: list[Cell]


@attrs.frozen
class Sheet:
    """Rows that are read on demand. `separator` is empty unless they come from text."""

    source: str
    rows: Iterator[Row]
    separator: str = ""


def open_sheets(
    path: Path, findings: Findings, expected: Collection[str], name: str | None = None
) -> list[Sheet]:
    """Each sheet of a workbook, or a text file as each usual separator would split it."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _workbook_sheets(path, name)
    if path.suffix.lower() in (".xls", ".xlsb", ".ods"):
        raise bad_input(path, "", "this kind of workbook is not read", "Save it as .xlsx or .csv")
    text = read_text(path, findings, expected)
    _check_rows(text.count("\n"), path)
    return [Sheet(str(path), _text_rows(text, mark, path), mark) for mark in ",;\t"]


def frame_sheet(frame: pd.DataFrame, source: str) -> Sheet:
    """The header as row 0, then rows from 1. A named index, or one of times, is a column too."""
    timed = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    if timed and "time" not in frame.columns:
        frame = frame.rename_axis("time")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    _check_rows(len(frame), source)
    values = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    return Sheet(source, _numbered([frame.columns, *values], first=0))


def _check_rows(rows: int, source: object) -> None:
    if rows > limits.TABLE_ROWS:
        fault = f"it has {rows:,} rows, over the limit of {limits.TABLE_ROWS:,}"
        raise bad_input(source, "", fault, "Cut it down to what the case needs")


def _text_rows(text: str, separator: str, path: Path) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # A quote that is never closed would swallow the rows below it.
            if reader.line_num > number and any(
                cell.count(separator) > 1 and "\n" in cell for cell in cells
            ):
                raise csv.Error("a quoted cell runs on into the next rows")
            yield Row(number, list(map(str.strip, cells)))
            number = reader.line_num + 1
    except csv.Error as error:
        raise bad_input(path, f"row {number}", str(error), "Check its quotation marks") from None


def _workbook_sheets(path: Path, name: str | None) -> list[Sheet]:
    grids = read_workbook(path)
    if name is not None and name not in grids:
        raise bad_input(path, "", f"it has no sheet {name!r}", suggestion(name, grids))
    sheets = []
    for title in grids if name is None else [name]:
        filled = [row for row in _numbered(grids[title], first=1) if row_width(row)]
        _check_rows(len(filled), path)
        sheets.append(Sheet(f"{path}, sheet {title}", iter(filled)))
    return sheets


def _numbered(rows: Iterable[Iterable[object]], first: int) -> Iterator[Row]:
    return (Row(number, list(map(_cell, row))) for number, row in enumerate(rows, first))


def _cell(value: object) -> Cell:
    if type(value) is float or isinstance(value, Uncalculated):
        return value
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, pd.Period):
        value = value.start_time
    elif isinstance(value, pd.Interval) and isinstance(value.left, datetime.datetime):
        value = value.left
    # Spreadsheets count time in fractions of a day, so filled-down times drift a little.
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value, None) - datetime.datetime.min
    elif value == datetime.datetime(1900, 1, 1):  # A workbook holds 24:00 as its first date.
        value = datetime.timedelta(days=1)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime.datetime):
        offset = value.utcoffset()
        zone = None if offset is None else datetime.timezone(offset)
        time = datetime.datetime.combine(value.date(), value.time(), zone)
        return (time + datetime.timedelta(seconds=0.5)).isoformat(timespec="seconds")
    return "" if value is None else str(value).strip()


def row_width(row: Row) -> int:
    """The number of cells up to the last that is filled."""
    return next((n for n in range(len(row.cells), 0, -1) if row.cells[n - 1] != ""), 0)
