"""A run for each value of some keys."""

import json
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner
from weeks import ALONE, battery, on_prices

from derbid.agents import PriceTaker
from derbid.simulations import (
    InputError,
    Participant,
    copy_case,
    load_case,
    simulate,
    sweep,
    verify,
)
from derbid.simulations.cli.commands import app

SIZE = "battery.energy_max_mwh"
CASE = on_prices([battery()], [20, 90], [20, 90])


def test_each_combination_earns_what_it_should_and_is_kept(tmp_path):
    """Half of each size is bought at 20 and the fee, and sold at 90, on two days."""
    values, lines = {SIZE: np.array([4, 8]), "connection.import_fee": [0, 10]}, []
    own = PriceTaker.like(CASE.aggregator)
    with ThreadPoolExecutor(1) as pool:
        table = sweep(CASE, values, own, out=tmp_path, executor=pool, **ALONE)
    assert table["profit"].tolist() == pytest.approx([280, 240, 560, 480])
    assert table["fees"].tolist() == pytest.approx([0, 40, 0, 80])
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["kind"], summary["keys"]) == ("sweep", list(values))
    assert summary["runs"] == pd.read_csv(tmp_path / "sweep.csv")["folder"].tolist()
    again = sweep(CASE, values | {SIZE: [8.0]}, own, out=tmp_path, progress=lines.append, **ALONE)
    assert again["profit"].tolist() == pytest.approx([560, 480])
    assert ["kept" in line for line in lines] == [True] * 4
    assert verify(CASE, tmp_path).passed
    (tmp_path / "sweep.csv").write_text((tmp_path / "sweep.csv").read_text().replace("560", "561"))
    assert "sweep.csv" in str(verify(CASE, tmp_path).failures)


def test_a_run_that_fails_is_marked():
    table = sweep(CASE, {"ess.energy_final_mwh": [10, 20], "battery.charge_max_mw": [1]}, **ALONE)
    assert table["status"].tolist() == ["converged", "failed"]
    assert table["profit"].isna().tolist() == [False, True]
    assert "it must then hold 20" in table["error"][1]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"batery.energy_max_mwh": [1]}, f"nearest, '{SIZE}'"),
        ({SIZE: [10, -1]}, f"{SIZE} = -1"),
        ({SIZE: [10, "large"]}, "Give a number"),
        ({SIZE: [10, True]}, "Give a number"),
        ({SIZE: [10, 10.0]}, "repeated"),
        ({SIZE: []}, "no values"),
        ({SIZE: [1], "ess.energy_max_mwh": [2]}, "sets too"),
        ({"horizon.lookahead_days": [0, 1.5]}, "whole number"),
        ({"connection.import_fee": [0, "prise"]}, "nearest, 'price'"),
        ({"market.reserve_rule": ["paper", "mine"]}, "deliverable"),
        ({}, "nothing to sweep"),
    ],
)
def test_nothing_is_played_with_a_wrong_key_or_value(values, words, tmp_path):
    with pytest.raises(InputError, match=words):
        sweep(CASE, values, out=tmp_path / "out", **ALONE)
    assert not (tmp_path / "out").exists()


def test_one_of_several_aggregators_is_named_before_its_unit():
    rivals = [Participant(name=name, aggregator=CASE.aggregator) for name in "ab"]
    case = attrs.evolve(CASE, aggregator=None, aggregators=rivals)
    row = sweep(case, {f"a/{SIZE}": [4]}, **ALONE).iloc[0]
    assert row[["a/profit", "b/profit", "profit"]].tolist() == pytest.approx([280, 1400, 1680])


@pytest.mark.slow
def test_a_run_of_the_command_is_the_file_edited_by_hand(tmp_path):
    file = copy_case("battery", tmp_path)
    case = load_case(file)
    unit, days = case.aggregator.units[0], f":{case.days[1].date}"
    command = ["sweep", str(file), "--set", f"{unit.name}.energy_max_mwh=7,70", "--days", days]
    done = CliRunner().invoke(app, [*command, "--out", str(tmp_path / "out"), "--workers", "1"])
    assert done.exit_code == 0, done.output
    size = f"energy_max_mwh = {unit.energy_max_mwh:g}"
    assert size in file.read_text()
    file.write_text(file.read_text().replace(size, "energy_max_mwh = 70"))
    by_hand = simulate(load_case(file), days=days, workers=1)["profit"].sum()
    assert pd.read_csv(tmp_path / "out" / "sweep.csv")["profit"][1] == pytest.approx(by_hand)
