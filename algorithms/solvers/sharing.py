"""A list of tasks that this process and its workers work off together."""

import pickle
import threading
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, Generic, NamedTuple, TypeVar

import attrs
import cloudpickle

Result = TypeVar("Result")
Task = tuple[Any, ...]


@attrs.frozen
class _Failure:
    error: Exception


class _Batch(NamedTuple):
    places: range
    message: bytes


class SharedTasks(Generic[Result]):
    """Calls of one function, handed out in order and in batches to whoever is free.

    All are pickled at the start, as a task that runs here may change what it shares with others.

    Attributes:
        futures: For each task, its result or its error.
    """

    def __init__(self, function: Callable[..., Result], tasks: Sequence[Task], parts: int) -> None:
        """Each batch is one of so many `parts` of the tasks that are left, or else one task."""
        self.futures: list[Future[Result]] = [Future() for _ in tasks]
        self._function = function
        self._greeting = cloudpickle.dumps((function, []))
        self._waiting = deque(
            _Batch(places, cloudpickle.dumps((function, [tasks[place] for place in places])))
            for places in _shrinking(len(tasks), parts)
        )
        self._latest: dict[Executor, Future[Result]] = {}
        self._lock = threading.Lock()

    def claims(self) -> Iterator[int]:
        """The places of tasks for this process to `run`. A batch is claimed only when needed."""
        while batch := self._claim():
            yield from batch.places

    def run(self, place: int, task: Task) -> None:
        self._settle(place, _outcome(self._function, task))

    def feed(self, worker: Executor) -> None:
        """Keep a worker busy until no task is left. This blocks, so it needs a thread."""
        batch = None
        try:
            # A worker that is still starting or importing gets no task that another could do.
            worker.submit(_run_batch, self._greeting).result()
            while batch := self._claim(worker):
                outcomes = worker.submit(_run_batch, batch.message).result()
                for place, outcome in zip(batch.places, outcomes, strict=True):
                    self._settle(place, outcome)
        except BaseException as error:
            if batch := batch or self._claim():
                for place in batch.places:
                    self.futures[place].set_exception(error)

    def abandon(self) -> dict[Executor, Future[Result]]:
        """Hand out no more tasks. Returns the last one that each worker took."""
        with self._lock:
            self._waiting.clear()
            return dict(self._latest)

    def _claim(self, worker: Executor | None = None) -> _Batch | None:
        with self._lock:
            if not self._waiting:
                return None
            if worker is not None:
                self._latest[worker] = self.futures[self._waiting[0].places[-1]]
            return self._waiting.popleft()

    def _settle(self, place: int, outcome: Result | _Failure) -> None:
        if isinstance(outcome, _Failure):
            self.futures[place].set_exception(outcome.error)
        else:
            self.futures[place].set_result(outcome)


def _shrinking(count: int, parts: int) -> Iterator[range]:
    """Large batches save messages, and small ones at the end let all workers finish together."""
    start = 0
    while start < count:
        yield (places := range(start, start + max((count - start) // parts, 1)))
        start = places.stop


def _outcome(function: Callable[..., Result], task: Task) -> Result | _Failure:
    """An error is kept for the task's turn, so it costs no earlier task its result."""
    try:
        return function(*task)
    except Exception as error:
        return _Failure(error)


def _run_batch(message: bytes) -> list[Any]:
    """What a worker does with a batch."""
    function, tasks = pickle.loads(message)
    outcomes = [_outcome(function, task) for task in tasks]
    for outcome in outcomes:
        if isinstance(outcome, _Failure):  # pickling drops a traceback, but keeps a note
            frames = traceback.format_tb(outcome.error.__traceback__)
            outcome.error.add_note("".join(["In a worker:\n", *frames]))
    return outcomes
