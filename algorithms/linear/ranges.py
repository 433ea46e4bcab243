"""Big-Ms that follow from the structure of a linear program, without solving it."""

import itertools
import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from derbid.algorithms.fragment import Fragment
from derbid.algorithms.linear.intervals import Interval, propagate
from derbid.algorithms.linear.kkt import Constraints, Ranges
from derbid.algorithms.linear.program import Floats

_MOST_BASES = 5000
_MARGIN = 1e-7
_ROUNDS = 4


def derive_ranges(fragment: Fragment, known: Ranges | None = None) -> Ranges:
    """Ranges for every input within the bounds of the fragment's input columns.

    The two sides tighten each other: a constraint that cannot bind has no dual, and a column
    whose cost must be paid by some inequality cannot stray beyond all of them. Whatever is
    `known` must hold for every optimal solution.
    """
    program, constraints = fragment.program, Constraints.of(fragment.program, len(fragment.links))
    columns = Interval(program.lower, program.upper)
    per_input = columns.pick(fragment.inputs).image(fragment.cost_per_input)
    cost = Interval(*(program.cost + np.array(per_input))).pick(slice(constraints.inputs, None))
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
    matrix, equal, inputs = constraints.matrix, constraints.equalities, constraints.inputs
    paid = dual.pick(equal).image(sp.csr_array(constraints.own[equal].T))
    pushed = np.zeros(matrix.shape[1], dtype=bool)
    pushed[inputs:] = (cost.lower - paid.upper if sign > 0 else paid.lower - cost.upper) > _MARGIN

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
