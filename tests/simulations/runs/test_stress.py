import json

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner
from uncertain import BATTERY, GENERATOR, WIND, drawn_zone, newsvendor

from derbid.agents import Strategy, Zone
from derbid.market import ForecastErrors, Revision
from derbid.market.ensemble import Sample
from derbid.simulations import InputError, compare, load_case, play, solve, stress, verify
from derbid.simulations.cli import app


def played_on(case, realisation, result, **options):
    """The same bids, with the same regard for the feeder, through the whole of `play`."""

    class Given(Strategy):
        def bid(self, outlook):
            return result.bids

    actual = Revision(profiles=realisation.day.profiles, offers=realisation.offers)
    given = Given.like(case.aggregator, respect_feeder=getattr(result, "respect_feeder", True))
    return play(attrs.evolve(case, actual=[actual]), given, workers=1, **options)


def assert_equals_play(case, result, count, **options):
    found = stress(case, result, realisations=count, seed=4, workers=1, **options)
    fresh = case.realisations(case.day()).others(Sample.FRESH, count, 4)
    days = [played_on(case, each, result, **options) for each in fresh]
    assert found.table["profit"].tolist() == pytest.approx([day.profit for day in days], rel=2e-4)
    cuts = [day.summary()["cut_mwh"] for day in days]
    assert found.table["cut_mwh"].tolist() == pytest.approx(cuts, abs=1e-4)
    return found, days


def test_the_figures_of_a_table_are_weighted(tmp_path):
    case = newsvendor(tmp_path)
    found = stress(case, solve(case, workers=1), confidence=0.5, foresight=3, workers=1)
    # It sells the forecast's 6 MW. Each MW that it lacks costs 150, and each spare one earns 50.
    assert found.table["profit"].tolist() == pytest.approx([0, 450, 750], abs=0.1)
    assert (found.mean, found.cvar) == pytest.approx((450, 0.3 * 450 / 0.5), abs=0.1)
    assert found.summary()["foresight"]["mean"] == pytest.approx(560)
    assert found.summary()["cut_mwh"] == pytest.approx(0.2 * 4 + 0.5 + 0.3 * 3, abs=1e-3)


@pytest.mark.parametrize(
    "errors",
    [
        "profile_error = { demand = 0.05 }",
        "profile_error = { wind = 0.4 }\noffer_error = { energy_price = 0.4, p_max_mw = 0.05 }",
    ],
)
def test_stress_equals_play_in_a_zone(tmp_path, errors):
    case = drawn_zone(tmp_path, GENERATOR + BATTERY + WIND, errors)
    found, _ = assert_equals_play(case, play(case, "price-taker", workers=1), 3)
    assert found.table["profit"].nunique() > 1


@pytest.mark.slow
@pytest.mark.parametrize("respects", [True, False])
def test_stress_equals_play_on_a_network_with_a_feeder(respects):
    case = load_case("tiny")
    errors = ForecastErrors(profile_error=dict.fromkeys(case.day().profiles, 0.1))
    case = attrs.evolve(case, uncertainty=errors)
    result = play(case, "price-taker+ignore-feeder", workers=1)
    found, days = assert_equals_play(case, attrs.evolve(result, respect_feeder=respects), 2)
    assert found.table["profit"].tolist() == pytest.approx([day.profit for day in days], rel=1e-9)
    by_feeder = [(day.cuts["cause"] == "feeder").any() for day in days]
    assert found.table["cut_by_feeder"].tolist() == by_feeder
    assert any(by_feeder)


def test_a_subclass_is_rebuilt_for_each_realisation(tmp_path):
    class Exporting(Zone):
        def demand_mw(self, day):
            return super().demand_mw(day) + 40 * day.profile("wind")

    case = drawn_zone(tmp_path, errors="profile_error = { wind = 0.9 }")
    case = attrs.evolve(case, iso=Exporting.like(case.iso))
    found, _ = assert_equals_play(case, solve(case, workers=1), 4)
    assert found.table["profit"].nunique() > 1
    assert "Exporting" in found.notes[0]


@pytest.mark.slow
def test_no_figure_depends_on_the_workers(tmp_path):
    case = drawn_zone(
        tmp_path, GENERATOR + WIND, "profile_error = { demand = 0.05, wind = 0.3 }", 27
    )
    one, two = (play(case, "stochastic", workers=count) for count in (1, 2))
    assert one.bids.to_bytes() == two.bids.to_bytes()
    assert one.assessment.summary() == two.assessment.summary()
    pd.testing.assert_frame_equal(*(stress(case, one, workers=count).table for count in (1, 2)))


@pytest.mark.slow
def test_a_cluster_gives_the_same_figures(tmp_path):
    distributed = pytest.importorskip("distributed")
    result = solve(case := drawn_zone(tmp_path, count=30), workers=1)
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path / "dask"),
    ) as cluster:
        found = stress(case, result, scheduler=cluster.scheduler_address)
    pd.testing.assert_frame_equal(found.table, stress(case, result, workers=1).table)


def test_compare_pairs_the_strategies_and_resumes(tmp_path):
    case, names, out = drawn_zone(tmp_path), ["price-maker", "marginal-cost"], tmp_path / "run"
    table = compare(case, names, out=out, realisations=12, seed=3, workers=1)
    first, second = (pd.read_csv(out / name / "stress.csv")["profit"] for name in names)
    assert len(first) == 12
    assert table["mean_profit"].tolist() == pytest.approx([first.mean(), second.mean()])
    assert table["difference"][1] == pytest.approx(np.mean(second - first))
    assert table["difference_error"][1] == pytest.approx(stats.sem(second - first))
    again = compare(case, names, out=out, realisations=12, seed=3, workers=1)
    pd.testing.assert_frame_equal(table, again)


def test_the_command_adds_its_figures_to_the_folder(tmp_path):
    case = drawn_zone(tmp_path)
    folder = solve(case, workers=1).save(tmp_path / "out")
    flags = ["--realisations", "5", "--seed", "2", "--workers", "1", "--no-report"]
    run = CliRunner().invoke(app, ["stress", case.source, str(folder), *flags])
    assert run.exit_code == 0
    assert "5 fresh" in run.stdout
    saved = json.loads((folder / "summary.json").read_text())["stress"]
    assert saved["mean"] == pytest.approx(pd.read_csv(folder / "stress.csv")["profit"].mean())
    assert verify(case, folder).passed


def test_bad_requests_are_refused(tmp_path):
    case = drawn_zone(tmp_path)
    result = solve(case, workers=1)
    for key, value in (
        ("realisations", 0),
        ("realisations", 10**6),
        ("seed", -1),
        ("confidence", 1),
    ):
        with pytest.raises(InputError, match=key):
            stress(case, result, **{key: value})
    with pytest.raises(InputError, match=r"Add an \[uncertainty\]"):
        stress(attrs.evolve(case, uncertainty=None), result)
    with pytest.raises(InputError, match="the result has gas, but the case has wind"):
        stress(drawn_zone(tmp_path / "other", WIND), result)
