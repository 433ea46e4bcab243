"""The default method: Lagrangian decomposition, tightened by underestimators."""

import itertools
import logging
import math

import attrs
import numpy as np

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Floats, Indices, Program
from derbid.algorithms.search.decomposition import Decomposition
from derbid.algorithms.search.heuristics import Recovery, with_coupling_fixed
from derbid.algorithms.search.master import ResponseCache, Search
from derbid.algorithms.search.state import BilevelPoint, SearchState
from derbid.algorithms.search.subproblems import Budget, SubproblemState, tighten
from derbid.algorithms.solvers.interface import Solution


@attrs.define(eq=False)
class WarmStart:
    """Followers are told apart by identity: one that has changed is another object.

    Attributes:
        responses: By follower and the values of its linking variables.
        prices: Of the coupling variables. Any prices give a bound, and the same let work stand.
        subproblems: By their followers.
    """

    responses: ResponseCache = attrs.Factory(dict)
    prices: list[Floats] = attrs.Factory(list)
    subproblems: dict[tuple[Follower, ...], SubproblemState] = attrs.Factory(dict)


_FIRST_NODES, _MOST_NODES = 1500, 40_000
_FOR_PROOFS = 0.75  # of the target gap; the rest is for the incumbent and the duality gap
_LONGEST_STRIDE, _SHORTEST_STRIDE = 20.0, 2.5
_KEPT_BY_SLOW = 0.7  # of its gap, by a subproblem whose nodes ran out
_PULLS = (2.0, 0.7, 6.0)
_SOME_FOLLOWERS = 24  # up to which the master is worth working on whole

_log = logging.getLogger(__name__)


def run_lagrangian(
    search: Search, relaxed: Solution, warm_start: WarmStart, earlier: BilevelPoint | None = None
) -> None:
    """Go on from the master's `relaxed` LP until the search is finished or iterations stop paying.

    Prices cannot make subproblems agree exactly, which leaves a duality gap. A small master is
    therefore also worked on whole.
    """
    master, state = search.master, search.state
    seeds: dict[int, list[Indices]] = {}
    for follower, columns in zip(master.followers, master.columns, strict=True):
        seeds.setdefault(follower.subproblem, []).append(columns[columns >= 0])
    decomposition = Decomposition.of(master.program, list(map(np.concatenate, seeds.values())))
    coupled = len(decomposition.subproblems) < len(seeds)
    if earlier is not None and coupled:
        search.repair(earlier)
    if coupled and len(master.followers) > _SOME_FOLLOWERS:
        state.note("The periods are too tightly coupled to be solved apart, so A-RBRD was used.")
        return

    if not state.finished:
        _first_incumbent(search, decomposition, relaxed, earlier)
    if state.incumbent is None or state.finished:
        return
    if len(decomposition.subproblems) > 1:
        _Iterations(search, decomposition, relaxed.duals, warm_start).run()
    if len(master.followers) <= _SOME_FOLLOWERS and not state.finished:
        _Iterations(search, Decomposition.whole(master.program), relaxed.duals, WarmStart()).run()


def _first_incumbent(
    search: Search, decomposition: Decomposition, relaxed: Solution, earlier: BilevelPoint | None
) -> None:
    """Hold the coupling variables as in an earlier incumbent, or else as in the LP."""
    state, guess = search.state, relaxed.values
    state.enter("first answer")
    if earlier is not None:
        guess = np.r_[earlier.values, guess[len(earlier.values) :]]
    held = with_coupling_fixed(decomposition, guess, _slack(state), search.workers)
    if held is not None:
        search.examine(held)
    if search.incumbent_values is None and not state.finished:
        search.solve_master(until_feasible=True)


def _slack(state: SearchState) -> float:
    """What a solve of the whole master may leave undone."""
    return float(np.clip(state.target_gap / 30, 1e-7, 3e-4)) * abs(state.bound)


