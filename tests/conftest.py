from pathlib import Path

import pytest
from typer.testing import CliRunner

from derbid.simulations.cli import app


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
