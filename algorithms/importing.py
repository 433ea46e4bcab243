"""Importing late and quickly, since imports take much of a short run."""

import ast
import gc
import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

_NUMPY_TOOLS = ("f2py", "testing")  # scipy imports them with all of numpy, and uses neither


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
def quick_imports() -> Iterator[None]:
    """For the heavy imports of a process that is derbid's own, as this changes all of it.

    The garbage collector never walks through what they make.
    """
    gc.disable()
    try:
        for tool in _NUMPY_TOOLS:
            _defer("numpy", tool)
        yield
    finally:
        gc.freeze()
        gc.enable()


def _defer(package: str, name: str) -> None:
    """Let a module run only once one of its attributes is used."""
    spec = importlib.util.find_spec(f"{package}.{name}")
    if spec is None or spec.loader is None or spec.name in sys.modules:
        return
    spec.loader = importlib.util.LazyLoader(spec.loader)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    setattr(sys.modules[package], name, module)
