"""Affine upper bounds on a follower's optimal value over many cells, from affine decision rules.

Take one assignment, and a rule for its controls that is affine in the linking variables and
feasible on the whole cell. The follower can do at least as well as that rule. Under it each
absolute value in the objective lies below its chord, so the bound is affine too.
"""

from typing import NamedTuple

import attrs
import numpy as np

from derbid.algorithms.followers.dense import Convex, DenseFollower
from derbid.algorithms.followers.extraction import dense_form
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.milp.simplex import Optima
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Floats, Indices, Mask

_TINY = 1e-30
_HELD_SHARE = 0.5  # of its width: about what a coordinate in the simplex adds to a swing


class Affine(NamedTuple):
    """The function `constant + slope @ linking`."""

    constant: float
    slope: Floats

    def at(self, linking: Floats) -> float:
        return float(self.constant + self.slope @ linking)


class Cells(NamedTuple):
    """Sets of linking variables: boxes, each cut by slabs and by a simplex.

    A limit on several linking variables runs aslant through boxes, and a slab can follow it.
    Variables that are all dear to move cannot all move far, which the simplex says.

    Attributes:
        bounds: On a cell's coordinates: the linking variables, then `directions @ linking`.
        corners, held: The linking variables that are `held` lie in the hull of the corners.
    """

    directions: Floats
    bounds: Interval
    corners: Floats
    held: Mask

    @property
    def box(self) -> Interval:
        return Interval(*(end[:, : self.held.shape[1]] for end in self.bounds))

    @property
    def widths(self) -> Floats:
        """By coordinate, roughly how far it reaches from the cell's middle."""
        return np.where(self._loose, 1.0, _HELD_SHARE) * self.bounds.radius

    @property
    def _loose(self) -> Mask:
        return np.hstack([~self.held, np.ones(self.directions.shape[:2], dtype=bool)])

    def pick(self, which: Indices) -> "Cells":
        return Cells(
            self.directions[which], self.bounds.pick(which), self.corners[which], self.held[which]
        )

    def swings(self, slopes: Floats, points: Floats) -> tuple[Interval, Floats]:
        """How linear functions differ across each cell from their values at a point.

        Each function is also a mix of the slabs plus a remainder, and any mix gives a bound. The
        second result is the better of the two ways to write it, by coordinate.
        """
        directions, size = self.directions, points.shape[1]
        plain = np.concatenate([slopes, np.zeros((*slopes.shape[:2], directions.shape[1]))], axis=2)
        change = self._change(plain, points)
        if not directions.shape[1]:
            return change, plain
        weighted = directions * self.box.radius[:, None] ** 2
        gram = weighted @ directions.mT
        mixing = weighted.mT @ np.linalg.inv(gram + (1e-12 * gram + _TINY) * np.eye(gram.shape[1]))
        mixed = slopes @ np.concatenate([np.eye(size) - mixing @ directions, mixing], axis=2)
        other = self._change(mixed, points)
        np.copyto(plain, mixed, where=(other.radius < change.radius)[:, :, None])
        lower, upper = change.meet(other)
        return Interval(np.minimum(lower, upper), upper), plain

    def _change(self, slopes: Floats, points: Floats) -> Interval:
        here = np.hstack([points, np.vecdot(self.directions, points[:, None])])
        offset, radius, sizes = self.bounds.centre - here, self.bounds.radius, abs(slopes)
        middle, reach = _times(slopes, offset), _times(sizes, radius)
        lower, upper = middle - reach, middle + reach
        if self.held.any():
            middle, reach = (
                _times(slopes, offset * self._loose),
                _times(sizes, radius * self._loose),
            )
            corners = (self.corners - points[:, None]) * self.held[:, None]
            ends = corners @ slopes[:, :, : points.shape[1]].mT
            lower = np.maximum(lower, middle - reach + ends.min(axis=1))
            upper = np.minimum(upper, middle + reach + ends.max(axis=1))
        return Interval(np.minimum(lower, upper), upper)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])


class ValueBounds(NamedTuple):
    """By cell, the bound `constants + slopes @ linking` and what stands in the way of a lower one.

    Attributes:
        found: Whether there is one.
        blame: By coordinate of the cell, its share in the bound's error or absence.
        direction, gain: The slope of the limit or term that is most at fault, and the share that
            a new slab along it would have.
    """

    found: Mask
    constants: Floats
    slopes: Floats
    blame: Floats
    direction: Floats
    gain: Floats

    def pick(self, which: slice) -> "ValueBounds":
        return ValueBounds._make(part[which] for part in self)


