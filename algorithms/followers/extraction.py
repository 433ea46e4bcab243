"""Reads a follower's sparse program as a `DenseFollower`.

Nothing here knows which agent wrote the rows, so a subclass's further limits and aims are kept.
Each linear function is held as a row over the columns, with its constant as the last entry.

Followers often differ only in the sides of their rows, the bounds on their linking variables and
the leader's costs. The rest is then read once for all of them.
"""

from collections import deque
from typing import NamedTuple, Self

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from derbid.algorithms.followers.dense import Convex, DenseFollower
from derbid.algorithms.milp.intervals import Interval, propagate
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Floats, Indices, Mask, Program

_ZERO = 1e-11
_MOST_MODES = 512

_recent: deque["_Reader"] = deque(maxlen=4)


def dense_form(follower: Follower, slack: float = 0.0) -> DenseFollower | None:
    """None if it has too many modes, unbounded controls or an objective of another shape.

    Each limit is eased by `slack`.
    """
    try:
        if (reader := next((r for r in tuple(_recent) if r.fits(follower)), None)) is None:
            _recent.append(reader := _Reader(follower))
        return reader.dense(follower, slack)
    except _NoFormError:
        return None


class _NoFormError(Exception):
    """The follower cannot be written as a `DenseFollower`."""


class _Sides(NamedTuple):
    """A program's rows with a finite upper side, and its inequalities with a finite lower one."""

    upper: Indices
    lower: Indices

    @classmethod
    def of(cls, program: Program) -> Self:
        below = np.isfinite(program.row_lower) & (program.row_lower != program.row_upper)
        return cls(np.flatnonzero(np.isfinite(program.row_upper)), np.flatnonzero(below))

    def constants(self, program: Program) -> Floats:
        return np.concatenate([-program.row_upper[self.upper], program.row_lower[self.lower]])

    def rows(self, program: Program) -> sp.csr_array:
        """Over (columns, 1), so that each is at most zero."""
        matrix = sp.vstack([program.matrix[self.upper], -program.matrix[self.lower]])
        constants = sp.csr_array(self.constants(program)[:, None])
        return sp.csr_array(sp.hstack([matrix, constants], format="csr"))


class _Sizes(NamedTuple):
    """Columns that only two mirrored rows hold up, so that each stands for an absolute value.

    Attributes:
        pairs, factors: By column, those rows and its coefficients in them, without their sign.
        terms: What is inside each absolute value, with zero for its constant.
        unmirrored: The pairs of rows that hold up some other column.
    """

    columns: Indices
    pairs: Indices
    factors: Floats
    terms: sp.csr_array
    unmirrored: Indices

    @classmethod
    def among(cls, candidates: Mask, rows: sp.csr_array, chosen: Mask) -> Self:
        entries = sp.coo_array(rows)
        holding = (entries.data < 0) & candidates[entries.col] & chosen[entries.row]
        holding &= np.bincount(entries.col[holding], minlength=len(candidates))[entries.col] == 2
        order = np.flatnonzero(holding)[np.argsort(entries.col[holding], kind="stable")]
        columns, pairs = entries.col[order[::2]], entries.row[order].reshape(-1, 2)
        scaled, factors = rows[pairs.ravel()], -entries.data[order].reshape(-1, 2)
        lengths = np.diff(scaled.indptr)
        scaled.data /= np.repeat(factors, lengths)
        scaled.data[scaled.indices == np.repeat(np.repeat(columns, 2), lengths)] = 0.0
        terms = scaled[::2]
        mirrored = abs(terms + scaled[1::2]).sum(axis=1) <= _ZERO
        mirrored &= abs(terms[:, columns]).sum(axis=1) == 0
        terms = terms[np.flatnonzero(mirrored)]
        terms.data[terms.indices == rows.shape[1] - 1] = 0.0
        return cls(columns[mirrored], pairs[mirrored], factors[mirrored], terms, pairs[~mirrored])

    def offsets(self, constants: Floats) -> Floats:
        """By column, the constant in each of its two rows. The first is its term's."""
        return constants[self.pairs] / self.factors


