"""The HiGHS back end, which also writes programs as MPS or LP files."""

import math
import os
import re
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import highspy
import numpy as np
from highspy import HighsCallbackEvent, HighsModelStatus, HighsStatus

from derbid.algorithms.errors import SolverError, UndecidedError, UnsupportedModelError
from derbid.algorithms.model.program import Floats, Indices, Names, Program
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

# The dual simplex method can end undecided on an LP that is only just infeasible.
_OTHER_WAYS = (("simplex_scale_strategy", 0), ("simplex_strategy", 4), ("solver", "ipm"))
_BRIEFLY: dict[str, tuple[float, float]] = {  # for the first steps from a basis, and after them
    "dual_simplex_cost_perturbation_multiplier": (0.0, 1.0),
    "simplex_iteration_limit": (200, highspy.kHighsIInf),
}
_COSTLY = (
    "mip_heuristic_run_rins",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_root_reduced_cost",
    "mip_allow_restart",
)
_STOPPED = (
    HighsModelStatus.kTimeLimit,
    HighsModelStatus.kInterrupt,
    HighsModelStatus.kSolutionLimit,
)
_ANSWERED = (HighsModelStatus.kOptimal, *_STOPPED)
_UNBOUNDED = (HighsModelStatus.kUnbounded, HighsModelStatus.kUnboundedOrInfeasible)
_DECIDED = (*_ANSWERED, *_UNBOUNDED, HighsModelStatus.kInfeasible)

_watching: list[int] = []  # the threads in which a solve is calling back into Python


def _end_threads() -> None:
    """A forked child would inherit HiGHS's scheduler without its threads, and solve nothing."""
    if threading.get_ident() not in _watching:
        highspy.Highs.resetGlobalScheduler(True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_threads)


class Highs(Solver):
    name = "highs"

    def load(self, program: Program, tolerance: float = USUAL_TOLERANCE) -> "HighsSession":
        return HighsSession(program, tolerance)


def write_with_highs(program: Program, rows: list[str], columns: list[str], path: Path) -> None:
    highs = _loaded(program)
    for index, name in enumerate(rows):
        highs.passRowName(index, name)
    for index, name in enumerate(columns):
        highs.passColName(index, name)
    if highs.writeModel(str(path)) == HighsStatus.kError:
        raise OSError(f"HiGHS could not write {path}")


def central_optimum(program: Program, seconds: float) -> Solution:
    """An LP's optimum by the interior-point method, which ends midway between tied vertices.

    It is only near the optimum, so it gives no bound.
    """
    highs = _loaded(program)
    options = {"solver": "ipm", "run_crossover": "off", "parallel": "off", "time_limit": seconds}
    for option, value in (options | {"threads": solver_threads()}).items():
        highs.setOptionValue(option, value)
    highs.run()
    if not ((point := highs.getSolution()).value_valid and point.dual_valid):
        return Solution(SolverStatus.STOPPED)
    values, duals = _floats(point.col_value), _floats(point.row_dual)
    return Solution(SolverStatus.STOPPED, program.objective(values), values=values, duals=duals)


def _loaded(program: Program) -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    matrix = program.matrix
    status = highs.passModel(
        program.columns, program.rows, matrix.nnz,
        int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), program.offset,
        program.cost, program.lower, program.upper, program.row_lower, program.row_upper,
        matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data,
        program.integer.astype(np.int32),
    )  # fmt: skip
    if status == HighsStatus.kError:
        raise SolverError("HiGHS refused a model; look for numbers of extreme size.")
    return highs


class HighsSession(Session):
    def __init__(self, program: Program, tolerance: float) -> None:
        self._highs = highs = _loaded(program)
        self._cost = program.cost
        self._is_mip = bool(program.integer.any())
        self._has_basis = False
        self._columns = np.arange(program.columns, dtype=np.int32)
        highs.setOptionValue("threads", solver_threads())
        # A parallel search takes another path, so results would depend on where a solve runs.
        highs.setOptionValue("parallel", "off")
        highs.setOptionValue("primal_feasibility_tolerance", tolerance)
        highs.setOptionValue("dual_feasibility_tolerance", tolerance)
        highs.setOptionValue("mip_feasibility_tolerance", tolerance)
        highs.setOptionValue("mip_rel_gap", 0.0)
        highs.setOptionValue("mip_heuristic_run_feasibility_jump", False)
        # That search heeds neither the time limit nor Ctrl-C, and can take a minute.
        highs.setOptionValue("mip_find_analytic_centre", False)

    def set_bounds(self, columns: Indices, lower: Floats, upper: Floats) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def set_row_bounds(self, rows: Indices, lower: Floats, upper: Floats) -> None:
        self._highs.changeRowsBounds(len(rows), rows.astype(np.int32), lower, upper)

    def set_coefficients(self, row: int, columns: Indices, values: Floats) -> None:
        for column, value in zip(columns.tolist(), values.tolist(), strict=True):
            self._highs.changeCoeff(row, column, value)

    def set_cost(self, cost: Floats) -> None:
        self._cost = cost
        self._highs.changeColsCost(len(cost), self._columns, cost)

    def add_rows(self, part: Program) -> None:
        starts, columns = (x.astype(np.int32) for x in (part.matrix.indptr, part.matrix.indices))
        entries = len(columns), starts[:-1], columns, part.matrix.data
        status = self._highs.addRows(part.rows, part.row_lower, part.row_upper, *entries)
        if status == HighsStatus.kError:
            raise SolverError("HiGHS refused a row; look for numbers of extreme size.")

    def add_columns(self, cost: Floats, rows: Indices, entries: Floats) -> None:
        """Add columns from zero upwards to an LP. `rows` and `entries` have a row for each."""
        count, kept = len(cost), abs(entries) > 1e-12
        starts = (kept.sum(axis=1).cumsum() - kept.sum(axis=1)).astype(np.int32)
        bounds, places = (np.zeros(count), np.full(count, np.inf)), rows[kept].astype(np.int32)
        self._highs.addCols(count, cost, *bounds, len(places), starts, places, entries[kept])
        self._cost = np.append(self._cost, cost)
        self._columns = np.arange(len(self._cost), dtype=np.int32)
        # The last basis stays feasible, so HiGHS may now choose the primal method.
        self._highs.setOptionValue("simplex_strategy", 0)

    def close(self) -> None:
        self._highs.clear()

    def solve(self, effort: Effort = EXHAUSTIVE) -> Solution:
        deadline = time.monotonic() + effort.seconds
        warm = self._has_basis
        if effort.interior:
            self._highs.setOptionValue("solver", "ipm")
        status = self._run_briefly(effort, deadline) if warm else HighsModelStatus.kIterationLimit
        if status == HighsModelStatus.kIterationLimit:
            status = self._run(effort, deadline, presolve=effort.presolve and not warm)
        if status == HighsModelStatus.kNotset:
            # HiGHS refuses a number of threads once other code has started it with another.
            self._highs.setOptionValue("threads", 0)
            status = self._run(effort, deadline, presolve=effort.presolve and not warm)
        # Presolve has reported false infeasibility, and a stale basis can leave no answer at all.
        if status not in _ANSWERED and not (warm and status == HighsModelStatus.kInfeasible):
            self._highs.clearSolver()
            status = self._run(effort, deadline, presolve=False)
        for option, value in _OTHER_WAYS:
            if status not in _DECIDED:
                _, usual = self._highs.getOptionValue(option)
                self._highs.clearSolver()
                self._highs.setOptionValue(option, value)
                status = self._run(effort, deadline, presolve=False)
                self._highs.setOptionValue(option, usual)
        if status not in _DECIDED:
            self._highs.clearSolver()
            status = self._run(effort, deadline, presolve=True)
        self._has_basis = not self._is_mip
        if status in _ANSWERED:
            return self._solution(
                SolverStatus.STOPPED if status in _STOPPED else SolverStatus.OPTIMAL
            )
        if status == HighsModelStatus.kInfeasible:
            return INFEASIBLE
        if status in _UNBOUNDED and self._cost.any():
            return self._unbounded_if_feasible(deadline)
        raise UndecidedError(f"HiGHS failed: {self._highs.modelStatusToString(status)}.")

    def _run_briefly(self, effort: Effort, deadline: float) -> HighsModelStatus:
        """Perturbed costs guard against stalling, but add steps to a solve that needs only few."""
        for option, (brief, _) in _BRIEFLY.items():
            self._highs.setOptionValue(option, brief)
        status = self._run(effort, deadline, presolve=False)
        for option, (_, usual) in _BRIEFLY.items():
            self._highs.setOptionValue(option, usual)
        return status

    def _unbounded_if_feasible(self, deadline: float) -> Solution:
        cost = self._cost
        self.set_cost(np.zeros_like(cost))
        status = self.solve(Effort(seconds=deadline - time.monotonic())).status
        self.set_cost(cost)
        verdicts = {SolverStatus.OPTIMAL: UNBOUNDED, SolverStatus.INFEASIBLE: INFEASIBLE}
        return verdicts.get(status, Solution(SolverStatus.STOPPED))

    def _run(self, effort: Effort, deadline: float, presolve: bool) -> HighsModelStatus:
        highs = self._highs
        # The clock of an LP runs on from one solve to the next; that of a MIP starts again.
        spent = 0.0 if self._is_mip else highs.getRunTime()
        highs.setOptionValue("time_limit", spent + max(deadline - time.monotonic(), 0.0))
        highs.setOptionValue("presolve", "choose" if presolve else "off")
        if not self._is_mip:
            highs.run()
            return highs.getModelStatus()
        highs.setOptionValue("mip_abs_gap", effort.gap)
        highs.setOptionValue("mip_max_nodes", effort.nodes)
        for option in _COSTLY:
            highs.setOptionValue(option, effort.heuristics)
        if effort.watcher is None:
            highs.run()
        else:
            _Relay(effort.watcher).run(highs)
        return highs.getModelStatus()

    def _solution(self, status: SolverStatus) -> Solution:
        highs = self._highs
        if not self._is_mip:
            if status is SolverStatus.STOPPED:
                return Solution(status)
            point, objective = highs.getSolution(), highs.getObjectiveValue()
            parts = map(_floats, (point.col_value, point.row_dual, point.col_dual))
            return Solution(status, objective, objective, *parts)
        info = highs.getInfo()
        bound = info.mip_dual_bound if info.valid else -math.inf
        if not (info.valid and math.isfinite(info.objective_function_value)):
            return Solution(status, bound=bound)
        values = _floats(highs.getSolution().col_value)
        return Solution(status, info.objective_function_value, bound, values)


