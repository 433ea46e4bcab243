"""Each kind of unit in whole days: the methods agree, and a tampered schedule does not verify."""

import functools

import attrs
import numpy as np
import pytest
from portfolio import HOME, UNITS, USE

from builders import random_case, solved
from derbid.agents import PV, Aggregator, Wind
from derbid.simulations import play, verify


def case_with(seed, *units):
    """A seeded market and feeder, with the units at the bus of its own generator."""
    case = random_case(seed, periods=3, market="plain", units=("cdg",), plain_feeder=True)
    [own], day = case.aggregator.units, case.day()
    day = attrs.evolve(day, profiles=day.profiles.assign(home=HOME, use=USE))
    placed = [attrs.evolve(unit, bus=own.bus) for unit in units]
    return attrs.evolve(case, days=(day,), aggregator=Aggregator(units=placed))


@pytest.mark.parametrize(
    ("seed", "names"),
    [
        (0, ["committed", "vans"]),
        *(
            pytest.param(seed, names, marks=pytest.mark.slow)
            for seed, names in enumerate(
                [["ramped", "pumps"], ["committed", "battery", "wind"], ["ramped", "heat", "vans"]],
                start=1,
            )
        ),
    ],
)
def test_the_default_method_agrees_with_the_exact_one(seed, names):
    case = case_with(seed, *(UNITS[name] for name in names))
    exact, default = solved(case, method="a-rbrd", gap=1e-4), solved(case, gap=1e-3)
    assert default.bound >= exact.profit - 1e-6
    assert exact.bound >= default.profit - 1e-6
    assert default.profit == pytest.approx(exact.profit, rel=1.1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), [(4, "battery"), (5, "vans"), (6, "pumps"), (7, "heat")])
def test_periods_that_share_levels_and_ramps_are_solved_apart(seed, name):
    case = case_with(seed, attrs.evolve(UNITS["ramped"], start_cost=None), UNITS[name])
    exact, default = solved(case, method="a-rbrd", gap=1e-4), solved(case, gap=1e-3)
    assert not [note for note in default.notes if "coupled" in note]
    assert default.bound >= exact.profit - 1e-6
    assert default.profit == pytest.approx(exact.profit, rel=1.1e-3)


def test_wind_earns_what_pv_would_under_its_own_heading():
    wind, pv = (
        solved(case_with(0, kind(**attrs.asdict(UNITS["wind"], recurse=False))), security=False)
        for kind in (Wind, PV)
    )
    assert wind.breakdown.loc["wind", "profit"] == pytest.approx(pv.breakdown.loc["pv", "profit"])


@functools.cache
def played_alone(name):
    case = case_with(0, UNITS[name])
    return case, play(case, security=False, workers=1)


def unit_failures(name, outputs, stored=None):
    """What verification finds wrong with a schedule in the unit's own limits alone."""
    case, played = played_alone(name)
    p_mw = np.broadcast_to(np.array(outputs, float), (1, 3, 3))
    levels = {} if stored is None else {name: np.array(stored, float)}
    schedule = attrs.evolve(played.schedule, p_mw=p_mw, stored_mwh=levels)
    found = verify(case, attrs.evolve(played, schedule=schedule))
    return [failure for failure in found.failures if failure.check == "units"], found


@pytest.mark.parametrize(
    ("name", "sound", "broken"),
    [
        ("committed", [[0, 0, 1]], [[0, 1, 0]]),
        ("committed", [[1, 0.6, 1]], [[1, 0.5, 1]]),
        ("committed", [[[0, 1, 1], [0, 2, 1], [0, 1, 1]]], [[[0, 1, 1], [1, 1, 1], [0, 1, 1]]]),
        ("ramped", [[0.7, 1.4, 0.7]], [[0.7, 1.4, 0.6]]),
        ("wind", [[0.7, 0.3, 0.6]], [[0.7, 0.5, 0.6]]),
        (
            "battery",
            [[0.1, -0.3, 0.039156], [0.39, 0.6522, 0.6]],
            [[0.25, -0.5, 0.071496], [0.24, 0.6852, 0.6]],
        ),
        ("vans", [[-0.2, 0, -0.3], [0.68, 0.08, 0.53]], [[0, 0, -0.5], [0.5, -0.1, 0.53]]),
        ("pumps", [[0, -0.54, -0.3], [-0.36, 0, 0]], [[0, -0.3, -0.54], [-0.36, -0.24, 0]]),
        (
            "heat",
            [[-0.39, -0.21, -0.33], [0.3, 0.3, 0.3]],
            [[-0.36, -0.18, -0.3], [0.3, 0.3, 0.3]],
        ),
    ],
)
def test_a_tampered_schedule_fails(name, sound, broken):
    assert not unit_failures(name, *sound)[0]
    assert unit_failures(name, *broken)[0]


@pytest.mark.parametrize(
    ("name", "schedule", "cost"),
    [
        ("ramped", [[0, 0, 0]], 0),
        ("ramped", [[0.5, 0, 0.5]], 150 + 25),
        ("ramped", [[[0, 0, 0], [0, 0.5, 0], [0, 0, 0]]], 25),
        ("committed", [[1, 1, 0]], 2 * 180 + 40),
        ("pumps", [[0, -0.54, -0.3], [-0.36, 0, 0]], 0),
        ("pumps", [[0, -0.18, -0.3], [0, 0, 0]], 0.36 * 250),
    ],
)
def test_hidden_states_are_costed_from_the_schedule(name, schedule, cost):
    failures, found = unit_failures(name, *schedule)
    normal = np.broadcast_to(schedule[0], (3, 3))[0]
    assert not failures
    revenue = normal @ found.clearing.prices.energy
    assert found.profit_by_unit.loc[name, "energy"] == pytest.approx(revenue - cost)
