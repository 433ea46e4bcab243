"""The default method: Lagrangian decomposition, tightened by underestimators."""

import itertools
import logging

import attrs
import numpy as np

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.followers.partition import FloorTree
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Floats, Indices, Program
from derbid.algorithms.search.heuristics import crossed, guide, polish, with_links_held
from derbid.algorithms.search.master import ResponseCache, Search
from derbid.algorithms.search.state import Answer, Ledger
from derbid.algorithms.search.subproblems import Budget, Member, Stages, StageWork, tighten
from derbid.algorithms.solvers.interface import Solution


@attrs.define(eq=False)
class Memory:
    """Followers are told apart by identity: one that has changed is another object.

    Attributes:
        replies: By follower and inputs.
        prices: Of the stages' links. Any prices give a bound, and the same ones let work stand.
        stages: By a stage's followers: the program that it began with, and the work done on it.
    """

    replies: ResponseCache = attrs.Factory(dict)
    prices: list[Floats] = attrs.Factory(list)
    stages: dict[tuple[Follower, ...], tuple[Program, StageWork]] = attrs.Factory(dict)


_FIRST_NODES, _MOST_NODES = 80, 2000
_KEPT_BY_SLOW = 0.7  # of its gap, by a stage whose nodes ran out
_DEEPEST = 0.5  # of an even share of the gap
_PULLS = (2.0, 8.0, 0.5)
_FIRM_PULL = 100.0  # one stage's best point is an answer as it stands
_SOME_FOLLOWERS = 24  # up to which the master is worth working on whole

_log = logging.getLogger(__name__)


def run_rounds(
    search: Search, relaxed: Solution, memory: Memory, earlier: Answer | None = None
) -> None:
    """Go on from the master's `relaxed` LP until the ledger is finished or rounds stop paying.

    Stages leave a small gap, as prices cannot make them agree. A small master is therefore also
    worked on whole. What is proved for it holds for the game, so A-RBRD can go on from there.
    """
    master, ledger = search.master, search.ledger
    seeds: dict[int, list[Indices]] = {}
    for follower, columns in zip(master.followers, master.columns, strict=True):
        seeds.setdefault(follower.stage, []).append(columns[columns >= 0])
    stages = Stages.of(master.program, [np.concatenate(own) for own in seeds.values()])
    coupled = len(stages.stages) < len(seeds)
    if earlier is not None and coupled:
        search.repair(earlier)
    if coupled and len(master.followers) > _SOME_FOLLOWERS:
        ledger.note("The periods are too tightly coupled to be solved apart, so A-RBRD was used.")
        return

    if not ledger.finished:
        _first_answer(search, stages, relaxed, earlier)
    if search.best_point is None or ledger.finished:
        return
    if len(stages.stages) > 1:
        _Rounds(search, stages, relaxed.duals, memory).run()
    if len(master.followers) <= _SOME_FOLLOWERS and not ledger.finished:
        (whole,) = _Rounds(search, Stages.whole(master.program), relaxed.duals, memory).run()
        for index, member in enumerate(whole.members):
            master.adopt(index, member.tree.box, member.floors)


def _first_answer(
    search: Search, stages: Stages, relaxed: Solution, earlier: Answer | None
) -> None:
    """Hold the links as in an earlier answer, or else as in the LP."""
    ledger, guess = search.ledger, relaxed.values
    ledger.enter("first answer")
    if earlier is not None:
        guess = np.r_[earlier.values, guess[len(earlier.values) :]]
    if (held := with_links_held(stages, guess, _slack(ledger), search.workers)) is not None:
        search.examine(held)
    if search.best_point is None and not ledger.finished:
        search.solve_master(until_answer=True)


def _slack(ledger: Ledger) -> float:
    """What a solve of the whole master may leave undone."""
    return float(np.clip(ledger.target_gap / 30, 1e-7, 3e-4)) * abs(ledger.bound)


