"""Folders as format 1 has been written still open whole. Add to them, and never renew one."""

import json
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from derbid.simulations import load_case, verify
from derbid.simulations.report import page
from derbid.simulations.report.data import NothingToDrawError, read

SAVED = Path(__file__).with_name("runs_format_1")
DAYS = ("secure", "comparison/price-maker", "comparison/price-taker+ignore-feeder")


@pytest.mark.parametrize("folder", DAYS)
def test_a_saved_day_verifies(folder):
    assert verify(load_case("tiny"), SAVED / folder).failures == ()


@pytest.mark.parametrize("folder", ["secure", "comparison"])
def test_a_report_finds_all_that_it_needs(folder):
    shown, drawn = read(SAVED / folder), []
    for item in page.ITEMS[shown.kind]:
        with suppress(NothingToDrawError):  # a missing or unreadable file is another error
            drawn.append(item.make(shown))
    assert len(drawn) >= 6


def test_a_changed_total_of_cuts_is_found(tmp_path):
    folder = Path(shutil.copytree(SAVED / DAYS[-1], tmp_path / "day"))
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"cut_mwh": 0}))
    (failure,) = verify(load_case("tiny"), folder).failures
    assert "cut_mwh is given as 0" in failure.message
