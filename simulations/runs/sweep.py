"""`sweep`: a run for each value of some keys, as when sizing a battery."""

import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from derbid.agents import Strategy
from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.grid.validation import bad_input
from derbid.market.risk import RISK
from derbid.simulations.case import Case
from derbid.simulations.day.strategies import Strategies, enter_all, tuned
from derbid.simulations.horizon import Days
from derbid.simulations.options import DEFAULTS, Options, SolverName
from derbid.simulations.results.files import default_directory, exclusive, write_run
from derbid.simulations.runs.facts import knew, run_facts
from derbid.simulations.runs.series import Series
from derbid.simulations.runs.simulate import play_series, series_of
from derbid.simulations.runs.sweep_table import sweep_row
from derbid.simulations.runs.variations import Variations, plain

KIND = "sweep"

_MOST_RUNS = 1_000


def sweep(
    case: Case,
    values: Mapping[str, Iterable[Any]],
    strategy: Strategies = None,
    *,
    days: Days = None,
    out: str | PathLike[str] | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
    tally: Callable[[int, int], None] | None = None,
    risk_weight: float = RISK.risk_weight,
    confidence: float = RISK.confidence,
    bid_steps: int = RISK.bid_steps,
    security: bool = True,
    ac_secure: bool = False,
    method: Method = DEFAULTS.method,
    market: MarketMethod = DEFAULTS.market,
    solver: SolverName = DEFAULTS.solver,
    gap: float = DEFAULTS.gap,
    time_limit: float = DEFAULTS.time_limit,
    workers: int | None = None,
) -> pd.DataFrame:
    """Play a run for each combination of some values, and return a row for each run.

    A run in which a day fails has the status "failed", its `error`, and no profit.

    Args:
        case, strategy, days, out, executor, scheduler, progress: As in `simulate`.
        values: Those to try, by key. A key is the name of a unit or a table, and then its field.
        tally: Is told how many days of all runs are finished, and of how many.
        risk_weight, confidence, bid_steps: As in `simulate`.
        security, ac_secure, method, market, solver, gap, time_limit, workers: As in `simulate`.

    Raises:
        InputError: A key or a value is not possible. Nothing has been played.

    Example:
        >>> from derbid.simulations import load_case
        >>> table = sweep(load_case("tiny"), {"ess.charge_cost": [0, 1]}, security=False, workers=1)
        >>> table["status"].tolist()
        ['converged', 'converged']
    """
    options, directory = Options.among(locals()), None if out is None else Path(out)
    settings = {"risk_weight": risk_weight, "confidence": confidence, "bid_steps": bid_steps}
    points, variations = _points(values), Variations(case)
    variations.check(list(values))
    runs: dict[str, Series] = {}
    finished: dict[str, int] = {}

    def tell(name: str, line: str) -> None:
        records = runs[name].ledger.records.values()
        finished[name] = min(len(each.played) + len(each.errors) for each in records)
        if progress is not None:
            progress(f"{name}: {line}")
        if tally is not None:
            tally(sum(finished.values()), len(runs) * len(runs[name].days))

    for name, point in points.items():
        varied = variations.case_with(point)
        (entries,) = tuned([enter_all(varied, _with_units(strategy, varied))], **settings)
        folder, chosen = directory and directory / name, varied.select(days)
        runs[name] = series_of(varied, entries, chosen, options, folder, partial(tell, name))

    def tabulate() -> pd.DataFrame:
        table = pd.DataFrame(
            [points[name] | sweep_row(run.ledger.table(), name) for name, run in runs.items()]
        )
        if directory is not None:
            facts = _facts(case, next(iter(runs.values())))
            facts["values"] = [{key: plain(x) for key, x in own.items()} for own in points.values()]
            write_run(case, directory, KIND, table, keys=list(values), runs=list(runs), **facts)
        return table

    with exclusive(directory):
        tabulate()
        try:
            play_series(list(runs.values()), executor, scheduler)
        finally:
            table = tabulate()
    table.attrs = {"currency": case.currency}  # for its figures
    return table


def _points(values: Mapping[str, Iterable[Any]]) -> dict[str, dict[str, Any]]:
    """Each combination, by the name of its folder. The last key changes fastest."""
    if not isinstance(values, Mapping) or not values or not all(isinstance(k, str) for k in values):
        fix = 'Give values by key, as {"battery.energy_max_mwh": [10, 20]}'
        raise bad_input("", "values", "there is nothing to sweep", fix)
    lists = {}
    for key, given in values.items():
        many = isinstance(given, Iterable) and not isinstance(given, str)
        lists[key] = list(itertools.islice(given, _MOST_RUNS + 1)) if many else [given]
        if not lists[key] or len(set(map(_spelled, lists[key]))) < len(lists[key]):
            fault = "a value is repeated" if lists[key] else "it has no values"
            raise bad_input("", key, fault, "Give each value once")
    if math.prod(map(len, lists.values())) > _MOST_RUNS:
        raise bad_input("", "values", f"they make over {_MOST_RUNS:,} runs", "Give fewer")
    points = (dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values()))
    return {_folder(point): point for point in points}


def _spelled(value: Any) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _folder(point: Mapping[str, Any]) -> str:
    """It depends on nothing but the run's own values, so a longer sweep keeps a shorter one's runs.

    A name that had to be cut, or that could differ from another in case alone, ends in a digest.
    """
    label = ",".join(f"{key}={_spelled(value)}" for key, value in point.items())
    name = default_directory(label).name
    if name == label and all(_spelled(x) == _spelled(x).casefold() for x in point.values()):
        return name
    return f"{name[:55]}-{hashlib.sha256(label.encode(errors='replace')).hexdigest()[:8]}"


def _with_units(given: Strategies, case: Case) -> Strategies:
    """An instance would bring its own units, in place of those that are swept."""
    if isinstance(given, Mapping):
        members = case.members
        return {n: _with_units(x, members[n]) if n in members else x for n, x in given.items()}  # type: ignore[misc]
    return (
        attrs.evolve(given, units=case.aggregator.units) if isinstance(given, Strategy) else given
    )


def _facts(case: Case, run: Series) -> dict[str, Any]:
    """Those of the case as it was given, which each run's own summary has as they were played."""
    facts = run_facts(case, run.days) | {"days": len(run.days)}
    if case.aggregators:
        return facts
    (entry,) = run.entries.values()
    return facts | {"strategy": entry.name, "knew": knew(run.job.case)}
