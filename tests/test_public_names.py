"""What public_names.txt lists is promised. A line may gain words at its end, and may lose none.

`python tests/test_public_names.py` prints the list as it is now.
"""

import enum
import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path

import typer

from derbid.simulations.cli import app

PACKAGES = ("agents", "algorithms", "grid", "market", "simulations", "simulations.report.figures")


def exported():
    for package in PACKAGES:
        module = importlib.import_module(f"derbid.{package}")
        for name in module.__all__:
            yield f"{package}.{name}", getattr(module, name)


def parameters(thing):
    """Those that can only be given by keyword end in "=", as their order does not matter."""
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    named = (p for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return [p.name + "=" * (p.kind is p.KEYWORD_ONLY) for p in named if p.name != "self"]


def members(kind):
    """Its methods and properties, whether its own or inherited."""
    for base in kind.__mro__:
        if not base.__module__.startswith("derbid"):
            break
        for name, member in vars(base).items():
            computed = isinstance(member, property | cached_property)
            if name[0] != "_" and (computed or inspect.isroutine(getattr(kind, name))):
                yield name, [] if computed else parameters(getattr(kind, name))


def commands(group, prefix):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix} {name}")
        else:
            flags = (flag for each in command.params for flag in each.opts)
            yield f"{prefix} {name}", [flag + "=" * flag.startswith("--") for flag in flags]


def public_names():
    names = dict(commands(typer.main.get_command(app), "derbid"))
    for name, thing in exported():
        ours = inspect.isfunction(thing) or inspect.isfunction(getattr(thing, "__init__", None))
        names[name] = parameters(thing) if ours and not isinstance(thing, enum.EnumType) else []
        if inspect.isclass(thing):
            names |= {f"{name}.{member}": words for member, words in members(thing)}
    return names


def test_no_promised_name_or_argument_is_gone_or_has_moved():
    now = public_names()
    lines = Path(__file__).with_name("public_names.txt").read_text(encoding="utf-8").splitlines()
    for name, _, words in (line.partition(":") for line in lines):
        assert name in now
        in_order = [word for word in words.split() if not word.endswith("=")]
        assert now[name][: len(in_order)] == in_order, name
        assert set(words.split()) <= set(now[name]), name


def test_the_manual_names_all_that_is_exported(repository):
    page = (repository / "docs" / "python.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`(\w+)`", page))
    assert [n for n, _ in exported() if "figures" not in n and n.split(".")[1] not in named] == []


if __name__ == "__main__":
    for name, words in public_names().items():
        print(f"{name}:", *words)
