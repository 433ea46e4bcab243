"""A long run that one worker plays, while the main process saves it and guesses at later days."""

import json
import os
import shutil
from concurrent.futures import Executor, Future
from contextlib import nullcontext

import attrs
import numpy as np
import pandas as pd
import pytest
from weeks import ALONE, battery, date, drawn, fleet, on_prices

from derbid.agents import PriceMaker
from derbid.simulations import FailedDaysError, Horizon, simulate, verify
from derbid.simulations.runs import executors, relay, series

TWO = ALONE | {"workers": 2}


@pytest.fixture
def relays(monkeypatch):
    """Short runs in short tasks. The list counts the relays."""
    counted, real = [], relay.Relay.play
    short = {"_LONG_RUN": 5, "_MOST_IN_A_TASK": 4, "_FEWEST_IN_A_TASK": 2, "_MOST_MISSES": 2}
    for name, value in short.items():
        monkeypatch.setattr(relay, name, value)
    monkeypatch.setattr(relay.Relay, "play", lambda *a: counted.append(real(*a)))
    return counted


class Dawdling(Executor):
    """A worker in this process. Its tasks are pickled, and each is over after a few looks."""

    def __init__(self):
        self.random = np.random.default_rng(0)

    def submit(self, function, *arguments):
        future, looks = Future(), iter(range(self.random.integers(4, 14)))
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        future.done = lambda: next(looks, None) is None
        return future


@pytest.fixture
def dawdling(monkeypatch):
    monkeypatch.setattr(executors, "Pool", lambda *_: Dawdling())


@pytest.fixture
def played_here(monkeypatch):
    """The places of the days that the main process plays."""
    places, real = [], series.Series.play_one

    def play_one(self, session, place, eves):
        places.append(place)
        return real(self, session, place, eves)

    monkeypatch.setattr(series.Series, "play_one", play_one)
    return places


def eleven_days(horizon, mwh=20):
    prices = np.random.default_rng(0).normal(30, 40, (11, 4)).round()
    return on_prices(
        [battery(mw=3, mwh=mwh, charge_efficiency=0.9)], *prices.tolist(), horizon=horizon
    )


def played(case, strategy, folder, fails=False, **options):
    with pytest.raises(FailedDaysError, match="1 of 11") if fails else nullcontext():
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


@pytest.mark.usefixtures("dawdling")
@pytest.mark.parametrize(
    ("horizon", "strategy", "seconds"),
    [
        (Horizon(lookahead_days=1), PriceMaker, 0.0),
        (Horizon(lookahead_days=1), Unlucky, 60.0),
        (Horizon(carry=False), PriceMaker, 60.0),
        (Horizon(), PriceMaker, 0.0),
    ],
)
def test_it_saves_what_one_process_does(
    horizon, strategy, seconds, relays, played_here, monkeypatch, tmp_path
):
    monkeypatch.setattr(relay, "_TASK_SECONDS", seconds)
    case, own = eleven_days(horizon), strategy is Unlucky
    found = played(case, strategy, tmp_path / "relay", own, **TWO)
    assert (len(relays), bool(played_here)) == (1, not own)
    assert found == played(case, strategy, tmp_path / "alone", own, **ALONE)


@pytest.mark.usefixtures("dawdling", "relays")
@pytest.mark.parametrize(("mwh", "forgets"), [(2, True), (2000, False)])
def test_no_day_is_reported_from_a_wrong_start(mwh, forgets, played_here, tmp_path):
    """The small store runs empty every day. The large one never comes to its limits."""
    case, lines = eleven_days(Horizon(lookahead_days=1), mwh), ([], [])
    found = played(case, PriceMaker, tmp_path / "relay", progress=lines[0].append, **TWO)
    # The first task has three days. After two misses, the rest is left to the worker.
    assert [played_here.count(place) for place in (3, 4, 5)] == [2, 1 if forgets else 2, 1]
    assert found == played(case, PriceMaker, tmp_path / "alone", progress=lines[1].append, **ALONE)
    said, true = ([line.partition(" after")[0] for line in each] for each in lines)
    assert said == true


@pytest.mark.slow
@pytest.mark.usefixtures("dawdling", "relays")
@pytest.mark.parametrize(
    ("seed", "kind", "strategy", "units"),
    [
        (1, "prices", "price-maker", fleet()),
        (2, "zone", "price-taker", fleet()),
        (3, "zone", "price-maker", fleet()[:2]),
        (4, "prices", "marginal-cost", fleet()[1:]),
        (5, "prices", "price-maker", [battery(max_cycles_per_year=150, fade_per_cycle=0.001)]),
    ],
)
def test_guesses_change_nothing_for_any_units(seed, kind, strategy, units, played_here, tmp_path):
    case = drawn(seed, kind, 1, units, lengths=(4, 5, 3) * 3)
    found = played(case, strategy, tmp_path / "relay", **TWO)
    assert played_here
    assert found == played(case, strategy, tmp_path / "alone", **ALONE)
    assert verify(case, tmp_path / "relay")


@pytest.mark.usefixtures("dawdling", "relays")
def test_it_renews_a_run_that_is_out_of_date_in_whole_tasks(monkeypatch, tmp_path):
    played(eleven_days(Horizon(lookahead_days=1), 5), PriceMaker, tmp_path / "old", **ALONE)
    case, sizes, real = eleven_days(Horizon(lookahead_days=1), 2), [], series.Series.task
    monkeypatch.setattr(
        series.Series, "task", lambda *a: sizes.append(len(a[1].places)) or real(*a)
    )
    found = played(case, PriceMaker, tmp_path / "old", **TWO)
    assert sizes[0] == 3
    assert found == played(case, PriceMaker, tmp_path / "new", **ALONE)


@pytest.mark.usefixtures("dawdling", "relays")
def test_it_saves_only_the_days_that_are_missing(tmp_path):
    case, lines = eleven_days(Horizon(lookahead_days=1)), []
    expected = played(case, PriceMaker, tmp_path, **TWO)
    for number in (2, 3, 9, 10):
        shutil.rmtree(tmp_path / str(date(number)))
    assert played(case, PriceMaker, tmp_path, progress=lines.append, **TWO) == expected
    assert [n for n, line in enumerate(lines) if "kept" not in line] == [2, 3, 9, 10]
    assert verify(case, tmp_path)


@pytest.mark.slow
@pytest.mark.usefixtures("relays")
@pytest.mark.parametrize("ahead", [0, 1])
def test_a_dead_worker_costs_only_its_day(ahead, tmp_path):
    case = eleven_days(Horizon(lookahead_days=ahead))
    played(case, Unlucky.like(case.aggregator), tmp_path / "raises", fails=True, **ALONE)
    played(case, Unlucky.like(case.aggregator, dies=True), tmp_path / "dies", fails=True, **TWO)
    raises, dies = (pd.read_csv(tmp_path / name / "days.csv") for name in ("raises", "dies"))
    pd.testing.assert_series_equal(dies["profit"], raises["profit"])
    assert dies["status"].tolist().count("failed") == 1
