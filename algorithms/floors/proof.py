"""Cost floors: linear rows that hold the leader to what a follower's true reply costs it.

With cost(p) that cost at inputs p, a floor says cost(p) + slope @ p >= level for all p. Branch and
bound over cells of inputs and ranges of settings proves the level. In a cell the leader may pick
any feasible reply whose objective is under the ceilings. Stopping early still gives a valid floor.
"""

import math
from contextlib import closing

import numpy as np

from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.floors.relaxed_reply import CEILINGS, SLABS, RelaxedReply
from derbid.algorithms.floors.rivals import Rivals
from derbid.algorithms.floors.slopes import Aim, fit_slope
from derbid.algorithms.floors.tree import FloorTree, Node
from derbid.algorithms.followers.ceilings import Attempt
from derbid.algorithms.followers.pruning import pruned
from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.program import Floats, Indices
from derbid.algorithms.solvers.clock import Deadline
from derbid.algorithms.solvers.solver import Outcome, Solution, Solver

_WHOLE = 1e-7
_NARROW = 1e-6
_SOLVES_A_CELL = 3
_REFRESHED = 2  # a node's latest ceilings are made anew when its cell shrinks
_USEFUL_CUT = 0.3  # of the way from a reply's objective down to the best rival's
_WORTH_SHRINKING = 0.75  # a third of the width, at least, must go
_MOST_SKEW = 256  # between a cell's widest coordinate and one that is split again


def raise_floor(
    follower: Follower, tree: FloorTree, aim: Aim, deadline: Deadline, solver: Solver
) -> None:
    """Prove a floor that is as high at the aim's inputs as its accuracy and its nodes allow."""
    follower = pruned(follower, tree.box)
    # Breaking a ceiling by ten tolerances costs as much as the whole reply.
    price = (abs(aim.cost) + aim.accuracy) / (10 * follower.tolerance)
    with (
        closing(Rivals(follower, tree.rivals, solver)) as rivals,
        closing(RelaxedReply(follower, price, solver)) as relaxed,
    ):
        proof = _Proof(follower, tree, aim, rivals, relaxed, solver)
        for _ in range(aim.nodes):
            if tree.floor.constant >= proof.target or deadline.passed:
                break
            node = tree.pop()
            try:
                proof.refine(node)
            except UndecidedError:
                # An LP was left undecided. The node's limit stands, and its halves are easier.
                proof.split(node)
            proof.refit_if_due()


