"""Storage's further keys and the EV fleet: hand calculations, and calls of reserve played out."""

import attrs
import numpy as np
import pytest
from portfolio import best, day_of

from derbid.agents import ESS, EVFleet
from derbid.grid import InputError

BATTERY = ESS(name="battery", charge_max_mw=1, discharge_max_mw=1, energy_max_mwh=1)
VANS = EVFleet(name="vans", profile="home", charge_max_mw=1, energy_max_mwh=2, trip_mwh=1.5)


@pytest.mark.parametrize(
    ("keys", "profit"),
    [
        ({}, -0.5 * 10 + 100 - 20 + 0.5 * 90),
        ({"energy_final_mwh": 0}, -0.5 * 10 + 100 - 20 + 90),
        ({"energy_final_mwh": 1}, -0.5 * 10 + 100 - 20),
        ({"max_cycles_per_day": 1}, -0.5 * 10 + 100 - 0.5 * 20),
        ({"max_cycles_per_day": 0}, 0),
        ({"self_discharge_per_hour": 0.1}, -0.55 * 10 + 0.9 * 100 - 20 + 0.4 * 90),
    ],
)
def test_storage_on_two_peaks(keys, profit):
    prices = [10, 100, 20, 90]
    found = best(attrs.evolve(BATTERY, **keys), day_of(price=prices), prices)
    assert found.profit == pytest.approx(profit)


def test_self_discharge_compounds_over_a_long_period():
    unit = attrs.evolve(BATTERY, self_discharge_per_hour=0.1)
    assert best(unit, day_of(2.0, price=[1]), [1]).profit == pytest.approx(-0.5 * (1 - 0.81))


@pytest.mark.parametrize(
    ("keys", "output"),
    [
        ({}, [0, -1, 0, -0.5, 0]),
        ({"charge_efficiency": 0.8}, [-0.25, -1, 0, -0.625, 0]),
        ({"energy_departure_mwh": 1.5, "energy_initial_mwh": 1}, [0, -0.5, 0, -1, 0]),
        ({"discharge_max_mw": 1}, [0, -1, 0, -1, 0.5]),
    ],
)
def test_vans_charge_in_the_cheapest_connected_hours(keys, output):
    day = day_of(home=[1, 1, 0, 1, 1])
    found = best(attrs.evolve(VANS, **keys), day, [30, 20, 1, 10, 50])
    assert found.normal == pytest.approx(output)


def test_only_the_connected_share_charges_and_takes_its_charge_along():
    # Half leave with 1 MWh and come back with 0.25. The day's 0.75 MWh are bought at 10, then 20.
    found = best(VANS, day_of(home=[1, 0.5, 1]), [20, 10, 50])
    assert found.normal == pytest.approx([-0.25, -0.5, 0])
    assert found.stored == pytest.approx([1.25, 0.75, 1])


def test_reserve_is_what_the_hours_before_departure_can_make_up():
    unit = attrs.evolve(VANS, energy_initial_mwh=0.25)
    found = best(unit, day_of(home=[1, 1, 0]), [10, 11, 0], up=5)
    assert found.normal == pytest.approx([-1, -0.75, 0])
    assert found.up - found.normal == pytest.approx([0.25, 0, 0])


def inflow(unit, output_mw):
    return -output_mw * (unit.charge_efficiency if output_mw < 0 else 1 / unit.discharge_efficiency)


def vans_cope(unit, day, outputs):
    """Whether some way on from these first outputs meets each departure and the day's end."""
    home, hours, due = day.profile("home"), day.period_hours, unit.energy_departure_mwh
    charge = np.full(2, unit.energy_initial_mwh * home[0])  # the least and the most it can hold
    for t, (now, then) in enumerate(zip(home, [*home[1:], home[-1]], strict=True)):
        ends = np.array([unit.discharge_max_mw, -unit.charge_max_mw]) * now
        if t < len(outputs):
            if not ends[1] - 1e-7 <= outputs[t] <= ends[0] + 1e-7:
                return False
            ends[:] = outputs[t]
        charge += hours * np.array([inflow(unit, mw) for mw in ends]) - due * max(now - then, 0)
        least, most = np.array([unit.energy_min_mwh, unit.energy_max_mwh]) * min(now, then)
        if charge[1] < least - 1e-7 or charge[0] > most + 1e-7:
            return False
        charge = charge.clip(least, most) + (due - unit.trip_mwh) * max(then - now, 0)
    return charge[1] >= unit.energy_initial_mwh * home[-1] - 1e-7


