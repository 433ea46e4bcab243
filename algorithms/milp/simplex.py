"""The dual simplex method for a batch of small dense LPs, which all pivot at once in numpy.

A back end spends far longer on being called than on an LP of a dozen columns. Here each LP is

    minimise cost @ z  such that  z is in a finite box and keeps some convex constraints,

and a basis is as many valid inequalities as z has entries. A sum of absolute values needs no
columns of its own, as the inequality for the present signs is made when it is violated.

The bound is computed afresh from the last multipliers and the box (Neumaier and Shcherbina), so it
holds however the pivots went.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.program import Floats, Indices, Mask

_PIVOT = 1e-9  # of the largest entry in the row
_TINY = 1e-100
_TOLERANCE = 1e-9
_PIVOTS_A_COLUMN = 12
_COMPACT_BELOW = 0.7  # of the batch still pivoting
_GOLDEN = 0.6180339887498949
_UNLABELLED = -1


class Violated(NamedTuple):
    """For each LP an inequality `row @ z <= side`, and how far the present point is beyond it."""

    rows: Floats
    violations: Floats
    labels: Indices | int = _UNLABELLED


class Constraint(Protocol):
    """A convex constraint on each LP of a batch."""

    def most_violated(self, z: Floats, each: Indices) -> Violated:
        """`each` counts the LPs. Rows have a length of about one."""

    def pick(self, kept: Mask) -> Self: ...


class Rows(NamedTuple):
    """`matrix @ z <= sides`. All LPs have the same matrix, whose rows label their multipliers."""

    matrix: Floats
    sides: Floats

    def most_violated(self, z: Floats, each: Indices) -> Violated:
        excess = z @ self.matrix.T
        excess -= self.sides
        worst = excess.argmax(axis=1)
        return Violated(self.matrix[worst], excess[each, worst], worst)

    def pick(self, kept: Mask) -> "Rows":
        return Rows(self.matrix, self.sides[kept])


class OwnRows(NamedTuple):
    """`matrices @ z <= sides`, with a matrix for each LP."""

    matrices: Floats
    sides: Floats

    def most_violated(self, z: Floats, each: Indices) -> Violated:
        if self.sides.shape[1] == 1:
            rows = self.matrices[:, 0]
            return Violated(rows, np.vecdot(rows, z) - self.sides[:, 0])
        excess = (self.matrices @ z[:, :, None])[:, :, 0] - self.sides
        worst = excess.argmax(axis=1)
        return Violated(self.matrices[each, worst], excess[each, worst])

    def pick(self, kept: Mask) -> "OwnRows":
        return OwnRows(self.matrices[kept], self.sides[kept])


class AbsoluteSum(NamedTuple):
    """`weights @ |terms @ z + offsets|`, added to each of some rows. LPs share only the terms."""

    terms: Floats
    offsets: Floats
    weights: Floats
    rows: OwnRows

    def most_violated(self, z: Floats, each: Indices) -> Violated:
        values = z @ self.terms.T
        values += self.offsets
        signed = np.copysign(self.weights, values)
        linear = self.rows.most_violated(z, each)
        rows = signed @ self.terms + linear.rows
        lengths = np.sqrt(np.vecdot(rows, rows)) + _PIVOT
        rows /= lengths[:, None]
        return Violated(rows, (np.vecdot(signed, values) + linear.violations) / lengths)

    def pick(self, kept: Mask) -> "AbsoluteSum":
        return AbsoluteSum(self.terms, self.offsets[kept], self.weights[kept], self.rows.pick(kept))


class Basis(NamedTuple):
    """For each LP, the inequalities `rows @ z <= sides` that meet at its point."""

    rows: Floats
    sides: Floats


class Optima(NamedTuple):
    """How each LP of a batch ended.

    Attributes:
        solved: Whether `z` is optimal. If not, the LP is infeasible or was cut off.
        bounds: No feasible point has a lower objective. It is infinite if there is none.
        rows, sides: The last basis.
        multipliers: Of the basis. For an infeasible LP, those of the ray that proves it so.
        labels: For each multiplier its row in the shared matrix, or -1.
    """

    z: Floats
    solved: Mask
    bounds: Floats
    rows: Floats
    sides: Floats
    multipliers: Floats
    labels: Indices

    @property
    def last_if_solved(self) -> Floats:
        """The last entry of z, or infinity."""
        return np.where(self.solved, self.z[:, -1], np.inf)

    def pick(self, which: Indices | Mask) -> "Optima":
        return Optima._make(part[which] for part in self)

    def duals(self, count: int) -> Floats:
        """By LP, the multipliers of the first `count` rows of the shared matrix."""
        duals = np.zeros((len(self.z), count + 1))
        places = np.where((self.labels >= 0) & (self.labels < count), self.labels, count)
        np.put_along_axis(duals, places, self.multipliers, axis=1)
        return duals[:, :count]


def solve_batch(
    cost: Floats,
    box: Interval,
    shared: Rows,
    others: Sequence[Constraint],
    *,
    noise: float,
    cutoffs: Floats | float = np.inf,
    start: Basis | None = None,
) -> Optima:
    """Minimise one cost over each row of `box`.

    Args:
        noise: By about how much each zero cost is perturbed, so that every pivot gains.
        cutoffs: An LP ends once its objective reaches this.
        start: From the same cost and noise, and constraints that these imply.
    """
    count, size = box.lower.shape
    perturbed = cost + noise * (cost == 0) * (1 + np.arange(size) * _GOLDEN % 1)
    eye = np.eye(size)
    shared = Rows(
        np.vstack([shared.matrix, eye, -eye]), np.hstack([shared.sides, box.upper, -box.lower])
    )
    if start is None:
        signs = -np.sign(perturbed)
        start = Basis(np.tile(eye * signs, (count, 1, 1)), np.where(signs > 0, *box[::-1]) * signs)
        inverse = start.rows.copy()
    else:
        start = Basis(start.rows.copy(), start.sides.copy())
        inverse = np.asarray(np.linalg.inv(start.rows), dtype=float)
    pivots = _Pivots(perturbed, start, inverse, [shared, *others], noise)
    # The perturbation must not stop an LP whose true bound is still under its cutoff.
    pivots.run(cutoffs + 2 * abs(np.array(box)).max(axis=0) @ (perturbed - cost))
    return pivots.optima(cost, box)


class _Pivots:
    """The bases of all LPs, and the working arrays of those that still pivot."""

    def __init__(
        self,
        cost: Floats,
        basis: Basis,
        inverse: Floats,
        constraints: list[Constraint],
        noise: float,
    ) -> None:
        self._cost, self._basis, self._inverse, self._constraints = (
            cost,
            basis,
            inverse,
            constraints,
        )
        self._tie = 1e-3 * noise
        self._z = (inverse @ basis.sides[:, :, None])[:, :, 0]
        self._multipliers = np.maximum(-cost @ inverse, 0.0)
        self._labels = np.full(basis.sides.shape, _UNLABELLED)
        self._solved = np.zeros(len(inverse), dtype=bool)
        self._rays: list[tuple[Indices, Floats, Floats, Floats, Indices]] = []

    def run(self, cutoffs: Floats) -> None:
        z, duals, inverse, constraints = (
            self._z,
            self._multipliers,
            self._inverse,
            self._constraints,
        )
        lps = each = np.arange(len(z))
        going = np.ones(len(z), dtype=bool)
        for _ in range(_PIVOTS_A_COLUMN * z.shape[1]):
            rows, violations, labels = _most_violated(constraints, z, each)
            feasible = violations <= _TOLERANCE
            self._solved[lps] = feasible
            going &= ~feasible & (z @ self._cost < cutoffs)
            sides = np.vecdot(rows, z) - violations
            mix = (rows[:, None] @ inverse)[:, 0]
            usable = mix > _PIVOT * (1 + abs(mix).max(axis=1, keepdims=True))
            ratios = np.where(usable, (duals + self._tie) / np.maximum(mix, _PIVOT), np.inf)
            leaving = ratios.argmin(axis=1)
            if (blocked := going & ~usable[each, leaving]).any():
                ray = np.maximum(-mix[blocked], 0.0)
                self._rays.append(
                    (lps[blocked], ray, rows[blocked], sides[blocked], labels[blocked])
                )
                going &= ~blocked
            if not len(moving := going.nonzero()[0]):
                break
            scale = going / np.where(going, mix[each, leaving], 1.0)
            column = inverse[each, :, leaving] * scale[:, None]
            step = duals[each, leaving] * scale
            mix[each, leaving] -= 1.0
            z -= violations[:, None] * column
            duals -= step[:, None] * mix
            np.maximum(duals, 0.0, out=duals)
            inverse -= np.einsum("ki,kj->kij", column, mix)
            places = lps[moving], leaving[moving]
            self._basis.rows[places], self._basis.sides[places] = rows[moving], sides[moving]
            self._labels[places] = labels[moving]
            if len(moving) < _COMPACT_BELOW * len(z) and len(z) > 16:
                self._z[lps], self._multipliers[lps] = z, duals
                z, duals, inverse, cutoffs = z[going], duals[going], inverse[going], cutoffs[going]
                constraints, lps = (
                    [constraint.pick(going) for constraint in constraints],
                    lps[going],
                )
                each, going = each[: len(z)], going[going]
        self._z[lps], self._multipliers[lps] = z, duals

    def optima(self, cost: Floats, box: Interval) -> Optima:
        (rows, sides), duals, labels = self._basis, self._multipliers, self._labels
        bounds = _least(cost + (duals[:, None] @ rows)[:, 0], box) - np.vecdot(duals, sides)
        duals = np.column_stack([duals, np.zeros(len(rows))])
        labels = np.column_stack([labels, np.full(len(rows), _UNLABELLED)])
        if self._rays:
            lps, ray, row, side, label = map(np.concatenate, zip(*self._rays, strict=True))
            least = _least(row + (ray[:, None] @ rows[lps])[:, 0], box.pick(lps))
            proven = least - side - np.vecdot(ray, sides[lps]) > 1e-12 * (1 + ray.sum(axis=1))
            bounds[lps[proven]] = np.inf
            duals[lps], labels[lps, -1] = np.column_stack([ray, np.ones(len(lps))]), label
        bounds[np.isnan(bounds)] = -np.inf
        return Optima(self._z, self._solved, bounds, rows, sides, duals, labels)


def _most_violated(
    constraints: Sequence[Constraint], z: Floats, each: Indices
) -> tuple[Floats, Floats, Indices]:
    rows, violations, labels = constraints[0].most_violated(z, each)
    for constraint in constraints[1:]:
        other = constraint.most_violated(z, each)
        worse = other.violations > violations
        np.copyto(rows, other.rows, where=worse[:, None])
        violations, labels = (
            np.maximum(violations, other.violations),
            np.where(worse, other.labels, labels),
        )
    return rows, violations, np.asarray(labels)


def _least(slopes: Floats, box: Interval) -> Floats:
    return np.asarray(np.minimum(slopes * box.lower, slopes * box.upper).sum(axis=-1))


class Cone(NamedTuple):
    """For each LP, the points `vertex + weights @ priced + shares @ free`, give or take `error`.

    Weights and shares are between zero and one, and the weights add up to at most one.
    """

    vertex: Floats
    priced: Floats
    free: Floats
    error: Floats

    @classmethod
    def of(cls, optima: Optima, box: Interval, room: Floats) -> "Cone":
        """It holds all feasible points within `room` of the bound.

        Each is the basis's vertex moved along its edges, at the prices of their multipliers.
        """
        rows, sides, duals = optima.rows, optima.sides, optima.multipliers[:, :-1]
        inverse = np.linalg.inv(rows)
        affordable = room[:, None] / (duals + _TINY)
        least = _least(rows, Interval(box.lower[:, None], box.upper[:, None]))
        possible = np.maximum(sides - least, 0.0)
        edges = -inverse.mT * np.minimum(affordable, possible)[:, :, None]
        priced = edges * (affordable < possible)[:, :, None]
        residual = abs(inverse @ rows - np.eye(rows.shape[1]))
        error = np.vecdot(residual, abs(np.array(box)).max(axis=0)[:, None]) + 1e-10
        return cls(np.vecdot(inverse, sides[:, None]), priced, edges - priced, error)

    def image(self, forms: Floats) -> Interval:
        """Bounds on `forms @ z`, where z may leave out its last columns."""
        size = forms.shape[-1]
        priced, free = (edges[:, :, :size] @ forms.mT for edges in (self.priced, self.free))
        vertex = np.vecdot(forms, self.vertex[:, None, :size])
        error = np.vecdot(abs(forms), self.error[:, None, :size])
        return Interval(
            vertex - error + priced.min(axis=1, initial=0.0) + np.minimum(free, 0.0).sum(axis=1),
            vertex + error + priced.max(axis=1, initial=0.0) + np.maximum(free, 0.0).sum(axis=1),
        )
