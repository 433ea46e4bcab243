"""What `help()` and the reference show is complete, and its examples hold."""

import doctest
import enum
import importlib
import inspect
import pkgutil
import re

import attrs
import pytest

from derbid import simulations
from derbid.agents import Stochastic
from derbid.simulations.cli import run_commands
from test_public_names import exported, members, parameters

PACKAGES = ("agents", "algorithms", "grid", "market", "simulations")
PUBLIC = {name: thing for name, thing in exported() if callable(thing)}
MAIN = [
    *(f"simulations.{name}" for name in ("load_case", "solve", "play", "simulate", "compare")),
    *(f"simulations.{name}" for name in ("study", "verify", "Case")),
    *(f"agents.{name}" for name in ("Strategy", "ESS", "Zone")),
    "algorithms.solve_bilevel",
]

ENTRY = re.compile(r"^    (\w+(?:,\s+\w+)*): (.*(?:\n        .*)*)", re.MULTILINE)
QUANTITY = re.compile(r"float|complex|ByScenario|_Buffer|ArrayLike")
UNIT = re.compile(
    r"_(mwh?|mvar?|pu|hours?|steps)\b|MW|Mvar|MVA|p\.u\.|[sS]econds|currency|share|ratio|\| is"
    r"|(any|own) units?|[Aa]s in"
)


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


@pytest.mark.parametrize("name", ["play", "simulate", "compare", "stress"])
def test_functions_and_commands_have_the_defaults_of_the_stochastic_strategy(name):
    fields = attrs.fields_dict(Stochastic)
    for function in (getattr(simulations, name), getattr(run_commands, name, simulations.play)):
        parameters = inspect.signature(function).parameters
        shared = parameters.keys() & {"risk_weight", "confidence", "bid_steps"}
        assert shared
        assert all(parameters[each].default == fields[each].default for each in shared)


def own_docstrings(kind):
    """Those of a class and its public bases, which is what a reader of the reference can reach."""
    return [base.__doc__ or "" for base in kind.__mro__ if base in PUBLIC.values()]


def passages(docstrings, argument):
    """The entries of a section that name an argument, and the paragraphs that quote it."""
    for docstring in map(inspect.cleandoc, docstrings):
        for names, words in ENTRY.findall(docstring):
            if argument in re.split(r",\s+", names):
                yield words
        yield from (p for p in ENTRY.sub("", docstring).split("\n\n") if f"`{argument}`" in p)


def faults(thing, docstrings):
    if not docstrings[0]:
        yield "it has no docstring"
    if not callable(thing) or isinstance(thing, enum.EnumType) or not parameters(thing):
        return
    for argument, parameter in inspect.signature(thing).parameters.items():
        if argument == "self" or is_private(thing, argument):
            continue
        explained = " ".join(passages(docstrings, argument))
        if not explained:
            yield f"{argument} is not explained"
        elif QUANTITY.search(str(parameter.annotation)) and not UNIT.search(
            f"{argument} {explained}"
        ):
            yield f"{argument} has no unit"


def is_private(thing, argument):
    """attrs takes a private field as an argument without its underscore."""
    return attrs.has(thing) and f"_{argument}" in attrs.fields_dict(thing)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_explains_its_arguments_and_their_units(name):
    """A class may explain, once, the arguments that its methods share."""
    thing = PUBLIC[name]
    if not inspect.isclass(thing):
        assert not "; ".join(faults(thing, [thing.__doc__ or ""]))
        return
    shared = own_docstrings(thing)
    found = list(faults(thing, shared))
    for member, _ in members(thing):
        method = getattr(thing, member)
        overridden = [getattr(base, member, None) for base in thing.__mro__[1:]]
        docstrings = [inspect.getdoc(each) or "" for each in (method, *filter(None, overridden))]
        found += [f"{member}: {fault}" for fault in faults(method, docstrings + shared)]
    assert not found, "; ".join(found)


@pytest.mark.parametrize("name", MAIN)
def test_a_main_name_has_an_example(name):
    assert ">>> " in PUBLIC[name].__doc__
