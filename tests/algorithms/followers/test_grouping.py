"""What is proven with grouped deviations holds for the follower with all of them."""

import numpy as np
import pytest
from masters import first_master

import feeders
from builders import as_case
from derbid.algorithms.followers.extraction import dense_form
from derbid.algorithms.followers.grouping import with_grouped_terms
from derbid.algorithms.followers.value_function import Cells, value_bounds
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
    lowest = grouped.optima(points, assignments)
    assert (lowest.last_if_solved <= optima + 1e-7).all()
    assert (lowest.last_if_solved < optima - 1e-3).any(), "the groups must hide something"

    count, size = points.shape
    nowhere = np.zeros((count, size), dtype=bool)
    cells = Cells(np.empty((count, 0, size)), Interval(points, points), points[:, None], nowhere)
    bounds = value_bounds(grouped, cells, points, assignments, lowest)
    highest = bounds.constants + np.vecdot(bounds.slopes, points)
    assert bounds.found.sum() > 5
    assert (highest >= optima - 1e-7)[bounds.found].all()
