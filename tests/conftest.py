import gc
import os
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from builders import bundled_data, write_case
from derbid.algorithms.solvers.processes import ONE_THREAD
from derbid.simulations import load_case
from derbid.simulations.cli import app


def pytest_configure():
    os.environ.update(ONE_THREAD)  # for the workers of `-n`, which fill the cores


def pytest_collection_finish():
    gc.freeze()  # or every full collection of garbage would walk through all that is imported


@pytest.fixture
def derbid(tmp_path, monkeypatch):
    """Runs the command in this process and in an empty folder. A traceback fails the test.

    Drawing takes longer than most solves here, so a report is written only with `report=True`.
    """
    monkeypatch.chdir(tmp_path)

    def run(*words, report=False):
        if not report and words[:1] in (("solve",), ("simulate",), ("compare",), ("study",)):
            words = (*words, "--no-report")
        return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)

    return run


@pytest.fixture(scope="session")
def repository():
    return Path(__file__).parents[1]


@pytest.fixture(scope="session")
def tiny():
    return load_case("tiny")


@pytest.fixture(scope="session")
def week_file(tmp_path_factory):
    """The tiny case's generator, on five days of two periods and with a growing load."""
    data = bundled_data("tiny")
    del data.settings["ess"], data.settings["pv"]
    data.settings["period_hours"] = 12.0
    days = [
        data.profiles.assign(system_load=data.profiles["system_load"] + n / 30) for n in range(5)
    ]
    path = write_case(data, tmp_path_factory.mktemp("week"))
    times = pd.date_range("2025-06-01", periods=10, freq="12h")
    profiles = pd.concat(days).drop(columns="period", errors="ignore").assign(time=times)
    profiles.to_csv(path.with_name("profiles.csv"), index=False)
    return path


@pytest.fixture(scope="session")
def week(week_file):
    return load_case(week_file)
