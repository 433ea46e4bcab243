"""Relaxation-based reformulation and decomposition, plain or accelerated: (22)-(24)."""

import math

from derbid.algorithms.followers.cuts import make_cut
from derbid.algorithms.milp.branching import solve_complementary
from derbid.algorithms.search.master import Search, Surprise
from derbid.algorithms.solvers.interface import Effort, Outcome

_MOST_NARROWED_INPUTS = 40  # with more, the gap is too wide for any one input to feel it


class Decomposition:
    """Alternates between the master and cuts for the settings that the followers really choose."""

    def __init__(self, search: Search, accelerate: bool) -> None:
        self._search = search
        self._accelerate = accelerate
        self._narrowed_for = math.inf
        self._cut: set[tuple[int, bytes]] = set()

    def run(self) -> Outcome:
        """Go on until the ledger is finished or no cut is new; give the last master's outcome."""
        search, ledger = self._search, self._search.ledger
        while True:
            ledger.enter(f"master {len(ledger.iterations) + 1}")
            outcome = search.solve_master().outcome
            if outcome is Outcome.UNBOUNDED:
                self._examine_any_point()
            if ledger.finished or outcome is Outcome.INFEASIBLE or not self.add_cuts():
                return outcome

    def add_cuts(self) -> bool:
        """Cut off the surprises found so far. False if that adds nothing to the master."""
        search, master, ledger = self._search, self._search.master, self._search.ledger
        ledger.enter("cuts")
        surprises, search.surprises = search.surprises, []
        stated, wanted = False, {}
        for surprise in surprises:
            index = surprise.follower
            if surprise.reply is None:
                stated |= master.state_objective(index)
                continue
            setting = surprise.reply.best[master.followers[index].setting].round() + 0.0
            if (key := (index, setting.tobytes())) not in self._cut:
                wanted[key] = (setting, surprise.inputs)
        inputs = sum(len(follower.links) for follower in master.followers)
        improved = ledger.objective < self._narrowed_for and inputs <= _MOST_NARROWED_INPUTS
        if wanted and improved and search.best_point is not None:
            self._narrowed_for = ledger.objective
            master.narrow_inputs(ledger.objective, search.best_point, ledger.clock.deadline())
        tasks = [
            (master.followers[index], *found, self._accelerate)
            for (index, _), found in wanted.items()
        ]
        for (index, _), cut in zip(wanted, search.workers.map(make_cut, tasks), strict=True):
            master.add_cut(index, cut)
            if not cut.proven:
                ledger.proven = False
                ledger.note(
                    f"The objective of {master.followers[index].name} has no finite range, so no "
                    "penalty could be derived for its cuts and the bound is unproven."
                )
        self._cut.update(wanted)
        return stated or bool(wanted)

    def _examine_any_point(self) -> None:
        """An unbounded master has no solution to cut off, but any of its points gives a setting."""
        search, master = self._search, self._search.master
        effort = Effort(seconds=search.ledger.clock.remaining)
        point = solve_complementary(master.program.aimless(), search.workers.solver, effort)
        if point.found:
            replies = search.replies_to(point.values)
            search.offer(point.values, replies)
            search.surprises.extend(
                Surprise(follower=index, inputs=point.values[follower.links], reply=replies[index])
                for index, follower in enumerate(master.followers)
            )
