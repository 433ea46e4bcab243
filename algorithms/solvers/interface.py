"""The interface that every solver back end offers."""

import math
import multiprocessing
from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Protocol, Self

import attrs
import numpy as np

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.model.program import Floats, Indices, Program

USUAL_TOLERANCE = 1e-7
FINE_TOLERANCE = 1e-9


class SolverStatus(Enum):
    OPTIMAL = auto()  # to within the gap that was asked for
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STOPPED = auto()


@attrs.frozen(eq=False)
class Solution:
    """What a solve found. Without a feasible point, `values` is empty and `objective` infinite.

    Attributes:
        bound: No feasible point has a lower objective.
        duals: For an LP at its optimum, the rise in cost for each unit that a row's bound rises.
        reduced_costs: The same for a column's bound.
    """

    status: SolverStatus
    objective: float = math.inf
    bound: float = -math.inf
    values: Floats = attrs.field(factory=lambda: np.empty(0))
    duals: Floats = attrs.field(factory=lambda: np.empty(0))
    reduced_costs: Floats = attrs.field(factory=lambda: np.empty(0))

    @property
    def found(self) -> bool:
        return math.isfinite(self.objective)

    def require_optimal(self, what: str) -> Self:
        if self.status is not SolverStatus.OPTIMAL:
            raise UndecidedError(f"{what} has no optimum: it is {self.status.name.lower()}.")
        return self


INFEASIBLE = Solution(SolverStatus.INFEASIBLE, bound=math.inf)
UNBOUNDED = Solution(SolverStatus.UNBOUNDED)


class Watcher(Protocol):
    """Follows a mixed-integer solve from the solver's callbacks."""

    def on_incumbent(self, values: Floats) -> None:
        """Take note of a feasible point that is better than those before it."""

    def should_stop(self, bound: float) -> bool:
        """Take note of the bound proved so far, and say whether to end the solve."""


@attrs.frozen(kw_only=True, eq=False)
class Effort:
    """How hard a solve tries, and when it ends.

    Attributes:
        gap: A mixed-integer solve ends once its objective is this near its bound, absolutely.
        nodes: It also ends after this many nodes, which unlike a time is the same in each run.
        heuristics: Whether it spends time looking for points; on a small program that is wasted.
        presolve: Turn it off to get a second opinion on a doubtful answer.
        interior: Whether HiGHS takes its interior-point method for an LP.
    """

    seconds: float = math.inf
    gap: float = 0.0
    nodes: int = 2**31 - 1
    heuristics: bool = True
    presolve: bool = True
    interior: bool = False
    watcher: Watcher | None = None


EXHAUSTIVE = Effort()


class Session(ABC):
    """A program held by a solver. After a change, an LP is solved from its last basis."""

    @abstractmethod
    def set_bounds(self, columns: Indices, lower: Floats, upper: Floats) -> None: ...

    @abstractmethod
    def set_row_bounds(self, rows: Indices, lower: Floats, upper: Floats) -> None: ...

    @abstractmethod
    def set_coefficients(self, row: int, columns: Indices, values: Floats) -> None:
        """Change entries of a row that has one side."""

    @abstractmethod
    def add_rows(self, part: Program) -> None:
        """Add the rows of a program on the same columns. Each has one side."""

    @abstractmethod
    def set_cost(self, cost: Floats) -> None: ...

    @abstractmethod
    def solve(self, effort: Effort = EXHAUSTIVE) -> Solution: ...

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Solver(ABC):
    """A back end. It holds no state, so it can be sent to a worker."""

    name: str

    @abstractmethod
    def load(self, program: Program, tolerance: float = USUAL_TOLERANCE) -> Session:
        """Hand over a program whose rows, bounds and integers must hold within `tolerance`."""

    def solve(
        self, program: Program, effort: Effort = EXHAUSTIVE, tolerance: float = USUAL_TOLERANCE
    ) -> Solution:
        with self.load(program, tolerance) as session:
            return session.solve(effort)

    def for_tasks(self) -> "Solver":
        """As it runs in a worker, so that a task's result does not depend on who takes it."""
        return self


def solver_threads() -> int:
    """One in a worker, as the pool already fills the cores; else 0, the solver's own choice."""
    return int(multiprocessing.parent_process() is not None)


class Reloader:
    """Holds one session at a time, and keeps it for as long as the matrix stays the same."""

    def __init__(self, solver: Solver, tolerance: float = USUAL_TOLERANCE) -> None:
        self._solver, self._tolerance = solver, tolerance
        self._held: tuple[Program, Session] | None = None

    def load(self, program: Program) -> Session:
        if self._held is None or not _same_shape(self._held[0], program):
            self.close()
            self._held = program, self._solver.load(program, self._tolerance)
            return self._held[1]
        session = self._held[1]
        session.set_bounds(np.arange(program.columns), program.lower, program.upper)
        session.set_row_bounds(np.arange(program.rows), program.row_lower, program.row_upper)
        session.set_cost(program.cost)
        return session

    def close(self) -> None:
        if self._held is not None:
            self._held[1].close()
            self._held = None


def _same_shape(one: Program, other: Program) -> bool:
    """Whether all that a session cannot change is alike."""
    if one.matrix.shape != other.matrix.shape or one.offset != other.offset:
        return False
    kinds = [
        np.r_[np.isinf(p.row_lower), np.isinf(p.row_upper), p.row_lower == p.row_upper, p.integer]
        for p in (one, other)
    ]
    return np.array_equal(*kinds) and not (one.matrix - other.matrix).data.any()
