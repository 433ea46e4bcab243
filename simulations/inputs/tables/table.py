"""A user's table, from a file or a DataFrame, with its faults by row and column."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import chain, islice, pairwise
from pathlib import Path

import attrs
import numpy as np

from derbid.grid import limits
from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem, bad_input, listing, refuse, too_many
from derbid.simulations.inputs.findings import Findings, first_few, nearest
from derbid.simulations.inputs.tables.numerals import (
    FORMULA_FIX,
    LOOKALIKES,
    NUMBER_FIX,
    decimal_marks,
    group_mark,
    never_calculated,
    parse_number,
    readings,
)
from derbid.simulations.inputs.tables.sheets import (
    Cell,
    Row,
    Sheet,
    TableData,
    frame_sheet,
    open_sheets,
    row_width,
)
from derbid.simulations.inputs.tables.workbooks import Uncalculated

_TITLE_ROWS = 50
_KEEP_ONE = "Keep one, or name it by the key sheet"
_PLAIN_COLUMN = {".": re.compile(r"[-0-9.\n]*"), ",": re.compile(r"[-0-9,\n]*")}
_THREE_DECIMALS = re.compile(r"[.,]\d{3}(?!\d)")
_LIKE_A_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d|\d\d?([-/.])\d\d?\2\d{4}")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|合计|总计):?", re.IGNORECASE)


@lru_cache(maxsize=2**16)
def column_key(name: Cell) -> str:
    """What is left of a column's name without its case and spacing."""
    words = unicodedata.normalize("NFKC", _text(name)).casefold()
    return re.sub(r"[\s_]+", "_", words)


