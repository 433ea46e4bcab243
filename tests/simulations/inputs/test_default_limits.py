"""Price caps and floors that nobody gave, and what a market says of its profiles."""

import attrs
import numpy as np
import pandas as pd
import pytest

from derbid.agents import GivenPrices, Zone
from derbid.grid import InputError
from derbid.simulations import load_case, play, verify

DATES = ["2024-05-01", "2024-05-02"]
ZONE = '[market]\noffers = "offers.csv"\ndemand = "demand"\n'
PRICES = '[market]\nenergy_price = "price"\n'
ENGINE = '[[cdg]]\nname = "g"\np_max_mw = 10\n'
SOLAR = '[[pv]]\nname = "pv"\ncapacity_mw = 10\nprofile = "sun"\n'


def case_of(folder, text, **tables):
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
    head = 'format = 1\ncurrency = "EUR"\nprofiles = "profiles.csv"\nperiod_hours = 1\n'
    (folder / "case.toml").write_text(head + text)
    return load_case(folder)


@pytest.mark.parametrize("strategy", ["price-maker", "price-taker", "marginal-cost"])
def test_a_shortage_is_priced_by_its_own_days_offers(tmp_path, strategy):
    idle = '[[cdg]]\nname = "dear"\np_max_mw = 1\nenergy_cost = 500\n'
    case = case_of(
        tmp_path,
        ZONE + ENGINE + idle * (strategy != "marginal-cost"),
        profiles={"date": DATES, "period": 1, "demand": [150, 50]},
        offers={"date": DATES, "p_max_mw": 100, "energy_price": [100, 900]},
    )
    played = play(case, strategy, day=DATES[0], workers=1)
    assert played.profit == pytest.approx(10 * 100, abs=1)
    assert played.bids.energy_offer.max() <= 100
    assert verify(case, played).passed


def test_a_default_limit_makes_room_for_actual_offers_and_a_given_one_does_not(tmp_path):
    tables = {
        "profiles": {"period": [1], "demand": 150},
        "offers": {"name": ["coal", "gas"], "p_max_mw": 100, "energy_price": [20, 60]},
        "actual": {"name": ["coal", "gas"], "energy_price": [-30, 90]},
    }
    rest = ENGINE + '[actual]\noffers = "actual.csv"'
    case = case_of(tmp_path, ZONE + rest, **tables)
    assert (case.iso.energy_price_floor, case.iso.energy_price_cap) == (0, 60)
    iso = case.as_it_happens(case.day()).iso
    assert (iso.energy_price_floor, iso.energy_price_cap, iso.curtailment_penalty) == (-30, 90, 30)
    assert play(case, "price-taker", workers=1).profit == pytest.approx(900)
    with pytest.raises(InputError, match="at most 60"):
        case_of(tmp_path, ZONE + "energy_price_cap = 60\n" + rest, **tables)


def test_only_a_given_cap_cuts_off_drawn_offers(tmp_path):
    case = case_of(
        tmp_path,
        ZONE + ENGINE + "[uncertainty]\nrealisations = 200\noffer_error = { energy_price = 0.2 }",
        profiles={"period": [1], "demand": 50},
        offers={"p_max_mw": [100], "energy_price": 60},
    )

    def drawn(case):
        return [each.offers[0].energy_price for each in case.realisations(case.day())]

    assert np.mean(drawn(case)) == pytest.approx(60, abs=3 * 12 / 200**0.5)
    capped = attrs.evolve(case, iso=attrs.evolve(case.iso, energy_price_cap=60))
    assert max(drawn(capped)) == 60


@pytest.mark.parametrize(("forecast", "actual"), [(30, -2000), (1, 40), (3e6, -5e7)])
def test_sun_that_is_sold_at_any_price_is_paid_the_actual_one(tmp_path, forecast, actual):
    case = case_of(
        tmp_path,
        PRICES + SOLAR + '[actual]\nprofiles = "actual.csv"',
        profiles={"period": [1, 2], "price": [forecast, 1], "sun": [1, 0]},
        actual={"period": [1, 2], "price": [actual, 1]},
    )
    played = play(case, "price-taker", workers=1)
    assert played.profit == pytest.approx(10 * actual)


def test_limits_on_given_prices_tell_nothing_of_later_days(tmp_path):
    profiles = {"date": DATES, "period": 1, "price": [30, 4e6]}
    case = case_of(tmp_path, PRICES + ENGINE, profiles=profiles)
    assert [case.only(day).iso.energy_price_cap for day in case.days] == [1e5, 1e8]
    assert case.iso.energy_price_cap == 1e5


@pytest.mark.parametrize(
    "ignored", [{"load_profile": "nonsense"}, {"connects_at": 7}, {"feeder_load_mw": 3}]
)
def test_a_market_without_a_network_refuses_what_it_would_ignore(ignored):
    with pytest.raises(InputError, match=f"{next(iter(ignored))}: it has no effect"):
        Zone(offers=(), demand="mw", energy_price_cap=1, energy_price_floor=0, **ignored)
    with pytest.raises(InputError, match=f"{next(iter(ignored))}: it has no effect"):
        GivenPrices(energy_price="price", **ignored)


def test_a_market_declares_its_profiles():
    iso = load_case("tiny").iso
    least = {use.column: use.low for use in iso.profile_uses()}
    assert least == {"system_load": -np.inf, "feeder_load": -np.inf, "up_mw": 0, "down_mw": 0}
    assert iso.moves_only_demand({"system_load", "solar"})
    assert not iso.moves_only_demand({"system_load", "up_mw"})
