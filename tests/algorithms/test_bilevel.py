"""`solve_bilevel` on published problems, and on random ones against enumeration."""

import copy
import itertools
import json
import math

import numpy as np
import pytest

from derbid.algorithms import BilevelProblem, solve_bilevel
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.interface import EXHAUSTIVE, FINE_TOLERANCE, USUAL_TOLERANCE
from oracle.bilevel import least_on_grid, value_at
from published import needs_published_data, published_files

NEVER_ATTAINED = "yue_2019_toy3"
ROW_EQUALS_BOUND = (53, 180)  # seeds where each implies the other, so only one may be dropped
PATIENCE_SECONDS = 180
MISSED_BY_HIGHS, OPTIMUM_OF_ZERO = 99, 119
METHODS = ["auto", "a-rbrd", "rbrd"]
WAYS = [("a-rbrd", "highs"), ("rbrd", "highs"), ("a-rbrd", "gurobi")]


def random_problem(seed, integer_leader=True):
    """Small whole coefficients, so that ties abound. The leader's row may have y in it."""
    rng = np.random.default_rng(seed)

    def whole(*shape):
        return rng.integers(-5, 6, shape).tolist()

    return {
        "x": {"lb": [0, -1], "ub": [3, 1], "integer": [integer_leader, True]},
        "y": {"lb": [0, 0, -2], "ub": [3, 4, 2], "integer": (rng.random(3) < 0.6).tolist()},
        "leader": {
            "cx": whole(2),
            "cy": whole(3),
            "const": 7,
            "A": whole(1, 2),
            "B": whole(1, 3) if seed % 2 else [[0, 0, 0]],
            "b": rng.integers(-4, 8, 1).tolist(),
        },
        "follower": {
            "dy": whole(3),
            "A": whole(3, 2),
            "B": whole(3, 3),
            "b": rng.integers(-3, 10, 3).tolist(),
        },
    }


def rescaled(problem, seed):
    """The same problem in other units, with the factors on the leader's objective and on x."""
    rng, problem = np.random.default_rng([seed, 1]), copy.deepcopy(problem)
    leader, follower = problem["leader"], problem["follower"]

    def factors(*shape):
        return 10 ** rng.uniform(-5, 5, shape)

    on_x, on_y = (
        np.where(problem[name]["integer"], 1.0, factors(len(problem[name]["lb"]))) for name in "xy"
    )
    for name, factor in (("x", on_x), ("y", on_y)):
        for key in ("lb", "ub"):
            bounds = zip(problem[name][key], factor, strict=True)
            problem[name][key] = [None if bound is None else bound * k for bound, k in bounds]
    for level in (leader, follower):
        on_rows = factors(len(level["b"]), 1)
        level["A"] = np.reshape(level["A"], (len(on_rows), len(on_x))) * on_rows / on_x
        level["B"] = np.reshape(level["B"], (len(on_rows), len(on_y))) * on_rows / on_y
        level["b"] = level["b"] * on_rows[:, 0]
    money = float(factors())
    leader["cx"], leader["cy"] = leader["cx"] / on_x * money, leader["cy"] / on_y * money
    leader["const"] *= money
    follower["dy"] = follower["dy"] / on_y * factors()
    return problem, money, on_x


@pytest.mark.slow
@needs_published_data
@pytest.mark.parametrize(
    "path",
    [
        # Each knapsack interdiction takes about a hundred masters.
        pytest.param(path, marks=[pytest.mark.slow] * ("K5010W" in path.stem))
        for path in published_files("bilevel/*.json")
    ],
    ids=lambda path: path.stem,
)
def test_published_optima(path):
    problem = json.loads(path.read_text(encoding="utf-8"))
    found = solve_bilevel(
        BilevelProblem.from_dict(problem), solver="highs", time_limit=PATIENCE_SECONDS
    )
    if problem["optimum"] == "infeasible":
        assert found.status == "infeasible"
    else:
        assert found.status == "converged"
        allowed = 0.01 if path.stem == NEVER_ATTAINED else 1e-4
        assert found.objective == pytest.approx(problem["optimum"], rel=1e-5, abs=allowed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(12), *ROW_EQUALS_BOUND])
def test_an_integer_leader_reaches_the_optimum_of_enumeration(seed):
    problem = random_problem(seed)
    best = least_on_grid(problem)
    for method, solver in WAYS:
        found = solve_bilevel(BilevelProblem.from_dict(problem), method, solver=solver)
        assert found.status == ("infeasible" if math.isinf(best) else "converged")
        assert found.objective == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("method", ["a-rbrd", "rbrd"])
