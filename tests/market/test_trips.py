"""Errors in the vehicles' connected share change how many travel, and add no trips."""

import datetime

import numpy as np
import pandas as pd
import pytest

from derbid.agents import Aggregator, EVFleet, GivenPrices
from derbid.market import Day, ForecastErrors, PastDays, Revision
from derbid.simulations import Case

VANS = EVFleet(name="vans", profile="home", charge_max_mw=10, energy_max_mwh=20, trip_mwh=5)
DATES = [datetime.date(2024, 5, 1), datetime.date(2024, 5, 2)]


def realised(uncertainty, *shares, actual=()):
    days = [
        Day(profiles=pd.DataFrame({"price": 50.0, "home": share}), date=date)
        for date, share in zip(DATES, shares, strict=False)
    ]
    case = Case(
        name="vans",
        currency="EUR",
        days=days,
        aggregator=Aggregator(units=[VANS]),
        iso=GivenPrices(energy_price="price"),
        uncertainty=uncertainty,
        actual=[Revision(date=DATES[0], profiles=pd.DataFrame({"home": each})) for each in actual],
    )
    return np.array([each.day.profile("home") for each in case.realisations(case.days[-1])])


def test_drawn_vehicles_come_and_go_only_when_forecast():
    share = np.array([0.9, 0.9, 0.5, 0.4, 0.4, 0.9, 0.9])
    moves = np.diff(realised(ForecastErrors(realisations=400, profile_error={"home": 0.1}), share))
    assert (np.sign(moves) == np.sign(np.diff(share))).all()
    left = -moves.clip(max=0).sum(axis=1)
    assert left.mean() == pytest.approx(0.5, abs=3 * 0.05 / 400**0.5)
    assert left.std() == pytest.approx(0.05, rel=0.15)


def test_a_past_days_error_is_not_added_as_a_second_trip():
    early, late, happened = [1, 0.5, 1, 1, 1], [1, 1, 1, 0.5, 1], [1, 0.4, 1, 1, 1]
    (other,) = realised(PastDays(days=1), early, late, actual=[happened])
    (same,) = realised(PastDays(days=1), early, early, actual=[happened])
    assert (other, same) == (pytest.approx([1, 1, 1, 0.4, 1]), pytest.approx(happened))