class _Proof:
    """One stretch of work on a tree. It may end once the floor's level reaches `target`."""

    def __init__(
        self,
        follower: Follower,
        tree: FloorTree,
        aim: Aim,
        rivals: Rivals,
        relaxed: RelaxedReply,
        solver: Solver,
    ) -> None:
        self._tree, self._aim, self._rivals, self._relaxed = tree, aim, rivals, relaxed
        self._solver, self._tolerance, self._count = solver, follower.tolerance, len(aim.inputs)
        self._box = tree.box
        self._binary = tree.root.bounds.radius[self._count + SLABS :] <= 0.5
        self.target = self._fitted_target = -math.inf
        self._first_rival = rivals.learn(aim.setting)
        relaxed.set_directions(tree.directions)
        relaxed.set_slope(tree.slope)
        known = np.array(tree.samples).reshape(-1, self._count + 1)[:, :-1]
        if not (abs(known - aim.inputs).max(axis=1) < _NARROW).any():
            tree.samples.append(np.append(aim.inputs, aim.cost))
        for inputs in aim.landmarks:
            self._sample(inputs)
        self._refit()

    def refine(self, node: Node) -> None:
        """Put back in the tree what a node becomes: a higher limit, a better ceiling, or halves."""
        tree, ceilings = self._tree, dict(node.ceilings or {self._first_rival: None})
        fresh: dict[int, Attempt] = {}
        if not node.solves:
            cell = tree.cell(node)
            for rival in list(ceilings)[-_REFRESHED:]:
                fresh[rival] = self._rivals[rival].ceiling(cell)
                ceilings[rival] = fresh[rival].ceiling or ceilings[rival]
        solution = self._relaxed.solve(node.bounds, list(ceilings.values()))
        if solution.outcome is Outcome.INFEASIBLE:
            return
        solution.require_optimal("A relaxed reply")
        node = Node(max(node.bound, solution.objective), 0, node.bounds, ceilings, node.solves + 1)
        if node.bound >= self.target:
            tree.push(node)
            return
        node = self._shrunk(node, solution)
        point = solution.values[self._relaxed.coordinates].clip(*node.bounds)
        inputs, setting = point[: self._count], point[self._count + SLABS :]
        objective = self._relaxed.follower_objective(solution)
        if len(fractional := self._to_branch_on(node, inputs, setting, objective)):
            index = self._count + SLABS + fractional[len(fractional) // 2]
            node, below = node._replace(solves=min(node.solves, 1)), math.floor(point[index])
            tree.push(*node.halves(index, below, below + 1))
        else:
            self._cut_off(node, inputs, setting.round(), objective, fresh if node.solves else {})

    def split(self, node: Node, blame: Floats | float = 0.0) -> None:
        """Halve the coordinate of the node's cell that is most to blame, or else the widest."""
        cell = self._tree.cell(node)
        whole = abs(np.vstack([np.eye(self._count), cell.directions])) @ self._box.radius
        widths = np.divide(cell.bounds.radius, whole, where=whole > 0, out=np.zeros(len(whole)))
        scores = blame * (widths > widths.max() / _MOST_SKEW)
        index = int(np.argmax(scores if scores.any() else widths))
        middle = cell.bounds.centre[index]
        self._tree.push(*node._replace(solves=0).halves(index, middle, middle))

    def _to_branch_on(
        self, node: Node, inputs: Floats, setting: Floats, objective: float
    ) -> Indices:
        """Binaries first. A count relaxes well, so it waits until no rival beats the reply.

        Each branch would otherwise split the same cells again.
        """
        fractional = abs(setting - setting.round()) > _WHOLE
        if (fractional & self._binary).any() or not fractional.any():
            return np.flatnonzero(fractional & self._binary)
        optima = (self._rivals[rival].at(inputs).objective for rival in reversed(node.ceilings))
        beaten = any(optimum < objective - 2 * self._tolerance for optimum in optima)
        return np.flatnonzero(fractional & (not beaten))

    def _cut_off(
        self,
        node: Node,
        inputs: Floats,
        setting: Floats,
        objective: float,
        fresh: dict[int, Attempt],
    ) -> None:
        """Deal with a reply that the relaxation allows and the follower may not give."""
        tree, rivals, cell = self._tree, self._rivals, self._tree.cell(node)
        ranked = self._ranked(inputs, objective, list(node.ceilings))
        attempts: list[Attempt] = []
        ceilings = dict(node.ceilings)
        for _, rival in ranked:
            known = rival in fresh and fresh[rival].blame.any()
            attempt = fresh[rival] if known else rivals[rival].ceiling(cell, inputs)
            attempts.append(attempt)
            if attempt.ceiling is not None:
                ceilings.pop(rival, None)
                ceilings[rival] = attempt.ceiling
                break
        else:
            if not any(ceilings.values()):
                rivals.learn(setting)  # the best may be feasible in only a part of the cell
        node = node._replace(ceilings=dict(list(ceilings.items())[-CEILINGS:]))
        if not attempts:
            self.split(node)
            return
        useful = objective - _USEFUL_CUT * (objective - ranked[0][0]) - 2 * self._tolerance
        cuts = attempt.ceiling is not None and attempt.ceiling.at(inputs) < useful
        if cuts and node.solves < _SOLVES_A_CELL:
            tree.push(node)
        elif tree.add_direction(attempts[0].worst, cell.box):
            self._relaxed.set_directions(tree.directions)
            tree.push(node)
        else:
            self.split(node, attempts[0].blame)

    def _ranked(self, inputs: Floats, objective: float, also: list[int]) -> list[tuple[float, int]]:
        """The rivals at these inputs. All settings are searched only if the point may be low."""
        ranked = self._rivals.ranked(inputs, also)
        beaten = ranked and ranked[0][0] < objective - 2 * self._tolerance
        if beaten and self._cost(inputs, *ranked[0]) + self._tree.slope @ inputs >= self.target:
            return ranked
        if (best := self._sample(inputs)) is None:
            return ranked
        self.target = self._tree.levels.min() - self._aim.accuracy
        return [best, *(other for other in ranked if other[1] != best[1])]

    def _shrunk(self, node: Node, solution: Solution) -> Node:
        """Set aside the parts of the box that the reduced costs put above the target."""
        rates = solution.reduced_costs[: self._count]
        room = 1.001 * (self.target - solution.objective)
        steep = abs(rates) * node.bounds.radius[: self._count] > _WORTH_SHRINKING * room
        for index in np.flatnonzero(steep).tolist():
            at = solution.values[index] + room / rates[index]
            below, above = node._replace(solves=0).halves(index, at, at)
            node, far = (below, above) if rates[index] > 0 else (above, below)
            self._tree.push(far._replace(bound=max(far.bound, solution.objective + room), solves=1))
        return node

    def _cost(self, inputs: Floats, optimum: float, rival: int) -> float:
        return self._relaxed.cost_at(inputs, self._rivals.known[rival].setting, optimum)

    def _sample(self, inputs: Floats) -> tuple[float, int] | None:
        best = self._rivals.best(inputs)
        if best is not None and math.isfinite(cost := self._cost(inputs, *best)):
            self._tree.samples.append(np.append(inputs, cost))
        return best

    def refit_if_due(self) -> None:
        """Turn the slope if new samples lie well under it. No node may be out of the tree."""
        if self.target < self._fitted_target - self._aim.accuracy / 2:
            self._refit()

    def _refit(self) -> None:
        tree = self._tree
        slope = fit_slope(np.array(tree.samples), tree.slope, self._box, self._aim, self._solver)
        tree.turn(slope, 1.5 * self._aim.accuracy)
        self._relaxed.set_slope(tree.slope)
        self.target = self._fitted_target = float(tree.levels.min()) - self._aim.accuracy
