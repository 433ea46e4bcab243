"""Proofs within a budget, against the oracle's best responses and against A-RBRD."""

import numpy as np
import pytest
import scipy.sparse as sp
from masters import first_master
from scipy.optimize import linprog

from builders import MARKETS, hours_of, on_given_prices, random_case, random_data, solved
from dense_checks import Check, points_in
from derbid.algorithms.followers import budget, dense
from derbid.algorithms.followers.budget import Moves, prove_within_budget
from derbid.algorithms.followers.descent import lower_deviations
from derbid.algorithms.followers.response import best_response
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.search import lagrangian, master, subproblems
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.runtime import Deadline
from oracle.feeder import Feeder
from oracle.judge import DEVIATION


def moves_from(start, box, prices):
    """`prices` are for each unit of a move down, and of one up."""
    steps = np.hstack([np.diag(box.lower - start), np.diag(box.upper - start)])
    return Moves(start, sp.csr_array(steps), abs(steps).sum(axis=0) * prices.ravel())


def test_the_furthest_rise_spends_the_budget_where_it_gains_most():
    moves = Moves(np.zeros(4), sp.eye_array(4, format="csr"), np.array([2.0, 1.0, 0.0, 1.0]))
    # The free move gains 1, the second 3 for 1, and a quarter of the first 1 for the last half.
    assert moves.rise(np.array([[4.0, 3.0, 1.0, -9.0]]), 1.5) == pytest.approx([5.0])


def test_only_the_rows_that_can_rise_past_their_room_exceed_it():
    rng = np.random.default_rng(0)
    moves = Moves(np.zeros(6), sp.eye_array(6, format="csr"), rng.choice([0, 0.4, 1, 3], 6))
    for row in rng.normal(size=(50, 1, 6)):
        assert moves.exceed(row, moves.rise(row, 1.0) - 1e-9, 1.0)
        assert not moves.exceed(row, moves.rise(row, 1.0) + 1e-9, 1.0)


def test_a_descent_keeps_its_box_and_gains_most_of_what_an_lp_does():
    rng = np.random.default_rng(0)
    matrix, offsets = rng.uniform(0, 1, (12, 5)), rng.normal(size=(12, 8))
    box = Interval(-rng.uniform(0, 1, (5, 8)), rng.uniform(0, 1, (5, 8)))
    found = lower_deviations(matrix, offsets, box, abs(offsets).max(axis=0))
    assert np.array_equal(box.clipped(found), found)
    rows, cost = np.block([[matrix, -np.eye(12)], [-matrix, -np.eye(12)]]), [0] * 5 + [1] * 12
    best = [
        linprog(cost, rows, np.r_[-own, own], bounds=[*zip(*ends, strict=True), *[(0, None)] * 12])
        for own, *ends in zip(offsets.T, box.lower.T, box.upper.T, strict=True)
    ]
    gains = abs(offsets).sum(axis=0) - abs(matrix @ found + offsets).sum(axis=0)
    assert gains.min() >= 0
    assert gains.sum() > 0.8 * (abs(offsets).sum() - sum(each.fun for each in best))


@pytest.mark.parametrize("period", [4, 13])
def test_an_adapted_rule_bounds_the_optimum_more_tightly_than_the_plain_one(period, monkeypatch):
    check, rng = Check(hours_of("ieee30-voltage", period)), np.random.default_rng(period)
    form, start = check.form, check.box.centre
    moves = moves_from(start, check.box, rng.uniform(2, 20, (2, len(start))) / check.box.radius)
    there = form.respond(start[None])
    rule = budget._Rule(form, moves, there.assignments[0], there.responses[0])
    taken = rng.dirichlet(np.full(len(moves.costs), 0.1), 100) / moves.costs
    optima = form.respond(start + taken @ moves.steps.T).optima
    adapted = rule.within(1.0)
    monkeypatch.setattr(budget, "lower_deviations", lambda _, __, box, ___: 0 * box.lower)
    tight, loose = (
        np.array([bounds.lowest_at(t).at(t) for t in taken]) - optima
        for bounds in (adapted, rule.within(1.0))
    )
    assert min(tight.min(), loose.min()) > -1e-8
    assert tight.mean() < loose.mean()


def test_idle_limits_wait_and_then_make_the_master_that_has_them_from_the_start(monkeypatch):
    monkeypatch.setattr(master, "WIDE", 2)
    whole = first_master(hours_of("ieee30-voltage", 13))
    best = Highs().solve(whole.program)
    answers = [best_response(f, best.values[f.links], Highs()) for f in whole.given]
    monkeypatch.setattr(master, "_ROOM", -1.0)
    thin = master.Master(whole.leader, whole.given, Highs(), answers)
    assert thin.program.rows < whole.program.rows
    assert thin.entries == whole.entries == whole.program.matrix.nnz
    assert Highs().solve(thin.program).objective <= best.objective + 1e-9
    thin.state_limits()
    assert sorted(thin.program.row_names) == sorted(whole.program.row_names)
    assert Highs().solve(thin.program).objective == pytest.approx(best.objective)


def test_a_broad_check_needs_no_output_that_can_move():
    data = random_data(3, periods=2, units=("cdg",) * 13, bank=False, plain_feeder=True)
    data.profiles["price"] = [90.0, 60.0]
    for plant in data.units():
        plant |= {"p_min_mw": 0.2, "p_max_mw": 0.2, "energy_cost": 30.0}
    outputs = {plant["name"]: 0.2 for plant in data.units()}
    replies = (Feeder(data).reply(t, "normal", outputs, DEVIATION) for t in data.periods)
    profit = 13 * 0.2 * (60 + 30) - sum(reply.hourly_cost for reply in replies)
    found = solved(on_given_prices(data, energy_price="price"), gap=1e-3)
    assert found.profit == pytest.approx(profit, rel=1e-4)
    assert found.bound >= profit - 1e-6


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_bound_of_zero_divides_nothing_by_zero():
    data = random_data(3, periods=3, units=("pv",) * 8, bank=False, plain_feeder=True)
    data.profiles = data.profiles.assign(price=0.0, solar=[0.6, 0.01, 0.9])
    data.profiles["feeder_load"] = [0.9, 0.01, 0.1]
    for plant in data.units():
        plant |= {"capacity_mw": 0.3, "forecast_error": 0.0}
        del plant["curtailment_cost"]
    found = solved(on_given_prices(data, energy_price="price"), gap=0.005)
    assert (found.profit, found.bound) == pytest.approx((0, 0), abs=1e-6)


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
    for module in (dense, lagrangian, master):
        monkeypatch.setattr(module, "WIDE", 0)
    found = solved(case, gap=1e-6)
    assert np.isfinite(levels).any() or not exact.reactive_cost
    assert not any("solver fault" in note for note in found.notes)
    assert found.profit == pytest.approx(exact.profit, rel=1e-4)
    assert found.bound >= exact.profit - 1e-6 * abs(exact.profit)
