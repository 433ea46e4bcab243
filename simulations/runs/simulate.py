"""`simulate` and `compare`: strategies over a case's days, as tables."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from derbid.agents.agent import repeated_names
from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.algorithms.solvers.processes import default_workers
from derbid.grid.validation import InputError, Problem, refuse
from derbid.market import Day
from derbid.market.risk import RISK
from derbid.simulations.case import SOLE, Case
from derbid.simulations.day.strategies import (
    Entries,
    Strategies,
    StrategyLike,
    enter_all,
    strategies_of,
    tuned,
    usual_strategies,
)
from derbid.simulations.horizon import Days
from derbid.simulations.options import DEFAULTS, Options, PlayOptions, SolverName
from derbid.simulations.results.files import (
    SUMMARY,
    check_writable,
    default_directory,
    exclusive,
    write_run,
)
from derbid.simulations.runs.executors import open_pool, open_runner
from derbid.simulations.runs.facts import knew, run_facts
from derbid.simulations.runs.foresight import Foresights
from derbid.simulations.runs.record import FailedDaysError, Ledger, compared, with_leads
from derbid.simulations.runs.relay import Relay, suits_relay
from derbid.simulations.runs.series import Job, Series, play_all
from derbid.simulations.runs.stress import Sampling, no_uncertainty


def simulate(
    case: Case,
    strategy: Strategies = None,
    *,
    days: Days = None,
    out: str | PathLike[str] | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
    risk_weight: float = RISK.risk_weight,
    confidence: float = RISK.confidence,
    bid_steps: int = RISK.bid_steps,
    regret: bool = False,
    security: bool = True,
    ac_secure: bool = False,
    method: Method = DEFAULTS.method,
    market: MarketMethod = DEFAULTS.market,
    solver: SolverName = DEFAULTS.solver,
    gap: float = DEFAULTS.gap,
    time_limit: float = DEFAULTS.time_limit,
    workers: int | None = None,
    return_strategy: bool = False,
) -> Any:
    """Play a strategy, by default the price maker, and return a row for each day.

    Each day starts in the state that the day before left. With `aggregators`, each has its rows.

    Args:
        case: What to play, as from `load_case`.
        strategy: A name such as "price-taker+ignore-feeder", a class or an instance. With
            `aggregators`, a mapping gives some of them another strategy than their own.
        days: A date, "FIRST:LAST", or several of those; by default all of the case's.
        out: Where each day is saved once it is finished. A rerun keeps the days that still stand.
        executor, scheduler: Where days run: any executor, or a Dask cluster by its address. By
            default, a local pool of `workers` processes.
        progress: Is given a line for each day.
        risk_weight, confidence, bid_steps: For the strategy "stochastic", as in `Stochastic`.
        regret: Also prove what the best response to the same day and rivals would have gained.
        security, ac_secure, method, market, solver, gap, workers: As in `solve`.
        time_limit: In seconds, for each day.
        return_strategy: Return a pair: the table, and the strategy as the last day has left it.
            With `aggregators`, that is a mapping by their names.

    Raises:
        FailedDaysError: Some days have no result. It holds the table.

    Example:
        >>> from derbid.simulations import load_case
        >>> days = simulate(load_case("tiny"), security=False, workers=1)
        >>> days["profit"].round().tolist()
        [1708.0]
    """
    options, chosen = PlayOptions.among(locals()), case.select(days)
    settings = {"risk_weight": risk_weight, "confidence": confidence, "bid_steps": bid_steps}
    (entries,) = tuned([enter_all(case, strategy)], **settings)
    directory = None if out is None else Path(out)
    series = series_of(case, entries, chosen, options, directory, progress)
    with exclusive(directory):
        play_series([series], executor, scheduler)
    table = _unless_failed(series.ledger.table(), [series])
    learnt = strategies_of(series.entries)
    return (table, learnt if case.aggregators else learnt[SOLE]) if return_strategy else table


def compare(
    case: Case,
    strategies: Iterable[StrategyLike] | Mapping[str, Strategies] | None = None,
    *,
    days: Days = None,
    out: str | PathLike[str] | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
    realisations: int | None = None,
    seed: int | None = None,
    foresight: int = 0,
    risk_weight: float = RISK.risk_weight,
    confidence: float = RISK.confidence,
    bid_steps: int = RISK.bid_steps,
    regret: bool = False,
    security: bool = True,
    ac_secure: bool = False,
    method: Method = DEFAULTS.method,
    market: MarketMethod = DEFAULTS.market,
    solver: SolverName = DEFAULTS.solver,
    gap: float = DEFAULTS.gap,
    time_limit: float = DEFAULTS.time_limit,
    workers: int | None = None,
) -> pd.DataFrame:
    """`simulate` for several strategies, with a row for each strategy and day.

    Each has the market to itself, and its own folder. By default they are the price maker, the
    price taker, marginal cost, the competitive one where prices can move, and the stochastic one
    in a case with uncertainty.

    With uncertainty, each day's bids are also played on the same realisations for all strategies.
    The table then has their `mean_profit`, its `standard_error`, the `cvar`, how often they were
    `cut_by_feeder`, and the paired `difference` from the first strategy with `difference_error`.
    Days can share their past, so their sums have `total_error` and `total_difference_error`.
    Where the figures are `in_sample`, they flatter bids that were fitted to those realisations.

    Args:
        case, days, out, executor, scheduler, progress: As in `simulate`.
        strategies: Names, classes or instances. A mapping gives them other names.
        realisations, seed, foresight: As in `stress`.
        risk_weight, confidence, bid_steps, regret: As in `simulate`.
        security, ac_secure, method, market, solver, gap, time_limit, workers: As in `simulate`.

    Example:
        >>> from derbid.simulations import load_case
        >>> table = compare(load_case("tiny"), security=False, workers=1)
        >>> table.set_index("strategy")["profit"].idxmax()
        'price-maker'
    """
    settings, chosen = PlayOptions.among(locals()), case.select(days)
    directory = None if out is None else Path(out)
    names, plays = _entries(case, usual_strategies(case) if strategies is None else strategies)
    sampling = Sampling(
        realisations=realisations, seed=seed, confidence=confidence, foresight=foresight
    )
    if case.uncertainty is None and sampling != Sampling():
        raise no_uncertainty(case)
    plays = tuned(plays, risk_weight=risk_weight, bid_steps=bid_steps)
    if any(
        hasattr(each.strategy, "confidence") and each.strategy.uses_realisations
        for own in plays
        for each in own.values()
    ):
        plays = tuned(plays, confidence=confidence)
    stressing = sampling if case.uncertainty else None
    runs = {
        name: series_of(
            case,
            own,
            chosen,
            settings,
            directory and directory / _folder(name),
            progress,
            stressing,
        )
        for name, own in zip(names, plays, strict=True)
    }

    shared = Foresights()
    for series in runs.values():
        for record in series.ledger.records.values():
            record.foresights = shared

    def tabulate() -> pd.DataFrame:
        table = compared({name: series.ledger.table() for name, series in runs.items()})
        if case.uncertainty is not None:
            payoffs = {name: series.ledger.payoffs() for name, series in runs.items()}
            table = with_leads(table, payoffs, confidence)
        if directory is not None:
            folders = {name: _folder(name) for name in runs}
            write_run(case, directory, "comparison", table, strategies=folders, **_facts(runs))
        return table

    if directory is not None:
        check_writable(directory, [SUMMARY, "comparison.csv"])
    with exclusive(directory):
        tabulate()
        try:
            play_series(list(runs.values()), executor, scheduler)
        finally:
            table = tabulate()
    return _unless_failed(table, list(runs.values()))


def _entries(
    case: Case, strategies: Iterable[StrategyLike] | Mapping[str, Strategies]
) -> tuple[list[str], list[Entries]]:
    """The runs' names and their entries."""
    listed = [strategies] if isinstance(strategies, str) else strategies
    given = list(listed.values() if isinstance(listed, Mapping) else listed)
    plays: list[Entries] = [enter_all(case, each) for each in given]
    names = [
        each if isinstance(each, str) else ",".join(dict.fromkeys(e.name for e in own.values()))
        for each, own in zip(given, plays, strict=True)
    ]
    if isinstance(listed, Mapping):
        names = list(listed)
        if not case.aggregators:
            plays = [
                {SOLE: own[SOLE]._replace(name=n)} for n, own in zip(names, plays, strict=True)
            ]
    if not plays:
        raise InputError(Problem(field="strategies", fault="there are none", fix="Name one"))
    refuse(repeated_names("strategies", (_folder(name).casefold() for name in names)))
    return names, plays


