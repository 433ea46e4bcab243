"""Case files of given prices and of one zone, against enumeration and the merit order."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest

from derbid.grid import InputError
from derbid.market import Bids
from derbid.simulations import copy_case, load_case, solve
from published import PUBLISHED, needs_published_data

ZONE = 'offers = "offers.csv"\ndemand = "mw"'
PRICES = 'energy_price = "mw"'
OFFERS = "p_max_mw,energy_price\n60,-5\n50,40\n"
DAY = pd.DataFrame({"period": [1, 2], "mw": [50, 80]})


def battery(mw=1, mwh=2, efficiency=1):
    sizes = f"charge_max_mw = {mw}\ndischarge_max_mw = {mw}\nenergy_max_mwh = {mwh}\n"
    losses = f"charge_efficiency = {efficiency}\ndischarge_efficiency = {efficiency}\n"
    return f'[[ess]]\nname = "b"\n{sizes}{losses}'


def load(folder, market, profiles=DAY, offers=OFFERS, units=None, head=""):
    text = f'format = 1\ncurrency = "EUR"\n{head}\n[market]\n{market}\n{units or battery()}'
    (folder / "north.toml").write_text(text)
    (folder / "offers.csv").write_text(
        offers if isinstance(offers, str) else offers.to_csv(index=False)
    )
    return load_case(folder / "north.toml", profiles=profiles)


def prices(case):
    return [p for day in case.days for p in case.iso.clear(Bids.of(day)).prices.energy]


def merit_price(steps, demand):
    """The lowest price at which supply at or below it covers the demand above it."""
    sells, buys = (steps[steps["side"] == side] for side in ("sell", "buy"))
    return min(
        price
        for price in steps["energy_price"]
        if sells["p_max_mw"][sells["energy_price"] <= price].sum()
        >= demand + buys["p_max_mw"][buys["energy_price"] > price].sum()
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_batterys_profit_is_the_best_of_all_schedules(tmp_path, seed):
    """Without losses and with whole sizes, some best schedule moves whole MWh."""
    price = np.random.default_rng(seed).uniform(-40, 120, 6).round(2)
    moves = np.array(list(itertools.product(range(-2, 3), repeat=6)))
    level = 2 - moves.cumsum(axis=1)
    possible = ((level >= 0) & (level <= 4)).all(axis=1) & (level[:, -1] == 2)
    day = pd.DataFrame({"period": range(1, 7), "mw": price})
    case = load(tmp_path, PRICES, day, units=battery(2, 4))
    assert solve(case, gap=1e-7, workers=1).profit == pytest.approx((moves[possible] @ price).max())


def test_a_battery_on_a_feeder_takes_given_prices(tiny):
    text = tiny.path.read_text()
    feeder = text[text.index("[feeder]") : text.index("[[cdg]]")]
    units = feeder + battery(0.1, 0.2) + "bus = 2"
    day = pd.DataFrame({"period": [1, 2], "mw": [10, 110], "feeder_load": 0.3})
    case = load(tiny.path.parent, PRICES, day, units=units)
    assert case.dso.network.buses.shape[0] == 5
    assert solve(case, gap=1e-7, workers=1).profit == pytest.approx(0.1 * (110 - 10))


@pytest.mark.parametrize("timing", ["period", "time", "time in UTC", "date and period"])
def test_a_zones_price_is_the_merit_orders(tmp_path, timing):
    random = np.random.default_rng(7)
    times = pd.date_range(
        "2024-05-01 22:00", periods=2 if timing == "period" else 4, freq="h", tz="CET"
    )
    demand = random.uniform(20, 90, len(times)).round(3)
    at = np.repeat(range(len(times)), 30)
    steps = pd.DataFrame(
        {
            "side": random.choice(["sell", "sell", "buy"], len(at)),
            "p_max_mw": random.uniform(5, 20, len(at)).round(2),
            "energy_price": random.uniform(-100, 200, len(at)).round(2),
        }
    )
    when = {
        "period": {"period": at + 1},
        "time": {"time": times[at].strftime("%d/%m/%y %H:%M")},
        "time in UTC": {"time": times[at].tz_convert("UTC")},
        "date and period": {"date": times[at].date, "period": at % 2 + 1},
    }[timing]
    case = load(tmp_path, ZONE, pd.DataFrame({"mw": demand}, times), steps.assign(**when))
    assert prices(case) == pytest.approx(
        [merit_price(steps[at == n], mw) for n, mw in enumerate(demand)]
    )


@pytest.mark.parametrize(
    "column", [[1, 2], ["00:00", "01:00"], ["2024-05-01 00:00", "2024-05-01 01:00"]]
)
def test_a_zone_of_buyers_and_sellers_needs_no_profiles(tmp_path, column):
    header = f"{'period' if column[0] == 1 else 'time'},side,p_max_mw,energy_price\n"
    rows = f",,60,-5\n,SELL,50,40\n{column[0]},buy,50,90\n{column[1]},buy,80,90\n"
    assert prices(load(tmp_path, 'offers = "offers.csv"', None, header + rows)) == [-5, 40]


def test_a_time_of_day_holds_twice_where_the_clocks_go_back(tmp_path):
    times = pd.date_range("2024-10-26", periods=49, freq="h", tz="Europe/Berlin")
    offers = "time,p_max_mw,energy_price\n,99,40\n02:00,99,7\n"
    case = load(tmp_path, ZONE, pd.DataFrame({"mw": 50}, times), offers)
    assert prices(case) == [7 if time.hour == 2 else 40 for time in times]
    with pytest.raises(InputError, match="row 3, column time: 2024-10-27 02:00:00 comes twice"):
        load(
            tmp_path, ZONE, pd.DataFrame({"mw": 50}, times), offers.replace("02:", "2024-10-27 02:")
        )


def test_defaults_are_listed(tmp_path):
    case = load(
        tmp_path, ZONE, pd.DataFrame({"mw": 50}, pd.date_range("2024", periods=96, freq="15min"))
    )
    assert (case.name, case.dso, case.iso.products, case.warnings) == (
        "north",
        None,
        ("energy",),
        (),
    )
    told = " ".join(case.defaults)
    for default in ("period_hours is 0.25", "cap is 40", "floor is -5", "energy_initial_mwh = 1"):
        assert default in told
    assert load_case("tiny").defaults == ()


def test_a_network_without_a_feeder_names_its_bus(tiny):
    text = tiny.path.read_text()
    feeder = text[text.index("[feeder]") : text.index("[[cdg]]")]
    tiny.replace(feeder, "")
    assert tiny.faults() == ["case.toml: market.connects_at: it is missing. Add it."]
    tiny.replace("[market]", "[market]\nconnects_at = 2\noffer_floor = -20")
    case = tiny.load()
    assert (case.dso, case.iso.connects_at, case.iso.lowest_offer) == (None, 2, -20)


@pytest.mark.parametrize(
    ("market", "offers", "message"),
    [
        ("", OFFERS, "market: it does not say where prices come from"),
        (PRICES + '\ndemand = "mw"', OFFERS, "market.demand: it has no effect where prices are"),
        (PRICES + '\noffers = "offers.csv"', OFFERS, "market.offers: it has no effect where"),
        (ZONE + '\nup_price = "mw"', OFFERS, "market.up_price: it has no effect in a price zone"),
        (ZONE + "\nconnects_at = 1", OFFERS, "only with a network"),
        (ZONE + '\nup_requirement = "mw"', OFFERS, "market.reserve_price_cap: it is missing"),
        ('demand = "mw"', OFFERS, "market.offers: it is missing"),
        ('offers = "offers.csv"', OFFERS, "market.demand: nobody buys"),
        (ZONE + "\nenergy_price_floor = 0", OFFERS, "row 2, column energy_price: -5 is not"),
        (ZONE, "side,p_max_mw,energy_price\nask,1,1", "row 2, column side: 'ask' is unknown"),
        (ZONE, "period,p_max_mw,energy_price\n3,1,1", "row 2, column period: there is no period 3"),
        (ZONE, "period,p_max_mw,energy_price\n0,1,1", "row 2, column period: 0 is not possible"),
        (ZONE, "time,p_max_mw,energy_price\n00:30,1,1", "no period of 1 h starts at 00:30"),
        (ZONE, "time,p_max_mw,energy_price\n2024-01-01,1,1", "the profiles have no dates"),
        (ZONE, "up_max_mw,up_price,p_max_mw,energy_price\n1,,1,1", "up_price: the cell is empty"),
    ],
)
def test_one_mistake_gives_one_message(tmp_path, market, offers, message):
    with pytest.raises(InputError, match=re.escape(message)) as raised:
        load(tmp_path, market, offers=offers)
    assert len(raised.value.problems) == 1


@pytest.mark.parametrize(
    ("market", "changes", "message"),
    [
        (PRICES, {"profiles": DAY.assign(mw=0.08)}, "a price per kWh needs the key scale"),
        (ZONE, {"profiles": DAY.assign(mw=0.8)}, "demand given as a share or in GW"),
        (ZONE, {"profiles": DAY.assign(mw=[50, 111])}, "fall short of demand in period 2"),
        (ZONE, {"units": battery(1000)}, "charge_max_mw of b is 1000"),
        (ZONE + '\nup_requirement = "mw"\nreserve_price_cap = 9', {}, "no offer has up_max_mw"),
    ],
)
def test_likely_mistakes_are_warned_of(tmp_path, market, changes, message):
    [warning] = load(tmp_path, market, **changes).warnings
    assert message in warning


@pytest.mark.parametrize(("name", "days"), [("battery", 7), ("zone", 3)])
def test_starters_load_with_no_warning_and_earn_something(tmp_path, name, days):
    case = load_case(copy_case(name, tmp_path / "mine"))
    assert (case.name, len(case.days), case.warnings) == ("mine", days, ())
    assert solve(case, day=case.days[0].date, workers=1).profit > 0


@pytest.mark.slow
@needs_published_data
def test_a_battery_on_german_prices(tmp_path):
    """The profits are those of an independent MILP, to the cent. 31 March has 23 hours."""
    export = PUBLISHED / "prices" / "entsoe_old_de_lu_2024-03.csv"
    market = 'energy_price = "Day-ahead Price [EUR/MWh]"'
    case = load(tmp_path, market, export, units=battery(10, 20, 0.92))
    profits = [solve(case, day=day.date, gap=1e-7, workers=1).profit for day in case.days]
    cents = np.round(profits, 2)
    assert [cents[0], cents[6], cents.sum()] == pytest.approx(
        [2125.69, 1965.02, 22788.69], abs=1e-3
    )


@pytest.fixture
def victoria(tmp_path):
    market = 'offers = "offers.csv"\ndemand = "demand_mw"\n'
    market += "energy_price_cap = 16000\nenergy_price_floor = -1100"
    offers = (PUBLISHED / "aemo" / "offers.csv").read_text()
    return load(
        tmp_path, market, PUBLISHED / "aemo" / "demand.csv", offers, battery(300, 450, 0.92)
    )


@needs_published_data
def test_victorias_prices_without_the_aggregator(victoria):
    assert prices(victoria) == pytest.approx(victoria.day().profile("merit_price_at_demand"))


@pytest.mark.slow
@needs_published_data
def test_a_battery_that_moves_victorias_price(victoria):
    """The profit is that of an independent MILP."""
    assert solve(victoria, gap=1e-6, workers=1).profit == pytest.approx(8549.35, abs=0.02)
