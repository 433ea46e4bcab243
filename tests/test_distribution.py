"""What a user gets: the wheel and the README."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from derbid.algorithms.kernel.building import LIBRARY

FOLDERS = ("agents", "algorithms", "grid", "market", "simulations")


@pytest.mark.slow
def test_the_wheel_holds_every_module_and_bundled_file(repository, tmp_path):
    for folder in FOLDERS:
        shutil.copytree(
            repository / folder,
            tmp_path / folder,
            ignore=shutil.ignore_patterns("__pycache__", ".*", LIBRARY),
        )
    files = {path.relative_to(tmp_path) for path in tmp_path.rglob("*") if path.is_file()}
    for name in ("setup.cfg", "setup.py", "pyproject.toml", "README.md"):
        shutil.copy(repository / name, tmp_path)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    quickly = os.environ | {"CXXFLAGS": "-O0"}
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, env=quickly, check=True)

    (wheel,) = (tmp_path / "dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    files.add(Path("algorithms/kernel", LIBRARY))
    assert packed == {f"derbid/{path.as_posix()}" for path in files}
    assert "derbid/simulations/cases/ieee30/congested.toml" in packed


def test_the_readmes_example_runs(repository, tmp_path):
    readme = (repository / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    run = subprocess.run(
        [sys.executable, "-c", example], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert re.search(r"The security check costs \d+\.\d\d CNY", run.stdout)


def test_the_readme_links_only_to_pages_that_exist(repository):
    readme = (repository / "README.md").read_text(encoding="utf-8")
    pages = {path.name for path in (repository / "docs").glob("*.md")}
    assert set() < set(re.findall(r"\]\(docs/([\w-]+\.md)", readme)) <= pages
