"""What a report shows, read from a folder alone or taken from a result."""

import datetime
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
import pandas as pd

from derbid.grid.validation import InputError, Problem, bad_input
from derbid.market import Scenario
from derbid.market.bids import BID_TERMS
from derbid.market.ensemble import Sample
from derbid.market.products import PRODUCTS
from derbid.simulations.results.files import (
    DAY_KINDS,
    NUMBER,
    NUMBER_OR_NULL,
    RESTORE,
    SUMMARY,
    Kinds,
    as_number,
    from_text,
    read_cells,
    read_summary,
    require_keys,
)
from derbid.simulations.results.result import Result
from derbid.simulations.runs.record import FAILED, PENDING
from derbid.simulations.runs.stress import PAIRED_COLUMNS
from derbid.simulations.terms import clock_times

PARTS = (*PRODUCTS, "reactive_cost", "profit")


class Layout(NamedTuple):
    """Columns, with spaces between them.

    Attributes:
        keys: Each combination of their values has exactly one row.
        optional: Numbers that may be empty.
        flags: True, False or empty.
        extra: Numbers that may be empty, and that only some such tables have, all together.
    """

    keys: str = ""
    numbers: str = ""
    optional: str = ""
    text: str = ""
    flags: str = ""
    extra: str = ""


_SALES = "energy_mw up_mw down_mw"
_DAYS = Layout("day", "", "profit planned_profit gap cut_mwh", "status error", "firm ac_secure")
_LAYOUTS = {
    "market": Layout("period", f"{_SALES} energy_price up_price down_price"),
    "bids": Layout("period", " ".join(BID_TERMS)),
    "sales": Layout("period unit", _SALES, text="kind"),
    "schedule": Layout("period scenario unit", optional="stored_mwh"),
    "controls": Layout("period scenario device", "setting"),
    "voltages": Layout("period scenario bus", "linear_pu", "ac_pu"),
    "voltage_limits": Layout("period scenario bus", "min_pu max_pu"),
    "currents": Layout("period scenario line", "linear_mva", "ac_mva limit_mva"),
    "binding": Layout("", "checks", "profit_per_unit", "limit element periods"),
    "price_curves": Layout("", "period from_mw to_mw price", text="product"),
    "iterations": Layout("", "seconds", "profit bound"),
    "cuts": Layout("", "period awarded_mw delivered_mw charge", text="product reason"),
    "bid_curves": Layout("period step", "from_mw to_mw price"),
    "stress": Layout("", "weight profit"),
    "realisations": Layout("", "weight profit", text="sample"),
    "candidates": Layout("candidate", "mean cvar", "standard_error", flags="chosen"),
    "days": _DAYS,
    "comparison": _DAYS._replace(keys="strategy day", extra=" ".join(PAIRED_COLUMNS)),
    "study": Layout("case", "profit down_mwh", "voltage_error", "status"),
}
_NEVER_EMPTY = (
    *("market", "bids", "sales", "schedule", "days", "comparison", "study"),
    *("bid_curves", "stress", "realisations", "candidates"),
)
_PATTERNS = {
    "scenario": "|".join(scenario.label for scenario in Scenario),
    "product": "|".join(PRODUCTS),
    "status": "[a-z_]+",
    "sample": "|".join(Sample),
    "day": r"(\d{4}-\d\d-\d\d)?",  # which sorts as text
}
_FLAGS = {"true": True, "false": False, "": None}

_REQUIRED: dict[str | None, Kinds] = {
    None: {"status": (str,), **DAY_KINDS, "seconds": NUMBER, "breakdown": (dict,)},
    "days": {"strategy": (str,)},
    "comparison": {"strategies": (dict,)},
    "study": {"cases": (dict,)},
}
_OPTIONAL = {
    **dict.fromkeys(("files", "notes", "warnings", "products", "defaults"), (list,)),
    **dict.fromkeys(("bound_proven", "ac_corrected", "firm", "optimistic"), (bool,)),
    "has_feeder": (bool,),
    "market_kind": (str,),
    "starts": (list, type(None)),
    "optimistic_profit": NUMBER_OR_NULL,
    "ac_secure": (bool, type(None)),
    "planned_profit": NUMBER_OR_NULL,
    "uncertainty": (dict, type(None)),
    "stress": (dict,),
}


