"""A subproblem's LP relaxation, and the LPs in which samples stand for its followers' costs."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np

from derbid.algorithms.followers.extraction import dense_form
from derbid.algorithms.followers.grouping import with_grouped_terms
from derbid.algorithms.followers.underestimator import Samples
from derbid.algorithms.followers.value_function import Affine
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.milp.lazy_rows import LazyRows, long_inequalities
from derbid.algorithms.milp.rounding import WHOLE, Rounding
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import (
    Assembly,
    Floats,
    Indices,
    Mask,
    Program,
    Term,
    diagonal,
    numbered,
)
from derbid.algorithms.solvers.interface import (
    INFEASIBLE,
    Effort,
    Session,
    Solution,
    Solver,
    SolverStatus,
)
from derbid.algorithms.solvers.runtime import Deadline, OutOfTimeError

_GRACE_SECONDS = 1.0  # so that a proof which meets its deadline can still give its level
_STEEP = 20.0  # times the largest cost: the price of missing a point that the LP cannot reach


def _solved(session: Session | LazyRows, deadline: Deadline) -> Solution:
    """Without presolve, which on these sizes takes longer than the solve."""
    found = session.solve(Effort(seconds=deadline.remaining + _GRACE_SECONDS, presolve=False))
    if found.status is SolverStatus.STOPPED:
        raise OutOfTimeError
    return found


class Placed(NamedTuple):
    """A follower, and where its columns are in a subproblem. Those that are left out are at -1."""

    follower: Follower
    columns: Indices


@attrs.frozen(kw_only=True, eq=False)
class Member:
    """A follower in a subproblem.

    Attributes:
        linking, integers, own: The columns of its linking variables that can move, of its
            assignment, and of all its own variables.
        stated: Which columns of its assignment are in the subproblem.
        cost: The part of the subproblem's cost that values its response.
    """

    samples: Samples
    linking: Indices
    integers: Indices
    own: Indices
    stated: Mask
    cost: Floats

    @classmethod
    def of(cls, placed: Placed, width: int, grouped: bool = False) -> Self | None:
        """None if the follower has no dense form. Grouping its terms pays only in proofs."""
        follower, columns = placed
        if (form := dense_form(follower)) is None:
            return None
        cost, integers = np.zeros(width), columns[follower.assignment]
        cost[columns[columns >= 0]] = follower.leader_cost[columns >= 0]
        return cls(
            samples=Samples(with_grouped_terms(form) if grouped else form),
            linking=columns[form.free],
            integers=integers[integers >= 0],
            own=np.setdiff1d(columns[len(follower.links) :], -1),
            stated=integers >= 0,
            cost=cost,
        )

    def responding(self, values: Floats) -> Floats | None:
        """Its `integers` in its best response to a point of the subproblem, if it has one."""
        follower = self.samples.follower
        found = follower.respond(values[None, self.linking])
        exists = np.isfinite(found.optima[0])
        return follower.whole_numbers(found.assignments)[0, self.stated] if exists else None

    def to_branch_on(self, values: Floats) -> int | None:
        """Its middle fractional integer, so that a run of ordered binaries is halved."""
        own = values[self.integers]
        fractional = self.integers[abs(own - own.round()) > WHOLE]
        return int(fractional[len(fractional) // 2]) if len(fractional) else None

    def box(self, bounds: Interval) -> Interval:
        """Of its linking variables, within bounds on the subproblem's columns."""
        return bounds.pick(self.linking).meet(
            self.samples.follower.box.pick(slice(len(self.linking)))
        )


def add_leeway(assembly: Assembly, rows: Indices, price: float) -> None:
    """Let rows be missed either way, at a price."""
    for sign in (1, -1):
        missed = assembly.add_columns(numbered("missed", len(rows)))
        assembly.extend_rows(rows, (diagonal(sign, len(rows)), missed))
        assembly.add_cost(missed, np.full(len(rows), price))


