"""Reading a result folder back, against the case that it is said to solve."""

import datetime
import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from types import NoneType
from typing import Any

import attrs
import numpy as np
import pandas as pd

from derbid.agents import Aggregator, Controls, Schedule
from derbid.agents.game import Models
from derbid.agents.schedule import TAP, long_table
from derbid.agents.trading.assessment import PAYOFF_COLUMNS, Payoffs
from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem, bad_input, listing
from derbid.market import Award, Bids, Day, EnergySteps, Prices, ReserveNeed, Scenario
from derbid.market.bids import BID_TERMS
from derbid.market.curves import BID_CURVE_COLUMNS
from derbid.market.day import State
from derbid.market.products import PRODUCTS
from derbid.market.terms import RULES
from derbid.simulations.case import SOLE, Case
from derbid.simulations.results.files import (
    DAY_KINDS,
    NUMBER,
    RESTORE,
    SUMMARY,
    as_number,
    as_text,
    from_text,
    read_cells,
    read_summary,
    require_keys,
    typed,
    wrong_rows,
)
from derbid.simulations.results.result import Claim

_MOST_DAYS = 1e6


class WrongRowsError(InputError):
    """A table lacks a row, or has one too many."""


class Editions:
    """A case under the rules that each folder was saved with. Each edition is built only once,
    since that takes as long as the case has days, and its days share their models."""

    def __init__(self, case: Case) -> None:
        self.case, self._built = case, {(case.rules, False): case}
        self._models: dict[int, Models] = {}

    def models(self, aggregator: Aggregator) -> Models:
        if id(aggregator) not in self._models:
            self._models[id(aggregator)] = Models(aggregator)
        return self._models[id(aggregator)]

    def under(self, rules: int, former_limits: bool = False) -> Case:
        if (key := (rules, former_limits)) not in self._built:
            case = self.case
            iso = case.iso.with_former_limits(case.days) if former_limits else case.iso
            self._built[key] = attrs.evolve(case, rules=rules, iso=iso)
        return self._built[key]


