"""Orders, and bids for a day that is not played."""

import json

import attrs
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner
from weeks import ALONE, battery, date, drawn, on_prices

from derbid.agents import GivenPrices
from derbid.market import Bids, Day, EnergySteps, PastDays, Prices
from derbid.market.orders import OrderRules
from derbid.simulations import InputError, Participant, bid, load_case, simulate, verify
from derbid.simulations.cli.commands import app
from derbid.simulations.inputs.coming_days import coming_day

RULES = OrderRules(energy_price_floor=-500, energy_price_cap=4000, curtailment_penalty=10)
HOUR = Day(profiles=pd.DataFrame({"price": [0.0]}))
PAST = "price-taker+yesterday"


def rows(rules, bids):
    return rules.table(bids).drop(columns=["start", "end"]).to_numpy().tolist()


def test_a_site_has_one_curve_and_its_reserve_beside_it():
    """It buys 5 MW beside its reserve, and above -10 its sun makes that a sale of 3 MW."""
    terms = {"flexible_min_mw": -6, "flexible_max_mw": -3, "up_max_mw": 2, "down_max_mw": 1}
    assert rows(RULES, Bids.of(HOUR, inflexible_mw=8, up_offer=7, **terms)) == [
        ["energy", "buy", 5, -10],
        ["energy", "sell", 3, -10],
        ["up", "sell", 2, 7],
        ["down", "sell", 1, 0],
    ]


def test_rounding_trades_less_and_says_what_that_costs():
    rules = attrs.evolve(RULES, lot_mw=0.1, price_tick=0.5, imbalance_premium=0.5)
    bids = Bids.of(HOUR, flexible_min_mw=-0.3, flexible_max_mw=2.38, energy_offer=40.2)
    assert rows(rules, bids) == [["energy", "buy", 0.3, 40], ["energy", "sell", 2.3, 40.5]]
    rounding = rules.rounding(bids, Prices.from_array(np.array([[100.0], [0], [0]])))
    assert rounding == pytest.approx({"mwh": 0.08, "cost": 4})


def test_orders_are_taken_as_the_market_takes_their_bids():
    random, count = np.random.default_rng(0), 60
    day = Day(profiles=pd.DataFrame({"price": random.uniform(-40, 120, count)}))
    iso = GivenPrices(energy_price="price", curtailment_penalty=10).with_defaults([day])
    edges, limits = (np.sort(random.uniform(*x, (4, count)), axis=0) for x in ((-5, 5), (0, 99)))
    bids = Bids.of(
        day.trading(iso.products),
        flexible_min_mw=edges[0],
        flexible_max_mw=edges[3],
        inflexible_mw=random.uniform(0, 4, count),
        energy_offer=limits[0],
        steps=EnergySteps(from_mw=edges[1:3], price=limits[1:3]),
    )
    sold = np.zeros(count)
    for period, _, mw, limit in RULES.orders(bids):
        price = day.profile("price")[period]
        sold[period] += mw * (price > limit if mw > 0 else price < limit)
    assert sold == pytest.approx(iso.clear(bids).award.energy_mw, abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "strategy", "fields"),
    [
        ("prices", PAST, {}),
        pytest.param("zone", PAST, {}, marks=pytest.mark.slow),
        pytest.param("zone", "price-maker", {}, marks=pytest.mark.slow),
        pytest.param(
            "prices", "stochastic", {"uncertainty": PastDays(days=2)}, marks=pytest.mark.slow
        ),
    ],
)
def test_bids_are_those_of_the_run_without_what_it_may_not_see(kind, strategy, fields, tmp_path):
    units = [battery(mw=3, mwh=8, charge_efficiency=0.9, max_cycles_per_year=150)]
    case = drawn(1, kind, 1, units, lengths=(4,) * 5, **fields)
    simulate(case, strategy, out=tmp_path, **ALONE)
    known = case if strategy == "price-maker" else attrs.evolve(case, days=case.days[:2])
    made = bid(known, strategy, after=tmp_path / str(date(1)), **ALONE)
    played = pd.read_csv(tmp_path / str(date(2)) / "bids.csv")
    assert made.bids.to_frame().to_numpy() == pytest.approx(played.to_numpy())
    assert len(made.orders)
    saved = pd.read_csv(tmp_path / str(date(2)) / "orders.csv")
    pd.testing.assert_frame_equal(made.orders, saved)


