"""Incumbents from the subproblems' solutions: primal recovery, crossover and polishing."""

from collections.abc import Sequence

import numpy as np

from derbid.algorithms.followers.response import optimal_face
from derbid.algorithms.milp.branching import solve_complementary, with_choices_fixed
from derbid.algorithms.model.program import Assembly, Floats, Program, diagonal, numbered
from derbid.algorithms.search.master import Search, add_floor
from derbid.algorithms.search.state import Answer
from derbid.algorithms.search.subproblems import Stages, StageWork, solve_stage
from derbid.algorithms.solvers.interface import FINE_TOLERANCE, Effort
from derbid.algorithms.solvers.runtime import Workers

_ROUGHER = 5.0  # proving one large MILP takes far longer than many small ones


def with_links_held(stages: Stages, values: Floats, gap: float, workers: Workers) -> Floats | None:
    """The best point with the links as in `values`, found stage by stage.

    If some stages have none, the links are let go, and the others keep their whole-number choices.
    """
    master, share, deadline = stages.master, gap / len(stages.stages), workers.clock.deadline()
    found = workers.map(
        solve_stage, [(program, share, deadline) for program in stages.held(values)]
    )
    point = stages.joined(
        [
            solution.values if solution.found else np.full(len(stage.columns), np.nan)
            for stage, solution in zip(stages.stages, found, strict=True)
        ]
    )
    if all(solution.found for solution in found):
        return point
    if not len(chosen := np.flatnonzero(master.integer & np.isfinite(point))):
        return None
    rest = master.fixed(chosen, point[chosen].round())
    mended = solve_stage(rest, _ROUGHER * gap, deadline, workers.solver)
    return mended.values if mended.found else None


def guide(stages: Stages, works: Sequence[StageWork], pull: float) -> Program:
    """The master, with costs that lead it to good answers. Its optimum is no bound.

    It has all the floors, though they hold only in their domains. And moving an input across its
    whole range, away from the stage's best true point, costs `pull` times that reply's cost.
    """
    master = stages.master
    assembly = Assembly.starting_from(master)
    for stage, work in zip(stages.stages, works, strict=True):
        for place, member in enumerate(work.members):
            columns = np.where(member.columns >= 0, stage.columns[member.columns], -1)
            for floor in member.floors:
                add_floor(assembly, member.follower, columns, floor)
            if pull and work.best is not None and (answer := work.best.replies[place]) is not None:
                inputs, best = stage.columns[member.inputs], work.best.values[member.inputs]
                count, widest = len(inputs), (master.upper - master.lower)[inputs].max(initial=0.0)
                names = numbered("away", count)
                above, below = assembly.add_columns(names), assembly.add_columns(names)
                terms = [
                    (diagonal(sign, count), c) for sign, c in ((1, inputs), (-1, above), (1, below))
                ]
                assembly.add_rows(names, terms, best, best)
                rate = pull * abs(answer.leader_cost) / max(widest, 1e-9)
                assembly.add_cost(np.r_[above, below], np.full(2 * count, rate))
    return assembly.program()


def crossed(
    program: Program, feasible: Floats, other: Floats, gap: float, workers: Workers
) -> Floats | None:
    """The best point that keeps each whole-number choice on which two points agree."""
    integers = np.flatnonzero(program.integer)
    choices = feasible[integers].round()
    agreed = other[integers].round() == choices
    effort = workers.clock.deadline().effort(gap)
    found = solve_complementary(
        program.fixed(integers[agreed], choices[agreed]), workers.solver, effort
    )
    if not found.found:
        return None
    exact = workers.solver.solve(
        with_choices_fixed(program, found.values), tolerance=FINE_TOLERANCE
    )
    return exact.values if exact.found else None


# A follower may answer the first step with another setting, which the second then makes use of.
_STEPS = 2


def polish(search: Search, answer: Answer) -> None:
    """Keep the leader's choices and what decides each reply, and move all else as one LP."""
    master, workers = search.master, search.workers
    for _ in range(_STEPS):
        replies = (reply.values for reply in answer.replies)
        faces = workers.map(optimal_face, zip(master.followers, replies, strict=True))
        assembly = Assembly.starting_from(with_choices_fixed(master.leader, answer.values))
        places = [
            assembly.include(face, follower.links)
            for face, follower in zip(faces, master.followers, strict=True)
        ]
        for face, columns in zip(faces, places, strict=True):
            assembly.add_cost(columns, face.cost)
        effort = Effort(seconds=workers.clock.remaining)
        if not (moved := workers.solver.solve(assembly.program(), effort, FINE_TOLERANCE)).found:
            return
        point = master.point(moved.values, [moved.values[columns] for columns in places])
        if (found := search.offer(point, search.replies_to(point))) is None:
            return
        answer = found
