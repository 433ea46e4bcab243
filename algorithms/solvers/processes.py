"""Starting worker processes. This module imports no numerical library, so it loads before them.

loky starts each worker as a fresh interpreter, since solvers hang after a fork. Unlike
multiprocessing's spawn it does not run the user's script again, so no main guard is needed.
"""

import importlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import loky

from derbid.algorithms.importing import quick_imports

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
"""The environment in which numpy's and scipy's linear algebra starts no threads."""

_started_early: list["loky.ProcessPoolExecutor"] = []


def default_workers() -> int:
    """The cores that this process may use, up to the eight that a day's checks can keep busy."""
    return min(int(loky.cpu_count()), 8)


def start_process() -> "loky.ProcessPoolExecutor":
    """An executor of one worker, which ignores Ctrl-C and ends itself if its parent is killed."""
    if _started_early:
        return _started_early.pop()
    executor = loky.ProcessPoolExecutor(
        1, initializer=_follow_parent, initargs=(os.getpid(),), env=ONE_THREAD
    )
    # loky starts the worker at the first task, and the worker inherits the deafness.
    with _deaf_to_interrupt():
        executor.submit(_load, "derbid.algorithms.coordinator")
    return executor


@contextmanager
def head_start() -> Iterator[None]:
    """Start the next worker now, so that it imports while this process does."""
    _started_early.append(executor := start_process())
    try:
        executor.submit(_load, "scipy.spatial")  # for critical regions, the first tasks
        yield
    finally:
        end_unused_worker()


def end_unused_worker() -> None:
    """Free the memory of a worker that had a head start, if nobody has taken it."""
    if _started_early:
        _started_early.pop().shutdown(kill_workers=True)


@contextmanager
def _deaf_to_interrupt() -> Iterator[None]:
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or previous is None:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _follow_parent(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _load(module: str) -> None:
    with quick_imports():
        importlib.import_module(module)
