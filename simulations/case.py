"""A run's input: the case, and the options under which it is solved."""

import datetime
from collections.abc import Iterator
from typing import Literal, get_args

import attrs

from derbid.agents import DSO, ISO, Aggregator
from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.grid import InputError
from derbid.grid.errors import Problem, out_of_range, refuse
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


SolverName = Literal["auto", "highs", "gurobi"]


@attrs.frozen(kw_only=True)
class Options:
    """The options of `solve`, which the command line has as flags.

    Attributes:
        security: Whether the DSO checks the schedule.
        ac_secure: Correct the DSO's limits until the AC flow keeps the real ones.
        method: "auto", or the exact "a-rbrd" or "rbrd".
        market: How the ISO enters: "auto" and "regions" take price regions wherever they apply.
        solver: "auto" takes Gurobi under a full licence, and HiGHS otherwise.
        gap: Stop once (bound - profit) / |profit| is this small.
        time_limit: Seconds for the whole run, verification included.
        workers: Processes for independent solves; by default one for each core, up to eight.
    """

    security: bool = True
    ac_secure: bool = False
    method: Method = "auto"
    market: MarketMethod = "auto"
    solver: SolverName = "auto"
    gap: float = 0.005
    time_limit: float = 120.0
    workers: int | None = None

    def __attrs_post_init__(self) -> None:
        refuse(self._problems())

    def _problems(self) -> Iterator[Problem]:
        for field, kind in (("method", Method), ("market", MarketMethod), ("solver", SolverName)):
            if (value := getattr(self, field)) not in get_args(kind):
                fix = f"Choose one of {', '.join(get_args(kind))}"
                yield Problem(field=field, fault=f"{value!r} is unknown", fix=fix)
        if self.ac_secure and not self.security:
            fix = "Leave out --ac-secure or --no-security"
            yield Problem(field="ac_secure", fault="it needs the security check", fix=fix)
        yield from out_of_range("gap", self.gap, 0, 1)
        if not self.time_limit > 0:
            yield from out_of_range("time_limit", self.time_limit, 0, above=True)
        if self.workers is not None:
            yield from out_of_range("workers", self.workers, 1, 256)