class _Reader:
    """Finds the absolute values in a follower's rows, and substitutes what equalities define.

    It keeps no side that may differ between the followers that it fits, so a form does not depend
    on which of them came first.
    """

    def __init__(self, follower: Follower) -> None:
        self._follower, self._program = follower, follower.program
        program, places = follower.program, np.arange(follower.program.columns + 1)
        self._sides = _Sides.of(program)
        rows, origins = self._sides.rows(program), np.concatenate(self._sides)
        equal = (program.row_lower == program.row_upper)[origins]
        own_rows = origins < follower.own.rows
        rising = np.append(~program.integer & (program.lower <= 0) & np.isinf(program.upper), False)
        own = (places < follower.own.columns) | (places == program.columns)
        expressing = own & (places >= follower.limits.columns) & (places < program.columns)
        self._sizes = _Sizes.among(rising & expressing, rows, own_rows & ~equal)
        self._paid = _Sizes.among(rising & ~own, rows, ~own_rows & ~equal)
        own_rows[self._sizes.pairs] = False

        # Helpers, such as a total, lie between the absolute values and the objective.
        pattern, inner = abs(rows), np.isin(places, self._sizes.columns)
        helping = expressing & ~inner & ~np.append(program.integer, False)
        helping &= (own_rows & (pattern @ inner > 0)) @ pattern > 0
        weighing = own_rows & (pattern @ (inner | helping) > 0)
        self._helpers, self._outer = np.flatnonzero(helping), own & ~inner & ~helping
        self._weighing = rows[np.flatnonzero(weighing)].toarray(), equal[weighing]
        self._switches = np.append(program.integer, False) & (weighing @ pattern > 0)
        self._switches[follower.linking] = False
        if abs(self._sizes.terms[:, ~self._outer]).sum():
            raise _NoFormError

        limiting = np.flatnonzero(own_rows & ~weighing)
        self._read_limits(rows[limiting][:, self._outer].toarray(), equal[limiting], limiting)
        self._terms, self._paid_terms = (
            each.terms[:, self._outer] @ self._defined for each in (self._sizes, self._paid)
        )
        self._plainly_paid = abs(self._paid.terms[:, ~self._outer]).sum(axis=1) == 0
        self._constants = self._sides.constants(program)
        self._shared = np.ones(len(origins), dtype=bool)
        for differing in (self._sizes.pairs, self._paid.pairs, self._origins):
            self._shared[differing] = False
        self._shared[self._sizes.unmirrored] = True  # with other sides they might be mirrored
        self._weighed: dict[int, Floats] = {}

    def _read_limits(self, limits: Floats, equal: Mask, origins: Indices) -> None:
        """Put them on the columns that no equality defines, and list the modes."""
        program, columns = self._program, np.flatnonzero(self._outer)[:-1]
        own = np.arange(len(columns)) >= len(self._follower.links)
        bounds = Interval(program.lower, program.upper).pick(columns)
        bounding = _bounding_rows(Interval(*np.where(own, bounds, [[-np.inf], [np.inf]])))
        rows = np.vstack([limits, bounding, np.eye(len(columns) + 1)])
        rows[np.flatnonzero(~equal), -1] = 0.0
        left, gone = _eliminate(rows, np.flatnonzero(equal), own & ~program.integer[columns])
        kept = np.append(~gone, True)
        substituted, self._defined = np.split(rows[:, kept], [len(limits) + len(bounding)])
        self._limits, self._columns = np.vstack([substituted, -substituted[left]]), columns[~gone]

        # Rows of switches alone decide the modes. The sides of other inequalities may differ.
        switches = self._switches[self._columns]
        pure = np.count_nonzero(self._limits[:, :-1][:, ~switches], axis=1) == 0
        deciding = np.flatnonzero(~equal & pure[: len(equal)])
        self._limits[deciding, -1] += limits[deciding, -1]
        self._differing = np.flatnonzero(~equal & ~pure[: len(equal)])
        self._origins = origins[self._differing]
        self._modes = _modes(self._limits[pure], switches, bounds.pick(~gone).pick(switches))

    def fits(self, follower: Follower) -> bool:
        """Whether all that this reader keeps is the same for another follower."""
        if not all(map(np.array_equal, _structure(follower), _structure(self._follower))):
            return False
        constants = self._sides.constants(follower.program)
        return np.array_equal(constants[self._shared], self._constants[self._shared]) and all(
            (abs(each.offsets(constants).sum(axis=1)) <= _ZERO).all()
            for each in (self._sizes, self._paid)
        )

    def dense(self, follower: Follower, slack: float) -> DenseFollower:
        program, columns, linking = follower.program, self._columns, len(follower.links)
        constants, limits = self._sides.constants(program), self._limits.copy()
        limits[self._differing, -1] += constants[self._origins]
        limits[:, -1] -= slack
        switches, own = self._switches[columns], np.arange(len(columns)) >= linking
        counts = program.integer[columns] & own & ~switches
        bounds = Interval(program.lower, program.upper).pick(columns)
        box = _implied_box(limits, bounds, own, counts)
        moving = (box.radius > _ZERO) & ~switches
        order = np.concatenate(
            [np.flatnonzero(moving & part) for part in (~own, counts, own & ~counts)]
        )
        # By mode, the values of all that is not in z.
        fixed = np.tile(np.append(np.where(moving, 0.0, box.centre), 1.0), (len(self._modes), 1))
        fixed[:, np.flatnonzero(switches)] = self._modes
        box = box.pick(order)

        matrix, sides = limits[:, order], -fixed @ limits.T
        middle, swing = matrix @ box.centre, abs(matrix) @ box.radius
        if not len(possible := np.flatnonzero((middle - swing <= sides + 1e-8).all(axis=1))):
            raise _NoFormError
        fixed, sides = fixed[possible], sides[possible]
        lengths = np.linalg.norm(matrix, axis=1)
        binding = (middle + swing > sides).any(axis=0) & (lengths > 0)

        def convex(terms: Floats, sizes: _Sizes, weights: Floats, linear: Floats) -> list[Convex]:
            """One for each entry of `weights` and `linear`. They all keep the same terms."""
            offsets = fixed @ terms.T + sizes.offsets(constants)[:, 0]
            used = weights.any(axis=(0, 1))
            shared = terms[used][:, order], offsets[:, used]
            return [
                Convex(*shared, own[:, used], slopes[:, order], np.vecdot(slopes, fixed))
                for own, slopes in zip(weights, linear @ self._defined, strict=True)
            ]

        self._weighed |= {
            m: self._weighed_in(m) for m in possible.tolist() if m not in self._weighed
        }
        weighed = [self._weighed[mode] for mode in possible.tolist()]
        stacked = np.zeros((max(map(len, weighed)), len(fixed), weighed[0].shape[1]))
        for mode, functions in enumerate(weighed):
            stacked[: len(functions), mode] = functions
        parts = np.split(stacked, [len(self._terms)], axis=2)
        objective, *caps = convex(self._terms, self._sizes, *parts)
        parts = [np.tile(part, (1, len(fixed), 1)) for part in self._valuation(follower)]
        return DenseFollower(
            free=order[order < linking],
            counted=np.searchsorted(follower.assignment, columns[counts & moving]),
            integers=fixed[:, np.searchsorted(columns, follower.assignment)],
            box=box,
            limits=matrix[binding] / lengths[binding, None],
            sides=sides[:, binding] / lengths[binding],
            objective=objective,
            valuation=convex(self._paid_terms, self._paid, *parts)[0],
            caps=tuple(caps),
            tolerance=follower.tolerance,
        )

    def _weighed_in(self, mode: int) -> Floats:
        """In one mode the objective and then the caps, over (absolute values, outer columns, 1)."""
        program, (rows, equal), count = self._program, self._weighing, len(self._helpers)
        rows = np.vstack([np.append(program.cost, program.offset), rows])
        outer, switches = rows[:, self._outer], self._switches[self._outer]
        outer[:, -1] += outer[:, switches] @ self._modes[mode]
        outer[:, switches] = 0.0
        rows = np.hstack([rows[:, self._helpers], rows[:, self._sizes.columns], outer])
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
        sizes, rest = np.split(rows[:, count:], [len(self._terms)], axis=1)
        idle = (sizes <= 0).all(axis=1) & ~rest[:, :-1].any(axis=1) & (rest[:, -1] <= _ZERO)
        idle[0] = False
        if rows[:, :count].any() or (sizes[~idle] < 0).any():
            raise _NoFormError
        return rows[~idle, count:]

    def _valuation(self, follower: Follower) -> tuple[Floats, Floats]:
        """Weights on the leader's absolute values, and a linear part. Other rows are left out."""
        program, cost = follower.program, np.append(follower.leader_cost, 0.0)
        weights = np.where(self._plainly_paid, cost[self._paid.columns], 0.0).clip(0)
        cost[self._paid.columns] -= weights
        others = np.flatnonzero(~self._outer & (cost != 0))
        cost[-1] = cost[others] @ np.where(
            cost[others] > 0, program.lower[others], program.upper[others]
        )
        if not np.isfinite(cost[-1]):
            raise _NoFormError
        return weights, cost[self._outer]


def _structure(follower: Follower) -> tuple[npt.ArrayLike, ...]:
    """What followers must share to have one reader, apart from some sides."""
    program, own = follower.program, slice(len(follower.links), None)
    return (
        [len(follower.links), *follower.limits, *follower.own, program.offset],
        *(program.matrix.indptr, program.matrix.indices, program.matrix.data, program.cost),
        *(program.lower[own], program.upper[own], program.integer[own]),
        *(np.isfinite(program.row_lower), np.isfinite(program.row_upper)),
        program.row_lower == program.row_upper,
    )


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


def _modes(pure: Floats, switches: Mask, bounds: Interval) -> Floats:
    """Each assignment of the switches, within their bounds, that keeps rows of switches alone."""
    matrix = pure[:, :-1][:, switches]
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
            if box.finite and (box.radius >= 0).all():
                return box
    raise _NoFormError
