"""What a run keeps of its days: a folder for each on disk, and a row for each in memory."""

import datetime
import hashlib
import json
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from derbid.agents.trading.assessment import Payoffs, paired_figures
from derbid.algorithms import SolverError
from derbid.algorithms.solvers.runtime import Workers, pick_solver
from derbid.grid import InputError
from derbid.market import Day
from derbid.market.tables import Tabular, frame
from derbid.simulations.audit.day import verify_saved
from derbid.simulations.audit.samples import stressed
from derbid.simulations.case import SOLE, Case
from derbid.simulations.day.pipeline import Eve
from derbid.simulations.results.files import (
    RESULT_FILES,
    SUMMARY,
    check_writable,
    read_summary,
    reinstate,
    withdraw,
    write_folder,
    write_run,
)
from derbid.simulations.results.market import KIND, aggregator_table, joint_settlement
from derbid.simulations.results.result import outcome_of
from derbid.simulations.results.saved import Editions, SavedResult
from derbid.simulations.results.totals import TOTALS
from derbid.simulations.runs.facts import knew, run_facts
from derbid.simulations.runs.foresight import Foresights
from derbid.simulations.runs.periods import PeriodTable
from derbid.simulations.terms import ENDINGS, FAILED, PENDING, number

_DAY_FILES = (*RESULT_FILES, "cuts.csv", "settlement.csv")
_TOTALS = ["profit", "regret", "regret_bound"]
_FLAGS = ("bound_proven", "firm", "ac_secure")
_FIGURES = (
    "profit",
    "planned_profit",
    "status",
    "gap",
    "bound_proven",
    "cut_mwh",
    "missed_mwh",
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
    tables: Mapping[str, Tabular]
    eve: Eve


class Record:
    """One aggregator's days. Without a `directory`, only their rows are kept."""

    def __init__(
        self,
        case: Case,
        strategy: str,
        days: Sequence[Day],
        directory: Path | None,
        progress: Callable[[str], None] | None,
        aggregator: str = SOLE,
    ) -> None:
        self.errors: dict[datetime.date | None, BaseException] = {}
        self.stressed: dict[datetime.date | None, Payoffs] = {}
        self.settled: dict[datetime.date | None, pd.DataFrame] = {}
        self._case, self.strategy, self._directory = case, strategy, directory
        self._progress, self._aggregator, self._editions = progress, aggregator, Editions(case)
        self._rows = {day.date: day_row({"status": PENDING}) for day in days}
        self.days, self.foresights = days, Foresights()
        self._periods = PeriodTable(case.members[aggregator])
        self._refused: set[tuple[datetime.date | None, str]] = set()
        if directory is not None and len(days) > 1:
            check_writable(directory, [SUMMARY, "days.csv", "periods.csv"])
        for day in days:
            if (folder := self._folder(day)) is not None:
                check_writable(folder, _DAY_FILES)

    def holds(self, day: Day) -> bool:
        """Whether the day has a folder that no step of this run has written."""
        if (folder := self._folder(day)) is None or self._rows[day.date]["status"] != PENDING:
            return False
        if len(self._rows) > 1:
            reinstate(folder)
        return (folder / SUMMARY).exists()

    def saved(self, day: Day, inputs: str) -> Finished | None:
        """The day from its folder, if that was played with these inputs and still verifies."""
        if (folder := self._folder(day)) is None or (day.date, inputs) in self._refused:
            return None
        with suppress(InputError, SolverError):  # it is another case's, or damaged
            summary = read_summary(folder / SUMMARY)
            if (summary.get("inputs"), summary.get("digest")) == (inputs, _digest(summary)):
                saved = SavedResult(self._editions, folder)
                if verify_saved(saved, Workers(pick_solver(summary["solver"]))):
                    tables = {"settlement": saved.table("settlement")} if self._of_several else {}
                    if (payoffs := stressed(saved)) is not None:
                        tables["stress"] = payoffs.table
                    outcome = outcome_of(
                        saved.claim(), summary["planned_profit"], summary["status"]
                    )
                    return Finished(summary=summary, tables=tables, eve=Eve.after(outcome))
        self._refused.add((day.date, inputs))
        self._say(day, "its inputs or its saved files have changed, so it is played again")
        return None

    def keep(self, day: Day, result: Finished) -> None:
        self._note(day, result)
        self._enter(day, day_row(result.summary), "kept from an earlier run")

    def finish(self, day: Day, inputs: str, result: Finished | BaseException) -> None:
        if isinstance(result, BaseException):
            self.errors[day.date] = result
            self.stressed.pop(day.date, None)
            if (folder := self._folder(day)) is not None:
                withdraw(folder)
            reason = " ".join(f"{type(result).__name__}: {result}".split())
            self._enter(day, day_row({"status": FAILED}, reason), f"failed: {reason}")
            return
        summary = result.summary
        self._note(day, result)
        if (folder := self._folder(day)) is not None:
            write_folder(
                folder, summary | {"inputs": inputs, "digest": _digest(summary)}, result.tables
            )
            if len(self._rows) > 1:
                self._periods.note(day, result.tables)
        ending = "" if summary["status"] == "converged" else f", {ENDINGS[summary['status']]}"
        said = f"profit {number(summary['profit'])} after {summary['seconds']:.1f} s{ending}"
        self._enter(day, day_row(summary), " ".join([said + ".", *summary["notes"]]))

    def table(self) -> pd.DataFrame:
        """The table of days.csv."""
        return day_table({str(date or ""): row for date, row in self._rows.items()})

    def save(self) -> None:
        """Write days.csv, unless the folder is a single day's."""
        if self._directory is not None and len(self._rows) > 1:
            own = self._case.members[self._aggregator]
            named = {"aggregator": self._aggregator} if self._of_several else {}
            folders = [(day, self._directory / str(day.date)) for day in self.played]
            periods = {"periods": self._periods.rows(folders)} if folders else {}
            facts = {"strategy": self.strategy, "knew": knew(own), **run_facts(own, self.days)}
            facts |= self.foresight()
            write_run(own, self._directory, "days", self.table(), periods, **facts, **named)

    def prepare(self) -> None:
        """Find the `foresight` beforehand, as it will be if no day fails."""
        if (own := self._case.members[self._aggregator]).iso.price_profiles:
            with suppress(Exception):  # the day that is at fault will report it
                self.foresights.of(own, self.days, self.days)

    def foresight(self) -> dict[str, Any]:
        """The summary's entries on perfect foresight, once a run on given prices is over."""
        own, played = self._case.members[self._aggregator], self.played
        if not (own.iso.price_profiles and played) or len(played) + len(self.errors) < len(
            self.days
        ):
            return {}
        earned = math.fsum(self._rows[day.date]["profit"] for day in played)
        return self.foresights.of(own, self.days, played).entries(earned)

    @property
    def played(self) -> list[Day]:
        """The days that have a result."""
        return [d for d in self.days if self._rows[d.date]["status"] not in (PENDING, FAILED)]

    @property
    def _of_several(self) -> bool:
        return bool(self._case.aggregators)

    def _note(self, day: Day, result: Finished) -> None:
        self.errors.pop(day.date, None)
        if "stress" in result.tables:
            sample = result.summary["stress"]["sample"]
            self.stressed[day.date] = Payoffs(sample=sample, table=frame(result.tables["stress"]))
        if self._of_several and "settlement" in result.tables:
            self.settled[day.date] = frame(result.tables["settlement"])

    def _folder(self, day: Day) -> Path | None:
        if self._directory is None or len(self._rows) == 1:
            return self._directory
        return self._directory / str(day.date)

    def _enter(self, day: Day, row: dict[str, Any], message: str) -> None:
        self._rows[day.date] = row
        self._say(day, message)

    def _say(self, day: Day, message: str) -> None:
        if self._progress is not None:
            who = f"{self._aggregator} ({self.strategy})" if self._of_several else self.strategy
            self._progress(f"{who}{f' on {day.date}' if day.date else ''}: {message}")


class Ledger:
    """A run's records. Of several aggregators each has a folder, beside the market's own tables."""

    def __init__(
        self,
        case: Case,
        strategies: Mapping[str, str],
        days: Sequence[Day],
        directory: Path | None,
        progress: Callable[[str], None] | None,
    ) -> None:
        self._case, self._directory, several = case, directory, bool(case.aggregators)
        self._dates = [day.date for day in days]
        if directory is not None and several:
            check_writable(directory, [SUMMARY, f"{KIND}.csv", "settlement.csv"])
        self.records = {
            name: Record(
                case, strategy, days, directory and directory / (name * several), progress, name
            )
            for name, strategy in strategies.items()
        }

    @property
    def errors(self) -> list[BaseException]:
        own = (record.errors.get(date) for date in self._dates for record in self.records.values())
        return [error for error in own if error is not None]

    def prepare(self) -> None:
        for record in self.records.values():
            record.prepare()

    def holds(self, day: Day) -> bool:
        return all(record.holds(day) for record in self.records.values())

    def resume(self, day: Day, inputs: str) -> dict[str, Eve] | None:
        """Take the day from its folders, if all of them stand."""
        kept = {}
        for name, record in self.records.items():
            if (saved := record.saved(day, inputs)) is None:
                return None
            kept[name] = saved
        for name, result in kept.items():
            self.records[name].keep(day, result)
        return {name: result.eve for name, result in kept.items()}

    def finish(self, day: Day, inputs: str, results: Mapping[str, Finished | Exception]) -> None:
        for name, result in results.items():
            self.records[name].finish(day, inputs, result)

    def table(self) -> pd.DataFrame:
        """A row for each day, and for each of several aggregators."""
        if not self._case.aggregators:
            return self.records[SOLE].table()
        tables = {(name, each.strategy): each.table() for name, each in self.records.items()}
        table = pd.concat(tables, names=["aggregator", "strategy"]).reset_index([0, 1])
        return table.reset_index(drop=True)

    def payoffs(self) -> dict[tuple[str, str], Payoffs]:
        """Those of the days that were stressed, by aggregator and date."""
        own = (
            (name, *each)
            for name, record in self.records.items()
            for each in record.stressed.items()
        )
        return {(name, str(date or "")): payoffs for name, date, payoffs in own}

    def save(self, tables: Mapping[str, pd.DataFrame] | None = None, **figures: object) -> None:
        """Write the run's own files. A market may have further `tables` and `figures`."""
        for record in self.records.values():
            record.save()
        if self._directory is None or not self._case.aggregators:
            return
        totals = total_table({n: (each.strategy, each.table()) for n, each in self.records.items()})
        records = self.records.values()
        days = [
            joint_settlement([each.settled[date] for each in records]).assign(day=str(date or ""))
            for date in self._dates
            if all(date in each.settled for each in records)
        ]
        more = {"settlement": pd.concat(days).set_index("day").reset_index()} if days else {}
        more |= dict(tables or {})
        write_run(
            self._case,
            self._directory,
            KIND,
            totals,
            more,
            aggregators=list(self.records),
            **figures,
        )


def day_row(summary: Mapping[str, Any], error: str = "") -> dict[str, Any]:
    judged = [key for key in _TOTALS[1:] if key in summary]
    figures = {key: summary.get(key) for key in (*_FIGURES, *judged)}
    totals = summary.get("totals") or {}
    figures |= {"error": error} | {key: totals.get(key) for key in TOTALS}
    return {k: math.nan if v is None else v for k, v in figures.items()}


def day_table(rows: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """The table of days.csv, from each `day_row` by its date."""
    table = pd.DataFrame([{"day": date, **row} for date, row in rows.items()])
    return table.astype(dict.fromkeys(_FLAGS, "boolean"))


def total_table(days: Mapping[str, tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    """The table of aggregators.csv, from each one's strategy and days."""
    return aggregator_table(
        {
            name: {"strategy": strategy, **table.filter(_TOTALS).sum(skipna=False)}
            for name, (strategy, table) in days.items()
        }
    )


def compared(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The table of comparison.csv, from the days of each strategy."""
    own = {name: table.drop(columns="strategy", errors="ignore") for name, table in tables.items()}
    return pd.concat(own, names=["strategy"]).reset_index(0).reset_index(drop=True)


def with_leads(
    table: pd.DataFrame, runs: Mapping[str, Mapping[tuple[str, str], Payoffs]], confidence: float
) -> pd.DataFrame:
    """A comparison with its `paired_figures`, from each strategy's `Ledger.payoffs`."""
    named, parts = "aggregator" in table, []
    for aggregator in table["aggregator"].unique() if named else [SOLE]:
        own = {
            strategy: {day: x for (name, day), x in sorted(run.items()) if name == aggregator}
            for strategy, run in runs.items()
        }
        parts.append(paired_figures(own, confidence).assign(aggregator=aggregator))
    paired, keys = pd.concat(parts), ["strategy", "day", *["aggregator"] * named]
    return table.merge(paired if named else paired.drop(columns="aggregator"), "left", keys)


def _digest(summary: Mapping[str, Any]) -> str:
    """Of a day's own entries, since `verify` cannot tell if one such as its bound was changed."""
    own = {
        key: x for key, x in summary.items() if key not in ("inputs", "digest", "files", "stress")
    }
    return hashlib.sha256(json.dumps(own, sort_keys=True).encode()).hexdigest()
