"""Affine upper bounds on a follower's optimal value over a cell, from affine decision rules.

Take one assignment, and a rule for its continuous columns that is affine in the linking variables and feasible
on the whole box. The follower can do at least as well as that rule. Under it each absolute value
in the objective lies below its chord, so the limit is affine too.
"""

from typing import NamedTuple, Self

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.milp.intervals import Interval, propagate
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Floats, Indices, Program, numbered
from derbid.algorithms.solvers.interface import FINE_TOLERANCE, Solution, Solver

_FIXED = 1e-11
_BROKEN = 1e-8


def assignment_program(follower: Follower, assignment: Floats) -> tuple[Program, Indices]:
    """The LP, and which of the follower's rows it keeps. Its first columns are still the linking variables.

    Columns that the assignment fixes are substituted, and rows on one column become its bounds.
    Whatever makes the assignment impossible stays, so that the LP is then infeasible.
    """
    program, linking = (
        follower.problem().fixed(follower.assignment, assignment),
        len(follower.links),
    )
    origin = np.arange(program.rows)
    while True:
        widths = program.upper - program.lower
        fixed = np.flatnonzero((widths <= _FIXED) & (widths >= -_BROKEN))
        fixed = fixed[fixed >= linking]
        program = _substituted(program, fixed)
        matrix = program.matrix
        entries, with_linking = np.diff(matrix.indptr), program.rows_with(np.arange(linking))
        single = np.flatnonzero((entries == 1) & ~with_linking)
        columns, factors = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        least, most = np.sort(
            [program.row_lower[single], program.row_upper[single]] / factors, axis=0
        )
        lower, upper = program.lower.copy(), program.upper.copy()
        np.maximum.at(lower, columns, least)
        np.minimum.at(upper, columns, most)
        broken = (entries == 0) & (np.maximum(program.row_lower, -program.row_upper) > _BROKEN)
        kept = np.flatnonzero((entries > 1) | with_linking | broken)
        program = attrs.evolve(program, lower=lower, upper=upper).select(
            kept, np.arange(len(lower))
        )
        origin = origin[kept]
        if not len(single):
            return program, origin


def _substituted(program: Program, columns: Indices) -> Program:
    values, rows = program.lower[columns], np.arange(program.rows)
    shifted = program.shifted(rows, -(program.matrix[:, columns] @ values))
    offset = program.offset + float(program.cost[columns] @ values)
    others = np.setdiff1d(np.arange(program.columns), columns)
    return attrs.evolve(shifted.select(rows, others), offset=offset)


_TINY = 1e-30
_PROJECTIONS = 6
_IF_SPLIT = 0.2  # of a slab's width
_SLAB_BLAME = 0.6  # so that a slab is split in preference to the linking variables in it
_RIDGE = 1e-9


class Swings(NamedTuple):
    """For each of some linear functions, how it differs across a cell from its value at a point.

    Attributes:
        parts: By function and coordinate of the cell: roughly who is responsible for the swing.
    """

    change: Interval
    parts: Floats


