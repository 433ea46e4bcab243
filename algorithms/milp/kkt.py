"""The KKT conditions of any linear program, and the big-Ms that follow from its structure.

A column's bounds count as one more constraint, so "constraints" are the rows and then the columns.
A constraint's dual is positive when its lower side holds the optimum back, negative for the upper.
"""

import itertools
import math
from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from derbid.algorithms.milp.intervals import Interval, propagate
from derbid.algorithms.model.fragment import Fragment
from derbid.algorithms.model.program import (
    Assembly,
    Floats,
    Indices,
    Mask,
    Names,
    Program,
    Term,
    diagonal,
)

_MARGIN = 1e-7  # a derived range must clear a side by this much to settle it
_LEAST_M = 1e-3  # a larger M is as valid, and a tiny coefficient troubles a solver


@attrs.frozen(kw_only=True, eq=False)
class Constraints:
    """A program's rows, then the bounds of all columns but its first `linking`, in one matrix."""

    matrix: sp.csr_array
    sides: Interval
    names: Names
    linking: int

    @classmethod
    def of(cls, program: Program, linking: int = 0) -> Self:
        bounds = sp.eye_array(program.columns, format="csr")[linking:]
        return cls(
            matrix=sp.csr_array(sp.vstack([program.matrix, bounds])),
            sides=Interval(
                np.r_[program.row_lower, program.lower[linking:]],
                np.r_[program.row_upper, program.upper[linking:]],
            ),
            names=np.r_[program.row_names, program.column_names[linking:] + ".bound"],
            linking=linking,
        )

    @property
    def own(self) -> sp.csr_array:
        """The matrix on the fragment's own columns."""
        return sp.csr_array(self.matrix[:, self.linking :])

    @property
    def equalities(self) -> Mask:
        return np.asarray(self.sides.lower == self.sides.upper)

    def dual_signs(self) -> Interval:
        """What the presence of each side allows its dual to be."""
        lower, upper = np.isfinite(self.sides)
        return Interval(np.where(upper, -np.inf, 0.0), np.where(lower, np.inf, 0.0))


