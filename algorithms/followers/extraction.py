"""Reads a follower's sparse program as a `DenseFollower`.

Nothing here knows which agent wrote the rows, so a subclass's further limits and aims are kept.
Each linear function is held as a row over the columns, with its constant as the last entry.
"""

import numpy as np
import scipy.sparse as sp

from derbid.algorithms.followers.dense import Convex, DenseFollower
from derbid.algorithms.milp.intervals import Interval, propagate
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Floats, Indices, Mask, Program

_ZERO = 1e-11
_MOST_MODES = 512


def dense_form(follower: Follower) -> DenseFollower | None:
    """None if it has too many modes, unbounded controls or an objective of another shape."""
    try:
        return _Reader(follower).dense()
    except _NoFormError:
        return None


class _NoFormError(Exception):
    """The follower cannot be written as a `DenseFollower`."""


def _homogeneous(program: Program) -> tuple[sp.csr_array, Mask, Indices]:
    """Rows over (columns, 1) that are at most zero, which of them equal it, and their origins."""
    equal = program.row_lower == program.row_upper
    upper = np.flatnonzero(np.isfinite(program.row_upper))
    lower = np.flatnonzero(np.isfinite(program.row_lower) & ~equal)
    origins, signs = np.r_[upper, lower], np.r_[np.ones(len(upper)), -np.ones(len(lower))]
    sides = np.r_[program.row_upper[upper], program.row_lower[lower]]
    rows = sp.hstack([program.matrix[origins], sp.csr_array(-sides[:, None])], format="csr")
    rows.data *= np.repeat(signs, np.diff(rows.indptr))
    return sp.csr_array(rows), equal[origins], origins


def _absolute_values(rows: sp.csr_array, candidates: Mask) -> tuple[Indices, Indices, sp.csr_array]:
    """The candidates that only two mirrored rows hold up, those rows, and the term in them."""
    entries = sp.coo_array(rows)
    holding = (entries.data < 0) & candidates[entries.col]
    holding &= np.bincount(entries.col[holding], minlength=len(candidates))[entries.col] == 2
    order = np.flatnonzero(holding)[np.argsort(entries.col[holding], kind="stable")]
    columns, pairs = entries.col[order[::2]], entries.row[order].reshape(-1, 2)
    scaled = rows[pairs.ravel()]
    scaled.data /= np.repeat(-entries.data[order], np.diff(scaled.indptr))
    scaled.data[scaled.indices == np.repeat(np.repeat(columns, 2), np.diff(scaled.indptr))] = 0.0
    terms = scaled[::2]
    mirrored = abs(terms + scaled[1::2]).sum(axis=1) <= _ZERO
    mirrored &= abs(terms[:, columns]).sum(axis=1) == 0
    return columns[mirrored], pairs[mirrored].ravel(), terms[np.flatnonzero(mirrored)]


