"""Where a follower's linking variables can be, among the points of a program that beat a cutoff."""

import itertools
import math

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.milp.branching import lower_limit
from derbid.algorithms.milp.intervals import Interval, dense_row
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program
from derbid.algorithms.solvers.interface import Solver
from derbid.algorithms.solvers.runtime import Deadline

_NEAR = 0.02  # of the widest range
_NO_ROOM = 1e-3
_NODES = 30


def tightened_bounds(
    program: Program,
    linking: Indices,
    domain: Interval,
    cutoff: float,
    known: list[Floats],
    solver: Solver,
    deadline: Deadline,
    thorough: bool,
) -> tuple[Interval, list[Floats]]:
    """Bounds within `domain` on each linking variable and on their sum, and points near them.

    Each side gets a short branch and bound, unless a point that is `known` to beat the cutoff is
    there already. If `thorough`, it gets a whole MILP instead.
    """
    assembly = Assembly.starting_from(program)
    most = cutoff - program.offset + 1e-6 * (1 + abs(cutoff))
    assembly.add_rows(["cutoff"], [(program.cost, np.arange(program.columns))], upper=most)
    better = attrs.evolve(assembly.program(), offset=0.0)
    picks = sp.eye_array(program.columns, format="csr")[linking]
    forms = sp.csr_array(np.vstack([np.eye(len(linking)), np.ones(len(linking))])) @ picks
    ends, seen = np.array(domain), np.asarray(forms @ np.array(known).T)
    inner = np.array([seen.min(axis=1), seen.max(axis=1)])
    near = _NEAR * (2 * domain.radius[:-1]).max()
    extremes = []
    integers = np.flatnonzero(program.integer)
    whole = Interval(program.lower, program.upper).pick(integers)
    with solver.load(better.relaxed()) as session:
        for side, index in itertools.product((0, 1), range(forms.shape[0])):
            if deadline.passed:
                break
            sign = 1 - 2 * side
            if (room := sign * (inner[side, index] - ends[side, index])) > _NO_ROOM:
                cost, slack = sign * dense_row(forms, index), min(near, room / 10)
                if thorough:
                    effort = deadline.effort(slack, heuristics=False)
                    found = solver.solve(attrs.evolve(better, cost=cost), effort)
                    limit, point = found.bound, found.values if found.found else None
                else:
                    session.set_cost(cost)
                    enough = sign * inner[side, index] - slack
                    limit, point = lower_limit(session, integers, whole, enough, _NODES)
                if limit < math.inf:
                    ends[side, index] = sign * max(limit, sign * ends[side, index])
                if point is not None:
                    extremes.append(point[linking])
    # What the known points reach stays, whatever a solver says.
    ends = np.array([np.minimum(ends[0], inner[0]), np.maximum(ends[1], inner[1])])
    return Interval(*ends).outwards().meet(domain), extremes
