"""The Stackelberg coordinator: one leader, at most one market, and any number of followers."""

from collections.abc import Sequence
from enum import StrEnum
from typing import Literal

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.markets.single_level import Leader
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.search.lagrangian import Memory, run_rounds
from derbid.algorithms.search.master import Master, Search
from derbid.algorithms.search.rbrd import Decomposition
from derbid.algorithms.search.state import Answer, Ledger
from derbid.algorithms.solvers.interface import Outcome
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
    ledger: Ledger,
    workers: Workers,
    start: Answer | None = None,
    memory: Memory | None = None,
) -> Status:
    """Search for the leader's best decisions. They are left in the ledger, with their bound.

    `start` and `memory` come from searches for the same leader, whose followers may have had other
    numbers.
    """
    memory = memory or Memory()
    for note in leader.notes:
        ledger.note(note)
    outcome: Outcome | None = Outcome.STOPPED
    try:
        ledger.enter("relaxation")
        master = Master(leader.program, followers, workers.solver)
        search = Search(leader, master, ledger, workers, memory.replies)
        ledger.integer_variables = int(master.program.integer.sum())
        outcome = _run(search, method, start, memory)
    except OutOfTimeError:
        pass  # the ledger holds what was found until then
    except UndecidedError as error:
        if ledger.best is None:
            raise
        ledger.note_failure(str(error))
        outcome = None
    ledger.end_iteration(only_if_new=True)
    if ledger.converged:
        return Status.CONVERGED
    if outcome is Outcome.INFEASIBLE and ledger.best is None:
        return Status.INFEASIBLE
    if ledger.clock.expired or outcome is Outcome.STOPPED:
        return Status.INTERRUPTED if ledger.clock.interrupted else Status.TIME_LIMIT
    # With integers, cuts that are not yet known may still bound an unbounded master.
    if outcome is Outcome.UNBOUNDED and not any(len(f.setting) for f in followers):
        return Status.UNBOUNDED
    return Status.STALLED


def _run(search: Search, method: Method, start: Answer | None, memory: Memory) -> Outcome:
    """The outcome of the last master, if it came to one."""
    ledger, relaxed = search.ledger, search.relax()
    staged = relaxed.found and method == "auto" and bool(search.master.followers)
    if start is not None and not staged:
        search.repair(start)
    if relaxed.found and search.leader.conditions and not ledger.finished:
        search.start_among_conditions()
    if staged and not ledger.finished:
        run_rounds(search, relaxed, memory, start)
    if ledger.finished:
        return Outcome.STOPPED
    return Decomposition(search, accelerate=method != "rbrd").run()