@pytest.mark.parametrize(
    ("most_x", "least_y", "cy", "follower"),
    [
        (5, 0, [0, 30], {"A": [[100], [-1]], "B": [[-1, 0], [0, 5]], "b": [499.5, 0]}),
        (
            1,
            -200,
            [-10, 0],
            {"A": [[99], [-1], [1]], "B": [[-1, -100], [0, 1], [0, -1]], "b": [0.5, 0, 0]},
        ),
    ],
    ids=["a bound implied where it is feasible", "a row that it shifts"],
)
def test_an_assignment_that_would_pay_hugely_where_it_is_infeasible_cuts_nothing_off(
    most_x, least_y, cy, follower, method
):
    problem = {
        "x": {"lb": [0], "ub": [most_x], "integer": [True]},
        "y": {"lb": [least_y, 0], "ub": [1, 1], "integer": [False, True]},
        "leader": {"cx": [-1], "cy": cy, "const": 0, "A": [], "B": [], "b": []},
        "follower": follower | {"dy": [1, -2]},
    }
    found = solve_bilevel(BilevelProblem.from_dict(problem), method)
    assert found.status == "converged"
    assert found.objective == pytest.approx(least_on_grid(problem), abs=1e-4)


def test_a_master_that_the_presolve_of_highs_gets_wrong():
    problem = random_problem(228)
    problem["y"]["integer"] = [False, True, True]
    problem["follower"] |= {
        "A": [[0, 3], [5, -4], [0, 0]],
        "B": [[0, 0, 1], [-3, 0, 1], [0, 1, -60]],
        "b": [2, 6, -40],
    }
    found = solve_bilevel(BilevelProblem.from_dict(problem), "rbrd", solver="highs")
    assert found.objective == pytest.approx(least_on_grid(problem), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_continuous_leader_gets_a_true_response_and_beats_every_point_of_a_grid(seed):
    problem = random_problem(seed, integer_leader=False)
    found = solve_bilevel(BilevelProblem.from_dict(problem), solver="highs")
    assert found.objective <= least_on_grid(problem) + 1e-4
    if found.status != "infeasible":
        assert found.objective == pytest.approx(value_at(problem, found.x), abs=1e-3)


@pytest.mark.parametrize(
    ("part", "key", "value"),
    [
        ("follower", "B", [[1, 2]]),
        ("leader", "cx", [1, math.nan]),
        ("y", "lb", None),
        ("leader", "const", math.nan),
    ],
)
def test_a_malformed_problem_is_named(part, key, value):
    problem = random_problem(0)
    problem[part][key] = value
    with pytest.raises(ValueError, match=rf"{part}\.{key}"):
        BilevelProblem.from_dict(problem)


def test_an_optimum_where_two_assignments_tie_on_the_edge_of_one_is_reached():
    """At x = (0.75, -1) both assignments give the follower -5.5, and the leader's choice -8.25."""
    found = solve_bilevel(BilevelProblem.from_dict(random_problem(194, False)))
    assert (found.status, found.objective) == ("converged", pytest.approx(-8.25, abs=1e-6))


@pytest.mark.parametrize(
    "seed",
    [
        *range(21, 26),
        MISSED_BY_HIGHS,
        OPTIMUM_OF_ZERO,
        *(pytest.param(n, marks=pytest.mark.slow) for n in range(26, 46)),
    ],
)
def test_the_optimum_does_not_depend_on_units(seed):
    """Each row, objective and continuous column is multiplied by 1e-5 to 1e5."""
    problem = random_problem(seed)
    if seed % 4 == 0:
        problem["y"]["integer"] = [False] * 3
    best = least_on_grid(problem)
    given, money, _ = rescaled(problem, seed)
    for method in METHODS:
        found = solve_bilevel(BilevelProblem.from_dict(given), method, solver="highs")
        assert found.status == ("infeasible" if math.isinf(best) else "converged")
        assert found.objective / money == pytest.approx(best, abs=1e-4)
        if found.status == "converged":
            leader = given["leader"]
            value = leader["cx"] @ found.x + leader["cy"] @ found.y + leader["const"]
            assert (value / money, found.bound / money) == pytest.approx((best, best), abs=1e-4)


def small_problem(x, y, cx, cy, dy, rows, leader_rows=()):
    """`x` and `y` list each variable's upper bound and integrality. A row is (*A, *B, b)."""

    def variables(listed):
        upper, integer = zip(*listed, strict=True)
        return {"lb": [0] * len(listed), "ub": upper, "integer": integer}

    def level(listed):
        table = np.reshape(listed, (-1, len(x) + len(y) + 1))
        return {"A": table[:, : len(x)], "B": table[:, len(x) : -1], "b": table[:, -1]}

    return BilevelProblem.from_dict(
        {
            "x": variables(x),
            "y": variables(y),
            "leader": {"cx": cx, "cy": cy} | level(leader_rows),
            "follower": {"dy": dy} | level(rows),
        }
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1e-6, 1, 300, 1e7])
def test_a_response_that_only_just_suits_the_best_decision_is_not_cut_off(size, method):
    """The follower takes y = 3 whatever x <= y is, so the leader's best is -9 * 3 + 40 * 3."""
    rows = [(size, -size, 0), (0, 1, 3)]
    found = solve_bilevel(small_problem([(3, 1)], [(3, 0)], [-9], [40], [-70], rows), method)
    assert (found.status, found.objective) == ("converged", pytest.approx(93))
    assert (*found.x, *found.y) == pytest.approx((3, 3))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("integer", "best"), [(True, 5 - 3 * 3), (False, 5 - 3 * 2.5)])
