import gc
import math

import numpy as np
import pandas as pd
import pytest
from uncertain import BATTERY, GENERATOR, OFFERS, PRICES, WIND, ZONE, by_hour, written

from derbid.agents import PriceTaker
from derbid.market import Offer
from derbid.simulations import play, simulate, solve, verify

ACTUAL = '[actual]\nprofiles = "real.csv"\n'


def windy(folder):
    return written(
        folder,
        PRICES + WIND + ACTUAL,
        profiles="period,price,wind\n1,100,0.6\n2,100,0.6\n",
        real="period,price,wind\n1,80,0.2\n2,120,0.9\n",
    )


def test_bids_for_the_forecast_are_settled_on_the_actual_day(tmp_path):
    case = windy(tmp_path)
    played = play(case, workers=1)
    # It sells 6 MW twice. First 4 MW are bought back at 120, and then 3 spare MW earn 60.
    assert played.planned_profit == pytest.approx(1200, rel=1e-4)
    assert played.profit == pytest.approx(6 * 80 - 4 * 120 + 6 * 120 + 3 * 60, rel=1e-4)
    assert (played.bound, played.bound_proven) == (math.inf, False)
    assert verify(case, played).passed
    assert verify(case, played.save(tmp_path / "played")).passed
    (tmp_path / "real.csv").write_text("period,price,wind\n1,80,0.1\n2,120,0.9\n")
    other = written(tmp_path, PRICES + WIND + ACTUAL)
    assert not verify(other, tmp_path / "played").passed


def test_solve_stays_on_the_forecast(tmp_path):
    result = solve(case := windy(tmp_path), workers=1)
    assert result.profit == pytest.approx(1200, rel=1e-4)
    assert verify(case, result.save(tmp_path / "solved")).passed


def test_the_market_clears_on_the_actual_offers(tmp_path):
    case = written(
        tmp_path,
        ZONE + GENERATOR + '[actual]\noffers = "real.csv"\n',
        profiles="period,demand\n1,130\n",
        offers=OFFERS,
        real="name,energy_price\nmid,44\n",
    )
    played = play(case, workers=1)
    assert (played.planned_profit, played.profit) == pytest.approx((200, 140), rel=1e-4)
    assert verify(case, played.save(tmp_path / "played")).passed


def numbers_within_reach(root):
    """Every number in the data that an object refers to, however indirectly."""
    seen, waiting, numbers = set(), [root], set()
    while waiting:
        thing = waiting.pop()
        if id(thing) in seen or isinstance(thing, type | type(math)):
            continue
        seen.add(id(thing))
        if isinstance(thing, pd.DataFrame):
            numbers.update(thing.select_dtypes("number").to_numpy(float).ravel().tolist())
        elif isinstance(thing, np.ndarray) and thing.dtype == float:
            numbers.update(thing.ravel().tolist())
        elif isinstance(thing, Offer):
            numbers.add(thing.energy_price)
        elif hasattr(thing, "__closure__") and not hasattr(thing, "__self__"):
            waiting += thing.__closure__ or ()
        else:
            waiting += gc.get_referents(thing)
    return numbers


def test_a_strategy_cannot_reach_the_days_actual_data(tmp_path):
    case = written(
        tmp_path,
        ZONE + BATTERY + ACTUAL + 'offers = "bid.csv"\n[uncertainty]\npast_days = 9\n',
        profiles=by_hour("demand", [90, 140], [90, 140], [90, 140]),
        real=by_hour("demand", [91.125, 140], [92.125, 140], [93.125, 140]),
        offers=OFFERS,
        bid="name,date,energy_price\nmid,2024-03-01,51.5\nmid,2024-03-02,52.5\nmid,2024-03-03,53.5\n",
    )
    reached = set()

    class Curious(PriceTaker):
        def bid(self, outlook):
            reached.update(numbers_within_reach((self, outlook, list(outlook.realisations))))
            return super().bid(outlook)

    played = play(case, Curious, day="2024-03-02", workers=1)
    assert played.prices.energy[1] == pytest.approx(52.5)
    assert {90, 91.125, 51.5} <= reached
    assert reached.isdisjoint({92.125, 93.125, 52.5, 53.5})


def test_a_rerun_plays_a_day_again_if_its_actual_data_changed(tmp_path):
    simulate(windy(tmp_path), out=tmp_path / "run", workers=1)
    said = []
    simulate(windy(tmp_path), out=tmp_path / "run", workers=1, progress=said.append)
    assert "kept" in said[0]
    other = written(tmp_path, PRICES + WIND + ACTUAL, real="period,price\n1,50\n2,50\n")
    assert simulate(other, out=tmp_path / "run", workers=1)["profit"][0] == pytest.approx(
        600, rel=1e-4
    )
