"""`simulate` and `compare`: strategies over a case's days, as tables."""

import copy
import datetime
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import attrs
import pandas as pd

from derbid.agents import Stochastic, Strategy
from derbid.agents.agent import repeated_names
from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.algorithms.solvers.processes import default_workers
from derbid.grid.validation import InputError, Problem, refuse
from derbid.market import Day
from derbid.simulations.case import Case, Options, SolverName
from derbid.simulations.day.pipeline import play_day
from derbid.simulations.day.strategies import (
    NamedStrategy,
    StrategyLike,
    enter,
    tuned,
    usual_strategies,
)
from derbid.simulations.errors import StoppedError
from derbid.simulations.results.files import SUMMARY, check_writable, default_directory, write_run
from derbid.simulations.results.result import outcome_of
from derbid.simulations.runs.executors import Runner, open_runner
from derbid.simulations.runs.fingerprint import fingerprint
from derbid.simulations.runs.record import FailedDaysError, Finished, Record
from derbid.simulations.runs.stress import Sampling, no_uncertainty, paired_figures, run_stress


@attrs.frozen(kw_only=True, eq=False)
class Series:
    """Plays days into a record, and skips those that the record has already.

    With a `sampling`, each day's bids are also played on its realisations.
    """

    case: Case
    options: Options
    runner: Runner
    record: Record
    sampling: Sampling | None = None

    def play(self, entry: NamedStrategy, days: Sequence[Day]) -> None:
        self.record.save()  # so that an earlier run's totals never stand beside this run's days
        try:
            (self._in_order if entry.strategy.learns else self._side_by_side)(entry, days)
        finally:
            self.record.save()

    def _side_by_side(self, entry: NamedStrategy, days: Sequence[Day]) -> None:
        def unplayed() -> Iterator[tuple[tuple[Day, str], Callable[[], Finished]]]:
            for day in days:
                inputs = self._inputs(entry, day)
                if self.record.resume(day, inputs) is None:
                    yield (day, inputs), self._task(entry, day)

        with closing(self.runner.run_all(unplayed())) as results:
            for (day, inputs), result in results:
                self.record.finish(day, inputs, result)

    def _in_order(self, entry: NamedStrategy, days: Sequence[Day]) -> None:
        """What was learnt is among a day's inputs, so a change reaches every day that it should."""
        entry = copy.deepcopy(entry)
        for position, day in enumerate(days):
            inputs = self._inputs(entry, day)
            if (outcome := self.record.resume(day, inputs)) is None:
                result = self.runner.run(self._task(entry, day))
                self.record.finish(day, inputs, result)
                if not isinstance(result, Finished):
                    for later in days[position + 1 :]:
                        reason = f"It depends on {day.date}, which failed."
                        self.record.finish(later, "", StoppedError(reason))
                    return
                outcome = result.outcome
            learnt = entry.strategy.observe(outcome)
            if not isinstance(learnt, Strategy):
                field, fix = f"{entry.name}.observe", "Return attrs.evolve(self, ...) or self"
                raise InputError(Problem(field=field, fault="it gave no strategy", fix=fix))
            entry = entry._replace(strategy=learnt)

    def _task(self, entry: NamedStrategy, day: Day) -> Callable[[], Finished]:
        here = self.runner.executor is None
        options = self.options if here else attrs.evolve(self.options, workers=1)
        # A copy here too, so that nothing a day does to its strategy depends on the venue.
        return partial(_finish, self.case.only(day), copy.deepcopy(entry), options, self.sampling)

    def _inputs(self, entry: NamedStrategy, day: Day) -> str:
        case, options = self.case.only(day), attrs.evolve(self.options, workers=None)
        parts = case.name, case.currency, case.iso, case.dso, case.imbalance_premium
        return fingerprint(parts, case.actual, case.uncertainty, self.sampling, entry, day, options)


def _finish(
    case: Case, entry: NamedStrategy, options: Options, sampling: Sampling | None
) -> Finished:
    played = play_day(case, entry, case.days[0], options)
    outcome = outcome_of(played, played.planned_profit)
    summary, tables = played.summary(), played.tables()
    if sampling is not None and case.realisations(case.days[0]):
        own = attrs.evolve(case, aggregator=entry.strategy)
        with open_runner(
            None, None, sampling.workers(own, case.days[0], options.workers)
        ) as runner:
            found = run_stress(own, played, played.respect_feeder, sampling, options, runner)
        summary["stress"], tables["stress"] = found.summary(), found.table
    return Finished(summary=summary, tables=tables, outcome=outcome)