def _facts(runs: Mapping[str, Series]) -> dict[str, Any]:
    """What a comparison's summary says of its runs. Of several aggregators, their folders do."""
    first = next(iter(runs.values()))
    if first.job.case.aggregators:
        return {}
    known = {name: knew(series.job.case) for name, series in runs.items()}
    found = [each for series in runs.values() if (each := series.ledger.records[SOLE].foresight())]
    # They differ only if the strategies have other units, or other days that failed.
    highest = max(found, key=_as_bound, default={})
    return {"knew": known, **run_facts(first.job.case, first.days), **highest}


def _as_bound(entries: Mapping[str, Any]) -> float:
    return math.inf if (profit := entries["perfect_foresight"]) is None else float(profit)


def _folder(name: str) -> str:
    return default_directory(name).name


def series_of(
    case: Case,
    entries: Entries,
    days: Sequence[Day],
    options: Options,
    directory: Path | None,
    progress: Callable[[str], None] | None,
    sampling: Sampling | None = None,
) -> Series:
    """The run of these entries over some of a case's days."""
    case = case.played_by(strategies_of(entries))
    names = {name: entry.name for name, entry in entries.items()}
    job = Job(case=case, options=options, sampling=sampling, saving=directory is not None)
    return Series(job, entries, case.run_of(days), Ledger(case, names, days, directory, progress))


def play_series(runs: Sequence[Series], executor: Executor | None, scheduler: str | None) -> None:
    """A run whose days must go in order stays in this process, and uses the workers itself, unless
    it suits a relay."""
    remote, days = executor is not None or scheduler is not None, len(runs[0].days)
    workers = 1 if remote or days == 1 else runs[0].job.options.workers or default_workers()
    if len(runs) == 1 and suits_relay(runs[0], workers):
        with open_pool(1) as runner, _totals_saved(runs):
            Relay(runs[0], runner).play()
        return
    if workers > 1:
        workers = min(workers, sum(1 if each.fixed_end is None else days for each in runs))
    with open_runner(executor, scheduler, workers) as runner, _totals_saved(runs):
        play_all(runs, runner, remote=remote)


@contextmanager
def _totals_saved(runs: Sequence[Series]) -> Iterator[None]:
    for series in runs:
        series.ledger.save()  # so that an earlier run's totals never stand beside this run's days
    try:
        yield
    finally:
        for series in runs:
            series.ledger.save()


def _unless_failed(table: pd.DataFrame, runs: Sequence[Series]) -> pd.DataFrame:
    """pandas skips a missing profit when it sums, so such a table is never simply returned."""
    case = runs[0].job.case
    table.attrs = {"currency": case.currency, "market_kind": case.iso.kind}  # for its figures
    if errors := [error for series in runs for error in series.ledger.errors]:
        raise FailedDaysError(table, errors) from errors[0]
    return table
