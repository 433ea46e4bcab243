"""A run's folder: one run at a time, resumed after any kill, and with nothing left to mislead."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner
from weeks import ALONE, battery, date, on_prices

from derbid.simulations import (
    FailedDaysError,
    InputError,
    compare,
    equilibrium,
    simulate,
    solve,
    verify,
)
from derbid.simulations.cli import app
from derbid.simulations.results.files import exclusive

FIRST, SECOND, THIRD = (str(date(n)) for n in range(3))
CASE = on_prices([battery()], [10, 20], [20, 80], [30, 60])


def folders(path):
    return sorted(each.name for each in path.iterdir() if each.is_dir())


def replayed(case, out, **options):
    lines = []
    simulate(case, out=out, progress=lines.append, **ALONE, **options)
    return [line.split(":")[0][-10:] for line in lines if "profit" in line]


@pytest.mark.parametrize("first", [simulate, compare, equilibrium])
def test_a_second_run_into_a_busy_folder_is_refused(first, tmp_path):
    waiting = [simulate, compare, equilibrium]

    def others(_):
        while waiting:
            with pytest.raises(InputError, match="another run is writing here"):
                waiting.pop()(CASE, days=SECOND, out=tmp_path, **ALONE)

    first(CASE, days=FIRST, out=tmp_path, progress=others, **ALONE)
    assert not waiting
    assert verify(CASE, tmp_path)
    assert not list(tmp_path.glob(".*"))


def test_nor_is_a_day_solved_into_one(tmp_path):
    with exclusive(tmp_path):
        done = CliRunner().invoke(app, ["solve", "tiny", "--out", str(tmp_path), "--workers", "1"])
    assert "another run is writing here" in " ".join(done.output.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(os.name == "nt", reason="there is no SIGKILL")
def test_another_processes_lock_holds_until_it_is_killed(tmp_path):
    code = "import filelock, sys\nwith filelock.FileLock(sys.argv[1]): print(flush=True); input()"
    command = [sys.executable, "-c", code, tmp_path / ".derbid.lock"]
    result = solve(CASE, day=FIRST, **ALONE)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="another run is writing here"):
            result.save(tmp_path)
        holder.send_signal(signal.SIGKILL)
        holder.wait()
    assert replayed(CASE, tmp_path, days=FIRST) == [FIRST]


@pytest.mark.slow
def test_a_run_resumes_from_the_folder_as_it_is_before_any_step(tmp_path, monkeypatch):
    """A kill leaves what is on the disk at that moment. A larger battery's run is replaced."""
    out, rename, left = tmp_path / "out", Path.rename, []
    simulate(on_prices([battery(mw=3)], [10, 20], [20, 80], [30, 60]), out=out, **ALONE)

    def copied_first(path, target):
        if path.name in ("summary.json", THIRD) and SECOND not in path.parts:
            left.append(shutil.copytree(out, tmp_path / str(len(left))))
        return rename(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", copied_first)
        simulate(CASE, days=f":{SECOND}", out=out, **ALONE)
    assert len(left) == 7
    for folder in left:
        with suppress(InputError):  # it is refused, or else it is all there
            assert not verify(CASE, folder)
        table = simulate(CASE, days=f":{SECOND}", out=folder, **ALONE)
        assert table["profit"].tolist() == pytest.approx([100, 600], abs=0.01)
        assert verify(CASE, folder).failures == ()
        assert not list(folder.rglob(".derbid*"))


def test_only_days_that_still_verify_are_kept(tmp_path):
    simulate(CASE, out=tmp_path, **ALONE)
    path, table = tmp_path / FIRST / "summary.json", tmp_path / THIRD / "schedule.csv"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"planned_profit": 1e6}))
    pd.read_csv(table).assign(p_mw=0.0).to_csv(table, index=False)
    assert replayed(CASE, tmp_path) == [FIRST, THIRD]
    assert replayed(CASE, tmp_path) == []


def test_days_that_a_rerun_leaves_out_are_set_aside_until_they_are_wanted(tmp_path):
    simulate(CASE, out=tmp_path, **ALONE)
    assert replayed(CASE, tmp_path, days=f":{SECOND}") == []
    assert folders(tmp_path) == [FIRST, SECOND, "superseded"]
    assert verify(CASE, tmp_path)
    assert replayed(CASE, tmp_path) == []
    assert folders(tmp_path) == [FIRST, SECOND, THIRD]
    simulate(CASE, days=THIRD, out=tmp_path, **ALONE)
    assert folders(tmp_path) == ["superseded"]


def test_a_strategy_that_is_left_out_is_set_aside_and_other_folders_stay(tmp_path):
    solve(CASE, day=FIRST, **ALONE).save(tmp_path / "mine")
    for names in (["price-maker", "marginal-cost"], ["price-maker"]) * 2:
        compare(CASE, names, days=FIRST, out=tmp_path, **ALONE)
    assert folders(tmp_path) == ["mine", "price-maker", "superseded"]
    assert folders(tmp_path / "superseded") == ["marginal-cost"]


def test_a_day_that_now_fails_does_not_keep_its_earlier_result(tmp_path):
    simulate(CASE, out=tmp_path, **ALONE)
    broken = on_prices([battery()], [10, 20], [20, float("nan")], [30, 60])
    with pytest.raises(FailedDaysError):
        simulate(broken, out=tmp_path, **ALONE)
    assert folders(tmp_path) == [FIRST, THIRD, "superseded"]
    assert verify(broken, tmp_path)


def test_long_names_in_any_script_get_folders(tmp_path):
    names = {"電" * 90: "price-maker", "电" + "\U0001f50b" * 99: "marginal-cost"}
    compare(CASE, names, days=FIRST, out=tmp_path, **ALONE)
    assert list(verify(CASE, tmp_path).profits) == ["電" * 85, "电" + "\U0001f50b" * 63]
    with pytest.raises(InputError, match="more than 255 bytes"):
        simulate(CASE, out=tmp_path / ("電" * 90), **ALONE)
