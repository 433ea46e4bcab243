"""What `derbid solve` prints and writes, and how it fails."""

import json
from pathlib import Path

import pandas as pd
import pytest

from builders import bundled_data, write_case
from derbid.algorithms.coordinator import StackelbergCoordinator
from derbid.algorithms.solvers.gurobi import has_full_licence
from oracle.judge import faults

QUICK = ("--gap", 0.05, "--workers", 1, "--time-limit", 3600)
COLUMNS = {
    "market": "period energy_mw up_mw down_mw energy_price up_price down_price",
    "bids": "period flexible_min_mw flexible_max_mw inflexible_mw energy_offer up_max_mw up_offer "
    "down_max_mw down_offer",
    "schedule": "period scenario unit p_mw q_mvar stored_mwh",
    "controls": "period scenario device setting",
    "voltages": "period scenario bus linear_pu ac_pu",
    "iterations": "iteration seconds profit bound integer_variables",
}


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize("flags", [(), ("--no-security",)], ids=["checked", "unchecked"])
def test_a_new_case_is_solved_into_a_folder_that_keeps_the_contract(derbid, flags):
    assert derbid("new", "mine", "--from", "tiny").exit_code == 0
    run = derbid("solve", "mine/case.toml", *QUICK, *flags)
    assert run.exit_code == 0

    folder = Path("results/mine")
    summary = json.loads((folder / "summary.json").read_text())
    tables = {name: pd.read_csv(folder / f"{name}.csv") for name in COLUMNS}
    for name, columns in COLUMNS.items():
        assert set(columns.split()) <= set(tables[name])
    assert {"seconds", "method", "solver", "version"} <= set(summary)
    assert (summary["format"], summary["case"], summary["status"]) == (1, "mine", "converged")
    assert summary["security_check"] == (not flags) == (len(tables["controls"]) > 0)
    profit, bound = summary["profit"], summary["bound"]
    assert summary["gap"] == pytest.approx((bound - profit) / abs(profit), abs=1e-9)
    assert summary["breakdown"]["total"]["profit"] == pytest.approx(profit)
    assert faults(bundled_data("tiny"), tables, profit) == []

    assert all(words in run.stdout for words in (f"{profit:,.2f}", f"{bound:,.2f}", "verified"))
    assert all(words in run.stderr for words in ("verifying", "profit", "bound", "gap"))
    assert derbid("verify", "mine/case.toml", folder).exit_code == 0


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"offers.csv"', '"nowhere.csv"', ["nowhere.csv", "offers"]),
        ("voltage_min", "voltage_mim", ["voltage_mim", "voltage_min"]),
        ("bus = 4", "bus = 44", ["bus", "44", "such as"]),
        ("power_factor = 0.9", "power_factor = 1.9", ["power_factor", "1.9"]),
    ],
    ids=["missing file", "unknown key", "unknown bus", "impossible value"],
)
def test_bad_input_exits_with_2_and_leaves_earlier_results(derbid, saved, old, new, words):
    derbid("new", "mine", "--from", "tiny")
    case, before = Path("mine/case.toml"), contents(saved)
    case.write_text(case.read_text().replace(old, new, 1))
    run = derbid("solve", case, "--out", saved)
    assert (run.exit_code, run.stdout) == (2, "")
    (message,) = run.stderr.splitlines()
    assert all(word in message for word in ("case.toml", *words))
    assert contents(saved) == before


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["nowhere.toml"], "nowhere.toml"),
        (["tiny", "--gap", -1], "gap"),
        (["tiny", "--gap", "nan"], "gap"),
        (["tiny", "--time-limit", 0], "time"),
        (["tiny", "--workers", 0], "workers"),
        (["tiny", "--method", "magic"], "method"),
        (["tiny", "--day", "2020-01-01"], "day"),
    ],
)
def test_a_bad_argument_exits_with_2(derbid, words, named):
    run = derbid("solve", *words)
    assert run.exit_code == 2
    assert named in run.stderr
    assert not Path("results").exists()


def test_a_feeder_that_cannot_be_secured_exits_with_3(derbid, saved):
    data, before = bundled_data("tiny"), contents(saved)
    data.profiles["feeder_load"] *= 4
    run = derbid("solve", write_case(data), "--out", saved, *QUICK)
    assert run.exit_code == 3
    assert "limits" in run.stderr
    assert contents(saved) == before


def test_running_out_of_time_before_any_result_exits_with_4(derbid):
    run = derbid("solve", "tiny", "--time-limit", 1e-9, "--workers", 1)
    assert run.exit_code == 4
    assert "time limit" in run.stderr
    assert not Path("results").exists()


def test_a_model_too_large_for_the_gurobi_licence_exits_with_1_and_names_the_limit(derbid):
    if has_full_licence():
        pytest.skip("this licence has no size limit")
    run = derbid("solve", "ieee30-voltage", "--solver", "gurobi", *QUICK)
    assert run.exit_code == 1
    assert "2,000" in run.stderr
    assert "--solver highs" in run.stderr


@pytest.mark.parametrize("command", ["solve", "simulate"])
@pytest.mark.parametrize("flags", [(), ("--time-limit", "120")])
def test_only_a_time_limit_that_is_given_keeps_a_search_from_stalling(
    derbid, monkeypatch, command, flags
):
    real, asked = StackelbergCoordinator.solve, set()

    def watched(self, method, **options):
        asked.add(options["patient"])
        return real(self, method, **options)

    monkeypatch.setattr(StackelbergCoordinator, "solve", watched)
    run = derbid(command, "tiny", "--no-security", "--no-report", "--workers", "1", *flags)
    assert (run.exit_code, asked) == (0, {bool(flags)})
