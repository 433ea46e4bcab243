"""Everyone's kit for checking input: the error that names a fault and its fix, and its tests."""

import codecs
import functools
import math
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

import attrs
import numpy as np

from derbid.grid import limits

_CUT_DOWN = "Cut it down to what the case needs"


@attrs.frozen(kw_only=True)
class Problem:
    """One fault in a user's input.

    Attributes:
        field: Where it is, such as a key or a row.
        fault, fix: What is wrong, and what to do about it.
        file: Empty for values that were built in Python.
    """

    field: str
    fault: str
    fix: str
    file: str = ""

    def __str__(self) -> str:
        place = ": ".join(part for part in (self.file, self.field) if part)
        return f"{place}: {self.fault}. {self.fix}."


class InputError(ValueError):
    """Bad input, with all the `problems` that were found in it."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class Default(float):
    """A number that nobody gave. It follows what it was worked out from, even through
    `attrs.evolve`, until a plain number takes its place."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"Default({float(self)})"

    def __str__(self) -> str:
        return str(float(self))


def bad_input(file: object, field: str, fault: str, fix: str) -> InputError:
    """The error for a single problem in a file."""
    return InputError(Problem(file=str(file), field=field, fault=fault, fix=fix))


def listing(items: Iterable[object], most: int = 8) -> str:
    """`items` for a message, cut short if they are many."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def refuse(problems: Iterable[Problem]) -> None:
    """Raise one error for all of `problems`, if there are any."""
    if found := tuple(problems):
        raise InputError(*found)


def mistyped(instance: object) -> list[Problem]:
    """The fields of an attrs instance whose value is not of the kind that they are declared as.

    Values built in Python meet no reader that would check this. A subclass's own fields are its
    own concern.
    """
    problems = []
    cls: type = type(instance)
    for field, kinds in _declared_kinds(cls):
        value = getattr(instance, field.name)
        if type(value) in kinds or value is field.default or any(_is(value, k) for k in kinds):
            continue
        words = {float: "a number", int: "a whole number", str: "text", NoneType: "None"}
        wanted = " or ".join(words.get(kind, f"a {kind.__name__}") for kind in kinds)
        given = repr(value) if isinstance(value, str | Real | None) else type(value).__name__
        fault = f"{given[:40]} is not possible"
        problems.append(Problem(field=field.name, fault=fault, fix=f"Give {wanted}"))
    return problems


def several(values: Iterable[Any]) -> tuple[Any, ...]:
    """A tuple, also of one thing that was given alone."""
    return tuple(values) if isinstance(values, Iterable) else (values,)


@functools.lru_cache(maxsize=256)
def _declared_kinds(cls: type) -> list[tuple["attrs.Attribute[Any]", tuple[type, ...]]]:
    ours = next(base for base in cls.__mro__ if base.__module__.startswith("derbid."))
    actual, declared = attrs.fields_dict(cls), []
    for field in attrs.fields(ours):
        union = get_origin(field.type) in (Union, UnionType)
        kinds = tuple(get_origin(k) or k for k in (get_args(field.type) if union else [field.type]))
        plain = all(isinstance(kind, type) and kind not in (tuple, bool) for kind in kinds)
        if plain and field.init and actual[field.name].type == field.type:
            declared.append((actual[field.name], kinds))
    return declared


def _is(value: object, kind: type) -> bool:
    if kind not in (float, int):
        return isinstance(value, kind)
    number = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
    return isinstance(number, Real) and (kind is float or float(number).is_integer())


def out_of_range(
    field: str, value: float, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> list[Problem]:
    """The problem, if any, with a number that must be finite and lie from `low` to `high`.

    With `above`, `low` itself is excluded.
    """
    if math.isfinite(value) and low <= value <= high and not (above and value == low):
        return []
    limits = [f"{'above' if above else 'of at least'} {low:g}"] if math.isfinite(low) else []
    if math.isfinite(high):
        limits.append(f"{'at most' if limits else 'of at most'} {high:g}")
    wanted = f"a number {' and '.join(limits)}" if limits else "a finite number"
    return [Problem(field=field, fault=f"{value:g} is not possible", fix=f"Give {wanted}")]


# UTF-32 first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise bad_input(path, "", f"it cannot be read ({reason})", "Check the path") from error
    if len(data) > limits.FILE_BYTES:
        raise too_large(path)
    return data


def too_large(path: object) -> InputError:
    fault = f"it holds more than the limit of {limits.FILE_BYTES // 10**6} MB"
    return bad_input(path, "", fault, _CUT_DOWN)


def too_many(
    file: object,
    count: int,
    things: str,
    limit: int,
    fix: str = _CUT_DOWN,
) -> InputError:
    return bad_input(file, "", f"it has {count:,} {things}, over the limit of {limit:,}", fix)


def decode_unicode(data: bytes) -> str | None:
    """The text of a file in any form of Unicode, or None if it is in something else."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 8:
        # Unmarked UTF-16 shows in the zero half of each ASCII character.
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        return None


def plain_newlines(text: str) -> str:
    """`text` with the line ends of any system as "\\n", less the end-of-file mark of DOS."""
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
