"""MATLAB text as statements, each a list of tokens."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from derbid.grid import limits


class NotUnderstoodError(Exception):
    """Text outside the subset, or a mistake in it."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(line, reason)
        self.line = line
        self.reason = reason


class Token(NamedTuple):
    """`kind` is "number", "name", "string", "row" (of plain numbers) or the symbol itself."""

    kind: str
    text: str
    line: int


_NUMBER = r"(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?+|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?+"
_ENTRY = r"[-+]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?+"
# Nearly all of a case is rows of plain numbers, so a whole one is taken as a single token.
_ROW = re.compile(rf"[ \t]*+{_ENTRY}(?:(?:[ \t]*+,[ \t]*+|[ \t]++){_ENTRY})*+[ \t]*+(?=[;\n%\]])")
_STRING = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_TOKEN = re.compile(
    rf"""(?P<space>[^\S\n]+|\.\.\..*\n?|[%\#].*)
    |(?P<number>{_NUMBER})
    |(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)
    |\.[*/^']|[=~<>!]=|[\s\S]""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_VALUE_STARTS = {"number", "name", "string", "~", *_CLOSERS}
_VALUE_ENDS = {"number", "name", "string", "'", ".'", *_CLOSERS.values()}


def statements(text: str) -> Iterator[list[Token]]:
    """Split `text`. In a matrix, "," then parts all entries and ";" all rows."""
    text = _without_block_comments(text) + "\n"
    tokens: list[Token] = []
    brackets: list[Token] = []
    position, line, spaced = 0, 1, False
    while position < len(text):
        in_matrix = bool(brackets) and brackets[-1].kind != "("
        previous = tokens[-1].kind if tokens else ""
        parted = in_matrix and spaced and previous in _VALUE_ENDS
        kind, word = _next_word(
            text,
            position,
            row_may_start=in_matrix and previous in ("[", ";"),
            string_may_start=parted or previous not in _VALUE_ENDS,
        )
        token = Token(";" if in_matrix and kind == "\n" else kind, word, line)
        position, line, spaced = position + len(word), line + word.count("\n"), kind == "space"
        if spaced:
            continue
        if not brackets and kind in (";", ",", "\n"):
            if tokens:
                yield tokens
            tokens = []
            continue
        # [1 -2] has two entries, and [1 - 2] has one.
        is_sign = kind in ("+", "-") and not text[position].isspace()
        if parted and (is_sign or kind in _VALUE_STARTS):
            tokens.append(Token(",", " ", token.line))
        _match_brackets(brackets, token)
        tokens.append(token)
    if brackets:
        raise NotUnderstoodError(brackets[-1].line, f"this {brackets[-1].text!r} is never closed")
    if tokens:
        yield tokens


def _next_word(
    text: str, position: int, *, row_may_start: bool, string_may_start: bool
) -> tuple[str, str]:
    if row_may_start and (row := _ROW.match(text, position)):
        return "row", row[0]
    if string_may_start and (string := _STRING.match(text, position)):
        return "string", string[0]
    match = _TOKEN.match(text, position)
    assert match  # The last alternative takes any character.
    return match.lastgroup or match[0], match[0]


def _match_brackets(brackets: list[Token], token: Token) -> None:
    if token.kind in _CLOSERS:
        brackets.append(token)
        if len(brackets) > limits.NESTING:
            reason = f"brackets are nested beyond the limit of {limits.NESTING}"
            raise NotUnderstoodError(token.line, reason)
    elif token.kind in _CLOSERS.values() and (
        not brackets or _CLOSERS[brackets.pop().kind] != token.kind
    ):
        raise NotUnderstoodError(token.line, f"this {token.text!r} closes nothing")


def _without_block_comments(text: str) -> str:
    """Reduce what lies between lines of "%{" and "%}" to its line ends. Such blocks may nest."""
    if "%{" not in text and "#{" not in text:
        return text
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    return "\n".join(lines)
