"""A task costs no other its result, and takes the user's code to wherever it runs."""

import importlib
import multiprocessing
import os
import pickle
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import highspy
import psutil
import pytest

from derbid.algorithms.errors import WorkerDiedError
from derbid.simulations import simulate
from derbid.simulations.runs.executors import Runner, open_runner
from derbid.simulations.runs.pickling import pickled


def square_unless_two(number):
    time.sleep(0.2)  # so that others are under way
    return os._exit(1) if number == 2 else number**2


def assert_only_the_culprit_fails(runner):
    results = dict(runner.run_all((n, partial(square_unless_two, n)) for n in range(6)))
    assert isinstance(results.pop(2), WorkerDiedError)
    assert results == {0: 0, 1: 1, 3: 9, 4: 16, 5: 25}


@pytest.mark.slow
def test_a_dead_worker_of_the_pool_costs_only_its_own_task():
    with open_runner(None, None, workers=2) as runner:
        assert_only_the_culprit_fails(runner)


@pytest.mark.slow
def test_a_dead_worker_of_a_cluster_costs_only_its_own_task(tmp_path):
    distributed = pytest.importorskip("distributed")
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 1}
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=scheduler,
            local_directory=str(tmp_path),
        ) as cluster,
        open_runner(None, cluster.scheduler_address, workers=1) as runner,
    ):
        assert_only_the_culprit_fails(runner)


@pytest.mark.slow
def test_leaving_the_block_ends_workers_in_the_middle_of_their_tasks():
    tasks = [(0, os.getpid), *((n, partial(time.sleep, 600)) for n in range(1, 9))]
    with open_runner(None, None, workers=2) as runner:
        workers = [
            each for each in psutil.Process().children() if "--process-name" in each.cmdline()
        ]
        _, first = next(results := runner.run_all(tasks))
    results.close()
    assert first in {worker.pid for worker in workers}
    assert not any(worker.is_running() for worker in workers)


def test_a_task_that_calls_exit_fails_alone():
    results = dict(Runner().run_all([("quits", partial(sys.exit, 3)), ("adds", lambda: 1 + 1)]))
    assert "sys.exit(3)" in str(results["quits"])
    assert results["adds"] == 2


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forking_pool_works_after_highs_has_started_its_threads(week):
    highspy.Highs.resetGlobalScheduler(True)
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 2)
    highs.minimize(highs.addVariable())
    options = {"days": "2025-06-01", "security": False, "solver": "highs", "workers": 1}
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        forked = simulate(week, "marginal-cost", executor=pool, **options)
    assert (
        forked["profit"].tolist() == simulate(week, "marginal-cost", **options)["profit"].tolist()
    )


FILES = {
    "own_bidder.py": """
import functools
import own_sizes
from own_tools.rates import Rate

class Bidder:
    @functools.cached_property
    def size(self):
        return own_sizes.fibonacci(10)

    @functools.lru_cache(maxsize=2)
    def __call__(self):
        return self.size * Rate().value + own_sizes.extra()

BASE = 4
""",
    "own_sizes.py": """
import functools
import own_bidder

@functools.cache
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

def extra():
    return own_bidder.BASE
""",
    "own_tools/rates.py": """
import dataclasses

@dataclasses.dataclass
class Rate:
    value: int = 100
""",
    "own_log.py": "import threading\nLOCK = threading.Lock()\ndef held(): return LOCK.locked()\n",
}


@pytest.fixture
def users_modules(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (path := tmp_path / "code" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.syspath_prepend(tmp_path / "code")
    yield importlib.import_module
    for name in [name for name in sys.modules if name.startswith("own_")]:
        del sys.modules[name]


def test_a_worker_needs_none_of_the_users_modules(users_modules, tmp_path):
    worker = "import pickle, sys; print(pickle.load(sys.stdin.buffer)())"
    task = pickled(users_modules("own_bidder").Bidder())
    ran = subprocess.run(
        [sys.executable, "-c", worker], input=task, capture_output=True, cwd=tmp_path
    )
    assert ran.stdout.split() == [b"5504"], ran.stderr  # 55 * 100 + 4


def test_a_module_that_cannot_travel_is_imported_instead(users_modules):
    held = users_modules("own_log").held
    assert pickle.loads(pickled(held)) is held
