"""Tall programs, against scipy's solution of the whole program."""

from unittest.mock import Mock

import attrs
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.milp.branching import best_assignments
from derbid.algorithms.milp.redundancy import needed_rows
from derbid.algorithms.milp.row_generation import AbsoluteSum, WorkingSet, solve_tall
from derbid.algorithms.model.program import Assembly, numbered
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.interface import Effort, SolverStatus
from derbid.algorithms.solvers.runtime import pick_solver

TERMS, LIMITS, FREE = 130, 200, 4


def regression(seed, integer=False, room=1.0):
    """Weighted least absolute deviations under many limits, with rows of either sense and size."""
    rng, assembly = np.random.default_rng(seed), Assembly()
    x = assembly.add_columns(numbered("x", FREE), -3, 3, integer=integer & (np.arange(FREE) < 2))
    signs = rng.choice([-1.0, 1.0], LIMITS)
    sides = signs * rng.uniform(room, room + 3, LIMITS)
    ends = np.where(signs > 0, -np.inf, sides), np.where(signs > 0, sides, np.inf)
    assembly.add_rows(numbered("limit", LIMITS), [(rng.normal(size=(LIMITS, FREE)), x)], *ends)
    sizes, slopes = assembly.add_columns(numbered("size", TERMS)), rng.normal(size=(TERMS, FREE))
    targets = slopes @ rng.uniform(-2, 2, FREE) + rng.normal(size=TERMS)
    for size, slope, target in zip(sizes, slopes, targets, strict=True):
        scale, columns = 2.0 ** rng.integers(-2, 3), np.append(x, size)
        assembly.add_rows(["above"], [(scale * np.append(-slope, 1), columns)], -scale * target)
        assembly.add_rows(["below"], [(np.append(-slope, -1), columns)], upper=-target)
    assembly.add_cost(sizes, rng.uniform(0.5, 2, TERMS))
    return assembly.program()


def whole(program):
    rows = LinearConstraint(program.matrix, program.row_lower, program.row_upper)
    bounds, options = Bounds(program.lower, program.upper), {"mip_rel_gap": 0}
    found = milp(
        program.cost, constraints=rows, bounds=bounds, integrality=program.integer, options=options
    )
    return found.fun if found.success else np.inf


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_the_optimum_is_that_of_the_whole_program(seed, integer):
    program = regression(seed, integer, room=[0.5, 4.0][seed % 2])
    assert WorkingSet.of(program, 1e-7).program().rows < 10
    for found in (solve_tall(program, Highs()), best_assignments(program, 0.0, Highs())[0]):
        assert found.objective == pytest.approx(whole(program), rel=1e-7)
        assert program.objective(found.values) == pytest.approx(found.objective)
        assert program.row_violations(found.values).max() < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_duals_prove_the_optimum(seed):
    program = regression(seed)
    found = solve_tall(program, Highs())
    multipliers = np.r_[found.duals, program.cost - found.duals @ program.matrix]
    lower, upper = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
    used = abs(multipliers) > 1e-9
    dual_objective = multipliers[used] @ np.where(multipliers > 0, lower, upper)[used]
    assert dual_objective == pytest.approx(whole(program), rel=1e-7)


def test_all_assignments_near_the_best_are_found():
    program, within = regression(1, integer=True, room=4.0), 60.0
    points = [(a, b) for a in range(-3, 4) for b in range(-3, 4)]
    optima = np.sort([whole(program.fixed(np.arange(2), np.array(point))) for point in points])
    expected = optima[optima < optima[0] + within]
    assert len(expected) > 1
    found = best_assignments(program, within, Highs())
    assert [each.objective for each in found] == pytest.approx(expected.tolist())


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize("integer", [False, True])
def test_a_program_of_limits_alone(solver, integer):
    program = regression(4, integer, room=2.0).select(
        np.arange(LIMITS + 2 * TERMS), np.arange(FREE)
    )
    program = attrs.evolve(
        program.shifted(np.arange(LIMITS, program.rows), np.tile([-30, 30], TERMS)),
        cost=np.array([1.0, -2, 3, -1]),
    )
    assert WorkingSet.of(program, 1e-7).program().rows == 0
    assert solve_tall(program, pick_solver(solver)).objective == pytest.approx(whole(program))
    assert whole(program) > -21


class UndecidedOnLps(Highs):
    def load(self, program, *tolerance):
        session = super().load(program, *tolerance)
        if not program.integer.any():
            session.solve = Mock(side_effect=UndecidedError("It failed."))
        return session


def test_a_search_goes_on_without_the_lps_that_would_have_shortened_it():
    program = regression(1, integer=True)
    assert solve_tall(program, UndecidedOnLps()).objective == pytest.approx(whole(program))


def test_an_infeasible_program_is_reported():
    assert solve_tall(regression(0, room=-1.0), Highs()).status is SolverStatus.INFEASIBLE


def test_a_program_that_only_its_many_rows_bound_is_solved():
    program = regression(2).bounded(np.arange(FREE), np.full(FREE, -np.inf), np.full(FREE, np.inf))
    program = attrs.evolve(program, cost=np.r_[np.full(FREE, 1e3), program.cost[FREE:]])
    assert solve_tall(program, Highs()).objective == pytest.approx(whole(program))


def test_rows_that_are_not_mirrored_are_no_absolute_value():
    program = regression(3).shifted(np.array([LIMITS + 10]), np.array([5.0]))
    assert AbsoluteSum.find(program) is None
    assert solve_tall(program, Highs()).objective == pytest.approx(whole(program))


def test_a_watcher_sees_only_points_of_the_whole_program():
    program, seen = regression(1, integer=True, room=4.0), []

    class Watcher:
        on_incumbent = seen.append

        def should_stop(self, bound):
            return False

    solve_tall(program, Highs(), Effort(watcher=Watcher()))
    assert seen
    assert max(program.row_violations(values).max() for values in seen) < 1e-6


@pytest.mark.parametrize("room", [0.0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_rows_that_are_not_needed_hold_wherever_the_others_do(seed, room):
    rng, assembly = np.random.default_rng(seed), Assembly()
    x = assembly.add_columns(numbered("x", 3), -1, 2)
    slopes = rng.normal(size=(4, 3))[rng.integers(4, size=60)] + 0.03 * rng.normal(size=(60, 3))
    signs, sides = rng.choice([-1.0, 1.0], 60), rng.uniform(0.5, 3, 60)
    ends = np.where(signs > 0, -np.inf, -sides), np.where(signs > 0, sides, np.inf)
    rows = assembly.add_rows(
        numbered("row", 60), [(sp.csr_array(signs[:, None] * slopes), x)], *ends
    )
    program = assembly.program()
    needed = needed_rows(program, [(rows, room)])
    assert len(needed) < 30
    eased = program.shifted(rows, signs * room).select(needed, x)
    for row in np.setdiff1d(rows, needed):
        assert -whole(attrs.evolve(eased, cost=-slopes[row])) <= sides[row] + 1e-9
