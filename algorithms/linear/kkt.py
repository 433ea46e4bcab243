"""The optimality conditions of any linear program, written mechanically.

A column's bounds count as one more constraint, so "constraints" are the rows and then the columns.
A constraint's dual is positive when its lower side holds the optimum back, negative for the upper.
"""

from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.fragment import Fragment
from derbid.algorithms.linear.assembly import Assembly, Term, diagonal
from derbid.algorithms.linear.intervals import Interval
from derbid.algorithms.linear.program import Floats, Indices, Mask, Names, Program

_MARGIN = 1e-7  # a derived range must clear a side by this much to settle it
_LEAST_M = 1e-3  # a larger M is as valid, and a tiny coefficient troubles a solver


@attrs.frozen(kw_only=True, eq=False)
class Constraints:
    """A program's rows, then the bounds of all columns but its first `inputs`, in one matrix."""

    matrix: sp.csr_array
    sides: Interval
    names: Names
    inputs: int

    @classmethod
    def of(cls, program: Program, inputs: int = 0) -> Self:
        bounds = sp.eye_array(program.columns, format="csr")[inputs:]
        return cls(
            matrix=sp.csr_array(sp.vstack([program.matrix, bounds])),
            sides=Interval(
                np.r_[program.row_lower, program.lower[inputs:]],
                np.r_[program.row_upper, program.upper[inputs:]],
            ),
            names=np.r_[program.row_names, program.column_names[inputs:] + ".bound"],
            inputs=inputs,
        )

    @property
    def own(self) -> sp.csr_array:
        """The matrix on the fragment's own columns."""
        return sp.csr_array(self.matrix[:, self.inputs :])

    @property
    def equalities(self) -> Mask:
        return np.asarray(self.sides.lower == self.sides.upper)

    def dual_signs(self) -> Interval:
        """What the presence of each side allows its dual to be."""
        lower, upper = np.isfinite(self.sides)
        return Interval(np.where(upper, -np.inf, 0.0), np.where(lower, np.inf, 0.0))


@attrs.frozen(kw_only=True, eq=False)
class Ranges:
    """By constraint, proven limits that an optimal solution keeps for every possible input.

    These are the big-Ms. An infinite one is left to branching. If `decisive`, a side that they
    show to bind always, or never, gets no binary.
    """

    activity: Interval
    dual: Interval
    decisive: bool = True


@attrs.frozen(kw_only=True, eq=False)
class Duals:
    """Where an LP's duals are in an assembly: a column for each side that can have one.

    Attributes:
        constraint, sign, side: By column: its constraint, -1 for an upper side, and its bound.
        switches: By column, its binary, or -1 if it needs none.
    """

    columns: Indices
    constraint: Indices
    sign: Floats
    side: Floats
    switches: Indices

    def of(self, constraints: Indices) -> Term:
        """The signed duals of these constraints, one for each row of the term."""
        return sp.csr_array((constraints[:, None] == self.constraint) * self.sign), self.columns


def add_optimality(
    assembly: Assembly, fragment: Fragment, columns: Indices, ranges: Ranges, prefix: str
) -> Duals:
    """Make a fragment, whose rows and `columns` the assembly holds already, optimal."""
    constraints = Constraints.of(fragment.program, len(fragment.links))
    parts = [_add_equality_duals(assembly, constraints, ranges, prefix)] + [
        _add_side(assembly, constraints, columns, ranges, sign, prefix) for sign in (1.0, -1.0)
    ]
    fields = zip(*(attrs.astuple(part, recurse=False) for part in parts), strict=True)
    duals = Duals(**dict(zip(attrs.fields_dict(Duals), map(np.concatenate, fields), strict=True)))
    own = slice(constraints.inputs, None)
    cost = fragment.program.cost[own]
    terms = [
        (constraints.own[duals.constraint].T @ diagonal(duals.sign), duals.columns),
        (-fragment.cost_per_input[own], columns[: constraints.inputs]),
    ]
    assembly.add_rows(
        prefix + fragment.program.column_names[own] + ".stationary", terms, cost, cost
    )
    return duals


def _add_equality_duals(
    assembly: Assembly, constraints: Constraints, ranges: Ranges, prefix: str
) -> Duals:
    equal = np.flatnonzero(constraints.equalities)
    lower, upper = _widened(ranges.dual.pick(equal))
    return Duals(
        columns=assembly.add_columns(prefix + constraints.names[equal] + ".dual", lower, upper),
        constraint=equal,
        sign=np.ones(len(equal)),
        side=constraints.sides.lower[equal],
        switches=np.full(len(equal), -1),
    )


def _add_side(
    assembly: Assembly,
    constraints: Constraints,
    columns: Indices,
    ranges: Ranges,
    sign: float,
    prefix: str,
) -> Duals:
    """Duals, slacks and switches for the lower sides or, with a sign of -1, the upper ones."""
    bound = constraints.sides.lower if sign > 0 else constraints.sides.upper
    sided = np.flatnonzero(np.isfinite(bound) & ~constraints.equalities)
    slack = Interval(
        *np.sort(sign * (np.array(ranges.activity.pick(sided)) - bound[sided]), axis=0)
    )
    dual = Interval(*np.sort(sign * np.array(ranges.dual.pick(sided)), axis=0))
    never = ((slack.lower > _MARGIN) | (dual.upper <= 0)) & ranges.decisive
    always = (((slack.upper <= 0) | (dual.lower > _MARGIN)) & ranges.decisive)[~never]
    sided = sided[~never]
    most_slack, most_dual = (_widened(r.pick(~never)).upper.clip(_LEAST_M) for r in (slack, dual))

    names = prefix + constraints.names[sided] + (".lower" if sign > 0 else ".upper")
    duals = assembly.add_columns(names + ".dual", 0.0, most_dual)
    slacks = assembly.add_columns(names + ".slack", 0.0, np.where(always, 0.0, most_slack))
    terms = [(constraints.matrix[sided], columns), (diagonal(-sign, len(sided)), slacks)]
    assembly.add_rows(names + ".slack", terms, bound[sided], bound[sided])
    switches = np.full(len(sided), -1)
    switches[~always] = assembly.add_columns(names[~always] + ".binds", upper=1.0, integer=True)
    assembly.add_pairs(np.column_stack([switches, slacks, duals])[~always])

    rows = ~always & np.isfinite(most_slack)
    terms = [(diagonal(1, rows.sum()), slacks[rows]), (diagonal(most_slack[rows]), switches[rows])]
    assembly.add_rows(names[rows] + ".tight_if_binding", terms, upper=most_slack[rows])
    rows = ~always & np.isfinite(most_dual)
    terms = [(diagonal(1, rows.sum()), duals[rows]), (diagonal(-most_dual[rows]), switches[rows])]
    assembly.add_rows(names[rows] + ".free_unless_binding", terms, upper=0.0)
    return Duals(
        columns=duals,
        constraint=sided,
        sign=np.full(len(sided), sign),
        side=bound[sided],
        switches=switches,
    )


def _widened(interval: Interval) -> Interval:
    """A little wider, so that rounding in a derivation cannot cut off its own extreme point."""
    lower, upper = interval
    return Interval(lower - 1e-6 * (1 + abs(lower)), upper + 1e-6 * (1 + abs(upper)))
