"""The small part of MATLAB that case files use, evaluated without running anything."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import attrs
import numpy as np

from derbid.grid import limits
from derbid.grid.network import Floats, Indices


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


# What could not be evaluated is kept as its error, which is raised only if the value is needed.
Value = Floats | str | NotUnderstoodError

_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.abs,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "cos": np.cos,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
}
_OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}


@attrs.define
class Workspace:
    """Variables by dotted name, and how many numbers have been computed from them."""

    variables: dict[str, Value] = attrs.Factory(dict)
    computed: int = 0
    _fields: dict[str, set[str]] = attrs.field(factory=dict, init=False)

    def assign(self, name: str, value: Value) -> None:
        """Set a variable. If it was a struct, its old fields are gone."""
        for field in self._fields.pop(name, ()):
            self.variables.pop(field, None)
        self.variables[name] = value
        owner = name
        while owner := owner.rpartition(".")[0]:
            self._fields.setdefault(owner, set()).add(name)


def scalar(number: float) -> Floats:
    return np.full((1, 1), number, dtype=float)


class Expression:
    """A recursive-descent evaluator, with a method for each level of precedence."""

    def __init__(self, tokens: list[Token], workspace: Workspace, line: int) -> None:
        self._tokens = [*tokens, Token("stop", "", tokens[-1].line if tokens else line)]
        self._position = 0
        self._workspace = workspace
        self._ends: list[int] = []

    def value(self) -> Floats:
        value = self._range()
        self._expect("stop")
        return value

    def target(self) -> tuple[Floats, Indices, Indices]:
        """A copy of the matrix in `name(rows, columns)`, and the positions that this picks."""
        matrix = self._variable(self._expect("name"))
        self._spend(matrix.size)
        self._expect("(")
        rows, columns = self._subscripts(matrix)
        self._expect("stop")
        return matrix.copy(), rows, columns

    def _range(self) -> Floats:
        parts = [self._sum()]
        while self._take(":"):
            parts.append(self._sum())
        if len(parts) == 1:
            return parts[0]
        if len(parts) > 3 or not all(part.size == 1 and _whole(part) for part in parts):
            raise self._error("a range takes two or three whole numbers")
        first, *steps, last = (int(part.item()) for part in parts)
        step = steps[0] if steps else 1
        count = max((last - first) // step + 1, 0) if step else 0
        self._spend(count)
        return float(first) + float(step) * np.arange(count, dtype=float)[np.newaxis]

    def _sum(self) -> Floats:
        value = self._product()
        while operator := self._take("+", "-"):
            value = self._apply(operator.kind, value, self._product())
        return value

    def _product(self) -> Floats:
        value = self._signed(self._power)
        while operator := self._take("*", "/", ".*", "./"):
            value = self._apply(operator.kind, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Floats]) -> Floats:
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign.kind == "-"
        return self._apply("*", scalar(-1), operand()) if negative else operand()

    def _power(self) -> Floats:
        value = self._atom()
        while operator := self._take("^", ".^", "'", ".'"):
            if operator.kind.endswith("'"):
                value = value.T
            else:
                value = self._apply(operator.kind, value, self._signed(self._atom))
        return value

    def _atom(self) -> Floats:
        token = self._expect("number", "name", "(", "[")
        if token.kind == "number":
            return scalar(float(token.text.lower().replace("d", "e")))
        if token.kind == "name":
            return self._named(token)
        return self._matrix() if token.kind == "[" else self._bracketed()

    def _bracketed(self) -> Floats:
        value = self._range()
        self._expect(")")
        return value

    def _named(self, name: Token) -> Floats:
        if name.text == "end" and self._ends:
            return scalar(self._ends[-1])
        if name.text not in self._workspace.variables:
            if name.text in _CONSTANTS:
                return scalar(_CONSTANTS[name.text])
            if name.text in _FUNCTIONS and self._take("("):
                argument = self._bracketed()
                self._spend(argument.size)
                return self._real(_FUNCTIONS[name.text], argument)
        matrix = self._variable(name)
        return matrix[np.ix_(*self._subscripts(matrix))] if self._take("(") else matrix

    def _variable(self, name: Token) -> Floats:
        value = self._workspace.variables.get(name.text)
        if isinstance(value, NotUnderstoodError):
            raise value
        if value is None or isinstance(value, str):
            reason = f"{name.text!r} is neither a matrix nor a function that is read"
            raise NotUnderstoodError(name.line, reason)
        return value

    def _subscripts(self, matrix: Floats) -> tuple[Indices, Indices]:
        rows = self._subscript(matrix.shape[0])
        if not self._take(","):
            raise self._error("an index takes a row and a column")
        columns = self._subscript(matrix.shape[1])
        self._expect(")")
        self._spend(len(rows) * len(columns))
        return rows, columns

    def _subscript(self, length: int) -> Indices:
        if self._take(":"):
            return np.arange(length)
        self._ends.append(length)
        numbers = self._range().ravel(order="F")
        self._ends.pop()
        if not _whole(numbers) or ((numbers < 1) | (numbers > length)).any():
            raise self._error(f"an index is not a whole number from 1 to {length}")
        return numbers.astype(np.intp) - 1

    def _matrix(self) -> Floats:
        rows: list[tuple[int, Floats]] = []
        while not self._take("]"):
            if not self._take(";"):
                rows.append((self._next.line, self._row()))
        rows = [(line, row) for line, row in rows if row.size]
        if not rows:
            return np.empty((0, 0))
        [(usual, _)] = Counter(row.shape[1] for _, row in rows).most_common(1)
        for line, row in rows:
            if row.shape[1] != usual:
                reason = f"this row has {row.shape[1]} entries where others have {usual}"
                raise NotUnderstoodError(line, reason)
        return np.concatenate([row for _, row in rows])

    def _row(self) -> Floats:
        if plain := self._take("row"):
            return np.array([plain.text.replace(",", " ").split()], dtype=float)
        entries = [self._range()]
        while self._take(",") and self._next.kind not in (";", "]"):
            entries.append(self._range())
        if self._next.kind not in (";", "]"):
            raise self._unexpected()
        entries = [entry for entry in entries if entry.size] or entries[:1]
        if len({len(entry) for entry in entries}) > 1:
            raise self._error("matrices of different heights are set side by side")
        self._spend(sum(entry.size for entry in entries))
        return np.concatenate(entries, axis=1)

    def _apply(self, operator: str, left: Floats, right: Floats) -> Floats:
        # Without a dot these three are matrix algebra, unless the right operands are scalars.
        by_element = {
            "*": left.size == 1 or right.size == 1,
            "/": right.size == 1,
            "^": left.size == right.size == 1,
        }
        if not by_element.get(operator, True):
            raise self._error(f"{operator!r} is matrix algebra here, which is not read")
        try:
            self._spend(math.prod(np.broadcast_shapes(left.shape, right.shape)))
        except ValueError:
            raise self._error(f"the two sides of {operator!r} differ in size") from None
        return self._real(_OPERATORS[operator[-1]], left, right)

    def _real(self, function: np.ufunc, *operands: Floats) -> Floats:
        try:
            with np.errstate(all="ignore", invalid="raise"):
                return np.asarray(function(*operands), dtype=float)
        except FloatingPointError:
            raise self._error("the result is not a real number") from None

    def _spend(self, numbers: int) -> None:
        if self._workspace.computed + numbers > limits.COMPUTED_NUMBERS:
            raise self._error(f"it computes over the limit of {limits.COMPUTED_NUMBERS:,} numbers")
        self._workspace.computed += numbers

    @property
    def _next(self) -> Token:
        return self._tokens[self._position]

    def _take(self, *kinds: str) -> Token | None:
        token = self._next
        if token.kind not in kinds:
            return None
        self._position += 1
        return token

    def _expect(self, *kinds: str) -> Token:
        if token := self._take(*kinds):
            return token
        raise self._unexpected()

    def _unexpected(self) -> NotUnderstoodError:
        text = self._next.text.strip()[:40]
        return self._error(f"{text!r} is not read here" if text else "the expression is cut short")

    def _error(self, reason: str) -> NotUnderstoodError:
        return NotUnderstoodError(self._next.line, reason)


def _whole(numbers: Floats) -> bool:
    return bool(np.isfinite(numbers).all() and (numbers == np.round(numbers)).all())


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's index functions return, in their order, which is not always that of the columns.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_BLOCKS = {"if", "for", "parfor", "while", "switch", "try"}
_ENDS = {"end", "endif", "endfor", "endwhile", "endswitch", "endfunction"}
_HARMLESS = {"clc", "disp", "fprintf", "format", "warning"}
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")


def evaluate_script(text: str) -> dict[str, Value]:
    """The fields of the case, by their names in MATPOWER's version 2.

    An assignment that is not understood spoils only what it assigns, and whatever is computed
    from that. Any other such statement might change anything, so it is raised.
    """
    workspace = Workspace()
    outputs = ["mpc"]
    for count, tokens in enumerate(_executed(statements(text), workspace)):
        if tokens[0].text != "function":
            _execute(tokens, workspace, outputs)
        elif count == 0:
            outputs = [token.text for token in _sides(tokens)[0][1:] if token.kind == "name"]
        else:
            break
    variables = workspace.variables
    if len(outputs) > 1:
        fields = zip(_VERSION_1_OUTPUTS, outputs, strict=False)
        return {field: variables[name] for field, name in fields if name in variables}
    prefix = f"{outputs[0]}." if outputs else "mpc."
    return {
        name.removeprefix(prefix): variables[name] for name in variables if name.startswith(prefix)
    }


def _executed(source: Iterator[list[Token]], workspace: Workspace) -> Iterator[list[Token]]:
    """The statements that MATLAB would reach, with each `if` decided."""
    open_ifs: list[int] = []
    for tokens in source:
        word, line = tokens[0].text, tokens[0].line
        if word == "return":
            return
        if word == "if":
            if _enter_true_branch(tokens, source, workspace):
                open_ifs.append(line)
            if len(open_ifs) > limits.NESTING:
                reason = f"'if' is nested beyond the limit of {limits.NESTING}"
                raise NotUnderstoodError(line, reason)
        elif word in ("else", "elseif") and open_ifs:
            _skip_to(_ENDS, source, open_ifs.pop())
        elif word in _ENDS and len(tokens) == 1:
            del open_ifs[-1:]
        elif word in _BLOCKS or word in ("else", "elseif"):
            raise NotUnderstoodError(line, f"{word!r} is not read")
        else:
            yield tokens
    if open_ifs:
        raise NotUnderstoodError(open_ifs[-1], "this 'if' has no 'end'")


def _enter_true_branch(
    tokens: list[Token], source: Iterator[list[Token]], workspace: Workspace
) -> bool:
    """Skip to the first branch of an `if` that holds, or past its end if none does."""
    while tokens[0].text in ("if", "elseif"):
        condition = Expression(tokens[1:], workspace, tokens[0].line).value()
        if condition.size and condition.all():
            return True
        tokens = _skip_to({"else", "elseif", *_ENDS}, source, tokens[0].line)
    if len(tokens) > 1:
        raise NotUnderstoodError(tokens[0].line, f"{tokens[0].text!r} must stand alone")
    return tokens[0].text == "else"


def _skip_to(words: set[str], source: Iterator[list[Token]], line: int) -> list[Token]:
    depth = 0
    for tokens in source:
        if depth == 0 and tokens[0].text in words:
            return tokens
        if tokens[0].text == "else" and len(tokens) > 1:
            raise NotUnderstoodError(tokens[0].line, "'else' must stand alone")
        depth += (tokens[0].text in _BLOCKS) - (tokens[0].text in _ENDS)
    raise NotUnderstoodError(line, "this 'if' has no 'end'")


def _sides(tokens: list[Token]) -> tuple[list[Token], list[Token]]:
    """What stands left and right of "=". Without one, all of it is on the right."""
    for position, token in enumerate(tokens):
        if token.kind == "=":
            return tokens[:position], tokens[position + 1 :]
    return [], tokens


def _execute(tokens: list[Token], workspace: Workspace, outputs: list[str]) -> None:
    left, right = _sides(tokens)
    first, call = tokens[0], "".join(token.text for token in right[:4]).removesuffix("()")
    if not left and call == "define_constants":
        for constants in _INDEX_FUNCTIONS.values():
            workspace.variables |= {name: scalar(number) for name, number in constants.items()}
    elif left and first.kind == "[" and call in _INDEX_FUNCTIONS:
        names = [token.text for token in left if token.kind in ("name", "~")]
        numbers = map(scalar, _INDEX_FUNCTIONS[call].values())
        workspace.variables.update(zip(names, numbers, strict=False))
    elif left and first.kind == "name" and [first.text] != outputs and not _runs_text(right):
        try:
            workspace.assign(first.text, _assigned(left, right, workspace))
        except NotUnderstoodError as error:
            workspace.assign(first.text, error)
    elif left and call == "struct" and not workspace.variables:
        return
    elif left or first.text not in _HARMLESS:
        words = "".join(token.text for token in tokens[:12]).strip()[:40]
        raise NotUnderstoodError(first.line, f"{words!r} is not read, and may change the network")


def _runs_text(tokens: list[Token]) -> bool:
    return any(token.text in ("eval", "evalc", "evalin") for token in tokens)


def _assigned(left: list[Token], right: list[Token], workspace: Workspace) -> Value:
    """The new value of the variable that `left` begins with."""
    line = left[0].line
    if len(left) == 1 and [token.kind for token in right] == ["string"]:
        return right[0].text[1:-1]
    if len(left) == 1 and right and right[0].kind == "{":
        return "cells"  # No table that is read may be a cell array.
    value = Expression(right, workspace, line).value()
    if len(left) == 1:
        return value
    matrix, rows, columns = Expression(left, workspace, line).target()
    shape = (len(rows), len(columns))
    if value.size == 0 and 0 not in shape:
        raise NotUnderstoodError(line, "deleting rows or columns is not read")
    if value.size != 1:
        if np.squeeze(value).shape != tuple(length for length in shape if length != 1):
            raise NotUnderstoodError(line, "the two sides of '=' differ in size")
        value = value.reshape(shape)
    matrix[np.ix_(rows, columns)] = value
    return matrix
