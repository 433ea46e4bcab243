"""What a fresh interpreter loads."""

import ast
import importlib
import subprocess
import sys
from itertools import chain
from pathlib import Path

import pytest

import derbid.simulations
from derbid.simulations.cli import startup
from derbid.simulations.runs import executors

SPIED_ON = """
import os, sys

def note(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        print("threads:" + os.environ.get("OPENBLAS_NUM_THREADS", "all"))

os.environ.pop("OPENBLAS_NUM_THREADS", None)
sys.addaudithook(note)
from derbid.simulations.cli import main
try:
    main()
finally:
    print(*sys.modules)
"""


def printed_by(script, *arguments):
    command = [sys.executable, "-c", script, *arguments]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())


def test_a_battery_in_one_process_loads_only_what_it_needs_and_numpy_with_one_thread(tmp_path):
    flags = "--workers", "1", "--no-report", "--out", tmp_path
    printed = printed_by(SPIED_ON, "simulate", "battery", *flags)
    assert {word for word in printed if word.startswith("threads:")} == {"threads:1"}
    assert "highspy" in printed
    assert not {"jinja2", "loky", "matplotlib", "scipy.optimize", "scipy.stats"} & printed


def test_what_a_worker_imports_early_exists_and_holds_nothing_that_prints_or_draws():
    modules = {*chain(*startup._WORKERS_IMPORT.values()), executors._PLAYING_MODULE}
    loaded = printed_by(f"import sys, {', '.join(modules)}; print(*sys.modules)")
    assert modules <= loaded
    assert not {"jinja2", "matplotlib", "rich", "typer"} & loaded


def test_a_package_lists_the_names_that_it_imports_late_and_has_no_others():
    assert set(derbid.simulations.__all__) <= set(dir(derbid.simulations))
    with pytest.raises(AttributeError, match="sovle"):
        derbid.simulations.sovle  # noqa: B018


@pytest.mark.parametrize("name", ["algorithms", "simulations", "simulations.cli"])
def test_a_stub_shows_type_checkers_the_names_that_its_package_has(name):
    package = importlib.import_module(f"derbid.{name}")
    stub = ast.parse(Path(package.__file__).with_suffix(".pyi").read_bytes())
    assert sorted(ast.literal_eval(stub.body[-1].value)) == package.__all__


def test_what_quick_imports_put_off_still_works():
    script = """
from derbid.algorithms.importing import quick_imports
with quick_imports():
    import scipy.sparse
import gc, sys
assert gc.isenabled() and "numpy.testing._private" not in sys.modules
from numpy.testing import assert_equal
assert_equal(scipy.sparse.eye_array(2).sum(), 2)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
