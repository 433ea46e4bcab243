"""A user's table: its header found, its columns known by name, its faults by row and column."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import attrs
import pandas as pd

from derbid.grid.errors import Problem, bad_input, listing, refuse
from derbid.simulations.inputs.findings import Findings, first_few, nearest
from derbid.simulations.inputs.numerals import decimal_marks, parse_number
from derbid.simulations.inputs.sheets import Cell, Row, Sheet, frame_sheet, open_sheets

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
