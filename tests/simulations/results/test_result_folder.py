"""A result folder appears whole or not at all, and harms nothing around it."""

import errno
from pathlib import Path

import pandas as pd
import pytest

from builders import as_case, bundled_data, solved, write_case
from derbid.grid import InputError
from derbid.simulations import load_case, verify
from derbid.simulations.results import files


@pytest.fixture(scope="module")
def result():
    return solved(load_case("tiny"), security=False)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_numbers_are_written_at_full_precision(result, tmp_path):
    folder = result.save(tmp_path / "new" / "folder")
    written = pd.read_csv(folder / "schedule.csv", converters={"p_mw": float})
    assert written["p_mw"].tolist() == result.tables()["schedule"]["p_mw"].tolist()


def test_an_earlier_result_is_replaced_and_other_files_stay(result, saved):
    (saved / "notes.txt").write_text("mine")
    result.save(saved)
    assert (saved / "notes.txt").read_text() == "mine"
    assert pd.read_csv(saved / "controls.csv").empty
    assert verify(load_case("tiny"), saved).passed


@pytest.mark.parametrize("name", ["market.csv", "summary.json"])
def test_a_file_that_is_not_ours_is_never_replaced(result, tmp_path, name):
    (tmp_path / name).write_text('{"mine": true}')
    before = contents(tmp_path)
    with pytest.raises(InputError, match=name):
        result.save(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("target", ["saved", "new"])
@pytest.mark.parametrize(("owner", "step"), [(files, "write_table"), (Path, "rename")])
def test_a_failure_while_saving_changes_nothing(result, saved, monkeypatch, target, owner, step):
    real, before = getattr(owner, step), contents(saved.parent)
    failures = [OSError(errno.ENOSPC, "No space left")]

    def failing_once(self, path, **options):
        if Path(path).name in ("schedule.csv", "new") and failures:
            raise failures.pop()
        return real(self, path, **options)

    monkeypatch.setattr(owner, step, failing_once)
    with pytest.raises(InputError, match="No space left"):
        result.save(saved.parent / target)
    assert contents(saved.parent) == before


def test_names_that_look_like_formulas_or_numbers_stay_text_and_still_verify(tmp_path):
    data = bundled_data("tiny")
    for unit, name in zip(data.units(), ["=1+1", "'=1+1", "007"], strict=True):
        unit["name"] = name
    data.settings["feeder"]["capacitors"][0]["name"] = '@储能, "a"'
    case = as_case(data)
    folder = solved(case, gap=0.05).save(tmp_path / "out")
    for path in folder.glob("*.csv"):
        names = pd.read_csv(path, dtype=str).filter(["unit", "device"]).to_numpy().ravel()
        assert not [name for name in names if name.startswith(("=", "@"))]
    assert verify(case, folder).failures == ()


def test_a_case_name_cannot_lead_out_of_the_results_folder(derbid, tmp_path):
    data = bundled_data("tiny")
    data.settings["name"] = "../outside"
    run = derbid("solve", write_case(data), "--no-security", "--workers", 1)
    assert run.exit_code == 0
    assert [path.parent.parent for path in tmp_path.rglob("summary.json")] == [tmp_path / "results"]
