"""Days that turn out so that the units, dispatched on the forecast, cannot keep their duties."""

import attrs
import numpy as np
import pandas as pd
import pytest
from weeks import ALONE, PRICES

from derbid.agents import (
    CDG,
    ESS,
    Aggregator,
    EVFleet,
    FlexibleLoad,
    Unit,
    UnitVariables,
    Wind,
)
from derbid.market import Connection, Day, GivenRealisations, PastDays, Revision
from derbid.simulations import Case, load_case, play, simulate, stress, verify

VANS = EVFleet(
    name="vans",
    profile="home",
    charge_max_mw=8,
    energy_max_mwh=10,
    trip_mwh=3,
    energy_initial_mwh=7,
)
SLOW_VANS = attrs.evolve(VANS, charge_max_mw=1)
BATTERY = ESS(name="battery", charge_max_mw=10, discharge_max_mw=10, energy_max_mwh=20)
PUMP = FlexibleLoad(name="pump", capacity_mw=6, profile="use", shift_hours=2)
TANK = FlexibleLoad(name="tank", capacity_mw=6, profile="use", energy_max_mwh=8)
ENGINE = CDG(name="engine", p_max_mw=10, ramp_mw_per_hour=2)
LIMITED = Connection(export_max_mw="room", import_max_mw="room")


@attrs.frozen(kw_only=True)
class Mill(Unit):
    """It must draw 6 MWh a day, at up to 4 MW times a profile."""

    def constrain(self, model, day):
        drawn = model.addMVar(day.periods, ub=4 * day.profile("use"))
        model.addConstr(drawn.sum() == 6)
        return UnitVariables(
            normal_mw=-drawn, up_mw=-drawn, down_mw=-drawn, hourly_cost=0 * drawn, lowest_mw=-4
        )


def table(columns):
    return pd.DataFrame(columns, dtype=float)


def case_of(units, forecast, actual, iso=PRICES, **more):
    return Case(
        name="x",
        currency="EUR",
        days=[Day(profiles=table(forecast))],
        aggregator=Aggregator(units=units),
        iso=iso,
        actual=[Revision(profiles=table(actual))],
        **more,
    )


def early_vans():
    """They plan to buy 3 MWh at 10, but have left by then."""
    return case_of(
        [VANS], {"price": [90, 10, 50, 50], "home": [1, 1, 0, 1]}, {"home": [1, 0, 0, 1]}
    )


def test_vehicles_that_leave_early_take_the_charge_that_they_have(tmp_path):
    """The 3 MWh are sold back at 5, and the vans' lack of them is charged at 1.5 x 90."""
    case = early_vans()
    played = play(case, "price-taker", **ALONE)
    assert played.schedule.stored_mwh["vans"] == pytest.approx([7, 0, 0, 7])
    assert played.schedule.missed_mwh["vans"] == pytest.approx([3, 0, 0, 0])
    assert played.profit == pytest.approx(-30 + 3 * 5 - 3 * 135)
    assert any("vans missed duties by 3 MWh" in note for note in played.notes)
    assert verify(case, played).passed
    assert verify(case, played.save(tmp_path)).passed
    schedule = pd.read_csv(tmp_path / "schedule.csv")
    for forged in (schedule.assign(missed_mwh=0), schedule.drop(columns="missed_mwh")):
        forged.to_csv(tmp_path / "schedule.csv", index=False)
        assert not verify(case, tmp_path).passed


def test_regret_is_against_bids_that_keep_the_duty():
    """Knowing the day, the vans would have bought their 3 MWh at 90."""
    played = play(early_vans(), "price-taker", regret=True, **ALONE)
    assert (played.regret, played.regret_bound) == pytest.approx((420 - 270, 420 - 270))


def test_stress_counts_what_is_missed(tmp_path):
    case = early_vans()
    either = GivenRealisations(revisions=[*case.actual, Revision(profiles=case.day().profiles)])
    case = attrs.evolve(case, actual=(), uncertainty=either)
    found = stress(case, play(case, "price-taker", **ALONE), **ALONE)
    assert found.mean == pytest.approx((-420 - 30) / 2)
    assert [found.summary()[key] for key in ("missed_mwh", "misses_duty")] == [1.5, 0.5]


@pytest.mark.parametrize(
    ("unit", "forecast", "actual", "site", "missed"),
    [
        (PUMP, {"price": [10, 50, 50], "use": [0, 0, 0.5]}, {"use": [0, 0, 0]}, None, [0, 0, -3]),
        (PUMP, {"price": [90, 90, 10], "use": [0.5, 0, 0]}, {"use": [0.5, 0, 1]}, None, [0, 0, 3]),
        (BATTERY, {"price": [90, 10], "room": [9, 9]}, {"room": [9, 4]}, LIMITED, [0, 5]),
        (ENGINE, {"price": [90, 90], "room": [9, 9]}, {"room": [9, 4]}, LIMITED, [0, -3]),
        (VANS, {"price": [50] * 2, "home": [1, 1]}, {"home": [1, 0]}, None, [3, 0]),
        (SLOW_VANS, {"price": [50] * 2, "home": [1, 1]}, {"home": [1, 0]}, None, [3, 0]),
    ],
    ids=["drawn ahead", "behind", "final level", "ramp", "departure", "beyond foresight"],
)  # fmt: skip
def test_a_duty_is_missed_as_it_falls_due_and_by_no_more_than_it_must(
    unit, forecast, actual, site, missed, tmp_path
):
    case = case_of([unit], forecast, actual, connection=site or Connection())
    played = play(case, "price-taker", **ALONE)
    assert played.schedule.missed_mwh[unit.name] == pytest.approx(missed, abs=1e-6)
    assert verify(case, played.save(tmp_path)).passed


