"""The kernel's simplex method, cones and cells, against scipy on seeded problems."""

import ctypes
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

from builders import random_case
from dense_checks import Check, points_in
from derbid.algorithms.kernel import building
from derbid.algorithms.kernel.calls import MatrixView, Record
from derbid.algorithms.milp.intervals import Interval

COUNT, SIZE, TERMS = 20, 5, 6


@pytest.fixture(scope="module")
def probe(tmp_path_factory):
    """Calls a function of probes.cpp, and gives the numbers that it writes."""
    if building.own_compiler() is None and find_spec("ziglang") is None:
        pytest.skip("needs a C++ compiler, or the package ziglang")
    target = tmp_path_factory.mktemp("probes") / "probes.library"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CXXFLAGS", "-O0 -D_GLIBCXX_ASSERTIONS")
        building.compile_library(target, Path(__file__).with_name("probes.cpp"))
    library = ctypes.CDLL(str(target))

    def passed(value):
        if isinstance(value, float):
            return ctypes.c_double(value)
        return value and ctypes.byref(value)

    def call(name, written, *arguments):
        out = np.full(written, np.nan)
        given = [MatrixView.of(a) if isinstance(a, np.ndarray) else a for a in arguments]
        getattr(library, name)(*map(passed, given), out.ctypes)
        return out

    return call


class Arrays(Record):
    _fields_ = tuple(
        (name, MatrixView)
        for name in (
            *("cost", "box", "rows", "sides", "terms"),
            *("offsets", "weights", "floors", "own_rows", "own_sides"),
        )
    )


class CellArrays(Record):
    _fields_ = (
        *((name, MatrixView) for name in ("box", "directions", "ranges")),
        ("slabs", ctypes.c_size_t),
    )


def random_lps(seed):
    """Whole numbers make many of the LPs degenerate, and some are infeasible."""
    rng = np.random.default_rng(seed)

    def draw(*shape, low=-2, high=3):
        return rng.integers(low, high, shape).astype(float)

    return [
        {
            "cost": draw(SIZE),
            "box": Interval(draw(SIZE, high=1), draw(SIZE, low=0)),
            "rows": draw(7, SIZE),
            "sides": draw(7, low=-1, high=6),
            "terms": draw(TERMS, SIZE),
            "offsets": draw(TERMS),
            "weights": draw(TERMS, low=0),
            "floors": draw(TERMS, low=-1).clip(0),
            "own_rows": draw(2, SIZE),
            "own_sides": draw(2, low=6, high=16),
        }
        for _ in range(COUNT)
    ]


def least(lp, cost, most=1e6):
    """With a column for each absolute value, among the points that cost at most so much."""
    plain, eye = np.vstack([lp["rows"], lp["cost"]]), np.eye(TERMS)
    matrix = np.block(
        [
            [plain, np.zeros((len(plain), TERMS))],
            [lp["terms"], -eye],
            [-lp["terms"], -eye],
            [lp["own_rows"], np.tile(lp["weights"], (2, 1))],
        ]
    )
    sides = np.r_[lp["sides"], most, -lp["offsets"], lp["offsets"], lp["own_sides"]]
    bounds = [*zip(*lp["box"], strict=True), *((floor, None) for floor in lp["floors"])]
    found = linprog(np.r_[cost, np.zeros(TERMS)], matrix, sides, bounds=bounds)
    return found.fun if found.success else np.inf


def solve(probe, lp, earlier=None, cutoff=np.inf, room=0.0, form=None):
    form, earlier = lp["cost"] if form is None else form, earlier and Arrays(**earlier)
    return probe("solve_lp", 4, earlier, Arrays(**lp), cutoff, room, form)


