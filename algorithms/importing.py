"""Importing late and quickly, since imports take much of a short run."""

import ast
import gc
import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path


def lazy_exports(
    package: str, file: str
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """A `__getattr__` and a `__dir__` for a package that imports each name on first use.

    The names and their modules are read from the imports that its `file` shows to type checkers.
    """
    homes = {
        alias.name: node.module
        for node in ast.walk(ast.parse(Path(file).read_bytes()))
        if isinstance(node, ast.ImportFrom) and node.module
        for alias in node.names
    }

    def attribute(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(homes[name]), name)

    return attribute, lambda: sorted({*vars(sys.modules[package]), *homes})


@contextmanager
def uncollected() -> Iterator[None]:
    """Keep the garbage collector from walking through what is made inside, then or later.

    It is for imports, and only in a process that is derbid's own.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