def value_bounds(
    follower: DenseFollower, cells: Cells, points: Floats, assignments: Indices, optima: Optima
) -> ValueBounds:
    """Bounds that are low near the `points`, where each assignment has these `optima`."""
    modes, first = assignments[:, 0], np.hstack([points, assignments[:, 1:]])
    objective, sides = follower.objective.given(modes, first), follower.sides_given(modes, first)
    count, size, known = sides.shape[1], follower.linking, first.shape[1]
    rows = np.vstack([follower.limits, follower.objective.terms])
    on_linking, on_controls = rows[:, :size], rows[:, known:]
    room = abs(np.hstack([sides, -objective.offsets]) - optima.z[:, :-1] @ on_controls.T)
    fit = _RuleFit(on_linking, on_controls, room, optima.duals(count), cells, points)
    rule = fit.rule(objective.weights)
    slopes = on_linking + on_controls @ rule
    change, written = cells.swings(slopes, points)
    falls = change.lower[:, count:] - follower.spread
    rises = change.upper[:, count:] + follower.spread

    # The rule's value at the point: that with the lowest chords which leaves the limits room.
    chords = objective._replace(
        terms=np.tile(objective.terms, (2, 1)),
        offsets=np.hstack([objective.offsets + falls, objective.offsets + rises]),
        weights=np.tile(objective.weights / 2, 2),
    )
    robust = follower.minimise(chords, sides - change.upper[:, :count], follower.rest_of_box(first))
    z = np.hstack([first, robust.z[:, :-1]])
    values = z @ follower.objective.terms.T + follower.objective.offsets[modes]
    lowest, highest = abs(values + falls), abs(values + rises)
    tilts = ((highest - lowest) / (rises - falls + _TINY)).clip(-1, 1)
    sizes = np.maximum(lowest - tilts * falls, highest - tilts * rises)

    def bounded(function: Convex, sizes: Floats) -> tuple[Floats, Floats]:
        """Its value at the point with these absolute values, and the slope of its linear part."""
        linear = function.slopes[modes]
        value = np.vecdot(function.weights[modes], sizes) + np.vecdot(linear, z)
        slope = linear[:, :size] + (linear[:, None, known:] @ rule)[:, 0]
        return value + function.constants[modes], slope

    found = robust.solved.copy()
    for cap in follower.caps:
        value, slope = bounded(cap, np.maximum(lowest, highest))
        rise = np.vecdot(slope, cells.box.centre - points) + np.vecdot(abs(slope), cells.box.radius)
        found &= value + rise <= 0
    value, slope = bounded(follower.objective, sizes)
    slope += ((objective.weights * tilts)[:, None] @ slopes[:, count:])[:, 0]
    crossing = objective.weights * (1 - tilts**2) / 2 * robust.solved[:, None]
    advice = _advice(np.hstack([robust.duals(count), crossing]), written, cells)
    return ValueBounds(found, value - np.vecdot(slope, points), slope, *advice)


def _advice(prices: Floats, slopes: Floats, cells: Cells) -> tuple[Floats, Floats, Floats]:
    """Blame, direction and gain, from each row's slopes by coordinate and its swing's price."""
    size, widths = cells.held.shape[1], cells.widths
    parts = slopes * widths[:, None]
    remainders = parts[:, :, :size]
    swings = abs(remainders).sum(axis=2)
    worst = np.arange(len(prices)), (prices * swings).argmax(axis=1)
    along = remainders[worst]
    mix = _times(remainders, along) / (np.vecdot(along, along)[:, None] + _TINY)
    rest = abs(remainders - mix[:, :, None] * along[:, None]).sum(axis=2)
    gains = (2 * (swings - rest) - abs(mix) * swings[worst][:, None]).clip(0)
    return (prices[:, None] @ abs(parts))[:, 0], slopes[worst][:, :size], np.vecdot(prices, gains)


def bound_on_box(follower: Follower, assignment: Floats, near: Floats) -> Affine | None:
    """A bound on the whole box of the linking variables, if this assignment's rule gives one.

    The rule is that of the box's centre or, if the assignment is infeasible there, of `near`.
    """
    program = follower.program.bounded(follower.assignment, assignment, assignment)
    form = dense_form(attrs.evolve(follower, program=program))
    if form is None or len(form.box.lower) == form.linking:
        return None
    size, only = form.linking, np.zeros((1, 1), np.intp)
    box = Interval(*np.array(form.box)[:, None, :size])
    cells = Cells(np.empty((1, 0, size)), box, np.zeros((1, 1, size)), np.zeros((1, size), bool))
    for point in (box.centre, box.clipped(near[None, form.free])):
        if (optima := form.optima(point, only)).solved[0]:
            bounds, slope = value_bounds(form, cells, point, only, optima), np.zeros(len(near))
            slope[form.free] = bounds.slopes[0]
            return Affine(float(bounds.constants[0]), slope) if bounds.found[0] else None
    return None


