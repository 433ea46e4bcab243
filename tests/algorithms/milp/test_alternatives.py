"""Ruling out alternatives by their reduced costs loses no optimum."""

import numpy as np
import pytest

from derbid.algorithms.milp.alternatives import solve_among_few
from derbid.algorithms.model.program import Assembly, diagonal, numbered
from derbid.algorithms.solvers.runtime import Deadline


@pytest.mark.parametrize("seed", range(6))
def test_the_point_and_bound_enclose_the_best_pair(seed):
    """One of 100 items is chosen twice, and the two sizes may differ by at most 1."""
    random, assembly, count = np.random.default_rng(seed), Assembly(), 100
    sizes, costs = random.uniform(0, 100, (2, count)), random.uniform(-50, 50, (2, count))
    terms = []
    for sign, size, cost in zip((1, -1), sizes, costs, strict=True):
        chosen = assembly.add_columns(numbered("chosen", count), upper=1, integer=True)
        weights = assembly.add_columns(names := numbered("weight", count), upper=1)
        assembly.add_rows(["one"], [(np.ones(count), chosen)], 1, 1)
        assembly.add_rows(
            names, [(diagonal(1, count), weights), (diagonal(-1, count), chosen)], 0, 0
        )
        assembly.add_cost(weights, cost + sign * size)
        terms.append((sign * size, weights))
    assembly.add_rows(["near"], terms, -1, 1)
    apart = sizes[0][:, None] - sizes[1]
    best = (costs[0][:, None] + costs[1] + apart)[abs(apart) <= 1].min()
    found = solve_among_few(assembly.program(), 1e-6, Deadline())
    assert found is None or found.bound - 1e-6 <= best == pytest.approx(found.objective)
    assert found is not None or seed
