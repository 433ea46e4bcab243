"""Proofs and responses for seeded followers with awkward limits, against enumeration."""

import ctypes
import itertools
import math
import operator
import signal
from functools import partial

import numpy as np
import pytest
from scipy.optimize import linprog

from derbid.algorithms.errors import SolverError
from derbid.algorithms.followers.dense import SAFELY_OPTIMAL, Convex, DenseFollower
from derbid.algorithms.followers.underestimator import Aim, Candidate, Samples, prove_underestimator
from derbid.algorithms.followers.value_function import Affine
from derbid.algorithms.kernel import calls
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.solvers.runtime import Deadline

MODES, MOST_COUNT, TERMS = 3, 2, 5


def random_follower(seed, linking=3, counts=1, controls=2):
    """Each control is held by a linking variable, and the controls hardly move the first limit."""
    rng, known = np.random.default_rng(seed), linking + counts
    size = known + controls
    upper = np.r_[np.ones(linking), np.full(counts, MOST_COUNT), np.ones(controls)]
    lower = np.r_[np.zeros(known), -np.ones(controls)]
    aslant = rng.normal(size=(3, size)) * np.r_[np.ones(linking), np.full(size - linking, 0.3)]
    aslant[0, linking:] *= 10.0 ** -rng.integers(2, 7, size - linking)
    own = np.eye(size)[known:]
    held = np.vstack([own, -own]) - np.tile(np.eye(controls, size) * bool(linking), (2, 1)) / 2
    limits = np.vstack([aslant, held])
    sides = (
        aslant @ (lower + upper) / 2 + rng.uniform(0.2, 0.5, 3) + rng.normal(0, 0.02, (MODES, 3))
    )
    sides = np.hstack([sides, np.full((MODES, len(held)), 0.0 if linking else 0.5)])
    lengths = np.linalg.norm(limits, axis=1).clip(1e-9)

    def convex(terms, offsets, weights):
        return Convex(terms, offsets, weights, np.zeros((MODES, size)), np.zeros(MODES))

    offsets, weights = rng.normal(size=(MODES, TERMS)), rng.uniform(0.5, 1, (MODES, TERMS))
    return DenseFollower(
        free=np.arange(linking),
        counted=np.arange(counts),
        integers=np.zeros((MODES, counts)),
        box=Interval(lower, upper),
        limits=limits / lengths[:, None],
        sides=sides / lengths,
        objective=convex(rng.normal(size=(TERMS, size)), offsets, weights),
        valuation=convex(own, np.zeros((MODES, controls)), np.ones((MODES, controls))),
        caps=(),
        tolerance=1e-5,
    )


def enumerated(follower, point):
    """By assignment, the follower's optimum and the least that the leader pays near it."""
    aim, found = follower.objective, {}
    for mode, *counts in itertools.product(
        range(MODES), *[range(MOST_COUNT + 1)] * follower.counts
    ):
        first = np.r_[point, counts]
        known, controls = len(first), len(follower.box.lower) - len(first)
        terms = np.vstack([aim.terms, follower.valuation.terms])
        offsets = terms[:, :known] @ first + np.r_[aim.offsets[mode], np.zeros(controls)]
        eye, limits = np.eye(len(terms)), follower.limits
        matrix = np.block(
            [
                [terms[:, known:], -eye],
                [-terms[:, known:], -eye],
                [limits[:, known:], np.zeros((len(limits), len(terms)))],
            ]
        )
        sides = np.r_[-offsets, offsets, follower.sides[mode] - limits[:, :known] @ first]
        cost = np.r_[np.zeros(controls), aim.weights[mode], np.zeros(controls)]
        if (best := linprog(cost, matrix, sides, bounds=(None, None))).success:
            paid = np.r_[np.zeros(controls + TERMS), np.ones(controls)]
            near = np.vstack([matrix, cost]), np.append(sides, best.fun + SAFELY_OPTIMAL * 1e-5)
            found[mode, *counts] = best.fun, linprog(paid, *near, bounds=(None, None)).fun
    return found


