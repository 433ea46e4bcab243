"""The elastic model: the feeder's limits may be broken, and nothing counts but by how much."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from derbid.agents.dso import CURRENT, DSO
from derbid.agents.game import Game
from derbid.agents.inspection import CheckFragment
from derbid.agents.security.flows import CURRENT_TOLERANCE, VOLTAGE_TOLERANCE, Flows
from derbid.agents.security.joint import JointProgram
from derbid.algorithms.linear.assembly import Assembly
from derbid.algorithms.linear.program import Floats, Indices, Program, numbered
from derbid.algorithms.solvers.alternation import alternate
from derbid.algorithms.solvers.pool import Workers
from derbid.algorithms.solvers.solver import Solution
from derbid.market import Scenario

_CLOSE_ENOUGH = 0.1  # in tolerances


class ElasticModel:
    """The aggregator's bids and the DSO's controls, chosen together for security alone.

    A violation is weighed in tolerances: 1e-4 p.u. counts as much as 0.1% of a line's limit.
    """

    def __init__(self, leader: Program, dso: DSO, game: Game, workers: Workers) -> None:
        if game.inspection is None:
            raise ValueError("A game without a security check has no limits to break.")
        self.dso, self.periods = dso, game.day.periods
        self._leader = leader.aimless()
        self._game, self._inspection, self._workers = game, game.inspection, workers
        shape = (len(dso.limit_labels), len(Scenario), game.day.periods)
        self._tolerance = np.full(shape, VOLTAGE_TOLERANCE)
        lines = dso.limit_labels.get_level_values("limit") == CURRENT
        for fragment in game.inspection.fragments:
            allowed = dso.current_limits_mva(fragment.check)
            fragment.check.pick(self._tolerance)[lines] = CURRENT_TOLERANCE * allowed
        self._day = self._joint(game.inspection.fragments)

    def nearest(self) -> Flows | None:
        """A schedule with a small total violation; None if other constraints rule all out."""
        joint = self._day
        each = np.ravel_multi_index(joint.places, self._tolerance.shape)
        return self._flows(self._solve(joint, each, np.zeros(len(each))))

    def eased(self, groups: Indices, already: Floats) -> Flows | None:
        """A schedule that needs little easing, where a group of limits is eased as one all day.

        Both arguments are by limit. A group of -1 must hold. The tap scales a slack, so an easing
        is weighed the more exactly, the nearer it is to `already`.
        """
        limit = self._day.places[0]
        return self._flows(self._solve(self._day, groups[limit], already[limit]))

    def securable(self, period: int) -> bool:
        """Whether a period, counted from 0, can be secure if the others need not be."""
        joint = self._joint(f for f in self._inspection.fragments if f.check.period == period)
        return alternate(joint.program, joint.blocks, 0.0, self._workers).found

    def _joint(self, fragments: Iterable[CheckFragment]) -> JointProgram:
        parts = [(fragment, fragment.follower.feasible_set()) for fragment in fragments]
        return JointProgram.of(self._leader, self.dso, parts)

    def _solve(self, joint: JointProgram, groups: Indices, already: Floats) -> Solution:
        """Minimise the sum of one slack for each group of rows."""
        soft, tolerance = np.flatnonzero(groups >= 0), self._tolerance[joint.places]
        _, first, group = np.unique(groups[soft], return_index=True, return_inverse=True)
        undone = -already * self._inspection.ratios[0] / tolerance
        assembly = Assembly.starting_from(joint.eased(already))
        slacks = assembly.add_columns(numbered("slack", len(first)), lower=undone[soft][first])
        entries = (-joint.outward * tolerance)[soft], (np.arange(len(soft)), group)
        block = sp.csr_array(entries, shape=(len(soft), len(slacks)))
        assembly.extend_rows(joint.rows[soft], (block, slacks))
        assembly.add_cost(slacks, np.ones(len(slacks)))
        return alternate(assembly.program(), joint.blocks, _CLOSE_ENOUGH, self._workers)

    def _flows(self, found: Solution) -> Flows | None:
        if not found.found:
            return None
        controls = self._inspection.controls([found.values[own] for own in self._day.columns])
        return Flows.of(self.dso, self._game.schedule(found.values), controls)
