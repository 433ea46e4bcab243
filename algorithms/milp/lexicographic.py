"""One column as low as it can be and then the least cost, by LPs alone where those suffice."""

from typing import NamedTuple

import numpy as np

from derbid.algorithms.model.program import Floats, Mask, Program
from derbid.algorithms.solvers.interface import Session

ROOM = 1e-8
"""So that the first objective, as a limit on the second, is not lost to rounding."""

_MOST_FLIPS = 6


class Ranked(NamedTuple):
    """A point, with its first objective and its cost."""

    values: Floats
    first: float
    cost: float

    def beats(self, other: "Ranked") -> bool:
        if abs(self.first - other.first) > 10 * ROOM:
            return self.first < other.first
        return self.cost < other.cost - 1e-6 * (1 + abs(other.cost))


class Lexicographic:
    """A program whose relaxation a `session` holds, and whose column `first` outranks its cost."""

    def __init__(self, program: Program, first: int, session: Session) -> None:
        self._program, self._first, self._session = program, np.array([first]), session
        self.whole = np.flatnonzero(program.integer)

    def relaxation(self) -> Ranked | None:
        """The LP's optimum, or None if it has none."""
        program, first, session = self._program, self._first, self._session
        session.set_bounds(first, program.lower[first], program.upper[first])
        session.set_cost(1.0 * (np.arange(program.columns) == first))
        if not (least := session.solve()).found:
            return None
        session.set_bounds(first, program.lower[first], least.values[first].clip(0))
        session.set_cost(program.cost)
        if not (best := session.solve()).found:
            session.set_bounds(first, program.lower[first], least.values[first] + ROOM)
            best = session.solve()
        values = (best if best.found else least).values
        return Ranked(values, float(values[first[0]]), program.objective(values))

    def rounded(self, values: Floats) -> tuple[Floats, Mask]:
        """The point with each integer where it breaks its rows least, and which of the integers
        keep it from being a solution at the same cost."""
        program, whole = self._program, self.whole
        down, up = np.floor(values[whole] + 1e-9), np.ceil(values[whole] - 1e-9)
        point = values.copy()
        point[whole] = np.where(self._strain(values, up) < self._strain(values, down), up, down)
        dearer = program.cost[whole] * (point - values)[whole] > ROOM
        return point, dearer | (self._strain(point, point[whole]) > 10 * ROOM)

    def around(self, integers: Floats) -> Ranked | None:
        """A local optimum, from these values of the integers.

        Binaries that a solution does not rest on are flipped for as long as that gains.
        """
        program, whole, best = self._program, self.whole, None
        for _ in range(_MOST_FLIPS):
            self._session.set_bounds(whole, integers, integers)
            if (found := self.relaxation()) is None or (best and not found.beats(best)):
                break
            best, flipped = found, program.lower[whole] + program.upper[whole] - integers
            if not (idle := self._strain(found.values, flipped) <= ROOM).any():
                break
            integers = np.where(idle, flipped, integers)
        return best

    def _strain(self, values: Floats, integers: Floats) -> Floats:
        """For each integer, how far its rows are broken if it alone takes this other value."""
        program, matrix = self._program, self._program.matrix
        change, entries = np.zeros(program.columns), program.integer[matrix.indices].nonzero()[0]
        change[self.whole] = integers - values[self.whole]
        rows, columns = matrix.indptr.searchsorted(entries, "right") - 1, matrix.indices[entries]
        sums = (matrix @ values)[rows] + matrix.data[entries] * change[columns]
        beyond = np.maximum(program.row_lower[rows] - sums, sums - program.row_upper[rows])
        return np.bincount(columns, beyond.clip(0), program.columns)[self.whole].astype(float)
