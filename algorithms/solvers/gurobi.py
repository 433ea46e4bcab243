"""The Gurobi back end."""

import copy
import functools
import math
import os
import threading
import weakref
from pathlib import Path

import gurobipy as gp
import numpy as np
import scipy.sparse as sp
from gurobipy import GRB

from derbid.algorithms.errors import SolverError, UndecidedError
from derbid.algorithms.model.program import Floats, Indices, Program
from derbid.algorithms.solvers.interface import (
    EXHAUSTIVE,
    INFEASIBLE,
    UNBOUNDED,
    USUAL_TOLERANCE,
    Effort,
    Session,
    Solution,
    Solver,
    SolverStatus,
    Watcher,
    solver_threads,
)

BUNDLED_LICENCE_LIMIT = 2000
_LICENCE_FOLDERS = ("/opt/gurobi", "/Library/gurobi", "C:/gurobi")


class _Lease:
    """An environment that is closed when its thread or the process ends."""

    def __init__(self) -> None:
        try:
            self.environment = gp.Env(params={"OutputFlag": 0})
        except gp.GurobiError as error:
            raise SolverError(_explain_start(error)) from error
        self.process = os.getpid()
        weakref.finalize(self, _release, self.environment, self.process)


_thread = threading.local()
_inherited: list[gp.Env] = []


def environment() -> gp.Env:
    """This process's environment, which prints nothing. Do not close it.

    Opening one can take a token from a licence server. Gurobi's environments are not thread-safe
    and do not survive a fork, so a further thread or a forked child opens its own.
    """
    lease: _Lease | None = getattr(_thread, "lease", None)
    if lease is None or lease.process != os.getpid():
        lease = _thread.lease = _Lease()
    return lease.environment


def _release(held: gp.Env, process: int) -> None:
    if process == os.getpid():
        held.close()
    else:
        _inherited.append(held)  # freeing it in a forked child would hand back the parent's token


def _explain_start(error: gp.GurobiError) -> str:
    fault = (
        "gurobipy did not start, and the agents write their equations in it whichever solver "
        f"runs them: {str(error).rstrip('.')}."
    )
    instead = "to use the licence that comes with gurobipy, which is enough for HiGHS."
    if named := os.environ.get("GRB_LICENSE_FILE"):
        return (
            f"{fault} GRB_LICENSE_FILE names the licence file {named}. Renew that file, or unset "
            f"the variable {instead}"
        )
    for folder in (Path.home(), *map(Path, _LICENCE_FOLDERS)):
        if (found := folder / "gurobi.lic").is_file():
            return f"{fault} It found the licence file {found}. Renew that, or move it {instead}"
    return f"{fault} If its bundled licence has expired, run: pip install --upgrade gurobipy"


@functools.cache
def has_full_licence() -> bool:
    """Whether the licence in force has no size limit, which shows only when a model is solved."""
    with gp.Model(env=environment()) as model:
        model.addVars(BUNDLED_LICENCE_LIMIT + 1)
        try:
            model.optimize()
        except gp.GurobiError:
            return False
        return True


class Gurobi(Solver):
    name = "gurobi"
    _threads = 0

    def load(self, program: Program, tolerance: float = USUAL_TOLERANCE) -> Session:
        return _GurobiSession(program, tolerance, self._threads or solver_threads())

    def for_tasks(self) -> Solver:
        single = copy.copy(self)
        single._threads = 1
        return single


