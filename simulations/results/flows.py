"""A feeder's flows as a result shows them: in tables, and in words where they break a limit."""

from collections.abc import Iterator

import pandas as pd

from derbid.agents.schedule import long_table
from derbid.agents.security.checks import CURRENT, VOLTAGE_MIN
from derbid.agents.security.flows import VIOLATION_COLUMNS, Flows
from derbid.grid.validation import listing
from derbid.market.tables import (
    frames,
    from_rows,
)

_COLUMNS = {
    "voltages": ["period", "scenario", "bus", "linear_pu", "ac_pu"],
    "currents": ["period", "scenario", "line", "linear_mva", "ac_mva", "limit_mva"],
    "violations": VIOLATION_COLUMNS,
}
NO_FLOWS = {name: from_rows([], columns) for name, columns in _COLUMNS.items()}


def flow_tables(flows: Flows | None) -> dict[str, pd.DataFrame]:
    """The tables by their file's name. They have no rows without a security check."""
    if flows is None:
        return frames(NO_FLOWS)
    tables = flows.tables()
    if flows.corrected:
        labels = flows.dso.limit_labels
        tables["corrections"] = long_table(flows.day, labels, tightened_by=flows.corrections)
    return tables


def ac_faults(flows: Flows) -> Iterator[str]:
    """A sentence for each way in which the AC flow fails the feeder; none if it is secure."""
    if failed := flows.unconverged():
        places = listing(f"({name})" for name in failed)
        yield f"the AC flow does not converge in {len(failed)} of the checks: {places}"
    for kind, rows in flows.violations().groupby("limit", sort=False):
        checks = len(rows.drop_duplicates(["period", "scenario"]))
        what = "a line limit" if kind == CURRENT else str(kind)
        total = flows.converged[flows.day.scenarios].size
        yield (
            f"the AC flow breaks {what} in {checks} of {total} checks, "
            f"most in {violation_lines(rows.nlargest(1, 'excess'))[0]}"
        )


def violation_lines(violations: pd.DataFrame) -> list[str]:
    """Each row of a table of violations, in words."""
    lines = []
    for row in violations.to_dict("records"):
        unit = "MVA" if row["limit"] == CURRENT else "p.u."
        side = "below" if row["limit"] == VOLTAGE_MIN else "above"
        lines.append(
            f"period {row['period']}, scenario {row['scenario']}: {row['element']} is at "
            f"{row['value']:.4f} {unit}, {row['excess']:.2g} {side} its limit of {row['allowed']:g}"
        )
    return lines
