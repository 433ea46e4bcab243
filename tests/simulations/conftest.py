import shutil
from pathlib import Path

import pytest


@pytest.fixture
def saved(tmp_path):
    """A copy of a result of "tiny", as format 1 was first written. Never renew it."""
    return Path(shutil.copytree(Path(__file__).with_name("tiny_format_1"), tmp_path / "saved"))
