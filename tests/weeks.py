"""Small seeded cases of several days, with every kind of unit and market."""

import datetime
import itertools

import numpy as np
import pandas as pd

from derbid.agents import (
    CDG,
    ESS,
    ISO,
    PV,
    Aggregator,
    EVFleet,
    FlexibleLoad,
    GivenPrices,
    Zone,
)
from derbid.market import Day, Offer
from derbid.simulations import Case, Horizon, load_case

ALONE = {"workers": 1, "solver": "highs"}
MARKETS = ("prices", "zone", "network")
PRICES = GivenPrices(energy_price="price")


def date(number):
    return datetime.date(2025, 3, 1) + datetime.timedelta(number)


def battery(name="battery", mw=10, mwh=20, **keys):
    return ESS(name=name, charge_max_mw=mw, discharge_max_mw=mw, energy_max_mwh=mwh, **keys)


def on_prices(units, *days, ahead=0, hours=1.0, **fields):
    """A day for each list of prices, or for each mapping of profiles."""
    frames = [
        pd.DataFrame(each if isinstance(each, dict) else {"price": each}, dtype=float)
        for each in days
    ]
    return Case(
        name="days",
        currency="EUR",
        days=[
            Day(profiles=each, period_hours=hours, date=date(n)) for n, each in enumerate(frames)
        ],
        aggregator=Aggregator(units=units),
        **{"iso": PRICES, "horizon": Horizon(lookahead_days=ahead)} | fields,
    )


def fleet():
    return [
        battery(mw=3, mwh=8, charge_efficiency=0.9, discharge_efficiency=0.95, energy_final_mwh=2),
        CDG(
            name="engine",
            p_min_mw=2,
            p_max_mw=5,
            energy_cost=50,
            start_cost=20,
            min_up_hours=3,
            min_down_hours=2,
            ramp_mw_per_hour=2,
        ),
        EVFleet(name="vans", profile="home", charge_max_mw=4, energy_max_mwh=6, trip_mwh=2),
        FlexibleLoad(name="tank", profile="heat", capacity_mw=2, energy_max_mwh=3),
        PV(name="sun", capacity_mw=4, profile="sun"),
    ]


def market(kind):
    if kind == "prices":
        return PRICES
    limits = {"energy_price_cap": 1000, "energy_price_floor": -100}
    if kind == "zone":
        steps = [Offer(p_max_mw=25, energy_price=price) for price in (-10, 30, 70, 120, 300)]
        return Zone(offers=steps, demand="demand", **limits)
    tiny = load_case("tiny").iso
    keys = {"up_requirement": None, "down_requirement": None, "from_feeder": (0.0, None)}
    return ISO.like(tiny, load_profile="load", feeder_load_mw=0.0, feeder_load_profile=None, **keys)


def drawn_day(random, periods):
    """The vans are away for one period, which may be the first or the last."""
    level = random.uniform(0, 1, periods)
    return {
        "price": (130 * level - 15).round(1),
        "demand": (15 + 85 * level).round(1),
        "load": (0.3 + 0.7 * level).round(2),
        "home": 1.0 * (np.arange(periods) != random.choice([0, 2])),
        "heat": random.uniform(0.1, 0.7, periods).round(2),
        "sun": random.uniform(0, 1, periods).round(2),
    }


def drawn(seed, kind, ahead, units=None, lengths=(4, 5, 3), **fields):
    """Days of unequal lengths, as when the clocks change."""
    random = np.random.default_rng(seed)
    days = [drawn_day(random, periods) for periods in lengths]
    for eve, day in itertools.pairwise(days):
        eve["home"][-1] = max(eve["home"][-1], 1 - day["home"][0])
    return on_prices(units or fleet(), *days, ahead=ahead, iso=market(kind), **fields)
