"""What a run keeps of its days: a folder for each on disk, and a row for each in memory."""

import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from derbid.agents import Outcome
from derbid.grid import InputError
from derbid.market import Day
from derbid.simulations.case import Case
from derbid.simulations.results.files import (
    REPORT,
    RESULT_FILES,
    SUMMARY,
    check_writable,
    write_folder,
    write_run,
)
from derbid.simulations.results.result import outcome_of
from derbid.simulations.results.saved import SavedResult
from derbid.simulations.terms import ENDINGS, number

FAILED, PENDING = "failed", "pending"

_DAY_FILES = (*RESULT_FILES, "cuts.csv", "settlement.csv")
_FLAGS = ("bound_proven", "firm", "ac_secure")
_FIGURES = (
    "profit",
    "planned_profit",
    "status",
    "gap",
    "bound_proven",
    "cut_mwh",
    "firm",
    "ac_secure",
    "seconds",
)


class FailedDaysError(RuntimeError):
    """Some days have no result. It is raised once the others are played and saved.

    Attributes:
        table: What would have been returned. A failed day has no profit, and has its `error`.
        errors: The reason for each failure.
    """

    def __init__(self, table: pd.DataFrame, errors: Sequence[BaseException]) -> None:
        super().__init__(table, errors)
        self.table = table
        self.errors = tuple(errors)

    def __str__(self) -> str:
        failed = self.table[self.table["status"] == FAILED]
        return f"{len(failed)} of {len(self.table)} days failed. First: {failed['error'].iloc[0]}"


@attrs.frozen(kw_only=True, eq=False)
class Finished:
    """A played day, as it comes back from a worker that may share no disk with us."""

    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    outcome: Outcome


class Record:
    """One strategy's days. Without a `directory`, only their rows are kept."""

    def __init__(
        self,
        case: Case,
        strategy: str,
        days: Sequence[Day],
        directory: Path | None,
        progress: Callable[[str], None] | None,
    ) -> None:
        self.errors: list[BaseException] = []
        self.stressed: dict[datetime.date | None, pd.DataFrame] = {}
        self._case, self._strategy, self._directory = case, strategy, directory
        self._progress = progress
        self._rows = {day.date: _row({"status": PENDING}) for day in days}
        if directory is not None and len(days) > 1:
            check_writable(directory, [SUMMARY, "days.csv"])
        for day in days:
            if (folder := self._folder(day)) is not None:
                check_writable(folder, _DAY_FILES)

    def resume(self, day: Day, inputs: str) -> Outcome | None:
        """Take the day from its folder, if that is whole and was played with these inputs."""
        if (folder := self._folder(day)) is None or not (folder / SUMMARY).exists():
            return None
        try:
            saved = SavedResult(self._case, folder)
            tables = set(saved.summary["files"]) - {REPORT}
            whole = all((folder / name).is_file() for name in tables)
            if whole and saved.summary.get("inputs") == inputs:
                outcome = outcome_of(saved.claim(), saved.summary["planned_profit"])
                if "stress" in saved.summary:
                    self.stressed[day.date] = pd.read_csv(
                        folder / "stress.csv", float_precision="round_trip"
                    )
                self._enter(day, _row(saved.summary), "kept from an earlier run")
                return outcome
        except (InputError, KeyError, ValueError):
            pass  # it is another case's, or damaged
        self._say(day, "its inputs or its saved files have changed, so it is played again")
        return None

    def finish(self, day: Day, inputs: str, result: Finished | BaseException) -> None:
        if isinstance(result, BaseException):
            self.errors.append(result)
            reason = " ".join(f"{type(result).__name__}: {result}".split())
            self._enter(day, _row({"status": FAILED}, reason), f"failed: {reason}")
            return
        summary = result.summary
        if "stress" in result.tables:
            self.stressed[day.date] = result.tables["stress"]
        if (folder := self._folder(day)) is not None:
            write_folder(folder, summary | {"inputs": inputs}, result.tables)
        ending = "" if summary["status"] == "converged" else f", {ENDINGS[summary['status']]}"
        said = f"profit {number(summary['profit'])} after {summary['seconds']:.1f} s{ending}"
        self._enter(day, _row(summary), " ".join([said + ".", *summary["notes"]]))

    def table(self) -> pd.DataFrame:
        """The table of days.csv."""
        rows = [{"day": str(date or "")} | row for date, row in self._rows.items()]
        return pd.DataFrame(rows).astype(dict.fromkeys(_FLAGS, "boolean"))

    def save(self) -> None:
        """Write days.csv, unless the folder is a single day's."""
        if self._directory is not None and len(self._rows) > 1:
            write_run(self._case, self._directory, "days", self.table(), strategy=self._strategy)

    def _folder(self, day: Day) -> Path | None:
        if self._directory is None or len(self._rows) == 1:
            return self._directory
        return self._directory / str(day.date)

    def _enter(self, day: Day, row: dict[str, Any], message: str) -> None:
        self._rows[day.date] = row
        self._say(day, message)

    def _say(self, day: Day, message: str) -> None:
        if self._progress is not None:
            self._progress(f"{self._strategy}{f' on {day.date}' if day.date else ''}: {message}")


def _row(summary: Mapping[str, Any], error: str = "") -> dict[str, Any]:
    figures = {key: summary.get(key) for key in _FIGURES}
    return {k: math.nan if v is None else v for k, v in figures.items()} | {"error": error}
