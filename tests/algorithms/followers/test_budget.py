"""Proofs within a budget, against the oracle's best responses and against A-RBRD."""

import numpy as np
import pytest
import scipy.sparse as sp

from builders import MARKETS, hours_of, random_case, solved
from dense_checks import Check, points_in
from derbid.algorithms.followers import dense
from derbid.algorithms.followers.budget import Moves, prove_within_budget
from derbid.algorithms.search import lagrangian, subproblems
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.runtime import Deadline


def moves_from(start, box, prices):
    """`prices` are for each unit of a move down, and of one up."""
    steps = np.hstack([np.diag(box.lower - start), np.diag(box.upper - start)])
    return Moves(start, sp.csr_array(steps), abs(steps).sum(axis=0) * prices.ravel())


def test_the_furthest_rise_spends_the_budget_where_it_gains_most():
    moves = Moves(np.zeros(4), sp.eye_array(4, format="csr"), np.array([2.0, 1.0, 0.0, 1.0]))
    # The free move gains 1, the second 3 for 1, and a quarter of the first 1 for the last half.
    assert moves.rise(np.array([[4.0, 3.0, 1.0, -9.0]]), 1.5) == pytest.approx([5.0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(7))
def test_no_moves_and_their_best_response_get_under_the_level(seed):
    check = Check(random_case(seed) if seed < 5 else hours_of("ieee30-voltage", 3 * seed - 2))
    rng, box, proven = np.random.default_rng(seed), check.box, []
    for start in points_in(box, rng, 4):
        if not 0 < (cost := check.form.respond(start[None]).costs[0]) < np.inf:
            continue
        prices = cost * rng.choice([0.3, 3, 30], (2, len(start))) / box.radius
        level = prove_within_budget(check.form, moves_from(start, box, prices), Deadline(), Highs())
        ends = points_in(box, rng, 300)
        points = start + (ends - start) * rng.choice([0, 0.01, 0.1, 0.4, 1], ends.shape)
        paid = (start - points).clip(0) @ prices[0] + (points - start).clip(0) @ prices[1]
        totals = paid + check.form.respond(points).costs
        true = check.true(points[best := totals.argmin()])
        assert level <= min(totals[best], paid[best] + true.hourly_cost) + 1e-6
        proven.append(level / totals[best])
    assert seed < 5 or max(proven) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [*range(1), *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 5))]
)
def test_a_days_bound_holds_if_every_check_is_taken_for_wide(seed, monkeypatch):
    case = random_case(seed, market=MARKETS[seed % 5])
    exact, levels = solved(case, method="a-rbrd", gap=1e-6), []

    def level_by_budget(*given):
        levels.append(prove(*given))
        return levels[-1]

    prove = subproblems.level_by_budget
    monkeypatch.setattr(subproblems, "level_by_budget", level_by_budget)
    for module in (dense, lagrangian):
        monkeypatch.setattr(module, "WIDE", 0)
    found = solved(case, gap=1e-6)
    assert np.isfinite(levels).any() or not exact.reactive_cost
    assert not any("solver fault" in note for note in found.notes)
    assert found.profit == pytest.approx(exact.profit, rel=1e-4)
    assert found.bound >= exact.profit - 1e-6 * abs(exact.profit)
