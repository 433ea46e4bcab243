"""(22): the master problem, and solving it while its solutions are put to the followers."""

import math
from collections.abc import Sequence
from contextlib import closing

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.followers.cuts import Cut
from derbid.algorithms.followers.dense import WIDE
from derbid.algorithms.followers.response import BestResponse, best_response
from derbid.algorithms.markets.single_level import Leader
from derbid.algorithms.milp.branching import solve_complementary, with_choices_fixed
from derbid.algorithms.milp.intervals import Interval, extremes, implied_bounds
from derbid.algorithms.milp.lazy_rows import LazyRows, long_inequalities
from derbid.algorithms.milp.obbt import tightened_bounds
from derbid.algorithms.milp.row_generation import solve_tall
from derbid.algorithms.model.fragment import TOLERANCE_USED, Follower
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program
from derbid.algorithms.search.state import BilevelPoint, SearchState
from derbid.algorithms.solvers.interface import (
    EXHAUSTIVE,
    FINE_TOLERANCE,
    USUAL_TOLERANCE,
    Effort,
    Solution,
    Solver,
    SolverStatus,
)
from derbid.algorithms.solvers.runtime import Clock, Deadline, Workers

_FEW_LINKING = 24  # up to which each is worth two MILPs
_ROOM = 1e-6  # in a limit that does not bind
_CLEARANCE = 0.2  # of epsilon: how clearly infeasible an avoided assignment is made


