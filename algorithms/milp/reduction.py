"""A program without the columns and rows that hide its structure. kernel/reduction.hpp does it."""

from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.kernel import calls
from derbid.algorithms.model.program import Floats, Indices, Program

_CANCELLED = 1e-13  # of the terms that went into a cost


@attrs.frozen(kw_only=True, eq=False)
class Reduction:
    """A smaller program. Its point x is `expansion @ x + constants` in the one that it came from.

    They have the same points at the same costs. `rows` are those of the other that it keeps.
    """

    program: Program
    rows: Indices
    expansion: sp.csr_array
    constants: Floats

    @classmethod
    def of(cls, program: Program) -> Self | None:
        """None if it has complementarity pairs, looks infeasible, or would become dense."""
        if len(program.pairs):
            return None
        if not (arrays := calls.collect("reduce", calls.SparseProgram.of(program))):
            return None
        bounds, *places, values, constants = arrays
        columns, rows, starts, indices = (each.astype(np.intp) for each in places)

        def sums(first: int, count: int) -> sp.csr_array:
            own = starts[first : first + count + 1]
            parts = values[own[0] : own[-1]], indices[own[0] : own[-1]], own - own[0]
            matrix = sp.csr_array(parts, shape=(count, len(columns)))
            matrix.sort_indices()  # or scipy might do so later, in place, and change what follows
            return matrix

        moved, constants = constants[: len(rows)], constants[len(rows) :]
        smaller = Program(
            cost=np.zeros(len(columns)),
            lower=bounds[::2],
            upper=bounds[1::2],
            integer=program.integer[columns],
            column_names=program.column_names[columns],
            matrix=sums(0, len(rows)),
            row_lower=program.row_lower[rows] - moved,
            row_upper=program.row_upper[rows] - moved,
            row_names=program.row_names[rows],
        )
        expansion = sums(len(rows), program.columns)
        reduction = cls(program=smaller, rows=rows, expansion=expansion, constants=constants)
        return reduction.costing(program.cost, program.offset)

    def costing(self, cost: Floats, offset: float) -> Self:
        """The reduction of the same constraints with this objective."""
        expansion, count = self.expansion, self.program.columns
        terms = expansion.data * cost.repeat(np.diff(expansion.indptr))
        sums, sizes = (np.bincount(expansion.indices, x, count) for x in (terms, abs(terms)))
        program = attrs.evolve(
            self.program,
            cost=np.where(abs(sums) > _CANCELLED * sizes, sums, 0.0),
            offset=offset + float(cost @ self.constants),
        )
        return attrs.evolve(self, program=program)

    def expanded(self, values: Floats) -> Floats:
        return np.asarray(self.expansion @ values + self.constants)
