"""A long run that one worker plays, while the main process saves it."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import attrs
import numpy as np
import pandas as pd
import pytest
from weeks import ALONE, battery, date, on_prices

from derbid.agents import PriceMaker
from derbid.simulations import FailedDaysError, Horizon, simulate, verify
from derbid.simulations.runs import executors, series

TWO = ALONE | {"workers": 2}


@pytest.fixture
def relays(monkeypatch):
    """Short runs in short tasks. The list counts the relays."""
    counted, real = [], series.Series.play_relayed
    for name, value in {"_LONG_RUN": 5, "_MOST_IN_A_RELAY": 4, "_MOST_IN_A_CHUNK": 2}.items():
        monkeypatch.setattr(series, name, value)
    monkeypatch.setattr(series.Series, "play_relayed", lambda *a: counted.append(real(*a)))
    return counted


@pytest.fixture
def in_a_thread(monkeypatch):
    """Tasks are pickled all the same, but no process has to start."""
    monkeypatch.setattr(executors, "Pool", lambda size, _: ThreadPoolExecutor(size))


def eleven_days(horizon):
    prices = np.random.default_rng(0).normal(30, 40, (11, 4)).round()
    return on_prices([battery(mw=3, charge_efficiency=0.9)], *prices.tolist(), horizon=horizon)


def played(case, strategy, folder, **options):
    with (
        nullcontext() if strategy is PriceMaker else pytest.raises(FailedDaysError, match="1 of 11")
    ):
        simulate(case, strategy, out=folder, **options)
    summary = json.loads((folder / "summary.json").read_text())
    days = pd.read_csv(folder / "days.csv").drop(columns="seconds").to_csv()
    return days, (folder / "periods.csv").read_text(), summary


@attrs.frozen(kw_only=True, eq=False)
class Unlucky(PriceMaker):
    dies: bool = False

    def bid(self, outlook):
        if outlook.day.date == date(5):
            if self.dies:
                os._exit(1)
            raise ValueError("not today")
        return super().bid(outlook)


@pytest.mark.usefixtures("in_a_thread")
@pytest.mark.parametrize(
    ("horizon", "strategy", "seconds"),
    [
        (Horizon(lookahead_days=1), PriceMaker, 0.0),
        (Horizon(lookahead_days=1), Unlucky, 60.0),
        (Horizon(carry=False), Unlucky, 60.0),
        (Horizon(), PriceMaker, 0.0),
    ],
)
def test_it_saves_what_one_process_does(horizon, strategy, seconds, relays, monkeypatch, tmp_path):
    monkeypatch.setattr(series, "_RELAY_SECONDS", seconds)
    case = eleven_days(horizon)
    expected = played(case, strategy, tmp_path / "alone", **ALONE)
    assert played(case, strategy, tmp_path / "relay", **TWO) == expected
    assert len(relays) == 1


@pytest.mark.usefixtures("in_a_thread", "relays")
def test_it_plays_only_the_days_that_are_missing(tmp_path):
    case, lines = eleven_days(Horizon(lookahead_days=1)), []
    expected = played(case, PriceMaker, tmp_path, **TWO)
    for number in (2, 3, 9, 10):
        shutil.rmtree(tmp_path / str(date(number)))
    assert played(case, PriceMaker, tmp_path, progress=lines.append, **TWO) == expected
    assert [n for n, line in enumerate(lines) if "kept" not in line] == [2, 3, 9, 10]
    assert verify(case, tmp_path)


@pytest.mark.slow
@pytest.mark.usefixtures("relays")
def test_a_dead_worker_costs_only_its_day(tmp_path):
    case = eleven_days(Horizon(lookahead_days=1))
    played(case, Unlucky.like(case.aggregator), tmp_path / "raises", **ALONE)
    played(case, Unlucky.like(case.aggregator, dies=True), tmp_path / "dies", **TWO)
    raises, dies = (pd.read_csv(tmp_path / name / "days.csv") for name in ("raises", "dies"))
    pd.testing.assert_series_equal(dies["profit"], raises["profit"])
    assert dies["status"].tolist().count("failed") == 1
