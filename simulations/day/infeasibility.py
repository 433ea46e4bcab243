"""Why a day has no plan and, if no schedule is secure, what would be enough."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from derbid.agents import DSO
from derbid.agents.game import Game
from derbid.agents.security.flows import Flows
from derbid.agents.security.limits import ElasticModel, Remedy
from derbid.algorithms import SolverError, Status
from derbid.algorithms.builder import open_factory
from derbid.algorithms.markets.single_level import under_bid_rules
from derbid.algorithms.solvers.interface import Solver
from derbid.algorithms.solvers.runtime import Clock, OutOfTimeError, Workers
from derbid.grid.validation import InputError, Problem
from derbid.simulations.errors import InsecureError, StoppedError
from derbid.simulations.results.flows import violation_lines

_MOST_LINES = 30
_CUT_SHORT = "The run ended before the explanation was complete. Raise the time limit for the rest."


def why_no_plan(status: Status, game: Game, dso: DSO | None, workers: Workers) -> Exception:
    """The error for a search that ended without a feasible point."""
    if status in (Status.TIME_LIMIT, Status.INTERRUPTED):
        return stopped(workers.clock)
    if status is not Status.INFEASIBLE:
        return SolverError(f"The search ended with no solution: {status.value}.")
    program = under_bid_rules(game.fleet.program, game.auction.market)
    if not workers.solver.solve(program.aimless()).found:
        return _why_no_schedule(game, workers.solver)
    if dso is None:
        return SolverError(
            "The units can meet their duties on this day, but not with what this strategy sells, "
            "or not on the later days that it plans."
        )
    error = _unexplained(ElasticModel(program, dso, game, workers))
    if error.nearest is not None and not error.nearest.refused.any():
        return SolverError("The feeder can be kept secure, but not with what this strategy sells.")
    return error


def _why_no_schedule(game: Game, solver: Solver) -> Exception:
    """Each unit checks its own duties as it writes its equations, which a kept model skips."""
    try:
        with open_factory() as book:
            game.aggregator.plan(book, game.day)
    except InputError as error:
        return error
    program, net = game.fleet.program, game.fleet.net_mw.ravel()
    lower, upper, endless = program.lower[net], program.upper[net], np.full(len(net), np.inf)
    eased = {"import_max_mw": (-endless, upper), "export_max_mw": (lower, endless)}
    eased["import_max_mw and export_max_mw"] = -endless, endless
    for key, bounds in eased.items() if len(net) else ():
        if solver.solve(program.bounded(net, *bounds).aimless()).found:
            when = f" on {game.day.date}" if game.day.date else ""
            fault = f"the units cannot meet their duties within it{when}"
            fix = "Raise it, or ease what the units must draw, give or hold"
            return InputError(Problem(field=f"connection.{key}", fault=fault, fix=fix))
    return SolverError("The aggregator has no feasible bids, even without a security check.")


def short_of_gap(clock: Clock) -> Status:
    """Why work that has missed its gap went no further."""
    if clock.interrupted:
        return Status.INTERRUPTED
    return Status.TIME_LIMIT if clock.expired else Status.STALLED


def stopped(clock: Clock) -> StoppedError:
    if clock.interrupted:
        return StoppedError("Interrupted before there was any result.")
    return StoppedError("Time ran out before there was any result. Raise the time limit.")


def _unexplained(model: ElasticModel) -> InsecureError:
    """The error for a day that is known to be insecure, with the schedule that comes nearest."""
    limits = "limits" if model.dso.corrections is None else "limits, as corrected for the AC flow"
    headline = f"No schedule keeps the feeder within its voltage and line {limits}."
    try:
        if (nearest := model.nearest()) is not None:
            return InsecureError(headline, nearest)
        periods = _periods(p + 1 for p in range(model.periods) if not model.securable(p))
    except OutOfTimeError:
        return InsecureError(f"{headline}\n{_CUT_SHORT}")
    return InsecureError(
        f"No schedule meets the further constraints of {type(model.dso).__name__}, whatever the "
        "voltage and line limits." + (f" Insecure in any case: {periods}." if periods else "")
    )


def explained(
    error: InsecureError, nearest: Flows, model: ElasticModel, remedies: Iterator[Remedy]
) -> InsecureError:
    """The same error with its violations, causes and remedies, as far as time allows."""
    lines, found, ending = [str(error), *_violations(error.violations)], [], []
    if failed := nearest.unconverged():
        lines.append(f"The AC flow of the nearest one does not converge in {'; '.join(failed)}.")
    try:
        lines += _causes(error.violations, model)
        for remedy in remedies:
            found.append(remedy)  # one by one, to keep those found in time
    except OutOfTimeError:
        ending = [_CUT_SHORT]
    if found:
        lines.append(
            "This would be enough:" if len(found) == 1 else "Any of these would be enough:"
        )
        lines += [f"  {remedy.text}" for remedy in found]
    elif not ending:
        lines.append("No easing of the limits was found that would be enough.")
    return InsecureError("\n".join([*lines, *ending]), nearest, tuple(found))


def _violations(violations: pd.DataFrame) -> Iterator[str]:
    """The worst of each kind in each check, and of those the largest."""
    if violations.empty:
        return
    ranked = violations.iloc[(-violations["excess"] / violations["allowed"]).argsort()]
    shown = ranked.drop_duplicates(["period", "scenario", "limit"]).head(_MOST_LINES).sort_index()
    yield "The nearest schedule that was found breaks these:"
    yield from (f"  {line}" for line in violation_lines(shown))
    if more := len(violations) - len(shown):
        yield f"  and {more} more"


def _causes(violations: pd.DataFrame, model: ElasticModel) -> Iterator[str]:
    periods = violations["period"].unique().tolist()
    linked = [period for period in periods if model.securable(period - 1)]
    if hopeless := [period for period in periods if period not in linked]:
        yield f"Insecure whatever happens in the other periods: {_periods(hopeless)}."
    if linked and hopeless:
        yield f"Could be secure if the other periods were ignored: {_periods(linked)}."
    elif linked:
        yield (
            f"Could be secure if the other periods were ignored: {_periods(linked)}. But storage, "
            "or whatever else links the periods, cannot serve them all."
        )


def _periods(numbers: Iterable[int]) -> str:
    return ", ".join(f"period {number}" for number in numbers)
