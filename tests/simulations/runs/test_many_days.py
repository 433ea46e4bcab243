"""Runs over several days: venues, resuming, learning and failures."""

import json
import subprocess
import sys
import textwrap
import time
from functools import partial

import attrs
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from builders import bundled_data, write_case
from derbid.agents import ISO, PriceTaker
from derbid.grid import InputError
from derbid.market import Bids
from derbid.simulations import FailedDaysError, compare, load_case, play, simulate
from derbid.simulations.cli import app

ALONE = {"security": False, "workers": 1}
FIGURES = ("profit", "planned_profit")
THREE = "2025-06-01:2025-06-03"

SCRIPT = """
    import os, sys, time
    import attrs
    from derbid.agents import PriceTaker
    from derbid.simulations import load_case, simulate

    MARKUP = {markup}

    @attrs.frozen(kw_only=True, eq=False)
    class Mine(PriceTaker):
        seen: float = 0.0

        def bid(self, outlook):
            if outlook.day.date.day == 3 and os.environ.get("HANG"):
                time.sleep(600)
            return super().bid(outlook).revised(down_offer=MARKUP + self.seen / 1000)

        {learning}

    if __name__ == "__main__":
        case, out, workers = sys.argv[1:]
        options = {{"security": False, "workers": int(workers)}}
        simulate(load_case(case), Mine, out=out, progress=print, **options)
"""
LEARNING = "def observe(self, outcome): return attrs.evolve(self, seen=self.seen + outcome.profit)"


def numbers(table):
    return table[["day", *FIGURES, "status"]].to_numpy().tolist()


def exact(cell):
    return float(cell or "nan")


def saved(folder):
    return numbers(pd.read_csv(folder / "days.csv", converters=dict.fromkeys(FIGURES, exact)))


def replayed(case, folder, strategy="price-taker", **options):
    lines = []
    options = ALONE | {"days": THREE} | options
    table = simulate(case, strategy, out=folder, progress=lines.append, **options)
    return len(table) - sum("kept" in line for line in lines)


def run_command(*words):
    return CliRunner().invoke(app, [*map(str, words), "--no-security", "--workers", "1"])


def write_script(folder, markup=1.0, learning=""):
    path = folder / "mine.py"
    path.write_text(textwrap.dedent(SCRIPT).format(markup=markup, learning=learning))
    return path


def strategy_in(script):
    scope = {"__name__": "notebook"}
    exec(script.read_text(), scope)
    return scope["Mine"]


@pytest.mark.slow
def test_one_process_the_pool_and_a_dask_cluster_agree(week, tmp_path):
    distributed = pytest.importorskip("distributed")

    @attrs.frozen(kw_only=True, eq=False)
    class Capped(ISO):
        def constrain(self, model, market, day):
            super().constrain(model, market, day)
            model.addConstr(market.award.down_mw <= 1.0)

    week = attrs.evolve(week, iso=Capped.like(week.iso))
    strategies = ["price-maker", strategy_in(write_script(tmp_path))]
    options = {"days": "2025-06-01,2025-06-04", "gap": 0.05}
    expected = numbers(compare(week, strategies, workers=1, **options))
    assert len({row[1] for row in expected}) == 4
    assert numbers(compare(week, strategies, workers=2, **options)) == expected
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path / "dask"),
    ) as cluster:
        table = compare(week, strategies, scheduler=cluster.scheduler_address, **options)
    assert numbers(table) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learning", "workers"), [("", "2"), (LEARNING, "1")], ids=["pool", "learns"]
)
def test_a_killed_run_resumes_to_the_same_numbers(
    week, week_file, tmp_path, monkeypatch, learning, workers
):
    script, out = write_script(tmp_path, learning=learning), tmp_path / "out"
    command = [sys.executable, script, week_file, out]
    with monkeypatch.context() as patch:
        patch.setenv("HANG", "1")
        with subprocess.Popen([*command, workers], stderr=subprocess.DEVNULL) as run:
            while run.poll() is None and len(list(out.glob("2025-06-0[12]"))) < 2:
                time.sleep(0.05)
            run.kill()
    assert {row[3] for row in saved(out)} == {"pending"}
    finished = len(list(out.glob("2025-*")))
    said = subprocess.run([*command, "1"], capture_output=True, text=True, check=True).stdout
    assert 2 <= said.count("kept") == finished < 5
    assert saved(out) == numbers(simulate(week, strategy_in(script), **ALONE))


def test_a_rerun_replays_just_what_changed(week, tmp_path):
    assert replayed(week, tmp_path) == 3
    assert replayed(week, tmp_path, workers=2) == 0
    busier = attrs.evolve(week.days[1], profiles=week.days[1].profiles.assign(up_mw=4.0))
    assert replayed(attrs.evolve(week, days=(week.days[0], busier, week.days[2])), tmp_path) == 1
    (tmp_path / "2025-06-03" / "market.csv").write_text("period\n")
    assert replayed(week, tmp_path) == 2
    assert replayed(week, tmp_path, gap=0.01) == 3
    assert replayed(attrs.evolve(week, imbalance_premium=0.6), tmp_path, gap=0.01) == 3


def test_a_rerun_notices_the_strategys_code_but_not_a_comment(week, tmp_path):
    replays = partial(replayed, week, tmp_path / "out", days="2025-06-01")
    script = write_script(tmp_path)
    assert replays(strategy_in(script)) == 1
    script.write_text("# a comment\nUNUSED = 1\n" + script.read_text())
    assert replays(strategy_in(script)) == 0
    assert replays(strategy_in(write_script(tmp_path, markup=2.0))) == 1
    script.write_text(script.read_text().replace("down_offer", "up_offer"))
    assert replays(strategy_in(script)) == 1


