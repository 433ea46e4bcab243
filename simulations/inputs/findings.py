"""What is wrong or doubtful in a case, gathered for one report, and text in any encoding."""

import codecs
import difflib
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import attrs

from derbid.grid.validation import (
    InputError,
    Problem,
    bad_input,
    decode_unicode,
    listing,
    plain_newlines,
    read_bytes,
)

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


# In none of these can a digit or a separator be part of another character. So a wrong choice
# among them may garble a name, but never a number.
_CODE_PAGES = ("cp1252", "gbk", "cp1250", "cp1251", "cp950", "cp932", "cp949")


def read_text(path: Path, findings: Findings) -> str:
    return decode_text(read_bytes(path), str(path), findings)


def decode_text(data: bytes, path: str, findings: Findings, expected: Collection[str] = ()) -> str:
    """The text of a file. The `expected` names help to tell one code page from another."""
    text = decode_unicode(data)
    if text is None and b"\0" not in data:
        telling = b"\n".join(line for line in data.splitlines() if not line.isascii())
        _refuse_damaged_utf8(data, telling, path)
        if page := _code_page(telling, expected):
            text = data.decode(page)
            sample = telling.decode(page).partition("\n")[0][:40]
            findings.warn(path, f"read as {page}, which gives {sample!r}; if wrong, save as UTF-8")
    if text is None or "\0" in text:
        raise bad_input(path, "", "it is not plain text in a known encoding", "Save it as UTF-8")
    return unicodedata.normalize("NFC", plain_newlines(text))


def _refuse_damaged_utf8(data: bytes, telling: bytes, path: str) -> None:
    beyond_ascii = [char for char in telling.decode(errors="replace") if not char.isascii()]
    if data.startswith(codecs.BOM_UTF8) or beyond_ascii.count("\ufffd") < len(beyond_ascii) / 3:
        line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        fault = "it holds a byte that is not UTF-8, unlike the rest"
        raise bad_input(path, f"line {line}", fault, "Type the line again, and save as UTF-8")


def _code_page(telling: bytes, expected: Collection[str]) -> str | None:
    from charset_normalizer import from_bytes

    pages = [page for page in _CODE_PAGES if _decodes(telling, page)]
    for page in pages:
        text = telling.decode(page).casefold()
        if any(name.casefold() in text for name in expected if not name.isascii()):
            return page
    if not pages:
        return None
    best = from_bytes(telling, cp_isolation=pages).best()
    guess = next((page for page in pages if best and telling.decode(page) == str(best)), pages[0])
    # A few Chinese words are valid in all East Asian pages, and statistics cannot part them.
    return "gbk" if not guess.startswith("cp125") and _decodes(telling, "gb2312") else guess


def _decodes(data: bytes, encoding: str) -> bool:
    return "\ufffd" not in data.decode(encoding, errors="replace")
