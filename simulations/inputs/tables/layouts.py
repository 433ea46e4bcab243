"""Long and wide tables, brought to one row for each period."""

import re

import attrs
import numpy as np

from derbid.grid import limits
from derbid.grid.validation import Problem, bad_input, listing, refuse, too_many
from derbid.simulations.inputs.clocks import Seconds, shown
from derbid.simulations.inputs.tables import times
from derbid.simulations.inputs.tables.profile_file import ProfileFile, add_key
from derbid.simulations.inputs.tables.sheets import Cell, Row
from derbid.simulations.inputs.tables.stamps import (
    HOUR_WORDS,
    NUMBERED,
    QUARTER,
    TimeColumns,
    calendar_dates,
    heading_words,
)
from derbid.simulations.inputs.tables.table import Table, column_key


def arrange(table: Table, entry: ProfileFile) -> Table:
    """The selected rows, with every column under the name by which the case knows it."""
    names = [name or f"column {n}" for n, name in enumerate(table.names, 1)]
    table = attrs.evolve(table, header=Row(table.header.number, list(names)))
    for column, wanted in entry.select.items():
        texts = table.texts(column)
        text = wanted if isinstance(wanted, str) else f"{wanted:.15g}"
        kept = {other for other in set(texts) if column_key(other) == column_key(text)}
        if not kept:
            fix = f"Select one of {listing(dict.fromkeys(texts), most=40)}"
            raise bad_input(table.source, f"column {column}", f"no row holds {text!r}", fix)
        table = table.only(position for position, text in enumerate(texts) if text in kept)
    refuse(table.no_column(old) for old in entry.rename if not table.has(old))
    new = {column_key(old): name for old, name in entry.rename.items()}
    renamed: list[Cell] = [new.get(column_key(name), name) for name in names]
    captions = (table.header, *table.captions)
    return attrs.evolve(table, header=Row(table.header.number, renamed), captions=captions)


def choices(table: Table, moments: Seconds) -> Problem | None:
    """What to select, if the table holds several series that share their `moments`."""
    found = {}
    distinct = len(np.unique(moments))
    if 2 * len(moments) < 3 * distinct:
        return None
    for name in table.unique_names:
        texts = table.texts(name)
        values = list(dict.fromkeys(texts))
        # A label comes back at many times, and parts the rows of each.
        parted = len(set(zip(texts, moments.tolist(), strict=True)))
        if 2 * parted >= 3 * distinct and 2 * len(values) <= len(texts):
            found[name] = values
    worded = {
        name: values for name, values in found.items() if re.search(r"[^-\d.,]", "".join(values))
    }
    if not found:
        return None
    found = worded or dict([min(found.items(), key=lambda item: len(item[1]))])
    name, values = next(iter(found.items()))
    listed = "; ".join(f"{name} is one of {listing(v, most=40)}" for name, v in found.items())
    fault = f"it holds several rows for each time, in which {listed}"
    fix = add_key(f'select = {{ "{name}" = "{values[0]}" }}')
    return Problem(file=table.source, field="", fault=fault, fix=fix)


_FEWEST_HOURS = 23


def is_wide(table: Table) -> bool:
    """Whether there is a column for each period of the day, or one for each date."""
    dated = sum(map(times.is_dated, table.names))
    if dated > 1:
        return True
    return len(_period_columns(table)) >= _FEWEST_HOURS and not TimeColumns.of(table).tell_periods


def lacks_header(table: Table) -> bool:
    """Whether the row that was taken for the header is one of dates and numbers.

    An empty first cell is where pandas leaves the index without a name.
    """
    if table.names[0] == "column 1" and times.is_dated(table.texts("column 1")[0]):
        return False
    names = [name for name in table.names if not name.startswith("column ")]
    return bool(names) and all(times.is_dated(n) or re.fullmatch(r"[-\d.,: ]+", n) for n in names)


def lengthen(table: Table, profile: str) -> Table:
    """A wide table with a row for each period, and its values in the column `profile`."""
    across = [name for name in table.names if times.is_dated(name)]
    if len(across) > 1:
        header = ["hour", "date"]
        down = table.texts(table.names[0])
    else:
        header, across = ["date", "hour"], _period_columns(table)
        titled = [text for text in table.title if times.is_dated(text)]
        kinds = TimeColumns.of(table)
        if kinds.dates:
            down = table.texts(kinds.dates[0])
        elif kinds.calendar:
            midnights = calendar_dates(table, tuple(kinds.calendar)).dates
            down = [str(shown(midnight).date()) for midnight in midnights.tolist()]
        elif len(set(titled)) == 1:
            down = titled[:1] * len(table.rows)
        else:
            fault = "it has a column for each period, but none of dates"
            raise bad_input(table.source, f"row {table.header.number}", fault, "Add one")
    if not all(times.is_time_of_day(n) or n[0] in "hH" for n in across) and len(across) > 26:
        header = [name.replace("hour", "period") for name in header]
    if (count := len(down) * len(across)) > limits.PERIODS:
        raise too_many(table.source, count, "periods on all days together", limits.PERIODS)
    wanted = set(across)
    labels = [name for name in table.unique_names if name not in wanted and _is_label(table, name)]
    indices = [index for index, name in enumerate(table.names) if name in wanted]
    rows = []
    for row, first, *rest in zip(table.rows, down, *map(table.texts, labels), strict=True):
        cells = [*row.cells, *[""] * len(table.names)]
        rows += [row._replace(cells=[first, table.names[at], cells[at], *rest]) for at in indices]
    names: list[Cell] = [*header, profile, *labels]
    said = [str(cell) for row in table.captions for cell in row.cells]
    title = tuple(dict.fromkeys([*table.title, *said]))
    head = Row(table.header.number, names)
    return attrs.evolve(table, header=head, rows=rows, title=title, captions=())


def _is_label(table: Table, name: str) -> bool:
    text = table.texts(name)[0]
    return text[:1].isalpha() and not times.is_dated(text) and not heading_words(name) & HOUR_WORDS


def _period_columns(table: Table) -> list[str]:
    if len(clocks := [name for name in table.names if times.is_time_of_day(name)]) >= _FEWEST_HOURS:
        return clocks
    if len(quarters := list(filter(QUARTER.fullmatch, table.names))) >= _FEWEST_HOURS:
        return quarters
    numbered = {
        name: int(match[1])
        for name in table.names
        if (match := NUMBERED.fullmatch(name)) and not name.startswith("column ")
    }
    return list(numbered) if set(numbered.values()) >= set(range(1, _FEWEST_HOURS + 1)) else []
