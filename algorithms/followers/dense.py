"""A follower as a family of small dense LPs, and its best responses at many points at once.

Integer columns are of two kinds. A *count* only shifts rows, so it relaxes well and is branched on.
The others also change the objective's weights, and each of their feasible assignments is a *mode*.
"""

from typing import NamedTuple

import attrs
import numpy as np

from derbid.algorithms.followers.response import TOLERANCE_USED
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.milp.simplex import AbsoluteSum, Optima, OwnRows, Rows, solve_batch
from derbid.algorithms.model.program import Floats, Indices

SAFELY_OPTIMAL = TOLERANCE_USED - 0.003
"""The share of its tolerance that a response may use here, so that `best_response` allows it."""

_WHOLE = 1e-7
_NOISE = 1e-9  # of a function's range
_BEAM = 24  # open nodes for each point in the search for a best response


class Convex(NamedTuple):
    """By mode, the function `weights @ |terms @ z + offsets| + slopes @ z + constants`."""

    terms: Floats
    offsets: Floats
    weights: Floats
    slopes: Floats
    constants: Floats

    def at(self, modes: Indices, z: Floats) -> Floats:
        sizes = abs(z @ self.terms.T + self.offsets[modes])
        linear = np.vecdot(self.slopes[modes], z) + self.constants[modes]
        return np.asarray(np.vecdot(self.weights[modes], sizes) + linear)

    def range(self, box: Interval) -> tuple[float, float]:
        """Bounds that hold in all modes."""
        sizes = abs(self.terms @ box.centre + self.offsets) + abs(self.terms) @ box.radius
        middle, swing = self.slopes @ box.centre + self.constants, abs(self.slopes) @ box.radius
        return (middle - swing).min(), (middle + swing + np.vecdot(self.weights, sizes)).max()

    def below(self, modes: Indices, slopes: Floats, constants: Floats) -> AbsoluteSum:
        """The constraint that it is under some affine functions of z and of further columns."""
        rows, size = -slopes, self.terms.shape[1]
        rows[:, :, :size] += self.slopes[modes, None]
        terms = np.zeros((len(self.terms), slopes.shape[2]))
        terms[:, :size] = self.terms
        linear = OwnRows(rows, constants - self.constants[modes, None])
        return AbsoluteSum(terms, self.offsets[modes], self.weights[modes], linear)

    def given(self, modes: Indices, first: Floats) -> "Convex":
        """With a mode for each row of values for the first columns, as a function of the rest."""
        known = first.shape[1]
        return Convex(
            self.terms[:, known:],
            self.offsets[modes] + first @ self.terms[:, :known].T,
            self.weights[modes],
            self.slopes[modes, known:],
            self.constants[modes] + np.vecdot(self.slopes[modes, :known], first),
        )


class Responses(NamedTuple):
    """By point: an assignment, as its mode and counts, and the follower's optimum."""

    assignments: Indices
    optima: Floats