class Cell(NamedTuple):
    """The linking variables within `bounds`, whose coordinates are the linking variables and then `directions @ linking`.

    A limit that depends on several linking variables runs aslant through boxes. A slab along it follows it.
    """

    directions: Floats
    bounds: Interval

    @classmethod
    def tight(cls, directions: Floats, bounds: Interval) -> "Cell":
        """The cell, with slabs no wider than the box allows."""
        count = directions.shape[1]
        box = bounds.pick(slice(count))
        middle, reach = directions @ box.centre, abs(directions) @ box.radius
        slabs = np.clip(bounds.pick(slice(count, None)), middle - reach, middle + reach)
        return cls(directions, Interval(*np.hstack([box, slabs])))

    @property
    def box(self) -> Interval:
        return self.bounds.pick(slice(self.directions.shape[1]))

    def middle(self, inside: Floats | None) -> Floats:
        """A point well within the cell, if one is easily found; else between that and `inside`."""
        box, slabs = self.box, self.bounds.pick(slice(self.directions.shape[1], None))
        point = box.centre
        steps = self.directions * box.radius**2
        steps /= (steps * self.directions).sum(axis=1, keepdims=True) + _TINY
        for _ in range(_PROJECTIONS):
            miss = slabs.centre - self.directions @ point
            if (abs(miss) <= slabs.radius / 2).all():
                return point
            worst = np.argmax(abs(miss) / (slabs.radius + _TINY))
            point = (point + miss[worst] * steps[worst]).clip(*box)
        if inside is None:
            return point
        start, change = self.directions @ inside, self.directions @ (point - inside)
        room = np.where(change > 0, slabs.upper - start, start - slabs.lower)
        reach = float((room / (abs(change) + _TINY)).min(initial=1.0))
        return inside + (point - inside) * max(reach, 0.0)

    def swings(self, slopes: Floats, point: Floats) -> Swings:
        """Each function is a mix of the slabs plus a remainder over the box. Any mix gives a bound.

        The mixes tried are none, each slab alone, and the least squares of the parts.
        """
        count, directions = len(point), self.directions
        offset = self.bounds.centre - np.r_[point, directions @ point]
        radius = self.bounds.radius
        weighted = directions * radius[:count] ** 2
        gram, pulls = weighted @ directions.T, slopes @ weighted.T
        alone = pulls / (gram.diagonal() + _TINY) * np.eye(len(directions))[:, None]
        # A slab that nobody has split yet gains nothing, but splitting it would.
        widths = np.outer([1.0, _IF_SPLIT**2], radius[count:] ** 2) + _RIDGE * gram.diagonal()
        together = pulls @ np.linalg.inv(gram + (widths + _TINY)[:, None] * np.eye(len(gram)))
        mixes = np.concatenate([[0 * pulls], alone, together])
        lifted = np.concatenate([slopes - mixes @ directions, mixes], axis=2)
        shifts, reaches = lifted @ offset, abs(lifted) @ radius
        change = Interval((shifts - reaches).max(axis=0), (shifts + reaches).min(axis=0))
        hoped = np.r_[radius[:count], _SLAB_BLAME * radius[count:]]
        best = (abs(lifted) @ hoped).argmin(axis=0)
        return Swings(change, abs(lifted[best, np.arange(len(slopes))]) * radius)


_NO_DUAL = 1e-10
_ROUNDING = 1e-12
_STEEP = 1e3


class Affine(NamedTuple):
    """The function `constant + slope @ linking`."""

    constant: float
    slope: Floats

    def at(self, linking: Floats) -> float:
        return float(self.constant + self.slope @ linking)


class Attempt(NamedTuple):
    """A value-function bound, if one was found, and what stands in the way of a lower one.

    Attributes:
        blame: By coordinate of the cell, its share in the value-function bound's error or absence.
        worst: The slope in the linking variables of the limit or term that is most at fault.
    """

    value_bound: Affine | None
    blame: Floats
    worst: Floats


@attrs.frozen(kw_only=True, eq=False)
class AssignmentForm:
    """An assignment's LP in dense arrays, over z = (linking variables, controls) and sizes d:

    minimise   cost @ z + weights @ d + offset
    such that  d >= |terms @ z + term_offsets|,  limits @ z + size_limits @ d <= sides
    """

    linking: int
    cost: Floats
    offset: float
    weights: Floats
    terms: Floats
    term_offsets: Floats
    limits: Floats
    size_limits: Floats
    sides: Floats

    @classmethod
    def of(cls, follower: Follower, assignment: Floats) -> Self:
        program, linking = assignment_program(follower, assignment)[0], len(follower.links)
        matrix, sides, cost, offset = _as_inequalities(program, linking)
        sizes, above, below = _absolute_values(matrix, sides, cost, linking)
        others = np.setdiff1d(np.arange(len(cost)), sizes)
        scale = -matrix[above, sizes]
        # A limit that only keeps sizes from being negative follows from their own two rows.
        idle = ~matrix[:, others].any(axis=1) & (matrix[:, sizes] <= 0).all(axis=1) & (sides >= 0)
        limits = np.setdiff1d(np.flatnonzero(~idle), np.r_[above, below])
        return cls(
            linking=linking,
            cost=cost[others],
            offset=offset,
            weights=cost[sizes],
            terms=matrix[above][:, others] / scale[:, None],
            term_offsets=-sides[above] / scale,
            limits=matrix[limits][:, others],
            size_limits=matrix[limits][:, sizes],
            sides=sides[limits],
        ).with_signs_settled(Interval(program.lower, program.upper).pick(slice(linking)))

    def with_signs_settled(self, box: Interval) -> Self:
        """The form in which each term that keeps its sign on the box is plainly linear."""
        bounding = np.count_nonzero(self.limits[:, self.linking :], axis=1) == 1
        bounding &= ~self.size_limits.any(axis=1)
        free = np.full(len(self.cost) - self.linking, np.inf)
        bounds = Interval(np.r_[box.lower, -free], np.r_[box.upper, free])
        rows = Interval(np.full(bounding.sum(), -np.inf), self.sides[bounding])
        controls = propagate(sp.csr_array(self.limits[bounding]), rows, bounds).pick(
            slice(self.linking, None)
        )
        reach = Interval(*np.hstack([box, controls])).image(sp.csr_array(self.terms))
        signs = 1.0 * (reach.lower + self.term_offsets >= 0) - (reach.upper + self.term_offsets < 0)
        terms, offsets = signs[:, None] * self.terms, signs * self.term_offsets
        return attrs.evolve(
            self,
            cost=self.cost + self.weights @ terms,
            offset=self.offset + float(self.weights @ offsets),
            weights=self.weights[signs == 0],
            terms=self.terms[signs == 0],
            term_offsets=self.term_offsets[signs == 0],
            limits=self.limits + self.size_limits @ terms,
            size_limits=self.size_limits[:, signs == 0],
            sides=self.sides - self.size_limits @ offsets,
        )

    def program(self) -> Program:
        """Its rows are the limits, then the terms from above, then from below.

        Its last column, held at zero, eases all limits at a steep price.
        """
        sizes, columns = len(self.weights), len(self.cost) + len(self.weights) + 1
        eye, controls = np.eye(sizes), slice(self.linking, None)
        easing = np.r_[-abs(self.limits).max(axis=1, initial=0.0), np.zeros(2 * sizes)]
        gradient = abs(self.cost[controls]) + self.weights @ abs(self.terms[:, controls])
        matrix = np.block(
            [[self.limits, self.size_limits], [self.terms, -eye], [-self.terms, -eye]]
        )
        return Program(
            cost=np.r_[self.cost, self.weights, _STEEP * (gradient.sum() or 1.0)],
            offset=self.offset,
            lower=np.r_[np.full(len(self.cost), -np.inf), np.zeros(sizes + 1)],
            upper=np.r_[np.full(columns - 1, np.inf), 0.0],
            integer=np.zeros(columns, dtype=bool),
            column_names=numbered("z", columns),
            matrix=sp.csr_array(np.column_stack([matrix, easing])),
            row_lower=np.full(len(matrix), -np.inf),
            row_upper=np.r_[self.sides, -self.term_offsets, self.term_offsets],
            row_names=numbered("row", len(matrix)),
        )


