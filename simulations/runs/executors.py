"""Where days are played: in this process, in the local pool, or on a cluster."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import TypeVar

import attrs
import cloudpickle

from derbid.algorithms.solvers.runtime import start_workers
from derbid.grid.errors import InputError, Problem

Value = TypeVar("Value")

_UNKNOWN_WIDTH = 64  # an executor does not tell how many workers it has
_CONNECT_SECONDS = 10


@attrs.frozen
class Runner:
    """An executor, or None for this process, and how many days it is given at a time."""

    executor: Executor | None = None
    width: int = 1

    def submit(self, task: Callable[[], Value]) -> Future[Value]:
        """A future for the task, which also holds the error of an executor that has broken."""
        future: Future[Value] = Future()
        try:
            if self.executor is not None:
                # Whatever the executor's own pickler, classes from the user's script arrive whole.
                return self.executor.submit(_run_pickled, cloudpickle.dumps(task))
            future.set_result(task())
        except Exception as error:
            future.set_exception(error)
        return future


@contextmanager
def open_runner(executor: Executor | None, scheduler: str | None, workers: int) -> Iterator[Runner]:
    """The user's executor, which stays open; or a cluster's; or a pool of so many workers."""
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
        pool = start_workers(workers)
        try:
            yield Runner(pool, 2 * workers)
        finally:
            pool.shutdown(kill_workers=True)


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


def _run_pickled(task: bytes) -> Value:  # type: ignore[type-var]
    result: Value = cloudpickle.loads(task)()
    return result


def _bad(fault: str, fix: str) -> InputError:
    return InputError(Problem(field="scheduler", fault=fault, fix=fix))