def random_prices(rng, periods):
    return rng.uniform(-20, 100, periods), *rng.uniform(1, 60, (2, periods))


@pytest.mark.parametrize("seed", range(40))
def test_vans_survive_any_one_call_and_no_larger_one(seed):
    rng = np.random.default_rng(seed)
    hours = rng.choice([1 / 12, 1, 2])
    day = day_of(hours, home=[1, *rng.choice([0, 0.3, 0.8, 1, 1], 6), 1])
    unit = attrs.evolve(
        VANS,
        charge_max_mw=rng.uniform(0.6, 1.6) / hours,
        discharge_max_mw=rng.choice([0, 0.7]) / hours,
        energy_min_mwh=0.2,
        energy_departure_mwh=rng.choice([1.4, 2]),
        trip_mwh=rng.uniform(0.2, 1),
        charge_efficiency=0.9,
        discharge_efficiency=0.85,
    )
    if not vans_cope(unit, day, []):
        with pytest.raises(InputError, match="vans, at the end of period"):
            best(unit, day, 0)
        return
    found = best(unit, day, *random_prices(rng, day.periods))
    assert vans_cope(unit, day, found.normal)
    for t in range(day.periods):
        for called, more in ((found.up[t], 1e-3), (found.down[t], -1e-3)):
            assert vans_cope(unit, day, [*found.normal[:t], called])
            if more > 0 or not unit.discharge_max_mw or unit.energy_departure_mwh == 2:
                assert not vans_cope(unit, day, [*found.normal[:t], called + more / hours])


@pytest.mark.parametrize("seed", range(20))
def test_storage_survives_any_one_call(seed):
    rng = np.random.default_rng(seed)
    hours = rng.choice([1 / 12, 1, 2])
    unit = attrs.evolve(
        BATTERY,
        charge_max_mw=0.4 / hours,
        discharge_max_mw=0.6 / hours,
        energy_min_mwh=0.1,
        energy_final_mwh=rng.uniform(0.2, 1),
        self_discharge_per_hour=rng.uniform(0, 0.05),
        max_cycles_per_day=rng.uniform(0.4, 1.5),
        charge_efficiency=0.9,
        discharge_efficiency=0.85,
    )
    found = best(unit, day_of(hours, price=np.zeros(6)), *random_prices(rng, 6))
    assert found.stored[-1] == pytest.approx(unit.energy_final_mwh)
    assert (found.up - found.normal).max() > 0.01
    for t, called in [*enumerate(found.up), *enumerate(found.down)]:
        level, drawn = unit.energy_initial_mwh, 0
        for period, mw in enumerate([*found.normal[:t], called, *[-unit.charge_max_mw] * (5 - t)]):
            level = level * (1 - unit.self_discharge_per_hour) ** hours + hours * inflow(unit, mw)
            level = min(level, 1) if period > t else level
            drawn += hours * max(-inflow(unit, mw), 0)
            assert 0.1 - 1e-7 <= level <= 1 + 1e-7
        assert level >= unit.energy_final_mwh - 1e-7
        assert drawn <= 0.9 * unit.max_cycles_per_day + 1e-7


@pytest.mark.parametrize(
    ("unit", "keys", "message"),
    [
        (VANS, {"charge_max_mw": 0.4}, "period 2: it must then hold 2 MWh, but can reach only 1.8"),
        (
            VANS,
            {"energy_departure_mwh": 1.5, "energy_initial_mwh": 2},
            "period 2: it may then hold 1.5 MWh, but cannot get below 2",
        ),
        (BATTERY, {"charge_max_mw": 0.1, "energy_final_mwh": 1}, "period 4: .* only 0.9"),
        (BATTERY, {"charge_max_mw": 0, "self_discharge_per_hour": 0.5}, "period 4: .* 0.03125"),
        (
            BATTERY,
            {"energy_final_mwh": 0, "max_cycles_per_day": 0.25},
            "period 4: it must have given 0.5 MWh, but may give 0.25",
        ),
    ],
)
def test_an_impossible_duty_names_the_unit_and_the_period(unit, keys, message):
    with pytest.raises(InputError, match=f"{unit.name}, at the end of {message}"):
        best(attrs.evolve(unit, **keys), day_of(home=[1, 1, 0, 1]), 0)


def test_a_duty_that_takes_every_connected_minute_is_possible():
    day = day_of(1 / 12, home=[0.7] * 12 + [0])
    assert best(VANS, day, 1).normal == pytest.approx([-0.7] * 12 + [0])
