"""The default method: Lagrangian decomposition, tightened by underestimators."""

import itertools
import logging

import attrs
import numpy as np

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.followers.partition import Partition
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Floats, Indices, Program
from derbid.algorithms.search.heuristics import crossover, guide, polish, with_coupling_fixed
from derbid.algorithms.search.master import ResponseCache, Search
from derbid.algorithms.search.state import BilevelPoint, SearchState
from derbid.algorithms.search.subproblems import (
    Budget,
    Decomposition,
    Member,
    SubproblemState,
    tighten,
)
from derbid.algorithms.solvers.interface import Solution


@attrs.define(eq=False)
class WarmStart:
    """Followers are told apart by identity: one that has changed is another object.

    Attributes:
        responses: By follower and linking variables.
        prices: Of the subproblems' links. Any prices give a bound, and the same ones let work stand.
        stages: By a subproblem's followers: the program that it began with, and the work done on it.
    """

    responses: ResponseCache = attrs.Factory(dict)
    prices: list[Floats] = attrs.Factory(list)
    subproblems: dict[tuple[Follower, ...], tuple[Program, SubproblemState]] = attrs.Factory(dict)


_FIRST_NODES, _MOST_NODES = 80, 2000
_KEPT_BY_SLOW = 0.7  # of its gap, by a subproblem whose nodes ran out
_DEEPEST = 0.5  # of an even share of the gap
_PULLS = (2.0, 8.0, 0.5)
_FIRM_PULL = 100.0  # one subproblem's best point is an answer as it stands
_SOME_FOLLOWERS = 24  # up to which the master is worth working on whole

_log = logging.getLogger(__name__)


def run_lagrangian(
    search: Search, relaxed: Solution, warm_start: WarmStart, earlier: BilevelPoint | None = None
) -> None:
    """Go on from the master's `relaxed` LP until the search state is finished or rounds stop paying.

    Subproblems leave a small gap, as prices cannot make them agree. A small master is therefore also
    worked on whole. What is proved for it holds for the game, so A-RBRD can go on from there.
    """
    master, state = search.master, search.state
    seeds: dict[int, list[Indices]] = {}
    for follower, columns in zip(master.followers, master.columns, strict=True):
        seeds.setdefault(follower.subproblem, []).append(columns[columns >= 0])
    decomposition = Decomposition.of(
        master.program, [np.concatenate(own) for own in seeds.values()]
    )
    coupled = len(decomposition.subproblems) < len(seeds)
    if earlier is not None and coupled:
        search.repair(earlier)
    if coupled and len(master.followers) > _SOME_FOLLOWERS:
        state.note("The periods are too tightly coupled to be solved apart, so A-RBRD was used.")
        return

    if not state.finished:
        _first_answer(search, decomposition, relaxed, earlier)
    if search.incumbent_values is None or state.finished:
        return
    if len(decomposition.subproblems) > 1:
        _Iterations(search, decomposition, relaxed.duals, warm_start).run()
    if len(master.followers) <= _SOME_FOLLOWERS and not state.finished:
        (whole,) = _Iterations(
            search, Decomposition.whole(master.program), relaxed.duals, warm_start
        ).run()
        for index, member in enumerate(whole.members):
            master.adopt(index, member.partition.box, member.underestimators)


def _first_answer(
    search: Search, decomposition: Decomposition, relaxed: Solution, earlier: BilevelPoint | None
) -> None:
    """Hold the links as in an earlier answer, or else as in the LP."""
    state, guess = search.state, relaxed.values
    state.enter("first answer")
    if earlier is not None:
        guess = np.r_[earlier.values, guess[len(earlier.values) :]]
    if (
        held := with_coupling_fixed(decomposition, guess, _slack(state), search.workers)
    ) is not None:
        search.examine(held)
    if search.incumbent_values is None and not state.finished:
        search.solve_master(until_feasible=True)


def _slack(state: SearchState) -> float:
    """What a solve of the whole master may leave undone."""
    return float(np.clip(state.target_gap / 30, 1e-7, 3e-4)) * abs(state.bound)