@attrs.frozen(slots=False)
class Table:
    """The rows below a header. `title` is the text above it, and `whole` the table that they were
    picked from, which may show the decimal mark. `captions` say more of each column, as a row of
    units does."""

    source: str
    header: Row
    rows: list[Row]
    separator: str
    title: tuple[str, ...] = ()
    whole: "Table | None" = None
    captions: tuple[Row, ...] = ()

    @cached_property
    def names(self) -> list[str]:
        return [_text(cell) for cell in self.header.cells]

    @cached_property
    def keys(self) -> list[str]:
        return [column_key(cell) for cell in self.header.cells]

    @property
    def unique_names(self) -> list[str]:
        """Those by which a column can be found."""
        counts = Counter(self.keys)
        return [name for name, key in zip(self.names, self.keys, strict=True) if counts[key] == 1]

    def has(self, column: str) -> bool:
        return column_key(column) in self._indices

    def headings(self, column: str) -> list[str]:
        """All that is written at the head of a column."""
        at = self._index(column)
        rows = (self.header, *self.captions)
        return [_text(cell) for row in rows for cell in row.cells[at : at + 1] if cell != ""]

    def texts(self, column: str) -> list[str]:
        cells = self.cells(column)
        refuse(
            first_few(
                self.problem(position, column, never_calculated(cell), FORMULA_FIX)
                for position, cell in enumerate(cells)
                if isinstance(cell, Uncalculated)
            )
        )
        texts = {cell: _text(cell) for cell in set(cells)}
        return [texts[cell] for cell in cells]

    def numbers(self, column: str) -> list[float]:
        values = self.numbers_or_nan(column)
        self.refuse_cells(column, np.flatnonzero(np.isnan(values)).tolist())
        numbers: list[float] = values.tolist()
        return numbers

    def numbers_or_nan(self, column: str) -> Floats:
        """The column, with NaN for each cell that `why_no_number` can explain."""
        cells = self.cells(column)
        if (plain := self._plain_numbers(cells)) is not None:
            return plain
        numbers = dict.fromkeys(cells, np.nan)
        for cell in numbers:
            with suppress(ValueError):
                numbers[cell] = self._number(cell)
        return np.array([numbers[cell] for cell in cells])

    def why_no_number(self, position: int, column: str) -> Problem:
        cell, fault = self.cell(position, column), ""
        try:
            self._number(cell)
        except ValueError as error:
            fault = str(error)
        fix = FORMULA_FIX if isinstance(cell, Uncalculated) else NUMBER_FIX
        return self.problem(position, column, fault, fix)

    def refuse_cells(self, column: str, positions: Iterable[int]) -> None:
        refuse(first_few(self.why_no_number(position, column) for position in positions))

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

    def refuse_totals(self, column: str, thing: str) -> None:
        """Sums of bus numbers, sizes and prices can pass for a `thing`, but for their name."""
        names = self.texts(column) if self.has(column) else []
        for name in filter(_TOTAL.fullmatch, dict.fromkeys(names)):
            fault, fix = f"{name!r} looks like a row of totals", f"Remove it, or rename the {thing}"
            raise InputError(self.problem(names.index(name), column, fault, fix))

    def place(self, position: int, column: str) -> str:
        return f"{self.rows[position].place}, column {column}"

    def problem(self, position: int, column: str, fault: str, fix: str) -> Problem:
        return Problem(file=self.source, field=self.place(position, column), fault=fault, fix=fix)

    def cell(self, position: int, column: str) -> Cell:
        cells, index = self.rows[position].cells, self._index(column)
        return cells[index] if index < len(cells) else ""

    def cells(self, column: str) -> list[Cell]:
        index = self._index(column)
        return [cells[index] if index < len(cells) else "" for _, cells, _ in self.rows]

    def only(self, positions: Iterable[int]) -> "Table":
        """The table with just these rows."""
        rows = [self.rows[position] for position in positions]
        return attrs.evolve(self, rows=rows, whole=self.whole or self)

    def without(self, columns: Collection[str]) -> "Table":
        """The table with these columns, by their keys, left unnamed and empty."""
        hidden = {at for at, key in enumerate(self.keys) if key in columns}

        def emptied(row: Row) -> Row:
            return row._replace(cells=["" if n in hidden else c for n, c in enumerate(row.cells)])

        return attrs.evolve(self, header=emptied(self.header), rows=list(map(emptied, self.rows)))

    def with_column(self, column: str, cells: Iterable[Cell]) -> "Table":
        """The same rows with nothing but these cells."""
        rows = [Row(row.number, [c], row.file) for row, c in zip(self.rows, cells, strict=True)]
        return Table(self.source, Row(self.header.number, [column]), rows, self.separator)

    def no_column(self, column: str) -> Problem:
        match = nearest(column_key(column), self.keys)
        fix = "Add it, or name another column in the case file"
        if match:
            heading = self.names[self.keys.index(match)]
            fix = f"If {heading!r} is meant, spell the two alike, in this file or in the case file"
        return Problem(
            file=self.source,
            field=f"row {self.header.number}, column {column}",
            fault=f"there is no such column among {listing(map(repr, filter(None, self.names)))}",
            fix=fix,
        )

    def _index(self, column: str) -> int:
        if not (indices := self._indices.get(column_key(column))):
            raise InputError(self.no_column(column))
        if len(indices) > 1:
            place = f"row {self.header.number}, column {column}"
            raise bad_input(self.source, place, "several columns have this name", "Keep one")
        return indices[0]

    @cached_property
    def _indices(self) -> dict[str, list[int]]:
        indices: dict[str, list[int]] = {}
        for index, key in enumerate(self.keys):
            indices.setdefault(key, []).append(index)
        return indices

    def _number(self, cell: Cell) -> float:
        # The whole table is searched for its decimal mark only if a cell needs it.
        doubtful = isinstance(cell, str) and _THREE_DECIMALS.search(cell.translate(LOOKALIKES))
        if not doubtful:
            return parse_number(cell, set())
        return parse_number(cell, self._decimal_marks, (self.whole or self)._group_mark)

    def _plain_numbers(self, cells: list[Cell]) -> Floats | None:
        """All cells at once, if each is just digits around the table's decimal mark."""
        if not self.separator:
            return None
        text = "\n".join(map(str, cells))
        mark = "," if "," in text else "."
        if not _PLAIN_COLUMN[mark].fullmatch(text):
            return None
        if _THREE_DECIMALS.search(text) and self._decimal_marks != {mark}:
            return None
        try:
            values = np.array(text.replace(",", ".").split("\n"), dtype=float)
        except ValueError:
            return None
        fits = len(values) == len(cells) and (np.abs(values) <= limits.LARGEST_NUMBER).all()
        return values if fits else None

    @cached_property
    def _decimal_marks(self) -> set[str]:
        shown = decimal_marks(chain.from_iterable(row.cells for row in self.rows))
        if not shown and self.whole:
            return self.whole._decimal_marks
        return shown | {"."} if self.separator == "," else shown

    @cached_property
    def _group_mark(self) -> str | None:
        return group_mark(chain.from_iterable(row.cells for row in self.rows))


