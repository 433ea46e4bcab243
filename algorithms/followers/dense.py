"""A follower as a family of small dense LPs, which the compiled kernel solves.

Integer columns are of two kinds. A *count* only shifts rows, so it relaxes well and is branched on.
The others also change the objective's weights, and each of their feasible assignments is a *mode*.
"""

from typing import NamedTuple

import attrs
import numpy as np

from derbid.algorithms.kernel import calls
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.fragment import TOLERANCE_USED
from derbid.algorithms.model.program import Floats, Indices

SAFELY_OPTIMAL = TOLERANCE_USED - 0.003
"""The share of its tolerance that a response may use here, so that `best_response` allows it."""

WIDE = 60
"""How many entries z may have before a follower counts as wide."""

BROAD = 12
"""With more than these, a proof by budget usually gets further than the first rounds of cells."""

_MOST_RIVALS = 16


class Convex(NamedTuple):
    """By mode, the function `weights @ |terms @ z + offsets| + slopes @ z + constants`."""

    terms: Floats
    offsets: Floats
    weights: Floats
    slopes: Floats
    constants: Floats


class Responses(NamedTuple):
    """By point, a best response. A point without one has an infinite optimum and cost.

    Attributes:
        assignments: Each a mode, and then the counts.
        optima: The follower's.
        costs: The cheapest valuation with that assignment that still counts as optimal. For a wide
            follower that takes too long to find, so it is the valuation at its optimum.
        responses: Its z at that optimum.
    """

    assignments: Indices
    optima: Floats
    costs: Floats
    responses: Floats


class Rivals(NamedTuple):
    """Assignments with proven bounds on their optima, lowest first. No other is under `limit`."""

    assignments: Indices
    bounds: Floats
    limit: float


@attrs.frozen(kw_only=True, eq=False)
class DenseFollower:
    """In each mode, minimise `objective` over z = (linking variables, counts, controls) such that
    `limits @ z <= sides` and no cap is above zero. The leader pays at least `valuation`.

    Attributes:
        free: The follower's linking variables that are in z. The others are fixed.
        counted: The places of the counts in the follower's `assignment`.
        integers: By mode, the follower's `assignment` if each count is zero.
        box: Every feasible z is within it, so long as its linking variables are.
        caps: Limits on the objective's absolute values. Only decision rules are held to them.
        spread: Where a term is the mean of several, the furthest that one of those is from it.
    """

    free: Indices
    counted: Indices
    integers: Floats
    box: Interval
    limits: Floats
    sides: Floats
    objective: Convex
    valuation: Convex
    caps: tuple[Convex, ...]
    tolerance: float
    spread: Floats | float = 0.0

    @property
    def linking(self) -> int:
        return len(self.free)

    @property
    def counts(self) -> int:
        return len(self.counted)

    @property
    def is_wide(self) -> bool:
        """Whether it has too many variables for a branch and bound over cells to get anywhere."""
        return len(self.box.lower) > WIDE

    @property
    def is_broad(self) -> bool:
        return len(self.box.lower) > BROAD

    def whole_numbers(self, assignments: Indices) -> Floats:
        """Each mode with its counts, as values of the follower's `assignment`."""
        values = self.integers[assignments[:, 0]]
        values[:, self.counted] = assignments[:, 1:]
        return np.asarray(values)

    def rivals(self, point: Floats, margin: float) -> Rivals:
        """The assignments that may come within a margin of the best at a point."""
        rows, limit = np.full((_MOST_RIVALS, self.counts + 2), np.inf), np.array([margin])
        room = np.array([len(rows)], np.uintp)
        calls.call("list_rivals", self.for_kernel(), calls.MatrixView.of(point), room, rows, limit)
        rows = rows[np.argsort(rows[:, -1], kind="stable")[: np.isfinite(rows[:, 0]).sum()]]
        return Rivals(rows[:, :-1].astype(np.intp), rows[:, -1], float(limit[0]))

    def respond(self, points: Floats) -> Responses:
        """By branch and bound, which is exact unless counts are many. No bound relies on that."""
        rows, z = (np.zeros((len(points), n)) for n in (self.counts + 3, len(self.box.lower)))
        given = self.for_kernel(), calls.MatrixView.of(points), np.array([not self.is_wide])
        calls.call("best_responses", *given, rows, z)
        return Responses(rows[:, :-2].astype(np.intp), rows[:, -2], rows[:, -1], z)

    def for_kernel(self) -> calls.Form:
        objective, valuation, *caps = (
            calls.Convex(**each._asdict()) for each in (self.objective, self.valuation, *self.caps)
        )
        return calls.Form(
            linking=self.linking,
            counts=self.counts,
            tolerance=self.tolerance,
            safe_share=SAFELY_OPTIMAL,
            box=self.box,
            limits=self.limits,
            sides=self.sides,
            spread=np.full(len(self.objective.terms), self.spread),
            objective=objective,
            valuation=valuation,
            caps=calls.array_of(calls.Convex, caps),
            cap_count=len(caps),
        )
