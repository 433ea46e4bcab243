"""Units of one kind from a table with a row for each: a file, or a network's own."""

import difflib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, Self, get_args

import attrs
import pandas as pd

from derbid.agents import Unit
from derbid.grid import limits
from derbid.grid.validation import InputError, Problem, bad_input, listing
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.schema import Structurer
from derbid.simulations.inputs.tables.table import Table, column_key, read_table

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_MISSPELT = 0.85  # the likeness from which an unknown heading is taken for a slip


@attrs.frozen(kw_only=True)
class UnitRows:
    """Each unit's own values, by key, and those that the case file gives to all that have none.

    A key such as "reactive_cost.up" is one value of a table.

    Attributes:
        source: The file of the rows.
        label: What to call these units.
        places: What to call each row.
        place: Where the `shared` keys are in the case file.
    """

    source: str
    label: str
    places: list[str]
    rows: list[dict[str, object]]
    shared: dict[str, Any]
    place: str

    @classmethod
    def of_file(
        cls, path: Path, kind: type[Unit], shared: dict[str, Any], place: str, findings: Findings
    ) -> Self:
        """A row without a name is called after the file and its position, as in "homes-3"."""
        keys = dict(_keys(kind))
        table = read_table(path, "", keys, findings)
        if len(table.rows) > limits.UNITS:
            fault = f"it has {len(table.rows):,} units, over the limit of {limits.UNITS:,}"
            raise bad_input(table.source, "", fault, "Merge those that are alike")
        stem = path.name.partition(".")[0]
        rows: list[dict[str, object]] = [
            {"name": f"{shared.get('name', stem)}-{n}"} for n in range(1, len(table.rows) + 1)
        ]
        faults = Findings([*_other_columns(table, keys, findings)])
        with faults.catch():
            table.refuse_totals("name", "unit")
        for key in filter(table.has, keys):
            filled = [at for at, cell in enumerate(table.cells(key)) if cell != ""]
            with faults.catch():
                for at, value in zip(filled, _values(table, filled, key, keys[key]), strict=True):
                    rows[at][key] = value
        faults.raise_problems()
        return cls(
            source=table.source,
            label=f"units of {path.name}",
            places=[f"row {row.number}" for row in table.rows],
            rows=rows,
            shared=shared,
            place=place,
        )

    @classmethod
    def of_network(
        cls, units: pd.DataFrame, source: str, shared: dict[str, Any], place: str
    ) -> Self:
        """`units` are those of one kind in `Network.units`."""
        rows = [
            {str(key): value for key, value in row.items() if pd.notna(value) is not False}
            for row in units.reset_index(names="name").to_dict("records")
        ]
        return cls(
            source=source,
            label=f"feeder's own {units['kind'].iloc[0]} units",
            places=[str(name) for name in units.index],
            rows=rows,
            shared=shared,
            place=place,
        )

    def units(
        self, kind: type[Unit], case: Structurer
    ) -> tuple[list[Unit], list[dict[str, object]]]:
        """The units and the defaults that each took; none at all if any row is faulty."""
        keys, units, defaults, problems = dict(_keys(kind)), [], [], []
        for at, row in enumerate(self.rows):
            own = Structurer(case.file, Findings(), case.keys)
            values = dict(self.shared)
            for key in filter(keys.__contains__, row):
                _put(values, key, row[key])
            if unit := own.whole(kind, values, ""):
                units.append(unit)
                defaults.append(own.defaults.get("", {}))
            problems += [self._blamed(problem, at) for problem in own.findings.problems]
        case.findings.problems += first_few(dict.fromkeys(problems))
        return ([], []) if problems else (units, defaults)

    def locate(self, problem: Problem, at: int, key: str) -> Problem:
        """The `problem`, as one of this `key` in the row at this position."""
        place = self.places[at] + (f", column {key}" if key else "")
        return attrs.evolve(problem, file=self.source, field=place)

    def _blamed(self, problem: Problem, at: int) -> Problem:
        """A unit's problem, at its row, or in the case file if no row has a say in it."""
        key = problem.field
        in_case = attrs.evolve(problem, field=f"{self.place}.{key}")
        if not key or key in self.rows[at]:
            return self.locate(problem, at, key)
        if problem.fault == "it is missing":
            if key not in self._columns:
                fix = f"Add it here for all units, or as a column of {self.source}"
                return attrs.evolve(in_case, fix=fix)
            fix = f"Fill it in, or add {self.place}.{key} for all that have none"
            return self.locate(attrs.evolve(problem, fix=fix), at, key)
        if problem.fault == "unknown key":
            return in_case
        # A shared value may be wrong for this unit alone, as a level beyond its size is.
        return attrs.evolve(
            in_case, field=f"{in_case.field}, for {self.places[at]} of {self.source}"
        )

    @cached_property
    def _columns(self) -> set[str]:
        return {key for row in self.rows for key in row}


def _keys(cls: type, prefix: str = "") -> Iterator[tuple[str, type]]:
    """Each key that a cell can hold, with its type."""
    for field in attrs.fields(attrs.resolve_types(cls)):
        kinds = (field.type, *get_args(field.type)) if field.init else ()
        if table := next((k for k in kinds if isinstance(k, type) and attrs.has(k)), None):
            yield from _keys(table, f"{prefix}{field.alias}.")
        elif kinds:
            plain = next((kind for kind in (float, int, bool) if kind in kinds), str)
            yield prefix + field.alias, plain


def _put(values: dict[str, Any], key: str, value: object) -> None:
    name, _, rest = key.partition(".")
    if rest:
        values[name] = dict(inner) if isinstance(inner := values.get(name), dict) else {}
        _put(values[name], rest, value)
    else:
        values[name] = value


def _values(table: Table, filled: list[int], key: str, kind: type) -> list[Any]:
    cells = table.only(filled)
    if kind is float:
        return cells.numbers(key)
    if kind is int:
        return cells.whole_numbers(key)
    texts = cells.texts(key)
    if kind is not bool:
        return texts
    for at, text in enumerate(texts):
        if text.casefold() not in _TRUTHS:
            raise InputError(cells.problem(at, key, f"{text!r} is unknown", "Give true or false"))
    return [_TRUTHS[text.casefold()] for text in texts]


def _other_columns(table: Table, keys: dict[str, type], findings: Findings) -> Iterator[Problem]:
    """A misspelt key would leave its default in force, so it is refused. Others are left out."""
    absent, others = [key for key in keys if not table.has(key)], []
    for heading in filter(None, table.keys):
        if heading in map(column_key, keys):
            continue
        parts = [key for key in keys if key.startswith(f"{heading}.")]
        if meant := parts or difflib.get_close_matches(heading, absent, 1, _MISSPELT):
            yield Problem(
                file=table.source,
                field=f"row {table.header.number}, column {heading}",
                fault="this kind of unit has no such column",
                fix=f"Use {listing(meant)}, or a heading less like it",
            )
        else:
            others.append(heading)
    if others:
        findings.warn(table.source, f"these columns are left out: {listing(others)}")
