"""TOML values as attrs classes, with nothing coerced and every fault recorded.

cattrs would turn 3.7 or true into a bus number, and gives up a whole table for one bad key.
"""

from collections.abc import Mapping
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

import attrs

from derbid.grid import limits
from derbid.grid.errors import Problem
from derbid.simulations.inputs.findings import Findings, nearest, suggestion

_FAULTY: Any = object()
_GIVEN: dict[type, str] = {dict: "a table", list: "a list"}
_WANTED: dict[type, str] = {
    str: "text in quotes",
    int: "a whole number, without quotes",
    float: f"a number below {limits.LARGEST_NUMBER:g}, without quotes",
    tuple: "a list of tables, as [[name]] or [{ ... }]",
}


@attrs.define
class Structurer:
    """Builds what it can: a faulty value that is optional, or one of a list, is left out.

    Attributes:
        keys: The key of each (class, field) that is not spelled like the field.
        faulty: The places of the values that were left out.
    """

    file: str
    findings: Findings
    keys: Mapping[tuple[type, str], str]
    faulty: set[str] = attrs.Factory(set)

    def build(self, kind: Any, value: object, place: str = "") -> Any:
        options = get_args(kind) if isinstance(kind, UnionType) else (kind,)
        for option in options:
            shape = get_origin(option) or option
            if shape is tuple and isinstance(value, list):
                return self._list(get_args(option)[0], value, place)
            if shape is dict and isinstance(value, dict):
                return self._numbered_table(get_args(option)[1], value, place)
            if attrs.has(shape) and isinstance(value, dict):
                return self._instance(shape, value, place)
            if shape is str and isinstance(value, str):
                return value if value.strip() else self._fault(place, "it is empty", "Fill it in")
            if shape in (int, float) and _is_number(value) and shape(value) == value:
                return shape(value)
        shapes = [get_origin(option) or option for option in options if option is not NoneType]
        wanted = " or ".join(_WANTED.get(shape, "a table") for shape in shapes)
        given = _GIVEN.get(type(value)) or repr(value)[:40]
        return self._fault(place, f"{given} is not possible", f"Give {wanted}")

    def _list(self, kind: Any, values: list[object], place: str) -> tuple[Any, ...]:
        items = [self.build(kind, value, f"{place}[{n}]") for n, value in enumerate(values, 1)]
        if any(item is _FAULTY for item in items):
            self.faulty.add(place)
        return tuple(item for item in items if item is not _FAULTY)

    def _numbered_table(self, kind: Any, table: dict[str, object], place: str) -> Any:
        items = {}
        for key, value in table.items():
            if not (key.isdecimal() and len(key) < 16) or int(key) in items:
                fix = "Give each key as a whole number, once"
                return self._fault(f"{place}.{key}", "this key is not possible", fix)
            items[int(key)] = self.build(kind, value, f"{place}.{key}")
        return _FAULTY if _FAULTY in items.values() else items

    def _instance(self, cls: type, table: dict[str, object], place: str) -> Any:
        prefix = f"{place}." if place else ""
        fields = {self.keys.get((cls, f.name), f.name): f for f in attrs.fields(cls)}
        absent = [key for key in fields if key not in table]
        for key in (key for key in table if key not in fields):
            meant = nearest(key, absent)
            self._fault(prefix + key, "unknown key", suggestion(key, [meant] if meant else fields))
            if meant:
                self.faulty.add(prefix + meant)
        values = {}
        for key, field in fields.items():
            value = self.build(field.type, table[key], prefix + key) if key in table else _FAULTY
            if value is not _FAULTY:
                values[field.name] = value
                continue
            if key in table:
                self.faulty.add(prefix + key)
            if field.default is attrs.NOTHING:
                self.missing(prefix + key)
                values[field.name] = None if NoneType in get_args(field.type) else _FAULTY
        if not any(value is _FAULTY for value in values.values()):
            with self.findings.catch(self.file, prefix):
                return cls(**values)
        return _FAULTY

    def missing(self, place: str) -> None:
        """Report that a value is needed, unless it was given and has been reported as faulty."""
        if place not in self.faulty:
            self._fault(place, "it is missing", "Add it")

    def _fault(self, place: str, fault: str, fix: str) -> Any:
        self.findings.problems.append(Problem(file=self.file, field=place, fault=fault, fix=fix))
        return _FAULTY


def _is_number(value: object) -> bool:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) <= limits.LARGEST_NUMBER
