"""The default method: Lagrangian decomposition, tightened by underestimators."""

import itertools
import logging
import math
from collections.abc import Iterator

import attrs
import numpy as np

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.followers.dense import BROAD, WIDE
from derbid.algorithms.followers.extraction import dense_form
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Floats, Indices, Program
from derbid.algorithms.search.decomposition import Decomposition
from derbid.algorithms.search.heuristics import Recovery, with_coupling_fixed
from derbid.algorithms.search.lagrangian_cuts import cuts_may_pay, raise_bound_by_cuts
from derbid.algorithms.search.master import Master, ResponseCache, Search
from derbid.algorithms.search.multipliers import better_prices
from derbid.algorithms.search.relaxation import Placed
from derbid.algorithms.search.state import BilevelPoint, SearchState
from derbid.algorithms.search.subproblem_state import SubproblemState
from derbid.algorithms.search.subproblems import Budget, tighten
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


_FIRST_NODES, _MOST_NODES = 8000, 100_000
_FOR_PROOFS = 0.65  # of the target gap; the rest is for the incumbent and the duality gap
_YET_UNKNOWN = 0.1  # of the first open gap: about the most that those two come to
_LONGEST_STRIDE, _SHORTEST_STRIDE = 20.0, 2.5
_KEPT_BY_SLOW = 0.7  # of its gap, by a subproblem whose nodes ran out
_CLOSE = 2.0
_REPRICINGS = 8
_WORTH_REPRICING = 0.25  # of the duality gap
_WORTH_RECOVERY = 0.2  # of the gap, with wide followers
_WORTH_CUTTING = 0.05  # of the gap
_PULLS = (2.0, 0.7, 6.0)
_SOME_FOLLOWERS = 24  # up to which the master is worth working on whole

_log = logging.getLogger(__name__)


