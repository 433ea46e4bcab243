"""What a report shows, read from a folder alone or taken from a result."""

import math
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import attrs
import pandas as pd

from derbid.grid.errors import InputError, Problem, bad_input
from derbid.simulations.playing.record import FAILED, PENDING
from derbid.simulations.report.schema import check_summary, read_table
from derbid.simulations.results.result import Result
from derbid.simulations.results.summary import SUMMARY, read_summary
from derbid.simulations.results.tables import RESTORE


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
        if self.kind == "days" or self.played["day"].nunique() > 1:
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
