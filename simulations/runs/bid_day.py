"""The day that `bid` plans, for which the case may have few data or none."""

import datetime
import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile

import attrs

from derbid.agents import Strategy
from derbid.grid.validation import InputError, bad_input, listing
from derbid.market import Day, PastDays, Realisation
from derbid.market.ensemble import Forecast, Past
from derbid.simulations.case import Case
from derbid.simulations.horizon import A_DAY
from derbid.simulations.inputs.coming_days import coming_day
from derbid.simulations.runs.facts import YESTERDAY, knew


def _horizon(case: Case, date: datetime.date) -> list[datetime.date]:
    return [date + count * A_DAY for count in range(case.horizon.lookahead_days + 1)]


def _needed(case: Case) -> list[str]:
    """The profiles without which nobody can bid. An imbalance is priced only after the day."""
    later = set(case.terms.imbalance_profiles) - set(case.iso.price_profiles.values())
    return [name for name in case.profile_ranges if name not in later]


def joined_day(case: Case, date: datetime.date | None, eve: Day | None, listed: int) -> Day:
    """The day as a run would join it. Without an `eve`, that run takes the `listed` later days."""
    if date is None:
        return case.day()
    days, needed = {day.date: day for day in case.days}, _needed(case)
    known = list(takewhile(lambda d: d in days and days[d].has(needed), _horizon(case, date)))
    if not known:
        raise _lacks_data(case, date, days.get(date))
    if not case.horizon.carry:
        return days[date]
    # A budget is for the run so far, and for all days that it has yet to play or to plan.
    run, ahead = eve and eve.midnights, len(known) - 1
    years, counted = (run.run_years, run.days_left) if run else (0.0, 0)
    left = max(counted - 1 if run else listed, ahead)
    added = (attrs.evolve(days[date], date=date + n * A_DAY) for n in range(counted, left + 1))
    years += math.fsum(day.years for day in added)
    budgeted = any(unit.has_budget for unit in case.aggregator.units)
    return case.joined(
        days[date],
        ahead=ahead,
        first=not run,
        run_years=years * budgeted,
        days_left=left * budgeted,
    )


def _unread(case: Case) -> set[str] | None:
    """The profiles of which a strategy reads only the past; None if it needs the day's market."""
    strategy = case.aggregator
    if isinstance(strategy, Strategy) and strategy.uses_realisations:
        from_the_past = isinstance(case.uncertainty, PastDays) and not case.actual
        return set(case.profile_ranges) if from_the_past else None
    site = {use.column for unit in strategy.units for use in unit.profile_uses()}
    site |= {*case.connection.columns().values(), *([case.dso.load_profile] if case.dso else [])}
    return set(case.profile_ranges) - site if knew(case) == YESTERDAY else None


def with_stand_ins(
    case: Case, first: datetime.date | None, anyway: bool = False
) -> tuple[Case, list[str]]:
    """The last whole day fills in what the days of a horizon lack and no strategy reads.

    A day's equations cannot be written without its market, though the bids do not depend on it.

    Args:
        anyway: Whether all that is lacking is filled in, whatever the strategies read.
    """
    members = [set(case.profile_ranges)] if anyway else [*map(_unread, case.members.values())]
    if first is None or any(each is None for each in members):
        return case, []
    unread = set(case.profile_ranges).intersection(*(each or () for each in members))
    days, offers, notes = {day.date: day for day in case.days}, list(case.iso.offers), []
    earlier = sorted((d for d in case.days if str(d.date) < str(first)), key=lambda d: str(d.date))

    def pasts() -> Iterator[Past]:
        for day in reversed(earlier):
            own = tuple(offer for offer in case.iso.offers if offer.date == day.date)
            yield Past(forecast=Realisation(day=day, offers=own), actual=None)

    for date in _horizon(case, first):
        day, note = (days[date], "") if date in days else coming_day(case.days, date, case.timezone)
        ranges = {name: case.profile_ranges[name] for name in unread}
        forecast = Forecast(day=day, offers=(), profile_ranges=ranges)
        with suppress(IndexError):  # no earlier day is whole
            past = PastDays(days=1).ensemble(forecast, pasts())[0]
            lacking = {n: past.day.profile(n) for n in unread if not day.has([n])}
            days[date] = attrs.evolve(day, profiles=day.profiles.assign(**lacking))
            offers += () if any(each.date == date for each in offers) else past.offers
            notes += [note] * bool(note and date == first)
    iso = case.iso if len(offers) == len(case.iso.offers) else attrs.evolve(case.iso, offers=offers)
    return attrs.evolve(case, days=list(days.values()), iso=iso), notes


def _lacks_data(case: Case, date: datetime.date, day: Day | None) -> InputError:
    lacking = [name for name in _needed(case) if day is None or not day.has([name])]
    fault = f"the case has no {listing(map(repr, lacking)) or 'offers'} for all of {date}"
    fix = "Add a forecast of that day to the case's tables"
    if any(_unread(each) is None for each in case.members.values()):
        fix += ", or bid from the past with price-taker+yesterday"
    elif day is None:
        fix = "Add a whole earlier day to the case's tables, or bid for a later date"
    return bad_input(case.source, "--day", fault, fix)
