"""Tasks meet through files, so no test rests on which process is the quicker."""

import os
import time
from contextlib import ExitStack

import highspy
import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from derbid.algorithms import SolverError
from derbid.algorithms.model.program import Assembly
from derbid.algorithms.solvers import highs, runtime
from derbid.algorithms.solvers.gurobi import Gurobi
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.processes import head_start
from derbid.algorithms.solvers.runtime import Clock, OutOfTimeError, Workers
from derbid.simulations import load_case, solve

PATIENCE_SECONDS = 120


@pytest.fixture
def blas_threads():
    """A local function, as a worker cannot import this file."""
    return lambda: {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def meet(tmp_path):
    """Returns once two processes have called it, and says whether this is the test's own."""
    own = os.getpid()

    def meet():
        (tmp_path / str(os.getpid())).touch()
        deadline = time.monotonic() + PATIENCE_SECONDS
        while len(list(tmp_path.iterdir())) < 2:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return os.getpid() == own

    return meet


@pytest.fixture
def workers():
    with Workers(Highs(), 2) as workers:
        yield workers


def test_two_workers_are_this_process_and_one_more_and_results_keep_their_order(workers, meet):
    found = workers.map(lambda n, _: (n, meet(), os.getpid()), [(n,) for n in range(100)])
    numbers, here, processes = zip(*found, strict=True)
    assert numbers == tuple(range(100))
    assert any(here)
    assert len(set(processes)) == 2


def test_views_share_the_processes_but_not_the_clock_and_only_the_owner_ends_them(meet, tmp_path):
    def processes(workers):
        for file in tmp_path.iterdir():
            file.unlink()
        return set(workers.map(lambda _: (meet(), os.getpid())[1], [(), ()]))

    with Workers(Highs(), 2) as owner:
        with owner.against(Clock(PATIENCE_SECONDS)) as view:
            (other,) = processes(view) - {os.getpid()}
        with pytest.raises(OutOfTimeError):
            processes(owner.against(Clock(0)))
        assert processes(owner) == processes(view) == {os.getpid(), other}
    assert not psutil.pid_exists(other)
    children = psutil.Process().children()
    assert view.map(lambda _: os.getpid(), [(), ()]) == [os.getpid()] * 2
    assert psutil.Process().children() == children


def test_a_worker_that_a_view_replaces_is_ended_by_the_owner(meet, tmp_path):
    with Workers(Highs(), 2) as owner:
        view = owner.against(Clock())
        with pytest.raises(SolverError, match="worker died"):
            view.map(lambda _: meet() or os._exit(1), [(), ()])
        for file in tmp_path.iterdir():
            file.unlink()
        (other,) = set(view.map(lambda _: meet() or os.getpid(), [(), ()])) - {True}
    assert not psutil.pid_exists(other)


def test_the_first_error_in_order_is_raised(workers, meet):
    def fail_from_the_fifth(n, _):
        meet()
        if n >= 5:
            raise KeyError(n)

    with pytest.raises(KeyError) as caught:
        workers.map(fail_from_the_fifth, [(n,) for n in range(100)])
    assert caught.value.args == (5,)


def test_an_error_in_a_worker_says_where_it_arose(workers, meet):
    def divide(_):
        return 1 / meet()

    with pytest.raises(ZeroDivisionError) as caught:
        workers.map(divide, [(), ()])
    assert "in divide" in caught.value.__notes__[0]


def test_a_worker_that_dies_is_a_solver_failure_and_is_replaced(workers, meet, tmp_path):
    with pytest.raises(SolverError, match="worker died"):
        workers.map(lambda _: meet() or os._exit(1), [(), ()])
    for file in tmp_path.iterdir():
        file.unlink()
    assert sorted(workers.map(lambda _: meet(), [(), ()])) == [False, True]


def test_a_task_has_one_thread_wherever_it_runs_and_the_caller_gets_its_threads_back(
    meet, blas_threads
):
    def threads(solver):
        meet()
        (assembly := Assembly()).add_columns(["x"])
        assembly.add_rows(["row"], [(np.ones(1), np.arange(1))], upper=1.0)
        with solver.load(assembly.program()) as session:
            return blas_threads(), session._model.Params.Threads

    with threadpool_limits(2):
        before = blas_threads()
        runtime._linear_algebra.cache_clear()
        with Workers(Gurobi(), 2) as workers:
            assert workers.map(threads, [(), ()]) == [({1}, 1)] * 2
        assert blas_threads() == before


def test_one_thread_holds_until_the_last_of_overlapping_days_ends(blas_threads):
    with threadpool_limits(2):
        before = blas_threads()
        runtime._linear_algebra.cache_clear()
        with ExitStack() as second:
            with Workers(Highs()):
                second.enter_context(Workers(Highs()))
            assert blas_threads() == {1}
        assert blas_threads() == before


def test_highs_solves_after_other_code_has_started_it_with_more_threads(monkeypatch):
    monkeypatch.setattr(highs, "solver_threads", lambda: 1)  # as in a worker
    highspy.Highs.resetGlobalScheduler(True)
    other = highspy.Highs()
    other.silent()
    other.setOptionValue("threads", 2)
    other.minimize(other.addVariable())
    (assembly := Assembly()).add_columns(["x"])
    assembly.add_rows(["row"], [(np.ones(1), np.arange(1))], 3.0, 3.0)
    try:
        with Highs().load(assembly.program()) as session:
            assert session.solve().values.tolist() == [3]
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def test_tasks_that_are_left_change_nothing_and_hold_nobody_up(workers, meet):
    clock = workers.clock

    def mark(marks, deadline, _):
        marks.append("begun")
        if not meet():
            time.sleep(PATIENCE_SECONDS)
        assert deadline.clock is clock
        begun.append(marks)
        if len(begun) == 3:
            clock.interrupted = True
        return marks

    begun, tasks = [], [([], clock.deadline()) for _ in range(6)]
    before = set(psutil.Process().children())
    taken = []
    with pytest.raises(OutOfTimeError), workers.stream(mark, tasks) as results:
        taken.extend(results)
    assert len(taken) < len(begun) == 3
    assert all(marks == [] for marks, _ in tasks[len(taken) :])
    assert workers.map(lambda n, _: n, [(1,), (2,)], timed=False) == [1, 2]
    assert len(before - set(psutil.Process().children())) == 1


def test_a_worker_with_a_head_start_is_taken_over(meet):
    with head_start():
        started = {child.pid for child in psutil.Process().children()}
        with Workers(Highs(), 2) as workers:
            used = workers.map(lambda _: meet() or os.getpid() in started, [(), ()])
    assert used == [True, True]


def test_a_worker_with_a_head_start_is_ended_if_nobody_takes_it():
    with head_start():
        started = set(psutil.Process().children())
    assert len(started - set(psutil.Process().children())) == 1


def test_a_day_that_needs_no_worker_ends_the_one_with_a_head_start():
    with head_start():
        started = set(psutil.Process().children())
        case = load_case("battery")
        solve(case, day=case.days[0].date)
        assert len(started - set(psutil.Process().children())) == 1
