"""Better prices for the coupling variables, by the box-step method on a model of the dual.

A proof is too dear to repeat for each trial of prices. So each subproblem is modelled by a few LPs,
one for each of its best choices of integers, in which samples stand for the followers' costs. Any
prices give a valid bound, so the model needs only to be good, not safe.
"""

from collections.abc import Sequence
from contextlib import ExitStack

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.algorithms.model.program import Assembly, Floats, Indices, Program, numbered
from derbid.algorithms.search.decomposition import Decomposition
from derbid.algorithms.search.relaxation import Mix, add_leeway
from derbid.algorithms.search.subproblem_state import SubproblemState
from derbid.algorithms.solvers.interface import Effort, Solver
from derbid.algorithms.solvers.runtime import Deadline

_CHOICES = 5
_PULL = 2.0
_STEPS = 40
_FIRST_BOX = 0.01  # of the largest price
_ENOUGH = 0.01  # of the duality gap: a step that promises less ends the search
_SERIOUS = 0.1  # of its promise, which a step must keep
_NO_PRESOLVE = Effort(presolve=False)


def better_prices(
    decomposition: Decomposition,
    parts: Sequence[SubproblemState],
    prices: Sequence[Floats],
    duality_gap: float,
    deadline: Deadline,
    solver: Solver,
) -> tuple[list[Floats], float]:
    """New prices, and by how much they raise the model's bound above that at the `parts`' own."""
    copies = [np.flatnonzero(subproblem.coupling) for subproblem in decomposition.subproblems]
    starts = np.cumsum([0, *map(len, copies)])
    agreement = _agreement(decomposition)
    if not agreement.shape[0]:
        return list(prices), 0.0
    with ExitStack() as stack:
        models = [_Model(part, own, solver, stack) for part, own in zip(parts, copies, strict=True)]

        def bound(change: Floats) -> float:
            return sum(map(_Model.minimise, models, np.split(change, starts[1:-1])))

        change, box = np.zeros(starts[-1]), _FIRST_BOX * (abs(np.concatenate(prices)).max() or 1.0)
        first = best = bound(change)
        for _ in range(_STEPS):
            if not np.isfinite(best) or deadline.passed:
                break
            step, promise = _box_step(models, agreement, change, box, solver)
            if promise - best < _ENOUGH * duality_gap:
                break
            found = bound(change + step)
            if found > best + _SERIOUS * (promise - best):
                change, best = change + step, found
            elif found < best - (promise - best):
                box *= 0.8
        for model in models:
            model.sample_optimum()
    moved = [own + more for own, more in zip(prices, np.split(change, starts[1:-1]), strict=True)]
    return moved, best - first if np.isfinite(first) else 0.0


class _Model:
    """A subproblem's LPs, and the points that they have given.

    Attributes:
        points, costs: The coupling variables at each, and its cost at the subproblem's own prices.
    """

    def __init__(
        self, part: SubproblemState, copies: Indices, solver: Solver, stack: ExitStack
    ) -> None:
        self._copies, self._members, self._optimum = copies, part.members, np.empty(0)
        self._programs = _best_choices(part)
        self._sessions = [stack.enter_context(solver.load(each)) for each in self._programs]
        self.points, self.costs = np.empty((0, len(copies))), np.empty(0)

    def minimise(self, change: Floats) -> float:
        """With the prices changed. The optimum is kept as a point."""
        best = None
        for program, session in zip(self._programs, self._sessions, strict=True):
            cost = program.cost.copy()
            cost[self._copies] += change
            session.set_cost(cost)
            if (found := session.solve(_NO_PRESOLVE)).bound < (
                np.inf if best is None else best.bound
            ):
                best = found
        if best is None or not best.found:
            return -np.inf
        self._optimum, point = best.values, best.values[self._copies]
        if not (abs(self.points - point) < 1e-9).all(axis=1).any():
            self.points = np.vstack([self.points, point])
            self.costs = np.append(self.costs, best.objective - change @ point)
        return best.objective

    def sample_optimum(self) -> None:
        if len(self._optimum):
            for member in self._members:
                member.samples.costs_at(self._optimum[None, member.linking])


def _best_choices(part: SubproblemState) -> list[Program]:
    program, choices = part.program, {}
    own_cost = program.cost - sum(member.cost for member in part.members)
    assembly = Assembly.starting_from(attrs.evolve(program.relaxed(), cost=own_cost))
    for member in part.members:
        Mix.of(member.samples, member.linking, _PULL).add_to(assembly)
    model = assembly.program()
    integers = np.flatnonzero(program.integer)
    for node in sorted(part.nodes, key=lambda node: node.bound):
        bounds = node.box.pick(integers)
        choices[np.array(bounds).tobytes()] = bounds
    return [model.bounded(integers, *bounds) for bounds in list(choices.values())[:_CHOICES]]


def _agreement(decomposition: Decomposition) -> sp.csr_array:
    """Over all copies of coupling variables, the rows that make each equal the one before it."""
    columns = np.concatenate([each.columns[each.coupling] for each in decomposition.subproblems])
    order = np.argsort(columns, kind="stable")
    same = np.flatnonzero(np.diff(columns[order]) == 0)
    copies = sp.eye_array(len(columns), format="csr")
    return sp.csr_array(copies[order[same + 1]] - copies[order[same]])


def _box_step(
    models: Sequence[_Model], agreement: sp.csr_array, change: Floats, box: float, solver: Solver
) -> tuple[Floats, float]:
    """The best step of at most `box` for the points so far, and the bound that they promise.

    It is the dual of mixing each subproblem's points so that they nearly agree.
    """
    assembly = Assembly()
    points = sp.block_diag([sp.csr_array(model.points.T) for model in models], format="csr")
    weights = assembly.add_columns(numbered("weight", points.shape[1]))
    assembly.add_cost(weights, np.concatenate([model.costs for model in models]) + change @ points)
    owners = np.repeat(np.eye(len(models)), [len(model.costs) for model in models], axis=1)
    assembly.add_rows(numbered("convex", len(models)), [(owners, weights)], 1.0, 1.0)
    rows = assembly.add_rows(
        numbered("agree", agreement.shape[0]), [(agreement @ points, weights)], 0.0, 0.0
    )
    add_leeway(assembly, rows, box)
    found = solver.solve(assembly.program(), _NO_PRESOLVE).require_optimal("A step of the prices")
    return -found.duals[rows] @ agreement, found.objective