def test_yesterdays_prices_are_the_forecast(week):
    table = simulate(
        week, "price-taker+yesterday", days="2025-06-01:2025-06-02,2025-06-05", **ALONE
    )
    first = play(week, "price-taker+yesterday", day="2025-06-01", **ALONE)
    unplayed = week.iso.clear(
        Bids.of(eve := week.day("2025-06-04"), week.aggregator.reserve_need(eve))
    )
    planned = [
        play(
            week, PriceTaker.like(week.aggregator, forecast=prices), day=day, **ALONE
        ).planned_profit
        for day, prices in (("2025-06-02", first.prices), ("2025-06-05", unplayed.prices))
    ]
    assert list(table["planned_profit"]) == pytest.approx([np.nan, *planned], nan_ok=True)
    assert "No prices of the day before are known" in " ".join(first.notes)


@pytest.mark.parametrize(
    ("start", "step", "lengths"),
    [("2025-03-29", "1h", [24, 23, 24]), ("2025-10-25", "15min", [96, 100])],
)
def test_days_on_which_the_clocks_change(tmp_path, start, step, lengths):
    """A lone generator with a constant margin earns in proportion to the day's length."""
    data = bundled_data("tiny")
    del data.settings["ess"], data.settings["pv"]
    data.settings["period_hours"] = hours = pd.Timedelta(step) / pd.Timedelta("1h")
    times = pd.date_range(start, periods=sum(lengths), freq=step, tz="Europe/Berlin")
    steady = {"system_load": 0.5, "feeder_load": 0.5, "up_mw": 0.0, "down_mw": 0.0}
    profiles = pd.DataFrame({"time": [time.isoformat() for time in times]} | steady)
    case = load_case(write_case(data, tmp_path), profiles=profiles)
    table = simulate(case, "price-taker+yesterday", **ALONE)
    expected = 3 * (200 - 150) * hours * np.array(lengths)
    assert table["profit"].to_numpy() == pytest.approx(expected)
    assert table["planned_profit"][1] == pytest.approx(expected[1])


class Fragile(PriceTaker):
    def bid(self, outlook):
        if outlook.day.date.day == 2:
            raise ZeroDivisionError("=no luck")
        return super().bid(outlook)


def test_a_failed_day_is_raised_with_the_table_and_the_rest_are_saved(week, tmp_path):
    with pytest.raises(FailedDaysError, match=r"1 of 3 days failed.*no luck") as caught:
        simulate(week, Fragile, days=THREE, out=tmp_path, **ALONE)
    assert list(caught.value.table["status"]) == ["converged", "failed", "converged"]
    assert np.isnan(saved(tmp_path)[1][1])
    assert [path.name for path in sorted(tmp_path.glob("2025*"))] == ["2025-06-01", "2025-06-03"]


def test_a_strategy_that_learns_goes_on_after_a_failed_day(week):
    with pytest.raises(FailedDaysError) as caught:
        simulate(week, Fragile.like(week.aggregator, forecast="yesterday"), days=THREE, **ALONE)
    assert list(caught.value.table["status"]) == ["converged", "failed", "converged"]


def test_the_command_shows_no_total_for_a_strategy_with_a_failed_day(
    week_file, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "broken.py").write_text(
        "from derbid.agents import PriceTaker\n"
        "class Broken(PriceTaker):\n"
        "    def bid(self, outlook):\n"
        "        return super().bid(outlook) if 1 / (outlook.day.date.day - 2) else None\n"
    )
    both = ["--strategy", "broken:Broken", "--strategy", "price-taker"]
    result = run_command("compare", week_file, *both, "--days", THREE, "--out", tmp_path / "out")
    assert result.exit_code == 1
    assert "Failed: broken:Broken 2025-06-02: ZeroDivisionError" in result.stdout
    assert ["broken:Broken", "-", "-", "-"] in [line.split() for line in result.stdout.splitlines()]
    table = pd.read_csv(tmp_path / "out" / "comparison.csv")
    assert list(table["status"] == "failed") == [False, True, *[False] * 4]


def test_the_command_writes_one_day_in_the_folder_itself(tmp_path):
    assert run_command("simulate", "tiny", "--out", tmp_path).exit_code == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["profit"] == pytest.approx(1707.877, rel=1e-3)
    assert summary["planned_profit"] == pytest.approx(summary["profit"])
    assert CliRunner().invoke(app, ["verify", "tiny", str(tmp_path)]).exit_code == 0
    stopped = run_command("simulate", "tiny", "--out", tmp_path, "--time-limit", "1e-6")
    assert stopped.exit_code == 4


def test_names_stay_text_and_users_files_stay(tiny, week, tmp_path):
    compare(tiny, {"=1+1": "price-taker"}, out=tmp_path / "a", **ALONE)
    assert (tmp_path / "a" / "comparison.csv").read_text().splitlines()[1].startswith("'=1+1,")
    (tmp_path / "days.csv").write_text("mine")
    with pytest.raises(InputError, match="will not replace"):
        simulate(week, out=tmp_path, **ALONE)
    assert (tmp_path / "days.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("days", "message"),
    [("2025-06-03:2025-06-01", "ends before"), ("2025-07-01", "from 2025-06-01"), ([], "none")],
)
def test_bad_days_are_explained(week, days, message):
    with pytest.raises(InputError, match=message):
        simulate(week, days=days, **ALONE)
