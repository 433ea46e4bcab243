"""What each move of a member's linking variables costs the leader at least, in a subproblem.

Each column goes with its nearest linking variable. The rows that join columns of different ones are
replaced by their duals, which leaves a sum of convex functions of one variable each. Three LPs then
give the slopes of all of them, to either side of the optimum.
"""

from contextlib import closing

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.followers.budget import Moves, prove_within_budget
from derbid.algorithms.milp.intervals import Interval, implied_bounds
from derbid.algorithms.model.program import Floats, Program
from derbid.algorithms.search.decomposition import nearest_seed
from derbid.algorithms.search.relaxation import Member, Relaxation
from derbid.algorithms.solvers.highs import Highs, central_optimum
from derbid.algorithms.solvers.runtime import Deadline

_STEP = 0.01  # of the way to a bound, where a slope is taken
_AT_BOUND = 1e-6


def level_by_budget(own: Program, member: Member, deadline: Deadline) -> float:
    """A bound on the objective of `own`, an LP without followers, plus a member's true cost."""
    solver = Highs()  # Gurobi leaves some of these steep LPs undecided
    own = own.bounded(np.arange(own.columns), *(bounds := implied_bounds(own)))
    if not (central := central_optimum(own, deadline.remaining)).found:
        return -np.inf
    box = member.box(Interval(*bounds))
    start = box.clipped(central.values[member.linking])
    for end in box:
        start = np.where(abs(start - end) < _AT_BOUND * box.radius, end, start)
    apart = _separated(own, member, central.duals)
    with closing(Relaxation(apart, [member], deadline, solver)) as relaxation:
        points = start, *(start + _STEP * (end - start) for end in box)
        here, down, up = (relaxation.through(member, x, apart.cost)[0] for x in points)
    steps = np.r_[box.lower - start, box.upper - start]
    costs, used = steps * np.r_[down.slope, up.slope], np.flatnonzero(steps)
    # The lower of each function's two tangents is at least their sum less the function.
    least = down.at(start) + up.at(start) - here.at(start) + costs.clip(None, 0).sum()
    places = used % len(start), np.arange(len(used))
    matrix = sp.csr_array((steps[used], places), shape=(len(start), len(used)))
    moves = Moves(start, matrix, costs[used].clip(0))
    return float(least + prove_within_budget(member.samples.follower, moves, deadline, solver))


def _separated(program: Program, member: Member, duals: Floats) -> Program:
    """A Lagrangian relaxation, in which no two linking variables are joined."""
    if not len(member.linking):
        return program
    labels = nearest_seed(program, list(member.linking[:, None]))[program.rows :]
    lowest, highest = program.ranges_by_row(labels)
    sides = np.where(duals > 0, program.row_lower, program.row_upper)
    priced = (lowest < highest) & np.isfinite(sides)
    return attrs.evolve(
        program.select(np.flatnonzero(lowest == highest), np.arange(program.columns)),
        cost=program.cost - (duals * priced) @ program.matrix,
        offset=program.offset + float(duals[priced] @ sides[priced]),
    )
