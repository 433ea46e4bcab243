"""`verify` accepts a true result and names what was changed in a false one."""

import json

import pandas as pd
import pytest

from builders import bundled_data
from derbid.simulations import load_case, verify
from oracle.judge import faults, profit_of

CASE, DATA = load_case("tiny"), bundled_data("tiny")
FIRST = "period == 1"
NORMAL = "period == 1 and scenario == 'normal'"

# The table, its row and column, what is added there, and the check that must object.
CHANGES = {
    "energy price": ("market", FIRST, "energy_price", 0.05, "market"),
    "up price": ("market", FIRST, "up_price", 200, "market"),
    "down price": ("market", "period == 2", "down_price", -40, "market"),
    "sale": ("market", FIRST, "energy_mw", -0.001, "units"),
    "offer": ("bids", FIRST, "energy_offer", 5, "market"),
    "offer below zero": ("bids", FIRST, "up_offer", -41, "market"),
    "range of the bid": ("bids", "period == 2", "flexible_max_mw", 1, "units"),
    "tap": ("controls", f"{NORMAL} and device == 'tap'", "setting", 0.025, "security"),
    "tap between steps": ("controls", f"{NORMAL} and device == 'tap'", "setting", 1e-4, "security"),
    "bank": ("controls", f"{NORMAL} and device == 'cb1'", "setting", -1, "security"),
    "reactive output": ("schedule", f"{NORMAL} and unit == 'cdg1'", "q_mvar", -0.01, "security"),
    "reactive storage": ("schedule", f"{NORMAL} and unit == 'ess1'", "q_mvar", 0.001, "security"),
    "output": ("schedule", f"{NORMAL} and unit == 'cdg1'", "p_mw", 0.001, "units"),
    "stored energy": ("schedule", f"{FIRST} and unit == 'ess1'", "stored_mwh", 0.001, "units"),
    "linear voltage": ("voltages", f"{NORMAL} and bus == 4", "linear_pu", 1e-4, "files"),
    "AC voltage": ("voltages", f"{NORMAL} and bus == 4", "ac_pu", 1e-4, "files"),
}


def tables_in(folder):
    return {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def write_summary(folder, summary):
    (folder / "summary.json").write_text(json.dumps(summary))


def test_the_first_result_of_format_1_is_still_accepted(saved, derbid):
    assert faults(DATA, tables_in(saved), summary_in(saved)["profit"]) == []
    run = derbid("verify", "tiny", saved)
    assert (run.exit_code, run.stderr) == (0, "")
    assert "verified" in run.stdout


def test_the_order_of_rows_and_columns_does_not_matter(saved):
    for name, table in tables_in(saved).items():
        table.iloc[::-1, ::-1].to_csv(saved / f"{name}.csv", index=False)
    assert verify(CASE, saved).failures == ()


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_number_is_rejected_by_verify_and_by_the_oracle(saved, change):
    name, rows, column, amount, check = CHANGES[change]
    tables = tables_in(saved)
    tables[name].loc[tables[name].eval(rows), column] += amount
    tables[name].to_csv(saved / f"{name}.csv", index=False)
    objections = [f.message for f in verify(CASE, saved).failures if f.check == check]
    assert any("period" in message for message in objections)
    assert faults(DATA, tables, profit_of(DATA, tables))


@pytest.mark.parametrize(
    ("key", "amount", "words"),
    [("profit", 0.01, "the profit"), ("bound", -100, "below the profit"), ("gap", -0.01, "gap")],
)
def test_a_changed_summary_exits_with_1_and_is_named(saved, derbid, key, amount, words):
    summary = summary_in(saved)
    write_summary(saved, summary | {key: summary[key] + amount})
    run = derbid("verify", "tiny", saved)
    assert run.exit_code == 1
    assert words in run.stdout


def test_a_changed_breakdown_is_rejected(saved):
    summary = summary_in(saved)
    summary["breakdown"]["ess"]["up"] += 0.01
    write_summary(saved, summary)
    (failure,) = verify(CASE, saved).failures
    assert "breakdown.ess.up" in failure.message


@pytest.mark.parametrize(
    ("file", "damage", "words"),
    [
        ("market.csv", lambda text: "", "cannot be read"),
        ("market.csv", lambda text: text.replace("320.0", "nan"), "energy_price"),
        ("market.csv", lambda text: text.replace(",", ";"), "not parted by commas"),
        ("bids.csv", lambda text: text.replace("up_offer", "other"), "up_offer"),
        ("schedule.csv", lambda text: text[: text.rindex("2,down")], "missing"),
        ("controls.csv", lambda text: text + text.splitlines()[1], "twice"),
        ("summary.json", lambda text: text[:100], "cannot be read"),
        ("summary.json", lambda text: text.replace('"format": 1', '"format": 2'), "format"),
    ],
)
def test_a_damaged_file_exits_with_2_and_is_named(saved, derbid, file, damage, words):
    (saved / file).write_text(damage((saved / file).read_text()))
    run = derbid("verify", "tiny", saved)
    assert run.exit_code == 2
    assert file in run.stderr
    assert words in run.stderr


def test_the_result_of_another_case_is_refused(saved, derbid):
    assert derbid("verify", "ieee30-voltage", saved).exit_code == 2
