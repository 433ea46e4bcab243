"""Moving a bilevel-feasible point into a slightly smaller set of the leader's decisions."""

from collections.abc import Sequence

import numpy as np

from derbid.algorithms.followers.response import best_response
from derbid.algorithms.milp.branching import with_choices_fixed
from derbid.algorithms.milp.parts import solve_in_parts
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program, diagonal, numbered
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.interface import FINE_TOLERANCE, Effort, SolverStatus
from derbid.algorithms.solvers.runtime import Deadline, Workers

_UNMOVED = 1e-11
_DEARER = 0.02  # of a response's cost; a larger rise is put down to a change of its assignment
_LEAST_SECONDS = 10.0
_PRICING_WORK = 3e7


def add_distance(assembly: Assembly, columns: Indices, target: Floats, rate: float) -> None:
    """Charge `rate` for each unit by which a column differs from its target, either way."""
    names, count = numbered("distance", len(columns)), len(columns)
    above, below = assembly.add_columns(names), assembly.add_columns(names)
    terms = [(diagonal(sign, count), c) for sign, c in ((1, columns), (-1, above), (1, below))]
    assembly.add_rows(names, terms, target, target)
    assembly.add_cost(np.r_[above, below], np.full(2 * count, rate))


def project(
    program: Program, followers: Sequence[Follower], near: BilevelPoint, workers: Workers
) -> BilevelPoint | None:
    """The optimum of a leader's program that stays near a point, with the best responses to it.

    A follower that would lose its response gets its limits added, with its assignment as at that
    point, and the program is solved again. This finishes even if the clock has run out.
    """
    assembly, free, best = Assembly.starting_from(program), set(range(len(followers))), None
    values, responses = near.values, [*near.responses, None][:-1]
    while (moved := _optimum(assembly.program(), workers, not followers)) is not None:
        changed = [
            index
            for index, follower in enumerate(followers)
            if abs(moved[follower.links] - values[follower.links]).max(initial=0.0) > _UNMOVED
        ]
        tasks = [(followers[index], moved[followers[index].links]) for index in changed]
        for index, found in zip(
            changed, workers.map(best_response, tasks, timed=False), strict=True
        ):
            responses[index] = found
        values = moved[: program.columns]
        costs = np.array([np.inf if each is None else each.leader_cost for each in responses])
        if (objective := program.objective(values) + costs.sum()) < (
            best.objective if best else np.inf
        ):
            kept = tuple(each for each in responses if each is not None)
            best = BilevelPoint(values=values, responses=kept, objective=objective)
        before = np.array([each.leader_cost for each in near.responses])
        rise = _DEARER * np.maximum(abs(before), abs(before).mean() if len(before) else 0.0)
        if not (lost := sorted(free.intersection(np.flatnonzero(costs > before + rise).tolist()))):
            break
        for index in lost:
            follower = followers[index]
            own = follower.assignment[follower.assignment < follower.limits.columns]
            limits = follower.feasible_set().fixed(own, near.responses[index].values[own].round())
            assembly.include(limits, follower.links)
        free.difference_update(lost)
    return best


def _optimum(program: Program, workers: Workers, alone: bool) -> Floats | None:
    solver = workers.solver
    found = solve_in_parts(program, 0.0, Deadline(), work=_PRICING_WORK) if alone else None
    if found is not None and found.status is SolverStatus.OPTIMAL:
        return found.values
    if program.integer.any():
        effort = Effort(seconds=max(workers.clock.remaining / 2, _LEAST_SECONDS))
        if not (rough := solver.solve(program, effort)).found:
            return None
        program = with_choices_fixed(program, rough.values)
    exact = solver.solve(program, tolerance=FINE_TOLERANCE)
    return exact.values if exact.found else None
