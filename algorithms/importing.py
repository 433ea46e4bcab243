"""Starting up quickly, since imports take much of a short run, and safely under Ctrl-C."""

import gc
import importlib.util
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

_YOUNG_OBJECTS = 5000  # between collections, in place of Python's 700
_NUMPY_TOOLS = ("f2py", "testing")  # scipy imports them with all of numpy, and uses neither


@contextmanager
def quick_imports() -> Iterator[None]:
    """For the heavy imports of a process that is derbid's own, as this changes all of it.

    The garbage collector never walks through what they make, and runs less often afterwards.
    """
    gc.disable()
    try:
        for tool in _NUMPY_TOOLS:
            _defer("numpy", tool)
        yield
    finally:
        gc.freeze()
        gc.set_threshold(_YOUNG_OBJECTS)
        gc.enable()


@contextmanager
def imported_meanwhile(*modules: str) -> Iterator[Callable[[], None]]:
    """Import in a thread, from when the block gives the word. A failure shows at a module's use."""
    waiting = list(modules)
    with ThreadPoolExecutor(1) as thread:

        def begin() -> None:
            while waiting:
                thread.submit(importlib.import_module, waiting.pop(0))

        yield begin


@contextmanager
def interrupt_put_off() -> Iterator[None]:
    """Let Ctrl-C act only after the block. Inside an import it can become an ImportError."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    noted: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: noted.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if noted:
            signal.raise_signal(signal.SIGINT)


def _defer(package: str, name: str) -> None:
    """Let a module run only once one of its attributes is used."""
    spec = importlib.util.find_spec(f"{package}.{name}")
    if spec is None or spec.loader is None or spec.name in sys.modules:
        return
    spec.loader = importlib.util.LazyLoader(spec.loader)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    setattr(sys.modules[package], name, module)
