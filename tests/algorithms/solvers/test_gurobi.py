"""One Gurobi environment serves a process, and a licence that fails is explained."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import gurobipy as gp
import pytest

from derbid.algorithms import SolverError
from derbid.algorithms.builder import open_factory
from derbid.algorithms.solvers.gurobi import Gurobi, environment


def build_and_solve():
    with open_factory() as book, book.builder("a test") as builder:
        builder.minimise(builder.model.addVar(lb=2), "cost")
        return Gurobi().solve(builder.read_linear()).objective


def in_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def test_models_share_one_environment_which_ends_with_its_thread(monkeypatch):
    events = []

    class Counted(gp.Env):
        def __init__(self, **named):
            events.append("open")
            super().__init__(**named)

        def close(self):
            events.append("close")
            super().close()

    monkeypatch.setattr(gp, "Env", Counted)
    assert in_a_new_thread(lambda: [build_and_solve() for _ in range(3)]) == [2, 2, 2]
    assert (events.count("open"), events[-1]) == (1, "close")


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_opens_its_own_environment():
    parents = environment()

    def child():
        assert environment() is not parents
        assert build_and_solve() == 2

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(60)
    assert process.exitcode == 0
    assert environment() is parents
    assert build_and_solve() == 2


@pytest.mark.parametrize("variable", ["GRB_LICENSE_FILE", "HOME"])
def test_a_bad_licence_file_is_named_with_the_way_out(tmp_path, monkeypatch, variable):
    licence = tmp_path / "gurobi.lic"
    licence.write_text("Not a licence\n")
    monkeypatch.delenv("GRB_LICENSE_FILE", raising=False)
    monkeypatch.setenv(variable, str(tmp_path if variable == "HOME" else licence))
    with pytest.raises(SolverError, match=r"(unset the variable|move it) to use") as failure:
        in_a_new_thread(build_and_solve)
    assert str(licence) in str(failure.value)
