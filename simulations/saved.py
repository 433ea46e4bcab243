"""Reading a result folder back, against the case that it is said to solve."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from derbid.agents import Controls, Schedule
from derbid.agents.devices import TAP
from derbid.agents.schedule import long_table
from derbid.grid.errors import bad_input
from derbid.grid.network import Floats
from derbid.market import Award, Bids, Day, Prices, Scenario
from derbid.market.bids import BID_TERMS
from derbid.simulations.case import Case
from derbid.simulations.claim import Claim
from derbid.simulations.folder import SUMMARY, as_text
from derbid.simulations.result import RESULT_FORMAT

RESTORE = "Restore the folder, or solve the case again"


class SavedResult:
    """A result folder. Rows may be in any order, but each must be there exactly once."""

    def __init__(self, case: Case, directory: Path) -> None:
        self.case = case
        self.directory = directory
        self.summary = _day_summary(directory / SUMMARY)
        self.day: Day = case.day(self.summary.get("day"))

    def claim(self) -> Claim:
        day, aggregator = self.day, self.case.aggregator
        products = ("energy", "up", "down")
        sales = self.by_period("market", [f"{product}_mw" for product in products])
        prices = self.by_period("market", [f"{product}_price" for product in products])
        names = [unit.name for unit in aggregator.units]
        p_mw, q_mvar = self.by_check("schedule", "unit", names, ["p_mw", "q_mvar"])
        (stored,) = self.by_check("schedule", "unit", names, ["stored_mwh"], may_be_empty=True)
        return Claim(
            profit=self.summary["profit"],
            bids=Bids.of(day, aggregator.reserve_need(day), **self.by_period("bids", BID_TERMS)),
            award=Award(**sales),
            prices=Prices(**{product: prices[f"{product}_price"] for product in products}),
            schedule=Schedule(
                day=day,
                units=aggregator.units,
                p_mw=p_mw,
                stored_mwh=dict(zip(names, stored[:, Scenario.NORMAL], strict=True)),
            ),
            controls=self._controls(q_mvar) if self.summary["security_check"] else None,
        )

    def by_period(self, table: str, columns: Sequence[str]) -> dict[str, Floats]:
        keys = pd.MultiIndex.from_arrays([self.day.period_numbers.astype(str)])
        return dict(zip(columns, self._numbers(table, keys, columns, False).T, strict=True))

    def by_check(
        self,
        table: str,
        label: str,
        labels: Sequence[object],
        columns: Sequence[str],
        may_be_empty: bool = False,
    ) -> Floats:
        """Numbers by column, label, scenario and period."""
        index = pd.Index([as_text(str(name)) for name in labels], name=label)
        return self._by_label(table, index, columns, may_be_empty)

    def _by_label(
        self, table: str, labels: pd.Index, columns: Sequence[str], may_be_empty: bool = False
    ) -> Floats:
        keys = pd.MultiIndex.from_frame(long_table(self.day, labels).astype(str))
        numbers = self._numbers(table, keys, columns, may_be_empty)
        return numbers.reshape(self.day.periods, len(Scenario), len(labels), len(columns)).T

    def _controls(self, q_mvar: Floats) -> Controls:
        dso, corrections = self.case.dso, None
        banks = [bank.name for bank in dso.capacitors]
        ((tap, *steps),) = self.by_check("controls", "device", [TAP, *banks], ["setting"])
        if self.summary.get("ac_corrected"):
            (corrections,) = self._by_label("corrections", dso.limit_labels, ["tightened_by"])
        return Controls(
            day=self.day,
            tap=tap,
            bank_steps=dict(zip(banks, steps, strict=True)),
            q_mvar=q_mvar,
            corrections=corrections,
        )

    def _numbers(
        self, name: str, keys: pd.MultiIndex, columns: Sequence[str], may_be_empty: bool
    ) -> Floats:
        path, key_columns = self.directory / f"{name}.csv", [str(key) for key in keys.names]
        table = read_cells(path, [*key_columns, *columns])
        found = pd.MultiIndex.from_frame(table[key_columns])
        for fault, rows in (
            ("is there twice", found[found.duplicated()]),
            ("is not in the case", found.difference(keys, sort=False)),
            ("is missing", keys.difference(found, sort=False)),
        ):
            if len(rows):
                row = ", ".join(f"{k} {v}" for k, v in zip(key_columns, rows[0], strict=True))
                raise bad_input(
                    path,
                    row,
                    f"this row {fault}",
                    "Name the case that was solved, or solve it again",
                )
        order = found.get_indexer(keys)
        cells = table[list(columns)].to_numpy(str)[order]
        numbers = np.vectorize(as_number, otypes=[float])(cells)
        for row, place in np.argwhere(~np.isfinite(numbers) & ((cells != "") | (not may_be_empty))):
            field = f"row {order[row] + 2}, {columns[place]}"
            raise bad_input(path, field, f"{str(cells[row, place])!r} is not a number", RESTORE)
        return np.asarray(numbers, dtype=float)


def read_cells(path: Path, columns: Sequence[str]) -> pd.DataFrame:
    """A result's table as text. It must have these columns."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise bad_input(path, "", f"it cannot be read ({_reason(error)})", RESTORE) from error
    for column in columns:
        if column not in table:
            raise bad_input(path, column, "this column is missing", RESTORE)
    return table


def read_summary(path: Path) -> dict[str, Any]:
    """The summary of a day or of a run."""
    try:
        summary = json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        fault = f"it cannot be read ({_reason(error)})"
        raise bad_input(path, "", fault, "Name a folder that derbid wrote") from error
    if not isinstance(summary, dict) or summary.get("format") != RESULT_FORMAT:
        fault = f"this is not a result of format {RESULT_FORMAT}"
        raise bad_input(path, "format", fault, "Name a result folder, or upgrade derbid")
    return summary


def _day_summary(path: Path) -> dict[str, Any]:
    summary = read_summary(path)
    if "kind" in summary:
        fault = "this folder holds a run of several results"
        raise bad_input(path, "kind", fault, "Name the folder of one day")
    kinds = {"security_check": (bool,), "profit": (int, float)}
    for key, kind in (kinds | dict.fromkeys(("bound", "gap"), (int, float, type(None)))).items():
        if key not in summary or type(summary[key]) not in kind:
            raise bad_input(path, key, "it is missing or of the wrong kind", RESTORE)
    return summary


def as_number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _reason(error: Exception) -> str:
    return (error.strerror if isinstance(error, OSError) else None) or str(error).strip()