def check_summary(summary: Mapping[str, Any], path: Path) -> None:
    kind = summary.get("kind")
    if kind not in list(_REQUIRED):
        raise bad_input(path, "kind", f"{kind!r} is unknown", "Upgrade derbid")
    given = {key: kinds for key, kinds in _OPTIONAL.items() if key in summary}
    require_keys(summary, {"case": (str,), **_REQUIRED[kind], **given}, path)
    if not all(isinstance(name, str) for name in summary.get("files", ())):
        raise bad_input(path, "files", "it is no list of names", RESTORE)
    products = summary.get("products", PRODUCTS)
    if "energy" not in products or any(product not in PRODUCTS for product in products):
        raise bad_input(path, "products", "these are not the products of a market", RESTORE)
    if kind is None:
        for name, row in ({"total": None} | summary["breakdown"]).items():
            if not (isinstance(row, dict) and all(type(row.get(p)) in NUMBER for p in PARTS)):
                raise bad_input(path, f"breakdown.{name}", "a number is missing", RESTORE)


def read_table(path: Path) -> pd.DataFrame:
    """The columns that a report uses, with names as they were given and numbers as floats."""
    keys, numbers, optional, text, flags, extra = map(str.split, _LAYOUTS[path.stem])
    optional += extra if extra and extra[0] in read_cells(path, []) else []
    table = read_cells(path, columns := [*keys, *numbers, *optional, *text, *flags])[columns].copy()
    if table.empty and path.stem in _NEVER_EMPTY:
        raise bad_input(path, "", "it has no rows", RESTORE)
    for name in columns:
        cells = table[name]
        if name in (*numbers, *optional, "period"):
            table[name] = values = cells.map(as_number).astype(float)
            _require(path, cells, np.isfinite(values) | ((cells == "") & (name in optional)))
        elif name in flags:
            _require(path, cells, cells.str.lower().isin(_FLAGS))
            table[name] = cells.str.lower().map(_FLAGS).astype("boolean")
        elif name in _PATTERNS:
            _require(path, cells, cells.str.fullmatch(_PATTERNS[name]))
        else:
            table[name] = cells.map(from_text)
    if keys and (table.duplicated(keys).any() or len(table) != math.prod(table[keys].nunique())):
        raise bad_input(path, ", ".join(keys), "a row is missing or there twice", RESTORE)
    return table


def _require(path: Path, cells: "pd.Series[str]", possible: Any) -> None:
    for row in np.flatnonzero(~np.asarray(possible, dtype=bool)):
        fault = f"{cells.iloc[row]!r} is not possible here"
        raise bad_input(path, f"row {row + 2}, {cells.name}", fault, RESTORE)


class MissingDataError(InputError):
    """A file that a figure needs is not in the folder. The rest of a report does without it."""


class NothingToDrawError(InputError):
    """A figure does not apply, as that of stored energy where there is no storage."""


def nothing_to_draw(fault: str) -> NothingToDrawError:
    return NothingToDrawError(Problem(field="source", fault=fault, fix="Choose another figure"))


