"""A run's tables: what its profit is made of, its periods, and perfect foresight."""

import json

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from weeks import ALONE, battery, date, drawn, on_prices

from derbid.agents import CDG, GivenPrices
from derbid.market import Connection, Revision
from derbid.simulations import FailedDaysError, Horizon, compare, simulate, verify
from derbid.simulations.results.totals import COSTS, REVENUES
from derbid.simulations.runs import foresight


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def foreseen(case):
    days = case.select(None)
    return foresight.perfect_foresight(case, days, days)


def test_a_profit_is_parted_as_by_hand(tmp_path):
    """10 MWh are bought at 20 and 8 sold at 90, beside 2 MWh from an engine."""
    store = battery(mwh=10, energy_initial_mwh=0, discharge_efficiency=0.8, discharge_cost=3)
    units = [store, CDG(name="=engine", p_max_mw=2, energy_cost=50)]
    case = on_prices(units, [20, 90], [20, 90], connection=Connection(import_fee=1, export_fee=2))
    days = simulate(case, out=tmp_path, **ALONE)
    expected = {"energy_revenue": 700, "fees": 30, "wear": 24, "running_cost": 100, "profit": 546}
    expected |= {"imbalance_cost": 0, "throughput_mwh": 8, "cycles": 1}
    assert days.loc[1, list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)
    periods = pd.read_csv(tmp_path / "periods.csv")
    assert periods["start"][3] == "2025-03-02T01:00:00"
    assert periods["delivered_energy_mw"].tolist() == pytest.approx([-10, 10] * 2)
    assert periods["battery.stored_mwh"].tolist() == pytest.approx([10, 0] * 2)
    assert periods["'=engine.p_mw"].tolist() == pytest.approx([0, 2] * 2)
    summary = summary_of(tmp_path)
    assert [unit["power_mw"] for unit in summary["fleet"]] == [10, 2]
    assert (summary["knew"], summary["perfect_foresight_is"]) == ("the day's own prices", "optimum")
    assert summary["perfect_foresight"] == pytest.approx(2 * 546)

    day = tmp_path / str(date(0))
    edited = summary_of(day)
    edited["totals"]["cycles"] = 2
    (day / "summary.json").write_text(json.dumps(edited))
    assert "totals.cycles" in str(verify(case, day).failures)


def test_a_large_fleet_is_summed_by_kind(tmp_path, monkeypatch):
    monkeypatch.setattr(foresight, "_MOST_IN_A_DAY", 40)
    units = [battery(f"b{n}", mw=1, mwh=2) for n in range(21)]
    simulate(on_prices(units, [20, 90], [90, 20]), out=tmp_path, **ALONE)
    assert pd.read_csv(tmp_path / "periods.csv")["ess.p_mw"].tolist() == [-21, 21, 21, -21]
    summary = summary_of(tmp_path)
    assert [(e["units"], e["energy_max_mwh"]) for e in summary["fleet"]] == [(21, 42)]
    assert summary["perfect_foresight"] is None
    assert "come to 42" in summary["perfect_foresight_note"]


def as_one_milp(prices, mwh, drawn_mwh):
    """A battery of 3 MW that keeps 80% each way, and starts and ends half full."""
    count = len(prices)
    eye, zero, past = np.eye(count), np.zeros((count, count)), np.tri(count)
    level, room = np.hstack([0.8 * past, -past / 0.8, zero]), np.r_[[mwh / 2] * (count - 1), 0]
    rows = [
        LinearConstraint(level, -room, room),
        LinearConstraint(np.hstack([eye, zero, -3 * eye]), ub=0),
        LinearConstraint(np.hstack([zero, eye, 3 * eye]), ub=3),
        LinearConstraint(np.repeat([0, 1 / 0.8, 0], count), ub=drawn_mwh),
    ]
    cost, whole = np.r_[prices, -prices, 0 * prices], np.repeat([0, 0, 1], count)
    options = {"mip_rel_gap": 0}
    return -milp(
        cost, constraints=rows, integrality=whole, bounds=Bounds(0, 3), options=options
    ).fun