@pytest.mark.parametrize("seed", range(4))
def test_bounds_are_the_optima_from_a_cold_or_a_warm_start(probe, seed):
    optima = []
    for lp in random_lps(seed):
        optima.append(least(lp, lp["cost"]))
        bound, solved, *_ = solve(probe, lp)
        assert (bound, solved) == (pytest.approx(optima[-1], abs=1e-6), np.isfinite(optima[-1]))
        box = lp["box"]
        smaller = lp | {"box": Interval(box.lower, box.centre + box.radius / 3)}
        again = solve(probe, smaller, earlier=lp)[0]
        assert again == pytest.approx(least(smaller, lp["cost"]), abs=1e-6)
    assert 0 < np.isinf(optima).sum() < COUNT


def test_an_lp_that_is_cut_off_has_a_bound_between_its_cutoff_and_its_optimum(probe):
    lps = random_lps(0)
    optima = np.array([least(lp, lp["cost"]) for lp in lps])
    cutoffs = np.minimum(optima, 50) - 0.5
    bounds = np.array([solve(probe, lp, cutoff=c)[0] for lp, c in zip(lps, cutoffs, strict=True)])
    assert (cutoffs <= bounds).all()
    assert (bounds <= optima + 1e-9).all()
    assert (bounds < optima - 0.01).any()


@pytest.mark.parametrize("seed", range(2))
def test_a_cone_holds_all_points_within_its_room(probe, seed):
    form, checked = np.random.default_rng(seed).normal(size=SIZE), 0
    for lp in random_lps(seed):
        bound, solved, lower, upper = solve(probe, lp, room=0.4, form=form)
        if solved:
            assert lower <= least(lp, form, bound + 0.4) + 1e-6
            assert upper >= -least(lp, -form, bound + 0.4) - 1e-6
            checked += 1
    assert checked


@pytest.mark.parametrize(("slabs", "cuts"), [(0, 1), (1, 0), (2, 2), (3, 1)])
def test_a_swing_holds_all_of_a_cell_and_is_exact_with_one_cut(probe, slabs, cuts):
    rng = np.random.default_rng(slabs)
    for _ in range(15):
        box = Interval(*np.sort(rng.normal(size=(2, 4)), axis=0))
        directions, point = rng.normal(size=(slabs + cuts, 4)), rng.uniform(*box)
        ranges = directions @ point + rng.uniform(0, 0.5, (2, len(directions))) * [[-1], [1]]
        slopes = np.vstack([rng.normal(size=(2, 4)), directions[0], directions[-1] + 0.05])
        cell = CellArrays(box=box, directions=directions, ranges=ranges, slabs=slabs)
        found = probe("swings", (len(slopes), 2), cell, point, slopes) * [1, -1]
        rows = np.vstack([directions, -directions]), np.r_[ranges[1], -ranges[0]]
        true = [
            [
                linprog(sign * slope, *rows, bounds=np.transpose(box)).fun - sign * slope @ point
                for sign in (1, -1)
            ]
            for slope in slopes
        ]
        assert (found <= np.array(true) + 1e-9).all()
        assert slabs or np.allclose(found, true, rtol=0, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_value_bound_is_above_the_best_deviation_throughout_its_cell(probe, seed):
    check, rng = Check(random_case(seed)), np.random.default_rng(seed)
    centre = check.box.centre + 0.8 * check.box.radius
    box = check.box.meet(Interval(centre - 0.1, centre + 0.1))
    direction = rng.normal(size=(1, len(centre)))
    slab = direction @ box.centre + np.array([[-0.05], [0.05]])
    cell = CellArrays(box=box, directions=direction, ranges=slab, slabs=1)
    best = check.form.respond(box.centre[None]).assignments
    plane = probe("bound_on_cell", len(centre) + 1, check.form.for_kernel(), cell, box.centre, best)

    points = points_in(box, rng, 200)
    inside = points[abs((points - box.centre) @ direction[0]) <= 0.05][:6]
    excess = [plane @ np.append(point, 1) - check.true(point).deviation for point in inside]
    assert -1e-8 <= min(excess) <= 0.01