class SavedTables:
    """A folder's summary and tables. Rows may be in any order, but each must be there once."""

    def __init__(self, directory: Path, summary: dict[str, Any]) -> None:
        self.directory, self.summary, self._cells = directory, summary, dict[str, pd.DataFrame]()

    @property
    def _path(self) -> Path:
        return self.directory / SUMMARY

    def entry(self, key: str, kinds: tuple[type, ...], absent: Any = ...) -> Any:
        """An entry of the summary, such as "horizon.first"."""
        value: Any = self.summary
        for part in key.split("."):
            value = value.get(part, absent) if isinstance(value, dict) else ...
        if type(value) not in kinds:
            raise bad_input(self._path, key, "it is missing or of the wrong kind", RESTORE)
        return value

    def state_at(self, key: str) -> State:
        state: State = self.entry(key, (dict,))
        for unit, own in state.items():
            values = own.values() if isinstance(own, dict) else [math.nan]
            if not all(type(value) in NUMBER and math.isfinite(value) for value in values):
                raise bad_input(self._path, f"{key}.{unit}", "it is no number", RESTORE)
        return state

    def lists(self, table: str) -> bool:
        listed = self.summary.get("files")
        return isinstance(listed, list) and f"{table}.csv" in listed

    def has(self, table: str) -> bool:
        """Whether the table is there, or the summary lists it."""
        return self.lists(table) or (self.directory / f"{table}.csv").exists()

    def bids(self, day: Day, need: ReserveNeed, rival: str | None = None) -> Bids:
        own, curves = (f"{'rival_' if rival else ''}{name}" for name in ("bids", "bid_curves"))
        periods = day.period_numbers
        given = self.numbers(own, periods.to_frame(), BID_TERMS, of=rival)
        terms: dict[str, Any] = dict(zip(BID_TERMS, given.T, strict=True))
        bids, path = Bids.of(day, need, **terms), self.directory / f"{curves}.csv"
        if not self.has(curves):
            return bids
        if not (steps := len(self.cells(curves, BID_CURVE_COLUMNS, rival))) and rival:
            return bids
        count = max(steps // len(periods), 2)
        rows = pd.MultiIndex.from_product([periods, range(1, count + 1)], names=["period", "step"])
        numbers = self.numbers(curves, rows.to_frame(), BID_CURVE_COLUMNS[2:], of=rival)
        start, end, price = numbers.reshape(len(periods), count, -1).T
        joined = np.vstack([bids.flexible_min_mw, end]) == np.vstack([start, bids.flexible_max_mw])
        for period in periods[~joined.all(axis=0) | (price[0] != bids.energy_offer)]:
            fault = "its steps do not run on from the offer and over the range in bids.csv"
            raise bad_input(path, f"period {period}", fault, RESTORE)
        try:
            return attrs.evolve(bids, steps=EnergySteps(from_mw=start[1:], price=price[1:]))
        except InputError as error:
            raise InputError(*(attrs.evolve(p, file=str(path)) for p in error.problems)) from None

    def numbers(
        self,
        name: str,
        rows: pd.DataFrame,
        columns: Sequence[str],
        may_be_empty: bool = False,
        of: str | None = None,
    ) -> Floats:
        """By row and column. `rows` holds the keys of exactly the rows that the table must have,
        or that it must have `of` one aggregator."""
        path, key_columns = self.directory / f"{name}.csv", list(map(str, rows.columns))
        table = self.cells(name, [*key_columns, *columns], of)
        keys = list(
            zip(*([as_text(str(x)) for x in rows[key].tolist()] for key in rows), strict=True)
        )
        found = list(zip(*(table[key].tolist() for key in key_columns), strict=True))
        places = {key: place for place, key in enumerate(found)}
        for key, fault in wrong_rows(found, keys):
            row = ", ".join(f"{k} {v}" for k, v in zip(key_columns, key, strict=True))
            fix = "Name the case that was solved, or solve it again"
            raise WrongRowsError(Problem(file=str(path), field=row, fault=fault, fix=fix))
        order = [places[key] for key in keys]
        cells = np.array([table[column].tolist() for column in columns], dtype=str).T[order]
        numbers = np.vectorize(as_number, otypes=[float])(cells)
        for row, place in np.argwhere(~np.isfinite(numbers) & ((cells != "") | (not may_be_empty))):
            field = f"row {table.index[order[row]] + 2}, {columns[place]}"
            raise bad_input(path, field, f"{str(cells[row, place])!r} is not a number", RESTORE)
        return np.asarray(numbers, dtype=float)

    def cells(self, name: str, columns: Sequence[str], of: str | None = None) -> pd.DataFrame:
        """A table as text, or its rows `of` one aggregator. It must have these columns."""
        needed = [*columns, *["aggregator"] * (of is not None)]
        if name not in self._cells or not set(needed) <= set(self._cells[name].columns):
            self._cells[name] = read_cells(self.directory / f"{name}.csv", needed)
        table = self._cells[name]
        return table if of is None else table[table["aggregator"] == as_text(of)]


class SavedResult(SavedTables):
    """The folder of a solved or played day.

    The `case` and the `day` of a played result are those that happened, not the `forecast`. That
    case is of the folder's aggregator alone, and `market` is of all. Both are under the rules that
    the folder was saved with.
    """

    def __init__(self, case: Case | Editions, directory: Path) -> None:
        super().__init__(directory, _day_summary(directory / SUMMARY))
        self.played = "planned_profit" in self.summary
        if not 1 <= (rules := self.entry("rules", (int,), absent=1)) <= RULES:
            raise bad_input(self._path, "rules", f"edition {rules} is unknown", "Upgrade derbid")
        editions = case if isinstance(case, Editions) else Editions(case)
        self.market = market = editions.under(rules, "default_limits" not in self.summary)
        own = market.members.get(self.entry("aggregator", (str,), absent=SOLE)) or market.sole()
        self.models = editions.models(own.aggregator)
        day = own.day(self.entry("day", (str, NoneType), absent=None))
        self.forecast = self.day = self._with_rivals(market, self._joined(market, day))
        replayed = self.played and not self.entry("forecast_only", (bool,), absent=False)
        self.case, self.on_actual_data = own, replayed and bool(own.actual)
        if self.on_actual_data:
            self.case = own.as_it_happens(self.forecast)
            self.day = self.case.days[0]
        elif own.dso is not None:  # the check builds a case with a feeder again, with all its days
            iso = own.iso.for_days([day])
            self.case = attrs.evolve(own, days=[day], iso=iso, actual=(), uncertainty=None)

    @property
    def may_surprise(self) -> bool:
        """Whether the units may have been dispatched for another day than the one that came."""
        return self.on_actual_data or (self.played and self.market.uncertainty is not None)

    def state(self, which: str) -> State:
        """The summary's "start", "end" or "aim". A day that stands alone has none."""
        if self.summary.get("horizon") is None:
            return {}
        return self.state_at(f"state.{which}")

    def _joined(self, case: Case, day: Day) -> Day:
        if self.summary.get("horizon") is None or day.date is None:
            return day
        ahead = self.entry("horizon.lookahead_days", (int,))
        for key in ("lookahead_days", "run_years", "days_left"):
            if not 0 <= self.entry(f"horizon.{key}", NUMBER) < _MOST_DAYS:
                raise bad_input(self._path, f"horizon.{key}", "it is not possible", RESTORE)
        day = case.joined(
            day,
            ahead=ahead,
            first=self.entry("horizon.first", (bool,)),
            run_years=self.entry("horizon.run_years", NUMBER),
            days_left=self.entry("horizon.days_left", (int,)),
        )
        if (since := self.entry("horizon.since", (str, NoneType))) is None:
            return day
        try:
            return day.starting_from(self.state("start"), datetime.date.fromisoformat(since))
        except ValueError as error:
            if isinstance(error, InputError):
                raise
            raise bad_input(self._path, "horizon.since", "it is no date", RESTORE) from None

    def _with_rivals(self, case: Case, day: Day) -> Day:
        own = self.entry("aggregator", (str,), absent="")
        others = [
            each.name for each in case.rivals(day, dict.fromkeys(case.members.keys() - {own}))
        ]
        if len(case.members) == 1 and not self.summary.get("rivals"):
            return day
        if self.summary.get("rivals") != others:
            fault = f"they are not the case's other aggregators, {listing(others) or 'none'}"
            raise bad_input(self._path, "rivals", fault, "Name the case that was played")
        for table in filter(self.has, ("rival_bids", "rival_bid_curves")):
            if strangers := set(self.cells(table, ["aggregator"])["aggregator"].map(from_text)) - {
                *others
            }:
                fault = f"{listing(sorted(strangers))} is no rival"
                raise bad_input(self.directory / f"{table}.csv", "aggregator", fault, RESTORE)
        bids = {name: self.bids(day, ReserveNeed.none(day), name) for name in others}
        return attrs.evolve(day, rivals=case.rivals(day, bids))

    def claim(self) -> Claim:
        return self._claim

    @cached_property
    def _claim(self) -> Claim:
        day, aggregator = self.day, self.case.aggregator
        sales = self.by_period("market", [f"{product}_mw" for product in PRODUCTS])
        prices = self.by_period("market", [f"{product}_price" for product in PRODUCTS])
        names = pd.Index([unit.name for unit in aggregator.units], name="unit")
        p_mw, q_mvar = self.by_check("schedule", names, ["p_mw", "q_mvar"])
        (stored,) = self.by_check("schedule", names, ["stored_mwh"], may_be_empty=True)
        missed = {}
        if self.may_surprise and "missed_mwh" in self.cells("schedule", []):
            (given,) = self.by_check("schedule", names, ["missed_mwh"])
            missed = dict(zip(names, given[:, Scenario.NORMAL], strict=True))
        return Claim(
            profit=self.summary["profit"],
            start_state=self.state("start"),
            end_state=self.state("end"),
            aim=self.state("aim"),
            bids=self.bids(day, aggregator.reserve_need(day)),
            award=Award(**sales),
            prices=Prices(**{product: prices[f"{product}_price"] for product in PRODUCTS}),
            schedule=Schedule(
                day=day,
                units=aggregator.units,
                p_mw=p_mw,
                stored_mwh=dict(zip(names, stored[:, Scenario.NORMAL], strict=True)),
                missed_mwh=missed,
            ),
            controls=self._controls(q_mvar) if self.summary["security_check"] else None,
        )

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

    def payoffs(self, name: str, sample: str) -> Payoffs:
        """Those of stress.csv, or of one sample of realisations.csv."""
        path, kinds = self.directory / f"{name}.csv", PAYOFF_COLUMNS
        needed = [column for column in kinds if column != "missed_mwh"]  # older ones have none
        cells = self.cells(name, [*needed, *["sample"] * (name != "stress")])
        cells = cells if "missed_mwh" in cells else cells.assign(missed_mwh="0")
        table = typed(cells if name == "stress" else cells[cells["sample"] == sample], kinds, path)
        possible = (table["weight"] > 0) & table["profit"].notna()
        possible &= (table[["cut_mwh", "missed_mwh"]] >= 0).all(axis=1)
        if table.empty or not possible.all() or table["realisation"].duplicated().any():
            raise bad_input(path, "", f"these are not the rows of a {sample} sample", RESTORE)
        return Payoffs(sample=sample, table=table)

    def table(self, name: str) -> pd.DataFrame:
        """A table that has been verified, with its numbers as they were written."""
        path = self.directory / f"{name}.csv"
        return pd.read_csv(path, float_precision="round_trip", encoding="utf-8-sig")


def _day_summary(path: Path) -> dict[str, Any]:
    summary = read_summary(path)
    if "kind" in summary:
        fault = "this folder holds a run of several results"
        raise bad_input(path, "kind", fault, "Name the folder of one day, which has a bids.csv")
    require_keys(summary, DAY_KINDS, path)
    return summary
