"""Checking how a saved day is joined to the others: by itself, and within its run."""

import datetime
from collections.abc import Iterator
from typing import NamedTuple

from derbid.market import Day
from derbid.market.day import State
from derbid.simulations.audit.copies import value_faults
from derbid.simulations.results.saved import SavedResult

_PRICE = "_price"  # ends the name of a shadow price


def own_faults(saved: SavedResult) -> Iterator[str]:
    """What is wrong with a day's `horizon` and `state` in any run of its case."""
    case, day, claim = saved.market, saved.day, saved.claim()
    carries = day.date is not None and case.horizon.carry and case.rules > 1
    if (joined := day.midnights) is None:
        if carries:
            yield "horizon is missing, but the case carries its state from day to day"
        elif saved.summary.get("horizon") is not None or saved.summary.get("state") is not None:
            yield "horizon or state is given for a day that stands alone"
        return
    if not carries:
        yield "horizon is given, but the days are independent under this case and these rules"
    if joined.owed_after > (most := case.horizon.lookahead_days):
        yield f"horizon.lookahead_days is {joined.owed_after}, but the case has {most}"
    if joined.since is not None and (joined.first or str(joined.since) >= str(day.date)):
        yield f"horizon.since is {joined.since}, but no day of the run ended then before this one"
    if joined.since is None:
        yield from value_faults("state.start", claim.start_state, _unpriced(claim.start_state))
    if any(unit.has_budget for unit in saved.case.aggregator.units) and not joined.run_years:
        yield "horizon.run_years is 0, but a unit has a budget"
        return
    end = saved.case.aggregator.with_shadow_prices(day, _unpriced(claim.end_state), claim.prices)
    yield from value_faults("state.end", claim.end_state, end)


def _unpriced(state: State) -> State:
    return {
        unit: {
            k: x for k, x in own.items() if not (k.endswith(_PRICE) and k[: -len(_PRICE)] in own)
        }
        for unit, own in state.items()
    }


class Delivered(NamedTuple):
    """The last day of a run that an aggregator has delivered, and the state that it left."""

    date: datetime.date | None
    state: State


def run_faults(
    saved: SavedResult, planned: Day, last: Delivered | None, whole: bool
) -> Iterator[str]:
    """Where a day does not go on from the `last`, or is not joined as the run has `planned` it.

    Args:
        whole: Whether all of the run's days are known, on which the look-ahead depends.
    """
    if (joined := planned.midnights) is None or saved.day.midnights is None:
        return
    true = {"first": joined.first, "since": last and str(last.date)}
    ahead = {"lookahead_days": joined.owed_after, "days_left": joined.days_left}
    for key, value in (true | (ahead | {"run_years": joined.run_years} if whole else {})).items():
        yield from value_faults(f"horizon.{key}", saved.summary["horizon"][key], value)
    for fault in value_faults("state.start", saved.state("start"), last.state) if last else ():
        yield f"it does not start as {last and last.date} ended: {fault}"
