"""Followers that share one reading get their own numbers, and the best responses that it guides."""

from itertools import count

import attrs
import gurobipy as gp
import numpy as np
import pytest
from masters import first_master

from builders import hours_of, random_case, solved
from dense_checks import points_in
from derbid.agents import DSO
from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.followers import extraction, response
from derbid.algorithms.followers.extraction import dense_form
from derbid.algorithms.followers.response import best_response
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.solvers.highs import Highs
from derbid.simulations import load_case


class HourlyDSO(DSO):
    """The sides of an equality, and of a row on the tap alone, change with the period."""

    def constrain(self, model, feeder, check):
        super().constrain(model, feeder, check)
        model.addLConstr(feeder.q_mvar[0] - feeder.q_mvar[1] == 0.02 * check.period, name="alike")
        model.addLConstr(feeder.tap <= 1.07 - 0.01 * check.period, name="highest_tap")


class SparingDSO(DSO):
    """Its aim weighs the first buses alone, while the cap on the total covers all of them."""

    def objective(self, model, feeder, check):
        super().objective(model, feeder, check)
        model.update()
        return gp.quicksum([v for v in model.getVars() if v.VarName.startswith("deviation")][:2])


class DeadBandDSO(DSO):
    """In the first period alone, a deviation counts only beyond a band."""

    def objective(self, model, feeder, check):
        aim = super().objective(model, feeder, check)
        model.update()
        for row in model.getConstrs():
            if check.period == 0 and row.ConstrName.startswith(("above[", "below[")):
                row.RHS += 0.002 if row.Sense == "<" else -0.002
        return aim


def with_dso(case, kind):
    return attrs.evolve(case, dso=kind(**attrs.asdict(case.dso, recurse=False)))


def numbers(form):
    return [*form.box, form.limits, form.sides, form.integers, *form.objective, *form.valuation]


@pytest.mark.parametrize("kind", [DSO, HourlyDSO])
def test_a_form_is_the_same_whichever_followers_were_read_before(kind):
    followers = first_master(with_dso(hours_of("ieee30-congested", 11, 3), kind)).followers
    in_turn = list(map(dense_form, followers))
    assert not np.array_equal(in_turn[0].objective.offsets, in_turn[-1].objective.offsets)
    for follower, shared in zip(followers, in_turn, strict=True):
        extraction._recent.clear()
        assert all(map(np.array_equal, numbers(dense_form(follower)), numbers(shared)))


def test_rows_that_are_not_mirrored_in_one_period_may_be_in_the_next():
    banded, *_, plain = first_master(with_dso(random_case(1, periods=2), DeadBandDSO)).followers
    extraction._recent.clear()
    alone = dense_form(plain)
    extraction._recent.clear()
    dense_form(banded)
    assert len(alone.objective.terms) > 0
    assert all(map(np.array_equal, numbers(dense_form(plain)), numbers(alone)))


def test_an_assignment_that_the_solver_cannot_decide_leaves_the_search_to_the_solver(monkeypatch):
    master = first_master(hours_of("ieee30-congested", 18, 1))
    task = (follower := master.followers[0]), Highs().solve(master.program).values[follower.links]
    expected, solve_tall, calls = best_response(*task, Highs()), response.solve_tall, count()

    def undecided_at_first(*arguments):
        if next(calls) == 0:
            raise UndecidedError("undecided")
        return solve_tall(*arguments)

    monkeypatch.setattr(response, "solve_tall", undecided_at_first)
    assert best_response(*task, Highs()).leader_cost == pytest.approx(expected.leader_cost)


@pytest.mark.parametrize("kind", [DSO, HourlyDSO, SparingDSO])
def test_ruling_out_assignments_changes_no_best_response(kind, monkeypatch):
    master, rng = (
        first_master(with_dso(hours_of("ieee30-congested", 18, 2), kind)),
        np.random.default_rng(0),
    )
    at_limits = Highs().solve(master.program).values
    tasks = [(follower, at_limits[follower.links]) for follower in master.followers]
    for follower in master.followers[::3]:
        box = Interval(follower.program.lower, follower.program.upper).pick(follower.linking)
        tasks += [(follower, point) for point in points_in(box, rng, 5)]

    def outcomes():
        found = (best_response(*task, Highs()) for task in tasks)
        return np.array([(r.objective, r.leader_cost) if r else (np.inf, np.inf) for r in found])

    with monkeypatch.context() as patch:
        unguided = []
        search = response.best_assignments
        patch.setattr(response, "best_assignments", lambda *a: unguided.append(a) or search(*a))
        guided = outcomes()
    assert len(unguided) == np.isinf(guided[:, 0]).sum() <= 8, "only where there is no response"
    monkeypatch.setattr(response, "dense_form", lambda *_, **__: None)
    assert guided == pytest.approx(outcomes(), abs=1e-5)


@pytest.mark.slow
def test_an_aim_that_leaves_out_some_buses_gets_the_optimum_of_a_rbrd():
    case = with_dso(load_case("tiny"), SparingDSO)
    exact, fast = (solved(case, method=method, gap=1e-4) for method in ("a-rbrd", "auto"))
    assert fast.bound >= exact.profit - 1e-6
    assert fast.profit == pytest.approx(exact.profit, rel=2e-4)
    assert not any("no underestimators" in note for note in fast.notes)