class AssignmentSolver:
    """Solves one assignment's LP again and again, for its optimum at a point or a limit on a box."""

    def __init__(self, form: AssignmentForm, solver: Solver) -> None:
        self.form = form
        program = form.program()
        self._session = solver.load(program, FINE_TOLERANCE)
        self._linking = np.arange(form.linking)
        self._sizes = len(form.cost) + np.arange(len(form.weights))
        self._program, self._rows = program, np.arange(program.rows)

    def close(self) -> None:
        self._session.close()

    def at(self, linking: Floats) -> Solution:
        """The assignment's optimum. The reduced costs of the linking variables are its slope."""
        self._session.set_bounds(self._linking, linking, linking)
        return self._session.solve()

    def rule(self, optimum: Solution) -> Floats:
        """How z moves with the linking variables if what binds at an optimum goes on binding."""
        form, count = self.form, len(self.form.sides)
        binds = abs(optimum.duals) > _NO_DUAL
        above, below = binds[count:].reshape(2, -1)
        at_zero = (above & below) | (abs(optimum.reduced_costs[self._sizes]) > _NO_DUAL)
        held = np.vstack([form.limits[binds[:count]], form.terms[at_zero]])
        moves = np.linalg.lstsq(held[:, form.linking :], -held[:, : form.linking], rcond=1e-9)[0]
        return np.vstack([np.eye(form.linking), moves])

    def value_bound(self, cell: Cell, near: Floats | None = None) -> Attempt:
        """Look for a limit on the follower's optimum over a cell.

        The rule is that of its middle or, if the assignment is infeasible there, of the point `near`.
        """
        form, point = self.form, cell.middle(near)
        if not (optimum := self.at(point)).found and near is not None:
            optimum = self.at(point := near)
        if not optimum.found:
            return Attempt(None, np.zeros(len(cell.bounds.lower)), 0 * point)
        rule, count = self.rule(optimum), len(form.sides)
        slopes = np.vstack([form.limits, form.terms]) @ rule
        change, parts = cell.swings(slopes, point)
        margins, moves = change.upper[:count], change.pick(slice(count, None))

        # The best values at the point for these slopes: a chord's middle is max(|term|, reach).
        robust = self._with_room(moves.radius.clip(0), np.r_[margins, moves.centre, -moves.centre])
        if not robust.found:
            return Attempt(None, np.zeros(len(cell.bounds.lower)), 0 * point)
        if robust.values[-1] > 0:
            return _blamed(None, np.r_[abs(robust.duals[:count]), 0 * moves.radius], parts, slopes)

        z = robust.values[: len(form.cost)]
        values = form.terms @ z + form.term_offsets
        lowest, highest = values + np.array(moves)
        tilts = ((abs(highest) - abs(lowest)) / (highest - lowest).clip(_ROUNDING)).clip(-1, 1)
        sizes = np.maximum(*(abs(end) + tilts * (values - end) for end in (lowest, highest)))
        chords = tilts[:, None] * slopes[count:]
        crossing = form.weights * (1 - tilts**2) * (lowest * highest < 0)
        weights = np.r_[abs(robust.duals[:count]), crossing / 2]
        if len(rows := np.flatnonzero(form.size_limits.any(axis=1))):
            rise = cell.swings(slopes[rows] + form.size_limits[rows] @ chords, point).change.upper
            if (
                form.limits[rows] @ z + form.size_limits[rows] @ sizes + rise > form.sides[rows]
            ).any():
                return _blamed(None, weights, parts, slopes)
        slope = form.cost @ rule + form.weights @ chords
        value = form.cost @ z + form.weights @ sizes + form.offset
        return _blamed(Affine(float(value - slope @ point), slope), weights, parts, slopes)

    def _with_room(self, least_sizes: Floats, room: Floats) -> Solution:
        """The optimum with room kept in each row. If it had to ease them, its duals tell where."""
        session, program = self._session, self._program
        last = np.append(self._sizes, program.columns - 1)
        least = np.append(least_sizes, 0.0)
        session.set_bounds(last, least, np.full(len(last), np.inf))
        session.set_row_bounds(self._rows, program.row_lower, program.row_upper - room)
        try:
            eased = session.solve()
            if not (eased.found and eased.values[-1] > 0):
                return eased
            # No price is steep enough for a limit that the controls hardly move.
            session.set_bounds(last, least, program.upper[last])
            return rigid if (rigid := session.solve()).found else eased
        finally:
            session.set_bounds(last, program.lower[last], program.upper[last])
            session.set_row_bounds(self._rows, program.row_lower, program.row_upper)