class _Reader:
    """Finds the absolute values in a follower's rows, and substitutes what equalities define."""

    def __init__(self, follower: Follower) -> None:
        self._follower, self._program = follower, follower.program
        program, places = follower.program, np.arange(follower.program.columns + 1)
        rows, equal, origins = _homogeneous(program)
        own_rows = origins < follower.own.rows
        rising = np.append(~program.integer & (program.lower <= 0) & np.isinf(program.upper), False)
        self._own = (places < follower.own.columns) | (places == program.columns)
        expressing = self._own & (places >= follower.limits.columns) & (places < program.columns)

        inequalities = np.flatnonzero(own_rows & ~equal)
        self._sizes, pairs, self._terms = _absolute_values(rows[inequalities], rising & expressing)
        self._paid, _, self._paid_terms = _absolute_values(
            rows[np.flatnonzero(~own_rows & ~equal)], rising & ~self._own
        )
        own_rows[inequalities[pairs]] = False
        rows, equal = rows[np.flatnonzero(own_rows)], equal[own_rows]

        # Helpers, such as a total, lie between the absolute values and the objective.
        pattern, inner = abs(rows), np.isin(places, self._sizes)
        helping = expressing & ~inner & ~np.append(program.integer, False)
        helping &= (pattern @ inner > 0) @ pattern > 0
        weighing = pattern @ (inner | helping) > 0
        self._helpers, self._outer = np.flatnonzero(helping), self._own & ~inner & ~helping
        self._weighing = rows[np.flatnonzero(weighing)].toarray(), equal[weighing]
        self._limits = rows[np.flatnonzero(~weighing)][:, self._outer].toarray(), equal[~weighing]
        self._switches = np.append(program.integer, False) & (weighing @ pattern > 0)
        self._switches[follower.linking] = False

    def dense(self) -> DenseFollower:
        follower, program = self._follower, self._program
        columns, linking = np.flatnonzero(self._outer)[:-1], len(follower.links)
        limits, defined, kept = self._substituted(columns)
        columns = columns[kept]
        switches, own = self._switches[columns], np.arange(len(columns)) >= linking
        counts = program.integer[columns] & own & ~switches
        bounds = Interval(program.lower, program.upper).pick(columns)
        modes = _modes(limits, switches, bounds)
        box = _implied_box(limits, bounds, own, counts)
        moving = (box.radius > _ZERO) & ~switches
        order = np.concatenate(
            [np.flatnonzero(moving & part) for part in (~own, counts, own & ~counts)]
        )
        # By mode, the values of all that is not in z.
        fixed = np.tile(np.append(np.where(moving, 0.0, box.centre), 1.0), (len(modes), 1))
        fixed[:, np.flatnonzero(switches)] = modes
        box = box.pick(order)

        matrix, sides = limits[:, order], -fixed @ limits.T
        middle, swing = matrix @ box.centre, abs(matrix) @ box.radius
        if not (possible := (middle - swing <= sides + 1e-8).all(axis=1)).any():
            raise _NoFormError
        fixed, sides = fixed[possible], sides[possible]
        lengths = np.linalg.norm(matrix, axis=1)
        binding = (middle + swing > sides).any(axis=0) & (lengths > 0)

        def convex(terms: sp.csr_array, weights: Floats, linear: Floats) -> Convex:
            rows, linear = terms[:, self._outer] @ defined, linear @ defined
            used = weights.any(axis=0) & rows.any(axis=1)
            offsets, constants = fixed @ rows[used].T, np.vecdot(linear, fixed)
            return Convex(
                rows[used][:, order], offsets, weights[:, used], linear[:, order], constants
            )

        if abs(self._terms[:, ~self._outer]).sum():
            raise _NoFormError
        weighed = [self._weighed(values) for values in fixed @ defined.T]
        stacked = np.zeros((max(map(len, weighed)), len(fixed), weighed[0].shape[1]))
        for mode, functions in enumerate(weighed):
            stacked[: len(functions), mode] = functions
        objective, *caps = (
            convex(self._terms, *np.split(functions, [len(self._sizes)], axis=1))
            for functions in stacked
        )
        weights, linear = (np.tile(part, (len(fixed), 1)) for part in self._valuation())
        return DenseFollower(
            free=order[order < linking],
            counts=int((counts & moving).sum()),
            box=box,
            limits=matrix[binding] / lengths[binding, None],
            sides=sides[:, binding] / lengths[binding],
            objective=objective,
            valuation=convex(self._paid_terms, weights, linear),
            caps=tuple(caps),
            tolerance=follower.tolerance,
        )

    def _substituted(self, columns: Indices) -> tuple[Floats, Floats, Mask]:
        """The limits on the columns that no equality defines, each column in those, and which."""
        program, (limits, equal) = self._program, self._limits
        own = np.arange(len(columns)) >= len(self._follower.links)
        bounds = Interval(program.lower, program.upper).pick(columns)
        bounding = _bounding_rows(Interval(*np.where(own, bounds, [[-np.inf], [np.inf]])))
        rows = np.vstack([limits, bounding, np.eye(len(columns) + 1)])
        left, gone = _eliminate(rows, np.flatnonzero(equal), own & ~program.integer[columns])
        kept = np.append(~gone, True)
        limits, defined = np.split(rows[:, kept], [len(limits) + len(bounding)])
        return np.vstack([limits, -limits[left]]), defined, kept[:-1]

    def _weighed(self, values: Floats) -> Floats:
        """In one mode the objective and then the caps, over (absolute values, outer columns, 1)."""
        program, (rows, equal), count = self._program, self._weighing, len(self._helpers)
        rows = np.vstack([np.append(program.cost, program.offset), rows])
        outer, switches = rows[:, self._outer], self._switches[self._outer]
        outer[:, -1] += outer[:, switches] @ values[switches]
        outer[:, switches] = 0.0
        rows = np.hstack([rows[:, self._helpers], rows[:, self._sizes], outer])
        # A row that leaves a helper no room above its lower bound fixes it there.
        lower, upper = program.lower[self._helpers], program.upper[self._helpers]
        alone = np.count_nonzero(rows[:, :-1], axis=1) == 1
        alone[0] = False
        at, helper = np.nonzero(alone[:, None] & (rows[:, :count] > 0))
        shut = helper[rows[at, helper] * lower[helper] + rows[at, -1] >= -_ZERO]
        rows[:, -1] += rows[:, shut] @ lower[shut]
        rows[:, shut] = 0.0
        ends = np.array([lower, upper])
        ends[:, shut] = [[-np.inf], [np.inf]]
        bounding = _bounding_rows(Interval(*ends))
        padded = np.zeros((len(bounding), rows.shape[1]))
        padded[:, :count], padded[:, -1] = bounding[:, :-1], bounding[:, -1]
        rows = np.vstack([rows, padded])
        left, _ = _eliminate(rows, 1 + np.flatnonzero(equal), np.arange(rows.shape[1] - 1) < count)
        rows = np.vstack([rows, -rows[left]])
        sizes, rest = np.split(rows[:, count:], [len(self._sizes)], axis=1)
        idle = (sizes <= 0).all(axis=1) & ~rest[:, :-1].any(axis=1) & (rest[:, -1] <= _ZERO)
        idle[0] = False
        if rows[:, :count].any() or (sizes[~idle] < 0).any():
            raise _NoFormError
        return rows[~idle, count:]

    def _valuation(self) -> tuple[Floats, Floats]:
        """Weights on the leader's absolute values, and a linear part. Other rows are left out."""
        program, cost = self._program, np.append(self._follower.leader_cost, 0.0)
        plain = abs(self._paid_terms[:, ~self._outer]).sum(axis=1) == 0
        weights = np.where(plain, cost[self._paid], 0.0).clip(0)
        cost[self._paid] -= weights
        others = np.flatnonzero(~self._outer & (cost != 0))
        cost[-1] = cost[others] @ np.where(
            cost[others] > 0, program.lower[others], program.upper[others]
        )
        if not np.isfinite(cost[-1]):
            raise _NoFormError
        return weights, cost[self._outer]


