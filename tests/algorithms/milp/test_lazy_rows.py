"""An LP with lazy rows, against a session that has all of them."""

from contextlib import closing

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

from derbid.algorithms.milp.lazy_rows import LazyRows, long_inequalities
from derbid.algorithms.model.program import Assembly, numbered
from derbid.algorithms.solvers import highs
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.interface import SolverStatus
from derbid.algorithms.solvers.runtime import pick_solver

ROWS, COLUMNS = 60, 9


def polytope(rng, reach):
    """Long rows of either sense round the origin, and an equality that is never lazy."""
    assembly, signs = Assembly(), rng.choice([-1.0, 1.0], ROWS)
    x, sides = assembly.add_columns(numbered("x", COLUMNS), -reach, reach), rng.uniform(1, 4, ROWS)
    ends = np.where(signs > 0, -np.inf, -sides), np.where(signs > 0, sides, np.inf)
    assembly.add_rows(numbered("limit", ROWS), [(rng.normal(size=(ROWS, COLUMNS)), x)], *ends)
    assembly.add_rows(["sum"], [(np.ones(COLUMNS), x)], 0.0, 0.0)
    return assembly.program()


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize("reach", [0.5, np.inf])
def test_each_change_gives_the_optimum_and_the_duals_of_the_whole_program(solver, reach):
    rng = np.random.default_rng(0)
    program, rows, first = polytope(rng, reach), np.arange(ROWS), np.arange(1)
    lazy, statuses = LazyRows(program, long_inequalities(program), pick_solver(solver)), set()
    with closing(lazy), Highs().load(program) as whole:
        for step in range(12):
            cost, shares = rng.normal(size=COLUMNS), rng.uniform(0.5, 2, ROWS)
            held = np.array([50.0 if step == 11 else rng.uniform(-0.1, 0.1)])
            sides = shares * program.row_lower[rows], shares * program.row_upper[rows]
            for session in (lazy, whole):
                session.set_cost(cost)
                session.set_bounds(first, held, held)
                session.set_row_bounds(rows, *sides)
            found, expected = lazy.solve(), whole.solve()
            statuses.add(found.status)
            assert (found.status, found.objective) == (
                expected.status,
                pytest.approx(expected.objective),
            )
            assert found.duals == pytest.approx(expected.duals, abs=1e-6)
            assert step or lazy.held.all() == np.isinf(reach)
    assert statuses == {SolverStatus.OPTIMAL, SolverStatus.INFEASIBLE}


def test_a_solve_that_outlasts_its_unperturbed_steps_goes_on_to_the_optimum(monkeypatch):
    monkeypatch.setitem(highs._BRIEFLY, "simplex_iteration_limit", (1, 10**6))
    program = polytope(rng := np.random.default_rng(0), 5.0)
    with Highs().load(program) as session:
        for cost in rng.normal(size=(5, COLUMNS)):
            session.set_cost(cost)
            rows = LinearConstraint(program.matrix, program.row_lower, program.row_upper)
            expected = milp(cost, constraints=rows, bounds=(-5, 5)).fun
            assert session.solve().require_optimal("It").objective == pytest.approx(expected)
