"""Programs in a row, each of which starts in the state in which the one before ends.

Cut the row anywhere and put any prices on the state there: the pieces' least costs add up to a
bound on that of the whole. The prices of the row's LP leave only pieces with fractions to search.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.milp.parts import solve_in_parts
from derbid.algorithms.milp.rounding import Rounding
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program, numbered
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.interface import Effort, Solution, SolverStatus
from derbid.algorithms.solvers.runtime import Deadline

_MOST_INTEGERS = 300  # in a piece that is branched on
_BRANCHING = Effort(nodes=100, heuristics=False)  # no time limit, so that it always ends alike
_SAME = 1e-6


class Affine(NamedTuple):
    """A state, as a function of a program's columns."""

    matrix: sp.csr_array
    constants: Floats

    def at(self, values: Floats) -> Floats:
        return np.asarray(self.matrix @ values + self.constants)


class Stage(NamedTuple):
    program: Program
    start: Affine
    end: Affine


class Least(NamedTuple):
    """A bound on the cost. `ends` are the first and last state of any point that reaches it."""

    bound: float
    ends: tuple[Floats, Floats] | None


def same_state(one: Floats, other: Floats) -> bool:
    return bool(np.allclose(one, other, rtol=0, atol=_SAME))


@attrs.frozen(eq=False)
class Row:
    """Stages as one program, with the columns of each and the rows that join it to the next."""

    stages: Sequence[Stage]
    program: Program
    columns: list[Indices]
    joints: list[Indices]

    @classmethod
    def of(
        cls, stages: Sequence[Stage], paid: Floats | None = None, earned: Floats | None = None
    ) -> Self:
        """The first state is `paid` for at these prices, and the last is sold at those `earned`."""
        assembly, columns, joints = Assembly(), list[Indices](), list[Indices]()
        assembly.add_columns(["spare"], upper=0.0)  # as a solver refuses an empty program
        names = numbered("joint", len(stages[0].end.constants))
        for place, (program, start, _) in enumerate(stages):
            columns.append(assembly.include(program))
            assembly.add_cost(columns[-1], program.cost)
            assembly.offset += program.offset
            if place:
                end = stages[place - 1].end
                terms = [(end.matrix, columns[-2]), (-start.matrix, columns[-1])]
                side = start.constants - end.constants
                joints.append(assembly.add_rows(names, terms, side, side))
        for at, state, prices, sign in (
            (0, stages[0].start, paid, 1),
            (-1, stages[-1].end, earned, -1),
        ):
            if prices is not None:
                assembly.add_cost(columns[at], sign * (prices @ state.matrix))
                assembly.offset += sign * float(prices @ state.constants)
        return cls(stages, assembly.program(), columns, joints)

    def within(self, first: tuple[Floats, Floats], last: tuple[Floats, Floats]) -> Self:
        """The row whose first and last state each lie between two others."""
        assembly = Assembly.starting_from(self.program)
        for at, state, sides in ((0, self.stages[0].start, first), (-1, self.stages[-1].end, last)):
            names, (low, high) = numbered("end", len(state.constants)), sides
            terms = [(state.matrix, self.columns[at])]
            assembly.add_rows(names, terms, low - state.constants, high - state.constants)
        return attrs.evolve(self, program=assembly.program())

    def ends(self, values: Floats) -> tuple[Floats, Floats]:
        first, last = values[self.columns[0]], values[self.columns[-1]]
        return self.stages[0].start.at(first), self.stages[-1].end.at(last)

    def relaxation(self, tied: bool) -> Solution:
        """If a budget has all stages `tied` together, each step of the simplex method is slow."""
        return (
            Highs()
            .solve(self.program.relaxed(), Effort(interior=tied))
            .require_optimal("The problem")
        )


def least_cost(
    stages: Sequence[Stage], paid: Floats | None, earned: Floats | None, tied: bool
) -> Least:
    """For the stages as one problem, with the arguments of `Row.of` and `Row.relaxation`."""
    row = Row.of(stages, paid, earned)
    found = solve_in_parts(row.program, 0.0, Deadline(), work=0)
    if found is not None and found.status is SolverStatus.OPTIMAL:
        return Least(found.objective, row.ends(found.values))
    program, relaxed = row.program, row.relaxation(tied)
    values, left = Rounding(program, np.flatnonzero(program.integer)).apply(relaxed.values)
    prices = [paid, *(relaxed.duals[joint] for joint in row.joints), earned]
    fractional = np.isin(np.arange(program.columns), left)
    bound, whole = relaxed.objective, True
    for first, last in _pieces(stages, [bool(fractional[own].any()) for own in row.columns]):
        piece = Row.of(stages[first:last], prices[first], prices[last])
        own = np.concatenate([[0], *row.columns[first:last]])
        best = Highs().solve(piece.program, _BRANCHING)
        bound += max(best.bound - piece.program.objective(relaxed.values[own]), 0.0)
        start, end = piece.ends(relaxed.values[own])
        if (
            whole
            and best.found
            and not same_state(np.r_[piece.ends(best.values)], np.r_[start, end])
        ):
            best = Highs().solve(piece.within((start, start), (end, end)).program, _BRANCHING)
        if whole := whole and best.found and best.objective - best.bound <= _SAME:
            values[own] = best.values
            whole = program.objective(values) - bound <= _SAME * max(abs(bound) / 100, 1.0)
    reached = whole and program.allows(values, _SAME)
    reached = reached and program.objective(values) - bound <= _SAME * max(abs(bound) / 100, 1.0)
    return Least(bound, row.ends(values) if reached else None)


def _pieces(stages: Sequence[Stage], fractional: Sequence[bool]) -> Iterator[tuple[int, int]]:
    """The stages with fractions and one on either side, in stretches with few enough integers."""
    first, size = 0, 0
    for place in range(len(stages) + 1):
        count = int(stages[place].program.integer.sum()) if place < len(stages) else 0
        wanted = place < len(stages) and any(fractional[max(place - 1, 0) : place + 2])
        wanted = wanted and count <= _MOST_INTEGERS
        if not wanted or size + count > _MOST_INTEGERS:
            if any(fractional[first:place]):
                yield first, place
            first, size = place + (not wanted), 0
        size += count * wanted