class Master:
    """A relaxation of the game, so its optimum is a bound. Cuts tighten it.

    Attributes:
        given: The followers as they came.
        followers: With the leader's bounds and integrality on their linking variables.
        columns: For each follower, where its columns are. Those that only express its objective
            are left out, as -1, until it has a cut.
    """

    def __init__(
        self,
        leader: Program,
        followers: Sequence[Follower],
        solver: Solver,
        answers: Sequence[BestResponse] = (),
    ) -> None:
        """Given the `answers` to the leader's own optimum, wide followers' long limits would only
        slow its LPs where none of them binds. They wait until `state_limits`."""
        self.leader = leader
        self._solver = solver
        self._assembly = Assembly.starting_from(leader)
        self._objectives: dict[int, tuple[int, int]] = {}  # by follower: its row and column
        self._slacks: list[tuple[Indices, Floats]] = []  # by cut: its columns and their epsilons
        self.given = tuple(followers)
        self.followers = list(followers)
        self._waiting = [np.empty(0, np.intp)] * len(followers)
        if answers and any(map(_has_many_links, followers)):
            self._waiting = list(map(_idle_limits, followers, answers))
        self.columns = list(map(self._add_limits, followers, self._waiting))
        self._stated = [not _has_objective_section(follower) for follower in followers]
        self._first = self._program = self._assembly.program()
        self._assembly = Assembly.starting_from(self._first)  # which frees its parts
        self._links = np.unique(np.concatenate([[], *(f.links for f in followers)])).astype(np.intp)
        self._box = Interval(leader.lower.copy(), leader.upper.copy())
        self._tighten(self._links, implied_bounds(self._program).pick(self._links))
        if not self._box.pick(self._links).finite:
            self._tighten(self._links, extremes(self._program, self._picking(self._links), solver))

    @property
    def program(self) -> Program:
        if self._program.matrix.shape != (self._assembly.rows, self._assembly.columns):
            self._program = self._assembly.program()
        return self._program.bounded(self._links, *self._box.pick(self._links))

    @property
    def entries(self) -> int:
        """Of its matrix, with the limits that wait."""
        lengths = (np.diff(each.program.matrix.indptr) for each in self.given)
        waiting = sum(own[rows].sum() for own, rows in zip(lengths, self._waiting, strict=True))
        return int(self.program.matrix.nnz + waiting)

    def state_limits(self) -> None:
        """Add the limits that wait."""
        for follower, rows, places in zip(self.given, self._waiting, self.columns, strict=True):
            if len(rows):
                part = follower.program.select(rows, np.arange(follower.limits.columns))
                self._assembly.include(part, places[: part.columns], _prefix(follower))
        self._waiting = [np.empty(0, np.intp)] * len(self.given)

    @property
    def has_cuts(self) -> bool:
        return bool(self._slacks)

    def assumed_cost(self, index: int, values: Floats) -> float:
        """What a solution of the master takes a follower's response to cost the leader."""
        present = (columns := self.columns[index]) >= 0
        return float(self.followers[index].leader_cost[present] @ values[columns[present]])

    def point(self, decisions: Floats, responses: Sequence[Floats]) -> Floats:
        """Values for the master's columns, while it has no cuts, from those of its parts."""
        values = np.zeros(self._assembly.columns)
        values[: self.leader.columns] = decisions[: self.leader.columns]
        for columns, own in zip(self.columns, responses, strict=True):
            values[columns[columns >= 0]] = own[columns >= 0]
        return values

    def tighten_linking(self, cutoff: float, known: Floats, deadline: Deadline) -> None:
        """Bound tightening: keep only what can reach `cutoff`, as the point `known` does."""
        links = self._links[~self.leader.integer[self._links]]
        if len(links) and (box := self._box.pick(links)).finite:
            program, thorough = self._first.bounded(links, *box), len(links) <= _FEW_LINKING
            box = tightened_bounds(program, links, cutoff, known, self._solver, deadline, thorough)
            self._tighten(links, box)

    def state_objective(self, index: int) -> bool:
        """Add the section that expresses a follower's objective. False if it was there already."""
        if self._stated[index]:
            return False
        follower, columns = self.followers[index], self.columns[index]
        rows = np.arange(follower.limits.rows, follower.own.rows)
        section = follower.program.select(rows, np.arange(follower.own.columns))
        shared = columns[: follower.limits.columns]
        columns[: follower.own.columns] = self._assembly.include(section, shared, _prefix(follower))
        self._stated[index] = True
        return True

    def add_cut(self, index: int, cut: Cut) -> None:
        follower, assembly = self.followers[index], self._assembly
        if index not in self._objectives:
            self.state_objective(index)
            name, own = [f"{_prefix(follower)}objective"], slice(follower.own.columns)
            column = assembly.add_columns(name, lower=-np.inf)
            terms = [(follower.program.cost[own], self.columns[index][own]), (-np.ones(1), column)]
            side = follower.tolerance - follower.program.offset
            self._objectives[index] = assembly.add_rows(name, terms, side, side)[0], column[0]
        shared = np.append(follower.links, self._objectives[index][1])
        prefix = f"{_prefix(follower)}cut{len(self._slacks) + 1}."
        columns = assembly.include(cut.program, shared, prefix)
        self._slacks.append((columns[cut.slacks], cut.epsilons))

    def solve_lp(self, program: Program, effort: Effort, tolerance: float) -> Solution:
        """An LP on the master's rows. The followers' long limits go in only once they break."""
        lazy = long_inequalities(program) & (np.arange(program.rows) >= self.leader.rows)
        if not lazy.any():
            return solve_tall(program, self._solver, effort, tolerance)
        with closing(LazyRows(program, lazy, self._solver, tolerance)) as session:
            return session.solve(effort)

    def settle(self, values: Floats) -> Floats | None:
        """A solution made exact, and moved off the knife edges that the cuts allow.

        Its choices stay. Where that is possible, responses use no more of their tolerance than a
        true one may, and an assignment that was only just infeasible becomes clearly so.
        """
        program = with_choices_fixed(self.program, values)
        if not self._slacks:
            solution = self.solve_lp(program, EXHAUSTIVE, FINE_TOLERANCE)
        elif (solution := self._solver.solve(program, tolerance=FINE_TOLERANCE)).found:
            for tighten in (self._within_tolerance, self._clear_of_edges):
                stricter = tighten(program, solution.values)
                if (found := self._solver.solve(stricter, tolerance=FINE_TOLERANCE)).found:
                    program, solution = stricter, found
        return solution.values if solution.found else None

    def _within_tolerance(self, program: Program, _: Floats) -> Program:
        rows = np.array([row for row, _ in self._objectives.values()])
        tolerances = np.array([self.followers[index].tolerance for index in self._objectives])
        return program.shifted(rows, -(1 - TOLERANCE_USED) * tolerances - 30 * FINE_TOLERANCE)

    def _clear_of_edges(self, program: Program, values: Floats) -> Program:
        for slacks, epsilons in self._slacks:
            shares = values[slacks] / epsilons
            if 1e-4 < shares.max(initial=0.0) < _CLEARANCE:
                worst = np.argmax(shares, keepdims=True)
                least = _CLEARANCE * epsilons[worst]
                program = program.bounded(slacks[worst], least, program.upper[slacks[worst]])
        return program

    def _add_limits(self, follower: Follower, waiting: Indices) -> Indices:
        program, (limits, own) = follower.program, (follower.limits, follower.own)
        rows, columns = np.arange(program.rows), np.arange(program.columns)
        if _has_objective_section(follower):
            rows = np.delete(rows, slice(limits.rows, own.rows))
            columns = np.delete(columns, slice(limits.columns, own.columns))
        places = np.full(program.columns, -1)
        part = program.select(np.delete(rows, waiting), columns)
        places[columns] = self._assembly.include(part, follower.links, _prefix(follower))
        self._assembly.add_cost(places[columns], follower.leader_cost[columns])
        return places

    def _tighten(self, links: Indices, bounds: Interval) -> None:
        box = self._box
        box.lower[links], box.upper[links] = box.pick(links).meet(bounds)
        whole = self.leader.integer
        box.lower[whole] = np.ceil(box.lower[whole] - 1e-6)
        box.upper[whole] = np.floor(box.upper[whole] + 1e-6)
        for index, follower in enumerate(self.followers):
            program = follower.program.bounded(follower.linking, *box.pick(follower.links))
            integer = np.r_[whole[follower.links], program.integer[len(follower.links) :]]
            self.followers[index] = attrs.evolve(
                follower, program=attrs.evolve(program, integer=integer)
            )

    def _picking(self, columns: Indices) -> sp.csr_array:
        return sp.csr_array(sp.eye_array(self._assembly.columns, format="csr")[columns])