def test_a_variable_that_only_the_followers_optimality_bounds(integer, best, method):
    """The follower takes the least y with x <= 2 y, and a row keeps x within 5."""
    problem = small_problem(
        [(None, 1)], [(None, integer)], [1], [-3], [1], [(1, -2, 0)], [(1, 0, 5)]
    )
    found = solve_bilevel(problem, method)
    assert (found.status, found.bound_proven) == ("converged", True)
    assert found.objective == pytest.approx(best)


@pytest.mark.parametrize(("integer", "status"), [(False, "unbounded"), (True, "stalled")])
def test_a_leader_who_gains_without_limit_gets_no_bound(integer, status):
    found = solve_bilevel(small_problem([(None, 1)], [(1, integer)], [-1], [0], [1], []))
    assert (found.status, found.bound) == (status, -math.inf)


@pytest.mark.parametrize("method", ["a-rbrd", "rbrd"])
def test_a_big_m_does_not_make_an_infeasible_assignment_count(method):
    """The follower wants z = 1, which needs y >= 2 and so x = 1. With x = 0 the leader pays 0."""
    rows = [(-1e6, 1, 0, 0), (0, -1, 2, 0)]
    problem = small_problem([(1, 1)], [(3, 0), (1, 1)], [-1], [0, 5], [1, -10], rows)
    found = solve_bilevel(problem, method)
    assert (found.status, found.objective) == ("converged", pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize(("seed", "size"), [(0, 10**5), (1, 10**7)])
def test_knapsack_interdiction_with_large_numbers(seed, size):
    value, weight, price = np.random.default_rng(seed).integers(size // 10, size, (3, 5))
    choices = np.array(list(itertools.product((0, 1), repeat=5)))
    packs = choices[choices @ weight <= weight.sum() // 2]
    bans = choices[choices @ price <= price.sum() // 3]
    best = min((packs[packs @ banned == 0] @ value).max() for banned in bans)
    none, each = np.zeros(5), np.eye(5)
    rows = np.vstack([np.r_[none, weight, weight.sum() // 2], np.c_[each, each, np.ones(5)]])
    budget = [np.r_[price, none, price.sum() // 3]]
    problem = small_problem([(1, 1)] * 5, [(1, 1)] * 5, none, value, -value, rows, budget)
    found = solve_bilevel(problem, "auto", gap=0, time_limit=PATIENCE_SECONDS)
    assert (found.status, found.objective) == ("converged", pytest.approx(best, abs=0.01))


def test_a_solver_that_misses_a_masters_optimum_at_one_tolerance_is_caught(monkeypatch):
    """The follower takes the least whole y with x <= 2 y. The optimum is 5 - 3 * 3."""
    solve = Highs.solve

    def blind_to_the_best(self, program, effort=EXHAUSTIVE, tolerance=USUAL_TOLERANCE):
        if len(program.pairs) and program.integer.any() and tolerance == FINE_TOLERANCE:
            program = program.bounded([0], [0], [4])
        return solve(self, program, effort, tolerance)

    monkeypatch.setattr(Highs, "solve", blind_to_the_best)
    problem = small_problem([(5, 1)], [(9, 1)], [1], [-3], [1], [(1, -2, 0)])
    found = solve_bilevel(problem, solver="highs")
    assert (found.status, found.objective) == ("converged", pytest.approx(-4))
    assert any("solver fault" in note for note in found.notes)
