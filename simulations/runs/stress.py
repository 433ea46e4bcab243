"""`stress`: one set of bids, played on realisations that it was not fitted to."""

import io
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from derbid.agents.game import Game
from derbid.agents.planner import NoPlanError
from derbid.agents.trading.assessment import Payoffs
from derbid.agents.trading.evaluation import BATCH, FORESIGHT_BATCH, Replay
from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.algorithms.model.program import Floats
from derbid.algorithms.solvers.interface import Solver
from derbid.algorithms.solvers.processes import default_workers
from derbid.algorithms.solvers.runtime import (
    Clock,
    Deadline,
    OutOfTimeError,
    Workers,
    pick_solver,
)
from derbid.algorithms.solvers.sharing import Task
from derbid.grid.validation import InputError, bad_input, listing, refuse
from derbid.market import Bids, Day, Distribution, Ensemble
from derbid.market.ensemble import MOST_REALISATIONS, Sample, whole_number
from derbid.market.risk import RISK, confidence_problems
from derbid.simulations.audit.day import verify_in_memory
from derbid.simulations.case import SOLE, Case
from derbid.simulations.errors import InsecureError, StoppedError
from derbid.simulations.options import DEFAULTS, Options, SolverName
from derbid.simulations.results.files import (
    SUMMARY,
    add_file,
    check_writable,
    drop_file,
    parts_of,
    read_summary,
    write_table,
)
from derbid.simulations.results.market import KIND, PlayedMarket
from derbid.simulations.results.result import Claim
from derbid.simulations.results.saved import Editions, SavedResult
from derbid.simulations.results.stressed import STRESS_DAYS, Totals
from derbid.simulations.runs.executors import Runner, open_runner
from derbid.simulations.runs.verify import day_folders, verify_folder
from derbid.simulations.verification import Failure


@attrs.frozen(kw_only=True)
class Sampling:
    """Which realisations bids are played on, as in `stress`."""

    realisations: int | None = None
    seed: int | None = None
    confidence: float = RISK.confidence
    foresight: int = 0

    def __attrs_post_init__(self) -> None:
        refuse(confidence_problems(self.confidence) + whole_number("foresight", self.foresight, 0))
        count, seed = self.realisations, self.seed
        refuse([] if count is None else whole_number("realisations", count, 1, MOST_REALISATIONS))
        refuse([] if seed is None else whole_number("seed", seed, 0))

    def ensemble(self, case: Case, day: Day) -> Ensemble:
        return case.realisations(day).others(Sample.FRESH, self.realisations, self.seed)

    def workers(self, case: Case, day: Day, most: int | None) -> int:
        """As many as there is work for."""
        tasks = math.ceil(len(self.ensemble(case, day)) / BATCH) + self.foresight // FORESIGHT_BATCH
        return max(min(most or default_workers(), tasks), 1)