class _Rounds:
    def __init__(self, search: Search, stages: Stages, duals: Floats, memory: Memory) -> None:
        self._search, self._master, self._ledger = search, search.master, search.ledger
        self._workers, self._clock = search.workers, search.ledger.clock
        self._stages, self._whole = stages, len(stages.stages) == 1
        self._small = len(self._master.followers) <= _SOME_FOLLOWERS
        self._memory = Memory() if self._whole else memory
        self._beginnings: list[tuple[tuple[Follower, ...], Program]] = []
        self._works = self._priced(duals)
        self._mending_seconds = 0.0
        self._polished: Answer | None = None

    def run(self) -> list[StageWork]:
        ledger, works = self._ledger, self._works
        gap, nodes = 20 * _slack(ledger) / len(works), 0
        pulls = itertools.chain([0.0], itertools.cycle([_FIRM_PULL] if self._whole else _PULLS))
        self._raise_bound()
        while not ledger.finished:
            ledger.enter(f"round {len(ledger.iterations) + 1}")
            before = sum(work.gap for work in works)
            self._tighten(gap, nodes)
            if not ledger.finished:
                self._improve(next(pulls), polishing=nodes > 0)
            ledger.end_iteration()
            _log.debug("%s; stage gaps %s", ledger.standing, np.round([w.gap for w in works], 1))
            left = ledger.objective - ledger.bound
            open_gap = sum(work.gap for work in works if not work.stuck)
            slow = self._small and nodes > 2 * _FIRST_NODES and open_gap > before / 2
            if slow or open_gap <= left / 10:
                break
            gap = self._next_gap(min(open_gap, left), left, gap if nodes else np.inf)
            nodes = min(max(2 * nodes, _FIRST_NODES), _MOST_NODES)
        return works

    def _next_gap(self, open_gap: float, left: float, aimed: float) -> float:
        """A stage's gap: what would meet the target, but no more than one long stride at a time.

        Stages that missed the gap `aimed` at last time will gain little, so the rest make that up.
        """
        allowed = self._ledger.target_gap * abs(self._ledger.objective) - (left - open_gap)
        goal = float(np.clip(allowed, open_gap / 6, open_gap / 1.5))
        gaps = np.array([work.gap for work in self._works if not work.stuck]).clip(0, left)
        least = np.where(gaps > aimed, _KEPT_BY_SLOW * gaps, 0.0)
        levels = goal / len(self._works) * np.linspace(1, _DEEPEST, 10)
        enough = levels[:, None].clip(least, gaps).sum(axis=1) <= goal
        return float(levels[np.argmax(enough) if enough.any() else -1])

    def _priced(self, duals: Floats) -> list[StageWork]:
        """The work of each stage. That of an earlier search goes on, if the stage is the same."""
        master, stages, works = self._master, self._stages, []
        prices, memory = stages.prices(duals), self._memory
        if list(map(len, prices)) != list(map(len, memory.prices)):
            memory.prices = prices
        for stage, program in zip(stages.stages, stages.priced(memory.prices), strict=True):
            places = np.full(stages.master.columns + 1, -1)  # the last keeps a -1 at -1
            places[stage.columns] = np.arange(len(stage.columns))
            members = {
                given: Member(follower, places[columns], FloorTree.of(follower))
                for given, follower, columns in zip(
                    master.given, master.followers, master.columns, strict=True
                )
                if (places[columns[columns >= 0]] >= 0).all()
            }
            began, work = memory.stages.get(tuple(members), (None, None))
            if began is None or work is None or not began.equals(program):
                work = StageWork(program, list(members.values()))
            works.append(work)
            self._beginnings.append((tuple(members), program))
        return works

    def _tighten(self, gap: float, nodes: int) -> None:
        works, ledger = self._works, self._ledger
        reserve = min(self._mending_seconds, self._clock.remaining / 2)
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
                works[index], self._memory.stages[followers] = work, (began, work)
                for failure in work.failures:
                    ledger.note_failure(failure)
                self._raise_bound()
                if ledger.converged:
                    break

    def _raise_bound(self) -> None:
        bounds = sum(work.bound for work in self._works)
        self._ledger.raise_bound(self._stages.master.offset + bounds)

    def _improve(self, pull: float, polishing: bool) -> None:
        """Look for a better answer. The next round leaves time to do so again."""
        began = self._clock.elapsed
        try:
            self._mend(pull)
            if polishing and not self._ledger.finished:
                self._polish()
        except UndecidedError as error:
            self._ledger.note_failure(str(error))
        self._mending_seconds = 2 * (self._clock.elapsed - began)

    def _mend(self, pull: float) -> None:
        stages, search = self._stages, self._search
        bests = [work.best.values for work in self._works if work.best is not None]
        if search.best_point is None or len(bests) < len(self._works):
            return
        program, slack = guide(stages, self._works, pull), _slack(self._ledger)
        found = crossed(program, search.best_point, stages.joined(bests), slack, self._workers)
        if found is not None:
            search.offer(found[: stages.master.columns], search.replies_to(found))

    def _polish(self) -> None:
        if (best := self._ledger.best) is not None and best is not self._polished:
            polish(self._search, best)
            self._polished = self._ledger.best