class _Iterations:
    def __init__(
        self, search: Search, decomposition: Decomposition, duals: Floats, warm_start: WarmStart
    ) -> None:
        self._search, self._master, self._state = search, search.master, search.state
        self._workers, self._clock = search.workers, search.state.clock
        self._decomposition, self._whole = decomposition, len(decomposition.subproblems) == 1
        self._small = len(self._master.followers) <= _SOME_FOLLOWERS
        self._warm_start = WarmStart() if self._whole else warm_start
        self._beginnings: list[tuple[tuple[Follower, ...], Program]] = []
        self._works = self._priced(duals)
        self._recovery_seconds = 0.0
        self._polished: BilevelPoint | None = None

    def run(self) -> list[SubproblemState]:
        state, works = self._state, self._works
        gap, nodes = 20 * _slack(state) / len(works), 0
        pulls = itertools.chain([0.0], itertools.cycle([_FIRM_PULL] if self._whole else _PULLS))
        self._raise_bound()
        while not state.finished:
            state.enter(f"round {len(state.iterations) + 1}")
            before = sum(work.gap for work in works)
            self._tighten(gap, nodes)
            if not state.finished:
                self._improve(next(pulls), polishing=nodes > 0)
            state.end_iteration()
            _log.debug("%s; stage gaps %s", state.record, np.round([w.gap for w in works], 1))
            left = state.objective - state.bound
            open_gap = sum(work.gap for work in works if not work.stuck)
            slow = self._small and nodes > 2 * _FIRST_NODES and open_gap > before / 2
            if slow or open_gap <= left / 10:
                break
            gap = self._next_gap(min(open_gap, left), left, gap if nodes else np.inf)
            nodes = min(max(2 * nodes, _FIRST_NODES), _MOST_NODES)
        return works

    def _next_gap(self, open_gap: float, left: float, aimed: float) -> float:
        """A subproblem's gap: what would meet the target, but no more than one long stride at a time.

        Subproblems that missed the gap `aimed` at last time will gain little, so the rest make that up.
        """
        allowed = self._state.target_gap * abs(self._state.objective) - (left - open_gap)
        goal = float(np.clip(allowed, open_gap / 6, open_gap / 1.5))
        gaps = np.array([work.gap for work in self._works if not work.stuck]).clip(0, left)
        least = np.where(gaps > aimed, _KEPT_BY_SLOW * gaps, 0.0)
        levels = goal / len(self._works) * np.linspace(1, _DEEPEST, 10)
        enough = levels[:, None].clip(least, gaps).sum(axis=1) <= goal
        return float(levels[np.argmax(enough) if enough.any() else -1])

    def _priced(self, duals: Floats) -> list[SubproblemState]:
        """The work of each subproblem. That of an earlier search goes on, if the subproblem is the same."""
        master, decomposition, works = self._master, self._decomposition, []
        prices, warm_start = decomposition.prices(duals), self._warm_start
        if list(map(len, prices)) != list(map(len, warm_start.prices)):
            warm_start.prices = prices
        for subproblem, program in zip(
            decomposition.subproblems, decomposition.priced(warm_start.prices), strict=True
        ):
            places = np.full(decomposition.master.columns + 1, -1)  # the last keeps a -1 at -1
            places[subproblem.columns] = np.arange(len(subproblem.columns))
            members = {
                given: Member(follower, places[columns], Partition.of(follower))
                for given, follower, columns in zip(
                    master.given, master.followers, master.columns, strict=True
                )
                if (places[columns[columns >= 0]] >= 0).all()
            }
            began, work = warm_start.subproblems.get(tuple(members), (None, None))
            if began is None or work is None or not began.equals(program):
                work = SubproblemState(program, list(members.values()))
            works.append(work)
            self._beginnings.append((tuple(members), program))
        return works

    def _tighten(self, gap: float, nodes: int) -> None:
        works, state = self._works, self._state
        reserve = min(self._recovery_seconds, self._clock.remaining / 2)
        budget = Budget(
            gap=gap,
            nodes=nodes,
            deadline=self._clock.deadline(reserve),
            thorough=nodes > _FIRST_NODES,
        )
        due = [n for n, work in enumerate(works) if work.gap > gap and not work.stuck]
        due.sort(key=lambda n: -works[n].gap)
        # Results count in this order, so that stopping at the gap does not depend on the workers.
        with self._workers.stream(tighten, [(works[n], budget) for n in due]) as results:
            for index, work in zip(due, results, strict=False):
                followers, began = self._beginnings[index]
                works[index], self._warm_start.subproblems[followers] = work, (began, work)
                for failure in work.failures:
                    state.note_failure(failure)
                self._raise_bound()
                if state.converged:
                    break

    def _raise_bound(self) -> None:
        bounds = sum(work.bound for work in self._works)
        self._state.raise_bound(self._decomposition.master.offset + bounds)

    def _improve(self, pull: float, polishing: bool) -> None:
        """Look for a better answer. The next round leaves time to do so again."""
        began = self._clock.elapsed
        try:
            self._recover(pull)
            if polishing and not self._state.finished:
                self._polish()
        except UndecidedError as error:
            self._state.note_failure(str(error))
        self._recovery_seconds = 2 * (self._clock.elapsed - began)

    def _recover(self, pull: float) -> None:
        decomposition, search = self._decomposition, self._search
        bests = [work.best.values for work in self._works if work.best is not None]
        if search.incumbent_values is None or len(bests) < len(self._works):
            return
        program, slack = guide(decomposition, self._works, pull), _slack(self._state)
        found = crossover(
            program, search.incumbent_values, decomposition.joined(bests), slack, self._workers
        )
        if found is not None:
            search.offer(found[: decomposition.master.columns], search.responses_to(found))

    def _polish(self) -> None:
        if (best := self._state.incumbent) is not None and best is not self._polished:
            polish(self._search, best)
            self._polished = self._state.incumbent
