"""A market day: its periods, its profiles and the scenarios in which it is checked."""

import datetime
from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import TYPE_CHECKING, TypeAlias

import attrs
import numpy as np
import pandas as pd

from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem, mistyped, out_of_range, refuse
from derbid.market.products import PRODUCTS, Product
from derbid.market.tables import floats_of
from derbid.market.terms import Terms

if TYPE_CHECKING:
    from derbid.market.rivals import Rival

State: TypeAlias = Mapping[str, Mapping[str, float]]
"""What the units carry over midnight: by the name of each unit, its values by their names."""


class Scenario(IntEnum):
    """Whether reserve is called. The value is the scenario's position in arrays."""

    NORMAL = 0
    UP = 1
    DOWN = 2

    @property
    def label(self) -> str:
        """Its name in files: "normal", "up" or "down"."""
        return self.name.lower()


@attrs.frozen(kw_only=True)
class ByScenario:
    """A number for each scenario, in any unit: `normal` where no reserve is called, and `up` and
    `down` where all of that kind is.
    """

    normal: float
    up: float
    down: float

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self))

    def to_array(self) -> Floats:
        """The three numbers, in the order of `Scenario`."""
        return np.array([self.normal, self.up, self.down], dtype=float)


@attrs.frozen(kw_only=True, eq=False)
class Midnights:
    """How a day is joined to those before and after it.

    Attributes:
        state: The units' state as the first of the days that are planned together begins. A value
            that is left out is the unit's initial one.
        since: The day that ended in that state; None as a run begins.
        first: Whether an unbroken run of days begins with this one.
        before: The day before, if that is planned with this one, whose start is then open.
        later: The days that are planned with this one, and then the next, if it is known.
        owed_after: After how many more days the units owe what they owe at a day's end. If that
            is beyond the `later` ones, they owe nothing yet.
        run_years: The length of the run, for budgets that are given by the year.
        days_left: How many days of the run come after this one.
    """

    state: State = attrs.field(factory=dict)
    since: datetime.date | None = None
    first: bool = False
    before: "Day | None" = None
    later: tuple["Day", ...] = ()
    owed_after: int = 0
    run_years: float = 0.0
    days_left: int = 0


