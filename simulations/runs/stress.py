"""`stress`: one set of bids, played on realisations that it was not fitted to."""

import io
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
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
from derbid.simulations.case import Case
from derbid.simulations.errors import InsecureError, StoppedError
from derbid.simulations.options import DEFAULTS, Options, SolverName
from derbid.simulations.results.files import SUMMARY, add_file, read_summary, write_table
from derbid.simulations.results.result import Claim
from derbid.simulations.results.saved import SavedResult
from derbid.simulations.runs.executors import Runner, open_runner

PAIRED_COLUMNS = (
    "mean_profit",
    "standard_error",
    "cvar",
    "cut_by_feeder",
    "difference",
    "difference_error",
    "foresight_adds",
)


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
        folder, text = Path(directory), io.StringIO()
        write_table(self.table, text)
        summary = read_summary(folder / SUMMARY)
        if "stress" in summary:
            summary.pop("inputs", None)  # a resumed comparison must not pair these with its own
        return add_file(folder, summary | {"stress": self.summary()}, "stress.csv", text.getvalue())


def stress(
    case: Case,
    result: Claim | Bids | str | PathLike[str],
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
) -> Stress:
    """Clear, deliver and settle a result's bids on each of a case's realisations.

    Drawn realisations are never those that a strategy fitted or chose its bids on, whatever the
    seed. The user's own tables and past days have no others, so all of those are played.

    Args:
        case: It gives the realisations.
        result: A solved or played day, the folder that holds one, or bids.
        realisations, seed: How many to draw, and from which seed; by default as the case says.
        confidence: CVaR is the mean profit over the worst share `1 - confidence` of outcomes.
        foresight: On so many of the realisations, also bound the profit under perfect foresight.
        executor, scheduler, workers: Where they run, as in `simulate`. No figure depends on it.
        security: Whether the DSO checks each delivery; by default, if it checked the result.
        method, market, solver, gap: As in `solve`, for a redispatch.
        time_limit: In seconds, for each realisation.

    Raises:
        InputError: The case has no uncertainty, or the result is not of this case.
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
    respect_feeder, name = (
        getattr(result, "respect_feeder", True),
        getattr(result, "aggregator", ""),
    )
    if not isinstance(result, Claim | Bids):
        saved = SavedResult(case, Path(result))
        result, respect_feeder = saved.claim(), saved.summary.get("respect_feeder") is not False
        name = saved.summary.get("aggregator")
    case = case.members.get(str(name)) or case.sole()
    if security is None:
        security = isinstance(result, Bids) or result.security_check
    options = Options.among(locals())
    count = sampling.workers(case, case.day(result.day.date), workers)
    with open_runner(executor, scheduler, count) as runner:
        return run_stress(case, result, bool(respect_feeder), sampling, options, runner)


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
        fault = f"no day before {day.date} can stand in for it"
        raise bad_input(case.source, "uncertainty.past_days", fault, "Choose a later day")
    bids, claim = (result, None) if isinstance(result, Bids) else (result.bids, result)
    if bids.day.periods != day.periods:
        fault = f"they are for {bids.day.periods} periods, but the day has {day.periods}"
        raise bad_input(case.source, "bids", fault, "Name the case that they were made for")
    ours = [unit.name for unit in case.aggregator.units]
    if claim is not None and (theirs := [unit.name for unit in claim.schedule.units]) != ours:
        fault = f"the result has {listing(theirs)}, but the case has {listing(ours)}"
        raise bad_input(case.source, "units", fault, "Give the case the aggregator that played")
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


def paired_figures(tables: Mapping[str, pd.DataFrame | None], confidence: float) -> pd.DataFrame:
    """By strategy, the figures of its stress.csv for one day, and its lead over the first's."""
    rows, first = {}, next(iter(tables.values()))
    for name, table in tables.items():
        row = rows[name] = dict.fromkeys(PAIRED_COLUMNS, math.nan)
        if table is None:
            continue
        own = Payoffs(sample="", table=table)
        figures = own.figures(confidence)
        row |= {key: figures[key] for key in ("cvar", "cut_by_feeder")}
        row["mean_profit"], row["standard_error"] = own.profit.mean, own.profit.standard_error
        if figures["foresight"]:
            row["foresight_adds"] = figures["foresight"]["adds"]["mean"]
        if first is not None and len(first) == len(table):
            lead = own.profit.less(Payoffs(sample="", table=first).profit)
            row["difference"], row["difference_error"] = lead.mean, lead.standard_error
    return pd.DataFrame.from_dict(rows, orient="index")
