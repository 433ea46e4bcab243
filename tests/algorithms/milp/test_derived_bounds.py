"""Intervals, big-Ms and KKT conditions on random LPs, against scipy."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from derbid.algorithms.milp.branching import solve_complementary
from derbid.algorithms.milp.intervals import (
    Interval,
    extremes,
    implied_bounds,
    is_optimal,
    propagate,
)
from derbid.algorithms.milp.kkt import add_optimality, derive_ranges
from derbid.algorithms.model.fragment import Fragment
from derbid.algorithms.model.program import Assembly, numbered
from derbid.algorithms.solvers.interface import EXHAUSTIVE
from derbid.algorithms.solvers.runtime import pick_solver

LINKING, OWN, ROWS = 2, 3, 4
SEEDS = range(15)


class RandomLp:
    """Minimise (cost + per_input @ u) @ y with matrix @ (u, y) <= sides and y >= 0, for u in
    the unit square. It always has an optimum, though only some y have an upper bound."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.matrix = rng.normal(size=(ROWS, LINKING + OWN)) * (rng.random((ROWS, 5)) < 0.7)
        self.sides = self.matrix[:, :LINKING].clip(0).sum(axis=1) + self.matrix[:, LINKING:].sum(1)
        self.sides += rng.uniform(0.1, 1, ROWS)
        self.upper = np.r_[np.ones(LINKING), np.where(rng.random(OWN) < 0.5, 4.0, np.inf)]
        self.cost = np.where(np.isinf(self.upper[LINKING:]), 2.0, 0.0) + rng.uniform(-1, 1, OWN)
        self.bilinear = rng.uniform(-0.4, 0.4, (OWN, LINKING))

        assembly = Assembly()
        columns = assembly.add_columns(numbered("x", LINKING + OWN), upper=self.upper)
        assembly.add_rows(numbered("row", ROWS), [(self.matrix, columns)], upper=self.sides)
        assembly.add_cost(columns[LINKING:], self.cost)
        self.program = assembly.program()
        bilinear = sp.csr_array(np.vstack([np.zeros((LINKING, LINKING)), self.bilinear]))
        self.fragment = Fragment(
            program=self.program, links=np.arange(LINKING), bilinear_cost=bilinear
        )

    def linking(self):
        return np.vstack([list(itertools.product((0, 1), repeat=2)), self.rng.random((2, LINKING))])

    def optimum(self, linking):
        sides = self.sides - self.matrix[:, :LINKING] @ linking
        bounds = [(0, upper) for upper in self.upper[LINKING:]]
        cost = self.cost + self.bilinear @ linking
        return linprog(cost, self.matrix[:, LINKING:], sides, bounds=bounds)

    def least(self, form):
        found = linprog(form, self.matrix, self.sides, bounds=[(0, u) for u in self.upper])
        return found.fun if found.success else -np.inf


def holds(interval, values):
    return bool(((interval.lower - 1e-7 <= values) & (values <= interval.upper + 1e-7)).all())


@pytest.mark.parametrize("seed", range(5))
def test_the_image_of_a_box_is_reached_at_its_corners(seed):
    lp = RandomLp(seed)
    box = Interval(*np.sort(lp.rng.normal(size=(2, LINKING + OWN)), axis=0))
    values = np.array(list(itertools.product(*np.transpose(box)))) @ lp.matrix.T
    assert np.allclose(box.image(lp.program.matrix), [values.min(axis=0), values.max(axis=0)])


def test_implied_bounds_tighten_but_cut_off_no_feasible_point():
    tightened = 0
    for lp in map(RandomLp, SEEDS):
        bounds, forms = implied_bounds(lp.program), np.eye(LINKING + OWN)
        assert holds(bounds, np.array([lp.least(form) for form in forms]))
        assert holds(bounds, np.array([-lp.least(-form) for form in forms]))
        tightened += (bounds.upper < lp.upper).sum()
    assert tightened


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_extremes_are_those_of_bounding_lps(solver):
    for lp in map(RandomLp, SEEDS):
        forms = lp.rng.normal(size=(2, LINKING + OWN))
        expected = [[lp.least(form) for form in forms], [-lp.least(-form) for form in forms]]
        assert np.allclose(extremes(lp.program, sp.csr_array(forms), pick_solver(solver)), expected)


