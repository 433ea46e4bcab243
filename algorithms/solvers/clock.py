"""A run's time limit, and Ctrl-C as a request to wind down."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import attrs

from derbid.algorithms.solvers.solver import Effort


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

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def remaining(self) -> float:
        if self.interrupted:
            return 0.0
        return max(self._limit - self.answered * self._held_back - self.elapsed, 0.0)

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
        return 0.0 if self.clock.interrupted else max(self.at - time.time(), 0.0)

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
