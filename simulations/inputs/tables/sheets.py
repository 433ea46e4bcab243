"""The rows and cells of a file or a DataFrame, before any header is known."""

import csv
import datetime
import io
from collections.abc import Collection, Iterable, Iterator
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import attrs
import pandas as pd

from derbid.grid import limits
from derbid.grid.validation import InputError, Problem, bad_input, too_many
from derbid.simulations.inputs.findings import Findings, decode_text, suggestion
from derbid.simulations.inputs.tables.packing import Format, Member, read_parquet, unpack
from derbid.simulations.inputs.tables.workbooks import Uncalculated, read_workbook

# A number that was stored as one, or else text; an empty cell is "".
Cell = float | str
TableData: TypeAlias = "Path | pd.DataFrame | pd.Series[Any]"


class Row(NamedTuple):
    """`file` is given where a table is joined from several."""

    number: int
    cells: list[Cell]
    file: str = ""

    @property
    def place(self) -> str:
        return f"row {self.number}" + (f" of {self.file}" if self.file else "")


@attrs.frozen
class Sheet:
    """Rows that are read on demand. `separator` is empty unless they come from text, and
    `file` unless they come from an archive."""

    source: str
    rows: Iterator[Row]
    separator: str = ""
    file: str = ""


def open_sheets(
    path: Path, findings: Findings, expected: Collection[str], name: str | None = None
) -> list[Sheet]:
    """Each sheet of a workbook, or a text file as each usual separator would split it.

    `name` chooses a sheet of a workbook, or a file of an archive.
    """
    members = unpack(path)
    if name is not None and (len(members) > 1 or members[0].name == name):
        if not (named := [member for member in members if member.name == name]):
            fix = suggestion(name, (member.name for member in members))
            raise bad_input(path, "", f"it has no file {name!r}", fix)
        members, name = named, None
    sheets, unread = list[Sheet](), list[Problem]()
    for member in members:
        try:
            own = _sheets_of(member, findings, expected, name)
        except InputError as error:
            unread += error.problems
        else:
            sheets += [attrs.evolve(sheet, file=member.name) for sheet in own]
    if not sheets:
        raise InputError(*unread[:1])
    for problem in unread:
        findings.warn(problem.file, f"it is left out, as {problem.fault}")
    return sheets


def _sheets_of(
    member: Member, findings: Findings, expected: Collection[str], name: str | None
) -> list[Sheet]:
    source = member.source
    match member.format():
        case Format.WORKBOOK:
            return _workbook_sheets(member.data, source, name)
        case Format.PARQUET:
            return [frame_sheet(read_parquet(member), source)]
        case Format.TEXT:
            text = decode_text(member.data, source, findings, expected)
            _check_size(text.count("\n"), 0, source)
            return [Sheet(source, _text_rows(text, mark, source), mark) for mark in ",;\t"]


def frame_sheet(frame: object, source: str) -> Sheet:
    """The header as row 0, then rows from 1. A named index, or one of times, is a column too."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        fault = f"a {type(frame).__name__} is not possible"
        raise bad_input(source, "", fault, "Give a path, a DataFrame or a Series")
    _check_size(*frame.shape, source)
    timed = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex | pd.IntervalIndex)
    if timed and "time" not in frame.columns:
        frame = frame.rename_axis("time")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    values = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    return Sheet(source, _numbered([frame.columns, *values], first=0))


def _check_size(rows: int, columns: int, source: str) -> None:
    if rows > limits.TABLE_ROWS:
        raise too_many(source, rows, "rows", limits.TABLE_ROWS)
    if columns > limits.TABLE_COLUMNS:
        raise too_many(source, columns, "columns", limits.TABLE_COLUMNS)


def _text_rows(text: str, separator: str, path: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # A quote that is never closed would swallow the rows below it.
            if reader.line_num > number and any(
                cell.count(separator) > 1 and "\n" in cell for cell in cells
            ):
                raise csv.Error("a quoted cell runs on into the next rows")
            _check_size(0, len(cells), path)
            yield Row(number, list(map(str.strip, cells)))
            number = reader.line_num + 1
    except csv.Error as error:
        raise bad_input(path, f"row {number}", str(error), "Check its quotation marks") from None


def _workbook_sheets(data: bytes, path: str, name: str | None) -> list[Sheet]:
    grids = read_workbook(data, path)
    if name is not None and name not in grids:
        raise bad_input(path, "", f"it has no sheet {name!r}", suggestion(name, grids))
    sheets = []
    for title in grids if name is None else [name]:
        filled = [row for row in _numbered(grids[title], first=1) if row_width(row)]
        _check_size(len(filled), 0, path)
        sheets.append(Sheet(f"{path}, sheet {title}", iter(filled)))
    return sheets


def _numbered(rows: Iterable[Iterable[object]], first: int) -> Iterator[Row]:
    return (Row(number, list(map(_cell, row))) for number, row in enumerate(rows, first))


def _cell(value: object) -> Cell:
    if type(value) is float or isinstance(value, Uncalculated):
        return value
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, pd.Period):
        value = value.start_time
    elif isinstance(value, pd.Interval) and isinstance(value.left, datetime.datetime):
        return f"{_cell(value.left)} to {_cell(value.right)}"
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