def _has_objective_section(follower: Follower) -> bool:
    """Whether there is such a section, and the leader's valuation can do without it."""
    section = np.arange(follower.limits.columns, follower.own.columns)
    valued = follower.program.rows_with(section)[follower.own.rows :].any()
    return follower.limits != follower.own and not (valued or follower.leader_cost[section].any())


def _has_many_links(follower: Follower) -> bool:
    return bool((follower.program.lower < follower.program.upper)[follower.linking].sum() > WIDE)


def _idle_limits(follower: Follower, answer: BestResponse) -> Indices:
    """Its long inequalities, unless one of them binds in the answer."""
    program, limits = follower.program, slice(follower.limits.rows)
    long = (np.diff(program.matrix.indptr) > WIDE) & (program.row_lower < program.row_upper)
    rows = np.flatnonzero(long[limits])
    idle = len(answer.values) and (program.row_violations(answer.values)[rows] < -_ROOM).all()
    return rows if idle else rows[:0]


def _prefix(follower: Follower) -> str:
    return f"{follower.name}."


ResponseCache = dict[tuple[Follower, bytes], BestResponse | None]
"""Best responses by follower and the values of its linking variables."""


def best_responses(
    followers: Sequence[Follower],
    values: Floats,
    known: ResponseCache,
    state: SearchState,
    workers: Workers,
) -> list[BestResponse | None]:
    keys = [(f, (values[f.links].round(11) + 0.0).tobytes()) for f in followers]
    new = [key for key in keys if key not in known]
    tasks = [(follower, values[follower.links]) for follower, _ in new]
    # The first incumbent is worth finishing after the time limit; later ones are not.
    found = workers.map(best_response, tasks, timed=state.incumbent is not None)
    known.update(zip(new, found, strict=True))
    return [known[key] for key in keys]


_DISAPPOINTING = 1e-8
_GAP_SHARE = 0.1  # of the target gap, left to the master itself
_START_GAP = 0.01
_REPAIR_GAP = 0.001


@attrs.frozen(kw_only=True, eq=False)
class OptimalityViolation:
    """A follower whose best response at `linking` costs the leader more than the master assumed."""

    follower: int
    linking: Floats
    response: BestResponse | None


@attrs.frozen
class UntilBound:
    """Ends a solve once it has proved a bound, or time is up."""

    enough: float
    clock: Clock

    def on_incumbent(self, values: Floats) -> None:
        """Only the last one counts."""

    def should_stop(self, bound: float) -> bool:
        return bound >= self.enough or self.clock.expired


