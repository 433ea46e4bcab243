"""Feeders large enough for rows to be screened out and deviations to be summed in groups."""

import attrs
import numpy as np
import pytest

import feeders
from builders import as_case
from derbid.agents import Schedule
from derbid.agents.game import Game
from derbid.agents.security import checks
from derbid.algorithms.followers.response import best_response
from derbid.algorithms.milp import row_generation
from derbid.algorithms.solvers.highs import Highs
from derbid.simulations import solve
from oracle.feeder import Feeder
from oracle.files import SCENARIOS
from oracle.judge import faults


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_responses_are_the_best_and_cheapest_by_enumeration(seed):
    data = feeders.branching(seed, periods=1)
    case, oracle = as_case(data), Feeder(data)
    game = Game.between(case.aggregator, case.iso, case.dso, case.day())
    rng, reach, secure = np.random.default_rng(seed), game.inspection.reach, 0
    for whole, follower in zip(game.inspection.fragments, game.followers, strict=True):
        assert follower.limits.rows < whole.follower.limits.rows / 4
        linking = rng.uniform(*reach.pick(follower.links))
        outputs = {u.name: mw for u, mw in zip(game.units, linking * game.base.mw, strict=True)}
        expected = oracle.reply(0, SCENARIOS[whole.check.scenario], outputs)
        found = best_response(follower, linking, Highs())
        assert (found is None) == (expected is None)
        if found is not None:
            secure += 1
            assert found.objective == pytest.approx(expected.deviation, abs=1e-5)
            # The oracle does not use the DSO's tolerance, so its cost is the most that ours can be.
            assert found.leader_cost * game.base.money <= expected.hourly_cost + 1e-4
            assert whole.follower.program.row_violations(found.values).max() < 1e-7
    assert secure


@pytest.mark.slow
def test_a_day_and_its_limits_values_are_those_of_the_whole_model(monkeypatch):
    data = feeders.branching(0, periods=1)
    options = {"gap": 1.0, "workers": 1, "solver": "highs", "optimistic": True}
    reduced = solve(as_case(data), **options)
    assert faults(data, reduced.tables(), reduced.profit) == []
    assert reduced.binding["profit_per_unit"].max() > 0
    monkeypatch.setattr(checks, "_MANY_LIMITS", np.inf)
    monkeypatch.setattr(row_generation, "_TALL", np.inf)
    whole = solve(as_case(data), **options)
    assert (reduced.profit, reduced.bound) == pytest.approx((whole.profit, whole.bound), rel=1e-5)
    ours, theirs = (
        each.binding.set_index(["limit", "element"])["profit_per_unit"].to_dict()
        for each in (reduced, whole)
    )
    assert ours == pytest.approx(theirs, rel=1e-3, abs=0.1)


def test_a_limit_that_no_control_moves_is_kept_where_it_is_broken():
    """The load beyond a lateral's rating makes every schedule insecure."""
    case = as_case(feeders.branching(0, periods=1))
    branches = case.dso.network.branches
    rated = branches.assign(rating_mva=np.where(branches.index == 128, 1e-5, np.inf))
    dso = attrs.evolve(case.dso, network=attrs.evolve(case.dso.network, branches=rated))
    schedule = Schedule(day=case.day(), units=case.aggregator.units, p_mw=np.zeros((3, 3, 1)) + 0.4)
    assert not dso.check(schedule).secure
    game = Game.between(case.aggregator, case.iso, dso, case.day())
    assert best_response(game.followers[0], np.full(3, 0.4 / game.base.mw), Highs()) is None
