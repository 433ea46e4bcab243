"""The default method: rounds that raise the bound stage by stage, and mend better answers."""

import itertools
import logging

import numpy as np

from derbid.algorithms.floor_tree import FloorTree
from derbid.algorithms.mending import crossed, guide, with_links_held
from derbid.algorithms.program import Floats, Indices
from derbid.algorithms.search import Search
from derbid.algorithms.solver import Solution
from derbid.algorithms.stages import Stages
from derbid.algorithms.tightening import Budget, Member, StageWork, tighten

_FIRST_NODES, _MOST_NODES = 80, 2000
_PULLS = (2.0, 0.5, 0.0)
_FEW_FOLLOWERS = 9  # up to which A-RBRD stands a chance of finishing

_log = logging.getLogger(__name__)


class Rounds:
    """Works on the first master, and leaves it as it was: floors hold only at one set of prices."""

    def __init__(self, search: Search) -> None:
        self._search, self._master, self._ledger = search, search.master, search.ledger
        self._workers, self._clock = search.workers, search.ledger.clock
        seeds: dict[int, list[Indices]] = {}
        for follower, columns in zip(self._master.followers, self._master.columns, strict=True):
            seeds.setdefault(follower.stage, []).append(columns[columns >= 0])
        self._stages = Stages.of(self._master.program, [np.concatenate(s) for s in seeds.values()])
        self._applies = len(self._stages.stages) == len(seeds)
        self._works: list[StageWork] = []
        self._mending_seconds = 0.0

    def run(self, relaxed: Solution) -> None:
        """Go on from the `relaxed` LP until the ledger is finished or rounds stop paying."""
        ledger, search = self._ledger, self._search
        if not self._applies:
            ledger.note(
                "The periods are too tightly coupled to be solved apart, so A-RBRD was used."
            )
            return
        ledger.enter("first answer")
        if (
            held := with_links_held(self._stages, relaxed.values, self._slack, self._workers)
        ) is not None:
            search.examine(held)
        if search.best_point is None and not ledger.finished:
            search.solve_master(until_answer=True)
        if search.best_point is None:
            return
        self._works = self._priced(relaxed.duals)
        gap, nodes = 20 * self._slack / len(self._works), 0
        for pull in itertools.chain([0.0], itertools.cycle(_PULLS)):
            if ledger.finished:
                return
            ledger.enter(f"round {len(ledger.iterations) + 1}")
            before = ledger.objective - ledger.bound
            self._tighten(gap, nodes)
            if not ledger.finished:
                self._mend(pull)
            ledger.end_iteration()
            _log.debug(
                "%s; stage gaps %s", ledger.standing, np.round([w.gap for w in self._works], 1)
            )
            left = ledger.objective - ledger.bound
            open_gap = min(sum(work.gap for work in self._works if not work.stuck), left)
            slow = nodes > _FIRST_NODES and left > before / 2
            if open_gap <= left / 10 or (slow and len(self._master.followers) <= _FEW_FOLLOWERS):
                return
            gap, nodes = (
                self._next_gap(open_gap, left),
                min(max(2 * nodes, _FIRST_NODES), _MOST_NODES),
            )

    def _next_gap(self, open_gap: float, left: float) -> float:
        """A stage's gap: what would meet the target, but no more than one long stride at a time."""
        allowed = self._ledger.target_gap * abs(self._ledger.objective) - (left - open_gap)
        return float(np.clip(allowed, open_gap / 6, open_gap / 1.5)) / len(self._works)

    @property
    def _slack(self) -> float:
        """What a solve of the whole master may leave undone."""
        return float(np.clip(self._ledger.target_gap / 30, 1e-7, 3e-4)) * abs(self._ledger.bound)

    def _priced(self, duals: Floats) -> list[StageWork]:
        master, stages, works = self._master, self._stages, []
        for stage, program in zip(stages.stages, stages.priced(stages.prices(duals)), strict=True):
            places = np.full(stages.master.columns + 1, -1)  # the last keeps a -1 at -1
            places[stage.columns] = np.arange(len(stage.columns))
            members = [
                Member(follower, places[columns], FloorTree.of(follower))
                for follower, columns in zip(master.followers, master.columns, strict=True)
                if (places[columns[columns >= 0]] >= 0).all()
            ]
            works.append(StageWork(program, members))
        return works

    def _tighten(self, gap: float, nodes: int) -> None:
        works, ledger = self._works, self._ledger
        reserve = min(self._mending_seconds, self._clock.remaining / 2)
        budget = Budget(gap=gap, nodes=nodes, deadline=self._clock.deadline - reserve)
        due = [n for n, work in enumerate(works) if work.gap > gap and not work.stuck]
        due.sort(key=lambda n: -works[n].gap)
        # Results count in this order, so that stopping at the gap does not depend on the workers.
        with self._workers.stream(tighten, [(works[n], budget) for n in due]) as results:
            for index, work in zip(due, results, strict=False):
                works[index] = work
                ledger.raise_bound(self._stages.master.offset + sum(work.bound for work in works))
                if ledger.converged:
                    break

    def _mend(self, pull: float) -> None:
        began, stages, search = self._clock.elapsed, self._stages, self._search
        bests = [work.best.values for work in self._works if work.best is not None]
        if search.best_point is not None and len(bests) == len(self._works):
            program = guide(stages, self._works, pull)
            found = crossed(
                program, search.best_point, stages.joined(bests), self._slack, self._workers
            )
            if found is not None:
                search.offer(found[: stages.master.columns], search.replies_to(found))
        self._mending_seconds = 2 * (self._clock.elapsed - began)