@attrs.frozen(kw_only=True, eq=False)
class DenseFollower:
    """In each mode, minimise `objective` over z = (linking variables, counts, controls) such that
    `limits @ z <= sides` and no cap is above zero. The leader pays at least `valuation`.

    Attributes:
        free: The follower's linking variables that are in z. The others are fixed.
        box: Every feasible z is within it, so long as its linking variables are.
        caps: Limits on the objective's absolute values. Only decision rules are held to them.
        spread: Where a term is the mean of several, the furthest that one of those is from it.
    """

    free: Indices
    counts: int
    box: Interval
    limits: Floats
    sides: Floats
    objective: Convex
    valuation: Convex
    caps: tuple[Convex, ...]
    tolerance: float
    spread: Floats | float = 0.0

    @property
    def linking(self) -> int:
        return len(self.free)

    def minimise(
        self,
        function: Convex,
        sides: Floats,
        box: Interval,
        cutoffs: Floats | float = np.inf,
        capped: Convex | None = None,
    ) -> Optima:
        """For each mode of `function`, an LP in the last columns of z and then its value.

        The limits hold with these `sides`, and `capped` is at most zero.
        """
        (count, size), each = box.lower.shape, np.arange(len(sides))
        least, most = function.range(Interval(box.lower.min(axis=0), box.upper.max(axis=0)))
        value, zeros = np.eye(size + 1)[-1], np.zeros((count, 1))
        slopes = np.tile(value, (count, 1, 1))
        convex = [function.below(each, slopes, zeros)]
        if capped is not None:
            convex.append(capped.below(each, 0 * slopes, zeros))
        matrix = np.zeros((len(self.limits), size + 1))
        matrix[:, :size] = self.limits[:, self.limits.shape[1] - size :]
        box = Interval(
            np.hstack([box.lower, zeros + least - 1]), np.hstack([box.upper, zeros + most + 1])
        )
        noise = _NOISE * (most - least + self.tolerance)
        return solve_batch(value, box, Rows(matrix, sides), convex, noise=noise, cutoffs=cutoffs)

    def sides_given(self, modes: Indices, first: Floats) -> Floats:
        """The limits' sides once the first columns of z have these values."""
        return np.asarray(self.sides[modes] - first @ self.limits[:, : first.shape[1]].T)

    def rest_of_box(self, first: Floats) -> Interval:
        """The box of the other columns, once for each row of values."""
        return Interval(*(np.tile(end[first.shape[1] :], (len(first), 1)) for end in self.box))

    def optima(self, points: Floats, assignments: Indices) -> Optima:
        """The follower's optimum over its controls, at each point with that point's assignment."""
        modes, first = assignments[:, 0], np.hstack([points, assignments[:, 1:]])
        objective = self.objective.given(modes, first)
        return self.minimise(objective, self.sides_given(modes, first), self.rest_of_box(first))

    def respond(self, points: Floats, known: Responses | None = None) -> Responses:
        """Improve on the `known` responses by a beam search, which is exact unless counts are many.

        No bound relies on that. A point without a response has an infinite optimum.
        """
        none = np.zeros((len(points), 1 + self.counts), np.intp), np.full(len(points), np.inf)
        best = Responses._make(part.copy() for part in known or none)
        owners, modes = np.indices((len(points), len(self.sides))).reshape(2, -1)
        box = self.rest_of_box(points[owners])
        while len(owners):
            objective = self.objective.given(modes, points[owners])
            sides = self.sides_given(modes, points[owners])
            found = self.minimise(objective, sides, box, best.optima[owners])
            values, counts = found.last_if_solved, found.z[:, : self.counts]
            fractions = np.column_stack(
                [abs(counts - counts.round()), np.full(len(owners), _WHOLE)]
            )
            column = fractions.argmax(axis=1)
            for node in np.flatnonzero((column == self.counts) & (values < best.optima[owners])):
                if values[node] < best.optima[owner := owners[node]]:
                    best.optima[owner] = values[node]
                    best.assignments[owner] = modes[node], *counts[node].round()

            kept = np.flatnonzero((column < self.counts) & (values < best.optima[owners]))
            kept = kept[np.lexsort((values[kept], owners[kept]))]
            kept = kept[np.arange(len(kept)) - np.searchsorted(owners[kept], owners[kept]) < _BEAM]
            each, column, twice = np.arange(len(kept)), column[kept], np.tile(kept, 2)
            owners, modes, box = owners[twice], modes[twice], box.pick(twice)
            box.upper[each, column] = np.floor(counts[kept, column])
            box.lower[len(kept) + each, column] = np.ceil(counts[kept, column])
        return best

    def leader_costs(self, points: Floats, responses: Responses) -> Floats:
        """The cheapest valuation with each point's assignment that still counts as optimal."""
        costs = np.full(len(points), np.inf)
        if (exists := np.isfinite(responses.optima)).any():
            assignments = responses.assignments[exists]
            modes, first = assignments[:, 0], np.hstack([points[exists], assignments[:, 1:]])
            objective = self.objective.given(modes, first)
            most = responses.optima[exists] + SAFELY_OPTIMAL * self.tolerance
            costs[exists] = self.minimise(
                self.valuation.given(modes, first),
                self.sides_given(modes, first),
                self.rest_of_box(first),
                capped=objective._replace(constants=objective.constants - most),
            ).last_if_solved
        return costs
