"""Numbers as people and spreadsheets write them, with either decimal mark."""

import math
import re
from collections.abc import Iterable, Set

from derbid.simulations.inputs.sheets import Cell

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
    readings = map(_readings, {cell for cell in cells if isinstance(cell, str)})
    return {mark for reading in readings if len(reading) == 1 for mark in reading}


def parse_number(cell: Cell, marks: Set[str]) -> float:
    """The finite number in `cell`, or a `ValueError` that says why there is none.

    "1.234" and "1,234" can be read in two ways. They pass only as decimals, and only if their
    mark is the one decimal mark in `marks`.
    """
    if cell == "":
        raise ValueError("the cell is empty")
    if isinstance(cell, str):
        readings = _readings(cell)
        values = set(readings.values())
        if len(values) == 2:
            if marks != {"," if "," in cell else "."}:
                raise ValueError(f"{cell!r} may mean {min(values):g} or {max(values):g}")
            values = {min(values, key=abs)}
    else:
        values = {cell}
    if not values or not math.isfinite(number := values.pop()):
        raise ValueError(f"{str(cell)[:40]!r} is not a number")
    return number


def _readings(text: str) -> dict[str, float]:
    text = text.translate(_LOOKALIKES)
    return {
        mark: float(text.translate(_PLAIN[mark]))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }
