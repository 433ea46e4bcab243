"""Choosing the slope of a cost floor. Any slope gives a valid floor; a good one gives a high floor.

Where an input rests on a limit, a steep slope keeps the proof near that limit and so makes it
short. It must stay below what moving costs the leader, or the master steps round the floor.
"""

import attrs
import numpy as np

from derbid.algorithms.linear.assembly import Assembly, Term, diagonal
from derbid.algorithms.linear.intervals import Interval
from derbid.algorithms.linear.program import Floats, Indices, Program, numbered
from derbid.algorithms.solvers.solver import Solver

_PROBE = 0.15  # of an input's range
_CLAIMED = 0.5  # one move shifts the inputs of several followers, and each floor claims a share

_INWARDS = 0.1  # of the way to the box's centre, where the floor should be highest
_INERTIA = 0.03
_APART = 0.3
_AT_LIMIT = 1e-6


@attrs.frozen(kw_only=True, eq=False)
class Aim:
    """Where a floor should be high, and how hard to try.

    Attributes:
        setting, cost: The follower's true reply to `inputs`, and its cost to the leader.
        steepness: By input: a slope inwards from its limit that the leader would not step round.
        landmarks: Inputs that are worth sampling before the slope is chosen.
        accuracy: How far below the best level the proof may end.
        nodes: The most that may be solved. A count, unlike a time, gives the same floor each run.
    """

    inputs: Floats
    setting: Floats
    cost: float
    steepness: Floats
    landmarks: list[Floats]
    accuracy: float
    nodes: int


def inwards(inputs: Floats, box: Interval) -> Floats:
    """1 for an input at its lower limit, -1 at its upper, and 0 between them or if it is fixed."""
    return 1.0 * (inputs <= box.lower + _AT_LIMIT) - (inputs >= box.upper - _AT_LIMIT)


def steepness(
    program: Program, columns: Indices, inputs: Floats, box: Interval, solver: Solver
) -> Floats:
    """For each input at a limit, a share of what moving it inwards costs in the LP relaxation."""
    directions, rates = inwards(inputs, box), np.zeros(len(inputs))
    with solver.load(program.relaxed()) as session:
        base = session.solve().objective
        for index in np.flatnonzero(directions):
            column, (lower, upper) = columns[[index]], box.pick(np.array([index]))
            step, up = 2 * _PROBE * box.radius[index], directions[index] > 0
            session.set_bounds(column, lower + step * up, upper - step * (not up))
            if (moved := session.solve()).found:
                rates[index] = max(moved.objective - base, 0.0) / step
            session.set_bounds(column, program.lower[column], program.upper[column])
    return _CLAIMED * rates


def landmarks(
    points: list[Floats], aim: Floats, rates: Floats, cost: float, box: Interval
) -> list[Floats]:
    """The points that are far apart, and not so far up the steep slopes that they cannot matter."""
    kept = [aim]
    for point in points:
        apart = (abs(np.array(kept) - point).max(axis=1) > _APART * box.radius.max()).all()
        if apart and rates @ abs(point - aim) < abs(cost) / 2:
            kept.append(box.clipped(point))
    return kept[1:]


def fit_slope(samples: Floats, old: Floats, box: Interval, aim: Aim, solver: Solver) -> Floats:
    """The slope of the highest plane under the samples, just inside the box from the aim.

    It stays near the `old` slope unless that gains something, as few samples say little.
    """
    count, direction = len(aim.inputs), inwards(aim.inputs, box)
    widths = (2 * box.radius).clip(_AT_LIMIT)
    most = np.where(widths > _AT_LIMIT, np.maximum(aim.steepness, 20 * aim.cost / widths), 0.0)
    least = np.where(aim.steepness > 0, aim.steepness, -most)
    lower, upper = np.where(direction > 0, least, -most), np.where(direction < 0, -least, most)
    assembly = Assembly()
    slope = assembly.add_columns(numbered("slope", count), lower, upper)
    level = assembly.add_columns(["level"], lower=-np.inf)
    size = assembly.add_columns(numbered("size", count))
    terms: list[Term] = [(np.ones((len(samples), 1)), level), (-samples[:, :-1], slope)]
    assembly.add_rows(numbered("sample", len(samples)), terms, upper=samples[:, -1])
    for sign in (1, -1):
        terms = [(diagonal(1, count), size), (diagonal(sign, count), slope)]
        assembly.add_rows(numbered("size", count), terms, lower=sign * old)
    assembly.add_cost(level, -np.ones(1))
    assembly.add_cost(slope, aim.inputs + _INWARDS * (box.centre - aim.inputs))
    assembly.add_cost(size, _INERTIA * widths)
    return solver.solve(assembly.program()).require_optimal("A floor's slope").values[slope]
