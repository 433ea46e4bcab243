"""The nodes of the branch and bound behind an underestimator, as arrays, and their LPs."""

from typing import NamedTuple

import numpy as np

from derbid.algorithms.followers.dense import DenseFollower
from derbid.algorithms.followers.value_function import Cells, ValueBounds
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.milp.simplex import (
    Basis,
    Cone,
    Constraint,
    Optima,
    OwnRows,
    Rows,
    solve_batch,
)
from derbid.algorithms.model.program import Floats, Indices, Mask

_SLABS = 4
_VALUE_BOUNDS = 4
_ABSENT = 1e12
_NEW_SLAB = 1.3  # times the largest blame, which a new slab must promise
_MOST_SKEW = 4096  # between a cell's widest coordinate and one that is split again
_SIMPLEX_WIDTH = 1.5  # times the box's width, up to which a coordinate is held in the simplex


class Nodes(NamedTuple):
    """Each node is a mode, a range of counts and a cell of linking variables.

    Attributes:
        bounds: Proven for the node.
        lower, upper: On its coordinates: the counts, the linking variables and the slabs.
        directions: Of the slabs; zero where there is none yet.
        constants, slopes: Of value-function bounds that hold on its cell.
        competitors: The follower's best assignment at the node's last point, and a fallback.
        rows, sides: The basis of its last LP, or of its parent's.
    """

    bounds: Floats
    modes: Indices
    lower: Floats
    upper: Floats
    directions: Floats
    constants: Floats
    slopes: Floats
    competitors: Indices
    rows: Floats
    sides: Floats

    @classmethod
    def roots(cls, follower: DenseFollower, box: Interval) -> "Nodes":
        """One for each mode."""
        count, size = len(follower.sides), follower.linking
        counts = follower.box.pick(slice(size, size + follower.counts))
        ends = np.hstack([counts, box, np.zeros((2, _SLABS))])
        competitors = np.zeros((count, 2, 1 + follower.counts), np.intp)
        competitors[:, :, 0], competitors[:, :, 1:] = np.arange(count)[:, None], counts.lower
        return cls(
            bounds=np.full(count, -np.inf),
            modes=np.arange(count),
            lower=np.tile(ends[0], (count, 1)),
            upper=np.tile(ends[1], (count, 1)),
            directions=np.zeros((count, _SLABS, size)),
            constants=np.full((count, _VALUE_BOUNDS), _ABSENT),
            slopes=np.zeros((count, _VALUE_BOUNDS, size)),
            competitors=competitors,
            rows=np.empty((count, 0, 0)),
            sides=np.empty((count, 0)),
        )

    @property
    def size(self) -> int:
        return len(self.bounds)

    @property
    def counts(self) -> Interval:
        return self._range(0, self._first_linking)

    @property
    def box(self) -> Interval:
        return self._range(self._first_linking, -_SLABS)

    @property
    def slabs(self) -> tuple[Floats, Interval]:
        """The directions and ranges of those that any node uses."""
        used, first = int(self.directions.any(axis=(0, 2)).sum()), self.lower.shape[1] - _SLABS
        return self.directions[:, :used], self._range(first, first + used)

    @property
    def lack_value_bound(self) -> Mask:
        return np.asarray(self.constants.min(axis=1) >= _ABSENT)

    @property
    def _first_linking(self) -> int:
        return int(self.competitors.shape[2] - 1)

    def _range(self, start: int, stop: int) -> Interval:
        return Interval(self.lower[:, start:stop], self.upper[:, start:stop])

    def pick(self, which: Indices | Mask) -> "Nodes":
        return Nodes._make(part[which] for part in self)

    def plus(self, other: "Nodes") -> "Nodes":
        return (
            Nodes._make(map(np.concatenate, zip(self, other, strict=True))) if other.size else self
        )

    def value_bound_at(self, points: Floats) -> Floats:
        return np.asarray((self.constants + np.vecdot(self.slopes, points[:, None])).min(axis=1))

    def add_value_bounds(self, which: Indices, new: ValueBounds) -> None:
        """Each takes the place of the one that is highest at the centre of its node's box."""
        which = which[new.found]
        heights = self.constants[which] + np.vecdot(
            self.slopes[which], self.box.centre[which, None]
        )
        places = which, heights.argmax(axis=1)
        self.constants[places], self.slopes[places] = (
            new.constants[new.found],
            new.slopes[new.found],
        )

    def shrink(self, cone: Cone, trusted: Mask) -> tuple[Mask, Cells]:
        """Keep what is in each node's cone. Gives the nodes that are left, and their cells."""
        counts, size = self._first_linking, self.directions.shape[2]
        forms = np.zeros((self.size, self.lower.shape[1], size + counts))
        forms[:, :counts, size:], forms[:, counts:-_SLABS, :size] = np.eye(counts), np.eye(size)
        forms[:, -_SLABS:, :size] = self.directions
        near = cone.image(forms)
        near.lower[:, :counts] = np.ceil(near.lower[:, :counts] - 1e-7)
        near.upper[:, :counts] = np.floor(near.upper[:, :counts] + 1e-7)
        np.copyto(self.lower, np.maximum(self.lower, near.lower), where=trusted[:, None])
        np.copyto(self.upper, np.minimum(self.upper, near.upper), where=trusted[:, None])
        kept = self._fit_slabs()

        held = trusted[:, None] & ((abs(cone.free).sum(axis=1) + cone.error)[:, :size] < 1e-9)
        held &= near.radius[:, counts:-_SLABS] <= _SIMPLEX_WIDTH * self.box.radius
        edges = np.concatenate([cone.priced[:, :, :size], np.zeros((self.size, 1, size))], axis=1)
        directions, slabs = self.slabs
        bounds = Interval(*np.concatenate([self.box, slabs], axis=2))
        cells = Cells(directions, bounds, cone.vertex[:, None, :size] + edges, held)
        return kept, cells.pick(np.flatnonzero(kept))

    def _fit_slabs(self) -> Mask:
        """Make the slabs no wider than the box allows, and tell which nodes are not empty."""
        middle = np.vecdot(self.directions, self.box.centre[:, None])
        reach = np.vecdot(abs(self.directions), self.box.radius[:, None])
        self.lower[:, -_SLABS:] = np.maximum(self.lower[:, -_SLABS:], middle - reach)
        self.upper[:, -_SLABS:] = np.minimum(self.upper[:, -_SLABS:], middle + reach)
        return np.asarray((self.lower <= self.upper + 1e-9).all(axis=1))

    def scores(self, advice: ValueBounds, whole: Interval) -> Floats:
        """By coordinate, the case for splitting it. Slabs that promise more are added first."""
        first = self._first_linking
        scores = np.zeros(self.lower.shape)
        scores[:, first : first + advice.blame.shape[1]] = advice.blame
        used = self.directions.any(axis=2).sum(axis=1)
        new = np.flatnonzero((used < _SLABS) & (advice.gain > _NEW_SLAB * scores.max(axis=1)))
        lengths = np.linalg.norm(advice.direction[new], axis=1, keepdims=True)
        self.directions[new, used[new]] = advice.direction[new] / lengths
        places = new, used[new] - _SLABS
        self.lower[places], self.upper[places], scores[places] = -np.inf, np.inf, advice.gain[new]
        self._fit_slabs()

        full = np.hstack(
            [np.tile(whole.radius, (self.size, 1)), abs(self.directions) @ whole.radius]
        )
        widths = (self.upper - self.lower)[:, first:] / (full + 1e-30)
        scores[:, first:] *= widths > widths.max(axis=1, keepdims=True) / _MOST_SKEW
        scores[:, first:] += 1e-30 * widths  # where nothing is to blame, the widest is split
        return scores

    def split(self, which: Mask, scores: Floats, counts: Floats, enough: int) -> "Nodes":
        """Halve some nodes where they score highest, and then all until there are `enough`.

        A count is split at its fractional value in `counts`.
        """
        nodes, parents = self, np.arange(self.size)
        while True:
            chosen, size = np.flatnonzero(which), nodes.size
            index = scores[chosen].argmax(axis=1)
            is_count = index < self._first_linking
            below = (nodes.lower[chosen, index] + nodes.upper[chosen, index]) / 2
            below[is_count] = np.floor(counts[parents[chosen[is_count]], index[is_count]])
            scores[chosen, index] = np.where(is_count, -1.0, scores[chosen, index] / 2)
            twice = np.r_[np.arange(size), chosen]
            nodes, scores, parents = nodes.pick(twice), scores[twice], parents[twice]
            nodes.upper[chosen, index] = below
            nodes.lower[size + np.arange(len(chosen)), index] = below + is_count
            if nodes.size >= enough:
                return nodes.pick(nodes._fit_slabs())
            which = np.ones(nodes.size, dtype=bool)