class Mix(NamedTuple):
    """Samples that stand for a follower: its linking variables cost a convex combination of them.

    Attributes:
        price: For each unit by which the linking variables leave the samples' hull.
    """

    linking: Indices
    points: Floats
    costs: Floats
    price: float = np.inf

    @classmethod
    def of(cls, samples: Samples, linking: Indices, pull: float, exact: bool = False) -> "Mix":
        """Leaving the hull by the widest range costs `pull` times the dearest sample.

        A follower that is known to lack a response somewhere may leave it only if the program has
        its `exact` limits.
        """
        box = samples.follower.box.pick(slice(len(linking)))
        points, costs = samples.within(box)
        if not len(linking) or (samples.lack_a_response and not exact):
            return cls(linking, points, costs)
        return cls(linking, points, costs, pull * abs(costs).max() / (2 * box.radius.max()))

    def add_to(self, assembly: Assembly) -> tuple[Indices, Indices]:
        """Gives the weights' columns, and the rows `combination - linking = 0`."""
        count = len(self.linking)
        weights = assembly.add_columns(numbered("weight", len(self.costs)))
        assembly.add_cost(weights, self.costs)
        assembly.add_rows(["convex"], [(np.ones(len(weights)), weights)], 1.0, 1.0)
        terms: list[Term] = [(self.points.T, weights), (diagonal(-1, count), self.linking)]
        rows = assembly.add_rows(numbered("mix", count), terms, 0.0, 0.0)
        if self.price < np.inf:
            add_leeway(assembly, rows, self.price)
        return weights, rows


def leader_rounding(program: Program, members: Sequence[Member]) -> Rounding:
    """Rounds the leader's integers in a subproblem: all that no member has."""
    leading = program.integer.copy()
    for member in members:
        leading[member.integers] = False
    return Rounding(program, np.flatnonzero(leading))


class Relaxation:
    """A subproblem's LP, held by the solver while its bounds and costs change.

    Attributes:
        own_cost: The subproblem's cost without that of the members' responses.
    """

    def __init__(
        self, program: Program, members: Sequence[Member], deadline: Deadline, solver: Solver
    ) -> None:
        self._program, self._deadline = program, deadline
        self.rounded = leader_rounding(program, members)
        self.own_cost = program.cost - sum(member.cost for member in members)
        self._pins = {}
        assembly = Assembly.starting_from(program.relaxed())
        for member in members:
            names = numbered("pin", count := len(member.linking))
            self._pins[member] = pins = assembly.add_columns(names, lower=-np.inf)
            terms = [(diagonal(1, count), member.linking), (diagonal(-1, count), pins)]
            rows = assembly.add_rows(names, terms, 0.0, 0.0)
            add_leeway(assembly, rows, _STEEP * (abs(program.cost).max() or 1.0))
        whole = assembly.program()
        self._further_cost = whole.cost[program.columns :]
        self._session = LazyRows(whole, long_inequalities(whole), solver)
        self._cost, self._pinned = program.cost, np.empty(0, np.intp)

    def close(self) -> None:
        self._session.close()

    def restrict(self, bounds: Interval) -> None:
        self._session.set_bounds(np.arange(self._program.columns), *bounds)

    def minimise(self, cost: Floats) -> Solution:
        return self._solve(cost, np.empty(0, np.intp), np.empty(0))

    def through(self, member: Member, point: Floats, cost: Floats) -> tuple[Affine, Floats]:
        """The least cost as a convex function of a member's linking variables.

        Gives its tangent at a point, and the LP's solution there.
        """
        found = self._solve(cost, self._pins[member], point).require_optimal("A subproblem's LP")
        slope = found.reduced_costs[self._pins[member]]
        return Affine(float(found.objective - slope @ point), slope), found.values[: len(cost)]

    def _solve(self, cost: Floats, pins: Indices, values: Floats) -> Solution:
        if cost is not self._cost:
            self._session.set_cost(np.r_[cost, self._further_cost])
        if pins is not self._pinned:
            free = np.full(len(self._pinned), np.inf)
            self._session.set_bounds(self._pinned, -free, free)
        self._session.set_bounds(pins, values, values)
        self._cost, self._pinned = cost, pins
        return _solved(self._session, self._deadline)

    def dive(self, values: Floats, bounds: Interval) -> tuple[Solution, int | None]:
        """The optimum with the leader's integers rounded, and the one whose rounding costs most."""
        whole = values[leading := self.rounded.integers].round()
        if len(self._program.pairs):
            return INFEASIBLE, None
        self._session.set_bounds(leading, whole, whole)
        found = self.minimise(self._program.cost)
        self._session.set_bounds(leading, *bounds.pick(leading))
        if not found.found:
            return found, None
        moves = whole - values[leading]
        losses = np.where(abs(moves) > WHOLE, found.reduced_costs[leading] * moves, -np.inf)
        return found, int(leading[losses.argmax()])


