"""The cheapest of the points that miss some targets least, where chains can tell.

A store that is asked to take more than it holds would like to run both of its flows at once. Only
its switches forbid that, so branching is slow, while dynamic programming is not.
"""

import numpy as np
import scipy.sparse as sp

from derbid.algorithms.milp.chains import Chains
from derbid.algorithms.milp.reduction import Reduction
from derbid.algorithms.model.program import Floats, Program

_FIRST = 1e3  # how much more a miss weighs than any cost; the outcome shows whether that is enough
_SAME = 1e-9


def nearest_by_chains(
    program: Program, forms: sp.csr_array, targets: Floats, rates: Floats
) -> Floats | None:
    """A point with the least sum of `abs(forms @ x - targets)`, and of those the cheapest.

    None unless each form is the difference of two flows that a switch keeps apart, and the optimum
    of the chains keeps the program's other rows.

    Args:
        rates: What each unit of each miss adds to the program's cost.
    """
    if (reduction := Reduction.of(program)) is None:
        return None
    small, chains = reduction.program, Chains.of(reduction.program)
    own, wanted = sp.csr_array(forms @ reduction.expansion), targets - forms @ reduction.constants
    if (np.diff(own.indptr) != 2).any() or small.cost[chains.owners < 0].any():
        return None
    # For each form, the flow that leads to its target, and the one that leads away.
    pairs, sizes = own.indices.astype(np.intp).reshape(-1, 2), own.data.reshape(-1, 2)
    leads = sizes * np.where(wanted < 0, -1, 1)[:, None] > 0
    if (leads.sum(axis=1) != 1).any() or not chains.keeps_apart(pairs):
        return None
    toward, away = pairs[leads], pairs[~leads]
    split = chains.split(toward, abs(wanted / sizes[leads]))
    beyond = small.columns + np.arange(len(toward))

    def best(cost: Floats, by_miss: Floats) -> tuple[Floats, float]:
        """The point, and its misses as the split flows count them, which is never too few."""
        cost = np.r_[cost, cost[toward] + by_miss * abs(sizes[leads])]
        cost[toward] -= by_miss * abs(sizes[leads])
        cost[away] += by_miss * abs(sizes[~leads])
        values, optima = split.solve(cost)
        misses = abs(wanted) + abs(sizes[leads]) * (values[beyond] - values[toward])
        missed = misses.sum() + abs(sizes[~leads]) @ values[away]
        values[toward] += values[beyond]
        return values[: small.columns], np.nan if np.isnan(optima).any() else float(missed)

    least = best(np.zeros(small.columns), np.ones(len(wanted)))[1]
    weight = _FIRST * (abs(small.cost).max() / abs(sizes).min() + rates.max() or 1.0)
    values, missed = best(small.cost, rates + weight)
    values = reduction.expanded(chains.switched(values).clip(small.lower, small.upper))
    return values if missed <= least + _SAME and program.allows(values) else None
