"""`derbid export`, read back by HiGHS."""

from pathlib import Path

import highspy
import pytest

from builders import bundled_data
from oracle.rival import best_profit, obedient_dso

FIRST_MASTER_OF_TINY = 1707.250  # from a prototype that shares no code with derbid


def read_and_solve(file):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 1e-8)
    assert highs.readModel(file) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return -highs.getObjectiveValue(), highs.getLp().col_names_


@pytest.mark.parametrize("file", ["day.mps", "day.lp"])
def test_the_single_level_model_has_the_optimum_and_readable_names(derbid, file):
    assert derbid("export", "tiny", file).exit_code == 0
    profit, names = read_and_solve(file)
    assert profit == pytest.approx(best_profit(bundled_data("tiny")), abs=1e-2)
    for part in ("bid.energy_offer", "ess1", "headroom"):
        assert any(part in name for name in names)


def test_the_first_master_has_its_reference_optimum(derbid):
    run = derbid("export", "tiny", "master.mps", "--first-master", "--market", "regions")
    assert run.exit_code == 0
    best = best_profit(bundled_data("tiny"), dso=obedient_dso)
    assert best == pytest.approx(FIRST_MASTER_OF_TINY, abs=1e-2)
    assert read_and_solve("master.mps")[0] == pytest.approx(FIRST_MASTER_OF_TINY, abs=1e-2)


@pytest.mark.parametrize("file", ["mine.lp", "model.txt", "nowhere/model.lp"])
def test_a_file_that_exists_or_cannot_be_written_is_refused(derbid, file):
    Path("mine.lp").write_text("mine")
    assert derbid("export", "tiny", file).exit_code == 2
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"mine.lp": "mine"}
