"""A case: the three agents and the days on which they meet."""

import datetime

import attrs

from derbid.agents import DSO, ISO, Aggregator
from derbid.grid import InputError, Problem
from derbid.market import Day


@attrs.frozen(kw_only=True, eq=False)
class Case:
    """Everything that a case file describes. Use `attrs.evolve` to swap an agent.

    Attributes:
        imbalance_premium: The share of |price| lost on what is sold but not delivered.
        source: The case file, for messages.
        warnings: What looked doubtful or was left out when the case was read.
    """

    name: str
    currency: str
    days: tuple[Day, ...] = attrs.field(repr=False)
    aggregator: Aggregator
    iso: ISO
    dso: DSO
    imbalance_premium: float = 0.5
    source: str = ""
    warnings: tuple[str, ...] = ()

    def day(self, date: datetime.date | str | None = None) -> Day:
        """The day with this date, which may be left out if the case has only one."""
        if date is None and len(self.days) == 1:
            return self.days[0]
        for day in self.days:
            if day.date is not None and day.date.isoformat() == str(date):
                return day
        first, last = self.days[0].date, self.days[-1].date
        raise InputError(
            Problem(
                file=self.source or self.name,
                field="day",
                fault=f"the case has {len(self.days)} days" if date is None else f"no day {date}",
                fix="Leave the day out, as these profiles have no dates"
                if first is None
                else f"Choose a day from {first} to {last}",
            )
        )
