"""A bound from the whole master, in which each subproblem costs at least its proven bound.

Prices cannot stop a store from mixing schedules that differ in their modes, which pays when it
would burn energy, as at negative prices. A solver's cuts and branching do stop it, but know nothing
of the followers' true costs. Lagrangian cuts give the solver what the subproblems have proven.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from derbid.algorithms.milp.branching import solve_complementary
from derbid.algorithms.milp.rounding import Rounding
from derbid.algorithms.model.program import Assembly, Program, numbered
from derbid.algorithms.search.decomposition import Decomposition
from derbid.algorithms.search.master import Search, UntilBound
from derbid.algorithms.search.subproblems import SubproblemState
from derbid.algorithms.solvers.interface import Effort, Solution

_MOST_ENTRIES = 200_000  # of a master, whose root then takes up to ten seconds
_WORK = 1e7  # in its entries times its nodes


def cuts_may_pay(search: Search, relaxed: Solution) -> bool:
    """Whether the master's LP gains by fractions of the leader's integers, and its MILP is quick.

    It is slow once the leader can move a price.
    """
    leader, program = search.leader, search.master.program
    if (leader.parts and not leader.takes_prices) or program.matrix.nnz > _MOST_ENTRIES:
        return False
    _, left = Rounding(program, np.flatnonzero(leader.program.integer)).apply(relaxed.values)
    return bool(len(left))


def with_lagrangian_cuts(
    decomposition: Decomposition, parts: Sequence[SubproblemState], leader_columns: int
) -> Program:
    """The master with the followers' integers relaxed, and one cut for each subproblem.

    What a point lacks of a cut is added to its cost. So a bound that is off by a solver's tolerance
    moves the optimum by no more than that, and cuts off no point.
    """
    master = decomposition.master
    integer = master.integer & (np.arange(master.columns) < leader_columns)
    assembly = Assembly.starting_from(attrs.evolve(master, integer=integer))
    lacking = assembly.add_columns(names := numbered("lagrangian", len(parts)))
    assembly.add_cost(lacking, np.ones(len(parts)))
    for place, (subproblem, part) in enumerate(zip(decomposition.subproblems, parts, strict=True)):
        terms = [(part.program.cost, subproblem.columns), (np.ones(1), lacking[[place]])]
        assembly.add_rows([names[place]], terms, part.bound - part.program.offset)
    return assembly.program()


def raise_bound_by_cuts(
    search: Search, decomposition: Decomposition, parts: Sequence[SubproblemState], gap: float
) -> None:
    """The solve ends at this absolute gap, at the search's own, or after a number of nodes."""
    state = search.state
    program = with_lagrangian_cuts(decomposition, parts, search.leader.program.columns)
    enough = state.objective - state.target_gap * abs(state.objective)
    effort = Effort(
        seconds=state.clock.remaining,
        gap=gap,
        nodes=max(int(_WORK / program.matrix.nnz), 1),
        heuristics=False,
        watcher=UntilBound(enough + gap, state.clock),
    )
    state.raise_bound(solve_complementary(program, search.workers.solver, effort).bound)
