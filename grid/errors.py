"""The error for bad input, which says where the fault is and how to mend it."""

import math
from collections.abc import Iterable

import attrs


@attrs.frozen(kw_only=True)
class Problem:
    """One fault in a user's input. `file` is empty for values that were built in Python."""

    field: str
    fault: str
    fix: str
    file: str = ""

    def __str__(self) -> str:
        place = ": ".join(part for part in (self.file, self.field) if part)
        return f"{place}: {self.fault}. {self.fix}."


class InputError(ValueError):
    """Bad input, with every problem that was found in it."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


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
