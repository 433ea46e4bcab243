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
from derbid.algorithms.model.program import Assembly, Floats, Program, numbered
from derbid.algorithms.search.decomposition import Decomposition
from derbid.algorithms.search.master import Search, UntilBound
from derbid.algorithms.search.subproblem_state import SubproblemState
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


def _with_cuts(
    master: Program, decomposition: Decomposition, parts: Sequence[SubproblemState]
) -> Program:
    """A relaxation of the decomposed master, with one cut for each subproblem.

    What a point lacks of a cut is added to its cost. So a bound that is off by a solver's tolerance
    moves the optimum by no more than that, and cuts off no point.
    """
    assembly = Assembly.starting_from(master)
    lacking = assembly.add_columns(names := numbered("lagrangian", len(parts)))
    assembly.add_cost(lacking, np.ones(len(parts)))
    for place, (subproblem, part) in enumerate(zip(decomposition.subproblems, parts, strict=True)):
        terms = [(part.program.cost, subproblem.columns), (np.ones(1), lacking[[place]])]
        assembly.add_rows([names[place]], terms, part.bound - part.program.offset)
    return assembly.program()


def raise_bound_by_cuts(
    search: Search,
    decomposition: Decomposition,
    parts: Sequence[SubproblemState],
    duals: Floats,
    gap: float,
) -> None:
    """The solve ends at this absolute gap, at the search's own, or after a number of nodes.

    The followers' integers are relaxed. Wide followers' rows can stall the first LP, so only those
    with `duals` in the master's LP stay, and the solve ends at its root.
    """
    state, leader, master = search.state, search.leader.program, decomposition.master
    rows, columns = np.arange(master.rows), np.arange(master.columns)
    if wide := any(part.is_wide for part in parts):
        rows = np.union1d(rows[: leader.rows], np.flatnonzero(duals))
    master = attrs.evolve(master, integer=master.integer & (columns < leader.columns))
    program = _with_cuts(master.select(rows, columns), decomposition, parts)
    enough = state.objective - state.target_gap * abs(state.objective)
    effort = Effort(
        seconds=state.clock.remaining,
        gap=gap,
        nodes=1 if wide else int(_WORK / program.matrix.nnz),
        heuristics=False,
        watcher=UntilBound(enough + gap, state.clock),
    )
    state.raise_bound(solve_complementary(program, search.workers.solver, effort).bound)