@pytest.mark.parametrize("seed", range(6))
def test_responses_and_rivals_are_those_of_enumeration(seed):
    follower = random_follower(seed, counts=seed % 3)
    points = np.random.default_rng(seed).uniform(0.2, 0.8, (3, follower.linking))
    for point, _, optimum, cost, _ in zip(points, *follower.respond(points), strict=True):
        true = enumerated(follower, point)
        assert (optimum, cost) == pytest.approx(
            min(true.values(), default=[math.inf] * 2), abs=1e-5
        )
        rivals = follower.rivals(point, 0.5)
        listed = dict(zip(map(tuple, rivals.assignments), rivals.bounds, strict=True))
        near = {each: own for each, (own, _) in true.items() if own < rivals.limit}
        assert listed == pytest.approx(near, abs=1e-6)
        assert rivals.limit == pytest.approx(optimum + 0.5) or len(listed) == 16


def near_edges(follower, points):
    """Points on both sides of wherever the best assignment changes, or ceases to exist."""
    one, other = np.array_split(points, 2)

    def kind(some):
        found = follower.respond(some)
        return np.column_stack([found.assignments, np.isfinite(found.optima)])

    first = kind(one)
    for _ in range(24):
        same = (kind(middle := (one + other) / 2) == first).all(axis=1, keepdims=True)
        one, other = np.where(same, middle, one), np.where(same, other, middle)
        yield middle


def prove(follower, slopes, nodes=20_000, deadline=None):
    box = follower.box.pick(slice(follower.linking))

    def tangent(point):
        slope = slopes[np.argmax(slopes @ (point - box.centre))]
        return Affine(-slope @ box.centre, slope)

    samples = Samples(follower)
    start = Candidate(box.centre, samples.costs_at(box.centre[None])[0])
    aim = Aim(start=start, enough=1e3, accuracy=0.005, nodes=nodes, deadline=deadline or Deadline())
    return prove_underestimator(samples, box, tangent, aim)


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 100))]
)
def test_no_point_is_under_a_level_even_at_the_edge_of_an_assignment(seed):
    follower, rng = random_follower(seed, counts=seed % 2), np.random.default_rng(seed)
    slopes = rng.normal(0, 0.5, (2, 3)) - follower.limits[0, :3]  # towards the stiff limit
    proof = prove(follower, slopes, nodes=[30, 300, 20_000][seed % 3])

    spread = rng.choice([0.01, 0.1, 1.0], (600, 1))
    points = (proof.best.linking + spread * rng.normal(size=(600, 3))).clip(0, 1)
    points = np.vstack([points, *near_edges(follower, points[:200])])
    totals = follower.respond(points).costs + ((points - 0.5) @ slopes.T).max(axis=1)
    assert -10 < proof.level <= totals.min() + 1e-7


@pytest.mark.parametrize("shape", [(0, 1, 2), (2, 1, 0), (0, 0, 2), (2, 0, 0)])
def test_a_follower_may_lack_linking_variables_counts_or_controls(shape):
    follower = random_follower(0, *shape)
    proof = prove(follower, np.zeros((1, follower.linking)))
    true = min(enumerated(follower, proof.best.linking).values())[1]
    assert proof.complete
    assert true - 0.01 <= proof.level <= true


def test_a_proof_stops_at_its_deadline_with_a_level_that_holds():
    proof = prove(random_follower(0), np.ones((1, 3)), deadline=Deadline(0.0))
    assert (proof.level, proof.complete) == (-math.inf, False)


def test_an_error_in_a_tangent_reaches_the_caller():
    with pytest.raises(ValueError, match="mismatch"):
        prove(random_follower(0), np.ones((1, 2)))
    with pytest.raises(SolverError, match="not a number"):
        prove(random_follower(0), np.full((1, 3), np.nan))


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs a signal to spare")
def test_what_a_signal_raises_while_the_library_runs_reaches_the_caller():
    libc, called = ctypes.CDLL(None), []
    callbacks = calls.Callbacks(poll=called.append)
    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        # One expression of built-ins, so that no Python code runs between the two calls.
        steps = partial(getattr(libc, "raise"), int(signal.SIGUSR1)), partial(callbacks.poll, None)
        answers = list(map(operator.call, steps))
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert (answers, called) == ([0, 1], [])
    assert list(map(type, callbacks.failures)) == [KeyboardInterrupt]


def test_a_library_that_was_built_from_other_sources_is_refused(monkeypatch):
    monkeypatch.setattr(calls, "fingerprint", lambda: -1)
    monkeypatch.setattr(calls, "_library", calls._library.__wrapped__)
    with pytest.raises(SolverError, match="Install derbid again"):
        random_follower(0).respond(np.zeros((1, 3)))
