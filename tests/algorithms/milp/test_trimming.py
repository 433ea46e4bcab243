"""A trimmed LP has the whole one's optimum, and duals that prove it."""

import numpy as np
import pytest

from derbid.algorithms.milp import redundancy
from derbid.algorithms.model.program import Assembly, numbered
from derbid.algorithms.solvers.highs import Highs


@pytest.mark.parametrize("seed", range(20))
def test_its_duals_are_optimal_for_the_whole(seed, monkeypatch):
    monkeypatch.setattr(redundancy, "_MANY_ENTRIES", 0)
    rng, assembly = np.random.default_rng(seed), Assembly()
    point, reach = rng.normal(size=8), np.r_[0, 0, 0, rng.uniform(0.5, 2, 5)]
    columns = assembly.add_columns(numbered("x", 8), point - reach, point + reach)
    matrix = rng.normal(size=(14, 8))
    matrix[:8, 3:] *= np.eye(5)[rng.integers(5, size=8)]
    room = rng.choice([0, 0.3, 50, np.inf], (2, 14), p=[0.1, 0.4, 0.2, 0.3])
    sides = matrix @ point - room[0], matrix @ point + room[1]
    assembly.add_rows(numbered("row", 14), [(matrix, columns)], *sides)
    assembly.add_cost(columns, rng.normal(size=8))
    trimmed = redundancy.Trimmed.of(whole := assembly.program())
    found = trimmed.lifted(Highs().solve(trimmed.program))
    assert trimmed.program.rows <= 6
    assert whole.allows(found.values, 1e-7)

    def least(multipliers, lower, upper):
        used = abs(multipliers) > 1e-9
        return multipliers[used] @ np.where(multipliers > 0, lower, upper)[used]

    left = whole.cost - found.duals @ matrix
    bound = least(found.duals, *sides) + least(left, whole.lower, whole.upper)
    assert [found.objective, bound] == pytest.approx([Highs().solve(whole).objective] * 2)
