"""What release 2c9c362 saved still opens, verifies and gives a report. Never renew these files.

The cases are made up. Each result was written by that release's command.
"""

import json
import shutil
from contextlib import suppress
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

from derbid.simulations import load_case, verify, write_report
from derbid.simulations.report import page
from derbid.simulations.report.data import NothingToDrawError, read

SAVED = Path(__file__).with_name("saved_2c9c362")
RESULTS = SAVED / "results"
FOLDERS = sorted(folder.name for folder in RESULTS.iterdir())
DAYS = sorted(bids.parent.relative_to(RESULTS).as_posix() for bids in RESULTS.rglob("bids.csv"))


@cache
def case_named(name):
    return load_case(SAVED / "cases" / f"{name}.toml")


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def test_no_folder_has_gone_missing():
    assert (len(FOLDERS), len(DAYS)) == (13, 20)


@pytest.mark.parametrize("day", DAYS)
def test_a_day_verifies_and_comes_to_its_saved_profit(day):
    summary = summary_of(RESULTS / day)
    found = verify(case_named(summary["case"]), RESULTS / day)
    assert found.failures == ()
    assert found.profit_by_unit["profit"].sum() == pytest.approx(summary["profit"], rel=1e-9)


@pytest.mark.parametrize("day", ["zone", "actual-zone", "days-emptied/2025-03-04"])
def test_a_changed_profit_is_still_found(day, tmp_path):
    folder = Path(shutil.copytree(RESULTS / day, tmp_path / "day"))
    summary = summary_of(folder)
    changed = summary | {"profit": summary["profit"] + 10}
    (folder / "summary.json").write_text(json.dumps(changed), encoding="utf-8")
    failures = verify(case_named(summary["case"]), folder).failures
    assert "profit" in {failure.check for failure in failures}


@pytest.mark.parametrize(
    ("folder", "table"),
    [
        ("days-emptied", "days"),
        ("days-generator", "days"),
        ("comparison", "comparison"),
        ("stress", "stress"),
    ],
)
def test_a_report_reads_the_profits_as_they_were_saved(folder, table):
    saved = pd.read_csv(RESULTS / folder / f"{table}.csv")["profit"]
    assert read(RESULTS / folder).table(table)["profit"].tolist() == pytest.approx(list(saved))


@pytest.mark.parametrize("folder", FOLDERS)
@pytest.mark.slow
def test_a_report_finds_every_file_that_it_needs(folder):
    shown, made = read(RESULTS / folder), []
    for item in page.ITEMS[shown.kind]:
        with suppress(NothingToDrawError):  # a missing or unreadable file is another error
            made.append(item.make(shown))
    assert len(made) >= 2


@pytest.mark.parametrize(
    "folder",
    [
        name if name == "days-emptied" else pytest.param(name, marks=pytest.mark.slow)
        for name in FOLDERS
    ],
)
def test_a_folder_gives_a_report(folder, tmp_path):
    copied = Path(shutil.copytree(RESULTS / folder, tmp_path / folder))
    text = write_report(copied).read_text(encoding="utf-8")
    assert summary_of(copied)["case"] in text
    assert "<svg" in text or "<img" in text
