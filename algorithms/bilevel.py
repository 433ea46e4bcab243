"""Any bilevel mixed-integer linear problem, solved by the same algorithms as the game."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Self, get_args

import attrs
import numpy as np

from derbid.algorithms.coordinator import Method, StackelbergCoordinator, Status
from derbid.algorithms.markets.single_level import Leader
from derbid.algorithms.model.equilibration import column_units, objective_unit, scaled_row
from derbid.algorithms.model.fragment import Extent, Follower
from derbid.algorithms.model.program import Assembly, Floats, Mask, Program, numbered
from derbid.algorithms.search.state import relative_gap
from derbid.algorithms.solvers.runtime import Clock, Workers, pick_solver

_TOLERANCE = 1e-7  # on the follower's objective, once it is scaled
_NO_GAP = 10 * _TOLERANCE  # what that tolerance can be worth to the leader, whose optimum may be 0


@attrs.frozen(kw_only=True, eq=False)
class BilevelProblem:
    """Both levels minimise, and a follower's ties go the leader's way.

    Attributes:
        leader, followers: The programs, scaled so that their numbers are near one.
        x_units, y_units, objective_unit: What one in those programs is in the user's own units.
    """

    leader: Program
    followers: tuple[Follower, ...]
    x_units: Floats | float = 1.0
    y_units: Floats | float = 1.0
    objective_unit: float = 1.0

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Read a problem with one follower, whose rows are all `A x + B y <= b`, in any units.

        In `data`, `x` and `y` each hold `lb`, `ub` and `integer`, with None for no bound. `leader`
        holds `cx`, `cy`, `const`, `A`, `B` and `b`; `follower` holds `dy`, `A`, `B` and `b`. The
        bounds on y are the follower's. It does not see the leader's rows, even those with y in
        them.
        """
        given = _Arrays.read(data)
        units = column_units(given.all_rows(), given.bounds, given.integer)
        (lower, upper), integer = given.bounds / units, given.integer
        leader_cost, follower_cost = given.leader_cost * units, given.follower_cost * units
        unit = objective_unit(leader_cost, integer)
        x, y = np.split(np.arange(len(units)), [given.linking])

        leader, follower = Assembly(), Assembly()
        leader.add_columns(numbered("x", len(x)), lower[x], upper[x], integer[x])
        leader.add_cost(x, leader_cost[x] / unit)
        leader.offset = given.constant / unit
        names = np.r_[numbered("x", len(x)), numbered("y", len(y))]
        columns = follower.add_columns(names, lower, upper, integer)
        follower.add_cost(columns, follower_cost / objective_unit(follower_cost, integer))
        for level, rows in (("follower", given.follower_rows), ("leader", given.leader_rows)):
            scaled = [scaled_row(row, integer, len(x)) for row in rows * np.append(units, 1.0)]
            matrix = np.reshape(scaled, rows.shape)
            terms = [(matrix[:, :-1], columns)]
            follower.add_rows(numbered(level, len(rows)), terms, upper=matrix[:, -1])
        own = Extent(len(given.follower_rows), follower.columns)
        only = Follower(
            name="the follower",
            program=follower.program(),
            links=x,
            limits=own,
            own=own,
            leader_cost=np.r_[np.zeros(len(x)), leader_cost[y] / unit],
            tolerance=_TOLERANCE,
        )
        return cls(
            leader=leader.program(),
            followers=(only,),
            x_units=units[x],
            y_units=units[y],
            objective_unit=unit,
        )


@attrs.frozen(kw_only=True, eq=False)
class BilevelSolution:
    """The incumbent found. Without one, `objective` is infinite and `x` and `y` are empty.

    Attributes:
        status: Why the search ended.
        objective, bound: The leader's objective and a value that none can beat, in its own units.
        bound_proven: False if the bound rests on a penalty that could not be derived.
        x: The leader's decisions, in their own units.
        y: The followers' best responses to `x`, one after another and in their own units.
        iterations: How many the search took.
        notes: What a reader of the figures should know.
        objective_unit: The problem's own unit, beside which a rounding error is no gap.
    """

    status: Status
    objective: float
    bound: float
    bound_proven: bool
    x: Floats
    y: Floats
    iterations: int
    notes: tuple[str, ...]
    objective_unit: float = attrs.field(default=1.0, repr=False)

    @property
    def gap(self) -> float:
        """(objective - bound) / |objective|."""
        objective, bound = self.objective / self.objective_unit, self.bound / self.objective_unit
        return 0.0 if objective - bound <= _NO_GAP else relative_gap(objective, bound)


