"""Holding what a file says against what it should say, entry by entry and cell by cell."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd

from derbid.simulations.results.files import (
    NUMBER,
    REPORT,
    as_number,
    from_text,
    is_folder_name,
    read_cells,
    wrong_rows,
)

_RELATIVE, _ABSOLUTE = 1e-8, 1e-9  # room for a spreadsheet's 15 digits, and for the order of sums


def entry_faults(summary: Mapping[str, Any], true: Mapping[str, Any]) -> Iterator[str]:
    """Where the entries that a summary has differ from the `true` ones."""
    for key in true:
        if key in summary:
            yield from value_faults(key, summary[key], true[key])


def value_faults(key: str, given: object, true: object) -> Iterator[str]:
    if isinstance(given, dict) and isinstance(true, Mapping):
        for name in dict.fromkeys([*true, *given]):
            if name in true and name in given:
                yield from value_faults(f"{key}.{name}", given[name], true[name])
            else:
                yield f"{key}.{name} {'is missing' if name in true else 'does not belong there'}"
    elif isinstance(given, list) and isinstance(true, list) and len(given) == len(true):
        for place, pair in enumerate(zip(given, true, strict=True), 1):
            yield from value_faults(f"{key}[{place}]", *pair)
    elif not _same(given, true):
        yield f"{key} is given as {given}, but comes to {true}"


def _same(given: Any, true: Any) -> bool:
    if isinstance(true, bool) or not isinstance(true, int | float):
        return type(given) is type(true) and given == true
    return type(given) in NUMBER and math.isclose(given, true, rel_tol=_RELATIVE, abs_tol=_ABSOLUTE)


def missing_files(
    directory: Path, summary: Mapping[str, Any], but: Sequence[str] = ()
) -> Iterator[str]:
    """A report can be written again, so it may be missing."""
    listed = summary.get("files", [])
    if not isinstance(listed, list) or not all(map(is_folder_name, listed)):
        yield "files is no list of names"
        return
    for name in listed:
        if name not in (REPORT, *but) and not (directory / name).is_file():
            yield f"{name} is listed in files, but is missing"


def table_faults(
    path: Path, true: pd.DataFrame, keys: Sequence[str], required: Sequence[str] | None = None
) -> Iterator[str]:
    """Where a table differs from the `true` one. Rows are matched by their `keys`.

    Args:
        required: The columns that the file must have, if that is not all of them.
    """
    cells = read_cells(path, [*keys, *(true.columns if required is None else required)])
    wanted = list(zip(*(map(str, true[key]) for key in keys), strict=True))
    found = list(zip(*(map(from_text, cells[key]) for key in keys), strict=True))
    rows = {key: row for row, key in enumerate(found)}

    def place(key: Sequence[str]) -> str:
        return ", ".join([path.name, *(f"{k} {v}" for k, v in zip(keys, key, strict=True) if v)])

    if faults := [f"{place(key)}: {fault}" for key, fault in wrong_rows(found, wanted)]:
        yield from faults
        return
    cells = cells.iloc[[rows[key] for key in wanted]]
    for name in (name for name in true.columns if name in cells and name not in keys):
        for row in np.flatnonzero(~_alike(cells[name], true[name])):
            given, value = cells[name].iloc[row] or "empty", true[name].iloc[row]
            value = "nothing" if pd.isna(value) else value
            yield f"{place(wanted[row])}: {name} is given as {given}, but comes to {value}"


def _alike(cells: "pd.Series[str]", true: "pd.Series[Any]") -> npt.NDArray[np.bool_]:
    if true.dtype.kind in "fiu":
        given, values = np.array([*map(as_number, cells)]), true.to_numpy(float)
        close = np.isclose(given, values, _RELATIVE, _ABSOLUTE)
        return np.where(np.isnan(values), cells == "", close)
    if true.dtype.kind == "b":  # a spreadsheet writes these in capitals
        cells = cells.str.capitalize()
    texts = ["" if pd.isna(value) else str(value) for value in true]
    return np.array([from_text(a) == b for a, b in zip(cells, texts, strict=True)], dtype=bool)