@attrs.frozen(kw_only=True, eq=False)
class Shown:
    """One day's result, or a run of several. Tables are read when they are first asked for."""

    summary: Mapping[str, Any]
    directory: Path | None = None
    tables: dict[str, pd.DataFrame] = attrs.field(factory=dict)

    @property
    def kind(self) -> str:
        """One of day, days, comparison and study."""
        return str(self.summary.get("kind", "day"))

    @property
    def currency(self) -> str:
        return str(self.summary.get("currency", "currency"))

    # A folder that does not say is from when every case had a network, a feeder and all products.
    @property
    def market_kind(self) -> str:
        return str(self.summary.get("market_kind", "network"))

    @property
    def has_feeder(self) -> bool:
        return bool(self.summary.get("has_feeder", True))

    @property
    def products(self) -> list[str]:
        """Those that are traded, energy first."""
        return [each.value for each in PRODUCTS if each in self.summary.get("products", PRODUCTS)]

    @property
    def reserves(self) -> list[str]:
        return self.products[1:]

    @property
    def has_many_days(self) -> bool:
        return self.kind in ("days", "comparison") and self.played["day"].nunique() > 1

    @cached_property
    def times(self) -> list[str] | None:
        """The clock time at which each period of a single day starts, if it is known."""
        if self.kind != "day":
            return next(iter(self.results.values())).times
        if (starts := self.summary.get("starts")) is None:
            return None
        if len(starts) == len(self.table("market")):
            with suppress(TypeError, ValueError):
                return clock_times([datetime.datetime.fromisoformat(start) for start in starts])
        path = (self.directory or Path()) / SUMMARY
        raise bad_input(path, "starts", "this is not a time for each period", RESTORE)

    def period_name(self, period: int) -> str:
        return f"period {period}" + ("" if self.times is None else f" ({self.times[period - 1]})")

    @property
    def bids(self) -> pd.DataFrame:
        """One day's bids beside their awards and prices, by period."""
        return self.rows("bids").merge(self.rows("market"), on="period").set_index("period")

    def has(self, name: str) -> bool:
        """Whether the result comes with this table."""
        return name in self.tables or f"{name}.csv" in self.summary.get("files", ())

    def table(self, name: str) -> pd.DataFrame:
        if name not in self.tables:
            self.tables[name] = self._read(f"{name}.csv")
        return self.tables[name]

    def rows(self, name: str) -> pd.DataFrame:
        """A table of one day that has something to draw."""
        if self.kind != "day":
            raise nothing_to_draw("this figure is for one result, and the folder has several")
        if (table := self.table(name)).empty:
            raise nothing_to_draw(f"{name}.csv has no rows")
        return table

    def checked(self, name: str) -> pd.DataFrame:
        """A table that only a day with a security check has."""
        if self.summary.get("security_check") is False:
            raise nothing_to_draw("there was no security check")
        return self.rows(name)

    @cached_property
    def played(self) -> pd.DataFrame:
        """A row for each strategy and day."""
        if self.kind not in ("days", "comparison"):
            raise nothing_to_draw("this figure is for a comparison, or for many days")
        table = self.table(self.kind)
        return table if "strategy" in table else table.assign(strategy=self.summary["strategy"])

    @cached_property
    def results(self) -> dict[str, "Shown"]:
        """The results of a single day by their names: this one, a study's or a comparison's."""
        if self.kind == "day":
            return {str(self.summary.get("strategy", self.summary["case"])): self}
        if self.kind == "study":
            return self._parts(self.table("study").set_index("case"), "cases")
        if self.kind == "days" or self.has_many_days:
            raise nothing_to_draw("this figure is for a single day")
        finished = self.played[~self.played["status"].isin([FAILED, PENDING])]
        if finished.empty:
            raise nothing_to_draw("no strategy has a result")
        return self._parts(finished.set_index("strategy"), "strategies")

    def _parts(self, rows: pd.DataFrame, key: str) -> dict[str, "Shown"]:
        directory, parts = self.directory or Path(), {}
        for name, profit in rows["profit"].items():
            folder = self.summary[key].get(name)
            if not isinstance(folder, str) or folder in ("", "..") or Path(folder).name != folder:
                raise bad_input(directory / SUMMARY, key, f"{name} has no folder", RESTORE)
            parts[str(name)] = part = read(directory / folder)
            if not math.isclose(part.summary.get("profit", math.nan), profit, abs_tol=1e-6):
                fault = f"it is not that of {self.kind}.csv, so the folder is another run's"
                raise bad_input(directory / folder / SUMMARY, "profit", fault, RESTORE)
        return parts

    def _read(self, name: str) -> pd.DataFrame:
        path = (self.directory or Path()) / name
        listed = name in self.summary.get("files", [name])  # else it is not this result's
        if self.directory is None or not listed or not path.exists():
            fault, fix = "the result has no such file", "Run the case again to get it"
            raise MissingDataError(Problem(file=str(path), field="", fault=fault, fix=fix))
        table = read_table(path)
        if "period" not in table or table.empty or name == "cuts.csv":
            return table
        periods = len(table if name == "market.csv" else self.table("market"))
        if set(table["period"]) != set(range(1, periods + 1)):
            raise bad_input(path, "period", f"these are not the periods 1 to {periods}", RESTORE)
        return table.astype({"period": int}).sort_values("period", kind="stable")


Source: TypeAlias = Result | Shown | str | PathLike[str]


def read(source: Source) -> Shown:
    if isinstance(source, Shown):
        return source
    if isinstance(source, Result):
        return Shown(summary=source.summary(), tables=source.tables())
    path = Path(source) / SUMMARY
    summary = read_summary(path)
    check_summary(summary, path)
    return Shown(summary=summary, directory=Path(source))
