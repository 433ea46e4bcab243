"""The `derbid` command. Results go to standard output, and all else to standard error."""

import gc
import os
import sys
import time
from contextlib import nullcontext
from typing import TYPE_CHECKING

from derbid.algorithms.importing import lazy_exports, quick_imports
from derbid.algorithms.solvers.processes import ONE_THREAD, default_workers, head_start

if TYPE_CHECKING:
    from derbid.simulations.cli.commands import app
else:
    __getattr__, __dir__ = lazy_exports(__name__, __file__)

__all__ = ["app", "main"]


def main() -> None:
    """Set the process up, which must come before numpy is imported, and run the command."""
    for name, value in ONE_THREAD.items():  # the workers fill the cores
        os.environ.setdefault(name, value)
    _open_closed_streams()
    with head_start() if _expects_workers(sys.argv[1:]) else nullcontext():
        with quick_imports():
            from derbid.simulations.cli.commands import app
        try:
            # The seconds that starting Python took, which count towards a time limit.
            app(prog_name="derbid", obj=time.thread_time())
        finally:
            gc.freeze()  # or Python would search it all for garbage as it exits


def _open_closed_streams() -> None:
    """No worker starts without both. Each takes the lowest free descriptor, which is its own."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            descriptor = os.open(os.devnull, os.O_WRONLY)
            os.set_inheritable(descriptor, True)
            setattr(sys, name, os.fdopen(descriptor, "w"))


def _expects_workers(words: list[str]) -> bool:
    """A guess, as the words can be parsed only after the imports. A wrong one changes no result."""
    chosen = any(word.startswith("--workers") for word in words)
    return words[:1] == ["solve"] and not chosen and default_workers() > 1
