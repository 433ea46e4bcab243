"""The number in a cell, however its decimals and thousands are marked."""

import re
from collections.abc import Iterable, Set

from derbid.grid import limits
from derbid.simulations.inputs.tables.sheets import Cell
from derbid.simulations.inputs.tables.workbooks import Uncalculated

NUMBER_FIX = "Give a plain number, such as 1234.5"
FORMULA_FIX = "Open the workbook in a spreadsheet and save it, or write the value"

# Most cells are like this, and have only one reading.
_USUAL = re.compile(r"-?(?:0\.\d+|\d+(?:\.(?:\d\d?|\d{4,}))?)")
_SPACES = " \u00a0\u2009\u202f"
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([{other}{_SPACES}'])\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    ".": str.maketrans("", "", f",{_SPACES}'"),
    ",": str.maketrans(",", ".", f".{_SPACES}'"),
}
LOOKALIKES = str.maketrans("\N{MINUS SIGN}\N{FULLWIDTH FULL STOP}", "-.")


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that `cells` show beyond doubt."""
    texts = [cell for cell in set(cells) if isinstance(cell, str)]
    return {
        mark
        for mark in _FORMS
        if any(mark in text and readings(text).keys() == {mark} for text in texts)
    }


def group_mark(cells: Iterable[Cell]) -> str | None:
    """The point or comma that some of `cells` put between thousands, and none before decimals."""
    texts = [cell for cell in set(cells) if isinstance(cell, str)]
    for group, mark in (".,", ",."):
        told = {next(iter(r)) for text in texts if group in text and len(r := readings(text)) == 1}
        if told == {mark}:
            return group
    return None


def parse_number(cell: Cell, marks: Set[str], group: str | None = None) -> float:
    """The number in `cell`, or a `ValueError` that says why there is none.

    "1.234" and "1,234" can be read in two ways. They pass as thousands if their mark is known to
    `group` those, and as decimals if it is the one decimal mark in `marks`.
    """
    if isinstance(cell, str) and not _USUAL.fullmatch(cell):
        number = _spelled_number(cell, marks, group)
    else:
        number = float(cell)
    if not abs(number) <= limits.LARGEST_NUMBER:
        raise ValueError(f"{number:g} is beyond the limit of {limits.LARGEST_NUMBER:g}")
    return number


def _spelled_number(text: str, marks: Set[str], group: str | None) -> float:
    if isinstance(text, Uncalculated):
        raise ValueError(never_calculated(text))
    values = set(readings(text).values())
    if not values:
        raise ValueError(f"{text[:40]!r} is not a number" if text else "the cell is empty")
    if group and group in text:
        return max(values, key=abs)
    if len(values) > 1 and marks != {"," if "," in text else "."}:
        raise ValueError(f"{text!r} may mean {min(values):g} or {max(values):g}")
    return min(values, key=abs)


def never_calculated(formula: str) -> str:
    return f"the formula {formula[:40]!r} was never calculated"


def readings(text: str) -> dict[str, float]:
    text = text.translate(LOOKALIKES)
    return {
        mark: float(text.translate(_PLAIN[mark]))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }
