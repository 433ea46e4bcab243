"""What solves run under: a back end, a clock with Ctrl-C, and workers."""

import copy
import math
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, Self, TypeVar

import attrs
from threadpoolctl import ThreadpoolController

from derbid.algorithms.errors import WorkerDiedError
from derbid.algorithms.solvers.gurobi import Gurobi, has_full_licence
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.interface import Effort, Solver
from derbid.algorithms.solvers.processes import Pool
from derbid.algorithms.solvers.sharing import SharedTasks, Task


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

    def __deepcopy__(self, _: object) -> Self:
        """A copied task keeps the clock itself, which Ctrl-C reaches."""
        return self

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

_SOLVING_MODULE = "derbid.algorithms.coordinator"
_POLL_SECONDS = 0.1
_PARTS = 3  # a batch is a third of a worker's share of what is left


class Workers:
    """Runs solves side by side, against a clock. This process is one of the `count` workers.

    A task may run in any of them, so nothing may rest on whether it changes its arguments.
    """

    def __init__(self, solver: Solver, count: int = 1, clock: Clock | None = None) -> None:
        self.solver = solver
        self.count = count
        self.clock = clock or Clock()
        self._others = _Others(count - 1)
        self._is_view = False

    def against(self, clock: Clock) -> Self:
        """A view of the same processes under another clock. Closing a view leaves them running.

        The owner and its views take turns: they are not for several threads at once.
        """
        view = copy.copy(self)
        view.clock, view._is_view = clock, True
        return view

    def map(
        self, function: Callable[..., Result], tasks: Iterable[Task], timed: bool = True
    ) -> list[Result]:
        """`function(*task, solver)` for each task, in order.

        If `timed`, raises `OutOfTimeError` once the clock has run out. A task that this process has
        begun is finished first, so a long one should take a `Deadline`.
        """
        with self._results(function, tasks, timed, may_be_left=False) as results:
            return list(results)

    def stream(
        self, function: Callable[..., Result], tasks: Iterable[Task], timed: bool = True
    ) -> AbstractContextManager[Iterator[Result]]:
        """As `map`, but for long tasks: they go out singly, and each result is given in its turn.

        The rest may be left, and the arguments of those tasks are then unchanged.
        """
        return self._results(function, tasks, timed, may_be_left=True)

    @contextmanager
    def _results(
        self, function: Callable[..., Result], tasks: Iterable[Task], timed: bool, may_be_left: bool
    ) -> Iterator[Iterator[Result]]:
        clock = self.clock if timed else Clock()
        clock.check()
        solver = self.solver.for_tasks()
        calls = [(*task, solver) for task in tasks]
        if self.count == 1 or len(calls) <= 1:
            yield _one_by_one(function, calls, clock)
            return
        others = self._others.free()
        shared = SharedTasks(function, calls, len(calls) if may_be_left else _PARTS * self.count)

        def in_order() -> Iterator[Result]:
            claims = shared.claims()
            for turn, future in enumerate(shared.futures):
                while not future.done():
                    clock.check()
                    if (place := next(claims, None)) is None:
                        wait([future], timeout=_POLL_SECONDS)
                    elif may_be_left and place > turn:
                        shared.run(place, copy.deepcopy(calls[place]))
                    else:
                        shared.run(place, calls[place])
                yield future.result()

        try:
            for worker in others:
                threading.Thread(target=shared.feed, args=(worker,), daemon=True).start()
            yield in_order()
        except BrokenExecutor as error:
            self._others.end()  # so that the next tasks get new workers
            raise WorkerDiedError from error
        finally:
            self._others.latest = shared.abandon()

    def close(self) -> None:
        """End the other processes, whatever they are doing. Any later task runs in this one."""
        if not self._is_view:
            self._others.count = 0
            self._others.end()

    def __enter__(self) -> Self:
        """Hold this process to one thread like the others, as more threads round differently."""
        _one_thread.hold()
        return self

    def __exit__(self, *_: object) -> None:
        _one_thread.release()
        self.close()


class _Others:
    """The processes that `Workers` shares with its views.

    Attributes:
        latest: The last task that each of them took.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self.latest: Mapping[Executor, Future[Any]] = {}
        self._pool: Pool | None = None
        self.free()

    def free(self) -> Sequence[Executor]:
        """Start the processes, and replace any that is still at a task that was left."""
        if self._pool is None:
            if self.count < 1:
                return ()
            self._pool = Pool(self.count, _SOLVING_MODULE)
        for place, process in enumerate(self._pool.processes):
            if process in self.latest and not self.latest[process].done():
                self._pool.replace(place)
        self.latest = {}
        return self._pool.processes

    def end(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
        self._pool = None


class _OneThread:
    """The limit on linear algebra's threads.

    It is the whole process's, and days may run on several threads of one, so it lasts until the
    last holder lets go.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0

    def hold(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit = _linear_algebra().limit(limits=1)
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.restore_original_limits()


_one_thread = _OneThread()


@cache
def _linear_algebra() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _one_by_one(
    function: Callable[..., Result], calls: Iterable[Task], clock: Clock
) -> Iterator[Result]:
    for call in calls:
        clock.check()
        yield function(*call)
