"""Mixed-integer linear programs as plain arrays, which pickle, and their assembly from parts."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Self, TypeAlias

import attrs
import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

Floats = npt.NDArray[np.float64]
Indices = npt.NDArray[np.intp]
Mask = npt.NDArray[np.bool_]
Names = npt.NDArray[np.object_]


@attrs.frozen(kw_only=True, eq=False)
class Program:
    """Minimise `cost @ x + offset`, with `x` and `matrix @ x` each between two bounds.

    Attributes:
        pairs: Complementarity, as rows of three columns: a binary switch, a slack that is zero if
            it is on, and a dual that is zero if it is off. A back end sees only what the matrix
            says of them; `solve_complementary` makes them exact.
    """

    cost: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    column_names: Names
    matrix: sp.csr_array
    row_lower: Floats
    row_upper: Floats
    row_names: Names
    offset: float = 0.0
    pairs: Indices = attrs.field(factory=lambda: np.empty((0, 3), dtype=np.intp))

    def __repr__(self) -> str:
        return f"Program({self.rows} rows, {self.columns} columns, {self.integer.sum()} integer)"

    @property
    def rows(self) -> int:
        return len(self.row_lower)

    @property
    def columns(self) -> int:
        return len(self.cost)

    def objective(self, values: Floats) -> float:
        return float(self.cost @ values + self.offset)

    def equals(self, other: "Program") -> bool:
        """Whether all numbers are the same."""
        fields = ("cost", "lower", "upper", "integer", "row_lower", "row_upper", "offset", "pairs")
        alike = all(np.array_equal(getattr(self, f), getattr(other, f)) for f in fields)
        return alike and not (self.matrix - other.matrix).data.any()

    def select(self, rows: Indices, columns: Indices) -> Self:
        """The program on these rows and columns alone. No column may be named twice."""
        places = np.full(self.columns, -1)
        places[columns] = np.arange(len(columns))
        return attrs.evolve(
            self,
            pairs=places[self.pairs][(places[self.pairs] >= 0).all(axis=1)],
            cost=self.cost[columns],
            lower=self.lower[columns],
            upper=self.upper[columns],
            integer=self.integer[columns],
            column_names=self.column_names[columns],
            matrix=_part_of(self.matrix, rows, places, len(columns)),
            row_lower=self.row_lower[rows],
            row_upper=self.row_upper[rows],
            row_names=self.row_names[rows],
        )

    def bounded(self, columns: Indices, lower: Floats, upper: Floats) -> Self:
        """The program with new bounds on some columns."""
        new_lower, new_upper = self.lower.copy(), self.upper.copy()
        new_lower[columns], new_upper[columns] = lower, upper
        return attrs.evolve(self, lower=new_lower, upper=new_upper)

    def fixed(self, columns: Indices, values: Floats) -> Self:
        """The program with some columns held at values, whole numbers or not."""
        integer = self.integer.copy()
        integer[columns] = False
        return attrs.evolve(self.bounded(columns, values, values), integer=integer)

    def with_sides(self, row_lower: Floats, row_upper: Floats) -> Self:
        """The program with new bounds on all its rows."""
        return attrs.evolve(self, row_lower=row_lower, row_upper=row_upper)

    def shifted(self, rows: Indices, amounts: Floats) -> Self:
        """The program with both bounds of some rows raised."""
        shift = np.zeros(self.rows)
        shift[rows] = amounts
        return attrs.evolve(
            self, row_lower=self.row_lower + shift, row_upper=self.row_upper + shift
        )

    def relaxed(self) -> Self:
        return attrs.evolve(self, integer=np.zeros(self.columns, dtype=bool))

    def aimless(self) -> Self:
        """The program with no objective, so that any feasible point is optimal."""
        return attrs.evolve(self, cost=np.zeros(self.columns), offset=0.0)

    def row_violations(self, values: Floats) -> Floats:
        """How far each row is outside its bounds; negative where it is inside."""
        activity = self.matrix @ values
        return np.asarray(np.maximum(self.row_lower - activity, activity - self.row_upper))

    def allows(self, values: Floats, tolerance: float = 5e-9) -> bool:
        """Whether a point keeps the rows, the bounds and the integers. It ignores the pairs."""
        whole = values[self.integer]
        misses = self.row_violations(values), self.lower - values, values - self.upper
        return all((each <= tolerance).all() for each in (*misses, abs(whole - whole.round())))

    def ranges_by_row(self, labels: Indices) -> tuple[Indices, Indices]:
        """The lowest and the highest label among each row's columns; -1 for an empty row."""
        starts, entries = self.matrix.indptr, labels[self.matrix.indices]
        filled, ends = np.diff(starts) > 0, np.full((2, self.rows), -1)
        for end, pick in zip(ends, (np.minimum, np.maximum), strict=True):
            end[filled] = pick.reduceat(entries, starts[:-1][filled])
        return ends[0], ends[1]

    def rows_with(self, columns: Indices) -> Mask:
        """Which rows contain any of these columns."""
        wanted = np.zeros(self.columns, dtype=bool)
        wanted[columns] = True
        entries, found = np.flatnonzero(wanted[self.matrix.indices]), np.zeros(self.rows, bool)
        found[self.matrix.indptr.searchsorted(entries, side="right") - 1] = True
        return found

    def blocks(self, ties: sp.csr_array) -> list[tuple[Indices, Indices]]:
        """The rows and columns of each part that shares nothing with the others.

        `ties` is a square matrix whose entries keep further pairs of columns together.
        """
        graph = sp.hstack(
            [sp.csr_array((self.rows + self.columns, self.rows)), sp.vstack([self.matrix, ties])]
        )
        _, labels = connected_components(graph, directed=False)
        order = np.argsort(labels, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        return [(part[part < self.rows], part[part >= self.rows] - self.rows) for part in parts]


def _part_of(matrix: sp.csr_array, rows: Indices, places: Indices, width: int) -> sp.csr_array:
    """Some rows, with each column moved to its place or dropped at -1.

    On matrices as small as most here, scipy's own indexing takes five times as long.
    """
    starts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts
    ends = np.append(0, counts.cumsum())
    entries = np.arange(ends[-1]) + np.repeat(starts - ends[:-1], counts)
    columns = places[matrix.indices[entries]]
    if (kept := columns >= 0).all():
        return sp.csr_array((matrix.data[entries], columns, ends), shape=(len(rows), width))
    parts = matrix.data[entries[kept]], columns[kept], np.append(0, kept.cumsum())[ends]
    return sp.csr_array(parts, shape=(len(rows), width))


def numbered(stem: str, count: int) -> Names:
    """The names stem[0], stem[1] and so on."""
    return np.array([f"{stem}[{index}]" for index in range(count)], dtype=object)


Term: TypeAlias = tuple[sp.csr_array | Floats, Indices]
"""A block of coefficients, and the columns that it multiplies."""


class Assembly:
    """A program that grows by columns and rows. Positions never change once given out."""

    def __init__(self) -> None:
        self.columns = 0
        self.rows = 0
        self.offset = 0.0
        self._column_parts: list[tuple[Floats, Floats, npt.NDArray[np.bool_], Names]] = []
        self._row_parts: list[tuple[Floats, Floats, Names]] = []
        self._entries: list[tuple[Floats, Indices, Indices]] = []
        self._costs: list[tuple[Indices, Floats]] = []
        self._pairs = [np.empty((0, 3), dtype=np.intp)]
        self._start: sp.csr_array | None = None  # the first rows, which are not copied until used

    def add_columns(
        self,
        names: Names | Sequence[str],
        lower: npt.ArrayLike = 0.0,
        upper: npt.ArrayLike = np.inf,
        integer: npt.ArrayLike = False,
    ) -> Indices:
        count = len(names)
        self._column_parts.append(
            (
                np.full(count, lower, dtype=float),
                np.full(count, upper, dtype=float),
                np.full(count, integer, dtype=bool),
                np.asarray(names, dtype=object),
            )
        )
        self.columns += count
        return np.arange(self.columns - count, self.columns)

    def add_rows(
        self,
        names: Names | Sequence[str],
        terms: Sequence[Term],
        lower: npt.ArrayLike = -np.inf,
        upper: npt.ArrayLike = np.inf,
    ) -> Indices:
        """Add the rows `lower <= sum of block @ x[columns] <= upper`."""
        count = len(names)
        rows = np.arange(self.rows, self.rows + count)
        for term in terms:
            self.extend_rows(rows, term)
        self._row_parts.append(
            (
                np.full(count, lower, dtype=float),
                np.full(count, upper, dtype=float),
                np.asarray(names, dtype=object),
            )
        )
        self.rows += count
        return rows

    def extend_rows(self, rows: Indices, term: Term) -> None:
        """Add a term to rows that exist."""
        block, columns = term
        block = np.atleast_2d(block) if isinstance(block, np.ndarray) else block.tocsr()
        if block.shape != (len(rows), len(columns)):
            raise ValueError(f"A {block.shape} block does not fit its rows and columns.")
        if isinstance(block, np.ndarray):
            down, across = block.nonzero()
            self._entries.append((block[down, across], rows[down], columns[across]))
        else:
            each = np.repeat(rows, np.diff(block.indptr))
            self._entries.append((block.data.copy(), each, columns[block.indices]))

    def add_cost(self, columns: Indices, cost: Floats) -> None:
        self._costs.append((columns, cost))

    def add_pairs(self, pairs: Indices) -> None:
        self._pairs.append(pairs)

    def include(self, part: Program, shared: Indices | None = None, prefix: str = "") -> Indices:
        """Add a program's rows and columns, but not its cost, and return where its columns are.

        Its first columns are not added: they are the existing columns `shared`.
        """
        own = slice(0 if shared is None else len(shared), None)
        columns = self.add_columns(
            prefix + part.column_names[own], part.lower[own], part.upper[own], part.integer[own]
        )
        if shared is not None:
            columns = np.concatenate([shared, columns])
        self.add_rows(
            prefix + part.row_names, [(part.matrix, columns)], part.row_lower, part.row_upper
        )
        self.add_pairs(columns[part.pairs])
        return columns

    @classmethod
    def starting_from(cls, program: Program) -> "Assembly":
        """An assembly that holds `program`, cost included, at the same positions."""
        assembly = cls()
        assembly.rows, assembly.columns = program.rows, program.columns
        assembly.offset, assembly._start = program.offset, program.matrix
        assembly._column_parts.append(
            (program.lower, program.upper, program.integer, program.column_names)
        )
        assembly._row_parts.append((program.row_lower, program.row_upper, program.row_names))
        assembly.add_pairs(program.pairs)
        assembly.add_cost(np.arange(program.columns), program.cost)
        return assembly

    def _matrix(self) -> sp.csr_array:
        """Put together with numpy, as each of scipy's steps outweighs that on a small matrix."""
        shape, start = (self.rows, self.columns), self._start
        if start is not None and start.shape == shape and not self._entries:
            return start
        parts = [(np.empty(0), np.empty(0, np.intp), np.empty(0, np.intp)), *self._entries]
        if start is not None:
            own = np.arange(start.shape[0]).repeat(np.diff(start.indptr))
            parts.insert(1, (start.data, own, start.indices.astype(np.intp)))
        data, rows, columns = _joined(parts)
        order = rows.argsort(kind="stable")
        ends = np.append(0, np.bincount(rows, minlength=self.rows).cumsum())
        places = columns.astype(np.int32)[order], ends.astype(np.int32)
        matrix = sp.csr_array((data[order], *places), shape=shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def program(self) -> Program:
        lower, upper, integer, column_names = _joined(self._column_parts)
        row_lower, row_upper, row_names = _joined(
            self._row_parts or [(np.empty(0), np.empty(0), np.empty(0, dtype=object))]
        )
        cost = np.zeros(self.columns)
        for columns, values in self._costs:
            np.add.at(cost, columns, values)
        return Program(
            cost=cost,
            offset=self.offset,
            lower=lower,
            upper=upper,
            integer=integer,
            column_names=column_names,
            matrix=self._matrix(),
            row_lower=row_lower,
            row_upper=row_upper,
            row_names=row_names,
            pairs=np.concatenate(self._pairs),
        )


def diagonal(values: npt.ArrayLike, count: int | None = None) -> sp.csr_array:
    """A diagonal block: one coefficient for each row, or the same for `count` rows."""
    if count is not None and isinstance(values, int):
        return _uniform(values, count)
    entries = np.asarray(values, dtype=float) if count is None else np.full(count, values, float)
    steps = np.arange(len(entries) + 1)
    return sp.csr_array((entries, steps[:-1], steps), shape=(len(entries), len(entries)))


@lru_cache(maxsize=32)
def _uniform(value: int, count: int) -> sp.csr_array:
    block = diagonal(np.full(count, value, float))
    block.data.flags.writeable = False  # it is shared
    return block


def _joined(parts: Sequence[tuple[npt.NDArray[Any], ...]]) -> list[npt.NDArray[Any]]:
    return [np.concatenate(c) if len(c) > 1 else c[0] for c in zip(*parts, strict=True)]
