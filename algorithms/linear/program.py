"""A mixed-integer linear program as plain arrays, which pickle and which any solver takes."""

from typing import Self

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
            says of them; `complementarity.solve` makes them exact.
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

    def rows_with(self, columns: Indices) -> Mask:
        """Which rows contain any of these columns."""
        wanted = np.zeros(self.columns, dtype=bool)
        wanted[columns] = True
        return np.diff(np.append(0, wanted[self.matrix.indices].cumsum())[self.matrix.indptr]) > 0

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
    kept = columns >= 0
    parts = matrix.data[entries[kept]], columns[kept], np.append(0, kept.cumsum())[ends]
    return sp.csr_array(parts, shape=(len(rows), width))


def numbered(stem: str, count: int) -> Names:
    """The names stem[0], stem[1] and so on."""
    return np.array([f"{stem}[{index}]" for index in range(count)], dtype=object)