_PLAY = 2e-3  # of a linking variable's radius
_AT_BOUND = 1e-5
_CLAIM = 2.5  # times a response's cost, over the widest radius


class Envelope(NamedTuple):
    """The optimum of a subproblem's LP if each member costs the convex envelope of its samples.

    Attributes:
        costs: By member, the envelope at the optimum.
        spreads: By member and linking variable, how far apart the samples are that it mixes.
        slopes: By member, of a plane under its samples. With these as prices on the linking
            variables, the optimum minimises the subproblem's own cost.
    """

    values: Floats
    objective: float
    costs: Floats
    spreads: list[Floats]
    slopes: list[Floats]

    @classmethod
    def of(
        cls, program: Program, members: Sequence[Member], deadline: Deadline, solver: Solver
    ) -> "Envelope":
        """`program` is the LP with its own cost alone."""
        assembly, bounds = Assembly.starting_from(program), Interval(program.lower, program.upper)
        boxes = [member.box(bounds) for member in members]
        samples = [member.samples.within(box) for member, box in zip(members, boxes, strict=True)]
        mixes = [
            Mix(m.linking, *own).add_to(assembly) for m, own in zip(members, samples, strict=True)
        ]
        rows = np.concatenate([own for _, own in mixes])
        play = assembly.add_columns(numbered("play", len(rows)), -20 * WHOLE, 20 * WHOLE)
        assembly.extend_rows(rows, (diagonal(1, len(rows)), play))
        with solver.load(whole := assembly.program()) as session:
            exact = _solved(session, deadline).require_optimal("The samples' envelope")
            costs, spreads, claims = [], [], []
            for member, box, (points, own), (weights, _) in zip(
                members, boxes, samples, mixes, strict=True
            ):
                at, mix = exact.values[member.linking], exact.values[weights]
                costs.append(mix @ own)
                spreads.append(mix @ abs(points - at))
                outwards = 1.0 * (at >= box.upper - _AT_BOUND) - (at <= box.lower + _AT_BOUND)
                claims.append(
                    outwards * _CLAIM * abs(costs[-1]) / (box.radius.max(initial=0.0) + WHOLE)
                )

            # Many slopes are optimal. A little play picks those nearest to its own cost: first
            # the flattest, then steep ones that keep a proof near the bounds that bind.
            reach = _PLAY * np.concatenate([box.radius for box in boxes]) + 20 * WHOLE
            session.set_bounds(play, -reach, reach)
            duals = []
            for wanted in (0.0, np.concatenate(claims)):
                cost = whole.cost.copy()
                cost[play] = wanted
                session.set_cost(cost)
                duals.append(
                    _solved(session, deadline).require_optimal("The samples' envelope").duals[rows]
                )
        slopes = np.split(np.mean(duals, axis=0), np.cumsum([len(m.linking) for m in members])[:-1])
        return cls(
            exact.values[: program.columns], exact.objective, np.array(costs), spreads, slopes
        )
