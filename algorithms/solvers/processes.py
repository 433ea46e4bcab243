"""The pool of worker processes. It imports no numerical library, so it can start before they load.

loky starts each worker as a fresh interpreter, since solvers hang after a fork. Unlike
multiprocessing's spawn it does not run the user's script again, so no main guard is needed.
"""

import importlib
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from derbid.algorithms.errors import WorkerDiedError
from derbid.algorithms.importing import interrupt_put_off, quick_imports

if TYPE_CHECKING:
    import loky  # a run with one worker never loads it

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
"""The environment in which numpy's and scipy's linear algebra starts no threads."""

Value = TypeVar("Value")
Process: TypeAlias = "loky.ProcessPoolExecutor"

_started_early: list[Process] = []


def default_workers() -> int:
    """The cores that this process may use, up to the eight that a day's checks can keep busy."""
    import loky

    return min(int(loky.cpu_count()), 8)


class Pool(Executor):
    """Worker processes that are replaced when they die. Leaving a `with` block ends them all.

    One death breaks a whole loky executor, so each process is an executor of its own.

    Attributes:
        processes: For a caller that deals tasks out itself, in place of `submit`.
    """

    def __init__(self, size: int, module: str) -> None:
        """Start `size` processes. Each imports the tasks' `module` while it waits for them."""
        self._module = module
        self._lock = threading.RLock()
        self._closed = False
        self._relays = ThreadPoolExecutor(size)
        self._idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        for place in range(size):
            self._idle.put(place)
        self.processes = [_start(module) for _ in range(size)]

    def submit(self, function: Callable[..., Value], /, *args: Any, **named: Any) -> Future[Value]:
        """Run a call in the next free process. If that dies, only this call fails."""

        def relay() -> Value:
            place = self._idle.get()
            try:
                return self._hand_to(place, function, *args, **named).result()
            except BrokenExecutor as error:
                raise WorkerDiedError from error
            finally:
                self._idle.put(place)

        return self._relays.submit(relay)

    def _hand_to(
        self, place: int, function: Callable[..., Value], /, *args: Any, **named: Any
    ) -> Future[Value]:
        with self._lock:
            if self._closed:
                raise CancelledError
            try:
                future: Future[Value] = self.processes[place].submit(function, *args, **named)
            except BrokenExecutor:
                self.replace(place)
                future = self.processes[place].submit(function, *args, **named)
            return future

    def replace(self, place: int) -> None:
        """End one of the processes, whatever it is doing, and start another in its place."""
        with self._lock:
            _end(self.processes[place])
            self.processes[place] = _start(self._module)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """End the processes, whatever they are doing."""
        with self._lock:
            self._closed = True
        for process in self.processes:
            _end(process)
        self._relays.shutdown(wait, cancel_futures=cancel_futures)


@contextmanager
def head_start(*modules: str) -> Iterator[None]:
    """Start the next pool's first worker now, so that it imports `modules` while we import."""
    _started_early.append(_start(*modules))
    try:
        yield
    finally:
        end_unused_worker()


def end_unused_worker() -> None:
    """Free the memory of a worker that had a head start, if nobody has taken it."""
    if _started_early:
        _end(_started_early.pop())


def _start(*modules: str) -> Process:
    """An executor of one worker, which ignores Ctrl-C and ends itself if its parent is killed."""
    if _started_early:
        return _started_early.pop()
    import loky

    process = loky.ProcessPoolExecutor(
        1, initializer=_follow_parent, initargs=(os.getpid(),), env=ONE_THREAD
    )
    with interrupt_put_off(), _interrupt_blocked():
        process.submit(_load, modules)  # loky starts the worker at the first task
    return process


def _end(process: Process) -> None:
    process.shutdown(kill_workers=True)


@contextmanager
def _interrupt_blocked() -> Iterator[None]:
    """A process that this thread starts inherits the block, so Ctrl-C spares even its start."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # or loky starts it, which lifts the block
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _follow_parent(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _load(modules: tuple[str, ...]) -> None:
    with quick_imports():
        for module in modules:
            importlib.import_module(module)