@attrs.frozen(kw_only=True, eq=False)
class Ranges:
    """By constraint, proven limits that an optimal solution keeps on the whole box.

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
    own = slice(constraints.linking, None)
    cost = fragment.program.cost[own]
    terms = [
        (constraints.own[duals.constraint].T @ diagonal(duals.sign), duals.columns),
        (-fragment.bilinear_cost[own], columns[: constraints.linking]),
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


_MOST_BASES = 5000
_ROUNDS = 4


def derive_ranges(fragment: Fragment, known: Ranges | None = None) -> Ranges:
    """Ranges that hold on the whole box of the linking variables.

    The two sides tighten each other: a constraint that cannot bind has no dual, and a column
    whose cost must be paid by some inequality cannot stray beyond all of them. Whatever is
    `known` must hold for every optimal solution.
    """
    program, constraints = fragment.program, Constraints.of(fragment.program, len(fragment.links))
    columns = Interval(program.lower, program.upper)
    bilinear = columns.pick(fragment.linking).image(fragment.bilinear_cost)
    cost = Interval(*(program.cost + np.array(bilinear))).pick(slice(constraints.linking, None))
    activity, dual = constraints.sides, constraints.dual_signs()
    if known is not None:
        activity, dual = activity.meet(known.activity), dual.meet(known.dual)
    for _ in range(_ROUNDS):
        before = np.hstack([columns, dual])
        columns = propagate(constraints.matrix, activity, columns)
        activity = activity.meet(columns.image(constraints.matrix))
        dual = Interval(
            np.where(
                activity.upper < constraints.sides.upper - _MARGIN, dual.lower.clip(0), dual.lower
            ),
            np.where(
                activity.lower > constraints.sides.lower + _MARGIN,
                dual.upper.clip(None, 0),
                dual.upper,
            ),
        )
        dual = propagate(sp.csr_array(constraints.own.T), cost, dual)
        for sign in (1.0, -1.0):
            columns = _held_by_some_side(constraints, columns, cost, dual, sign)
        if np.allclose(before, np.hstack([columns, dual]), rtol=1e-3):
            break
    activity = activity.meet(columns.image(constraints.matrix))
    return Ranges(activity=activity, dual=_at_a_vertex(constraints, cost, dual))


def _held_by_some_side(
    constraints: Constraints, columns: Interval, cost: Interval, dual: Interval, sign: float
) -> Interval:
    """A column whose cost pushes it down rests on a side that holds it up, so it is no higher
    than the highest of them. With a sign of -1, the same the other way round."""
    matrix, equal, linking = constraints.matrix, constraints.equalities, constraints.linking
    paid = dual.pick(equal).image(sp.csr_array(constraints.own[equal].T))
    pushed = np.zeros(matrix.shape[1], dtype=bool)
    pushed[linking:] = (cost.lower - paid.upper if sign > 0 else paid.lower - cost.upper) > _MARGIN

    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    others, from_below = columns.of_other_terms(matrix), sign * matrix.data > 0
    side = np.where(from_below, constraints.sides.lower[rows], constraints.sides.upper[rows])
    holds = np.isfinite(side) & ~equal[rows] & pushed[matrix.indices]
    rest = np.where(from_below, others.lower, others.upper)[holds]
    furthest = np.full(matrix.shape[1], -np.inf)
    np.maximum.at(furthest, matrix.indices[holds], sign * (side[holds] - rest) / matrix.data[holds])
    limit = np.where(furthest > -np.inf, furthest, np.inf)
    if sign > 0:
        return Interval(columns.lower, np.minimum(columns.upper, np.maximum(limit, columns.lower)))
    return Interval(np.maximum(columns.lower, np.minimum(-limit, columns.upper)), columns.upper)


def _at_a_vertex(constraints: Constraints, cost: Interval, dual: Interval) -> Interval:
    """Bound the duals that are still unbounded, given the others: some optimal dual is a vertex.

    At a vertex, one of a column's own bounds at most carries its reduced cost. Where a few
    columns are tied by other rows, each of their bases is tried.
    """
    own = constraints.own
    entries = np.diff(own.indptr)
    dual = Interval(*np.where(entries == 0, 0.0, dual))
    given = np.isfinite(dual).all(axis=0) & (entries > 1) | (dual.lower == dual.upper)
    paid = dual.pick(given).image(sp.csr_array(own[given].T))
    left = Interval(cost.lower - paid.upper, cost.upper - paid.lower)
    unknown = np.flatnonzero(~given)
    matrix = sp.csr_array(own[unknown])
    _, group = connected_components(abs(matrix.T) @ abs(matrix), directed=False)
    row_group = group[matrix.indices[matrix.indptr[:-1]]]
    lower, upper = dual.lower.copy(), dual.upper.copy()
    for label in np.unique(row_group[~np.isfinite(dual.pick(unknown)).all(axis=0)]):
        rows, columns = np.flatnonzero(row_group == label), np.flatnonzero(group == label)
        if 0 < math.comb(len(rows), len(columns)) <= _MOST_BASES and left.pick(columns).finite:
            found = _over_all_bases(matrix[rows][:, columns].toarray(), left.pick(columns))
            lower[unknown[rows]], upper[unknown[rows]] = dual.pick(unknown[rows]).meet(found)
    return Interval(lower, upper)


def _over_all_bases(matrix: Floats, cost: Interval) -> Interval:
    rows, columns = matrix.shape
    bases = np.array(list(itertools.combinations(range(rows), columns)))
    bases = bases[np.linalg.matrix_rank(matrix[bases]) == columns]
    if not len(bases):
        return Interval(np.full(rows, -np.inf), np.full(rows, np.inf))
    inverses = np.linalg.inv(matrix[bases].transpose(0, 2, 1))
    centre, radius = inverses @ cost.centre, abs(inverses) @ cost.radius
    lower, upper = np.zeros(rows), np.zeros(rows)
    np.minimum.at(lower, bases, centre - radius)
    np.maximum.at(upper, bases, centre + radius)
    return Interval(lower, upper)
