from pathlib import Path

import pytest
from typer.testing import CliRunner

from derbid.simulations.cli import app


@pytest.fixture
def derbid(tmp_path, monkeypatch):
    """Runs the command in this process and in an empty folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.fixture(scope="session")
def repository():
    return Path(__file__).parents[1]
