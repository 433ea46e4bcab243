"""Putting a program in per-unit, so that a solver's absolute tolerances mean the same at any size.

A scale is what one unit of a scaled column or row amounts to. All are powers of two, so scaling
changes no digit.
"""

from collections.abc import Sequence

import attrs
import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from derbid.algorithms.model.program import Floats, Program

_NEAR = 3.0  # in powers of two


def power_of_two(values: npt.ArrayLike) -> Floats:
    """The nearest one, for values above zero."""
    return np.asarray(2.0 ** np.round(np.log2(values)))


@attrs.frozen(kw_only=True, eq=False)
class Scales:
    """A scale for each column, each row and the objective of a program."""

    columns: Floats
    rows: Floats
    objective: float

    @classmethod
    def inferred(
        cls,
        program: Program,
        known: Sequence[Floats],
        rows: Floats,
        objective: float,
        usual: Sequence[float],
    ) -> "Scales":
        """Complete the scales that the caller knows, with those that its rows imply for the rest.

        A column gets the scale at which its terms are as large as those beside them, so the
        scaled program is the same whatever units it was written in.

        Args:
            known: Arrays of column scales, NaN where unknown, that spread in this order. Integer
                columns keep their size.
            rows: The row scales, NaN where they are to follow from the columns.
            usual: An inferred scale that is near one of these becomes the first such.
        """
        matrix = program.matrix
        row_of = np.repeat(np.arange(program.rows), np.diff(matrix.indptr))[matrix.data != 0]
        column_of = matrix.indices[matrix.data != 0]
        sizes = np.log2(abs(matrix.data[matrix.data != 0]))

        def largest_terms(columns: Floats) -> Floats:
            largest = np.full(program.rows, np.nan)
            np.fmax.at(largest, row_of, sizes + columns[column_of])
            return largest

        given = np.where(program.integer, 0.0, np.fmax.reduce(np.log2(known)))
        logs = np.where(program.integer, 0.0, np.nan)
        for seeds in known:
            logs = np.where(np.isnan(seeds), logs, given)
            while (unknown := np.isnan(logs) & np.isnan(given)).any():
                implied = largest_terms(logs)[row_of] - sizes
                votes = unknown[column_of] & ~np.isnan(implied)
                if not votes.any():
                    break
                counts = np.bincount(column_of[votes], minlength=program.columns)
                totals = np.bincount(column_of[votes], implied[votes], program.columns)
                logs[counts > 0] = _snapped(totals[counts > 0] / counts[counts > 0], usual)
        logs = np.nan_to_num(logs, nan=np.log2(usual[0]))
        by_terms = _snapped(np.nan_to_num(largest_terms(logs)), usual)
        return cls(
            columns=2.0**logs,
            rows=np.where(np.isnan(rows), 2.0**by_terms, rows),
            objective=objective,
        )

    def applied_to(self, program: Program, matrix: sp.csr_array | None = None) -> Program:
        """The scaled program, whose `matrix` may be known already."""
        own, columns, rows = program.matrix, self.columns, self.rows
        if matrix is None:
            entries = own.data * columns[own.indices] / np.repeat(rows, np.diff(own.indptr))
            matrix = sp.csr_array((entries, own.indices, own.indptr), shape=own.shape)
        return attrs.evolve(
            program,
            cost=program.cost * columns / self.objective,
            offset=program.offset / self.objective,
            lower=program.lower / columns,
            upper=program.upper / columns,
            matrix=matrix,
            row_lower=program.row_lower / rows,
            row_upper=program.row_upper / rows,
        )

    def undone(self) -> "Scales":
        """The scales that lead back."""
        return Scales(columns=1 / self.columns, rows=1 / self.rows, objective=1 / self.objective)


def scales_at(count: int, *parts: tuple[npt.ArrayLike, npt.ArrayLike]) -> Floats:
    """An array for `Scales.inferred`, from pairs of positions and their scale."""
    scales = np.full(count, np.nan)
    for positions, scale in parts:
        scales[np.asarray(positions, dtype=np.intp)] = scale
    return scales


def _snapped(logs: Floats, usual: Sequence[float]) -> Floats:
    snapped = logs.round()
    for each in np.log2(usual)[::-1]:
        snapped[abs(logs - each) <= _NEAR] = each
    return snapped
