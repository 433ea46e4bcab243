"""`verify`: a result, or any folder that derbid writes, against a case."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import attrs
import pandas as pd

from derbid.agents.per_unit import Base
from derbid.agents.trading.assessment import Payoffs
from derbid.algorithms.solvers.runtime import Workers, pick_solver
from derbid.grid.validation import bad_input, listing
from derbid.market import Day
from derbid.market.risk import RISK
from derbid.market.terms import RULES
from derbid.simulations.audit.copies import entry_faults, missing_files, table_faults, value_faults
from derbid.simulations.audit.day import verify_in_memory, verify_saved
from derbid.simulations.audit.market import joint_failures
from derbid.simulations.audit.midnights import Delivered, run_faults
from derbid.simulations.audit.samples import stressed
from derbid.simulations.case import SOLE, Case
from derbid.simulations.options import Options, SolverName
from derbid.simulations.results.files import (
    NUMBER,
    RESTORE,
    SUMMARY,
    as_number,
    dated_folders,
    from_text,
    is_folder_name,
    read_cells,
    read_summary,
    require_keys,
    run_heading,
)
from derbid.simulations.results.market import KIND, PlayedMarket, joint_settlement, market_figures
from derbid.simulations.results.result import Claim
from derbid.simulations.results.saved import Editions, SavedResult
from derbid.simulations.results.stressed import STRESS_DAYS, Totals
from derbid.simulations.runs import record
from derbid.simulations.runs.diagonalisation import (
    CRAWLING,
    CYCLING,
    INTERRUPTED,
    NO_MONEY,
    SETTLED,
    TIME_LIMIT,
    UNPROVEN,
    scales,
)
from derbid.simulations.runs.facts import run_facts
from derbid.simulations.runs.periods import period_rows
from derbid.simulations.runs.study import cases_of, study_row
from derbid.simulations.runs.sweep_table import sweep_row
from derbid.simulations.runs.variations import Variations
from derbid.simulations.terms import FAILED, PENDING
from derbid.simulations.verification import Failure, Verification

_STATUSES = (SETTLED, CYCLING, CRAWLING, UNPROVEN, TIME_LIMIT, INTERRUPTED)
_OF_EVERY_DAY = ("rules", "security_check", "forecast_only")  # alike in all days of a run


@attrs.frozen(kw_only=True, eq=False)
class RunVerification(Verification):
    """What the checks of several results found. Each failure names its folder first.

    Attributes:
        profit_by_unit: Over all days. If the run has several `profits`, it has a level for them.
        profits: As recomputed in the case's currency, by strategy, aggregator or case of a study.
        days: How many results of a day were checked.
    """

    profits: Mapping[str, float]
    days: int


def verify(
    case: Case, result: Claim | PlayedMarket | str | PathLike[str], *, solver: SolverName = "auto"
) -> Verification:
    """Check a result against a case, or a folder with a day, a run, a market or a study.

    A played day is checked against the case's actual data, if it has any. A result with corrected
    limits must also keep the real ones under the AC flow. In a run's folder, each day must start as
    the one before ended, and the run's tables must agree with the days.

    Args:
        case: The case that the result is said to be for.
        result: A `Result`, a `PlayedMarket`, or the path of a folder.
        solver: "highs", "gurobi" or "auto".

    Raises:
        InputError: The folder cannot be read, or its rows are not those of this case.

    Example:
        >>> from derbid.simulations import load_case, solve
        >>> case = load_case("tiny")
        >>> verify(case, solve(case, security=False, workers=1)).passed
        True
    """
    workers = Workers(pick_solver(Options(solver=solver).solver))
    if isinstance(result, Claim):
        return verify_in_memory(case, result, workers)
    if isinstance(result, PlayedMarket):
        with TemporaryDirectory() as folder:
            return verify_folder(case, result.save(folder), workers)
    return verify_folder(case, Path(result), workers)


def verify_folder(case: Case, folder: Path, workers: Workers, stress: bool = True) -> Verification:
    """`verify`. Without `stress`, what an earlier stress has added is passed over."""
    if "kind" not in (summary := read_summary(folder / SUMMARY)):
        return verify_saved(SavedResult(case, folder), workers, stress)
    audit = _Audit(Editions(case), folder, workers, stress)
    match summary["kind"]:
        case "comparison":
            _comparison(audit, summary)
        case "study":
            _study(audit, summary)
        case "sweep":
            _sweep(audit, summary)
        case "orders":
            raise bad_input(folder, "kind", "orders have no result yet", "Name a played day")
        case "days" | "aggregators":
            _Run(audit, folder).check()
        case kind:
            raise bad_input(folder / SUMMARY, "kind", f"{kind!r} is unknown", "Upgrade derbid")
    return audit.verification()


def day_folders(folder: Path) -> Iterator[Path]:
    """Those of the played days of a verified day, run or market."""
    own = _Days(folder)
    if own.summary.get("kind") == KIND:
        for name in own.summary["aggregators"]:
            yield from day_folders(folder / name)
    else:
        yield from (own.of(date) for date in sorted(own.statuses) if own.has(date))


@attrs.define
class _Audit:
    """What has been found so far in the folder `root`."""

    editions: Editions
    root: Path
    workers: Workers
    stress: bool
    failures: list[Failure] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)
    profits: dict[str, list[pd.DataFrame]] = attrs.Factory(lambda: defaultdict(list))
    headings: dict[str, Any] = attrs.Factory(dict)

    def day(self, saved: SavedResult, part: Path) -> Verification:
        """Check one day, whose profit counts for the folder `part`."""
        found = verify_saved(saved, self.workers, self.stress)
        self.fail(saved.directory, found.failures)
        self.warnings += [self.placed(saved.directory, each) for each in found.warnings]
        self.profits[part.relative_to(self.root).as_posix()].append(found.profit_by_unit)
        named = self.headings.setdefault("case", saved.summary.get("case"))
        self.fail(saved.directory, value_faults("case", saved.summary.get("case"), named))
        return found

    def heading(self, folder: Path, summary: Mapping[str, Any], case: Case) -> None:
        """Check what the summary of any run has."""
        true = run_heading(case) | {"case": self.headings.get("case", summary.get("case"))}
        del true["defaults"]
        self.fail(folder, [*entry_faults(summary, true), *missing_files(folder, summary)])

    def fail(self, folder: Path, faults: Iterable[Failure | str], check: str = "files") -> None:
        for each in faults:
            failure = Failure(check=check, message=each) if isinstance(each, str) else each
            self.failures.append(
                attrs.evolve(failure, message=self.placed(folder, failure.message))
            )

    def placed(self, folder: Path, text: str) -> str:
        return (
            text if folder == self.root else f"{folder.relative_to(self.root).as_posix()}: {text}"
        )

    def verification(self) -> RunVerification:
        if not self.profits:
            self.fail(self.root, ["no day has a result"])
        tables = {
            part: pd.concat(days).groupby(["unit", "kind"], sort=False).sum().reset_index("kind")
            for part, days in self.profits.items()
        }
        nothing = pd.DataFrame(columns=["kind", "profit"])
        whole = (
            pd.concat(tables, names=["part"])
            if len(tables) > 1
            else next(iter(tables.values()), nothing)
        )
        return RunVerification(
            failures=tuple(self.failures),
            profit_by_unit=whole,
            clearing=None,
            warnings=tuple(self.warnings),
            profits={part: float(table["profit"].sum()) for part, table in tables.items()},
            days=sum(map(len, self.profits.values())),
        )


class _Days:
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


class _Run:
    """The days of one aggregator, or of a market of several, checked in their order."""

    def __init__(self, audit: _Audit, folder: Path, dates: Sequence[str] = ("",)) -> None:
        self._audit, self._folder, case = audit, folder, audit.editions.case
        top = _Days(folder)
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
            self.members = {name: _Days(folder / name) for name in names}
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
        audit, days, bases, before = (
            self._audit,
            dict[str, SavedResult](),
            [],
            len(self._audit.failures),
        )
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

    def _begins(self, own: _Days, day: Day) -> bool:
        """Whether the units have started afresh since the last day that they delivered."""
        if own.last is None:
            return True
        between = self.dates[
            bisect(self.dates, str(own.last.date)) : bisect(self.dates, str(day.date))
        ]
        return any(joined.first for date in between if (joined := self._planned[date].midnights))

    def _unplayed(self, own: _Days, date: str) -> None:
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
            if (self._market or {}).get("status") == SETTLED:
                noise = NO_MONEY * max(base.money for base in bases)
                failures += self._regret_failures(days, scales(profits), noise)
        day = f"{date}, " * bool(date)
        audit.fail(self._folder, (attrs.evolve(f, message=day + f.message) for f in failures))

    def _regret_failures(
        self, days: Mapping[str, SavedResult], scale: Mapping[str, float], noise: float
    ) -> Iterator[Failure]:
        assert self._market is not None
        require_keys(self._market, {"tolerance": NUMBER}, self._folder / SUMMARY)
        for name, saved in days.items():
            bound, most = saved.summary.get("regret_bound"), self._market["tolerance"] * scale[name]
            if bound is None or not bound <= most + noise:
                fault = (
                    f"the regret bound of {name} is {bound}, but an equilibrium allows {most:.6g}"
                )
                yield Failure(check="market", message=fault)

    def _own_files(self, name: str, own: _Days, sound: bool) -> None:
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

    def _own_faults(self, name: str, own: _Days, case: Case) -> Iterator[str]:
        folder, strategy = own.folder, self._strategies.get(name, own.summary.get("strategy"))
        if self._alike.get("forecast_only"):
            case = attrs.evolve(case, actual=())
        days = [case.day(date) for date in self.dates]
        yield from entry_faults(own.summary, {"strategy": strategy, **run_facts(case, days)})
        yield from table_faults(folder / "days.csv", own.table(), ["day"], self.required)
        yield from _foresight_faults(own.summary, own.table())
        played = [(day, own.of(str(day.date))) for day in days if own.has(str(day.date))]
        if played and (folder / "periods.csv").exists() and "fleet" in own.summary:
            header, *rows = period_rows(case, played)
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
        if summary.keys() & {"status", "settled", "tolerance"}:
            yield from self._equilibrium_faults(summary)

    def _equilibrium_faults(self, summary: Mapping[str, Any]) -> Iterator[str]:
        status, path = summary.get("status"), self._folder / "conduct.csv"
        if status not in _STATUSES:
            yield f"status is given as {status}, which no search ends with"
        if len(self._conduct) < len(self.dates):
            yield "a day has no result, so the status does not hold"
        yield from value_faults("settled", summary.get("settled"), status == SETTLED)
        if "conduct.csv" not in summary.get("files", ()):
            return
        rows = read_cells(path, ["day", "conduct", *next(iter(self._conduct.values()), ())])
        own = rows[~rows["conduct"].isin(["competition", "cartel"])]
        if sorted(own["day"]) != sorted(set(rows["day"]) & self._conduct.keys()) or own.empty:
            yield "conduct.csv does not have one row for the bids of each day"
            return
        for row in own.to_dict("records"):
            if row["conduct"] not in (SETTLED, *["these bids"] * (status != SETTLED)):
                yield f"conduct.csv calls the bids {row['conduct']!r}, but the status is {status}"
            for key, value in self._conduct[row["day"]].items():
                yield from value_faults(f"conduct.csv: {key}", as_number(row[key]), value)


def _foresight_faults(summary: Mapping[str, Any], days: pd.DataFrame) -> Iterator[str]:
    most, earned = summary.get("perfect_foresight"), days["profit"].sum()
    if most is not None and (type(most) not in NUMBER or most < earned - 1e-9 * abs(earned)):
        yield f"perfect_foresight, {most}, is below the profit"


def _folders(audit: _Audit, summary: Mapping[str, Any], key: str) -> dict[str, Path]:
    require_keys(summary, {key: (dict,)}, path := audit.root / SUMMARY)
    names = list(summary[key].values())
    if not names or not all(map(is_folder_name, names)) or len(set(names)) < len(names):
        raise bad_input(path, key, "these are not the names of its folders", RESTORE)
    return {name: audit.root / folder for name, folder in summary[key].items()}


def _comparison(audit: _Audit, summary: Mapping[str, Any]) -> None:
    root, case = audit.root, audit.editions.case
    listed = read_cells(root / "comparison.csv", ["day"])
    dates = sorted(set(listed["day"]))
    runs = {
        n: _Run(audit, each, dates) for n, each in _folders(audit, summary, "strategies").items()
    }
    for run in runs.values():
        run.check()
    audit.heading(root, summary, case)
    if audit.failures:
        return
    first = next(iter(runs.values()))
    if any(run.dates != first.dates for run in runs.values()):
        audit.fail(root, ["the strategies have not played the same days"])
    if not case.aggregators:
        days = [case.day(date or None) for date in first.dates]
        audit.fail(root, entry_faults(summary, run_facts(case, days)))
        for name, run in runs.items():
            own = run.members[SOLE]
            played = value_faults("strategy", own.summary.get("strategy", name), name)
            audit.fail(own.folder, played)
            audit.fail(root, _foresight_faults(summary, own.table()))
    true = record.compared({name: run.table() for name, run in runs.items()})
    if any(run.restressed for run in runs.values()) and "mean_profit" in listed:
        audit.warnings.append(
            "bids were stressed again after the comparison, so its figures over realisations are "
            "not checked"
        )
    elif audit.stress and "mean_profit" in listed:
        confidence = next((run.confidence for run in runs.values() if run.payoffs), RISK.confidence)
        true = record.with_leads(true, {n: run.payoffs for n, run in runs.items()}, confidence)
    keys = [key for key in ("strategy", "aggregator", "day") if key in true]
    audit.fail(root, table_faults(root / "comparison.csv", true, keys, first.required))


def _sweep(audit: _Audit, summary: Mapping[str, Any]) -> None:
    root, variations, rows = audit.root, Variations(audit.editions.case), []
    require_keys(summary, {"runs": (list,), "values": (list,)}, root / SUMMARY)
    for name, values in zip_longest(summary["runs"], summary["values"]):
        if not is_folder_name(name) or not isinstance(values, dict):
            raise bad_input(root / SUMMARY, "runs", "they do not fit the values", RESTORE)
        variations.check(list(values))
        run = _Run(
            attrs.evolve(audit, editions=Editions(variations.case_with(values))), root / name
        )
        run.check()
        numbers = {key: x for key, x in values.items() if type(x) in NUMBER}
        rows.append(numbers | sweep_row(run.table(), name))
    audit.heading(root, summary, audit.editions.case)
    if rows and not audit.failures:
        true = pd.DataFrame(rows).drop(columns="error")
        mixed = [key for key in summary["values"][0] if key in true and true[key].isna().any()]
        audit.fail(root, table_faults(root / "sweep.csv", true.drop(columns=mixed), ["folder"]))


def _study(audit: _Audit, summary: Mapping[str, Any]) -> None:
    root, case, rows = audit.root, audit.editions.case.sole(), []
    folders = _folders(audit, summary, "cases")
    listed = list(read_cells(root / "study.csv", ["case"])["case"])
    date = read_summary(next(iter(folders.values())) / SUMMARY).get("day")
    cases = cases_of(case, case.day(date), Options())
    if summary["cases"] != {name: name for name in cases}:
        fault, fix = f"they are not {listing(cases)}", "Name the case that was studied"
        raise bad_input(root / SUMMARY, "cases", fault, fix)
    for name, (variant, options) in cases.items():
        if name not in listed and not (folders[name] / SUMMARY).exists():
            audit.warnings.append(f"the study ended before {name} was solved")
            continue
        saved = SavedResult(variant, folders[name])
        true = {"day": date, "security_check": options.security}
        audit.fail(saved.directory, entry_faults(saved.summary, true))
        if audit.day(saved, saved.directory):
            row = study_row(saved.summary, saved.table("voltages"), saved.claim().award)
            rows.append({"case": name} | row)
    audit.heading(root, summary, case)
    if rows and not audit.failures:
        table = pd.DataFrame(rows).astype({"ac_secure": "boolean"})
        audit.fail(root, table_faults(root / "study.csv", table, ["case"]))
