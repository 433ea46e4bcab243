"""What a fresh interpreter loads."""

import subprocess
import sys

import pytest

import derbid.simulations


def loaded_by(module):
    script = f"import sys, {module}; print(*sys.modules)"
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return set(ran.stdout.split())


def test_the_command_can_set_its_process_up_before_numpy_loads():
    assert "numpy" not in loaded_by("derbid.simulations.cli")


def test_the_commands_load_no_library_that_only_a_report_needs():
    assert not {"jinja2", "matplotlib"} & loaded_by("derbid.simulations.cli.commands")


def test_a_package_lists_the_names_that_it_imports_late_and_has_no_others():
    assert set(derbid.simulations.__all__) <= set(dir(derbid.simulations))
    with pytest.raises(AttributeError, match="no attribute 'sovle'"):
        derbid.simulations.sovle  # noqa: B018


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