@attrs.frozen(kw_only=True, eq=False)
class Stress:
    """What bids earn over realisations, in the case's currency.

    Attributes:
        payoffs: What was earned in each realisation.
        confidence: The share of outcomes, from the best down, that `cvar` leaves out.
        seed: That of the draws; None if the realisations were not drawn.
        security_check: Whether the DSO checked each delivery.
        notes: What a reader of the figures should know.
    """

    payoffs: Payoffs = attrs.field(repr=False)
    confidence: float
    seed: int | None
    security_check: bool
    notes: tuple[str, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """The table of stress.csv, with a row for each realisation."""
        return self.payoffs.table

    @property
    def profit(self) -> Distribution:
        """The settled profits, with their probabilities."""
        return self.payoffs.profit

    @property
    def mean(self) -> float:
        """The expected profit."""
        return self.profit.mean

    @property
    def standard_error(self) -> float:
        """That of the mean, were the realisations drawn independently."""
        return self.profit.standard_error

    @property
    def cvar(self) -> float:
        """The mean profit over the worst `1 - confidence` of outcomes."""
        return self.profit.cvar(self.confidence)

    def summary(self) -> dict[str, Any]:
        """The entry `stress` of summary.json."""
        return self.payoffs.figures(self.confidence) | {
            "seed": self.seed,
            "security_check": self.security_check,
            "notes": list(self.notes),
        }

    def save(self, directory: str | PathLike[str]) -> Path:
        """Add stress.csv and the figures to the `directory` of the result that was played."""
        return _add(Path(directory), "stress", self.table, self.summary())


@attrs.frozen(kw_only=True, eq=False)
class RunStress:
    """What the bids of many days, or of several aggregators, earn over realisations.

    Each day starts from the state that it was saved with, and its rivals bid as they did.

    Attributes:
        days: The `Stress` of each, by the name of its aggregator and its date.
        notes: What a reader of the figures should know.
    """

    days: Mapping[tuple[str, str], Stress] = attrs.field(repr=False)
    notes: tuple[str, ...] = ()
    _profits: Mapping[tuple[str, str], float] = attrs.field(repr=False)
    _folders: Mapping[tuple[str, str], Path] = attrs.field(repr=False)
    _of_several: bool

    @property
    def table(self) -> pd.DataFrame:
        """The table of stress_days.csv, with a row for each day and aggregator."""
        return self.totals().table

    @property
    def mean(self) -> float:
        """The expected profit of all days and aggregators together."""
        return self.totals().mean

    @property
    def standard_error(self) -> float:
        """That of the mean. It allows for days and aggregators that share their realisations."""
        return self.totals().standard_error

    @property
    def aggregators(self) -> list[str]:
        """Their names, if they are a market of several."""
        return list(dict.fromkeys(name for name, _ in self.days)) if self._of_several else []

    def totals(self, aggregator: str | None = None) -> Totals:
        """The sums over the days, for one `aggregator` or for all."""
        days = {key: each for key, each in self.days.items() if aggregator in (None, key[0])}
        return Totals(
            {key: each.payoffs for key, each in days.items()},
            {key: self._profits[key] for key in days},
            next(iter(days.values())).confidence,
            named=self._of_several and aggregator is None,
        )

    def summary(self) -> dict[str, Any]:
        """The entry `stress` of the run's summary.json."""
        return self.totals().figures() | {"notes": list(self.notes)}

    def save(self, directory: str | PathLike[str]) -> Path:
        """Add the figures to each day in the run's `directory`, and their sums to the run."""
        folder = Path(directory)
        for key, place in self._folders.items():
            if key in self.days:
                self.days[key].save(folder / place)
            else:
                drop_file(folder / place, "stress.csv", "stress")
        for name in self.aggregators:
            if "kind" in read_summary(folder / name / SUMMARY):
                own = self.totals(name)
                _add(folder / name, STRESS_DAYS, own.table, own.figures())
        return _add(folder, STRESS_DAYS, self.table, self.summary())


def _add(folder: Path, name: str, table: pd.DataFrame, figures: Mapping[str, Any]) -> Path:
    """The runs that the folder is a part of lose their sums, which no longer hold."""
    summary, text, part = read_summary(folder / SUMMARY), io.StringIO(), folder.resolve()
    check_writable(folder, [f"{name}.csv"])
    for run in list(part.parents)[:2]:
        if (run / f"{STRESS_DAYS}.csv").exists() and part.relative_to(run).parts[0] in parts_of(
            run
        ):
            drop_file(run, f"{STRESS_DAYS}.csv", "stress")
    if "stress" in summary:
        summary.pop("inputs", None)  # a resumed comparison must not pair these with its own
    write_table(table, text)
    return add_file(folder, summary | {"stress": figures}, f"{name}.csv", text.getvalue())


def stress(
    case: Case,
    result: Claim | Bids | PlayedMarket | str | PathLike[str],
    *,
    realisations: int | None = None,
    seed: int | None = None,
    confidence: float = RISK.confidence,
    foresight: int = 0,
    executor: Executor | None = None,
    scheduler: str | None = None,
    security: bool | None = None,
    method: Method = DEFAULTS.method,
    market: MarketMethod = DEFAULTS.market,
    solver: SolverName = DEFAULTS.solver,
    gap: float = DEFAULTS.gap,
    time_limit: float = DEFAULTS.time_limit,
    workers: int | None = None,
) -> Stress | RunStress:
    """Clear, deliver and settle a result's bids on each of a case's realisations.

    Drawn realisations are never those that a strategy fitted or chose its bids on, whatever the
    seed. The user's own tables and past days have no others, so all of those are played.

    Args:
        case: It gives the realisations.
        result: A solved or played day, the folder that holds one, or bids. A `PlayedMarket`, and
            the folder of a run or of a market, give a `RunStress`.
        realisations, seed: How many to draw, and from which seed; by default as the case says.
        confidence: CVaR is the mean profit over the worst share `1 - confidence` of outcomes.
        foresight: On so many of the realisations, also bound the profit under perfect foresight.
        executor, scheduler, workers: Where they run, as in `simulate`. No figure depends on it.
        security: Whether the DSO checks each delivery; by default, if it checked the result.
        method, market, solver, gap: As in `solve`, for a redispatch.
        time_limit: In seconds, for each realisation.

    Raises:
        InputError: The case has no uncertainty, or the result does not verify against it.
        InsecureError: No schedule passes the security check in any realisation.
        StoppedError: A realisation ran out of time.

    Example:
        >>> from derbid.simulations import load_case, solve
        >>> case = load_case("uncertain")
        >>> result = solve(case, workers=1)
        >>> stress(case, result, realisations=20, workers=1).mean < result.profit
        True
    """
    sampling = Sampling(
        realisations=realisations, seed=seed, confidence=confidence, foresight=foresight
    )
    checked, security = security, security is not False
    options = Options.among(locals())
    if case.uncertainty is None:
        raise no_uncertainty(case)
    here, several = Workers(pick_solver(options.solver)), _is_run(result)
    days, profits, folders, unknown = dict[tuple[str, str], Stress](), {}, {}, []
    with ExitStack() as stack:
        runner = None
        for name, folder, played, respect_feeder in _verified_days(case, result, here):
            own = case.members.get(name) or case.sole()
            day, key = own.day(played.day.date), (name, str(played.day.date or ""))
            folders[key] = folder
            if several and not sampling.ensemble(own, day):
                unknown.append(key[1])
                continue
            count = sampling.workers(own, day, workers)
            runner = runner or stack.enter_context(open_runner(executor, scheduler, count))
            usual = isinstance(played, Bids) or played.security_check
            its = attrs.evolve(options, security=usual if checked is None else checked)
            days[key] = run_stress(own, played, respect_feeder, sampling, its, runner)
            profits[key] = played.profit if isinstance(played, Claim) else math.nan
    if not several:
        return next(iter(days.values()))
    if not days:
        raise _no_past(case, unknown[-1])
    return RunStress(
        days=days,
        notes=tuple(_run_notes(days, unknown)),
        profits=profits,
        folders=folders,
        of_several=isinstance(result, PlayedMarket)
        or any(f.parts[0] == n for (n, _), f in folders.items()),
    )


def _is_run(result: Claim | Bids | PlayedMarket | str | PathLike[str]) -> bool:
    if isinstance(result, Claim | Bids | PlayedMarket):
        return isinstance(result, PlayedMarket)
    kind = read_summary(path := Path(result) / SUMMARY).get("kind")
    if kind not in (None, "days", KIND):
        fault, fix = f"it is of the kind {kind!r}", "Name a played day, a run of days or a market"
        raise bad_input(path, "kind", fault, fix)
    return kind is not None


def _verified_days(
    case: Case, result: Claim | Bids | PlayedMarket | str | PathLike[str], workers: Workers
) -> Iterator[tuple[str, Path, Claim | Bids, bool]]:
    """Each day's aggregator, its folder within the run's, its bids, and its regard for the DSO."""
    if isinstance(result, Bids):
        yield SOLE, Path(), result, True
    elif isinstance(result, Claim | PlayedMarket):
        for each in [result] if isinstance(result, Claim) else result.values():
            failures = verify_in_memory(case, each, workers).failures
            if getattr(each, "on_actual_data", False) and not case.actual:
                failures = tuple(f for f in failures if f.check == "units")  # its offers were drawn
            _refuse(case.source, failures)
            name = getattr(each, "aggregator", None) or SOLE
            yield name, Path(name), each, getattr(each, "respect_feeder", True)
    else:
        root, editions = Path(result), Editions(case)
        _refuse(root, verify_folder(case, root, workers, stress=False).failures)
        for folder in day_folders(root):
            saved = SavedResult(editions, folder)
            name, respects = (
                saved.summary.get("aggregator", SOLE),
                saved.summary.get("respect_feeder"),
            )
            yield name, folder.relative_to(root), saved.claim(), respects is not False


def _refuse(source: str | Path, failures: Sequence[Failure]) -> None:
    if failures:
        fault = f"the result does not verify against this case ({failures[0]})"
        raise bad_input(source, "", fault, "Name the case that it was made for, or play it again")


def _no_past(case: Case, date: object) -> InputError:
    fault = f"no day before {date} can stand in for it"
    return bad_input(case.source, "uncertainty.past_days", fault, "Choose a later day")


def _run_notes(days: Mapping[tuple[str, str], Stress], unknown: Sequence[str]) -> Iterator[str]:
    if unknown:
        yield f"The figures leave out {listing(dict.fromkeys(unknown))}, for want of past days."
    if single := dict.fromkeys(date for (_, date), each in days.items() if len(each.table) < 2):
        yield f"With one realisation on {listing(single)}, the sum has no standard error."
    noted = defaultdict[str, dict[str, None]](dict)
    for (_, date), each in days.items():
        for note in each.notes:
            noted[note][date] = None
    count = len({date for _, date in days})
    for note, dates in noted.items():
        yield note if len(dates) == count else f"On {listing(dates)}: {note}"


def run_stress(
    case: Case,
    result: Claim | Bids,
    respect_feeder: bool,
    sampling: Sampling,
    options: Options,
    runner: Runner,
) -> Stress:
    """`stress`, with a runner that is open."""
    day, played = case.day(result.day.date), result.day
    if played.midnights is None and isinstance(result, Bids):
        (day,) = case.run_of([day])
    day = attrs.evolve(day, midnights=played.midnights or day.midnights, rivals=played.rivals)
    if case.uncertainty is None:
        raise no_uncertainty(case)
    if not (ensemble := sampling.ensemble(case, day)):
        raise _no_past(case, day.date)
    bids, claim = (result, None) if isinstance(result, Bids) else (result.bids, result)
    if bids.day.periods != day.periods:
        fault = f"they are for {bids.day.periods} periods, but the day has {day.periods}"
        raise bad_input(case.source, "bids", fault, "Name the case that they were made for")
    dso, iso = case.dso if options.security else None, case.iso.for_days([day])
    if dso is not None and claim is not None and claim.controls is not None:
        dso = attrs.evolve(dso, corrections=claim.controls.corrections)
    game = Game.between(case.aggregator, iso, dso, day)
    replay = Replay(
        iso=iso,
        game=game.aiming_at(claim.aim) if claim else game,
        premium=case.imbalance_premium,
        respect_feeder=respect_feeder,
        method=options.method,
        market=options.market,
        gap=options.gap,
        seconds=options.time_limit,
    )
    batches, never = _Batches(runner, pick_solver(options.solver)), Deadline()
    try:
        here = Workers(batches.solver, 1, Clock(options.time_limit))
        tender = replay.with_plan(bids, claim.schedule if claim else None, here)
        (payoffs,) = replay.payoffs([tender], ensemble, batches, never)
        bounds = replay.foresight(ensemble[: sampling.foresight], batches, never)
    except OutOfTimeError:
        raise StoppedError("Time ran out in a realisation. Raise the time limit.") from None
    except NoPlanError:
        raise InsecureError("No schedule passes the security check in any realisation.") from None
    return Stress(
        payoffs=payoffs.with_foresight(bounds),
        confidence=sampling.confidence,
        seed=ensemble.seed if ensemble.drawn else None,
        security_check=dso is not None,
        notes=(*replay.notes(), *_notes(payoffs, replay)),
    )


@attrs.frozen
class _Batches:
    """A runner that takes batches as workers do."""

    runner: Runner
    solver: Solver

    def map(self, function: Callable[..., Floats], tasks: Iterable[Task]) -> list[Floats]:
        calls = enumerate(partial(function, *task, self.solver) for task in tasks)
        found = {}
        with closing(self.runner.run_all(calls)) as results:
            for place, result in results:
                if isinstance(result, Exception):
                    raise result
                found[place] = result
        return [found[place] for place in sorted(found)]


def no_uncertainty(case: Case) -> InputError:
    fault, fix = "the case has none, so there are no realisations", "Add an [uncertainty] table"
    return bad_input(case.source, "uncertainty", fault, fix)


def _notes(payoffs: Payoffs, replay: Replay) -> Iterator[str]:
    if payoffs.sample == Sample.FITTED:
        yield (
            "These realisations are not drawn, so all of them are played, and no others. They "
            "flatter bids that were fitted to them."
        )
    if payoffs.insecure:
        yield (
            f"No schedule passes the security check in realisation {listing(payoffs.insecure)}. "
            "The figures leave those out."
        )
    if short := int((~payoffs.table["converged"]).sum()):
        yield f"In {short} realisations the redispatch ended short of the gap."
    if (dso := replay.game.dso) is not None and dso.corrections is not None:
        yield "The DSO keeps the result's corrected limits. The AC flow was not run again."
