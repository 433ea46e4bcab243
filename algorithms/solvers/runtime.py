"""What solves run under: a back end, a clock with Ctrl-C, and a pool of worker processes.

loky starts each worker as a fresh interpreter, since solvers hang after a fork. Unlike
multiprocessing's spawn it does not run the user's script again, so no main guard is needed.
"""

import gc
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import contextmanager
from typing import Any, Self, TypeVar

import attrs
import loky

from derbid.algorithms.errors import SolverError
from derbid.algorithms.solvers.gurobi import Gurobi, has_full_licence
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.interface import Effort, Solver


def pick_solver(name: str = "auto") -> Solver:
    """The back end of this name. "auto" takes Gurobi only under a full licence."""
    if name == "auto":
        return Gurobi() if has_full_licence() else Highs()
    for solver in (Highs(), Gurobi()):
        if solver.name == name:
            return solver
    raise ValueError(f"There is no solver {name!r}. Choose auto, highs or gurobi.")


class OutOfTimeError(Exception):
    """The time limit or Ctrl-C came in the middle of a step that cannot give a partial answer."""


class Clock:
    """Time since a run began, and whether it should end.

    Attributes:
        answered: Whether the run has an answer. Until then no time is held back.
    """

    def __init__(self, limit: float = math.inf, already: float = 0.0) -> None:
        self.interrupted = False
        self.answered = False
        self._start = time.monotonic() - already
        self._limit = limit
        self._held_back = 0.0
        self._whole: Clock | None = None

    def part(self, seconds: float) -> "Clock":
        """A clock that shows the same time, and expires after `seconds` or with this one."""
        part = Clock(self.elapsed + seconds, already=self.elapsed)
        part._whole = self
        return part

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def remaining(self) -> float:
        if self.interrupted:
            return 0.0
        own = max(self._limit - self.answered * self._held_back - self.elapsed, 0.0)
        return own if self._whole is None else min(own, self._whole.remaining)

    @property
    def cut_short(self) -> bool:
        """Whether Ctrl-C has reached this clock, or the one that it is a part of."""
        return self.interrupted or (self._whole is not None and self._whole.cut_short)

    def deadline(self, early_by: float = 0.0) -> "Deadline":
        return Deadline(time.time() + self.remaining - early_by, self)

    @property
    def expired(self) -> bool:
        return self.remaining <= 0

    def hold_back(self, seconds: float) -> None:
        """Keep time for what must follow the search, though never more than half of the limit."""
        self._held_back = min(self._held_back + seconds, self._limit / 2)

    def check(self) -> None:
        if self.expired:
            raise OutOfTimeError

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Let the first Ctrl-C expire the clock. A second one is raised as usual."""
        previous = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(previous):
            yield
            return

        def wind_down(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, previous)

        signal.signal(signal.SIGINT, wind_down)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)


@attrs.frozen
class Deadline:
    """When a step must end, by the wall clock, which workers share.

    In the process that made it, Ctrl-C ends it too. It can watch a solve, to pass that on.
    """

    at: float = math.inf
    clock: Clock = attrs.Factory(Clock)

    @property
    def remaining(self) -> float:
        return 0.0 if self.clock.cut_short else max(self.at - time.time(), 0.0)

    @property
    def passed(self) -> bool:
        return self.remaining <= 0

    def later(self, seconds: float) -> "Deadline":
        return Deadline(self.at + seconds, self.clock)

    def effort(self, gap: float, heuristics: bool = True) -> Effort:
        return Effort(seconds=self.remaining, gap=gap, heuristics=heuristics, watcher=self)

    def on_incumbent(self, values: object) -> None:
        """Nothing to note."""

    def should_stop(self, bound: float) -> bool:
        return self.passed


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