def _floats(values: list[float]) -> Floats:
    return np.fromiter(values, float, len(values))


class _Relay:
    """Passes HiGHS's callbacks to a watcher, and carries its exceptions round the C++ code."""

    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher
        self._failure: BaseException | None = None

    def run(self, highs: highspy.Highs) -> None:
        highs.cbMipImprovingSolution.subscribe(self._on_incumbent)
        highs.cbMipInterrupt.subscribe(self._on_poll)
        _watching.append(threading.get_ident())
        try:
            highs.run()
        finally:
            _watching.remove(threading.get_ident())
            highs.clearCallbacks()
        if self._failure is not None:
            raise self._failure

    def _on_incumbent(self, event: HighsCallbackEvent) -> None:
        self._guard(lambda: self._watcher.on_incumbent(np.array(event.data_out.mip_solution)))

    def _on_poll(self, event: HighsCallbackEvent) -> None:
        stop = self._guard(lambda: self._watcher.should_stop(event.data_out.mip_dual_bound))
        event.interrupt(bool(stop) or self._failure is not None)

    def _guard(self, call: Callable[[], bool | None]) -> bool | None:
        try:
            return call() if self._failure is None else None
        except BaseException as failure:
            self._failure = failure
            return None


SUFFIXES = (".mps", ".lp")


def write_program(program: Program, path: Path) -> None:
    """Write a program in the format of the path's suffix, with names as near its own as allowed."""
    if np.isinf(program.upper[program.pairs]).any():
        raise UnsupportedModelError(
            "Some complementarity has no big-M that could be derived, so no MILP states it."
        )
    write_with_highs(program, _legal(program.row_names), _legal(program.column_names), path)


def _legal(names: Names) -> list[str]:
    seen: Counter[str] = Counter()
    legal = []
    for name in names:
        name = re.sub(r"[^A-Za-z0-9_.(),]+", "_", name.replace("[", "(").replace("]", ")"))
        # The LP format would read these beginnings as a number.
        name = re.sub(r"^(?=[^A-Za-z_]|[eE][0-9]|[iI][nN][fF]|[nN][aA][nN])", "_", name)[:240]
        seen[name] += 1
        legal.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return legal
