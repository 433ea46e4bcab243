"""A user's kind of unit, from a case file and through each command."""

import shutil
import subprocess
import sys

import pandas as pd
import pytest
import typer

from derbid.simulations.cli import app

QUICK = "--no-security --no-report --out run"
WEIR = """
[[hydro]]
name = "weir"
bus = 4
max_mw = 0.5
pond_mwh = 100
inflow = "river_mw"
"""


@pytest.fixture
def command(week_file, repository, tmp_path):
    """Runs derbid in a process of its own, on five days with a river of 0.1 MW."""
    shutil.copytree(week_file.parent, tmp_path, dirs_exist_ok=True)
    shutil.copy(repository / "examples" / "hydro.py", tmp_path)
    profiles = tmp_path / "profiles.csv"
    pd.read_csv(profiles).assign(river_mw=0.1).to_csv(profiles, index=False)
    (tmp_path / "case.toml").write_text(week_file.read_text() + WEIR)

    def run(line):
        words = [sys.executable, "-P", "-m", "derbid.simulations", *line.split()]
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=300)

    return run


def weir_mwh(folder):
    sales = pd.read_csv(folder / "sales.csv").query("kind == 'hydro'")
    return 12 * sales["energy_mw"].sum()


def test_every_command_that_reads_a_case_takes_the_flag():
    takes = {
        name: {parameter.name for parameter in each.params}
        for name, each in typer.main.get_command(app).commands.items()
    }
    readers = {name for name in takes if "case" in takes[name]}
    assert {"solve", "simulate", "verify"} <= readers
    assert [name for name in readers if "modules" not in takes[name]] == []


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nowhere", "--import: nowhere cannot be imported (ModuleNotFoundError"),
        ("gone/nowhere.py", "--import: gone/nowhere.py cannot be imported"),
        ("broken", "broken cannot be imported (ZeroDivisionError"),
        ("json.py", "json is another module than json.py"),
    ],
)
def test_a_module_that_cannot_be_imported_is_bad_input(
    derbid, tmp_path, monkeypatch, name, message
):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "broken.py").write_text("1 / 0")
    (tmp_path / "json.py").touch()
    run = derbid("solve", "tiny", "--import", name)
    assert (run.exit_code, message in run.output) == (2, True)


@pytest.mark.slow
def test_the_kind_needs_the_flag_and_then_works_in_the_pool(command, tmp_path):
    refused = command("simulate case.toml")
    assert refused.returncode == 2
    assert "hydro: unknown key" in refused.stderr
    assert "--import MODULE" in refused.stderr
    played = command(f"simulate case.toml --import hydro --workers 2 {QUICK}")
    assert played.returncode == 0, played.stderr
    assert [weir_mwh(day) for day in tmp_path.glob("run/2025-*")] == pytest.approx([2.4] * 5)
    assert command("verify case.toml run/2025-06-03 --import hydro.py").returncode == 0


@pytest.mark.slow
def test_the_kind_works_on_a_cluster_that_lacks_its_file(command, tmp_path, tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("cluster")),
    ) as cluster:
        flags = f"--scheduler {cluster.scheduler_address} {QUICK}"
        played = command(f"simulate case.toml --import hydro --day 2025-06-02 {flags}")
    assert played.returncode == 0, played.stderr
    [sales] = tmp_path.glob("run/**/sales.csv")
    assert weir_mwh(sales.parent) == pytest.approx(2.4)
