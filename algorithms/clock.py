"""A run's time limit, and Ctrl-C as a request to wind down."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfTimeError(Exception):
    """The time limit or Ctrl-C came in the middle of a step that cannot give a partial answer."""


class Clock:
    """Time since a run began, and whether it should end."""

    def __init__(self, limit: float = math.inf, already: float = 0.0) -> None:
        self.interrupted = False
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
        return max(self._limit - self._held_back - self.elapsed, 0.0)

    @property
    def deadline(self) -> float:
        """When the search ends, by the wall clock, which workers share."""
        return time.time() + self.remaining

    @property
    def expired(self) -> bool:
        return self.remaining <= 0

    def hold_back(self, seconds: float) -> None:
        """Keep time for what must follow the search, though never more than half of the limit."""
        self._held_back = min(self._held_back + seconds, self._limit / 2)

    def check(self) -> None:
        if self.expired:
            raise OutOfTimeError

    def on_incumbent(self, values: object) -> None:
        """With `should_stop`, this lets a clock watch a solve, so that Ctrl-C reaches it."""

    def should_stop(self, bound: float) -> bool:
        return self.expired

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
