"""Each extension point's example runs, is short, and does what it says."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from builders import bundled_data
from oracle.rival import best_profit

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    path = EXAMPLES / f"{name}.py"
    assert len(path.read_text().splitlines()) < 40
    return runpy.run_path(str(path))


def test_the_markup_learns_to_earn_more():
    profit = run("learning_markup")["table"]["profit"]
    assert profit.iloc[-1] > profit.iloc[0] + 1


def test_the_flexible_load_draws_most_when_energy_is_cheap():
    played = run("flexible_load")["played"]
    assert played.prices.energy[0] < played.prices.energy[1]
    assert played.schedule.p_mw[-1, 0] == pytest.approx([-0.5, -0.2])


def test_the_ramp_limit_reaches_both_the_plan_and_the_clearing():
    played = run("ramp_limited_market")["played"]
    assert abs(np.diff(played.clearing.energy_mw, axis=0)).max() == pytest.approx(4.0)
    assert played.profit == pytest.approx(played.planned_profit)
    assert played.profit == pytest.approx(best_profit(bundled_data("tiny"), ramp_mw=4.0), rel=6e-3)


def test_the_thrifty_dso_calls_for_less_reactive_power():
    results = run("thrifty_dso")
    usual, thrifty = (abs(results[name].controls.q_mvar).sum() for name in ("usual", "played"))
    assert thrifty < 0.9 * usual


@pytest.mark.slow
def test_training_improves_the_policy_and_its_regret_is_proven():
    pytest.importorskip("pettingzoo")
    results = run("learning_policy")
    assert results["loss"](results["best"]) < results["loss"]([1.0, 0.1])
    assert np.isfinite(results["table"]["regret_bound"]).all()