class _GurobiSession(Session):
    """Gurobi's rows have one side each, so a row with two distinct bounds becomes two."""

    def __init__(self, program: Program, tolerance: float, threads: int) -> None:
        self._model = model = gp.Model(env=environment())
        self._is_mip = bool(program.integer.any())
        model.Params.Threads = threads
        model.Params.FeasibilityTol = model.Params.OptimalityTol = tolerance
        model.Params.IntFeasTol = tolerance
        model.Params.MIPGap = 0.0
        model.ObjCon = program.offset
        self._x = model.addMVar(
            program.columns,
            lb=program.lower,
            ub=program.upper,
            obj=program.cost,
            vtype=np.where(program.integer, GRB.INTEGER, GRB.CONTINUOUS),
        )
        self._row_bounds = np.array([program.row_lower, program.row_upper])
        lower, upper = np.isfinite(self._row_bounds)
        ranged = np.flatnonzero(lower & upper & (program.row_lower != program.row_upper))
        self._source = np.concatenate([np.arange(program.rows), ranged])
        self._senses = np.concatenate(
            [
                np.select([program.row_lower == program.row_upper, lower], ["=", ">"], "<"),
                np.full(len(ranged), "<"),
            ]
        )
        matrix = sp.csr_matrix(program.matrix[self._source])
        self._rows = model.addMConstr(matrix, self._x, self._senses, self._sides())  # type: ignore[call-overload]

    def set_bounds(self, columns: Indices, lower: Floats, upper: Floats) -> None:
        if not len(columns):
            return
        chosen = self._x[columns.tolist()]
        chosen.setAttr("LB", lower)
        chosen.setAttr("UB", upper)

    def set_row_bounds(self, rows: Indices, lower: Floats, upper: Floats) -> None:
        self._row_bounds[:, rows] = lower, upper
        self._rows.RHS = self._sides()

    def set_coefficients(self, row: int, columns: Indices, values: Floats) -> None:
        constraint = self._rows[row].item()
        for variable, value in zip(self._x[columns.tolist()].tolist(), values, strict=True):
            self._model.chgCoeff(constraint, variable, value)

    def add_rows(self, part: Program) -> None:
        self._source = np.append(self._source, self._row_bounds.shape[1] + np.arange(part.rows))
        self._row_bounds = np.hstack([self._row_bounds, [part.row_lower, part.row_upper]])
        self._senses = np.append(self._senses, np.where(np.isinf(part.row_upper), ">", "<"))
        new, matrix = slice(len(self._source) - part.rows, None), sp.csr_matrix(part.matrix)
        rows = self._model.addMConstr(matrix, self._x, self._senses[new], self._sides()[new])  # type: ignore[call-overload]
        self._rows = gp.MConstr.fromlist([*self._rows.tolist(), *rows.tolist()])

    def set_cost(self, cost: Floats) -> None:
        self._x.setAttr("Obj", cost)

    def close(self) -> None:
        self._model.close()

    def solve(self, effort: Effort = EXHAUSTIVE) -> Solution:
        model = self._model
        model.Params.TimeLimit = max(effort.seconds, 0.0)
        model.Params.MIPGapAbs = effort.gap
        model.Params.NodeLimit = effort.nodes
        model.Params.Presolve = -1 if effort.presolve else 0
        self._optimise(effort.watcher)
        if model.Status in (GRB.INF_OR_UNBD, GRB.UNBOUNDED):
            return self._unbounded_if_feasible()
        if model.Status == GRB.INFEASIBLE:
            return INFEASIBLE
        if model.Status not in (GRB.OPTIMAL, GRB.TIME_LIMIT, GRB.NODE_LIMIT, GRB.INTERRUPTED):
            raise UndecidedError(f"Gurobi failed with status {model.Status}.")
        return self._solution(
            SolverStatus.OPTIMAL if model.Status == GRB.OPTIMAL else SolverStatus.STOPPED
        )

    def _sides(self) -> Floats:
        lower, upper = self._row_bounds[:, self._source]
        return np.asarray(np.where(self._senses == "<", upper, lower), dtype=float)

    def _unbounded_if_feasible(self) -> Solution:
        cost = np.array(self._x.Obj)
        self.set_cost(np.zeros_like(cost))
        self._optimise(None)
        verdicts = {GRB.OPTIMAL: UNBOUNDED, GRB.INFEASIBLE: INFEASIBLE}
        verdict = verdicts.get(self._model.Status, Solution(SolverStatus.STOPPED))
        self.set_cost(cost)
        return verdict

    def _optimise(self, watcher: Watcher | None) -> None:
        failures: list[BaseException] = []

        def relay(model: gp.Model, where: int) -> None:
            # gurobipy prints and drops an exception from a callback, so it is raised afterwards.
            try:
                if watcher is not None and not failures and self._notify(watcher, where):
                    model.terminate()
            except BaseException as failure:
                failures.append(failure)
                model.terminate()

        try:
            self._model.optimize(None if watcher is None else relay)
        except gp.GurobiError as error:
            raise SolverError(self._explain(error)) from error
        if failures:
            raise failures[0]

    def _notify(self, watcher: Watcher, where: int) -> bool:
        if where == GRB.Callback.MIPSOL:
            watcher.on_incumbent(np.array(self._model.cbGetSolution(self._x)))
        bound = -math.inf
        if where == GRB.Callback.MIP:
            bound = _infinite_if_huge(self._model.cbGet(GRB.Callback.MIP_OBJBND))
        return watcher.should_stop(bound)

    def _solution(self, status: SolverStatus) -> Solution:
        model = self._model
        if not self._is_mip:
            if status is SolverStatus.STOPPED:
                return Solution(status)
            duals = np.zeros(self._row_bounds.shape[1])
            np.add.at(duals, self._source, self._rows.Pi)
            return Solution(
                status,
                model.ObjVal,
                model.ObjVal,
                np.array(self._x.X),
                duals,
                np.array(self._x.RC),
            )
        bound = _infinite_if_huge(model.ObjBound)
        if not model.SolCount:
            return Solution(status, bound=bound)
        return Solution(status, model.ObjVal, bound, np.array(self._x.X))

    def _explain(self, error: gp.GurobiError) -> str:
        if error.errno != GRB.Error.SIZE_LIMIT_EXCEEDED:
            return f"Gurobi failed: {error}."
        return (
            f"This Gurobi licence is limited to {BUNDLED_LICENCE_LIMIT:,} variables and as many "
            f"constraints; the model has {self._model.NumVars:,} variables and "
            f"{self._model.NumConstrs:,} constraints. Use --solver highs, or a full licence."
        )


def _infinite_if_huge(bound: float) -> float:
    return math.copysign(math.inf, bound) if abs(bound) >= GRB.INFINITY else bound
