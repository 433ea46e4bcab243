"""Checking the days of one aggregator, or of a market of several, in their order."""

from bisect import bisect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from derbid.agents.per_unit import Base
from derbid.agents.trading.assessment import Payoffs
from derbid.grid.validation import bad_input, listing
from derbid.market import Day
from derbid.market.risk import RISK
from derbid.market.terms import RULES
from derbid.simulations.audit.copies import entry_faults, table_faults, value_faults
from derbid.simulations.audit.market import joint_failures
from derbid.simulations.audit.midnights import Delivered, run_faults
from derbid.simulations.audit.samples import stressed
from derbid.simulations.case import SOLE, Case
from derbid.simulations.results.files import (
    NUMBER,
    SUMMARY,
    as_number,
    dated_folders,
    from_text,
    read_cells,
    read_summary,
)
from derbid.simulations.results.market import KIND, joint_settlement, market_figures
from derbid.simulations.results.saved import SavedResult
from derbid.simulations.results.stressed import STRESS_DAYS, Totals
from derbid.simulations.runs import record
from derbid.simulations.runs.auditing.equilibria import equilibrium_faults, regret_failures
from derbid.simulations.runs.auditing.findings import Audit
from derbid.simulations.runs.diagonalisation import (
    INTERRUPTED,
)
from derbid.simulations.runs.facts import run_facts
from derbid.simulations.runs.periods import PeriodTable
from derbid.simulations.terms import FAILED, PENDING

_OF_EVERY_DAY = ("rules", "security_check", "forecast_only")  # alike in all days of a run


