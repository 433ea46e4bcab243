"""The flexible load, against hand calculation and an LP that says where each MWh is drawn."""

import attrs
import numpy as np
import pytest
from portfolio import best, day_of
from scipy.optimize import linprog

from derbid.agents import FlexibleLoad
from derbid.grid import InputError

LOAD = FlexibleLoad(name="load", capacity_mw=2, profile="use")


@pytest.mark.parametrize(
    ("keys", "drawn", "cost"),
    [
        ({}, [0, 0, 1, 0], 100),
        ({"shift_hours": 1}, [0, 0, 0, 1], 40),
        ({"shift_hours": 1.5}, [0.5, 0, 0, 0.5], 25),
        ({"shift_hours": 2}, [1, 0, 0, 0], 10),
        ({"shed_cost": 70}, [0, 0, 0, 0], 70),
        ({"shift_hours": 1.5, "shed_cost": 30}, [0.5, 0, 0, 0], 20),
        ({"energy_max_mwh": 0.8}, [0.4, 0, 0.2, 0.4], 4 + 20 + 16),
        (
            {"energy_max_mwh": 2, "energy_initial_mwh": 0, "self_discharge_per_hour": 0.2},
            [1 / 0.64, 0, 0, 0],
            10 / 0.64,
        ),
    ],
)
def test_one_mwh_at_the_peak(keys, drawn, cost):
    unit = FlexibleLoad(name="load", capacity_mw=2, profile="use", **keys)
    found = best(unit, day_of(use=[0, 0, 0.5, 0]), [10, 50, 100, 40])
    assert -found.normal == pytest.approx(drawn)
    assert -found.profit == pytest.approx(cost)


def test_a_load_that_is_not_flexible_sells_no_reserve():
    found = best(LOAD, day_of(use=[0.5, 0.2]), 0, up=1, down=1)
    assert found.profit == pytest.approx(0)


def test_a_load_that_may_be_shed_sells_that_as_reserve():
    unit = attrs.evolve(LOAD, shed_cost=500, up_max_mw=0.7)
    found = best(unit, day_of(use=[0.5, 0.2]), 0, up=1, down=1)
    assert found.up - found.normal == pytest.approx([0.7, 0.4])


def cheapest(unit, day, prices, first=()):
    """The least cost, or None, if the first periods draw as given. It moves MW between periods."""
    count, reach = day.periods, round(unit.shift_hours / day.period_hours)
    due, drawn = np.divmod(np.arange(count**2), count)
    served, taken = (1.0 * (index == np.arange(count)[:, None]) for index in (due, drawn))
    served, taken = np.c_[served, np.eye(count)], np.c_[taken, np.zeros((count, count))]
    found = linprog(
        day.period_hours * np.r_[prices[drawn], [unit.shed_cost or 0] * count],
        taken,
        [unit.capacity_mw] * count,
        np.r_[served, taken[: len(first)]],
        np.r_[unit.capacity_mw * day.profile("use"), first],
        bounds=[(0, None if near else 0) for near in abs(due - drawn) <= reach]
        + [(0, 0 if unit.shed_cost is None else None)] * count,
    )
    return found.fun


@pytest.mark.parametrize("seed", range(12))
def test_the_optimum_and_every_call_fit_the_window(seed):
    rng = np.random.default_rng(seed)
    hours, prices = rng.choice([0.25, 1, 2]), rng.uniform(-20, 100, 6)
    day = day_of(hours, use=rng.choice([0, 0.3, 0.6, 1], 6))
    shift, shed = rng.integers(1, 3) * hours, 40 if seed % 2 else None
    unit = attrs.evolve(LOAD, shift_hours=shift, shed_cost=shed)
    assert -best(unit, day, prices).profit == pytest.approx(cheapest(unit, day, prices))
    found = best(unit, day, prices, *rng.uniform(1, 60, (2, 6)))
    for t in range(6):
        for called, more in ((found.up[t], 1e-3), (found.down[t], -1e-3)):
            assert cheapest(unit, day, prices, -np.r_[found.normal[:t], called]) is not None
            if shed is None:
                assert cheapest(unit, day, prices, -np.r_[found.normal[:t], called + more]) is None


@pytest.mark.parametrize("seed", range(12))
def test_a_tank_survives_any_one_call(seed):
    rng = np.random.default_rng(seed)
    hours, use = rng.choice([0.25, 1, 2]), rng.uniform(0.2, 0.85, 6)
    tank = {"energy_max_mwh": 2, "energy_initial_mwh": 1, "self_discharge_per_hour": 0.1}
    prices = rng.uniform(-20, 100, 6), *rng.uniform(1, 60, (2, 6))
    found = best(attrs.evolve(LOAD, **tank), day_of(hours, use=use), *prices)
    assert (found.up - found.normal).max() > 0.01
    for t, called in [*enumerate(found.up), *enumerate(found.down)]:
        level = 1
        for period, mw in enumerate([*found.normal[:t], called, *[-2] * (5 - t)]):
            level = level * 0.9**hours - hours * (mw + 2 * use[period])
            level = min(level, 2) if period > t else level
            assert -1e-7 <= level <= 2 + 1e-7
        assert level >= 1 - 1e-7


def test_a_leak_that_cannot_be_made_up_is_named():
    unit = attrs.evolve(LOAD, energy_max_mwh=2, energy_initial_mwh=1, self_discharge_per_hour=0.5)
    with pytest.raises(InputError, match=r"load, at the end of period 2: .* reach only 0\.25"):
        best(unit, day_of(use=[1, 1]), 0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shift_hours": 1, "energy_max_mwh": 1}, "shift_hours: the load has a store as well"),
        ({"self_discharge_per_hour": 0.1}, "the load has no store"),
        ({"energy_max_mwh": 1, "self_discharge_per_hour": 5}, "5 is not possible. Give a share"),
        ({"shed_cost": -1}, "shed_cost: -1 is not possible"),
    ],
)
def test_keys_that_do_not_fit_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        attrs.evolve(LOAD, **keys)
