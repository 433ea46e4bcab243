"""A user's table, from a CSV file, a workbook or a DataFrame, with its faults by row and column."""

import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Set
from functools import cached_property
from itertools import chain, islice
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import attrs
import pandas as pd

from derbid.grid import limits
from derbid.grid.errors import (
    InputError,
    Problem,
    bad_input,
    listing,
    read_bytes,
    refuse,
    too_large,
)
from derbid.simulations.inputs.findings import Findings, first_few, nearest, read_text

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


# Most cells are like this, and have only one reading.
_USUAL = re.compile(r"-?(?:0\.\d+|\d+(?:\.(?:\d\d?|\d{4,}))?)")
_SPACES = " \u00a0\u2009\u202f"
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}']\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    ".": str.maketrans("", "", f",{_SPACES}'"),
    ",": str.maketrans(",", ".", f".{_SPACES}'"),
}
_LOOKALIKES = str.maketrans("\N{MINUS SIGN}\N{FULLWIDTH FULL STOP}", "-.")


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that `cells` show beyond doubt."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    return {
        mark
        for mark in _FORMS
        if any(mark in text and _readings(text).keys() == {mark} for text in texts)
    }


def parse_number(cell: Cell, marks: Set[str]) -> float:
    """The number in `cell`, or a `ValueError` that says why there is none.

    "1.234" and "1,234" can be read in two ways. They pass only as decimals, and only if their
    mark is the one decimal mark in `marks`.
    """
    if isinstance(cell, str) and not _USUAL.fullmatch(cell):
        number = _spelled_number(cell, marks)
    else:
        number = float(cell)
    if not abs(number) <= limits.LARGEST_NUMBER:
        raise ValueError(f"{number:g} is beyond the limit of {limits.LARGEST_NUMBER:g}")
    return number


def _spelled_number(text: str, marks: Set[str]) -> float:
    values = set(_readings(text).values())
    if not values:
        raise ValueError(f"{text[:40]!r} is not a number" if text else "the cell is empty")
    if len(values) > 1 and marks != {"," if "," in text else "."}:
        raise ValueError(f"{text!r} may mean {min(values):g} or {max(values):g}")
    return min(values, key=abs)


def _readings(text: str) -> dict[str, float]:
    text = text.translate(_LOOKALIKES)
    return {
        mark: float(text.translate(_PLAIN[mark]))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }


_TITLE_ROWS = 50


def column_key(name: Cell) -> str:
    """What is left of a column's name without its case and spacing."""
    words = unicodedata.normalize("NFKC", _text(name)).casefold()
    return re.sub(r"[\s_]+", "_", words)


@attrs.frozen(slots=False)
class Table:
    source: str
    header: Row
    rows: list[Row]
    separator: str

    @cached_property
    def keys(self) -> list[str]:
        return [column_key(cell) for cell in self.header.cells]

    def has(self, column: str) -> bool:
        return column_key(column) in self.keys

    def texts(self, column: str) -> list[str]:
        return [_text(cell) for cell in self._cells(column)]

    def numbers(self, column: str) -> list[float]:
        numbers, problems = [], []
        for position, cell in enumerate(self._cells(column)):
            try:
                numbers.append(parse_number(cell, self._decimal_marks))
            except ValueError as error:
                fix = "Give a plain number, such as 1234.5"
                problems.append(self.problem(position, column, str(error), fix))
        refuse(first_few(problems))
        return numbers

    def whole_numbers(self, column: str) -> list[int]:
        numbers = self.numbers(column)
        refuse(
            first_few(
                self.problem(position, column, f"{number:g} is not whole", "Give a whole number")
                for position, number in enumerate(numbers)
                if not number.is_integer()
            )
        )
        return [int(number) for number in numbers]

    def place(self, position: int, column: str) -> str:
        return f"row {self.rows[position].number}, column {column}"

    def problem(self, position: int, column: str, fault: str, fix: str) -> Problem:
        return Problem(file=self.source, field=self.place(position, column), fault=fault, fix=fix)

    def _cells(self, column: str) -> list[Cell]:
        key, place = column_key(column), f"row {self.header.number}, column {column}"
        if key not in self.keys:
            match = nearest(key, self.keys)
            fix = f"Add it, or rename the nearest, {match!r}" if match else "Add it"
            fault = f"there is no such column among {listing(filter(None, self.keys))}"
            raise bad_input(self.source, place, fault, fix)
        if self.keys.count(key) > 1:
            raise bad_input(self.source, place, "several columns have this name", "Keep one")
        index = self.keys.index(key)
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]

    @cached_property
    def _decimal_marks(self) -> set[str]:
        shown = decimal_marks(cell for row in self.rows for cell in row.cells)
        return shown | {"."} if self.separator == "," else shown


