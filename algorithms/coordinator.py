"""The Stackelberg coordinator: one leader, at most one market, and any number of followers."""

from collections.abc import Sequence
from enum import StrEnum
from typing import Literal

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.markets.single_level import Leader
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.search.lagrangian import WarmStart, run_lagrangian
from derbid.algorithms.search.master import Master, Search
from derbid.algorithms.search.rbrd import Rbrd
from derbid.algorithms.search.state import BilevelPoint, SearchState
from derbid.algorithms.solvers.interface import SolverStatus
from derbid.algorithms.solvers.runtime import OutOfTimeError, Workers

Method = Literal["auto", "a-rbrd", "rbrd"]


class Status(StrEnum):
    """Why a search ended."""

    CONVERGED = "converged"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"


def coordinate(
    leader: Leader,
    followers: Sequence[Follower],
    method: Method,
    state: SearchState,
    workers: Workers,
    start: BilevelPoint | None = None,
    warm_start: WarmStart | None = None,
) -> Status:
    """Search for the leader's best decisions. They are left in the search state, with their bound.

    `start` and `warm_start` come from searches for the same leader, whose followers may have had other
    numbers.
    """
    warm_start = warm_start or WarmStart()
    for note in leader.notes:
        state.note(note)
    status: SolverStatus | None = SolverStatus.STOPPED
    try:
        state.enter("relaxation")
        master = Master(leader.program, followers, workers.solver)
        search = Search(leader, master, state, workers, warm_start.responses)
        state.integer_variables = int(master.program.integer.sum())
        status = _run(search, method, start, warm_start)
    except OutOfTimeError:
        pass  # the search state holds what was found until then
    except UndecidedError as error:
        if state.incumbent is None:
            raise
        state.note_failure(str(error))
        status = None
    state.end_iteration(only_if_new=True)
    if state.converged:
        return Status.CONVERGED
    if status is SolverStatus.INFEASIBLE and state.incumbent is None:
        return Status.INFEASIBLE
    if state.clock.expired or status is SolverStatus.STOPPED:
        return Status.INTERRUPTED if state.clock.interrupted else Status.TIME_LIMIT
    # With integers, cuts that are not yet known may still bound an unbounded master.
    if status is SolverStatus.UNBOUNDED and not any(len(f.assignment) for f in followers):
        return Status.UNBOUNDED
    return Status.STALLED


def _run(
    search: Search, method: Method, start: BilevelPoint | None, warm_start: WarmStart
) -> SolverStatus:
    """The outcome of the last master, if it came to one."""
    state, relaxed = search.state, search.relax()
    decomposed = relaxed.found and method == "auto" and bool(search.master.followers)
    if start is not None and not decomposed:
        search.repair(start)
    if relaxed.found and search.leader.conditions and not state.finished:
        search.start_among_conditions()
    if decomposed and not state.finished:
        run_lagrangian(search, relaxed, warm_start, start)
    if state.finished:
        return SolverStatus.STOPPED
    return Rbrd(search, accelerate=method != "rbrd").run()
