"""What a fresh interpreter loads."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import derbid.simulations


def loaded_by(module):
    script = f"import sys, {module}; print(*sys.modules)"
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return set(ran.stdout.split())


def test_the_command_can_set_its_process_up_before_numpy_loads():
    assert "numpy" not in loaded_by(
        "derbid.simulations.cli.startup, derbid.algorithms.solvers.processes"
    )


def test_the_commands_load_no_library_that_only_a_report_needs():
    assert not {"jinja2", "matplotlib"} & loaded_by("derbid.simulations.cli.commands")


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
