"""The cells of a workbook as a spreadsheet shows them, merged ones and formulas included."""

import io
import re
import warnings
import zipfile
from itertools import islice
from typing import Any

from derbid.grid import limits
from derbid.grid.validation import InputError, bad_input, too_large

Grid = list[list[object]]

_EXCEL_ROWS = 2**20
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell ref=\"([A-Z]+\d+:[A-Z]+\d+)\"")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_NEVER_CALCULATED = re.compile(rb"fullCalcOnLoad=\"(?:1|true)\"")


class Uncalculated(str):
    """A formula whose result the file does not hold."""

    __slots__ = ()


def read_workbook(content: bytes, path: str) -> dict[str, Grid]:
    """The rows of each sheet, by the sheet's name."""
    try:
        import openpyxl
    except ImportError:
        fix = "Run pip install openpyxl, or save it as .csv"
        raise bad_input(path, "", "reading workbooks needs openpyxl", fix) from None
    data = io.BytesIO(content)
    grids = {}
    try:
        archive = zipfile.ZipFile(data)
        if sum(part.file_size for part in archive.infolist()) > limits.FILE_BYTES:
            raise too_large(path)
        books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        stale = any(_NEVER_CALCULATED.search(archive.read(name)) for name in books)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # They concern styles.
            sheet: Any
            for sheet in openpyxl.load_workbook(data, read_only=True, data_only=True).worksheets:
                grids[sheet.title] = grid = _grid(sheet)
                # The fast, read-only mode tells of neither formulas nor merged cells.
                markup = archive.read(sheet._worksheet_path)
                if _FORMULA.search(markup):
                    written = openpyxl.load_workbook(data, read_only=True)[sheet.title]
                    _mark_uncalculated(grid, _grid(written), stale=stale)
                _spread_merged(grid, [cells.decode() for cells in _MERGED.findall(markup)])
    except InputError:
        raise
    except Exception as error:  # A damaged file can raise nearly any kind.
        fault = f"it cannot be read as a workbook ({error})"
        raise bad_input(path, "", fault, "Save it again as .xlsx, with no password") from error
    return grids


def _grid(sheet: Any) -> Grid:
    sheet.reset_dimensions()  # Some programs state a size that leaves rows out.
    return [list(row) for row in islice(sheet.iter_rows(values_only=True), _EXCEL_ROWS)]


def _mark_uncalculated(results: Grid, written: Grid, *, stale: bool) -> None:
    """Libraries store nothing or 0 for a formula, and ask the spreadsheet to calculate it."""
    formulas = [
        (row, column, str(getattr(cell, "text", cell)))
        for row, cells in zip(results, written, strict=True)
        for column, cell in enumerate(cells)
        if cell != row[column]
    ]
    # In a calculated workbook, a formula with no result gave empty text.
    if stale or all(row[column] is None for row, column, _ in formulas):
        for row, column, formula in formulas:
            if row[column] in (None, 0):
                row[column] = Uncalculated(formula)


def _spread_merged(grid: Grid, ranges: list[str]) -> None:
    """A merged cell holds for each of its rows, and a merged number for each column too."""
    from openpyxl.utils import range_boundaries

    for cells in ranges:
        left, top, right, bottom = (edge or 1 for edge in range_boundaries(cells))
        if top > len(grid) or left > len(grid[top - 1]):
            continue
        value = grid[top - 1][left - 1]
        last = right if isinstance(value, int | float) else left
        for row in grid[top - 1 : bottom]:
            if any(cell is not None for cell in row):
                row.extend([None] * (last - len(row)))
                row[left - 1 : last] = [value] * (last - left + 1)
