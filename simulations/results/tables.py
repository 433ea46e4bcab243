"""A result's CSV files: numbers at full precision, and names that a spreadsheet keeps as text."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from derbid.grid.errors import bad_input

RESTORE = "Restore the folder, or solve the case again"
"""The fix for a file of a result that is damaged."""

_FORMULA_START = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|['\t\r\n]")
_AS_WRITTEN = "Restore it, or save it as UTF-8 with commas, decimal points and every digit"


def as_text(name: str) -> str:
    """A name as a CSV holds it: with an apostrophe first, if a spreadsheet would run it."""
    return f"'{name}" if _FORMULA_START.match(name) else name


def from_text(cell: str) -> str:
    """The name that `as_text` was given."""
    return cell.removeprefix("'")


def as_number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def write_table(table: pd.DataFrame, path: Path) -> None:
    safe = table.copy()
    for name, column in table.items():
        if pd.api.types.is_float_dtype(column):
            safe[name] = column + 0.0  # no negative zeros
        elif not pd.api.types.is_numeric_dtype(column):
            safe[name] = column.map(lambda cell: as_text(cell) if isinstance(cell, str) else cell)
    safe.to_csv(path, index=False, encoding="utf-8", lineterminator="\n")


def read_cells(path: Path, columns: Sequence[str]) -> pd.DataFrame:
    """A result's table as text. It must have these columns."""
    try:
        with path.open(encoding="utf-8-sig") as file:
            header = file.readline()
        if "," not in header and re.search(r"[;\t]", header):
            raise bad_input(path, "row 1", "its columns are not parted by commas", _AS_WRITTEN)
        table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
    except UnicodeError as error:
        raise bad_input(path, "", "it is not UTF-8", _AS_WRITTEN) from error
    except (OSError, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise bad_input(path, "", f"it cannot be read ({reason(error)})", RESTORE) from error
    for column in columns:
        if column not in table:
            raise bad_input(path, column, "this column is missing", RESTORE)
    return table


def reason(error: Exception) -> str:
    return (error.strerror if isinstance(error, OSError) else None) or str(error).strip()