def test_a_run_goes_on_from_a_missed_duty_and_its_totals_add_up(tmp_path):
    dates = [each.date() for each in pd.date_range("2024-05-01", periods=2)]
    forecast, actual = {"price": [90, 10], "room": [9, 9]}, table({"room": [9, 4]})
    case = attrs.evolve(
        case_of([BATTERY], forecast, actual, connection=LIMITED),
        days=[Day(profiles=table(forecast), date=date) for date in dates],
        actual=[Revision(profiles=actual, date=date) for date in dates],
    )
    days = simulate(case, "price-taker", out=tmp_path, **ALONE)
    assert days["missed_mwh"].tolist() == pytest.approx([5, 5])
    assert days["running_cost"].tolist() == pytest.approx([5 * 135] * 2)
    assert days["profit"].tolist() == pytest.approx([9 * 80 + 5 * 5 - 5 * 135] * 2)
    assert verify(case, tmp_path).passed


def test_one_who_bids_from_past_days_does_not_know_this_one(tmp_path):
    """Yesterday's vans stayed for the cheap hour. Today's do not, and the fee is not saved."""
    prices, dates = [90, 10, 50, 50], [x.date() for x in pd.date_range("2024-05-01", periods=2)]
    days = [
        Day(profiles=table({"price": prices, "home": home}), date=date)
        for home, date in zip(([1, 1, 0, 1], [1, 0, 0, 1]), dates, strict=True)
    ]
    changes = {"uncertainty": PastDays(days=1), "connection": Connection(import_fee=2)}
    case = attrs.evolve(early_vans(), days=days, actual=(), **changes)
    played = play(case, "stochastic", day=dates[1], **ALONE)
    assert played.schedule.missed_mwh["vans"] == pytest.approx([3, 0, 0, 0])
    assert played.profit == pytest.approx(-30 + 3 * 5 - 3 * 137)
    assert verify(case, played.save(tmp_path)).passed


WIND = Wind(name="wind", capacity_mw=5, profile="use")
SITES = {
    "vehicles": ([attrs.evolve(VANS, discharge_max_mw=4, charge_efficiency=0.9)], Connection()),
    "shifted": ([attrs.evolve(PUMP, shift_hours=1.5), WIND], Connection()),
    "stored": ([attrs.evolve(TANK, self_discharge_per_hour=0.05, shed_cost=300)], LIMITED),
    "battery": ([attrs.evolve(BATTERY, energy_final_mwh=15, charge_efficiency=0.9)], LIMITED),
    "generator": ([attrs.evolve(ENGINE, p_min_mw=3, start_cost=9, min_up_hours=3)], LIMITED),
    "a user's": ([Mill(name="mill")], Connection()),
    "all": ([VANS, PUMP, BATTERY, ENGINE, WIND], LIMITED),
}


def scrambled_days(site, seed):
    """Two days that are alike up to some period, and how many periods that is."""
    random, (units, connection) = np.random.default_rng(seed), SITES[site]

    def drawn(least_room):
        home = np.r_[1, random.choice([0, 0.5, 1], 4), 1]
        return table(
            {"home": home, "use": random.random(6), "room": random.uniform(least_room, 9, 6)}
        )

    forecast = drawn(7).assign(price=random.uniform(-10, 90, 6), up=random.uniform(0, 9, 6))
    iso = attrs.evolve(PRICES, up_price="up", down_price="up") if seed % 2 else PRICES
    actual, seen = drawn(0), int(random.integers(1, 5))
    for each in (actual, pd.concat([actual[:seen], drawn(0)[seen:]])):
        case = case_of(units, forecast, each.to_dict("list"), iso, connection=connection)
        yield play(case, "price-taker", **ALONE).schedule, seen


@pytest.mark.parametrize(
    "site", [*list(SITES)[:3], *(pytest.param(s, marks=pytest.mark.slow) for s in list(SITES)[3:])]
)
def test_later_actual_data_change_nothing_that_is_past(site):
    """Days are drawn until a duty has been missed with reserve, and without."""
    missing = set()
    for seed in range(40):
        (first, seen), (second, _) = scrambled_days(site, seed)
        assert first.p_mw[..., :seen] == pytest.approx(second.p_mw[..., :seen], abs=1e-6)
        for name, stored in first.stored_mwh.items():
            assert stored[:seen] == pytest.approx(second.stored_mwh[name][:seen], abs=1e-6)
        missing |= {seed % 2} if first.all_missed_mwh or second.all_missed_mwh else set()
        if len(missing) == 2:
            return
    pytest.fail("No day missed a duty")


@pytest.mark.slow
def test_a_duty_is_missed_under_the_feeders_check(tmp_path):
    tiny = load_case("tiny")
    vans = attrs.evolve(VANS, bus=tiny.aggregator.units[0].bus, energy_initial_mwh=9.5)
    day = attrs.evolve(tiny.day(), profiles=tiny.day().profiles.assign(home=1.0))
    case = attrs.evolve(
        tiny,
        aggregator=Aggregator(units=[*tiny.aggregator.units, attrs.evolve(vans, charge_max_mw=0)]),
        days=[day],
        actual=[Revision(date=day.date, profiles=table({"home": [1, 0]}))],
    )
    played = play(case, "price-taker", gap=0.05, **ALONE)
    assert played.schedule.all_missed_mwh == pytest.approx(0.5)
    assert played.security_check
    assert verify(case, played.save(tmp_path)).passed
