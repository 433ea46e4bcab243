"""Incumbents from the subproblems' solutions: primal recovery, crossover and polishing."""

from collections.abc import Sequence

import numpy as np

from derbid.algorithms.followers.response import optimal_face
from derbid.algorithms.milp.branching import solve_complementary, with_choices_fixed
from derbid.algorithms.model.program import Assembly, Floats, Program, diagonal, numbered
from derbid.algorithms.search.master import Search, add_underestimator
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.search.subproblems import Decomposition, SubproblemState, solve_subproblem
from derbid.algorithms.solvers.interface import FINE_TOLERANCE, Effort
from derbid.algorithms.solvers.runtime import Workers

_ROUGHER = 5.0  # proving one large MILP takes far longer than many small ones


def with_coupling_fixed(
    decomposition: Decomposition, values: Floats, gap: float, workers: Workers
) -> Floats | None:
    """The best point with the links as in `values`, found subproblem by subproblem.

    If some subproblems have none, the links are let go, and the others keep their whole-number choices.
    """
    master, share, deadline = (
        decomposition.master,
        gap / len(decomposition.subproblems),
        workers.clock.deadline(),
    )
    found = workers.map(
        solve_subproblem, [(program, share, deadline) for program in decomposition.held(values)]
    )
    point = decomposition.joined(
        [
            solution.values if solution.found else np.full(len(subproblem.columns), np.nan)
            for subproblem, solution in zip(decomposition.subproblems, found, strict=True)
        ]
    )
    if all(solution.found for solution in found):
        return point
    if not len(chosen := np.flatnonzero(master.integer & np.isfinite(point))):
        return None
    rest = master.fixed(chosen, point[chosen].round())
    mended = solve_subproblem(rest, _ROUGHER * gap, deadline, workers.solver)
    return mended.values if mended.found else None


def guide(decomposition: Decomposition, works: Sequence[SubproblemState], pull: float) -> Program:
    """The master, with costs that lead it to good answers. Its optimum is no bound.

    It has all the underestimators, though they hold only in their domains. And moving a linking variable across its
    whole range, away from the subproblem's best true point, costs `pull` times that response's cost.
    """
    master = decomposition.master
    assembly = Assembly.starting_from(master)
    for subproblem, work in zip(decomposition.subproblems, works, strict=True):
        for place, member in enumerate(work.members):
            columns = np.where(member.columns >= 0, subproblem.columns[member.columns], -1)
            for underestimator in member.underestimators:
                add_underestimator(assembly, member.follower, columns, underestimator)
            if (
                pull
                and work.best is not None
                and (answer := work.best.responses[place]) is not None
            ):
                linking, best = subproblem.columns[member.linking], work.best.values[member.linking]
                count, widest = (
                    len(linking),
                    (master.upper - master.lower)[linking].max(initial=0.0),
                )
                names = numbered("away", count)
                above, below = assembly.add_columns(names), assembly.add_columns(names)
                terms = [
                    (diagonal(sign, count), c)
                    for sign, c in ((1, linking), (-1, above), (1, below))
                ]
                assembly.add_rows(names, terms, best, best)
                rate = pull * abs(answer.leader_cost) / max(widest, 1e-9)
                assembly.add_cost(np.r_[above, below], np.full(2 * count, rate))
    return assembly.program()


def crossover(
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


# A follower may answer the first step with another assignment, which the second then makes use of.
_STEPS = 2


def polish(search: Search, answer: BilevelPoint) -> None:
    """Keep the leader's choices and what decides each response, and move all else as one LP."""
    master, workers = search.master, search.workers
    for _ in range(_STEPS):
        responses = (response.values for response in answer.responses)
        faces = workers.map(optimal_face, zip(master.followers, responses, strict=True))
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
        if (found := search.offer(point, search.responses_to(point))) is None:
            return
        answer = found