Days: TypeAlias = str | datetime.date | Iterable[str | datetime.date] | None


def simulate(
    case: Case,
    strategy: StrategyLike | None = None,
    *,
    days: Days = None,
    out: str | PathLike[str] | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
    risk_weight: float = 0.0,
    confidence: float = 0.9,
    bid_steps: int = 1,
    security: bool = True,
    ac_secure: bool = False,
    method: Method = "auto",
    market: MarketMethod = "auto",
    solver: SolverName = "auto",
    gap: float = 0.005,
    time_limit: float = 120.0,
    workers: int | None = None,
) -> pd.DataFrame:
    """Play a strategy, by default the price maker, and return a row for each day.

    Args:
        case: What to play, as from `load_case`.
        strategy: A name such as "price-taker+ignore-feeder", a class or an instance.
        days: A date, "FIRST:LAST", or several of those; by default all of the case's.
        out: Where each day is saved once it is finished. A rerun keeps the days that still stand.
        executor, scheduler: Where days run: any executor, or a Dask cluster by its address. By
            default, a local pool of `workers` processes.
        progress: Is given a line for each day.
        risk_weight, confidence, bid_steps: For the strategy "stochastic", as in `Stochastic`.
        security, ac_secure, method, market, solver, gap, workers: As in `solve`.
        time_limit: In seconds, for each day.

    Raises:
        FailedDaysError: Some days have no result. It holds the table.

    Example:
        >>> from derbid.simulations import load_case
        >>> days = simulate(load_case("tiny"), security=False, workers=1)
        >>> days["profit"].round().tolist()
        [1708.0]
    """
    options = Options.among(locals())
    entries, chosen = [enter(case, strategy)], select_days(case, days)
    (entry,) = tuned(entries, risk_weight=risk_weight, confidence=confidence, bid_steps=bid_steps)
    record = _record(case, entry, chosen, None if out is None else Path(out), progress)
    _play(case, [(entry, record)], chosen, options, executor, scheduler)
    return _unless_failed(record.table(), [record])


def compare(
    case: Case,
    strategies: Iterable[StrategyLike] | Mapping[str, StrategyLike] | None = None,
    *,
    days: Days = None,
    out: str | PathLike[str] | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
    realisations: int | None = None,
    seed: int | None = None,
    foresight: int = 0,
    risk_weight: float = 0.0,
    confidence: float = 0.9,
    bid_steps: int = 1,
    security: bool = True,
    ac_secure: bool = False,
    method: Method = "auto",
    market: MarketMethod = "auto",
    solver: SolverName = "auto",
    gap: float = 0.005,
    time_limit: float = 120.0,
    workers: int | None = None,
) -> pd.DataFrame:
    """`simulate` for several strategies, with a row for each strategy and day.

    Each has the market to itself, and its own folder. By default they are the price maker, the
    price taker, marginal cost and, in a case with uncertainty, the stochastic one.

    With uncertainty, each day's bids are also played on the same realisations for all strategies.
    The table then has their `mean_profit`, its `standard_error`, the `cvar`, how often they were
    `cut_by_feeder`, and the paired `difference` from the first strategy with `difference_error`.

    Args:
        case, days, out, executor, scheduler, progress: As in `simulate`.
        strategies: Names, classes or instances. A mapping gives them other names.
        realisations, seed, foresight: As in `stress`.
        risk_weight, confidence, bid_steps: As in `simulate`.
        security, ac_secure, method, market, solver, gap, time_limit, workers: As in `simulate`.

    Example:
        >>> from derbid.simulations import load_case
        >>> table = compare(load_case("tiny"), security=False, workers=1)
        >>> table.set_index("strategy")["profit"].idxmax()
        'price-maker'
    """
    settings, chosen = Options.among(locals()), select_days(case, days)
    directory = None if out is None else Path(out)
    entries = _entries(case, usual_strategies(case) if strategies is None else strategies)
    sampling = Sampling(
        realisations=realisations, seed=seed, confidence=confidence, foresight=foresight
    )
    if case.uncertainty is None and sampling != Sampling():
        raise no_uncertainty(case)
    entries = tuned(entries, risk_weight=risk_weight, bid_steps=bid_steps)
    if any(isinstance(entry.strategy, Stochastic) for entry in entries):
        entries = tuned(entries, confidence=confidence)
    runs = [
        (entry, _record(case, entry, chosen, directory and directory / _folder(entry), progress))
        for entry in entries
    ]

    def tabulate() -> pd.DataFrame:
        tables = {entry.name: record.table() for entry, record in runs}
        table = pd.concat(tables, names=["strategy"]).reset_index(0).reset_index(drop=True)
        if case.uncertainty is not None:
            figures = {
                str(day.date or ""): paired_figures(
                    {entry.name: record.stressed.get(day.date) for entry, record in runs},
                    confidence,
                )
                for day in chosen
            }
            table = table.join(pd.concat(figures), on=["day", "strategy"])
        if directory is not None:
            folders = {entry.name: _folder(entry) for entry, _ in runs}
            write_run(case, directory, "comparison", table, strategies=folders)
        return table

    if directory is not None:
        check_writable(directory, [SUMMARY, "comparison.csv"])
    tabulate()
    try:
        _play(
            case,
            runs,
            chosen,
            settings,
            executor,
            scheduler,
            sampling if case.uncertainty else None,
        )
    finally:
        table = tabulate()
    return _unless_failed(table, [record for _, record in runs])