def _blamed(value_bound: Affine | None, weights: Floats, parts: Floats, slopes: Floats) -> Attempt:
    shares = weights * parts.sum(axis=1)
    worst = slopes[np.argmax(shares)] if shares.any() else np.zeros(slopes.shape[1])
    return Attempt(value_bound, weights @ parts, worst)


def _as_inequalities(program: Program, linking: int) -> tuple[Floats, Floats, Floats, float]:
    """`matrix @ x <= sides` and a cost, with bounds as rows and equalities substituted."""
    own = np.eye(program.columns)[linking:]
    matrix = np.vstack([program.matrix.toarray(), own])
    lower = np.r_[program.row_lower, program.lower[linking:]]
    upper = np.r_[program.row_upper, program.upper[linking:]]
    cost, offset, kept = program.cost.copy(), program.offset, np.ones(program.columns, dtype=bool)
    for row in np.flatnonzero(lower == upper):
        candidates = linking + np.flatnonzero(abs(matrix[row, linking:]) > 1e-6)
        if len(candidates):
            column = candidates[np.argmin(np.count_nonzero(matrix[:, candidates], axis=0))]
            pivot, side = matrix[row] / matrix[row, column], upper[row] / matrix[row, column]
            lower, upper = lower - matrix[:, column] * side, upper - matrix[:, column] * side
            cost, offset = cost - cost[column] * pivot, offset + cost[column] * side
            matrix = matrix - np.outer(matrix[:, column], pivot)
            lower[row], upper[row], kept[column] = -np.inf, np.inf, False
    sides = np.r_[upper, -lower]
    finite = np.isfinite(sides)
    return np.vstack([matrix, -matrix])[finite][:, kept], sides[finite], cost[kept], offset


def _absolute_values(
    matrix: Floats, sides: Floats, cost: Floats, linking: int
) -> tuple[Indices, Indices, Indices]:
    """The columns whose cost pushes them down onto two mirrored rows, and those rows."""
    found = []
    with_linking = matrix[:, :linking].any(axis=1)
    for column in linking + np.flatnonzero(cost[linking:] > 0):
        rows = np.flatnonzero((matrix[:, column] < 0) & with_linking)
        if len(rows) == 2:
            first, second = (
                np.column_stack([matrix[rows], sides[rows]]) / -matrix[rows, column][:, None]
            )
            total = first + second
            total[column] = 0.0
            if abs(total).max() <= _ROUNDING:
                found.append((column, *rows))
    sizes, above, below = np.array(found, dtype=np.intp).reshape(-1, 3).T
    alone = np.count_nonzero(matrix[above][:, sizes], axis=1) == 1
    return sizes[alone], above[alone], below[alone]
