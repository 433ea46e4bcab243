"""Whether the tables that follow from a claim say what it comes to."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from derbid.agents.cuts import cut_energy_mwh, cut_figures
from derbid.agents.security.flows import Flows
from derbid.simulations.results.claim import Claim
from derbid.simulations.results.saved import SavedResult, WrongRowsError
from derbid.simulations.results.summary import NUMBER
from derbid.simulations.verification.units import LIMIT_TOLERANCE

_REQUIRED = ("voltages",)  # by format 1; any other is checked if it is there or is listed
_CHOSEN_ROWS = ("violations", "cuts")  # here a row too many or too few is itself a false claim
_KEYS = ("period", "scenario", "limit", "element", "bus", "line", "unit", "product")


def derived_faults(saved: SavedResult, claim: Claim, played: bool) -> Iterator[str]:
    tables = {"sales": claim.schedule.sales_by_unit().drop(columns="kind")}
    if played:
        premium, hours = saved.case.imbalance_premium, claim.day.period_hours
        delivered = claim.schedule.sales()
        tables["cuts"] = cut_figures(claim.award, delivered, claim.prices, premium, hours)
        cut_mwh = cut_energy_mwh(tables["cuts"], hours)
        given = saved.summary.get("cut_mwh", cut_mwh)
        if type(given) not in NUMBER or not abs(given - cut_mwh) <= LIMIT_TOLERANCE:
            yield f"cut_mwh is given as {given}, but comes to {cut_mwh:.6f}"
    said, secure = saved.summary.get("ac_secure"), None
    if claim.controls is not None:
        flows = Flows.of(saved.case.dso, claim.schedule, claim.controls)
        tables, secure = tables | flows.tables(), flows.secure
    if "ac_secure" in saved.summary and said is not secure:
        found = (
            "there was no security check" if secure is None else f"the AC flow makes it {secure}"
        )
        yield f"ac_secure is given as {said}, but {found}"
    for name, table in tables.items():
        if name in _REQUIRED or saved.has(name):
            yield from _table_faults(saved, name, table)


def _table_faults(saved: SavedResult, name: str, true: pd.DataFrame) -> Iterator[str]:
    *places, label = keys = [column for column in true.columns if column in _KEYS]
    numbers = true.drop(columns=keys)
    try:
        given = saved.numbers(name, true[keys], list(numbers.columns), may_be_empty=True)
    except WrongRowsError as error:
        if name not in _CHOSEN_ROWS:
            raise
        yield f"{name}.csv, {error.problems[0].field}: {error.problems[0].fault}"
        return
    values = numbers.to_numpy(float)
    wrong = ~np.isclose(given, values, rtol=0, atol=LIMIT_TOLERANCE, equal_nan=True)
    for row, column in np.argwhere(wrong):
        place = ", ".join(f"{key} {true[key].iloc[row]}" for key in places)
        yield (
            f"{name}.csv, {place}: {numbers.columns[column]} at {label} {true[label].iloc[row]} is "
            f"given as {given[row, column]:.6f}, but comes to {values[row, column]:.6f}"
        )