def select_days(case: Case, days: Days) -> list[Day]:
    """The case's days that are named, in order. Either end of a range may be left out."""
    if days is None:
        return list(case.days)
    spans = days.split(",") if isinstance(days, str) else days
    chosen: set[int] = set()
    for span in [spans] if isinstance(spans, datetime.date) else spans:
        first, colon, last = (part.strip() for part in str(span).partition(":"))
        start = case.days.index(case.day(first)) if first or not colon else 0
        end = case.days.index(case.day(last)) if last else len(case.days) - 1 if colon else start
        if end < start:
            fault = f"{span} ends before it starts"
            raise InputError(Problem(field="days", fault=fault, fix="Give FIRST:LAST"))
        chosen.update(range(start, end + 1))
    if not chosen:
        raise InputError(Problem(field="days", fault="there are none", fix="Name a day"))
    return [case.days[position] for position in sorted(chosen)]


def _entries(
    case: Case, strategies: Iterable[StrategyLike] | Mapping[str, StrategyLike]
) -> list[NamedStrategy]:
    if isinstance(strategies, Mapping):
        entries = [enter(case, given)._replace(name=name) for name, given in strategies.items()]
    else:
        listed = [strategies] if isinstance(strategies, str) else strategies
        entries = [enter(case, given) for given in listed]
    if not entries:
        raise InputError(Problem(field="strategies", fault="there are none", fix="Name one"))
    refuse(repeated_names("strategies", (_folder(entry).casefold() for entry in entries)))
    return entries


def _folder(entry: NamedStrategy) -> str:
    return default_directory(entry.name).name


def _record(
    case: Case,
    entry: NamedStrategy,
    days: Sequence[Day],
    directory: Path | None,
    progress: Callable[[str], None] | None,
) -> Record:
    played = attrs.evolve(case, aggregator=entry.strategy)
    return Record(played, entry.name, days, directory, progress)


def _play(
    case: Case,
    runs: Sequence[tuple[NamedStrategy, Record]],
    days: Sequence[Day],
    options: Options,
    executor: Executor | None,
    scheduler: str | None,
    sampling: Sampling | None = None,
) -> None:
    """Days that cannot run side by side stay in this process, and use the workers themselves."""
    parallel = len(days) > 1 and not all(entry.strategy.learns for entry, _ in runs)
    workers = min(options.workers or default_workers(), len(days)) if parallel else 1
    with open_runner(executor, scheduler, workers) as runner:
        for entry, record in runs:
            here = entry.strategy.learns and executor is None and scheduler is None
            series = Series(
                case=case,
                options=options,
                runner=Runner() if here else runner,
                record=record,
                sampling=sampling,
            )
            series.play(entry, days)


def _unless_failed(table: pd.DataFrame, records: Sequence[Record]) -> pd.DataFrame:
    """pandas skips a missing profit when it sums, so such a table is never simply returned."""
    if errors := [error for record in records for error in record.errors]:
        raise FailedDaysError(table, errors) from errors[0]
    return table
