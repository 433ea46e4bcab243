"""Where independent tasks run: in this process, in a local pool, in any executor, or on a cluster.

A task that fails, or that kills its worker, costs no other task its result.
"""

import pickle
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import attrs

from derbid.algorithms.errors import WorkerDiedError
from derbid.algorithms.solvers.processes import Pool
from derbid.grid.validation import InputError, Problem
from derbid.simulations.errors import StoppedError
from derbid.simulations.runs.pickling import pickled

Key = TypeVar("Key")
Value = TypeVar("Value")

_PLAYING_MODULE = "derbid.simulations.verification"  # it imports most of what a day needs
_UNKNOWN_WIDTH = 64  # an executor does not tell how many workers it has
_CONNECT_SECONDS = 10


@attrs.frozen
class Runner:
    """An executor, or None for this process, and how many tasks it is given at a time."""

    executor: Executor | None = None
    width: int = 1

    def run(self, task: Callable[[], Value]) -> Value | Exception:
        """The task's value, or else its error."""
        ((_, result),) = self.run_all([(None, task)])
        return result

    def begin(self, task: Callable[[], Value]) -> Future[Value]:
        """Hand a task over. `result_of` waits for its value or error."""
        return self._submit(task, attempt=1)

    def run_all(
        self, tasks: Iterable[tuple[Key, Callable[[], Value]]]
    ) -> Generator[tuple[Key, Value | Exception], None, None]:
        """Each task's key with its value or error, as they finish.

        Tasks are drawn only as there is room for them. Closing the iterator cancels the rest.
        """
        running: dict[Future[Value], tuple[Key, Callable[[], Value]]] = {}
        suspects: list[tuple[Key, Callable[[], Value]]] = []
        submitted = 0

        def collect(leaving: int) -> Iterator[tuple[Key, Value | Exception]]:
            while len(running) > leaving:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    key, task = running.pop(future)
                    if submitted > 1 and _shared_a_dead_worker(future):
                        suspects.append((key, task))
                    else:
                        yield key, result_of(future)

        try:
            for key, task in tasks:
                running[self._submit(task, attempt=1)] = key, task
                submitted += 1
                yield from collect(leaving=self.width - 1)
            yield from collect(leaving=0)
            for key, task in suspects:  # one at a time, so that only the culprit fails again
                running[future := self._submit(task, attempt=2)] = key, task
                yield key, result_of(future)
        finally:
            for future in running:
                future.cancel()

    def _submit(self, task: Callable[[], Value], attempt: int) -> Future[Value]:
        future: Future[Value] = Future()
        try:
            if self.executor is not None:
                return self.executor.submit(_run_pickled, pickled(task), attempt)
            future.set_result(_run(task))
        except Exception as error:
            future.set_exception(error)
        return future


def _run(task: Callable[[], Value]) -> Value:
    try:
        return task()
    except SystemExit as ending:
        raise RuntimeError(f"Its code called sys.exit({ending.code!r}).") from ending


def _run_pickled(task: bytes, attempt: int) -> Any:
    """`attempt` keeps an executor that remembers results from answering with the last one."""
    return _run(pickle.loads(task))


def result_of(future: Future[Value]) -> Value | Exception:
    try:
        return future.result()
    except CancelledError:
        return StoppedError("The executor cancelled it.")
    except Exception as error:
        if _shared_a_dead_worker(future):
            return WorkerDiedError()
        return error


def _shared_a_dead_worker(future: Future[Any]) -> bool:
    """Dask blames every task that a dying worker held. It is optional, hence the name."""
    return not future.cancelled() and type(future.exception()).__name__ == "KilledWorker"


@contextmanager
def open_runner(executor: Executor | None, scheduler: str | None, workers: int) -> Iterator[Runner]:
    """The user's executor, which stays open; or a cluster's; or a pool of so many workers.

    A single worker is this process.
    """
    if executor is not None and scheduler is not None:
        raise _bad("an executor is given as well", "Give one of them")
    if executor is not None:
        yield Runner(executor, _UNKNOWN_WIDTH)
    elif scheduler is not None:
        with _cluster(scheduler) as runner:
            yield runner
    elif workers == 1:
        yield Runner()
    else:
        with open_pool(workers) as runner:
            yield runner


@contextmanager
def open_pool(workers: int) -> Iterator[Runner]:
    with Pool(workers, _PLAYING_MODULE) as pool:
        yield Runner(pool, 2 * workers)


@contextmanager
def _cluster(address: str) -> Iterator[Runner]:
    try:
        from distributed import Client
    except ImportError as error:
        raise _bad("Dask is not installed", "Run pip install 'derbid[cluster]'") from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        fault = f"no Dask scheduler answers at {address} ({error})"
        raise _bad(fault, "Give a running one's address, as tcp://HOST:8786") from error
    with client:
        width = max(2 * sum(client.nthreads().values()), _UNKNOWN_WIDTH)
        yield Runner(client.get_executor(pure=False), width)


def _bad(fault: str, fix: str) -> InputError:
    return InputError(Problem(field="scheduler", fault=fault, fix=fix))