@attrs.frozen(kw_only=True, eq=False)
class Day:
    """One day of equally long periods.

    Attributes:
        profiles: A row for each period and a numeric column for each profile.
        period_hours: The length of each period.
        date: The local date, if the profiles have times.
        products: Those that its market trades. A case sets them from its market.
        starts: What the local clock shows as each period begins, with its offset where that is
            known. None if the profiles have no times.
        gaps: Where and why a profile lacks a value, for each that holds NaN.
        terms: The site's connection and the market's rules for it. A case sets them.
        midnights: How it is joined to other days; None if it stands alone. A run sets them.
        rivals: The other aggregators in its market, with the bids that are expected of them.
        dispatched: If the units may miss their duties, how many periods are over. Only a
            redispatch sets it.
    """

    profiles: pd.DataFrame = attrs.field(repr=False)
    period_hours: float = 1.0
    date: datetime.date | None = None
    products: tuple[Product, ...] = attrs.field(default=PRODUCTS, repr=False)
    starts: tuple[datetime.datetime, ...] | None = attrs.field(default=None, repr=False)
    gaps: Mapping[str, Problem] = attrs.field(factory=dict, repr=False)
    terms: Terms = attrs.field(default=Terms(), repr=False)
    midnights: Midnights | None = attrs.field(default=None, repr=False)
    rivals: tuple["Rival", ...] = attrs.field(default=(), repr=False)
    dispatched: int | None = attrs.field(default=None, repr=False)

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self) or out_of_range("period_hours", self.period_hours, 0, 24, above=True))
        if not isinstance(self.rivals, tuple):
            raise InputError(
                Problem(field="rivals", fault="it is no tuple", fix="Leave it to a run")
            )
        if not self.periods:
            raise InputError(Problem(field="profiles", fault="no rows", fix="Add a row a period"))
        if self.starts is not None and len(self.starts) != self.periods:
            # A day that was given other rows by `attrs.evolve` no longer knows their times.
            object.__setattr__(self, "starts", None)

    @property
    def periods(self) -> int:
        """How many periods the day has."""
        return len(self.profiles.index)

    @property
    def period_numbers(self) -> pd.RangeIndex:
        """The periods as people and files count them, from 1."""
        return pd.RangeIndex(1, self.periods + 1, name="period")

    @property
    def scenarios(self) -> list[Scenario]:
        """The normal one, and one for each reserve that is traded."""
        return [s for s in Scenario if s is Scenario.NORMAL or s.label in self.products]

    @property
    def years(self) -> float:
        """Its share of a year of 365 days."""
        if self.date is None:
            return self.periods * self.period_hours / (365 * 24)
        return 1 / 365

    @property
    def ends_horizon(self) -> bool:
        """Whether what a unit owes at a day's end, such as a final level, is owed on this one."""
        return self.midnights is None or not self.midnights.owed_after

    @property
    def state(self) -> State:
        """What is known of the units' state as it begins. The rest is their initial one."""
        return {} if self.midnights is None else self.midnights.state

    def starting_from(self, state: State, since: datetime.date | None = None) -> "Day":
        """The same day with the units in the `state` that the day `since` left, unless it stands
        alone. Each value is in its own unit."""
        joined = self.midnights and attrs.evolve(self.midnights, state=state, since=since)
        return attrs.evolve(self, midnights=joined)

    def has(self, names: Iterable[str]) -> bool:
        """Whether each profile of these `names` has a value in each period."""
        columns = (floats_of(self.profiles, name) for name in names)
        return all(each is not None and not np.isnan(each).any() for each in columns)

    def days_ahead(self) -> list["Day"]:
        """The days that are planned with this one, each joined to the one before."""
        if (joined := self.midnights) is None or not joined.owed_after:
            return []
        days, ahead = [self, *joined.later], []
        for place in range(1, min(joined.owed_after, len(joined.later)) + 1):
            own = attrs.evolve(
                joined,
                before=days[place - 1],
                later=joined.later[place:],
                owed_after=joined.owed_after - place,
            )
            ahead.append(attrs.evolve(days[place], midnights=own))
        return ahead

    def morrow(self, profiles: Iterable[str]) -> "Day":
        """The day after those that are planned with this one, joined to the last of them.

        If it is not known, or lacks one of these `profiles`, it is taken to be like its eve.
        """
        eve, joined = [self, *self.days_ahead()][-1], self.midnights or Midnights()
        known = joined.later[joined.owed_after :]
        own = attrs.evolve(joined, before=eve, later=(), owed_after=0)
        like = known[0] if known and known[0].has(profiles) else eve
        return attrs.evolve(like, midnights=own, dispatched=None)

    def with_leeway(self) -> "Day":
        """The same day once it is over, if the units may have missed their duties."""
        return attrs.evolve(self, dispatched=self.periods)

    def trading(self, products: tuple[Product, ...]) -> "Day":
        """The same day in a market that trades these `products`."""
        return self if products == self.products else attrs.evolve(self, products=products)

    def in_all_scenarios(self, values: Floats) -> Floats:
        """Fill the scenarios that this day does not have with the normal one's.

        Args:
            values: In any unit, with scenario and period as their last axes.
        """
        return values[..., [s if s in self.scenarios else Scenario.NORMAL for s in Scenario], :]

    def share(self, name: str) -> Floats:
        """The profile of this `name`, which cannot be negative, such as a multiplier or a
        requirement.
        """
        if (values := self.profile(name)).min() < 0:
            field = f"profile {name!r}, period {values.argmin() + 1}"
            fault = f"{values.min():g} is not possible"
            raise InputError(Problem(field=field, fault=fault, fix="Give at least 0"))
        return values

    def amounts(self, given: float | str) -> Floats:
        """By period, what is `given` in any unit as a number, or as a profile of at least 0."""
        return self.share(given) if isinstance(given, str) else np.full(self.periods, float(given))

    def profile(self, name: str) -> Floats:
        """The values of the profile of this `name`, by period.

        Raises:
            InputError: The day has no such profile, or a period has no value.
        """
        if (values := floats_of(self.profiles, name)) is None:
            known = ", ".join(map(str, self.profiles.columns))
            raise InputError(
                Problem(field="profiles", fault=f"no column {name!r}", fix=f"Name one of {known}")
            )
        if (missing := np.isnan(values)).any():
            fault = f"period {missing.argmax() + 1} has no value"
            unexplained = Problem(field=f"profile {name!r}", fault=fault, fix="Give it one")
            raise InputError(self.gaps.get(name, unexplained))
        return values
