"""Reading a result folder back, against the case that it is said to solve."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from derbid.agents import Controls, Schedule
from derbid.agents.schedule import TAP, long_table
from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem, bad_input
from derbid.market import Award, Bids, Day, EnergySteps, Prices, Scenario
from derbid.market.bids import BID_TERMS
from derbid.market.curves import BID_CURVE_COLUMNS
from derbid.market.products import PRODUCTS
from derbid.simulations.case import Case
from derbid.simulations.results.files import (
    DAY_KINDS,
    RESTORE,
    SUMMARY,
    as_number,
    as_text,
    read_cells,
    read_summary,
    require_keys,
)
from derbid.simulations.results.result import Claim


class WrongRowsError(InputError):
    """A table lacks a row, or has one too many."""


class SavedResult:
    """A result folder. Rows may be in any order, but each must be there exactly once.

    The `case` and the `day` of a played result are those that happened, not the forecast.
    """

    def __init__(self, case: Case, directory: Path) -> None:
        self.directory = directory
        self.summary = _day_summary(directory / SUMMARY)
        date = self.summary.get("day")
        self.played = "planned_profit" in self.summary
        if "default_limits" not in self.summary:
            case = attrs.evolve(case, iso=case.iso.with_former_limits(case.days))
        self.case = case.as_it_happens(case.day(date)) if self.played else case
        self.day: Day = self.case.day(date)

    def claim(self) -> Claim:
        day, aggregator = self.day, self.case.aggregator
        sales = self.by_period("market", [f"{product}_mw" for product in PRODUCTS])
        prices = self.by_period("market", [f"{product}_price" for product in PRODUCTS])
        names = pd.Index([unit.name for unit in aggregator.units], name="unit")
        p_mw, q_mvar = self.by_check("schedule", names, ["p_mw", "q_mvar"])
        (stored,) = self.by_check("schedule", names, ["stored_mwh"], may_be_empty=True)
        return Claim(
            profit=self.summary["profit"],
            bids=self._bids(),
            award=Award(**sales),
            prices=Prices(**{product: prices[f"{product}_price"] for product in PRODUCTS}),
            schedule=Schedule(
                day=day,
                units=aggregator.units,
                p_mw=p_mw,
                stored_mwh=dict(zip(names, stored[:, Scenario.NORMAL], strict=True)),
            ),
            controls=self._controls(q_mvar) if self.summary["security_check"] else None,
        )

    def has(self, table: str) -> bool:
        """Whether the table is there, or the summary lists it."""
        listed = self.summary.get("files")
        name = f"{table}.csv"
        return (isinstance(listed, list) and name in listed) or (self.directory / name).exists()

    def by_period(self, table: str, columns: Sequence[str]) -> dict[str, Floats]:
        numbers = self.numbers(table, self.day.period_numbers.to_frame(), columns)
        return dict(zip(columns, numbers.T, strict=True))

    def by_check(
        self, table: str, labels: pd.Index, columns: Sequence[str], may_be_empty: bool = False
    ) -> Floats:
        """Numbers by column, label, scenario and period."""
        numbers = self.numbers(table, long_table(self.day, labels), columns, may_be_empty)
        values = np.zeros((len(columns), len(labels), len(Scenario), self.day.periods))
        given = numbers.reshape(self.day.periods, -1, len(labels), len(columns)).T
        values[..., self.day.scenarios, :] = given
        return self.day.in_all_scenarios(values)

    def _bids(self) -> Bids:
        terms: dict[str, Any] = self.by_period("bids", BID_TERMS)
        bids = Bids.of(self.day, self.case.aggregator.reserve_need(self.day), **terms)
        if not self.has("bid_curves"):
            return bids
        path, periods = self.directory / "bid_curves.csv", self.day.period_numbers
        count = max(len(read_cells(path, BID_CURVE_COLUMNS)) // len(periods), 2)
        rows = pd.MultiIndex.from_product([periods, range(1, count + 1)], names=["period", "step"])
        numbers = self.numbers("bid_curves", rows.to_frame(), BID_CURVE_COLUMNS[2:])
        start, end, price = numbers.reshape(len(periods), count, -1).T
        joined = np.vstack([bids.flexible_min_mw, end]) == np.vstack([start, bids.flexible_max_mw])
        for period in periods[~joined.all(axis=0) | (price[0] != bids.energy_offer)]:
            fault = "its steps do not run on from the offer and over the range in bids.csv"
            raise bad_input(path, f"period {period}", fault, RESTORE)
        try:
            return attrs.evolve(bids, steps=EnergySteps(from_mw=start[1:], price=price[1:]))
        except InputError as error:
            raise InputError(*(attrs.evolve(p, file=str(path)) for p in error.problems)) from None

    def _controls(self, q_mvar: Floats) -> Controls:
        dso, corrections = self.case.feeder(), None
        banks = [bank.name for bank in dso.capacitors]
        devices = pd.Index([TAP, *banks], name="device")
        ((tap, *steps),) = self.by_check("controls", devices, ["setting"])
        if self.summary.get("ac_corrected"):
            (corrections,) = self.by_check("corrections", dso.limit_labels, ["tightened_by"])
        return Controls(
            day=self.day,
            tap=tap,
            bank_steps=dict(zip(banks, steps, strict=True)),
            q_mvar=q_mvar,
            corrections=corrections,
        )

    def numbers(
        self, name: str, rows: pd.DataFrame, columns: Sequence[str], may_be_empty: bool = False
    ) -> Floats:
        """By row and column. `rows` holds the keys of exactly the rows that the table must have."""
        path, key_columns = self.directory / f"{name}.csv", list(map(str, rows.columns))
        table = read_cells(path, [*key_columns, *columns])
        keys = pd.MultiIndex.from_frame(rows.astype(str).map(as_text).astype(str))
        found = pd.MultiIndex.from_frame(table[key_columns])
        for fault, wrong in (
            ("is there twice", found[found.duplicated()]),
            ("does not belong there", found.difference(keys, sort=False)),
            ("is missing", keys.difference(found, sort=False)),
        ):
            if len(wrong):
                row = ", ".join(f"{k} {v}" for k, v in zip(key_columns, wrong[0], strict=True))
                fix = "Name the case that was solved, or solve it again"
                problem = Problem(file=str(path), field=row, fault=f"this row {fault}", fix=fix)
                raise WrongRowsError(problem)
        order = found.get_indexer(keys)
        cells = table[list(columns)].to_numpy(str)[order]
        numbers = np.vectorize(as_number, otypes=[float])(cells)
        for row, place in np.argwhere(~np.isfinite(numbers) & ((cells != "") | (not may_be_empty))):
            field = f"row {order[row] + 2}, {columns[place]}"
            raise bad_input(path, field, f"{str(cells[row, place])!r} is not a number", RESTORE)
        return np.asarray(numbers, dtype=float)


def _day_summary(path: Path) -> dict[str, Any]:
    summary = read_summary(path)
    if "kind" in summary:
        fault = "this folder holds a run of several results"
        raise bad_input(path, "kind", fault, "Name the folder of one day, which has a bids.csv")
    require_keys(summary, DAY_KINDS, path)
    return summary
