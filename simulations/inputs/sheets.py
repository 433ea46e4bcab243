"""CSV files, workbooks and DataFrames as plain rows of cells."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import attrs
import pandas as pd

from derbid.grid import limits
from derbid.grid.errors import InputError, bad_input
from derbid.grid.files import read_bytes, too_large
from derbid.simulations.inputs.findings import Findings
from derbid.simulations.inputs.text import read_text

# A number that was stored as one, or else text; an empty cell is "".
Cell = float | str

_EXCEL_ROWS = 2**20


class Row(NamedTuple):
    number: int
    cells: list[Cell]


@attrs.frozen
class Sheet:
    """Rows that are read on demand. `separator` is empty unless they come from text."""

    source: str
    rows: Iterator[Row]
    separator: str = ""


def open_sheets(path: Path, findings: Findings, expected: Collection[str]) -> list[Sheet]:
    """Each sheet of a workbook, or a text file as each usual separator would split it."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _workbook_sheets(path)
    if path.suffix.lower() in (".xls", ".xlsb", ".ods"):
        raise bad_input(path, "", "this kind of workbook is not read", "Save it as .xlsx or .csv")
    text = read_text(path, findings, expected)
    _check_rows(text.count("\n"), path)
    return [Sheet(str(path), _text_rows(text, mark, path), mark) for mark in ",;\t"]


def frame_sheet(frame: pd.DataFrame, source: str) -> Sheet:
    """The header as row 0, then rows from 1. A named index, or one of times, is a column too."""
    if isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame.columns:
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
            if any(cell.count(separator) > 1 and "\n" in cell for cell in cells):
                raise csv.Error("a quoted cell runs on into the next rows")
            yield Row(number, [cell.strip() for cell in cells])
            number = reader.line_num + 1
    except csv.Error as error:
        raise bad_input(path, f"row {number}", str(error), "Check its quotation marks") from None


def _workbook_sheets(path: Path) -> list[Sheet]:
    try:
        import openpyxl
    except ImportError:
        fix = "Run pip install openpyxl, or save it as .csv"
        raise bad_input(path, "", "reading workbooks needs openpyxl", fix) from None
    data = io.BytesIO(read_bytes(path))
    sheets = []
    try:
        if sum(part.file_size for part in zipfile.ZipFile(data).infolist()) > limits.FILE_BYTES:
            raise too_large(path)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # They concern styles.
            for sheet in openpyxl.load_workbook(data, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # Some programs state a size that leaves rows out.
                rows = _numbered(sheet.iter_rows(values_only=True), first=1)
                filled = [
                    row for row in islice(rows, _EXCEL_ROWS) if any(c != "" for c in row.cells)
                ]
                _check_rows(len(filled), path)
                sheets.append(Sheet(f"{path}, sheet {sheet.title}", iter(filled)))
    except InputError:
        raise
    except Exception as error:  # A damaged file can raise nearly any kind.
        fault = f"it cannot be read as a workbook ({error})"
        raise bad_input(path, "", fault, "Save it again as .xlsx, with no password") from error
    return sheets


def _numbered(rows: Iterable[Iterable[object]], first: int) -> Iterator[Row]:
    return (Row(number, list(map(_cell, row))) for number, row in enumerate(rows, first))


def _cell(value: object) -> Cell:
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.datetime):
        # Spreadsheets count time in fractions of a day, so filled-down times drift a little.
        offset = value.utcoffset()
        zone = None if offset is None else datetime.timezone(offset)
        time = datetime.datetime.combine(value.date(), value.time(), zone)
        return (time + datetime.timedelta(seconds=0.5)).isoformat(timespec="seconds")
    return "" if value is None else str(value).strip()