def run_lagrangian(
    search: Search,
    relaxed: Solution,
    warm_start: WarmStart,
    earlier: BilevelPoint | None = None,
    answered: bool = False,
) -> None:
    """Go on from the master's `relaxed` LP until the search is finished or iterations stop paying.

    Prices cannot make subproblems agree exactly, which leaves a duality gap. A small master is
    therefore also worked on whole. `answered` says that no first incumbent need be looked for.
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

    if not (state.finished or answered):
        _first_incumbent(search, decomposition, relaxed, earlier)
    if state.incumbent is None or state.finished:
        return
    wide = _has_wider(master, WIDE)
    if len(decomposition.subproblems) > 1 or wide:
        prices = decomposition.prices(relaxed.duals)
        if wide or (len(seeds) == len(master.followers) and _has_wider(master, BROAD)):
            seconds = state.clock.remaining
            prices = decomposition.central_prices(master.leader, relaxed.duals, seconds)
        _Iterations(search, decomposition, relaxed, prices, warm_start).run()
    if len(master.followers) <= _SOME_FOLLOWERS and not (wide or state.finished):
        whole = Decomposition.whole(master.program)
        _Iterations(search, whole, relaxed, [np.empty(0)], WarmStart()).run()


def _has_wider(master: Master, width: int) -> bool:
    forms = (dense_form(each) for each in master.followers if each.program.columns > width)
    return any(form and len(form.box.lower) > width for form in forms)


def _first_incumbent(
    search: Search, decomposition: Decomposition, relaxed: Solution, earlier: BilevelPoint | None
) -> None:
    """Hold the coupling variables as in an earlier incumbent, or else as in the LP."""
    state, guess = search.state, relaxed.values
    state.enter("first answer")
    if earlier is not None:
        guess = np.r_[earlier.values, guess[len(earlier.values) :]]
    followers = [list(own.values()) for own in _placed(search.master, decomposition)]
    held = with_coupling_fixed(decomposition, followers, guess, _slack(state), search.workers)
    if held is not None:
        search.examine(held)
    if search.incumbent_values is None and not state.finished:
        search.solve_master(until_feasible=True)


def _placed(master: Master, decomposition: Decomposition) -> Iterator[dict[Follower, Placed]]:
    """By subproblem, the followers that lie wholly in it, under the objects that they came as."""
    for subproblem in decomposition.subproblems:
        places = np.full(decomposition.master.columns + 1, -1)  # the last keeps a -1 at -1
        places[subproblem.columns] = np.arange(len(subproblem.columns))
        each = zip(master.given, master.followers, master.columns, strict=True)
        yield {
            given: Placed(follower, places[own])
            for given, follower, own in each
            if (places[own[own >= 0]] >= 0).all()
        }


def _slack(state: SearchState) -> float:
    """What a solve of the whole master may leave undone."""
    return float(np.clip(state.target_gap / 30, 1e-7, 3e-4)) * abs(state.bound)


class _Iterations:
    """Takes turns at raising the subproblems' bounds and at recovering an incumbent from them."""

    def __init__(
        self,
        search: Search,
        decomposition: Decomposition,
        relaxed: Solution,
        prices: list[Floats],
        warm_start: WarmStart,
    ) -> None:
        self._search, self._master, self._state = search, search.master, search.state
        self._workers, self._clock = search.workers, search.state.clock
        self._decomposition, self._warm_start = decomposition, warm_start
        self._duals = relaxed.duals
        if list(map(len, prices)) != list(map(len, warm_start.prices)):
            warm_start.prices = prices
        self._keys: list[tuple[Follower, ...]] = []
        self._parts: list[SubproblemState] = []
        programs = decomposition.priced(warm_start.prices)
        for followers, program in zip(_placed(self._master, decomposition), programs, strict=True):
            self._add_part(followers, program)
        self._recovery_seconds, self._widening_pays = 0.0, True
        # The subproblems' bound when the master last had their cuts. Infinity rules cuts out.
        self._cut_at = (
            -math.inf if len(programs) > 1 and cuts_may_pay(search, relaxed) else math.inf
        )

    def _add_part(self, followers: dict[Follower, Placed], program: Program) -> None:
        """The work of an earlier search goes on, if the subproblem is the same."""
        part = self._warm_start.subproblems.get(tuple(followers))
        if part is None or not part.program.equals(program):
            part = SubproblemState.of(program, list(followers.values()))
        self._keys.append(tuple(followers))
        self._parts.append(part)

    def run(self) -> None:
        state, parts, pulls = self._state, self._parts, itertools.cycle(_PULLS)
        small = len(self._master.followers) <= _SOME_FOLLOWERS
        self._raise_bound()
        self._iterate(20 * _slack(state) / len(parts), 0, next(pulls))
        gap, nodes, repricings = self._next_gap(math.inf), _FIRST_NODES, _REPRICINGS
        if self._is_wide:  # each has one proof, whatever it is asked for
            gap /= _LONGEST_STRIDE
        while not state.finished and (before := self._open_gap()) > self._duality_gap() / 10:
            self._iterate(gap, nodes, next(pulls))
            if repricings and not state.finished and self._reprice():
                gap = max(_FOR_PROOFS * self._allowed() / len(parts), gap / _SHORTEST_STRIDE)
                nodes, repricings = min(3 * nodes // 2, _MOST_NODES), repricings - 1
                continue
            kept = self._open_gap() / before
            slow = small and nodes > _FIRST_NODES and kept > 0.5
            if slow or (nodes == _MOST_NODES and kept > 0.999):
                break
            gap, nodes = self._next_gap(gap), min(3 * nodes, _MOST_NODES)
        members = sum(len(part.members) for part in parts)
        if members < len(self._master.followers) and not state.finished:
            state.note(
                "Some followers have unbounded controls or an objective of an unusual form. They "
                "got no underestimators, so A-RBRD was used, which is slower."
            )

    def _iterate(self, gap: float, nodes: int, pull: float) -> None:
        """Without nodes there are few samples, so only a poor incumbent is worth replacing."""
        state = self._state
        if state.finished:
            return
        state.enter(f"round {len(state.iterations) + 1}")
        before = sum(part.work for part in self._parts)
        self._tighten(gap, nodes)
        work = sum(part.work for part in self._parts) - before
        if not state.finished and (nodes or self._open_gap() < 2 * self._duality_gap()):
            self._improve(pull, may_widen=nodes > 0)
        if not state.finished and (nodes or not self._is_wide):
            self._cut()
        if state.patience and not state.finished:
            # The LPs of a subproblem grow with its followers.
            weight = max(len(self._master.followers) / len(self._parts) / 3, 1.0)
            state.patience.after_round(weight * work, state.record.gap, state.target_gap)
        state.end_iteration()
        _log.debug("%s; gaps %s", state.record, np.round([part.gap for part in self._parts], 1))

    def _improve(self, pull: float, may_widen: bool) -> None:
        """Look for a better incumbent. The next iteration leaves time to do so again."""
        state, began = self._state, self._clock.elapsed
        least = _WORTH_RECOVERY * (state.objective - state.bound) if state.patience else 0.0
        if self._is_wide and self._room_for_incumbent() < max(least, _slack(state)):
            return  # its MILP is large, and the samples promise little
        try:
            self._recover(pull, 0.0)
            wanted = may_widen and self._widening_pays and self._duality_gap_matters()
            if wanted and not state.finished:
                before = state.objective
                self._recover(pull, self._duality_gap())
                self._widening_pays = state.objective < before
        except UndecidedError as error:
            state.note_failure(str(error))
        self._recovery_seconds = 1.5 * (self._clock.elapsed - began)

    def _cut(self) -> None:
        """Join the subproblems' bounds in the master, if they have risen since the last time."""
        state, bound = self._state, sum(part.bound for part in self._parts)
        if bound > self._cut_at + _WORTH_CUTTING * (state.objective - state.bound):
            self._cut_at = math.inf if self._is_wide and state.patience else bound
            try:
                raise_bound_by_cuts(
                    self._search, self._decomposition, self._parts, self._duals, _slack(state)
                )
            except UndecidedError as error:
                state.note_failure(str(error))

    def _duality_gap_matters(self) -> bool:
        """Close to the target, a few more proofs cost less than new prices or a wider recovery."""
        # Neither would add to a proof by budget.
        gap = self._room_for_incumbent() if self._is_wide else self._duality_gap()
        open_gap, allowed = self._open_gap(), self._allowed()
        close = open_gap + 2 * gap < _CLOSE * allowed and gap < _FOR_PROOFS * allowed
        return not close and gap > max((1 - _FOR_PROOFS) * allowed, open_gap / 5)

    @property
    def _is_wide(self) -> bool:
        return any(part.is_wide for part in self._parts)

    def _allowed(self) -> float:
        return self._state.target_gap * abs(self._state.objective)

    def _duality_gap(self) -> float:
        """What would be left if all open gaps were closed. It includes the incumbent's error."""
        bounds = sum(part.bound if part.stuck else part.cutoff for part in self._parts)
        return max(self._state.objective - self._decomposition.master.offset - bounds, 0.0)

    def _room_for_incumbent(self) -> float:
        """By how much the subproblems' best points together beat it."""
        best = self._decomposition.master.offset + sum(part.cutoff for part in self._parts)
        return self._state.objective - best

    def _open_gap(self) -> float:
        return sum(part.gap for part in self._parts if not part.stuck)

    def _next_gap(self, aimed: float) -> float:
        """A subproblem's gap: what would meet the target, but no more than one stride at a time.

        Subproblems that missed the gap `aimed` at last time will gain little, so the rest make that
        up. A proof starts afresh each time, so a short stride costs nearly as much as a longer one.
        """
        most = self._state.objective - self._state.bound
        gaps = np.array([0.0 if part.stuck else part.gap for part in self._parts]).clip(0, most)
        allowed = self._allowed()
        spare = max(allowed - self._duality_gap(), allowed / 4)
        if math.isinf(aimed):
            spare = max(_FOR_PROOFS * allowed, allowed - _YET_UNKNOWN * gaps.sum())
        goal = float(np.clip(spare, gaps.sum() / _LONGEST_STRIDE, gaps.sum() / 1.2)) or most
        least = np.where(gaps > 1.01 * aimed, _KEPT_BY_SLOW * gaps, 0.0)
        levels = goal / len(gaps) * np.geomspace(4, 0.5, 31)
        enough = levels[:, None].clip(least, gaps).sum(axis=1) <= goal
        level = float(levels[np.argmax(enough) if enough.any() else -1])
        return min(level, aimed / _SHORTEST_STRIDE)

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
        due.sort(key=lambda n: (parts[n].ran_out, -parts[n].gap))  # the cheapest gains first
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

    def _recover(self, pull: float, reach: float) -> None:
        search, feasible = self._search, self._incumbent()
        for subproblem, part in zip(self._decomposition.subproblems, self._parts, strict=True):
            part.enter(feasible[subproblem.columns])
        recovery = Recovery(self._decomposition, self._parts, feasible, self._duals, reach)
        if (
            found := recovery.run(pull, max(_slack(self._state), reach / 10), self._workers)
        ) is not None:
            search.offer(found, search.responses_to(found))

    def _reprice(self) -> bool:
        """If the duality gap is what stands in the way, start again at better prices."""
        decomposition, parts, gap = self._decomposition, self._parts, self._duality_gap()
        if len(parts) == 1 or not self._duality_gap_matters():
            return False
        old, deadline = self._warm_start.prices, self._clock.deadline()
        try:
            prices, gain = better_prices(
                decomposition, parts, old, gap, deadline, self._workers.solver
            )
        except UndecidedError as error:
            self._state.note_failure(str(error))
            return False
        _log.debug("new prices promise %.2f of a duality gap of %.2f", gain, gap)
        if gain < _WORTH_REPRICING * gap:
            return False
        self._warm_start.prices, self._widening_pays, feasible = prices, True, self._incumbent()
        for index, program in enumerate(decomposition.priced(prices)):
            part = attrs.evolve(SubproblemState.of(program, []), members=parts[index].members)
            part.enter(feasible[decomposition.subproblems[index].columns])
            parts[index] = self._warm_start.subproblems[self._keys[index]] = part
        return True
