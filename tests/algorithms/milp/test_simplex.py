"""The batched dual simplex method, against scipy on seeded LPs."""

import numpy as np
import pytest
from scipy.optimize import linprog

from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.milp.simplex import AbsoluteSum, Basis, Cone, OwnRows, Rows, solve_batch

COUNT, SIZE, TERMS = 20, 5, 6


class Batch:
    """Whole numbers make many of the LPs degenerate, and some are infeasible."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)

        def draw(*shape, low=-2, high=3):
            return rng.integers(low, high, shape).astype(float)

        self.cost = draw(SIZE)
        self.box = Interval(draw(COUNT, SIZE, high=1), draw(COUNT, SIZE, low=0))
        self.rows = Rows(draw(7, SIZE), draw(COUNT, 7, low=-1, high=6))
        own = OwnRows(draw(COUNT, 2, SIZE), draw(COUNT, 2, low=4, high=14))
        self.sum = AbsoluteSum(
            draw(TERMS, SIZE), draw(COUNT, TERMS), draw(COUNT, TERMS, low=0), own
        )

    def solve(self, **options):
        return solve_batch(self.cost, self.box, self.rows, [self.sum], noise=1e-8, **options)

    def least(self, lp, cost, most=1e6):
        """With a column for each absolute value, among the points that cost at most so much."""
        (terms, offsets, weights, own), eye = self.sum, np.eye(TERMS)
        plain = np.vstack([self.rows.matrix, self.cost])
        matrix = np.block(
            [
                [plain, np.zeros((len(plain), TERMS))],
                [terms, -eye],
                [-terms, -eye],
                [own.matrices[lp], np.tile(weights[lp], (2, 1))],
            ]
        )
        sides = np.r_[self.rows.sides[lp], most, -offsets[lp], offsets[lp], own.sides[lp]]
        bounds = [*zip(*self.box.pick(lp), strict=True), *[(0, None)] * TERMS]
        found = linprog(np.r_[cost, np.zeros(TERMS)], matrix, sides, bounds=bounds)
        return found.fun if found.success else np.inf

    def optima(self):
        return np.array([self.least(lp, self.cost) for lp in range(COUNT)])


@pytest.mark.parametrize("seed", range(4))
def test_bounds_are_the_optima_from_a_cold_or_a_warm_start(seed):
    batch = Batch(seed)
    first, optima = batch.solve(), batch.optima()
    assert 0 < np.isinf(optima).sum() < COUNT
    assert first.bounds == pytest.approx(optima, abs=1e-6)
    assert (first.solved == np.isfinite(optima)).all()

    batch.box = Interval(batch.box.lower, batch.box.centre + batch.box.radius / 3)
    again = batch.solve(start=Basis(first.rows, first.sides))
    assert again.bounds == pytest.approx(batch.optima(), abs=1e-6)


def test_an_lp_that_is_cut_off_has_a_bound_between_its_cutoff_and_its_optimum():
    batch = Batch(0)
    optima = batch.optima()
    cutoffs = np.minimum(optima, 50) - 0.5
    bounds = batch.solve(cutoffs=cutoffs).bounds
    assert (cutoffs <= bounds).all()
    assert (bounds <= optima + 1e-9).all()
    assert (bounds < optima - 0.01).any()


@pytest.mark.parametrize("seed", range(2))
def test_a_cone_holds_all_points_within_its_room(seed):
    batch, form = Batch(seed), np.random.default_rng(seed).normal(size=SIZE)
    found = batch.solve()
    reach = Cone.of(found, batch.box, np.full(COUNT, 0.4)).image(np.tile(form, (COUNT, 1, 1)))
    for lp in np.flatnonzero(found.solved):
        most = found.bounds[lp] + 0.4
        assert reach.lower[lp, 0] <= batch.least(lp, form, most) + 1e-6
        assert reach.upper[lp, 0] >= -batch.least(lp, -form, most) - 1e-6
