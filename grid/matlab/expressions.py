"""The value of a MATLAB expression: arithmetic on matrices, indexing and a few functions."""

import math
from collections import Counter
from collections.abc import Callable

import attrs
import numpy as np

from derbid.grid import limits
from derbid.grid.matlab.tokens import NotUnderstoodError, Token
from derbid.grid.network import Floats, Indices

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
