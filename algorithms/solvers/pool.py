"""Worker processes for steps that are independent of one another.

loky starts each worker as a fresh interpreter, since solvers hang after a fork. Unlike
multiprocessing's spawn it does not run the user's script again, so no main guard is needed.
"""

import gc
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import contextmanager
from typing import Any, Self, TypeVar

import loky

from derbid.algorithms.errors import SolverError
from derbid.algorithms.solvers.clock import Clock
from derbid.algorithms.solvers.solver import Solver

Result = TypeVar("Result")

_POLL_SECONDS = 0.1
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def default_workers() -> int:
    """The cores that this process may use, up to the eight that a day's checks can keep busy."""
    return min(int(loky.cpu_count()), 8)


def start_workers(workers: int) -> "loky.ProcessPoolExecutor":
    """An executor whose workers ignore Ctrl-C, and end themselves if their parent is killed."""
    executor = loky.ProcessPoolExecutor(
        workers, initializer=_follow_parent, initargs=(os.getpid(),), env=_ONE_THREAD
    )
    # loky starts all workers at the first task. They inherit the deafness, and import meanwhile.
    with _deaf_to_interrupt():
        executor.submit(int)
    return executor


class Workers:
    """Runs solves side by side, against a clock. One worker means this process."""

    def __init__(self, solver: Solver, count: int = 1, clock: Clock | None = None) -> None:
        self.solver = solver
        self.count = count
        self.clock = clock or Clock()
        self._executor: loky.ProcessPoolExecutor | None = None
        self._wake()

    def map(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], timed: bool = True
    ) -> list[Result]:
        """`function(*task, solver)` for each task, in order.

        If `timed`, raises `OutOfTimeError` once the clock has run out.
        """
        with self.stream(function, tasks, timed) as results:
            return list(results)

    @contextmanager
    def stream(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], timed: bool = True
    ) -> Iterator[Iterator[Result]]:
        """As `map`, but each result is given as soon as it is its turn. The rest may be left."""
        clock, tasks = self.clock if timed else Clock(), list(tasks)
        clock.check()
        futures: list[Future[Result]] = []

        def here() -> Iterator[Result]:
            for task in tasks:
                clock.check()
                yield function(*task, self.solver)

        def awaited() -> Iterator[Result]:
            for future in futures:
                while wait([future], timeout=_POLL_SECONDS).not_done:
                    clock.check()
                yield future.result()

        try:
            if len(tasks) > 1 and (executor := self._wake()) is not None:
                futures.extend(executor.submit(function, *task, self.solver) for task in tasks)
            yield awaited() if futures else here()
        except BrokenExecutor as error:
            raise SolverError("A worker died, perhaps for want of memory.") from error
        finally:
            if not all(future.done() for future in futures):
                self.close()  # what is still running would hold up the next step

    def _wake(self) -> "loky.ProcessPoolExecutor | None":
        if self._executor is None and self.count > 1:
            self._executor = start_workers(self.count)
        return self._executor

    def close(self) -> None:
        """End the worker processes, whatever they are doing."""
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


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
    gc.freeze()  # so that no collection walks through all that was imported
    threading.Thread(target=watch, daemon=True).start()
