"""Optimisation-based bound tightening: where columns can be at the points that reach a cutoff."""

import itertools
import math

import attrs
import numpy as np

from derbid.algorithms.milp.branching import lower_limit
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program
from derbid.algorithms.solvers.interface import Solver
from derbid.algorithms.solvers.runtime import Deadline

_NEAR = 0.02  # of the widest range
_NO_ROOM = 1e-3
_NODES = 30


def tightened_bounds(
    program: Program,
    columns: Indices,
    cutoff: float,
    known: Floats,
    solver: Solver,
    deadline: Deadline,
    thorough: bool,
) -> Interval:
    """Bounds on some columns, which are finite already, among the points that reach `cutoff`.

    Each side gets a short branch and bound, unless the point that is `known` to reach the cutoff is
    there already. If `thorough`, it gets a whole MILP instead.
    """
    assembly = Assembly.starting_from(program)
    most = cutoff - program.offset + 1e-6 * (1 + abs(cutoff))
    assembly.add_rows(["cutoff"], [(program.cost, np.arange(program.columns))], upper=most)
    better = attrs.evolve(assembly.program(), offset=0.0)
    bounds, integers = Interval(program.lower, program.upper), np.flatnonzero(program.integer)
    box, inner = bounds.pick(columns), known[columns]
    ends, near = np.array(box), _NEAR * (2 * box.radius).max()
    with solver.load(better.relaxed()) as session:
        for side, index in itertools.product((0, 1), range(len(columns))):
            sign = 1 - 2 * side
            if (room := sign * (inner[index] - ends[side, index])) <= _NO_ROOM or deadline.passed:
                continue
            cost, slack = np.zeros(program.columns), min(near, room / 10)
            cost[columns[index]] = sign
            if thorough:
                effort = deadline.effort(slack, heuristics=False)
                limit = solver.solve(attrs.evolve(better, cost=cost), effort).bound
            else:
                session.set_cost(cost)
                enough = sign * inner[index] - slack
                limit = lower_limit(session, integers, bounds.pick(integers), enough, _NODES)
            if limit < math.inf:
                ends[side, index] = sign * max(limit, sign * ends[side, index])
    # The known point stays, whatever a solver says.
    return Interval(np.minimum(ends[0], inner), np.maximum(ends[1], inner)).outwards().meet(box)