def read_table(
    source: Path | pd.DataFrame, label: str, expected: Collection[str], findings: Findings
) -> Table:
    """The table whose header holds most of the `expected` names. `label` names a DataFrame."""
    if isinstance(source, pd.DataFrame):
        sheets = [frame_sheet(source, label)]
    else:
        sheets, label = open_sheets(source, findings, expected), str(source)
    sheet, header, rows = _find_header(sheets, expected, label)
    if not (body := [row for row in rows if _width(row)]):
        raise bad_input(sheet.source, "", "it has no rows below the header", "Fill it in")
    table = Table(sheet.source, header, body, sheet.separator)
    if sheet.separator:
        refuse(first_few(_shifted_rows(table)))
    return table


def _find_header(
    sheets: list[Sheet], expected: Collection[str], label: str
) -> tuple[Sheet, Row, Iterator[Row]]:
    keys = {column_key(name) for name in expected}
    found: dict[int, list[tuple[Sheet, list[Row], int]]] = {}
    for sheet in sheets:
        top = list(islice(sheet.rows, _TITLE_ROWS))
        scores = [len(keys.intersection(map(column_key, row.cells))) for row in top]
        if any(scores):
            found.setdefault(max(scores), []).append((sheet, top, scores.index(max(scores))))
    if not found:
        fault = f"none of its first {_TITLE_ROWS} rows names a column that is needed"
        fix = f"Give a table with a header that names {listing(expected)}"
        raise bad_input(label, "header", fault, fix)
    (sheet, top, at), *rivals = found[max(found)]
    if rivals and not sheet.separator:
        fault = f"{rivals[0][0].source} has the same columns"
        raise bad_input(sheet.source, "", fault, "Keep one sheet")
    # Sorting a sheet together with its header leaves data above it.
    for row in top[:at]:
        numbers = sum(bool(re.fullmatch(r"[-+]?[\d.,]+", _text(cell))) for cell in row.cells)
        if numbers > max(_width(top[at]) / 2, 2):
            fault = f"it looks like data, but lies above the header in row {top[at].number}"
            raise bad_input(sheet.source, f"row {row.number}", fault, "Move it or remove it")
    return sheet, top[at], chain(top[at + 1 :], sheet.rows)


def _shifted_rows(table: Table) -> Iterator[Problem]:
    """Rows with a separator too many or too few, whose cells would fall in the wrong columns."""
    named = _width(table.header)
    alike = len({len(row.cells) for row in table.rows}) == 1
    for row in table.rows:
        length = len(row.cells)
        if not _width(row) <= named <= length or not (alike or length <= len(table.header.cells)):
            yield Problem(
                file=table.source,
                field=f"row {row.number}",
                fault=f"the header has {named} cells, but this row has {length}",
                fix=f"Give one for each column, and quote any that holds {table.separator!r}",
            )


def _width(row: Row) -> int:
    """The number of cells up to the last that is filled."""
    return next((n for n in range(len(row.cells), 0, -1) if row.cells[n - 1] != ""), 0)


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", " ".join(cell.split()))
    return f"{cell:.15g}"
