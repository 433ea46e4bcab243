"""What a report shows, read from a folder alone or taken from a result."""

import datetime
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import takewhile
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import attrs
import pandas as pd

from derbid.grid.validation import InputError, Problem, bad_input
from derbid.market.products import PRODUCTS
from derbid.simulations.report.layouts import check_summary, read_table
from derbid.simulations.results.files import RESTORE, SUMMARY, read_summary
from derbid.simulations.results.market import PlayedMarket
from derbid.simulations.results.result import Result
from derbid.simulations.results.totals import MONEY
from derbid.simulations.runs.equilibrium import Equilibrium
from derbid.simulations.terms import FAILED, PENDING, clock_times, strategy_name

_REGRETS = ("regret", "regret_bound")
_OF_DAYS = ("days", "comparison", "aggregators", "markets")


class MissingDataError(InputError):
    """A file that a figure needs is not in the folder. The rest of a report does without it."""


class NothingToDrawError(InputError):
    """A figure does not apply, as that of stored energy where there is no storage."""


def nothing_to_draw(fault: str) -> NothingToDrawError:
    return NothingToDrawError(Problem(field="source", fault=fault, fix="Choose another figure"))


@attrs.frozen(kw_only=True, eq=False)
class Shown:
    """One day's result, or a run of several. Tables are read when they are first asked for.

    Attributes:
        parts: The results that it consists of by their names, as far as they are in memory.
    """

    summary: Mapping[str, Any]
    directory: Path | None = None
    tables: dict[str, pd.DataFrame] = attrs.field(factory=dict)
    parts: dict[str, "Shown"] = attrs.field(factory=dict)

    @cached_property
    def kind(self) -> str:
        """That of the summary, or "day". A comparison with several aggregators is "markets"."""
        kind = str(self.summary.get("kind", "day"))
        return "markets" if kind == "comparison" and "aggregator" in self.table(kind) else kind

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
        return self.kind in _OF_DAYS and self.played["day"].nunique() > 1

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

    def label(self, strategy: str) -> str:
        """A strategy as it is shown, unless another one has that name."""
        label = strategy_name(strategy, self.market_kind)
        return strategy if label in self.summary.get("strategies", ()) else label

    @cached_property
    def played(self) -> pd.DataFrame:
        """A row for each `strategy` and day.

        In one market, each aggregator takes a strategy's place. Where markets are compared, a
        strategy's row is for all of its aggregators together.
        """
        if self.kind not in _OF_DAYS:
            raise nothing_to_draw("this figure is for a comparison, or for many days")
        if self.kind == "aggregators":
            rows = self.table("aggregators").set_index("aggregator")["profit"]
            own = [self._days_of(str(name), profit) for name, profit in rows.items()]
            return pd.concat(own, ignore_index=True)
        if self.kind == "markets":
            table = _together(self.table("comparison"))
        elif "strategy" not in (table := self.table(self.kind)):
            table = table.assign(strategy=self.summary["strategy"])
        return table.assign(strategy=table["strategy"].map(self.label))

    @cached_property
    def results(self) -> dict[str, "Shown"]:
        """The results of a single day by their names: this one, or those that it consists of."""
        if self.kind == "day":
            return {self.label(str(self.summary.get("strategy", self.summary["case"]))): self}
        if self.kind == "study":
            rows = self.table("study").set_index("case")["profit"]
            return {str(name): self.part(str(name), profit) for name, profit in rows.items()}
        if self.kind not in _OF_DAYS or self.kind == "days" or self.has_many_days:
            raise nothing_to_draw("this figure is for a single day")
        if not (parts := self.finished):
            raise nothing_to_draw("no strategy has a result")
        if self.kind != "markets":
            return parts
        return {f"{s}: {n}": day for s, each in parts.items() for n, day in each.results.items()}

    @cached_property
    def finished(self) -> dict[str, "Shown"]:
        """By its name in `played`, the own result of each strategy that lacks no day."""
        totals = self.played.groupby("strategy", sort=False)["profit"].agg(total).dropna()
        if self.kind == "days":
            return dict.fromkeys(totals.index, self)
        saved = {self.label(name): name for name in self.summary.get("strategies", ())}
        return {str(n): self.part(saved.get(str(n), str(n)), x) for n, x in totals.items()}

    def part(self, name: str, profit: float) -> "Shown":
        """The result in a case's, a strategy's or an aggregator's folder, with this `profit`."""
        if name in self.parts:
            return self.parts[name]
        if self.directory is None:
            fault, fix = "this figure needs more than the table", "Give the folder of the run"
            raise MissingDataError(Problem(field="source", fault=fault, fix=fix))
        key = {"study": "cases", "aggregators": "aggregators"}.get(self.kind, "strategies")
        folder = name if key == "aggregators" else self.summary[key].get(name)
        if not isinstance(folder, str) or folder in ("", "..") or Path(folder).name != folder:
            raise bad_input(self.directory / SUMMARY, key, f"{name} has no folder", RESTORE)
        part = read(self.directory / folder)
        if not (math.isnan(profit) or math.isclose(part.profit, profit, abs_tol=1e-6)):
            fault = f"it is not that of {self.summary['kind']}.csv, so the folder is another run's"
            raise bad_input(self.directory / folder / SUMMARY, "profit", fault, RESTORE)
        return self.parts.setdefault(name, part)

    @property
    def profit(self) -> float:
        """NaN if a day has no result."""
        return total(self.played["profit"]) if self.kind in _OF_DAYS else self.summary["profit"]

    def _days_of(self, aggregator: str, profit: float) -> pd.DataFrame:
        """A single day that failed leaves no folder of its own, or an earlier run's."""
        of_days = self.directory is not None and (self.directory / aggregator / "days.csv").exists()
        if math.isnan(profit) and not of_days:
            return _rows([{"status": FAILED, "error": "it has no result"}]).assign(
                strategy=aggregator
            )
        own = self.part(aggregator, profit)
        rows = _rows([own.summary]) if own.kind == "day" else own.played
        return rows.assign(strategy=aggregator)

    def _read(self, name: str) -> pd.DataFrame:
        path = (self.directory or Path()) / name
        listed = name in self.summary.get("files", [name])  # else it is not this result's
        if self.directory is None or not listed or not path.exists():
            fault, fix = "the result has no such file", "Run the case again to get it"
            raise MissingDataError(Problem(file=str(path), field="", fault=fault, fix=fix))
        table = read_table(path, self.summary["keys"] if name == "sweep.csv" else ())
        if "period" not in table or table.empty or name == "cuts.csv":
            return table
        periods = len(table if name == "market.csv" else self.table("market"))
        if set(table["period"]) != set(range(1, periods + 1)):
            raise bad_input(path, "period", f"these are not the periods 1 to {periods}", RESTORE)
        return table.astype({"period": int}).sort_values("period", kind="stable")


