"""Any bilevel mixed-integer linear problem, solved by the same algorithms as the game."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from derbid.algorithms.coordinator import Method, StackelbergCoordinator, Status
from derbid.algorithms.markets.single_level import Leader
from derbid.algorithms.model.fragment import Extent, Follower
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program, numbered
from derbid.algorithms.search.state import relative_gap
from derbid.algorithms.solvers.runtime import Clock, Workers, pick_solver

_TOLERANCE = 1e-7


@attrs.frozen(kw_only=True, eq=False)
class BilevelProblem:
    """Both levels minimise, and a follower's ties go the leader's way."""

    leader: Program
    followers: tuple[Follower, ...]

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Read a problem with one follower, whose rows are all `A x + B y <= b`.

        `x` and `y` each hold `lb`, `ub` and `integer`, with None for no bound. `leader` holds `cx`,
        `cy`, `const`, `A`, `B` and `b`; `follower` holds `dy`, `A`, `B` and `b`. The bounds on y
        are the follower's. It does not see the leader's rows, even those with y in them.
        """
        leader, follower = Assembly(), Assembly()
        x = _add_variables(leader, data, "x")
        leader.add_cost(x, _numbers(data, "leader", "cx", x.shape))
        leader.offset = float(data["leader"].get("const", 0.0))
        _add_variables(follower, data, "x")
        y = _add_variables(follower, data, "y")
        follower.add_cost(y, _numbers(data, "follower", "dy", y.shape))
        _add_rows(follower, data, "follower", x, y)
        own = Extent(follower.rows, follower.columns)
        _add_rows(follower, data, "leader", x, y)
        only = Follower(
            name="the follower",
            program=follower.program(),
            links=x,
            limits=own,
            own=own,
            leader_cost=np.r_[np.zeros(len(x)), _numbers(data, "leader", "cy", y.shape)],
            tolerance=_TOLERANCE,
        )
        return cls(leader=leader.program(), followers=(only,))


@attrs.frozen(kw_only=True, eq=False)
class BilevelSolution:
    """The incumbent found. Without one, `objective` is infinite and `x` and `y` are empty.

    Attributes:
        y: The followers' best responses to `x`, one after another.
        bound_proven: False if the bound rests on a penalty that could not be derived.
    """

    status: Status
    objective: float
    bound: float
    bound_proven: bool
    x: Floats
    y: Floats
    iterations: int
    notes: tuple[str, ...]

    @property
    def gap(self) -> float:
        return relative_gap(self.objective, self.bound)


def solve_bilevel(
    problem: BilevelProblem,
    method: Method = "a-rbrd",
    *,
    solver: str = "auto",
    gap: float = 1e-6,
    time_limit: float = math.inf,
    workers: int = 1,
) -> BilevelSolution:
    """Solve to a relative gap, or until `time_limit` seconds or Ctrl-C."""
    clock = Clock(time_limit)
    with clock.catching_interrupt(), Workers(pick_solver(solver), workers, clock) as pool:
        coordinator = StackelbergCoordinator(
            Leader(program=problem.leader), problem.followers, pool
        )
        found = coordinator.solve(method, gap=gap)
    x = y = np.empty(0)
    if (best := found.incumbent) is not None:
        responses = zip(problem.followers, best.responses, strict=True)
        x = best.values
        y = np.concatenate([y, *(r.values[len(f.links) : f.own.columns] for f, r in responses)])
    return BilevelSolution(
        status=found.status,
        objective=found.objective,
        bound=found.bound,
        bound_proven=found.bound_proven,
        x=x,
        y=y,
        iterations=len(found.iterations),
        notes=found.notes,
    )


def _add_variables(assembly: Assembly, data: Mapping[str, Any], name: str) -> Indices:
    shape = (len(_field(data, name, "lb")),)
    lower = _numbers(data, name, "lb", shape, missing=-np.inf)
    upper = _numbers(data, name, "ub", shape, missing=np.inf)
    integer = _numbers(data, name, "integer", shape) != 0
    return assembly.add_columns(numbered(name, len(lower)), lower, upper, integer)


def _add_rows(
    assembly: Assembly, data: Mapping[str, Any], level: str, x: Indices, y: Indices
) -> None:
    count = len(_field(data, level, "b"))
    terms = [(_numbers(data, level, key, (count, len(v))), v) for key, v in (("A", x), ("B", y))]
    sides = _numbers(data, level, "b", (count,), missing=np.inf)
    assembly.add_rows(numbered(level, count), terms, upper=sides)


def _field(data: Mapping[str, Any], part: str, key: str) -> Sequence[Any]:
    try:
        return list(data[part][key])
    except (KeyError, TypeError):
        raise ValueError(f"The problem has no list {part}.{key}. Add it, even if empty.") from None


def _numbers(
    data: Mapping[str, Any], part: str, key: str, shape: tuple[int, ...], missing: float = math.nan
) -> Floats:
    entries = [missing if entry is None else entry for entry in _field(data, part, key)]
    try:
        values = np.array(entries, dtype=float)
    except (TypeError, ValueError):
        values = np.array(math.nan)
    if values.size == 0 == math.prod(shape):
        return np.zeros(shape)
    if values.shape != shape or not (np.isfinite(values) | (values == missing)).all():
        raise ValueError(f"{part}.{key} must be finite numbers in the shape {shape}.")
    return values
