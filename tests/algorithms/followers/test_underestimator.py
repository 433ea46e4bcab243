"""The default method's bound is a proof: each step of it against the oracle's best responses."""

import math

import numpy as np
import pytest

from builders import hours_of, random_case
from dense_checks import Check, points_in
from derbid.algorithms.followers.extraction import dense_form
from derbid.algorithms.followers.value_function import value_bound
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.fragment import Extent, Follower
from derbid.algorithms.model.program import Assembly, numbered


@pytest.mark.parametrize("seed", range(4))
def test_the_dense_form_has_the_oracles_best_responses(seed):
    check = Check(random_case(seed))
    points = points_in(check.box, np.random.default_rng(seed), 5)
    responses, true = check.form.respond(points), list(map(check.true, points))
    assert any(true)
    deviations = [math.inf if each is None else each.deviation for each in true]
    assert responses.optima == pytest.approx(deviations, abs=1.1e-5)
    costs = [math.inf if each is None else each.hourly_cost for each in true]
    # Where assignments are tied, as in seed 3, the oracle takes the cheapest of them.
    found = responses.costs
    assert (found >= np.array(costs) - 1e-6).all()
    assert np.isclose(found, costs, rtol=0, atol=0.05).sum() == (3 if seed == 3 else 5)


@pytest.mark.parametrize(("seed", "nodes"), [(0, 3), (1, 400), (2, 400), (5, 400), (6, 40)])
def test_a_level_is_under_the_true_total_wherever_its_proof_stopped(seed, nodes):
    check, rng = Check(random_case(seed)), np.random.default_rng(seed)
    start = check.box.centre + 0.8 * check.box.radius
    slopes = rng.normal(-5, 10, (3, len(start)))
    proof, samples = check.prove(slopes, start, 0.02, nodes)

    near = check.box.clipped(proof.best.linking + rng.normal(0, 0.03, (6, len(start))))
    points = [proof.best.linking, *near, *points_in(check.box, rng, 4), *samples.points[-3:]]
    totals = [
        (slopes @ (point - start)).max() + true.hourly_cost
        for point in points
        if (true := check.true(point))
    ]
    assert len(totals) > 5
    assert -1e3 < proof.level <= min(totals) + 1e-6
    assert proof.best.total == pytest.approx(totals[0], abs=0.05)


@pytest.mark.parametrize("hour", [3, 13])
def test_no_point_of_a_fine_search_is_under_a_level(hour):
    """Thousands of points near the best, with the dense form that the oracle has just checked."""
    check, rng = Check(hours_of("ieee30-voltage", hour)), np.random.default_rng(hour)
    start = check.box.centre + 0.6 * check.box.radius
    slopes = np.outer([-40, 40], np.ones(len(start)))  # the leader wants the same total output
    proof, _ = check.prove(slopes, start, 0.5, 1500)
    steps = rng.normal(size=(1500, len(start))) * rng.choice([0.01, 0.1, 0.5], (1500, 1))
    points = check.box.clipped(proof.best.linking + steps - steps.mean(axis=1, keepdims=True))
    costs = check.form.respond(points).costs
    assert 0 < proof.level <= (costs + ((points - start) @ slopes.T).max(axis=1)).min()


def test_a_level_comes_as_near_to_the_true_cost_as_asked():
    check = Check(hours_of("ieee30-voltage", 19))
    proof, _ = check.prove(np.full((1, check.form.linking), -100.0), check.box.upper, 0.5, 1000)
    # At the evening peak both generators give all they can: 15 a Mvar, at a power factor of 0.9.
    generators = 2 * 15 * 3 * math.tan(math.acos(0.9))
    assert proof.complete
    assert generators - 0.6 <= proof.level <= generators + 0.5


def one_follower(rows, cost, lower, upper, integer):
    """A follower of one input, whose rows are `row[:-1] @ columns <= row[-1]`."""
    assembly, rows = Assembly(), np.array(rows, float)
    columns = assembly.add_columns(numbered("z", len(cost)), lower, upper, integer)
    assembly.add_rows(numbered("row", len(rows)), [(rows[:, :-1], columns)], upper=rows[:, -1])
    assembly.add_cost(columns, np.array(cost, float))
    whole = Extent(assembly.rows, assembly.columns)
    return Follower(
        name="it",
        program=assembly.program(),
        links=columns[:1],
        limits=whole,
        own=whole,
        leader_cost=np.zeros(len(cost)),
        tolerance=1e-7,
    )


@pytest.mark.parametrize("limit", [[0, 2, 0, 3], [0, 2, 1, 3]])
def test_an_assignment_that_breaks_a_limit_of_its_own_is_no_response(limit):
    """Either way 2 y <= 3: at once, or as q <= 3 - 2 y with q >= 0."""
    follower = one_follower([limit, [-4, 1, 0, 0]], [0, -1, 1], 0, [1, 3, 10], [0, 1, 0])
    assert dense_form(follower).respond(np.ones((1, 1))).optima == pytest.approx([-1])


def test_a_limit_that_the_controls_hardly_move_still_allows_a_value_bound():
    """With x + y / 10,000 <= 1, the least -y is 10,000 (x - 1)."""
    form = dense_form(one_follower([[1, 1e-4, 1]], [0, -1], [0, -5], [1, 5], False))
    box = Interval(np.array([0.9998]), np.array([0.9999]))
    _, bound = value_bound(form, box, box.centre, np.zeros(1, int))
    assert [bound.at(end) for end in box] == pytest.approx([-2, -1], abs=1e-4)


def test_a_follower_whose_controls_have_no_bounds_has_no_dense_form():
    assert dense_form(one_follower([[1, 1, 1]], [0, -1], [0, -np.inf], [1, 5], False)) is None
