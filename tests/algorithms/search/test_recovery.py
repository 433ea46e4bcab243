"""Primal recovery on a follower that has no response between its samples."""

import numpy as np
import pytest

from derbid.algorithms.model.fragment import Extent, Follower
from derbid.algorithms.model.program import Assembly
from derbid.algorithms.search.decomposition import Decomposition
from derbid.algorithms.search.heuristics import Recovery
from derbid.algorithms.search.master import Master
from derbid.algorithms.search.relaxation import Placed
from derbid.algorithms.search.subproblem_state import SubproblemState
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.runtime import Workers


def leader_wanting(target):
    """It pays the distance of x from the target."""
    assembly = Assembly()
    columns = assembly.add_columns(["x", "distance"], 0.0, 3.0)
    for sign in (1.0, -1.0):
        assembly.add_rows(["distance"], [(np.array([sign, 1.0]), columns)], sign * target)
    assembly.add_cost(columns[1:], np.ones(1))
    return assembly.program()


def follower_with_a_hole():
    """It needs x = 2 k + q with a binary k and q in [0, 1], so x cannot be between 1 and 2."""
    assembly = Assembly()
    upper, integer = np.array([3.0, 1.0, 1.0]), np.array([False, True, False])
    columns = assembly.add_columns(list("xkq"), 0.0, upper, integer=integer)
    assembly.add_rows(["reach"], [(np.array([-1.0, 2.0, 1.0]), columns)], 0.0, 0.0)
    assembly.add_cost(columns[2:], np.ones(1))
    return Follower(
        name="hole",
        program=assembly.program(),
        links=np.arange(1),
        limits=Extent(rows=1, columns=3),
        own=Extent(rows=1, columns=3),
        leader_cost=np.array([0.0, 0.0, 0.1]),
        tolerance=1e-5,
    )


@pytest.mark.parametrize(("target", "best"), [(1.3, 1.0), (1.7, 2.0)])
def test_it_finds_the_nearer_edge_of_the_hole(target, best):
    master = Master(leader_wanting(target), [follower_with_a_hole()], Highs())
    whole = Decomposition.whole(master.program)
    part = SubproblemState.of(master.program, [Placed(master.followers[0], master.columns[0])])
    ends = np.array([[0.0, target, 0.0, 0.0], [3.0, 3 - target, 1.0, 1.0]])
    for end in ends:
        part.enter(end)
    feasible = next(end for end in ends if not np.array_equal(end, part.best))
    recovery = Recovery(whole, [part], feasible, np.zeros(master.program.rows), reach=0.0)
    assert recovery.run(2.0, 1e-6, Workers(Highs()))[0] == pytest.approx(best)