class Search:
    """Turns solutions of the master into bilevel-feasible ones, and watches its solves.

    Attributes:
        violations: Those found since they were last cleared.
        incumbent_values: The solution of the master behind this search's incumbent.
    """

    def __init__(
        self,
        leader: Leader,
        master: Master,
        state: SearchState,
        workers: Workers,
        responses: ResponseCache,
    ) -> None:
        self.leader = leader
        self.master = master
        self.state = state
        self.workers = workers
        self.responses = responses
        self.violations: list[OptimalityViolation] = []
        self.incumbent_values: Floats | None = None
        self._best_objective = math.inf
        self._until_feasible = False

    def solve_master(self, until_feasible: bool = False) -> Solution:
        """Solve the master until it is optimal, the gap is met, or time runs out."""
        state, program, solver = self.state, self.master.program, self.workers.solver
        self._until_feasible, state.integer_variables = until_feasible, int(program.integer.sum())
        known = next((x for x in (state.objective, state.bound) if math.isfinite(x)), 0.0)
        effort = Effort(
            seconds=state.clock.remaining,
            gap=_GAP_SHARE * min(state.target_gap, 1.0) * abs(known),
            heuristics=state.heuristics,
            presolve=not self.master.has_cuts,
            watcher=self,
        )
        if patience := None if until_feasible else state.patience:
            effort = attrs.evolve(effort, nodes=patience.nodes_for(program))
        # A cut leaves a response a sliver as wide as the follower's tolerance. Presolve fixes so
        # narrow a range at one end, which cuts off the points that need the other.
        tolerance = FINE_TOLERANCE if self.master.has_cuts else None
        solution = solve_complementary(program, solver, effort, tolerance)
        if state.beats(solution.bound):
            effort = attrs.evolve(effort, seconds=state.clock.remaining, presolve=False)
            solution = solve_complementary(program, solver, effort, tolerance)
        if solution.status is not SolverStatus.INFEASIBLE or state.incumbent is not None:
            state.raise_bound(solution.bound)
        if solution.found and not state.converged:
            self.examine(solution.values)
        if patience and solution.status is SolverStatus.STOPPED and not state.finished:
            if state.incumbent is None and not solution.found:
                solution = self.solve_master(until_feasible=True)
            patience.spent = state.incumbent is not None
        state.end_iteration()
        return solution

    def relax(self) -> Solution:
        """The master's LP relaxation, which gives a first bound."""
        effort = Effort(seconds=self.state.clock.remaining)
        relaxed = self.master.solve_lp(self.master.program.relaxed(), effort, USUAL_TOLERANCE)
        if relaxed.found:
            self.state.raise_bound(relaxed.bound)
        return relaxed

    def start_among_conditions(self) -> None:
        """A first incumbent where the market is written as KKT conditions.

        A solver finds few feasible points among those. So sales are chosen without them, and then
        the other sellers' binding sides are held as they are at those sales.
        """
        program, solver, clock = self.master.program, self.workers.solver, self.state.clock
        integer = program.integer.copy()
        integer[program.pairs[:, 0]] = False
        rough = clock.deadline().effort(_START_GAP * abs(self.state.bound))
        if (free := solver.solve(attrs.evolve(program, integer=integer), rough)).found:
            held = program.fixed(*self.leader.switches_at(free.values, solver))
            if (start := solver.solve(held, attrs.evolve(rough, seconds=clock.remaining))).found:
                self.examine(start.values)

    def repair(self, earlier: BilevelPoint) -> None:
        """Look for an incumbent with the leader's whole-number choices as in an earlier one."""
        choices = np.flatnonzero(self.leader.program.integer)
        held = self.master.program.fixed(choices, earlier.values[choices].round())
        effort = self.state.clock.deadline().effort(_REPAIR_GAP * abs(earlier.objective))
        if (found := solve_complementary(held, self.workers.solver, effort)).found:
            self.examine(found.values)

    def examine(self, values: Floats) -> None:
        """Put a solution of the master to the followers."""
        settled = self.master.settle(values)
        point = values if settled is None else settled
        responses = self.responses_to(point)
        for index, (follower, response) in enumerate(
            zip(self.master.followers, responses, strict=True)
        ):
            assumed = self.master.assumed_cost(index, point)
            if response is None or response.leader_cost > assumed + _DISAPPOINTING:
                self.violations.append(
                    OptimalityViolation(
                        follower=index, linking=point[follower.links], response=response
                    )
                )
        if settled is not None:
            self.offer(settled, responses)

    def offer(self, values: Floats, responses: list[BestResponse | None]) -> BilevelPoint | None:
        """Offer exactly feasible decisions as incumbent, if every follower has a response."""
        found = tuple(response for response in responses if response is not None)
        decisions = values[: self.leader.program.columns]
        objective = self.leader.program.objective(decisions) + sum(r.leader_cost for r in found)
        if len(found) < len(responses) or math.isinf(objective):
            return None
        if objective < self._best_objective:
            self.incumbent_values, self._best_objective = values, objective
        point = BilevelPoint(values=decisions, responses=found, objective=objective)
        self.state.offer(point)
        return point

    def responses_to(self, values: Floats) -> list[BestResponse | None]:
        return best_responses(self.master.given, values, self.responses, self.state, self.workers)

    def on_incumbent(self, values: Floats) -> None:
        if self._until_feasible or self.master.program.objective(values) < self.state.objective:
            self.examine(values)

    def should_stop(self, bound: float) -> bool:
        if math.isfinite(bound) and not self.state.beats(bound):
            self.state.raise_bound(bound)
        return self.state.finished or (self._until_feasible and self.incumbent_values is not None)
