"""Building and loading the compiled library."""

import ctypes.util
import subprocess

import pytest

from derbid.algorithms import SolverError
from derbid.algorithms.kernel import building, calls


@pytest.mark.parametrize(
    ("content", "fault"),
    [(None, "is missing"), (b"", "cannot be loaded"), (b"MZ" * 99, "cannot be loaded")],
)
def test_a_library_that_does_not_load_is_explained(tmp_path, monkeypatch, content, fault):
    monkeypatch.setattr(calls, "__file__", str(tmp_path / "calls.py"))
    if content is not None:
        (tmp_path / building.LIBRARY).write_bytes(content)
    with pytest.raises(SolverError, match=f"kernel {fault}.*Install derbid again"):
        calls._library.__wrapped__()


def test_another_library_in_its_place_is_explained(monkeypatch):
    other = ctypes.CDLL(ctypes.util.find_library("m"))
    monkeypatch.setattr(ctypes, "CDLL", lambda _: other)
    with pytest.raises(SolverError, match="kernel cannot be loaded"):
        calls._library.__wrapped__()


def test_zig_is_told_to_build_for_every_processor_of_the_platform(tmp_path, monkeypatch):
    commands = []
    monkeypatch.setattr(building, "own_compiler", lambda: None)
    monkeypatch.setattr(subprocess, "run", lambda command, **_: commands.append(command))
    building.compile_library(tmp_path / "library")
    assert {"ziglang", "-mcpu=baseline"} <= set(commands[0])