def test_derived_big_ms_hold_at_every_optimum():
    finite = 0
    for lp in map(RandomLp, SEEDS):
        ranges = derive_ranges(lp.fragment)
        for linking in lp.linking():
            best = lp.optimum(linking)
            duals = np.r_[best.ineqlin.marginals, best.lower.marginals + best.upper.marginals]
            assert holds(ranges.activity, np.r_[lp.matrix @ np.r_[linking, best.x], best.x])
            assert holds(ranges.dual, duals)
        finite += ranges.dual.finite
    assert finite > len(SEEDS) / 2


@pytest.mark.parametrize("seed", SEEDS)
def test_kkt_conditions_admit_the_optimum_and_nothing_worse(seed):
    lp, own = RandomLp(seed), np.arange(LINKING, LINKING + OWN)
    for linking in lp.linking()[::2]:
        cost = lp.cost + lp.bilinear @ linking
        assembly = Assembly.starting_from(lp.program)
        add_optimality(
            assembly, lp.fragment, np.arange(LINKING + OWN), derive_ranges(lp.fragment), "lp."
        )
        assembly.add_cost(own, -lp.cost - cost)  # seek the worst point that the conditions admit
        program = assembly.program().fixed(np.arange(LINKING), linking)
        worst = solve_complementary(program, pick_solver("highs"), EXHAUSTIVE)
        assert cost @ worst.values[own] == pytest.approx(lp.optimum(linking).fun, abs=1e-6)


def test_propagation_passes_bounds_from_row_to_row():
    """x + y <= 4 and z = 2y - 1, with x >= 1 and y >= 0."""
    rows = Interval(np.array([-np.inf, -1.0]), np.array([4.0, -1.0]))
    columns = Interval(np.array([1.0, 0.0, -np.inf]), np.full(3, np.inf))
    found = propagate(sp.csr_array([[1.0, 1.0, 0.0], [0.0, -2.0, 1.0]]), rows, columns)
    assert np.array_equal(found, [[1, 0, -1], [4, 3, 5]])


def test_a_point_is_called_optimal_only_if_it_is():
    proven = 0
    for seed in range(60):
        random, assembly = np.random.default_rng(seed), Assembly()
        columns = assembly.add_columns(numbered("x", 4), -2.0, 2.0)
        rows = random.integers(-2, 3, (3, 4)) * (random.random((3, 4)) < 0.4)
        sides, cost = random.uniform(0, 2, 3), random.integers(-1, 2, 4).astype(float)
        assembly.add_rows(numbered("row", 3), [(rows.astype(float), columns)], upper=sides)
        assembly.add_cost(columns, cost)
        program = assembly.program()
        best, worst = (linprog(way * cost, rows, sides, bounds=(-2, 2)).x for way in (1, -1))
        proven += is_optimal(program, best)
        for other in (worst, best + 1e-4 * (worst - best), best - 1e-4 * cost):
            assert not is_optimal(program, other) or cost @ other == pytest.approx(cost @ best)
    assert proven > 20


@pytest.mark.parametrize("seed", range(4))
def test_an_assembly_adds_up_its_terms(seed):
    random, assembly, dense = np.random.default_rng(seed), Assembly(), np.zeros((6, 5))
    assembly.add_columns(numbered("x", 5))
    for first in (0, 3):
        assembly.add_rows(numbered("row", 3), [])
        for _ in range(3):
            rows, columns = random.permutation(first + 3)[:3], random.permutation(5)[:3]
            dense[np.ix_(rows, columns)] += (block := random.integers(-1, 2, (3, 3)).astype(float))
            assembly.extend_rows(rows, (sp.csr_array(block) if first else block, columns))
        assembly = Assembly.starting_from(assembly.program())
    matrix = assembly.program().matrix
    assert matrix.toarray().tolist() == dense.tolist()
    assert (matrix.nnz, matrix.has_canonical_format) == (np.count_nonzero(dense), True)
