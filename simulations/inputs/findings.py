"""What is wrong or doubtful in a case, gathered so that all of it is reported at once."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import attrs

from derbid.grid.errors import InputError, Problem, listing

_MOST_OF_A_KIND = 10


@attrs.define
class Findings:
    problems: list[Problem] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)

    def warn(self, file: object, message: str) -> None:
        self.warnings.append(f"{file}: {message}.")

    def add(self, problem: Problem, file: str = "", place: str = "") -> None:
        """Record `problem`. One with no file of its own is put in `file`, after `place`."""
        if not problem.file:
            problem = attrs.evolve(problem, file=file, field=place + problem.field)
        self.problems.append(problem)

    @contextmanager
    def catch(self, file: str = "", place: str = "") -> Iterator[None]:
        """Record the problems of an `InputError`, and go on."""
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self.add(problem, file, place)

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))


def first_few(problems: Iterable[Problem]) -> list[Problem]:
    """`problems` cut short, so that a fault in every row does not bury the others."""
    found = list(problems)
    if len(found) <= _MOST_OF_A_KIND:
        return found
    *shown, last = found[:_MOST_OF_A_KIND]
    more = f"{last.fault} ({len(found) - _MOST_OF_A_KIND} more faults follow)"
    return [*shown, attrs.evolve(last, fault=more)]


def nearest(word: str, choices: Iterable[str]) -> str | None:
    return next(iter(difflib.get_close_matches(word.casefold(), list(choices), n=1)), None)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The fix for a name that is not among `choices`."""
    known = list(choices)
    match = nearest(word, known)
    return f"Use the nearest, {match!r}" if match else f"Use one of {listing(known, most=16)}"
