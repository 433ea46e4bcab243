"""Realisations over many days and several aggregators, and what their statistics say."""

import attrs
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner
from weeks import ALONE, battery, date, market, on_prices

from derbid.agents import CDG, PV, Aggregator
from derbid.market import Distribution, ForecastErrors, PastDays, Revision
from derbid.market.risk import error_of_sum
from derbid.simulations import (
    InputError,
    Participant,
    compare,
    copy_case,
    load_case,
    play,
    simulate,
    solve,
    stress,
    verify,
)
from derbid.simulations.cli import app
from derbid.simulations.report import uncertainty
from derbid.simulations.report.data import read

NO_ERRORS = ForecastErrors(realisations=2, profile_error={"price": 0.0})


def erring(errors, past_days):
    """A free engine of 10 MW on a forecast of 50, so an error of 1 is worth 10."""
    case = on_prices([CDG(name="engine", p_max_mw=10)], *[[50]] * len(errors))
    actual = [
        Revision(date=date(n), profiles=pd.DataFrame({"price": [50.0 + error]}))
        for n, error in enumerate(errors)
    ]
    return attrs.evolve(case, actual=actual, uncertainty=PastDays(days=past_days))


def test_the_error_of_overlapping_means_is_their_spread_over_many_trials():
    """Five means, each of the latest 30 of 34 draws. As independent they would err by 0.41."""
    trials = np.random.default_rng(0).standard_normal((400, 34))
    windows = [range(start, start + 30) for start in range(5)]
    errors = [error_of_sum((Distribution(x[w], np.ones(30)), w) for w in windows) for x in trials]
    spread = np.std([sum(x[w].mean() for w in windows) for x in trials])
    assert np.mean(errors) == pytest.approx(spread, rel=0.08)


def test_days_that_share_their_past_err_together(tmp_path):
    """The days' samples are (0, 60) and (60, 0) above 500. Each mean errs by 30. The draws add
    -30, 30 + 30 and -30 over the root of two, so their sum errs by the root of 2,700."""
    case, days = erring([0, 6, 0, 0], past_days=2), f"{date(2)}:"
    table = compare(case, ["price-maker", "marginal-cost"], days=days, out=tmp_path, **ALONE)
    assert table["standard_error"].tolist() == pytest.approx([30] * 4, abs=0.01)
    assert table["total_error"].tolist() == pytest.approx([2700**0.5] * 4, abs=0.01)
    assert table["in_sample"].all()
    shown = uncertainty.paired(read(tmp_path)).iloc[:, 1]
    assert shown["Mean ± standard error"].endswith("± 51.96")
    assert any(label.startswith("Lead") and label.endswith("in-sample") for label in shown.index)
    assert verify(case, tmp_path).failures == ()
    found = stress(case, tmp_path / "price-maker", **ALONE)
    assert (found.mean, found.standard_error) == pytest.approx((1060, 2700**0.5), abs=0.01)


def test_drawn_days_err_apart_and_are_called_fresh(tmp_path):
    errors = ForecastErrors(realisations=3, profile_error={"price": 0.2})
    case = on_prices([battery()], [10, 90], [20, 70], uncertainty=errors)
    table = compare(case, ["price-maker"], out=tmp_path, **ALONE)
    assert table["total_error"][0] == pytest.approx(np.hypot(*table["standard_error"]))
    assert uncertainty.paired(read(tmp_path)).loc["Realisations"].tolist() == ["fresh"]


def test_each_day_of_a_run_is_stressed_from_its_saved_state(tmp_path):
    """The battery buys 10 MWh at 10 on the first day, and ends the second with a sale at 90."""
    case = on_prices([battery()], [10], [90], ahead=1, uncertainty=NO_ERRORS)
    simulate(case, out=tmp_path, **ALONE)
    found = stress(case, tmp_path, **ALONE)
    assert found.table["mean_profit"].tolist() == pytest.approx([-100, 900], abs=0.01)
    assert found.save(tmp_path) == tmp_path / "stress_days.csv"
    assert verify(case, tmp_path).failures == ()
    stress(case, tmp_path / str(date(1)), realisations=3, **ALONE).save(tmp_path / str(date(1)))
    assert not (tmp_path / "stress_days.csv").exists()
    assert verify(case, tmp_path).failures == ()


def test_a_market_is_stressed_with_the_rivals_bids_in_the_book(tmp_path):
    copy_case("rivals", tmp_path / "case")
    path, out = tmp_path / "case" / "case.toml", str(tmp_path / "out")
    errors = "\n[uncertainty]\nrealisations = 2\nprofile_error = { demand_mw = 0.0 }\n"
    path.write_text(path.read_text() + errors)
    played = play(case := load_case(path), "price-taker", **ALONE)
    paid = {name: day.profit for name, day in played.items()}
    table = stress(case, played, **ALONE).table.set_index("aggregator")
    assert table["mean_profit"].to_dict() == pytest.approx(paid)
    played.save(out)
    done = CliRunner().invoke(app, ["stress", str(path), out, "--workers", "1", "--no-report"])
    assert (done.exit_code, "All together" in done.output) == (0, True)
    assert pd.read_csv(f"{out}/stress_days.csv")["mean_profit"].sum() == pytest.approx(
        played.profit
    )
    assert verify(case, out).failures == ()


def test_a_rivals_sun_is_drawn_within_its_capacity():
    units = {"a": battery(), "b": PV(name="sun", capacity_mw=4, profile="sun")}
    both = [Participant(name=n, aggregator=Aggregator(units=[unit])) for n, unit in units.items()]
    errors = ForecastErrors(realisations=4, profile_error={"sun": 0.5})
    case = on_prices([battery()], {"demand": [60], "sun": [1]}, iso=market("zone"))
    case = attrs.evolve(case, aggregator=None, aggregators=both, uncertainty=errors)
    found = stress(case, play(case, "price-taker", **ALONE), **ALONE)
    assert found.totals("a").mean == pytest.approx(0)
    assert found.totals("b").mean <= 4 * 70 + 1e-6


@pytest.mark.parametrize(("unit", "prices"), [(battery(mwh=2), [10, 90]), (battery(), [10, 70])])
def test_another_cases_result_is_refused(unit, prices, tmp_path):
    result = solve(on_prices([battery()], [10, 90]), **ALONE)
    for given in (result, result.save(tmp_path)):
        with pytest.raises(InputError, match="does not verify against this case"):
            stress(on_prices([unit], prices, uncertainty=NO_ERRORS), given, **ALONE)
