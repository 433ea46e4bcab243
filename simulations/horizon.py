"""How a case's days are picked, and joined to one another into runs."""

import datetime
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby, takewhile
from operator import itemgetter
from typing import TypeAlias

import attrs

from derbid.grid.validation import InputError, Problem, refuse
from derbid.market.day import Day, Midnights
from derbid.market.ensemble import whole_number

Days: TypeAlias = str | datetime.date | Iterable[str | datetime.date] | None

A_DAY = datetime.timedelta(1)

_MOST_DAYS_AHEAD = 31


@attrs.frozen(kw_only=True)
class Horizon:
    """How days follow one another.

    Attributes:
        carry: Whether each day starts in the state in which the day before was delivered.
        lookahead_days: How many later days a strategy plans together with each day.
    """

    carry: bool = True
    lookahead_days: int = 0

    def __attrs_post_init__(self) -> None:
        refuse(whole_number("lookahead_days", self.lookahead_days, 0, _MOST_DAYS_AHEAD))
        if self.lookahead_days and not self.carry:
            fault, fix = "it has no effect on independent days", "Set it to 0, or carry to true"
            refuse([Problem(field="lookahead_days", fault=fault, fix=fix)])


@attrs.frozen(eq=False)
class Calendar:
    """A case's days by their dates.

    Attributes:
        site_profiles: Those that the units and their connection read.
    """

    days: Mapping[datetime.date | None, Day]
    site_profiles: Sequence[str]

    @cached_property
    def _places(self) -> dict[datetime.date | None, int]:
        return {date: place for place, date in enumerate(sorted(self.days, key=str))}

    def select(self, days: Days, named: Callable[[str], Day]) -> list[Day]:
        """As `Case.select`. `named` finds a day by its date, or says why there is none."""
        listed = [self.days[date] for date in self._places]
        if days is None:
            return listed
        spans = days.split(",") if isinstance(days, str) else days
        chosen: set[int] = set()
        for span in [spans] if isinstance(spans, datetime.date) else spans:
            first, colon, last = (part.strip() for part in str(span).partition(":"))
            start = self._places[named(first).date] if first or not colon else 0
            end = self._places[named(last).date] if last else len(listed) - 1 if colon else start
            if end < start:
                fault = f"{span} ends before it starts"
                raise InputError(Problem(field="days", fault=fault, fix="Give FIRST:LAST"))
            chosen.update(range(start, end + 1))
        if not chosen:
            raise InputError(Problem(field="days", fault="there are none", fix="Name a day"))
        return [listed[position] for position in sorted(chosen)]

    def run_of(
        self, days: Sequence[Day], ahead: int, needed: Sequence[str], budgeted: bool
    ) -> list[Day]:
        """As `Case.run_of`.

        Args:
            ahead: The most later days in a horizon, which takes none that lacks a `needed` profile.
            budgeted: Whether a day depends on the length of its run.
        """
        ranks = (self._places[day.date] - place for place, day in enumerate(days))
        stretches = groupby(zip(ranks, days, strict=True), key=itemgetter(0))
        unbroken = ([day for _, day in own] for _, own in stretches)
        return [day for own in unbroken for day in self._unbroken(own, ahead, needed, budgeted)]

    def _unbroken(
        self, days: list[Day], ahead: int, needed: Sequence[str], budgeted: bool
    ) -> Iterator[Day]:
        years = math.fsum(day.years for day in days)
        whole = {day.date for day in days if ahead and day.has(needed)}
        for place, day in enumerate(days):
            assert day.date is not None
            seen = (day.date + count * A_DAY in whole for count in range(1, ahead + 1))
            midnights = Midnights(
                owed_after=sum(takewhile(bool, seen)),
                first=not place,
                run_years=years * budgeted,
                days_left=(len(days) - place - 1) * budgeted,
            )
            yield self.joined(day, midnights)

    def joined(self, day: Day, midnights: Midnights) -> Day:
        """The day with its later ones. Of the one after those, it knows the site's profiles."""
        assert day.date is not None
        dates = [day.date + count * A_DAY for count in range(1, midnights.owed_after + 2)]
        later = [self.days[date] for date in dates[:-1]]
        if (morrow := self.days.get(dates[-1])) is not None:
            read = [name for name in self.site_profiles if name in morrow.profiles]
            later += [attrs.evolve(morrow, profiles=morrow.profiles[read], gaps={})] if read else []
        return attrs.evolve(day, midnights=attrs.evolve(midnights, later=tuple(later)))