class _Iterations:
    """Takes turns at raising the subproblems' bounds and at recovering an incumbent from them."""

    def __init__(
        self, search: Search, decomposition: Decomposition, duals: Floats, warm_start: WarmStart
    ) -> None:
        self._search, self._master, self._state = search, search.master, search.state
        self._workers, self._clock = search.workers, search.state.clock
        self._decomposition, self._warm_start = decomposition, warm_start
        prices = decomposition.prices(duals)
        if list(map(len, prices)) != list(map(len, warm_start.prices)):
            warm_start.prices = prices
        self._keys: list[tuple[Follower, ...]] = []
        self._parts: list[SubproblemState] = []
        programs = decomposition.priced(warm_start.prices)
        for subproblem, program in zip(decomposition.subproblems, programs, strict=True):
            self._add_part(subproblem.columns, program)
        self._recovery_seconds = 0.0

    def _add_part(self, columns: Indices, program: Program) -> None:
        """The work of an earlier search goes on, if the subproblem is the same."""
        master = self._master
        places = np.full(self._decomposition.master.columns + 1, -1)  # the last keeps a -1 at -1
        places[columns] = np.arange(len(columns))
        followers = {
            given: (follower, places[own])
            for given, follower, own in zip(
                master.given, master.followers, master.columns, strict=True
            )
            if (places[own[own >= 0]] >= 0).all()
        }
        part = self._warm_start.subproblems.get(tuple(followers))
        if part is None or not part.program.equals(program):
            part = SubproblemState.of(program, list(followers.values()))
        self._keys.append(tuple(followers))
        self._parts.append(part)

    def run(self) -> None:
        state, parts, pulls = self._state, self._parts, itertools.cycle(_PULLS)
        gap, nodes = 20 * _slack(state) / len(parts), 0
        small = len(self._master.followers) <= _SOME_FOLLOWERS
        self._raise_bound()
        while not state.finished:
            state.enter(f"round {len(state.iterations) + 1}")
            before = sum(part.gap for part in parts)
            self._tighten(gap, nodes)
            if not state.finished and (nodes or self._open_gap() < self._left() / 2):
                self._recover(next(pulls))
            state.end_iteration()
            _log.debug("%s; gaps %s", state.record, np.round([part.gap for part in parts], 1))
            slow = nodes > _FIRST_NODES and self._open_gap() > (0.5 if small else 0.999) * before
            if (slow and (small or nodes == _MOST_NODES)) or self._open_gap() <= self._left() / 10:
                return
            gap = self._next_gap(gap if nodes else math.inf)
            nodes = min(max(3 * nodes, _FIRST_NODES), _MOST_NODES)

    def _left(self) -> float:
        return self._state.objective - self._state.bound

    def _open_gap(self) -> float:
        return sum(part.gap for part in self._parts if not part.stuck)

    def _next_gap(self, aimed: float) -> float:
        """A subproblem's gap: what would meet the target, but no more than one stride at a time.

        Subproblems that missed the gap `aimed` at last time will gain little, so the rest make that
        up. A proof starts afresh each time, so a short stride costs nearly as much as a longer one.
        """
        left, allowed = self._left(), self._state.target_gap * abs(self._state.objective)
        gaps = np.array([part.gap for part in self._parts if not part.stuck]).clip(0, left)
        goal = _FOR_PROOFS * allowed if math.isinf(aimed) else allowed - (left - gaps.sum())
        goal = float(np.clip(goal, gaps.sum() / _LONGEST_STRIDE, gaps.sum() / 1.2))
        least = np.where(gaps > 1.01 * aimed, _KEPT_BY_SLOW * gaps, 0.0)
        levels = goal / len(gaps) * np.geomspace(4, 0.5, 31)
        enough = levels[:, None].clip(least, gaps).sum(axis=1) <= goal
        return min(
            float(levels[np.argmax(enough) if enough.any() else -1]), aimed / _SHORTEST_STRIDE
        )

    def _incumbent(self) -> Floats:
        """As values of the master's columns."""
        incumbent = self._state.incumbent
        assert incumbent is not None
        return self._master.point(incumbent.values, [each.values for each in incumbent.responses])

    def _tighten(self, gap: float, nodes: int) -> None:
        parts, state, feasible = self._parts, self._state, self._incumbent()
        reserve = min(self._recovery_seconds, self._clock.remaining / 2)
        budget = Budget(gap=gap, nodes=nodes, deadline=self._clock.deadline(reserve))
        due = [n for n, part in enumerate(parts) if part.gap > gap and not part.stuck]
        due.sort(key=lambda n: -parts[n].gap)
        columns = [subproblem.columns for subproblem in self._decomposition.subproblems]
        tasks = [(parts[n], feasible[columns[n]], budget) for n in due]
        # Results count in this order, so that stopping at the gap does not depend on the workers.
        with self._workers.stream(tighten, tasks) as results:
            for index, part in zip(due, results, strict=False):
                parts[index] = self._warm_start.subproblems[self._keys[index]] = part
                for failure in part.failures:
                    state.note_failure(failure)
                self._raise_bound()
                if state.converged:
                    break

    def _raise_bound(self) -> None:
        bounds = sum(part.bound for part in self._parts)
        self._state.raise_bound(self._decomposition.master.offset + bounds)

    def _recover(self, pull: float) -> None:
        """Look for a better incumbent. The next iteration leaves time to do so again."""
        began, search, decomposition = self._clock.elapsed, self._search, self._decomposition
        master, feasible = decomposition.master, self._incumbent()
        cost, integer, followers, bests = master.cost.copy(), master.integer.copy(), [], []
        for subproblem, part in zip(decomposition.subproblems, self._parts, strict=True):
            columns = subproblem.columns
            part.enter(feasible[columns])
            bests.append(feasible[columns] if part.best is None else part.best)
            for member in part.members:
                cost[columns] -= member.cost
                integer[columns[member.integers]] = False
                followers.append((member.samples, columns[member.linking]))
        recovery = Recovery(
            program=attrs.evolve(master, cost=cost, integer=integer), followers=followers
        )
        try:
            other, slack = decomposition.joined(bests), _slack(self._state)
            if (
                found := recovery.crossover(feasible, other, pull, slack, self._workers)
            ) is not None:
                search.offer(found, search.responses_to(found))
        except UndecidedError as error:
            self._state.note_failure(str(error))
        self._recovery_seconds = 2 * (self._clock.elapsed - began)
