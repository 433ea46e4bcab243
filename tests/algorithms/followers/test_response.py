"""Best responses where the solver's arithmetic is at its limit. The values are by hand."""

import math

import numpy as np
import pytest

from derbid.algorithms.followers.response import best_response
from derbid.algorithms.model.fragment import Extent, Follower
from derbid.algorithms.model.program import Assembly
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.interface import INFEASIBLE

TOLERANCE = 1e-5


def lever(ratio, least_value=-np.inf):
    """It minimises y >= ratio z, with z >= ratio w and w >= x. The leader gains y."""
    assembly = Assembly()
    x, w, z, y, value = assembly.add_columns(list("xwzyv"), lower=-np.inf)
    for low, high, factor in ((x, w, 1.0), (w, z, ratio), (z, y, ratio)):
        assembly.add_rows(["lever"], [(np.array([1.0, -factor]), np.array([high, low]))], 0.0)
    assembly.add_rows(["value"], [(np.array([1.0, -1.0]), np.array([value, y]))], 0.0, 0.0)
    assembly.add_rows(["wanted"], [(np.ones(1), np.array([value]))], least_value)
    assembly.add_cost(np.array([y]), np.ones(1))
    return Follower(
        name="lever",
        program=assembly.program(),
        links=np.arange(1),
        limits=Extent(rows=3, columns=4),
        own=Extent(rows=3, columns=4),
        leader_cost=-np.eye(5)[value],
        tolerance=TOLERANCE,
    )


class MissesSlivers(Highs):
    """It finds no point among the optimal responses, unless it is given one."""

    def solve(self, program, *arguments, **options):
        searches = "optimal" in program.row_names and program.lower[3] < program.upper[3]
        return INFEASIBLE if searches else super().solve(program, *arguments, **options)


@pytest.mark.parametrize(("ratio", "share"), [(1.0, 0.97), (1e3, 0.97), (2e4, 0.6), (1e5, 0.0)])
def test_a_response_leaves_room_for_what_rounding_does_to_the_optimum(ratio, share):
    """The duals are 1, the ratio and its square, and each row may be 1e-14 off."""
    response = best_response(lever(ratio), np.zeros(1), Highs())
    assert response.objective / TOLERANCE == pytest.approx(share, abs=1e-3)


def test_the_exact_optimum_stands_if_the_solver_misses_the_others():
    response = best_response(lever(2.0), np.array([3.0]), MissesSlivers())
    assert (response.objective, response.leader_cost) == (12.0, -12.0)


@pytest.mark.parametrize("solver", [Highs(), MissesSlivers()])
def test_an_optimum_that_the_leaders_rows_forbid_never_stands(solver):
    response = best_response(lever(2.0, least_value=13.0), np.array([3.0]), solver)
    assert response.leader_cost == math.inf