def total(values: "pd.Series[float]") -> float:
    """The sum, or NaN if any value is missing."""
    return float(values.sum(skipna=False))


def _rows(days: list[Mapping[str, Any]]) -> pd.DataFrame:
    """Those of days.csv, from the days' summaries."""
    given = pd.DataFrame(days)
    numbers = ["profit", "planned_profit", "gap", "cut_mwh", *given.filter(_REGRETS)]
    kinds = dict.fromkeys(("day", "status", "error"), "object") | dict.fromkeys(numbers, "float")
    kinds |= {"firm": "boolean", "ac_secure": "boolean"}
    return given.reindex(columns=list(kinds)).astype(kinds).fillna({"day": "", "error": ""})


def _together(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each strategy and day, from those of its aggregators. Regrets have no sum."""
    keys = ["strategy", "day"]
    groups = rows.groupby(keys, sort=False)
    money = list(rows.filter(["profit", "planned_profit", "cut_mwh", *MONEY]))
    sums = groups[money].sum(min_count=rows["aggregator"].nunique())
    rank = rows["status"].map({FAILED: 0, PENDING: 1, "converged": 3}).fillna(2)
    worst = rows.assign(rank=rank).sort_values("rank", kind="stable").groupby(keys)
    flags = groups[["firm", "ac_secure"]].min()
    return sums.join(flags).join(worst[["status", "error"]].first()).reset_index()


Source: TypeAlias = Result | PlayedMarket | Equilibrium | pd.DataFrame | Shown | str | PathLike[str]


def read(source: Source) -> Shown:
    if isinstance(source, Shown):
        return source
    if isinstance(source, Result):
        return Shown(summary=source.summary(), tables=source.tables())
    if isinstance(source, PlayedMarket | Equilibrium):
        return of_market(source, read)
    if isinstance(source, pd.DataFrame):
        return _of_table(source)
    path = Path(source) / SUMMARY
    summary = read_summary(path)
    check_summary(summary, path)
    return Shown(summary=summary, directory=Path(source))


def of_bids(result: Result) -> Shown:
    """A result with only its bids and awards, as some other tables take a solver."""
    tables = {"bids": result.bids.to_frame(), "market": result.market_table()}
    return Shown(summary=result.figures(), tables=tables)


def of_market(
    source: PlayedMarket | Equilibrium, of_day: Callable[[Result], Shown] = of_bids
) -> Shown:
    days = source.days if isinstance(source, Equilibrium) else [source]
    summary, tables = days[0].summary(), {"aggregators": source.table}
    if isinstance(source, Equilibrium):
        summary |= {"status": source.status, "tolerance": source.tolerance}
        search = {"rounds": source.rounds, "starts": source.starts, "conduct": source.conduct}
        tables |= {name: table for name, table in search.items() if len(table)}

    def own(name: str) -> Shown:
        if len(days) == 1:
            return of_day(days[0][name])
        rows = _rows([day[name].figures() for day in days])
        return Shown(summary=summary | {"kind": "days", "strategy": name}, tables={"days": rows})

    return Shown(summary=summary, tables=tables, parts={name: own(name) for name in days[0]})


def _of_table(table: pd.DataFrame) -> Shown:
    """What `simulate`, `compare` or `sweep` returned. Its `attrs` say what its columns do not."""
    known = {str(key): value for key, value in table.attrs.items()}
    if "folder" in table and "profit" in table:  # the swept keys come before the profit
        keys = list(takewhile(lambda name: name != "profit", table))
        summary = {"case": "", **known, "kind": "sweep", "keys": keys}
        return Shown(summary=summary, tables={"sweep": table.reset_index(drop=True)})
    if missing := [name for name in ("day", "profit", "planned_profit") if name not in table]:
        fix = "Give the table of simulate, compare or sweep"
        raise bad_input("", "source", f"the table has no column {missing[0]}", fix)
    if table.empty:
        raise nothing_to_draw("the table has no rows")
    summary = {"case": "", "strategy": "profit", **known, "kind": "comparison"}
    if "aggregator" in table and not table.duplicated(["aggregator", "day"]).any():
        table = table.assign(strategy=table["aggregator"]).drop(columns="aggregator")
    return Shown(summary=summary, tables={"comparison": table})