def read_table(
    source: TableData,
    label: str,
    expected: Collection[str],
    findings: Findings,
    *,
    sheet_name: str | None = None,
    is_data: Callable[[Row], bool] | None = None,
    names: Sequence[str] = (),
) -> Table:
    """The table whose header holds most of the `expected` names.

    Args:
        source: A file or a DataFrame.
        label: What to call a DataFrame.
        expected: The names of columns that may be there.
        findings: Takes the warnings.
        sheet_name: The sheet, or the file of an archive, if not the one that fits best.
        is_data: Tells a row of data from the units, legends and totals around such rows. With it,
            a header that has none of the expected names is found by its width. Such rows have
            their times, so the files of an archive that share a header can follow each other.
        names: The header, for a table that has none.
    """
    first, *others = tables = read_tables(
        source, label, expected, findings, sheet_name=sheet_name, is_data=is_data, names=names
    )
    if not others:
        return first
    for other in others:
        if not (is_data and other.keys == first.keys and other.rows[0].file):
            fault, fix = f"{other.source} has the same columns", _KEEP_ONE
            raise bad_input(first.source, "", fault, fix)
    if (count := sum(len(table.rows) for table in tables)) > limits.TABLE_ROWS:
        raise too_many(source, count, "rows", limits.TABLE_ROWS)
    rows = [row for table in tables for row in table.rows]
    return attrs.evolve(first, source=str(source), rows=rows)


def read_tables(
    source: TableData,
    label: str,
    expected: Collection[str],
    findings: Findings,
    *,
    sheet_name: str | None = None,
    is_data: Callable[[Row], bool] | None = None,
    names: Sequence[str] = (),
) -> list[Table]:
    """As `read_table`, but each file of an archive that fits as well as any gives a table."""
    if isinstance(source, Path):
        sheets, label = open_sheets(source, findings, expected, sheet_name), str(source)
    else:
        sheets = [frame_sheet(source, label)]
    fitting = _with_header(sheets, names, label) if names else sheets
    found = _find_headers(fitting, expected, label, is_data)
    if others := {sheet.file for sheet in sheets} - {sheet.file for sheet, _, _ in found}:
        findings.warn(label, f"these of its files are left out: {listing(sorted(others))}")
    tables = []
    for sheet, top, at in found:
        table = _below(sheet, top, at, is_data, findings)
        if sheet.separator:
            _check_widths(table, expected, findings)
        if len(found) > 1:
            table = attrs.evolve(table, rows=[row._replace(file=sheet.file) for row in table.rows])
        tables.append(table)
    return tables


def _below(
    sheet: Sheet, top: list[Row], at: int, is_data: Callable[[Row], bool] | None, findings: Findings
) -> Table:
    """The table under the header, which is `at` this position among the sheet's `top` rows."""
    _refuse_data_above(top[:at], top[at], sheet.source)
    header = top[at]
    # Downloads that were pasted together repeat their header.
    rows = chain(top[at + 1 :], sheet.rows)
    body = [
        row for row in rows if row.cells.count("") < len(row.cells) and row.cells != header.cells
    ]
    if not body:
        raise bad_input(sheet.source, "", "it has no rows below the header", "Fill it in")
    title = tuple(_text(cell) for row in top[:at] for cell in row.cells if cell != "")
    table = Table(sheet.source, header, body, sheet.separator, title)
    return _without_margins(table, is_data, findings) if is_data else table


def _with_header(sheets: list[Sheet], names: Sequence[str], label: str) -> list[Sheet]:
    """Each file's sheet that has these columns, under that header and less lines of one cell."""
    found: dict[str, Sheet] = {}
    for sheet in (sheet for sheet in sheets if sheet.file not in found):
        rows = [row for row in sheet.rows if row_width(row) > 1]
        if rows and row_width(rows[0]) == len(names):
            found[sheet.file] = attrs.evolve(sheet, rows=iter([Row(0, [*names]), *rows]))
    if not found:
        fault = f"its first row does not have the {len(names)} cells that the key header names"
        raise bad_input(label, "", fault, "Give a name for each column")
    return list(found.values())


def _find_headers(
    sheets: list[Sheet],
    expected: Collection[str],
    label: str,
    is_data: Callable[[Row], bool] | None,
) -> list[tuple[Sheet, list[Row], int]]:
    """Each sheet that fits best, its first rows, and the position of the header among them."""
    keys = {column_key(name) for name in expected}
    tops = [(sheet, list(islice(sheet.rows, _TITLE_ROWS))) for sheet in sheets]
    found: dict[tuple[int, int], list[tuple[Sheet, list[Row], int]]] = {}
    for sheet, top in tops:
        widths = [row_width(row) for row in top]
        scores = [len(keys.intersection(map(column_key, row.cells))) for row in top]
        if any(scores):
            best = [at for at, score in enumerate(scores) if score == max(scores)]
            at = max(_above_data(best, top, is_data) if is_data else best, key=widths.__getitem__)
            found.setdefault((max(scores), 0), []).append((sheet, top, at))
        elif is_data and max(widths, default=0) > 1:
            at = widths.index(max(widths))
            found.setdefault((0, -at if sheet.separator else max(widths)), []).append(
                (sheet, top, at)
            )
    if not found:
        fault = f"none of its first {_TITLE_ROWS} rows names a column that is needed"
        fix = f"Give a table with a header that names {listing(expected)}"
        raise bad_input(label, "header", fault, fix)
    best_of: dict[str, tuple[Sheet, list[Row], int]] = {}
    for sheet, top, at in found[max(found)]:
        rival, _, _ = best_of.setdefault(sheet.file, (sheet, top, at))
        if rival.source != sheet.source:
            raise bad_input(rival.source, "", f"{sheet.source} has the same columns", _KEEP_ONE)
    return list(best_of.values())


