"""What is proven with grouped deviations holds for the follower with all of them."""

import numpy as np
import pytest
from masters import first_master

import feeders
from builders import as_case
from derbid.algorithms.followers.extraction import dense_form
from derbid.algorithms.followers.grouping import with_grouped_terms
from derbid.algorithms.followers.value_function import value_bound
from derbid.algorithms.milp.intervals import Interval


@pytest.mark.parametrize("seed", range(2))
def test_the_true_optimum_lies_between_the_grouped_one_and_its_value_bounds(seed):
    whole = dense_form(first_master(as_case(feeders.branching(seed, periods=1))).followers[0])
    grouped, rng = with_grouped_terms(whole, most=6), np.random.default_rng(seed)
    assert len(grouped.objective.terms) == 6
    points = rng.uniform(*whole.box.pick(slice(whole.linking)), (40, whole.linking))
    true = whole.respond(points)
    secure = np.isfinite(true.optima)
    points, assignments, optima = points[secure], true.assignments[secure], true.optima[secure]
    found = [
        value_bound(grouped, Interval(point, point), point, assignment)
        for point, assignment in zip(points, assignments, strict=True)
    ]
    lowest = np.array([optimum for optimum, _ in found])
    assert (lowest <= optima + 1e-7).all()
    assert (lowest < optima - 1e-3).any(), "the groups must hide something"

    each = zip(found, points, optima, strict=True)
    excess = [bound.at(point) - optimum for (_, bound), point, optimum in each if bound]
    assert len(excess) > 5
    assert min(excess) >= -1e-7