class SavedDays:
    """The folder of one aggregator: a run of days, a single day, or nothing if that day failed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.summary = read_summary(folder / SUMMARY) if (folder / SUMMARY).exists() else {}
        self.rows: dict[str, dict[str, Any]] = {}
        self.last: Delivered | None = None
        self.statuses: dict[str, str] = {}
        if self.several:
            listed = read_cells(folder / "days.csv", ["day", "status"])
            self.statuses = dict(zip(listed["day"], listed["status"], strict=True))
        elif self.summary:
            self.statuses = {str(self.summary.get("day") or ""): ""}

    @property
    def several(self) -> bool:
        return self.summary.get("kind") == "days"

    def of(self, date: str) -> Path:
        return self.folder / date if self.several else self.folder

    def has(self, date: str) -> bool:
        return self.statuses.get(date, FAILED) not in (FAILED, PENDING)

    def table(self) -> pd.DataFrame:
        return record.day_table(self.rows).drop(columns="error")


class RunAudit:
    """The days of one aggregator, or of a market of several, checked in their order."""

    def __init__(self, audit: Audit, folder: Path, dates: Sequence[str] = ("",)) -> None:
        self._audit, self._folder, case = audit, folder, audit.editions.case
        top = SavedDays(folder)
        self._market = top.summary if top.summary.get("kind") == KIND else None
        if self._market is None:
            self.members = {str(top.summary.get("aggregator", SOLE)): top}
        else:
            names = self._market.get("aggregators")
            if not isinstance(names, list) or sorted(names, key=str) != sorted(case.members):
                fault, fix = (
                    f"they are not {listing(case.members)}",
                    "Name the case that was played",
                )
                raise bad_input(folder / SUMMARY, "aggregators", fault, fix)
            self.members = {name: SavedDays(folder / name) for name in names}
        self.dates = sorted({d for own in self.members.values() for d in own.statuses} or dates)
        self.payoffs: dict[tuple[str, str], Payoffs] = {}
        self.confidence, self.restressed = RISK.confidence, False
        self._planned: dict[str, Day] = {}
        self._alike: dict[str, Any] = {}
        self._strategies: dict[str, object] = {}
        self._settlements: list[pd.DataFrame] = []
        self._conduct: dict[str, dict[str, float]] = {}

    def check(self) -> None:
        for date in self.dates:
            self._day(date)
        sound = not self._audit.failures  # or else every total would fail as well
        for name, own in self.members.items():
            if own.several:
                self._own_files(name, own, sound)
        if self._market is not None:
            self._audit.heading(self._folder, self._market, self._audit.editions.case)
            self._audit.fail(self._folder, self._market_faults(self._market) if sound else ())

    def table(self) -> pd.DataFrame:
        tables = {name: own.table() for name, own in self.members.items()}
        if self._market is None:
            return next(iter(tables.values()))
        return pd.concat(tables, names=["aggregator"]).reset_index(0).reset_index(drop=True)

    def _day(self, date: str) -> None:
        audit, days, bases = self._audit, dict[str, SavedResult](), []
        before = len(audit.failures)
        for name, own in self.members.items():
            if not own.has(date):
                self._unplayed(own, date)
                continue
            days[name] = saved = SavedResult(audit.editions, own.of(date))
            bases.append(audit.day(saved, own.folder).base)
            audit.fail(saved.directory, self._label_faults(name, date, saved))
            planned = self._plan(saved)[date]
            last = None if self._begins(own, planned) else own.last
            if own.several or "day" not in (self._market or {}):  # else it is one step of any run
                whole = (self._market or {}).get("status") != INTERRUPTED
                audit.fail(saved.directory, run_faults(saved, planned, last, whole), "state")
            own.last = Delivered(saved.day.date, saved.state("end"))
            own.rows[date] = record.day_row(saved.summary)
            if audit.stress and (payoffs := stressed(saved)) is not None:
                self.payoffs[name, date] = payoffs
                self.confidence = saved.summary["stress"]["confidence"]
                self.restressed |= "inputs" not in saved.summary
        if self._market is not None and days and len(audit.failures) == before:
            self._together(date, days, bases)

    def _plan(self, saved: SavedResult) -> Mapping[str, Day]:
        if not self._planned:
            case = saved.market
            days = case.run_of([case.day(date or None) for date in self.dates])
            self._planned = dict(zip(self.dates, days, strict=True))
        return self._planned

    def _begins(self, own: SavedDays, day: Day) -> bool:
        """Whether the units have started afresh since the last day that they delivered."""
        if own.last is None:
            return True
        between = self.dates[
            bisect(self.dates, str(own.last.date)) : bisect(self.dates, str(day.date))
        ]
        return any(joined.first for date in between if (joined := self._planned[date].midnights))

    def _unplayed(self, own: SavedDays, date: str) -> None:
        status, audit = own.statuses.get(date, FAILED), self._audit
        own.rows[date] = record.day_row({"status": status})
        if status == FAILED:
            said = f"{date or 'the day'} has no result, as it failed"
            audit.warnings.append(audit.placed(own.folder, said))

    def _label_faults(self, name: str, date: str, saved: SavedResult) -> Iterator[str]:
        summary = saved.summary
        if not saved.played:
            yield "the day was solved, not played in this run"
        yield from value_faults("day", summary.get("day"), date or None)
        yield from value_faults("aggregator", summary.get("aggregator", SOLE), name)
        strategy = self._strategies.setdefault(name, summary.get("strategy"))
        yield from value_faults("strategy", summary.get("strategy"), strategy)
        for key in _OF_EVERY_DAY:
            whose = f"{name}.{key}" if key == "security_check" else key
            if summary.get(key) != self._alike.setdefault(whose, summary.get(key)):
                yield f"{key} is not that of the run's other days"

    def _together(self, date: str, days: Mapping[str, SavedResult], bases: list[Base]) -> None:
        audit, finest = self._audit, min(bases, key=lambda base: base.mw)
        failures = list(joint_failures(days, finest, audit.workers.solver))
        if len(days) == len(self.members):
            paid = joint_settlement([saved.table("settlement") for saved in days.values()])
            self._settlements.append(paid.assign(day=date))
            profits = {name: saved.summary["profit"] for name, saved in days.items()}
            prices = next(iter(days.values())).claim().prices.energy
            self._conduct[date] = market_figures(sum(profits.values()), prices, paid)
            failures += regret_failures(self._folder, self._market or {}, days, bases)
        day = f"{date}, " * bool(date)
        audit.fail(self._folder, (attrs.evolve(f, message=day + f.message) for f in failures))

    def _own_files(self, name: str, own: SavedDays, sound: bool) -> None:
        audit, folder = self._audit, own.folder
        case = audit.editions.case.members.get(name) or audit.editions.case.sole()
        audit.heading(folder, own.summary, case)
        if pending := [date for date, status in own.statuses.items() if status == PENDING]:
            fault = f"the run has not played {listing(pending)}. Start it again, and it resumes"
            audit.fail(folder, [fault])
        for date in dated_folders(folder):
            if date not in pending and not own.has(date) and (folder / date / SUMMARY).exists():
                stray = f"{date} holds a result that is no part of this run"
                if self._alike.get("rules") is None:  # earlier releases left such folders
                    audit.warnings.append(audit.placed(folder, stray))
                else:
                    audit.fail(folder, [stray])
        if sound:
            audit.fail(folder, self._own_faults(name, own, case))

    def _own_faults(self, name: str, own: SavedDays, case: Case) -> Iterator[str]:
        folder, strategy = own.folder, self._strategies.get(name, own.summary.get("strategy"))
        if self._alike.get("forecast_only"):
            case = attrs.evolve(case, actual=())
        days = [case.day(date) for date in self.dates]
        yield from entry_faults(own.summary, {"strategy": strategy, **run_facts(case, days)})
        yield from table_faults(folder / "days.csv", own.table(), ["day"], self.required)
        yield from foresight_faults(own.summary, own.table())
        played = [(day, own.of(str(day.date))) for day in days if own.has(str(day.date))]
        if played and (folder / "periods.csv").exists() and "fleet" in own.summary:
            header, *rows = PeriodTable(case).rows(played)
            true = pd.DataFrame(rows, columns=header)
            true = true.assign(**{column: true[column].map(as_number) for column in header[3:]})
            yield from table_faults(folder / "periods.csv", true, ["day", "period"])
        yield from self._stress_faults(folder, own.summary, [name])

    @property
    def required(self) -> list[str] | None:
        """The columns of a table of days. Earlier releases wrote fewer."""
        return None if self._alike.get("rules") == RULES else ["profit", "status"]

    def _stress_faults(
        self, folder: Path, summary: Mapping[str, Any], names: Iterable[str]
    ) -> Iterator[str]:
        if not self._audit.stress or "kind" not in summary:
            return
        if "stress" not in summary:
            if f"{STRESS_DAYS}.csv" in summary.get("files", ()):
                yield f"{STRESS_DAYS}.csv has no entry in the summary"
            return
        payoffs = {key: each for key, each in self.payoffs.items() if key[0] in names}
        if not payoffs:
            yield "stress is given, but no day has been stressed"
            return
        profits = {(name, date): self.members[name].rows[date]["profit"] for name, date in payoffs}
        totals = Totals(payoffs, profits, self.confidence, named=summary["kind"] == KIND)
        given = summary["stress"] if isinstance(summary["stress"], dict) else {}
        for key, value in totals.figures().items():
            yield from value_faults(f"stress.{key}", given.get(key), value)
        yield from table_faults(folder / f"{STRESS_DAYS}.csv", totals.table, totals.keys)

    def _market_faults(self, summary: Mapping[str, Any]) -> Iterator[str]:
        folder, listed = self._folder, read_cells(self._folder / f"{KIND}.csv", ["aggregator"])
        named = dict(
            zip(
                listed["aggregator"].map(from_text),
                listed.get("strategy", listed["aggregator"]),
                strict=True,
            )
        )
        strategies = {n: self._strategies.get(n, from_text(named.get(n, ""))) for n in self.members}
        true = record.total_table(
            {n: (str(strategies[n]), own.table()) for n, own in self.members.items()}
        )
        yield from table_faults(folder / f"{KIND}.csv", true, ["aggregator"])
        day = self.dates[0] or None
        yield from entry_faults(summary, {"profit": float(true["profit"].sum()), "day": day})
        if self._settlements:
            paid, keys = pd.concat(self._settlements), ["day", "period"]
            if "day" in summary:
                paid, keys = paid.drop(columns="day"), ["period"]
            yield from table_faults(folder / "settlement.csv", paid, keys)
        yield from self._stress_faults(folder, summary, self.members)
        yield from equilibrium_faults(folder, summary, self._conduct, len(self.dates))


def foresight_faults(summary: Mapping[str, Any], days: pd.DataFrame) -> Iterator[str]:
    most, earned = summary.get("perfect_foresight"), days["profit"].sum()
    if most is not None and (type(most) not in NUMBER or most < earned - 1e-9 * abs(earned)):
        yield f"perfect_foresight, {most}, is below the profit"
