"""Setting the command's process up, which must come before numpy is imported."""

import gc
import os
import sys
import time
from contextlib import ExitStack

from derbid.algorithms.importing import interrupt_put_off, quick_imports

_FOR_ONE_DAY = ("derbid.algorithms.coordinator", "scipy.spatial")  # critical regions come first
_FOR_MANY_DAYS = ("derbid.simulations.runs.simulate",)
_WORKERS_IMPORT = {"solve": _FOR_ONE_DAY, "simulate": _FOR_MANY_DAYS, "compare": _FOR_MANY_DAYS}
_INTERRUPTED = 130  # typer's status for Ctrl-C outside a command


def main() -> None:
    """Run the command."""
    try:
        _run()
    except (KeyboardInterrupt, SystemExit) as ending:
        if isinstance(ending, SystemExit) and ending.code != _INTERRUPTED:
            raise
        from derbid.simulations.cli.output import ExitStatus, say

        say("error: Interrupted.")
        sys.exit(ExitStatus.STOPPED)


def _run() -> None:
    with ExitStack() as stack:
        stack.callback(gc.freeze)  # or Python would search it all for garbage as it exits
        with interrupt_put_off():
            _prepare(stack, sys.argv[1:])
            with quick_imports():
                from derbid.simulations.cli.commands import app
        # The seconds that starting Python took, which count towards a time limit.
        app(prog_name="derbid", obj=time.thread_time())


def _prepare(stack: ExitStack, words: list[str]) -> None:
    from derbid.algorithms.solvers.processes import ONE_THREAD, default_workers, head_start

    for name, value in ONE_THREAD.items():  # the workers fill the cores
        os.environ.setdefault(name, value)
    _open_closed_streams()
    if _expects_workers(words) and default_workers() > 1:
        stack.enter_context(head_start(*_WORKERS_IMPORT[words[0]]))


def _open_closed_streams() -> None:
    """No worker starts without both. Each takes the lowest free descriptor, which is its own."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            descriptor = os.open(os.devnull, os.O_WRONLY)
            os.set_inheritable(descriptor, True)
            setattr(sys, name, os.fdopen(descriptor, "w"))


def _expects_workers(words: list[str]) -> bool:
    """A guess, as the words can be parsed only after the imports. A wrong one changes no result."""
    line = f" {' '.join(words)} ".replace("=", " ")
    alone = any(f" {flag} " in line for flag in ("--workers 1", "--scheduler", "--help"))
    return bool(words) and words[0] in _WORKERS_IMPORT and not alone
