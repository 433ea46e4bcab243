"""What security costs: the limits that bind, and the profit that easing each would bring.

Every whole-number choice is held: storage modes, price regions, taps and banks. So is the set of
constraints that decide each of the DSO's replies, which keeps its reactive power optimal for it.
That leaves one LP, which is solved again with a limit eased by its tolerance.
"""

from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd

from derbid.agents.dso import VOLTAGE_MAX, VOLTAGE_MIN
from derbid.agents.inspection import Inspection
from derbid.agents.security.flows import Flows
from derbid.agents.security.joint import JointProgram
from derbid.algorithms.followers.faces import optimal_face
from derbid.algorithms.ledger import Answer
from derbid.algorithms.linear.program import Mask, Program
from derbid.algorithms.solvers.clock import Clock
from derbid.algorithms.solvers.complementarity import with_choices_fixed
from derbid.algorithms.solvers.solver import Effort, Solver

BINDING_COLUMNS = ["limit", "element", "checks", "periods", "profit_per_unit"]
EVERY_BUS = "every bus"


@attrs.frozen(kw_only=True, eq=False)
class LimitValuation:
    """An answer with the programs that it solves, kept to value its limits when that is asked."""

    leader: Program
    inspection: Inspection
    answer: Answer

    def table(self, flows: Flows, solver: Solver, clock: Clock) -> pd.DataFrame:
        """The table of binding.csv.

        A profit is NaN if the held choices allow no easing, or if the clock runs out first.
        """
        if not flows.binding.any():
            return pd.DataFrame(columns=BINDING_COLUMNS)
        parts = [
            (fragment, optimal_face(fragment.follower, reply.values, solver))
            for fragment, reply in zip(self.inspection.fragments, self.answer.replies, strict=True)
        ]
        held = with_choices_fixed(self.leader, self.answer.values)
        return _gains(JointProgram.of(held, flows.dso, parts), flows, solver, clock)


def _gains(joint: JointProgram, flows: Flows, solver: Solver, clock: Clock) -> pd.DataFrame:
    lower, upper = joint.program.row_lower[joint.rows], joint.program.row_upper[joint.rows]
    per_unit = joint.outward * flows.controls.tap[joint.places[1:]]
    rows = []
    with solver.load(joint.program) as session:
        before = session.solve(Effort(seconds=clock.remaining))
        for limit, element, chosen in _candidates(flows):
            step = flows.tolerance[chosen].min()
            shift = step * per_unit * chosen[joint.places[0]]
            session.set_row_bounds(joint.rows, lower + shift, upper + shift)
            # An LP that is only just infeasible can take minutes, so none gets all the time.
            after = session.solve(Effort(seconds=clock.remaining / 2)) if before.found else before
            gain = before.objective - after.objective if after.found else np.nan
            checks = np.asarray(flows.binding[chosen].any(axis=0))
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
