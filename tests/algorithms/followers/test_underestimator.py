"""The default method's bound is a proof: each step of it against the oracle's true replies."""

import math
from contextlib import closing

import numpy as np
import pytest

from builders import data_of, hours_of, random_case, solved
from derbid.agents.game import Game
from derbid.agents.per_unit import Base
from derbid.algorithms.followers.partition import Partition
from derbid.algorithms.followers.response import best_response
from derbid.algorithms.followers.underestimator import Aim, prove_underestimator, pruned
from derbid.algorithms.followers.value_function import AssignmentForm, AssignmentSolver, Cell
from derbid.algorithms.markets.single_level import absorb_market
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.fragment import Extent, Follower
from derbid.algorithms.model.program import Assembly, numbered
from derbid.algorithms.search.master import Master
from derbid.algorithms.search.subproblems import Decomposition
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.runtime import Deadline, Workers
from oracle.feeder import Feeder
from oracle.judge import faults

HIGHS = Highs()


def first_master(case):
    game = Game.between(case.aggregator, case.iso, case.dso, case.day(), Base())
    leader = absorb_market(game.plan.program, game.auction.market, "auto", Workers(HIGHS))
    return Master(leader.program, game.followers, HIGHS)


def box_of(follower):
    return Interval(follower.program.lower, follower.program.upper).pick(follower.linking)


def points_in(box, rng, count):
    """Many are on faces and corners, where a wrong limit shows first."""
    return box.centre + box.radius * rng.uniform(-1.5, 1.5, (count, len(box.lower))).clip(-1, 1)


def true_response(case, linking):
    names = [unit.name for unit in case.aggregator.units]
    return Feeder(data_of(case)).reply(
        0, "normal", dict(zip(names, linking, strict=True)), tie=1e-5
    )


def aim_at(follower, linking, nodes):
    answer = best_response(follower, linking, HIGHS)
    return Aim(
        linking=linking,
        assignment=answer.best[follower.assignment].round(),
        cost=answer.leader_cost,
        steepness=np.full(len(linking), 60.0),
        landmarks=[],
        accuracy=0.05 * answer.leader_cost + 0.01,
        nodes=nodes,
    )


@pytest.mark.parametrize(("seed", "nodes"), [(0, 3), (1, 150), (2, 150), (5, 150), (6, 20)])
def test_a_underestimator_is_under_the_true_cost_wherever_its_proof_stopped(seed, nodes):
    case, rng = random_case(seed), np.random.default_rng(seed)
    master = first_master(case)
    follower = master.followers[0]
    partition = Partition.of(follower)
    optimum = HIGHS.solve(master.program).values[follower.links]
    prove_underestimator(
        follower,
        partition,
        aim_at(follower, partition.box.clipped(optimum), nodes),
        Deadline(),
        HIGHS,
    )

    near = partition.box.clipped(optimum + rng.normal(0, 0.1, (8, len(optimum))))
    points = [
        *near,
        *points_in(partition.box, rng, 6),
        *(sample[:-1] for sample in partition.samples[:6]),
    ]
    costs = [
        (partition.underestimator.at(p), true.hourly_cost)
        for p in points
        if (true := true_response(case, p))
    ]
    assert len(costs) > 5
    assert all(underestimator <= cost + 1e-5 for underestimator, cost in costs)


def test_a_underestimator_comes_as_near_to_the_true_cost_as_asked():
    case = hours_of("ieee30-voltage", 19)
    follower = first_master(case).followers[0]
    linking = box_of(follower).upper
    partition, aim = Partition.of(follower), aim_at(follower, linking, 500)
    prove_underestimator(follower, partition, aim, Deadline(), HIGHS)
    # At the evening peak both generators give all they can: 15 a Mvar, at a power factor of 0.9.
    generators = 2 * 15 * 3 * math.tan(math.acos(0.9))
    assert generators - aim.accuracy <= partition.underestimator.at(linking) <= generators + 0.5


@pytest.mark.parametrize("seed", range(4))
def test_a_value_bound_is_above_the_best_deviation_throughout_its_cell(seed):
    case, rng = random_case(seed), np.random.default_rng(seed)
    master = first_master(case)
    follower = master.followers[0]
    whole, centre = box_of(follower), HIGHS.solve(master.program).values[follower.links]
    box = whole.meet(Interval(centre - 0.15, centre + 0.15))
    direction = rng.normal(size=(1, len(centre)))
    slab = direction @ box.centre + np.array([[-0.05], [0.05]])
    cell = Cell.tight(direction, Interval(*np.hstack([box, slab])))
    assignment = best_response(follower, box.centre, HIGHS).best[follower.assignment].round()
    with closing(
        AssignmentSolver(AssignmentForm.of(pruned(follower, box), assignment), HIGHS)
    ) as candidate:
        value_bound = candidate.value_bound(cell).value_bound

    points = points_in(box, rng, 200)
    inside = points[abs((points - box.centre) @ direction[0]) <= 0.05][:6]
    excess = [value_bound.at(point) - true_response(case, point).deviation for point in inside]
    assert -1e-8 <= min(excess) <= 0.01