class NodeRelaxation:
    """The leader picks the linking variables and any response under the value-function bounds.

    An LP's columns are the follower's z, the leader's own cost and its valuation of the response.

    Attributes:
        unit: What one unit of each of the last two columns costs.
    """

    def __init__(
        self, follower: DenseFollower, own_cost: tuple[float, float], accuracy: float
    ) -> None:
        """The leader's own cost is within `own_cost` at all points that matter."""
        self._follower, self._size, valuation = (
            follower,
            len(follower.box.lower),
            follower.valuation,
        )
        steepest = valuation.weights[0] @ abs(valuation.terms) + abs(valuation.slopes[0])
        self.unit = max(float(np.linalg.norm(steepest)), accuracy)
        ranges = np.column_stack([own_cost, valuation.range(follower.box)])
        self._costs = ranges / self.unit + [[-1], [1]]
        self._noise = 1e-5 * accuracy

    def box(self, nodes: Nodes) -> Interval:
        follower = self._follower
        rest = np.hstack(
            [follower.box.pick(slice(follower.linking + follower.counts, None)), self._costs]
        )
        rest = np.repeat(rest[:, None], nodes.size, axis=1)
        return Interval(*np.concatenate([nodes.box, nodes.counts, rest], axis=2))

    def solve(self, nodes: Nodes, planes: Floats, cutoff: float, leeway: float = 1.0) -> Optima:
        """The own cost is at least `planes @ (linking, 1)`.

        A response may be above a value-function bound by `leeway` times the follower's tolerance.
        """
        follower, size, linking = self._follower, self._size, self._follower.linking

        def widened(rows: Floats) -> Floats:
            wide = np.zeros((*rows.shape[:-1], size + 2))
            wide[..., : rows.shape[-1]] = rows
            return wide

        tangents = widened(planes[:, :linking])
        tangents[:, size] = -self.unit
        lengths = np.linalg.norm(tangents, axis=1)
        shared = Rows(
            np.vstack([widened(follower.limits), tangents / lengths[:, None]]),
            np.hstack(
                [follower.sides[nodes.modes], np.tile(-planes[:, -1] / lengths, (nodes.size, 1))]
            ),
        )
        paid = np.zeros((nodes.size, 1, size + 2))
        paid[:, :, -1] = self.unit
        allowed = nodes.constants + leeway * follower.tolerance
        others: list[Constraint] = [
            follower.objective.below(nodes.modes, widened(nodes.slopes), allowed),
            follower.valuation.below(nodes.modes, paid, np.zeros((nodes.size, 1))),
        ]
        directions, slabs = nodes.slabs
        if directions.size:
            both = widened(np.concatenate([directions, -directions], axis=1))
            others.append(OwnRows(both, np.hstack([slabs.upper, -slabs.lower])))
        return solve_batch(
            np.r_[np.zeros(size), self.unit, self.unit],
            self.box(nodes),
            shared,
            others,
            noise=self._noise,
            cutoffs=cutoff,
            start=Basis(nodes.rows, nodes.sides) if nodes.rows.size else None,
        )