def _bounding_rows(bounds: Interval) -> Floats:
    eye = np.eye(len(bounds.lower))
    rows = np.block([[eye, -bounds.upper[:, None]], [-eye, bounds.lower[:, None]]])
    return np.asarray(rows[np.isfinite(rows[:, -1])])


def _eliminate(rows: Floats, equalities: Indices, allowed: Mask) -> tuple[list[int], Mask]:
    """Substitute in place. Gives the equalities that define nothing, and the columns that went."""
    left, gone = [], np.zeros(len(allowed), dtype=bool)
    for row in equalities.tolist():
        entries = abs(rows[row, :-1]) * allowed
        if entries.max(initial=0.0) <= 1e-6:
            left.append(row)
            continue
        gone[column := entries.argmax()] = True
        rows -= np.outer(rows[:, column], rows[row] / rows[row, column])
        rows[:, column] = rows[row] = 0.0
    return left, gone


def _modes(limits: Floats, switches: Mask, bounds: Interval) -> Floats:
    """Each assignment of the switches that keeps the rows which have no other column."""
    pure = limits[~limits[:, :-1][:, ~switches].any(axis=1)]
    matrix, bounds = pure[:, :-1][:, switches], bounds.pick(switches)
    if not bounds.finite:
        raise _NoFormError
    least = np.minimum(matrix * bounds.lower, matrix * bounds.upper)
    modes = np.empty((1, 0))
    for done, (lower, upper) in enumerate(zip(*bounds, strict=True), 1):
        if len(modes) * (upper - lower + 1) > 2 * _MOST_MODES:
            raise _NoFormError
        values = np.arange(np.ceil(lower), np.floor(upper) + 1)
        modes = np.column_stack(
            [np.repeat(modes, len(values), axis=0), np.tile(values, len(modes))]
        )
        lowest = modes @ matrix[:, :done].T + least[:, done:].sum(axis=1) + pure[:, -1]
        modes = modes[(lowest <= 1e-8).all(axis=1)]
    return modes


def _implied_box(limits: Floats, bounds: Interval, own: Mask, counts: Mask) -> Interval:
    """Finite bounds. A control's are a little wide, so that only the limits ever bind."""
    for rows in (limits[np.count_nonzero(limits[:, :-1][:, own], axis=1) == 1], limits):
        sides = Interval(np.full(len(rows), -np.inf), -rows[:, -1])
        implied = propagate(sp.csr_array(rows[:, :-1]), sides, bounds) if len(rows) else bounds
        if implied.finite:
            wide = implied.centre + np.outer([-1.01, 1.01], implied.radius)
            whole = np.ceil(implied.lower - 1e-6), np.floor(implied.upper + 1e-6)
            box = Interval(*np.where(counts, whole, np.where(own, wide, bounds)))
            if box.finite:
                return box
    raise _NoFormError