def test_a_cell_bounds_linear_functions_at_all_its_points():
    rng = np.random.default_rng(0)
    for _ in range(50):
        box = Interval(*np.sort(rng.normal(size=(2, 4)), axis=0))
        directions, points = rng.normal(size=(2, 4)), points_in(box, rng, 400)
        slabs = np.quantile(points @ directions.T, [0.1, 0.8], axis=0)
        cell = Cell.tight(directions, Interval(*np.hstack([box, slabs])))
        along = points @ directions.T
        inside = points[((along >= slabs[0]) & (along <= slabs[1])).all(axis=1)]
        slopes = np.vstack([rng.normal(size=(3, 4)), directions + 0.05])
        middle = cell.middle(inside[0])
        change, moves = cell.swings(slopes, middle).change, (inside - middle) @ slopes.T
        assert (change.lower - 1e-12 <= moves).all()
        assert (moves <= change.upper + 1e-12).all()


def test_pruning_drops_limits_but_changes_no_response():
    follower = first_master(hours_of("ieee30-congested", 19)).followers[0]
    whole = box_of(follower)
    box = Interval(whole.clipped(whole.upper - 1.5), whole.upper)
    fewer = pruned(follower, box)
    assert fewer.limits.rows < follower.limits.rows
    secure = []
    for point in points_in(box, np.random.default_rng(0), 12):
        full, short = (best_response(each, point, HIGHS) for each in (follower, fewer))
        secure.append(full is not None)
        assert (short and short.leader_cost) == pytest.approx(full and full.leader_cost, abs=1e-6)
    assert any(secure)
    assert not all(secure)


def test_periods_share_only_stored_energy_and_any_prices_give_a_bound():
    master = first_master(random_case(3, periods=3))
    decomposition = Decomposition.of(
        master.program, [master.followers[3 * t].links for t in range(3)]
    )
    assert list(master.program.column_names[decomposition.coupling]) == [
        f"ess1.energy_mwh[{t}]" for t in (1, 2)
    ]
    optimum, rng = HIGHS.solve(master.program).objective, np.random.default_rng(0)
    for _ in range(3):
        prices = [
            rng.normal(0, 200, subproblem.coupling.sum())
            for subproblem in decomposition.subproblems
        ]
        assert (
            sum(HIGHS.solve(part).objective for part in decomposition.priced(prices))
            <= optimum + 1e-6
        )


@pytest.mark.parametrize(
    ("seed", "periods"),
    [
        (0, 1),
        (6, 1),
        pytest.param(2, 2, marks=pytest.mark.slow),
        pytest.param(11, 2, marks=pytest.mark.slow),
    ],
)
def test_the_default_method_reaches_the_optimum_of_a_rbrd_and_never_bounds_it_away(seed, periods):
    case, bounds = random_case(seed, periods=periods), []
    exact = solved(case, method="a-rbrd", gap=1e-5, time_limit=120)
    fast = solved(case, gap=1e-5, time_limit=120, progress=lambda now: bounds.append(now.bound))
    assert fast.profit == pytest.approx(exact.profit, rel=2e-5)
    assert min(bounds) >= exact.profit - 1e-4
    assert fast.gap <= 2e-5
    assert not any("fault" in note for note in fast.notes)


def test_a_run_that_stops_on_its_gap_gives_the_same_numbers_with_any_workers():
    case = hours_of("ieee30-congested", 17, 3)
    one, two = (solved(case, gap=0.004, workers=workers) for workers in (1, 2))
    assert (one.profit, one.bound) == (two.profit, two.bound)
    assert (one.schedule.p_mw == two.schedule.p_mw).all()
    assert one.gap <= 0.004
    assert not faults(data_of(case), two.tables(), two.profit, checks=[(2, "normal")])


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
def test_a_assignment_that_breaks_a_limit_of_its_own_has_no_optimum(limit):
    """Either way 2 y <= 3: at once, or as q <= 3 - 2 y with q >= 0."""
    follower = one_follower([limit, [-4, 1, 0, 0]], [0, -1, 1], 0, [1, 3, 10], [0, 1, 0])
    optima = [
        AssignmentSolver(AssignmentForm.of(follower, np.array([y])), HIGHS).at(np.ones(1)).objective
        for y in (1.0, 2.0)
    ]
    assert optima == [pytest.approx(-1), np.inf]


def test_a_limit_that_the_controls_hardly_move_still_allows_a_value_bound():
    """With x + y / 10,000 <= 1, the least -y is 10,000 (x - 1)."""
    follower = one_follower([[1, 1e-4, 1]], [0, -1], [0, -5], [1, 5], False)
    cell = Cell(np.empty((0, 1)), Interval(np.array([0.9998]), np.array([0.9999])))
    value_bound = (
        AssignmentSolver(AssignmentForm.of(follower, np.empty(0)), HIGHS)
        .value_bound(cell)
        .value_bound
    )
    assert [value_bound.at(end) for end in cell.box] == pytest.approx([-2, -1])