def _above_data(found: list[int], top: list[Row], is_data: Callable[[Row], bool]) -> list[int]:
    """A detail such as "Period: June" may hold a name too, but a header follows before any data."""
    headers = [at for at in found if not is_data(top[at])]

    def is_detail(at: int) -> bool:
        below = next((header for header in headers if header > at), None)
        return below is not None and not any(map(is_data, top[at + 1 : below]))

    return [at for at in found if not is_detail(at)] if any(map(is_data, top)) else found


def _refuse_data_above(rows: list[Row], header: Row, source: str) -> None:
    """Sorting a sheet together with its header leaves data above it.

    Details such as a site's coordinates have another width, or headings of their own.
    """

    def numbers(row: Row) -> int:
        return sum(bool(re.fullmatch(r"[-+]?[\d.,]+", _text(cell))) for cell in row.cells)

    width = row_width(header)
    for above, row in pairwise([Row(0, []), *rows]):
        headed = row_width(above) == row_width(row) and not numbers(above)
        fits = row_width(row) <= width <= len(row.cells)
        if fits and not headed and numbers(row) > max(width / 2, 2):
            fault = f"it looks like data, but lies above the header in row {header.number}"
            raise bad_input(source, row.place, fault, "Move it or remove it")


def _without_margins(table: Table, is_data: Callable[[Row], bool], findings: Findings) -> Table:
    """The table less the rows of words that lie above and below all of its data."""

    def is_margin(row: Row) -> bool:
        first = _text(next(cell for cell in row.cells if cell != ""))
        if is_data(row) or re.fullmatch(r"[-+]?[\d.,]+|\d.*:\d\d.*", first):
            return False
        full = row_width(row) == row_width(table.header)
        return not (full and any(_LIKE_A_DATE.match(_text(cell)) for cell in row.cells))

    rows = table.rows
    kept = range(len(rows))
    first = next((at for at in kept if not is_margin(rows[at])), 0)
    last = next((at for at in reversed(kept) if not is_margin(rows[at])), 0)
    if not (is_data(rows[first]) and is_data(rows[last])):
        # Without dates, only a closing remark is surely no data.
        last = next(
            (at for at in reversed(kept) if row_width(rows[at]) > 1 or not is_margin(rows[at])), 0
        )
        return attrs.evolve(table, rows=rows[: last + 1])
    if totals := [
        row.number
        for row in (*rows[:first], *rows[last + 1 :])
        if sum(bool(readings(_text(cell))) for cell in row.cells) >= row_width(table.header) / 2
    ]:
        findings.warn(
            table.source, f"rows with numbers but no time are left out: {listing(totals)}"
        )
    return attrs.evolve(table, rows=rows[first : last + 1], captions=tuple(rows[:first]))


def _check_widths(table: Table, expected: Collection[str], findings: Findings) -> None:
    """Refuse rows with a separator too many or too few, whose cells would be misplaced."""
    named, lengths = row_width(table.header), {len(row.cells) for row in table.rows}
    needed = {column_key(name) for name in expected}
    if lengths == {named - 1} and len(table.rows) > 1 and table.keys[named - 1] not in needed:
        # The header ends in a remark. Or one of its names holds a separator, and shifts the next.
        if needed.intersection(table.keys[2:]):
            remark = f"no row has a cell under {table.names[named - 1]!r}"
            findings.warn(table.source, f"{remark}; check that the header fits the columns")
        return
    longest = max(lengths) if len(lengths) == 1 else len(table.header.cells)
    refuse(
        first_few(
            Problem(
                file=table.source,
                field=row.place,
                fault=f"the header has {named} cells, but this row has {len(row.cells)}",
                fix=f"Give one for each column, and quote any that holds {table.separator!r}",
            )
            for row in table.rows
            if len(row.cells) != named and not row_width(row) <= named <= len(row.cells) <= longest
        )
    )


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", " ".join(cell.split()))
    return f"{cell:.15g}"
