"""The `derbid` command. Results go to standard output, and all else to standard error."""

import gc
import os
import time
from typing import TYPE_CHECKING

from derbid.algorithms.importing import lazy_exports, quick_imports
from derbid.algorithms.solvers.processes import ONE_THREAD

if TYPE_CHECKING:
    from derbid.simulations.cli.commands import app
else:
    __getattr__, __dir__ = lazy_exports(__name__, __file__)

__all__ = ["app", "main"]


def main() -> None:
    """Set the process up, which must come before numpy is imported, and run the command."""
    for name, value in ONE_THREAD.items():  # the workers fill the cores
        os.environ.setdefault(name, value)
    with quick_imports():
        from derbid.simulations.cli.commands import app
    try:
        # The seconds that starting Python took, which count towards a time limit.
        app(prog_name="derbid", obj=time.thread_time())
    finally:
        gc.freeze()  # or Python would search it all for garbage as it exits
