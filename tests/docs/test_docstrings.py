"""What `help()` and the reference show is complete, and its examples hold."""

import doctest
import importlib
import inspect
import pkgutil

import attrs
import pytest

from derbid import simulations

PACKAGES = ("agents", "algorithms", "grid", "market", "simulations")


def modules():
    """By their names under `derbid`, which are not their paths in the repository."""
    for name in PACKAGES:
        package = importlib.import_module(f"derbid.{name}")
        yield package
        for found in pkgutil.walk_packages(package.__path__, f"derbid.{name}."):
            if not found.name.endswith("__main__"):
                yield importlib.import_module(found.name)


EXAMPLES = [t for module in modules() for t in doctest.DocTestFinder().find(module) if t.examples]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_example_in_a_docstring_holds(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed


@pytest.mark.parametrize("name", ["solve", "play", "simulate", "compare", "study"])
def test_a_function_spells_out_the_options_with_their_defaults(name):
    expected = attrs.asdict(simulations.Options())
    if name in ("play", "simulate", "compare"):
        del expected["optimistic"]  # a played day is cleared without favour
    parameters = inspect.signature(getattr(simulations, name)).parameters
    assert {option: parameters[option].default for option in expected} == expected