@pytest.mark.parametrize("block", [12, 1000])
@pytest.mark.parametrize(("seed", "mwh", "cycles"), [(0, 6, None), (1, 90, None), (2, 6, 200)])
def test_perfect_foresight_is_that_of_one_milp(seed, mwh, cycles, block, monkeypatch):
    monkeypatch.setattr(foresight, "_MOST_IN_A_BLOCK", block)
    monkeypatch.setattr(foresight, "_DAYS_AROUND", 3)
    prices = np.random.default_rng(seed).normal(30, 40, (8, 4)).round()
    losses = {"charge_efficiency": 0.8, "discharge_efficiency": 0.8}
    unit = battery(mw=3, mwh=mwh, max_cycles_per_year=cycles, **losses)
    found = foreseen(on_prices([unit], *prices.tolist()))
    best = as_one_milp(prices.ravel(), mwh, cycles * mwh * 8 / 365 if cycles else np.inf)
    assert found.profit >= best - 1e-5
    assert found.kind == "bound" or found.profit == pytest.approx(best)
    assert found.kind == "optimum" or cycles or block < 1000


@pytest.mark.parametrize("block", [12, 1000])
def test_that_of_independent_days_is_the_sum_of_theirs(block, monkeypatch):
    monkeypatch.setattr(foresight, "_MOST_IN_A_BLOCK", block)
    prices = np.random.default_rng(3).normal(10, 40, (8, 4)).round()
    unit = battery(mw=3, mwh=6, charge_efficiency=0.8, discharge_efficiency=0.8)
    found = foreseen(on_prices([unit], *prices.tolist(), horizon=Horizon(carry=False)))
    assert found[:2] == (
        pytest.approx(sum(as_one_milp(day, 6, np.inf) for day in prices)),
        "optimum",
    )


@pytest.mark.parametrize("seed", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (0, 2))])
def test_a_horizon_of_the_whole_run_earns_it_and_no_other_more(seed):
    iso = GivenPrices(energy_price="price", up_price="demand" if seed else None)
    site = Connection(import_max_mw=7, export_max_mw=6, import_fee=3)
    case = attrs.evolve(drawn(seed, "prices", 2, connection=site), iso=iso)
    found = foreseen(case)
    days = simulate(case, gap=0, **ALONE)
    assert days["profit"].sum() == pytest.approx(found.profit, rel=1e-5)
    days = simulate(attrs.evolve(case, horizon=Horizon()), "price-taker+yesterday", **ALONE)
    assert days["profit"].sum() < found.profit
    parts = days[list(REVENUES)].sum(axis=1) - days[list(COSTS)].sum(axis=1)
    assert parts.tolist() == pytest.approx(days["profit"].tolist())


def test_a_battery_that_fades_below_its_final_level_stays_under_the_bound():
    unit = battery(mwh=10, energy_initial_mwh=10, fade_per_cycle=0.02)
    case = on_prices([unit], *[[90, 10]] * 12)
    assert simulate(case, **ALONE)["profit"].sum() <= foreseen(case).profit + 1e-6


def test_it_is_for_the_days_as_they_happened_and_survives_a_resume(tmp_path):
    """The gap is passed over: 10 MWh are bought at 5 and sold at 70."""
    happened = ([5, 5], [np.nan, 0], [70, 70])
    actual = [
        Revision(date=date(n), profiles=pd.DataFrame({"price": p})) for n, p in enumerate(happened)
    ]
    case = on_prices([battery()], [20, 20], [30, 30], [40, 40], ahead=1, actual=actual)
    for _ in range(2):
        with pytest.raises(FailedDaysError):
            compare(case, ["price-taker", "price-taker+yesterday"], out=tmp_path, **ALONE)
        summary = summary_of(tmp_path)
        assert summary["perfect_foresight"] == pytest.approx(650), summary
        assert list(summary["knew"].values()) == ["a forecast", "yesterday's prices"]
