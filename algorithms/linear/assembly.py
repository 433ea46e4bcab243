"""Putting a large program together from parts."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from derbid.algorithms.linear.program import Floats, Indices, Names, Program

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
        assembly.add_cost(assembly.include(program), program.cost)
        assembly.offset = program.offset
        return assembly

    def program(self) -> Program:
        lower, upper, integer, column_names = _joined(self._column_parts)
        row_lower, row_upper, row_names = _joined(
            self._row_parts or [(np.empty(0), np.empty(0), np.empty(0, dtype=object))]
        )
        matrix = sp.csr_array((self.rows, self.columns))
        if self._entries:
            data, rows, columns = _joined(self._entries)
            matrix = sp.csr_array((data.astype(float), (rows, columns)), shape=matrix.shape)
            matrix.eliminate_zeros()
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
            matrix=matrix,
            row_lower=row_lower,
            row_upper=row_upper,
            row_names=row_names,
            pairs=np.concatenate(self._pairs),
        )


def diagonal(values: npt.ArrayLike, count: int | None = None) -> sp.csr_array:
    """A diagonal block: one coefficient for each row, or the same for `count` rows."""
    entries = np.asarray(values, dtype=float) if count is None else np.full(count, values, float)
    steps = np.arange(len(entries) + 1)
    return sp.csr_array((entries, steps[:-1], steps), shape=(len(entries), len(entries)))


def _joined(parts: Sequence[tuple[npt.NDArray[Any], ...]]) -> list[npt.NDArray[Any]]:
    return [np.concatenate(column) for column in zip(*parts, strict=True)]