def price_file(folder, last, zone="Europe/Berlin", keys=""):
    end = pd.Timestamp(last) + pd.Timedelta(days=1)
    times = pd.date_range(end - pd.Timedelta(days=2), end, freq="h", tz=zone, inclusive="left")
    pd.DataFrame({"time": times, "price": 50 + (times.hour - 12) ** 2}).to_csv(
        folder / "p.csv", index=False
    )
    (folder / "case.toml").write_text(
        f'format = 1\ncurrency = "EUR"\nprofiles = {{ file = "p.csv"{keys} }}\n'
        '[market]\nenergy_price = "price"\nlot_mw = 0.3\n[horizon]\nlookahead_days = 1\n'
        '[[ess]]\nname = "b"\ncharge_max_mw = 1\ndischarge_max_mw = 1\nenergy_max_mwh = 2\n'
    )
    return str(folder / "case.toml")


@pytest.mark.parametrize(
    ("last", "zone", "named", "hours", "offset"),
    [
        ("2024-03-30", "Europe/Berlin", False, 23, "+02:00"),
        ("2024-10-26", "Europe/Berlin", False, 25, "+01:00"),
        ("2024-03-30", "Africa/Lagos", True, 24, "+01:00"),
        ("2024-11-02", "America/Chicago", True, 25, "-06:00"),
    ],
)
def test_a_day_without_data_has_its_own_clock(last, zone, named, hours, offset, tmp_path):
    case = load_case(price_file(tmp_path, last, zone, f', timezone = "{zone}"' * named))
    day, note = coming_day(
        case.days, (pd.Timestamp(last) + pd.Timedelta(days=1)).date(), case.timezone
    )
    assert (day.periods, day.starts[-1].isoformat()[11:]) == (hours, f"23:00:00{offset}")
    assert bool(note) != named


def test_the_command_bids_for_the_day_after_a_run(tmp_path):
    file, run, out = price_file(tmp_path, "2024-03-30"), tmp_path / "run", tmp_path / "orders"
    simulate(load_case(file), out=run, **ALONE)
    command = ["bid", file, "--after", str(run), "--strategy", PAST, "--solver", "highs", "--out"]
    done = CliRunner().invoke(app, [*command, str(out)])
    assert done.exit_code == 0, done.output
    orders, summary = (
        pd.read_csv(out / "orders.csv"),
        json.loads((out / "summary.json").read_text()),
    )
    assert set(orders["mw"]) == {0.9}
    assert orders["start"].str.startswith("2024-03-31").all()
    assert (summary["lookahead_days"], summary["rounding"]["mwh"]) == (
        1,
        pytest.approx(0.1 * len(orders)),
    )
    saved = run / "2024-03-30" / "orders.csv"
    saved.write_text(saved.read_text().replace("0.9", "1.2", 1))
    assert "orders.csv" in str(verify(load_case(file), run).failures)
    assert "it holds a result" in CliRunner().invoke(app, [*command, str(run)]).output


def test_a_wrong_folder_or_day_is_refused(tmp_path):
    days = [[20, 90]] * 2
    case = on_prices([battery()], *days)
    simulate(case, out=tmp_path, **ALONE)
    for other, strategy, day, words in (
        (case, PAST, date(3), "--after.*ends on 2025-03-02.*Bid for 2025-03-03"),
        (case, PAST, "soon", "--day.*no date"),
        (case, "price-maker", date(2), "no 'price' for all of 2025-03-03.*Add a forecast"),
        (on_prices([battery(mw=11)], *days), PAST, None, "--after.*not a result of this case"),
        (on_prices([battery()], [20, 90], [30, 90]), PAST, None, "--after.*not a result of this"),
    ):
        with pytest.raises(InputError, match=words):
            bid(other, strategy, day=day, after=tmp_path, **ALONE)


@pytest.mark.slow
def test_each_of_several_aggregators_goes_on_from_its_own_state(tmp_path):
    alone = drawn(2, "zone", 1, [battery()], lengths=(4,) * 3)
    rivals = [Participant(name=name, aggregator=alone.aggregator, strategy=PAST) for name in "ab"]
    case = attrs.evolve(alone, aggregator=None, aggregators=rivals)
    simulate(case, days=f":{date(1)}", out=tmp_path / "run", **ALONE)
    made = bid(case, after=tmp_path / "run", out=tmp_path / "orders", **ALONE)
    for name in "ab":
        last = json.loads((tmp_path / "run" / name / str(date(1)) / "summary.json").read_text())
        assert made[name].state == last["state"]["end"]
        assert (tmp_path / "orders" / name / "orders.csv").is_file()


def test_yesterdays_prices_must_be_known():
    with pytest.raises(InputError, match=f"prices of {date(4)}, which the case lacks"):
        bid(on_prices([battery()], [10] * 24), "price-taker+yesterday", day=date(5), **ALONE)
