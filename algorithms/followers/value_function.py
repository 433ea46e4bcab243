"""Affine upper bounds on a follower's optimal value. kernel/value_bound.hpp has the argument."""

from typing import NamedTuple

import attrs
import numpy as np

from derbid.algorithms.followers.dense import DenseFollower
from derbid.algorithms.followers.extraction import dense_form
from derbid.algorithms.kernel import calls
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Floats, Indices


class Affine(NamedTuple):
    """The function `constant + slope @ linking`."""

    constant: float
    slope: Floats

    def at(self, linking: Floats) -> float:
        return float(self.constant + self.slope @ linking)


def value_bound(
    follower: DenseFollower, box: Interval, point: Floats, assignment: Indices
) -> tuple[float, Affine | None]:
    """An assignment's optimum at a point and, if its rule gives one, a bound that is low there."""
    optimum, plane = np.empty(1), np.full(follower.linking + 1, np.nan)
    given = calls.MatrixView.of(box), calls.MatrixView.of(point), calls.MatrixView.of(assignment)
    calls.call("bound_value", follower.for_kernel(), *given, optimum, plane)
    return float(optimum[0]), None if np.isnan(plane[-1]) else Affine(float(plane[-1]), plane[:-1])


def bound_on_box(follower: Follower, assignment: Floats, near: Floats) -> Affine | None:
    """A bound on the whole box of the linking variables, if this assignment's rule gives one.

    The rule is that of the box's centre or, if the assignment is infeasible there, of `near`.
    """
    program = follower.program.bounded(follower.assignment, assignment, assignment)
    form = dense_form(attrs.evolve(follower, program=program))
    if form is None or len(form.box.lower) == form.linking:
        return None
    box = form.box.pick(slice(form.linking))
    for point in (box.centre, box.clipped(near[form.free])):
        optimum, bound = value_bound(form, box, point, np.zeros(1, np.intp))
        if bound is not None:
            slope = np.zeros(len(near))
            slope[form.free] = bound.slope
            return Affine(bound.constant, slope)
        if np.isfinite(optimum):
            break
    return None
