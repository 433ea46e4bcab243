"""Making integers whole in a point of an LP, where no other column need move."""

import numpy as np

from derbid.algorithms.model.program import Floats, Indices, Program

WHOLE = 1e-7


class Rounding:
    """Rounds these `integers` of a program, one after the other."""

    def __init__(self, program: Program, integers: Indices) -> None:
        self._program, self._by_column, self.integers = program, program.matrix.tocsc(), integers

    def apply(self, values: Floats) -> tuple[Floats, Indices]:
        """The point with each rounded that then breaks no row, and those that are left."""
        program, matrix, x = self._program, self._by_column, values[: self._program.columns].copy()
        activity, left = program.matrix @ x, []
        for column in self.integers[abs(x - x.round())[self.integers] > WHOLE].tolist():
            entries = slice(*matrix.indptr[column : column + 2])
            rows, nearest = matrix.indices[entries], round(x[column])
            for value in (nearest, nearest + np.sign(x[column] - nearest)):
                moved = activity[rows] + matrix.data[entries] * (value - x[column])
                kept = moved.clip(program.row_lower[rows], program.row_upper[rows])
                if (abs(kept - moved) <= WHOLE).all():
                    activity[rows], x[column] = moved, value
                    break
            else:
                left.append(column)
        return x, np.array(left, dtype=np.intp)

    def __call__(self, values: Floats) -> tuple[Floats, int | None]:
        """That point, and a column to branch on: one that is left, or a broken pair's switch."""
        x, left = self.apply(values)
        if len(left):
            return x, int(left[abs(x - x.round())[left].argmax()])
        switch, slack, dual = self._program.pairs.T
        broken = np.where(x[switch] > 0.5, x[slack], x[dual])
        return x, int(switch[broken.argmax()]) if broken.max(initial=0.0) > 10 * WHOLE else None
