"""`solve_bilevel` on published problems, and on random ones against enumeration."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

from derbid.algorithms import BilevelProblem, solve_bilevel
from oracle.bilevel import least_on_grid, value_at

PUBLISHED = Path(__file__).parents[3] / "shared" / "published" / "bilevel"
NEVER_ATTAINED = "yue_2019_toy3"
ROW_EQUALS_BOUND = (53, 180)  # seeds where each implies the other, so only one may be dropped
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


@pytest.mark.parametrize(
    "path",
    [
        # Each knapsack interdiction takes about a hundred masters, so one stands for all four.
        pytest.param(path, marks=[pytest.mark.slow] * path.stem.endswith(("W02", "W04", "W09")))
        for path in sorted(PUBLISHED.glob("*.json"))
    ],
    ids=lambda path: path.stem,
)
def test_published_optima(path):
    problem = json.loads(path.read_text(encoding="utf-8"))
    found = solve_bilevel(BilevelProblem.from_dict(problem), method="a-rbrd", solver="highs")
    if problem["optimum"] == "infeasible":
        assert found.status == "infeasible"
    else:
        assert found.status == "converged"
        allowed = 0.01 if path.stem == NEVER_ATTAINED else 1e-4
        assert found.objective == pytest.approx(problem["optimum"], rel=1e-5, abs=allowed)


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
    ids=["a bound implied where the setting is feasible", "a row that the setting shifts"],
)
def test_a_assignment_that_would_pay_hugely_where_it_is_infeasible_cuts_nothing_off(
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


@pytest.mark.parametrize("seed", range(8))
def test_a_continuous_leader_gets_a_true_response_and_beats_every_point_of_a_grid(seed):
    problem = random_problem(seed, integer_leader=False)
    found = solve_bilevel(BilevelProblem.from_dict(problem), solver="highs")
    assert found.objective <= least_on_grid(problem) + 1e-4
    if found.status != "infeasible":
        assert found.objective == pytest.approx(value_at(problem, found.x), abs=1e-3)


@pytest.mark.parametrize(
    ("part", "key", "value"),
    [("follower", "B", [[1, 2]]), ("leader", "cx", [1, math.nan]), ("y", "lb", None)],
)
def test_a_malformed_problem_is_named(part, key, value):
    problem = random_problem(0)
    problem[part][key] = value
    with pytest.raises(ValueError, match=rf"{part}\.{key}"):
        BilevelProblem.from_dict(problem)


def test_an_optimum_where_two_assignments_tie_on_the_edge_of_one_is_reached():
    """At x = (0.75, -1) both settings give the follower -5.5, and the leader's choice -8.25."""
    found = solve_bilevel(BilevelProblem.from_dict(random_problem(194, False)))
    assert (found.status, found.objective) == ("converged", pytest.approx(-8.25, abs=1e-6))