def solve_bilevel(
    problem: BilevelProblem,
    method: Method = "a-rbrd",
    *,
    solver: str = "auto",
    gap: float = 1e-6,
    time_limit: float = math.inf,
    workers: int = 1,
) -> BilevelSolution:
    """Find the leader's best decisions, given the followers' best responses.

    Args:
        problem: What to solve, as from `BilevelProblem.from_dict`.
        method: "rbrd", "a-rbrd" or "auto", which decomposes by follower and so is A-RBRD for one.
        solver: "highs", "gurobi" or "auto".
        gap: Stop once (objective - bound) / |objective| is this small.
        time_limit: In seconds. At the limit, or on Ctrl-C, the incumbent is returned.
        workers: The processes among which followers and cuts are shared.

    Example:
        The leader wants y high, but the follower takes the least whole y with x <= 2 y.

        >>> data = {
        ...     "x": {"lb": [0], "ub": [5], "integer": [True]},
        ...     "y": {"lb": [0], "ub": [9], "integer": [True]},
        ...     "leader": {"cx": [1], "cy": [-3], "const": 0, "A": [], "B": [], "b": []},
        ...     "follower": {"dy": [1], "A": [[1]], "B": [[-2]], "b": [0]},
        ... }
        >>> round(solve_bilevel(BilevelProblem.from_dict(data)).objective)  # x = 5 and y = 3
        -4
    """
    if method not in get_args(Method):
        raise ValueError(f"There is no method {method!r}. Choose auto, a-rbrd or rbrd.")
    if method == "auto" and len(problem.followers) == 1:
        method = "a-rbrd"
    clock = Clock(time_limit)
    with clock.catching_interrupt(), Workers(pick_solver(solver), workers, clock) as pool:
        coordinator = StackelbergCoordinator(
            Leader(program=problem.leader), problem.followers, pool
        )
        found = coordinator.solve(method, gap=gap)
    x = y = np.empty(0)
    if (best := found.incumbent) is not None:
        responses = zip(problem.followers, best.responses, strict=True)
        x = best.values * problem.x_units
        y = np.concatenate([y, *(r.values[len(f.links) : f.own.columns] for f, r in responses)])
        y = y * problem.y_units
    closed = found.status is Status.STALLED and found.objective - found.bound <= _NO_GAP
    return BilevelSolution(
        status=Status.CONVERGED if closed else found.status,
        objective=found.objective * problem.objective_unit,
        bound=found.bound * problem.objective_unit,
        bound_proven=found.bound_proven,
        x=x,
        y=y,
        iterations=len(found.iterations),
        notes=found.notes,
        objective_unit=problem.objective_unit,
    )


@attrs.frozen(kw_only=True, eq=False)
class _Arrays:
    """A problem as it was given. The columns are x and then y, and a row's side comes last."""

    linking: int
    bounds: Floats
    integer: Mask
    constant: float
    leader_cost: Floats
    follower_cost: Floats
    leader_rows: Floats
    follower_rows: Floats

    @classmethod
    def read(cls, data: Mapping[str, Any]) -> Self:
        nx, ny = (len(_field(data, name, "lb")) for name in "xy")

        def by_column(key: str, missing: float = math.nan) -> Floats:
            of_x = _numbers(data, "x", key, (nx,), missing)
            return np.append(of_x, _numbers(data, "y", key, (ny,), missing))

        def rows(level: str) -> Floats:
            count = len(_field(data, level, "b"))
            on_x = _numbers(data, level, "A", (count, nx))
            on_y = _numbers(data, level, "B", (count, ny))
            return np.column_stack([on_x, on_y, _numbers(data, level, "b", (count,), np.inf)])

        cx, cy = _numbers(data, "leader", "cx", (nx,)), _numbers(data, "leader", "cy", (ny,))
        constant = data["leader"].get("const", 0.0)
        if not (isinstance(constant, Real) and math.isfinite(constant)):
            raise ValueError("leader.const must be a finite number.")
        return cls(
            linking=nx,
            bounds=np.array([by_column("lb", -np.inf), by_column("ub", np.inf)]),
            integer=by_column("integer") != 0,
            constant=float(constant),
            leader_cost=np.r_[cx, cy],
            follower_cost=np.r_[np.zeros(nx), _numbers(data, "follower", "dy", (ny,))],
            leader_rows=rows("leader"),
            follower_rows=rows("follower"),
        )

    def all_rows(self) -> Floats:
        """The constraints, and the objectives as rows with a side of zero."""
        objectives = np.pad([self.leader_cost, self.follower_cost], [(0, 0), (0, 1)])
        return np.vstack([self.follower_rows, self.leader_rows, objectives])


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
