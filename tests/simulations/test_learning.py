"""The environments for learning agents."""

import subprocess
import sys
from functools import partial

import attrs
import numpy as np
import pytest
from weeks import ALONE, MARKETS, battery, drawn, fleet, on_prices

from derbid.agents import Aggregator, GivenPrices, Wind
from derbid.market import Connection, ForecastErrors, Revision
from derbid.simulations import (
    InputError,
    MarketEnv,
    ParallelMarketEnv,
    Participant,
    load_case,
    simulate,
)

gymnasium = pytest.importorskip("gymnasium")
zoo = pytest.importorskip("pettingzoo.test")
slow = partial(pytest.param, marks=pytest.mark.slow)
KINDS = [MARKETS[0], *map(slow, MARKETS[1:])]


def with_rivals(case, strategy="price-taker+yesterday"):
    owners = [
        Participant(name=name, aggregator=Aggregator(units=[battery(mw=mw)]), strategy=strategy)
        for name, mw in (("north", 10), ("south", 15))
    ]
    return attrs.evolve(case, aggregator=None, aggregators=owners)


def wild(seed, shape):
    """A policy that any change in an observation moves, with many actions on the box's faces."""
    weights = np.random.default_rng(seed).uniform(1, 9, shape)
    return lambda seen: 1.5 * np.sin(weights * (1 + sum(float(x.sum()) for x in seen.values())))


def episode(env, policy, seed=0):
    seen, rewards, ended = [env.reset(seed=seed)[0]], [], False
    while not ended:
        observation, reward, ended, _, _ = env.step(policy(seen[-1]))
        seen.append(observation)
        rewards.append(reward)
    return seen, env.encoding.reward_scale * np.array(rewards)


@pytest.mark.parametrize("kind", KINDS)
def test_the_libraries_own_checks_pass(kind):
    from gymnasium.utils.env_checker import check_env

    case = drawn(0, kind, ahead=0, units=[battery()], lengths=(4, 3))
    check_env(MarketEnv(case), skip_render_check=True)
    zoo.parallel_api_test(ParallelMarketEnv(with_rivals(case)), num_cycles=3)
    zoo.parallel_seed_test(partial(ParallelMarketEnv, with_rivals(case)), num_cycles=1)


@pytest.mark.parametrize("seed", [0, *(slow(n) for n in (1, 2))])
@pytest.mark.parametrize("kind", [*KINDS, slow("reserve")])
def test_every_action_is_settled_and_paid_as_simulate_pays_it(kind, seed):
    units = [*fleet(), Wind(name="mill", capacity_mw=3, profile="heat")]
    site = Connection(export_max_mw=9, import_fee=4) if seed % 2 else Connection()
    case = drawn(seed, kind.replace("reserve", "prices"), seed % 3, units, connection=site)
    if kind == "reserve":
        iso = GivenPrices(energy_price="price", up_price="demand", down_price="load")
        case = attrs.evolve(case, iso=iso)
    env = MarketEnv(case, solver="highs")
    policy = wild(seed, env.action_space.shape)
    seen, profits = episode(env, policy)
    assert all(each in env.observation_space for each in seen)
    assert profits == pytest.approx(simulate(case, env.strategy(policy), **ALONE)["profit"])


def test_an_action_means_what_the_manual_says():
    env = MarketEnv(on_prices([battery()], [10, 50]), verify=True)
    assert env.reset()[0]["prices"] == pytest.approx(np.array([[0.1, 0.5]]))
    assert env.step([[-0.5, 0.5], [1, -1]])[1:3] == (pytest.approx(5 * 40 / 1000), True)
    env.reset()
    assert env.step([[-0.5, 0.5], [0, 1]])[1] == 0  # neither limit price is met


def test_rivals_play_their_strategies_and_learn():
    case = with_rivals(drawn(2, "zone", ahead=0))
    env = MarketEnv(case, "south", solver="highs")
    policy = wild(2, env.action_space.shape)
    table = simulate(case, {"south": env.strategy(policy)}, **ALONE)
    for _ in range(2):
        assert episode(env, policy)[1] == pytest.approx(
            table["profit"][table["aggregator"] == "south"]
        )


@pytest.mark.parametrize("kind", KINDS)
def test_no_observation_changes_with_what_has_not_happened_yet(kind):
    case = drawn(3, kind, ahead=1, units=[battery(), fleet()[-1]])

    def seen(scrambled_from):
        actual = [
            Revision(date=day.date, profiles=day.profiles * (0.5 if n >= scrambled_from else 0.9))
            for n, day in enumerate(case.days)
        ]
        env = MarketEnv(attrs.evolve(case, actual=actual))
        observations, _ = episode(env, wild(3, env.action_space.shape))
        return [b"".join(x.tobytes() for x in each.values()) for each in observations]

    usual, scrambled = seen(3), seen(1)
    assert usual[:2] == scrambled[:2]
    assert usual[2] != scrambled[2]


def test_a_seed_draws_the_days_of_an_uncertain_case():
    errors = ForecastErrors(profile_error={"price": 0.2})
    env = MarketEnv(on_prices([battery()], [10, 50], uncertainty=errors))
    paid = [episode(env, lambda _: [[-1, 1], [1, -1]], seed)[1][0] for seed in (1, None, 1, 2)]
    assert paid[0] == paid[2]
    assert len(set(paid)) == 3


def test_a_policy_keeps_the_rules_of_the_cases_own_aggregator():
    class Careful(Aggregator):
        def add_units(self, model, day):
            (units := super().add_units(model, day)).output_mw.UB = 2
            return units

    case = on_prices([battery()], [10, 50])
    env = MarketEnv(case := attrs.evolve(case, aggregator=Careful.like(case.aggregator)))
    strategy = env.strategy(lambda _: [[-0.2, 1], [1, -1]])
    assert simulate(case, strategy, **ALONE)["profit"][0] == pytest.approx(2 * 40)


def test_misuse_is_named_and_changes_nothing():
    case = on_prices([battery()], [10, 50])
    env, good = MarketEnv(case), [[-1, 1], [1, -1]]
    with pytest.raises(InputError, match="Call reset first"):
        env.step(good)
    env.reset()
    for action, words in (
        ([1, 2], r"shape is \(2,\).*shape \(2, 2\)"),
        ([[0, 0], [0, np.nan]], "energy_offer is nan in period 2"),
        ("much", "no array of numbers"),
    ):
        with pytest.raises(InputError, match=words):
            env.step(action)
    assert env.step(good)[4] == {"profit": pytest.approx(400)}
    for name in (None, "east"):
        with pytest.raises(InputError, match="Name one of north"):
            MarketEnv(with_rivals(case), name)


@pytest.mark.slow
def test_environments_run_side_by_side_in_spawned_processes():
    makers = [partial(MarketEnv, load_case("tiny"))] * 2
    vector = gymnasium.vector.AsyncVectorEnv(makers, context="spawn")
    try:
        vector.reset(seed=0)
        action = np.full(vector.action_space.shape, 0.1, dtype=np.float32)
        rewards = vector.step(action)[1]
    finally:
        vector.close()
    env = makers[0]()
    env.reset()
    assert rewards == pytest.approx([env.step(action[0])[1]] * 2)


@pytest.mark.slow
def test_without_the_extra_an_environment_says_what_to_install():
    script = "import sys; sys.modules['gymnasium'] = None\nfrom derbid.simulations import *\n"
    command = [sys.executable, "-c", script + "MarketEnv('battery')"]
    failure = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    assert "MarketEnv needs" in failure
    assert "derbid[learning]" in failure