_KINK = 0.03  # of its swing: the room that a row is taken to have at least
_LIMIT_WORTH = 0.3  # of all the terms together
_FIRM, _SQUEEZED, _MOST_OVER, _RIDGE = 1e9, 10.0, 30.0, 1e-9


class _RuleFit:
    """Chooses how the controls move with the linking variables. Any choice is valid.

    The rule keeps limits and terms still in the least-squares sense, each the more firmly the less
    room it has. On a small cell that is the optimal basis, and on a large one a damped version.
    """

    def __init__(
        self,
        on_linking: Floats,
        on_controls: Floats,
        room: Floats,
        duals: Floats,
        cells: Cells,
        points: Floats,
    ) -> None:
        self._on_linking, self._on_controls, self._room = on_linking, on_controls, room
        self._duals, self._cells, self._points = duals, cells, points
        self._lengths = np.linalg.norm(on_controls, axis=1) + _TINY
        # The pairs of limits that bound one control from above and from below.
        self._single = np.count_nonzero(on_controls[: duals.shape[1]], axis=1) == 1
        rows, controls = np.nonzero(on_controls[: duals.shape[1]] * self._single[:, None])
        above = on_controls[rows, controls] > 0
        first, second = np.nonzero((controls[:, None] == controls) & above[:, None] & ~above)
        self._upper, self._lower, self._control = rows[first], rows[second], controls[first]

    def rule(self, weights: Floats) -> Floats:
        """By cell, control and linking variable. `weights` are those of the terms."""
        count, lengths, upper, lower = self._duals.shape[1], self._lengths, self._upper, self._lower
        pull = (weights @ lengths[count:])[:, None]
        swing = self._cells.box.radius @ abs(self._on_linking).T
        swing += lengths * (np.vecdot(weights, swing[:, count:])[:, None] / (pull + _TINY) + _TINY)
        room = self._room + _KINK * swing + _TINY
        firmness = (
            np.hstack([np.maximum(_LIMIT_WORTH * pull, self._duals), weights]) * swing / room**2
        )
        firmness /= (firmness @ lengths**2)[:, None] + _TINY
        binding = (self._duals > 1e-6 * pull) & self._single
        firmness[:, :count] += _FIRM * binding
        gaps = self._room[:, :count] / lengths[:count] + 1e-13 * ~binding + _TINY
        place = gaps[:, lower] / (gaps[:, upper] + gaps[:, lower])

        _, rise, squeezed = self._fitted(firmness)
        firmness[:, :count] *= np.where(
            binding, 1, (rise / room[:, :count]).clip(1, _MOST_OVER) ** 2
        )
        firmness[:, upper] += _SQUEEZED * squeezed * place / lengths[upper] ** 2
        firmness[:, lower] += _SQUEEZED * squeezed * (1 - place) / lengths[lower] ** 2
        rule, _, squeezed = self._fitted(firmness)

        # A control at a bound, or without room to swing, keeps its exact place between its bounds.
        at, pair = np.nonzero(squeezed | binding[:, upper] | binding[:, lower])
        share = place[at, pair, None]
        high, low = (self._on_linking[rows] / lengths[rows, None] for rows in (upper, lower))
        rule[at, self._control[pair]] = (1 - share) * low[pair] - share * high[pair]
        return rule

    def _fitted(self, firmness: Floats) -> tuple[Floats, Floats, Mask]:
        """The rule, how far each limit rises under it, and the pairs that this leaves no room."""
        on_linking, on_controls, count = self._on_linking, self._on_controls, self._duals.shape[1]
        size = on_controls.shape[1]
        normal = (on_controls.T * firmness[:, None]) @ np.hstack([on_controls, on_linking])
        gram = normal[:, :, :size] * (1 + 1e-12 * np.eye(size)) + _RIDGE * np.eye(size)
        rule = np.asarray(-np.linalg.solve(gram, normal[:, :, size:]), dtype=float)
        slopes = on_linking[:count] + on_controls[:count] @ rule
        rise = self._cells.swings(slopes, self._points)[0].upper
        spare = (self._room[:, :count] - rise) / self._lengths[:count]
        return rule, rise, spare[:, self._upper] + spare[:, self._lower] < 0
