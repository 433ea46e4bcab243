"""Solving a master while its solutions are put to the followers."""

import math

import attrs
import numpy as np

from derbid.algorithms.followers.replies import Reply, reply
from derbid.algorithms.ledger import Answer, Ledger
from derbid.algorithms.linear.program import Floats
from derbid.algorithms.markets.leader import Leader
from derbid.algorithms.master import Master
from derbid.algorithms.memory import Memory
from derbid.algorithms.solvers import complementarity
from derbid.algorithms.solvers.pool import Workers
from derbid.algorithms.solvers.solver import Effort, Outcome, Solution

_DISAPPOINTING = 1e-8
_GAP_SHARE = 0.1  # of the target gap, left to the master itself
_START_GAP = 0.01
_REPAIR_GAP = 0.001


@attrs.frozen(kw_only=True, eq=False)
class Surprise:
    """A follower whose true reply at `inputs` costs the leader more than the master assumed."""

    follower: int
    inputs: Floats
    reply: Reply | None


class Search:
    """Turns solutions of the master into true answers, and watches the master's solves.

    Attributes:
        surprises: Those found since they were last cleared.
        best_point: The solution of the master behind this search's best answer.
    """

    def __init__(
        self, leader: Leader, master: Master, ledger: Ledger, workers: Workers, memory: Memory
    ) -> None:
        self.leader = leader
        self.master = master
        self.ledger = ledger
        self.workers = workers
        self.memory = memory
        self.surprises: list[Surprise] = []
        self.best_point: Floats | None = None
        self._best_objective = math.inf
        self._until_answer = False

    def solve_master(self, until_answer: bool = False) -> Solution:
        """Solve the master until it is optimal, the gap is met, or time runs out."""
        ledger, program, solver = self.ledger, self.master.program, self.workers.solver
        self._until_answer, ledger.integer_variables = until_answer, int(program.integer.sum())
        known = next((x for x in (ledger.objective, ledger.bound) if math.isfinite(x)), 0.0)
        effort = Effort(
            seconds=ledger.clock.remaining,
            gap=_GAP_SHARE * min(ledger.target_gap, 1.0) * abs(known),
            watcher=self,
        )
        solution = complementarity.solve(program, solver, effort)
        if ledger.beats(solution.bound):
            effort = attrs.evolve(effort, seconds=ledger.clock.remaining, presolve=False)
            solution = complementarity.solve(program, solver, effort)
        if solution.outcome is not Outcome.INFEASIBLE or ledger.best is not None:
            ledger.raise_bound(solution.bound)
        if solution.found and not ledger.converged:
            self.examine(solution.values)
        ledger.end_iteration()
        return solution

    def relax(self) -> Solution:
        """The master's LP relaxation, which gives a first bound."""
        effort = Effort(seconds=self.ledger.clock.remaining)
        relaxed = self.workers.solver.solve(self.master.program.relaxed(), effort)
        if relaxed.found:
            self.ledger.raise_bound(relaxed.bound)
        return relaxed

    def start_among_conditions(self) -> None:
        """A first answer where the market is written as KKT conditions.

        A solver finds few feasible points among those. So sales are chosen without them, and then
        the other sellers' binding sides are held as they are at those sales.
        """
        program, solver, clock = self.master.program, self.workers.solver, self.ledger.clock
        integer = program.integer.copy()
        integer[program.pairs[:, 0]] = False
        rough = clock.deadline().effort(_START_GAP * abs(self.ledger.bound))
        if (free := solver.solve(attrs.evolve(program, integer=integer), rough)).found:
            held = program.fixed(*self.leader.switches_at(free.values, solver))
            if (start := solver.solve(held, attrs.evolve(rough, seconds=clock.remaining))).found:
                self.examine(start.values)

    def repair(self, earlier: Answer) -> None:
        """Look for an answer with the leader's whole-number choices as in an earlier one."""
        choices = np.flatnonzero(self.leader.program.integer)
        held = self.master.program.fixed(choices, earlier.values[choices].round())
        effort = self.ledger.clock.deadline().effort(_REPAIR_GAP * abs(earlier.objective))
        if (found := complementarity.solve(held, self.workers.solver, effort)).found:
            self.examine(found.values)

    def examine(self, values: Floats) -> None:
        """Put a solution of the master to the followers."""
        settled = self.master.settle(values)
        point = values if settled is None else settled
        replies = self.replies_to(point)
        for index, (follower, answer) in enumerate(
            zip(self.master.followers, replies, strict=True)
        ):
            assumed = self.master.assumed_cost(index, point)
            if answer is None or answer.leader_cost > assumed + _DISAPPOINTING:
                self.surprises.append(
                    Surprise(follower=index, inputs=point[follower.links], reply=answer)
                )
        if settled is not None:
            self.offer(settled, replies)

    def offer(self, values: Floats, replies: list[Reply | None]) -> Answer | None:
        """Enter exactly feasible decisions in the ledger, if every follower has a reply."""
        true = tuple(answer for answer in replies if answer is not None)
        decisions = values[: self.leader.program.columns]
        objective = self.leader.program.objective(decisions) + sum(r.leader_cost for r in true)
        if len(true) < len(replies) or math.isinf(objective):
            return None
        if objective < self._best_objective:
            self.best_point, self._best_objective = values, objective
        self.ledger.offer(answer := Answer(values=decisions, replies=true, objective=objective))
        return answer

    def replies_to(self, values: Floats) -> list[Reply | None]:
        followers, known = self.master.followers, self.memory.replies
        keys = [(f, (values[f.links].round(11) + 0.0).tobytes()) for f in self.master.given]
        new = [index for index, key in enumerate(keys) if key not in known]
        tasks = [(followers[index], values[followers[index].links]) for index in new]
        # The first answer is worth finishing after the time limit; later ones are not.
        found = self.workers.map(reply, tasks, timed=self.ledger.best is not None)
        known.update(zip((keys[index] for index in new), found, strict=True))
        return [known[key] for key in keys]

    def on_incumbent(self, values: Floats) -> None:
        if self._until_answer or self.master.program.objective(values) < self.ledger.objective:
            self.examine(values)

    def should_stop(self, bound: float) -> bool:
        if math.isfinite(bound) and not self.ledger.beats(bound):
            self.ledger.raise_bound(bound)
        return self.ledger.finished or (self._until_answer and self.best_point is not None)
