"""Commitment and ramps, against hand calculation and against every pattern of on and off."""

import itertools

import attrs
import numpy as np
import pytest
from portfolio import best, day_of
from scipy.optimize import linprog

from derbid.agents import CDG
from derbid.grid import InputError

ENGINE = CDG(name="engine", p_min_mw=1, p_max_mw=2, energy_cost=50, start_cost=30)


def run(prices, hours=1.0, **keys):
    return best(attrs.evolve(ENGINE, **keys), day_of(hours, price=prices), prices)


@pytest.mark.parametrize(
    ("keys", "output", "profit"),
    [
        ({}, [2, 0, 2], 100 + 100 - 2 * 30),
        ({"initially_on": True}, [2, 0, 2], 200 - 30),
        ({"start_cost": 45}, [2, 1, 2], 200 - 40 - 45),
        ({"start_cost": None}, [2, 1, 2], 200 - 40),
        ({"start_cost": 161}, [0, 0, 0], 0),
        ({"min_up_hours": 2}, [2, 1, 2], 200 - 40 - 30),
        ({"min_down_hours": 1.5}, [2, 1, 2], 200 - 40 - 30),
        ({"ramp_mw_per_hour": 0.25, "start_cost": 0}, [1, 0, 1], 100),
        ({"ramp_mw_per_hour": 0.25, "start_cost": None}, [2, 1.75, 2], 200 - 70),
    ],
)
def test_two_peaks_and_a_valley(keys, output, profit):
    found = run([100, 10, 100], **keys)
    assert found.normal == pytest.approx(output)
    assert found.profit == pytest.approx(profit)


def test_a_minimum_time_ends_with_the_day():
    assert run([0, 0, 100], min_up_hours=8).profit == pytest.approx(100 - 30)


@pytest.mark.parametrize("hours", [1 / 12, 0.0833])
def test_an_hour_is_twelve_periods_of_five_minutes(hours):
    found = run([5000] + [0] * 14, hours, min_up_hours=1)
    assert found.normal == pytest.approx([2] + [1] * 11 + [0] * 3)
    assert found.profit == pytest.approx(hours * (2 * 4950 - 11 * 50) - 30)


def test_a_day_of_one_period():
    assert run([100], 2.0, ramp_mw_per_hour=0.75, min_up_hours=5).profit == pytest.approx(120)


def test_reserve_at_no_output_still_needs_a_start():
    unit, day = attrs.evolve(ENGINE, p_min_mw=0), day_of(price=[0, 0])
    assert best(unit, day, 0, up=20).profit == pytest.approx(2 * 2 * 20 - 30)
    assert best(unit, day, 0, up=7).profit == pytest.approx(0)


def keeps_times(unit, on, hours):
    runs = [(state, len(list(same))) for state, same in itertools.groupby([unit.initially_on, *on])]
    least = {True: unit.min_up_hours, False: unit.min_down_hours}
    return all(count * hours >= least[state] for state, count in runs[1:-1])


def best_for(unit, on, hours, prices):
    """An LP in the output with no call, with all up reserve called, and with all down reserve."""
    count, step = len(on), unit.ramp_mw_per_hour * hours
    normal, up, down = np.eye(3 * count).reshape(3, count, -1)
    rows = [(row, 0) for row in (*(normal - up), *(down - normal))]
    rows += [(row, unit.up_max_mw) for row in up - normal]
    rows += [(row, unit.down_max_mw) for row in normal - down]
    before = [unit.initially_on, *on]
    for t in range(count):
        limit = step if before[t] and on[t] else max(step, unit.p_min_mw)
        if t == 0 and not unit.initially_on:
            rows.append((up[0], limit))
        for called in (up, down) if t else ():
            for change in (called[t] - normal[t - 1], normal[t] - called[t - 1]):
                rows += [(change, limit), (-change, limit)]
    income = (prices[0] - unit.energy_cost) @ normal
    income = income + prices[1] @ (up - normal) + prices[2] @ (normal - down)
    bounds = [(unit.p_min_mw * state, unit.p_max_mw * state) for state in on] * 3
    found = linprog(-hours * income, *zip(*rows, strict=True), bounds=bounds)
    starts = sum(now and not then for then, now in itertools.pairwise(before))
    return -found.fun - unit.start_cost * starts


@pytest.mark.parametrize("seed", range(16))
def test_the_optimum_is_that_of_the_best_pattern(seed):
    rng = np.random.default_rng(seed)
    hours, prices = rng.choice([0.5, 1, 2]), rng.uniform(-1, 1, (3, 5)) * [[120], [30], [30]]
    prices += [[50], [10], [10]]
    unit = attrs.evolve(
        ENGINE,
        p_min_mw=rng.choice([0, 0.4, 1.2]),
        up_max_mw=rng.uniform(0.2, 1),
        down_max_mw=rng.uniform(0.2, 1),
        start_cost=rng.uniform(0, 40),
        initially_on=bool(seed % 2),
        min_up_hours=rng.uniform(0, 3 * hours),
        min_down_hours=rng.uniform(0, 3 * hours),
        ramp_mw_per_hour=rng.uniform(0.3, 2.2) / hours,
    )
    patterns = itertools.product([False, True], repeat=5)
    most = max(best_for(unit, on, hours, prices) for on in patterns if keeps_times(unit, on, hours))
    found = best(unit, day_of(hours, price=prices[0]), *prices)
    assert found.profit == pytest.approx(most, abs=1e-6)


@pytest.mark.parametrize("key", ["min_up_hours", "min_down_hours", "initially_on"])
def test_keys_of_commitment_need_a_start_cost(key):
    with pytest.raises(InputError, match=f"{key}: the generator is always on. Add start_cost"):
        CDG(name="engine", p_max_mw=2, **{key: 1})


def test_a_subclass_that_models_a_key_itself_is_not_charged_twice():
    @attrs.frozen(kw_only=True)
    class Own(CDG):
        start_cost: float
        min_up_hours: float

        def constrain(self, model, day):
            own = super().constrain(model, day)
            return attrs.evolve(own, hourly_cost=own.hourly_cost + self.start_cost)

    @attrs.frozen(kw_only=True)
    class Peaker(CDG):
        start_cost: float = 30

    day, keys = day_of(price=[100]), {"name": "engine", "p_max_mw": 2}
    for unit in (Own(start_cost=30, min_up_hours=2, **keys), Peaker(**keys)):
        assert best(unit, day, [100]).profit == pytest.approx(200 - 30)
