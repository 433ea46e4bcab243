"""The Stackelberg coordinator: one leader, at most one market, and any number of followers."""

from collections.abc import Sequence
from enum import StrEnum
from typing import Literal

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.exact.rbrd import Decomposition
from derbid.algorithms.fragment import Follower
from derbid.algorithms.ledger import Answer, Ledger
from derbid.algorithms.markets.leader import Leader
from derbid.algorithms.master import Master
from derbid.algorithms.memory import Memory
from derbid.algorithms.search import Search
from derbid.algorithms.solvers.clock import OutOfTimeError
from derbid.algorithms.solvers.pool import Workers
from derbid.algorithms.solvers.solver import Outcome
from derbid.algorithms.staged.rounds import run_rounds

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
    for note in leader.notes:
        ledger.note(note)
    outcome: Outcome | None = Outcome.STOPPED
    try:
        ledger.enter("relaxation")
        master = Master(leader.program, followers, workers.solver)
        search = Search(leader, master, ledger, workers, memory or Memory())
        ledger.integer_variables = int(master.program.integer.sum())
        outcome = _run(search, method, start)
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


def _run(search: Search, method: Method, start: Answer | None) -> Outcome:
    """The outcome of the last master, if it came to one."""
    ledger, relaxed = search.ledger, search.relax()
    staged = relaxed.found and method == "auto" and bool(search.master.followers)
    if start is not None and not staged:
        search.repair(start)
    if relaxed.found and search.leader.conditions and not ledger.finished:
        search.start_among_conditions()
    if staged and not ledger.finished:
        run_rounds(search, relaxed, start)
    if ledger.finished:
        return Outcome.STOPPED
    return Decomposition(search, accelerate=method != "rbrd").run()
