"""The default method's bound is a proof: each step of it against the oracle's best responses."""

import math

import numpy as np
import pytest
from masters import first_master

from builders import data_of, hours_of, random_case
from derbid.algorithms.followers.extraction import dense_form
from derbid.algorithms.followers.underestimator import Aim, Candidate, Samples, prove_underestimator
from derbid.algorithms.followers.value_function import Affine, Cells, value_bounds
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.fragment import Extent, Follower
from derbid.algorithms.model.program import Assembly, numbered
from derbid.algorithms.solvers.runtime import Deadline
from oracle.feeder import Feeder


class Check:
    """The first check of a case, in dense form and as the oracle solves it."""

    def __init__(self, case):
        follower = first_master(case).followers[0]
        self.form = dense_form(follower)
        self.box = self.form.box.pick(slice(self.form.linking))
        self._outputs = follower.program.lower[follower.linking]
        self._oracle = Feeder(data_of(case))
        self._names = [unit.name for unit in case.aggregator.units]

    def true(self, point):
        outputs = self._outputs.copy()
        outputs[self.form.free] = point
        return self._oracle.reply(
            0, "normal", dict(zip(self._names, outputs, strict=True)), tie=1e-5
        )

    def prove(self, slopes, start, accuracy, nodes):
        """For g = max(slopes @ (x - start)). Gives the proof, and the samples that it took."""

        def tangent(point):
            slope = slopes[np.argmax(slopes @ (point - start))]
            return Affine(-slope @ start, slope)

        samples = Samples(self.form)
        first = Candidate(start, samples.costs_at(start[None])[0])
        aim = Aim(start=first, enough=1e3, accuracy=accuracy, nodes=nodes, deadline=Deadline())
        return prove_underestimator(samples, self.box, tangent, aim), samples


def points_in(box, rng, count):
    """Many are on faces and corners, where a wrong bound shows first."""
    return box.centre + box.radius * rng.uniform(-1.5, 1.5, (count, len(box.lower))).clip(-1, 1)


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
    found = check.form.leader_costs(points, responses)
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
    costs = check.form.leader_costs(points, check.form.respond(points))
    assert 0 < proof.level <= (costs + ((points - start) @ slopes.T).max(axis=1)).min()


def test_a_level_comes_as_near_to_the_true_cost_as_asked():
    check = Check(hours_of("ieee30-voltage", 19))
    proof, _ = check.prove(np.full((1, check.form.linking), -100.0), check.box.upper, 0.5, 1000)
    # At the evening peak both generators give all they can: 15 a Mvar, at a power factor of 0.9.
    generators = 2 * 15 * 3 * math.tan(math.acos(0.9))
    assert proof.complete
    assert generators - 0.6 <= proof.level <= generators + 0.5


def cell(box, directions, slabs, corners=None):
    size = len(box.lower)
    held = np.arange(size) < (0 if corners is None else 2)
    corners = np.zeros((1, size)) if corners is None else corners
    bounds = Interval(*np.hstack([box, slabs])[:, None])
    return Cells(directions[None], bounds, corners[None], held[None])


def value_bound(form, cells, point):
    assignment = form.respond(point[None]).assignments
    found = value_bounds(form, cells, point[None], assignment, form.optima(point[None], assignment))
    assert found.found.all()
    return Affine(found.constants[0], found.slopes[0])


@pytest.mark.parametrize("seed", range(4))
def test_a_value_bound_is_above_the_best_deviation_throughout_its_cell(seed):
    check, rng = Check(random_case(seed)), np.random.default_rng(seed)
    centre = check.box.centre + 0.8 * check.box.radius
    box = check.box.meet(Interval(centre - 0.1, centre + 0.1))
    direction = rng.normal(size=(1, len(centre)))
    slab = direction @ box.centre + np.array([[-0.05], [0.05]])
    bound = value_bound(check.form, cell(box, direction, slab), box.centre)

    points = points_in(box, rng, 200)
    inside = points[abs((points - box.centre) @ direction[0]) <= 0.05][:6]
    excess = [bound.at(point) - check.true(point).deviation for point in inside]
    assert -1e-8 <= min(excess) <= 0.01


def test_a_cell_bounds_linear_functions_at_all_its_points():
    rng = np.random.default_rng(0)
    for _ in range(50):
        box = Interval(*np.sort(rng.normal(size=(2, 4)), axis=0))
        directions, points, corners = (
            rng.normal(size=(2, 4)),
            *(points_in(box, rng, n) for n in (400, 3)),
        )
        points[:, :2] = rng.dirichlet([0.2] * 3, 400) @ corners[:, :2]
        slabs = np.quantile(along := points @ directions.T, [0.1, 0.8], axis=0)
        inside = points[((along >= slabs[0]) & (along <= slabs[1])).all(axis=1)]
        slopes = np.vstack([rng.normal(size=(3, 4)), directions + 0.05])
        change, _ = cell(box, directions, slabs, corners).swings(slopes[None], inside[:1])
        moves = (inside - inside[0]) @ slopes.T
        assert (change.lower - 1e-12 <= moves).all()
        assert (moves <= change.upper + 1e-12).all()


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
    bound = value_bound(form, cell(box, np.empty((0, 1)), np.empty((2, 0))), box.centre)
    assert [bound.at(end) for end in box] == pytest.approx([-2, -1], abs=1e-4)


def test_a_follower_whose_controls_have_no_bounds_has_no_dense_form():
    assert dense_form(one_follower([[1, 1, 1]], [0, -1], [0, -np.inf], [1, 5], False)) is None
