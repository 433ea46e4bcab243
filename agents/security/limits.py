"""The feeder's limits, opened to change: what each costs, and which easing would be enough.

Every whole-number choice is held: storage modes, critical regions, taps and banks. So is the set of
constraints that decide each of the DSO's responses, which keeps its reactive power optimal for it.
That leaves one LP, which is solved again with a limit eased by its tolerance.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
import scipy.sparse as sp

from derbid.agents.dso import DSO
from derbid.agents.game import Game
from derbid.agents.per_unit import Base
from derbid.agents.schedule import LineLimit
from derbid.agents.security.checks import (
    CURRENT,
    NO_ROOM,
    VOLTAGE_MAX,
    VOLTAGE_MIN,
    CheckFragment,
    SecuritySubproblems,
)
from derbid.agents.security.flows import CURRENT_TOLERANCE, VOLTAGE_TOLERANCE, Flows
from derbid.algorithms.followers.response import optimal_face
from derbid.algorithms.milp.branching import Block, alternate, with_choices_fixed
from derbid.algorithms.milp.lazy_rows import LazyRows, long_inequalities
from derbid.algorithms.model.program import Assembly, Floats, Indices, Mask, Program, numbered
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.interface import Effort, Solution, Solver
from derbid.algorithms.solvers.runtime import Clock, Workers
from derbid.market import Scenario


@attrs.frozen(kw_only=True, eq=False)
class JointProgram:
    """One program in which the aggregator also sets the DSO's controls.

    Attributes:
        columns: For each check, where its columns are.
        blocks: For each check, its rows and the DSO's whole-number choices.
        rows: Those that state a voltage or current limit. The attributes below are by these rows.
        places: The limit, scenario and period: an index into the arrays of `Flows`.
        outward: What the row's side gains as its limit is eased by one MVA or p.u.
        tap: The column of the tap ratio, by which the limit is multiplied.
    """

    program: Program
    columns: tuple[Indices, ...]
    blocks: tuple[Block, ...]
    rows: Indices
    places: tuple[Indices, Indices, Indices]
    outward: Floats
    tap: Indices

    @classmethod
    def of(
        cls, leader: Program, dso: DSO, parts: Sequence[tuple[CheckFragment, Program]], base: Base
    ) -> Self:
        """Each part is a check's program or the start of it, and its cost is the aggregator's."""
        places = {label: place for place, label in enumerate(dso.limit_labels)}
        assembly, columns, blocks, found = Assembly.starting_from(leader), [], [], []
        outward = []
        for fragment, part in parts:
            first, check, links = assembly.rows, fragment.check, fragment.follower.links
            columns.append(own := assembly.include(part, links, f"{check.name}."))
            assembly.add_cost(own, part.cost)
            span = np.arange(first, assembly.rows)
            blocks.append(Block(rows=span, linking=links, integers=own[part.integer]))
            for row, limit in sorted(fragment.limits.items()):
                if (label := (limit.kind, limit.element)) in places:
                    place = places[label], check.scenario, check.period
                    outward.append((-1 if limit.kind == VOLTAGE_MIN else 1) / limit.base(base))
                    found.append((first + row, *place, *own[fragment.tap]))
        rows, which, scenario, period, tap = np.array(found, np.intp).reshape(-1, 5).T
        return cls(
            program=assembly.program(),
            columns=tuple(columns),
            blocks=tuple(blocks),
            rows=rows,
            places=(which, scenario, period),
            outward=np.array(outward),
            tap=tap,
        )

    def eased(self, amounts: Floats) -> Program:
        """The program with the limit of each row moved outward, in p.u. or MVA."""
        matrix = self.program.matrix
        change = sp.csr_array((-self.outward * amounts, (self.rows, self.tap)), shape=matrix.shape)
        return attrs.evolve(self.program, matrix=sp.csr_array(matrix + change))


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
        # A voltage limit is eased at all buses alike, but each line's limit on its own.
        self._fragments = game.inspection.screened(NO_ROOM | {CURRENT: math.inf})
        self._day = self._joint(self._fragments)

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
        joint = self._joint(f for f in self._fragments if f.check.period == period)
        return alternate(joint.program, joint.blocks, 0.0, self._workers).found

    def _joint(self, fragments: Iterable[CheckFragment]) -> JointProgram:
        parts = [(fragment, fragment.follower.feasible_set()) for fragment in fragments]
        return JointProgram.of(self._leader, self.dso, parts, self._game.base)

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


BINDING_COLUMNS = ["limit", "element", "checks", "periods", "profit_per_unit"]
EVERY_BUS = "every bus"


@attrs.frozen(kw_only=True, eq=False)
class LimitValuation:
    """A solution with the programs that it solves, kept to value its limits when that is asked."""

    leader: Program
    inspection: SecuritySubproblems
    point: BilevelPoint

    def table(self, flows: Flows, solver: Solver, clock: Clock) -> pd.DataFrame:
        """The table of binding.csv.

        A profit is NaN if the held choices allow no easing, or if the clock runs out first.
        """
        if not flows.binding.any():
            return pd.DataFrame(columns=BINDING_COLUMNS)
        step = VOLTAGE_TOLERANCE * self.inspection.ratios[-1]
        fragments = self.inspection.screened(
            {VOLTAGE_MIN: step, VOLTAGE_MAX: step, CURRENT: math.inf}
        )
        parts = [
            (fragment, optimal_face(fragment.follower, response.values, solver))
            for fragment, response in zip(fragments, self.point.responses, strict=True)
        ]
        held = with_choices_fixed(self.leader, self.point.values)
        base = self.inspection.base
        table = _gains(JointProgram.of(held, flows.dso, parts, base), flows, solver, clock)
        return table.assign(profit_per_unit=base.money * table["profit_per_unit"])


def _gains(joint: JointProgram, flows: Flows, solver: Solver, clock: Clock) -> pd.DataFrame:
    lower, upper = joint.program.row_lower[joint.rows], joint.program.row_upper[joint.rows]
    per_unit = joint.outward * flows.controls.tap[joint.places[1:]]
    rows, binding = [], flows.binding
    with closing(LazyRows(joint.program, long_inequalities(joint.program), solver)) as session:
        before = session.solve(Effort(seconds=clock.remaining))
        for limit, element, chosen in _candidates(flows):
            step = flows.tolerance[chosen].min()
            shift = step * per_unit * chosen[joint.places[0]]
            session.set_row_bounds(joint.rows, lower + shift, upper + shift)
            # An LP that is only just infeasible can take minutes, so none gets all the time.
            after = session.solve(Effort(seconds=clock.remaining / 2)) if before.found else before
            gain = before.objective - after.objective if after.found else np.nan
            checks = np.asarray(binding[chosen].any(axis=0))[flows.day.scenarios]
            periods = " ".join(map(str, np.flatnonzero(checks.any(axis=0)) + 1))
            rows.append((limit, element, int(checks.sum()), periods, gain / step))
    table = pd.DataFrame(rows, columns=BINDING_COLUMNS)
    order = ["limit", "profit_per_unit"]
    return table.sort_values(order, ascending=[True, False], ignore_index=True)


def _candidates(flows: Flows) -> Iterator[tuple[str, str, Mask]]:
    """Each limit that binds somewhere, and each voltage limit as a whole, as a case sets it."""
    labels, binds = flows.dso.limit_labels, np.asarray(flows.binding.any(axis=(1, 2)))
    for kind in (VOLTAGE_MIN, VOLTAGE_MAX):
        if binds[whole := np.asarray(labels.get_level_values("limit") == kind)].any():
            yield kind, EVERY_BUS, whole
    for place, (kind, element) in enumerate(labels):
        if binds[place]:
            yield kind, element, np.arange(len(labels)) == place


_KINDS = (VOLTAGE_MIN, CURRENT, VOLTAGE_MAX)
_PASSES = 2
_CLEAR = 1e-3  # of the last digit, so that no suggestion is feasible on a knife edge alone
_VOLTAGE_DECIMALS = 3
_CURRENT_DIGITS = 3


@attrs.frozen(kw_only=True)
class Remedy:
    """Easier limits, under which a secure schedule was found.

    Attributes:
        changes: For `attrs.evolve(case.dso, **changes)`. Empty if a subclass of the DSO has limits
            of its own that these fields do not move far enough.
    """

    text: str
    changes: dict[str, Any]


def remedies(model: ElasticModel) -> Iterator[Remedy]:
    """One for each kind of limit that can help alone; failing that, one that eases several."""
    kinds = model.dso.limit_labels.get_level_values("limit").to_numpy()
    # A case has one number for each voltage limit, and one for each line.
    groups = np.where(kinds == CURRENT, np.arange(len(kinds)), kinds == VOLTAGE_MAX)
    alone = False
    for kind in _KINDS:
        if remedy := _remedy(model, np.where(kinds == kind, groups, -1)):
            alone = True
            yield remedy
    if not alone and (remedy := _remedy(model, groups)):
        yield remedy


def _remedy(model: ElasticModel, groups: Indices) -> Remedy | None:
    needed, witness = np.zeros(len(groups)), None
    for _ in range(_PASSES):
        if (found := model.eased(groups, needed)) is None:
            break
        worst = _worst_excess(found)
        amounts = np.array([worst[groups == group].max() for group in groups]) * (groups >= 0)
        if witness is None or amounts.sum() < needed.sum():
            needed, witness = amounts, found
    return None if witness is None else _limits_around(witness)


def _worst_excess(flows: Flows) -> Floats:
    """By limit."""
    return np.asarray(np.where(flows.refused, flows.excess(flows.expected), 0).max(axis=(1, 2)))


def _limits_around(witness: Flows) -> Remedy | None:
    """Round limits that let this schedule pass; None if a case cannot have such limits."""
    dso, worst = witness.dso, _worst_excess(witness)
    changes: dict[str, Any] = {}
    words, amounts = [], []
    for kind, outward in ((VOLTAGE_MIN, -1), (VOLTAGE_MAX, 1)):
        if needed := worst[witness.are(kind)[:, 0, 0]].max():
            pu = outward * _round_up(outward * getattr(dso, kind) + needed, _VOLTAGE_DECIMALS)
            if not 0 <= pu <= 2:
                return None
            changes[kind] = pu
            words.append(f"{kind} {pu:g}")
            amounts.append(f"{kind} eased by {_round_up(needed, _VOLTAGE_DECIMALS):g} p.u.")
    for limit, needed in _line_limits(witness):
        ends = {limit.from_bus, limit.to_bus}
        earlier = changes.get("line_limits", dso.line_limits)
        changes["line_limits"] = (*(x for x in earlier if {x.from_bus, x.to_bus} != ends), limit)
        line = f"line {limit.from_bus}-{limit.to_bus}"
        words.append(f"{limit.mva:g} MVA on {line}")
        amounts.append(f"{_round_mva(needed):g} MVA more on {line}")
    if not changes:
        return None
    eased = Flows.of(attrs.evolve(dso, **changes), witness.schedule, witness.controls)
    if eased.refused.any():
        return Remedy(text=" and ".join(amounts), changes={})
    return Remedy(text=" and ".join(words), changes=changes)


def _line_limits(witness: Flows) -> Iterator[tuple[LineLimit, float]]:
    """Each limit with the excess that it covers. It applies to all branches between its buses."""
    ends = witness.dso.network.branches[["from_bus", "to_bus"]].to_numpy()
    excess = _worst_excess(witness)[-len(ends) :]
    current = witness.expected[-len(ends) :].max(axis=(1, 2))
    for pair in np.unique(np.sort(ends[excess > 0]), axis=0):
        parallel = (np.sort(ends) == pair).all(axis=1)
        start, end = ends[parallel][0].tolist()
        mva = _round_mva(current[parallel].max())
        yield LineLimit(from_bus=start, to_bus=end, mva=mva), excess[parallel].max()


def _round_mva(mva: float) -> float:
    return _round_up(mva, _CURRENT_DIGITS - 1 - math.floor(math.log10(mva)))


def _round_up(value: float, decimals: int) -> float:
    return round(math.ceil(value * 10.0**decimals + _CLEAR) / 10.0**decimals, decimals)
