"""A market day: its periods, its profiles and the scenarios in which it is checked."""

import datetime
from collections.abc import Mapping
from enum import IntEnum

import attrs
import numpy as np
import pandas as pd

from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem, mistyped, out_of_range, refuse
from derbid.market.products import PRODUCTS, Product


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
    """

    profiles: pd.DataFrame = attrs.field(repr=False)
    period_hours: float = 1.0
    date: datetime.date | None = None
    products: tuple[Product, ...] = attrs.field(default=PRODUCTS, repr=False)
    starts: tuple[datetime.datetime, ...] | None = attrs.field(default=None, repr=False)
    gaps: Mapping[str, Problem] = attrs.field(factory=dict, repr=False)

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self) or out_of_range("period_hours", self.period_hours, 0, 24, above=True))
        if not self.periods:
            raise InputError(Problem(field="profiles", fault="no rows", fix="Add a row a period"))
        if self.starts is not None and len(self.starts) != self.periods:
            # A day that was given other rows by `attrs.evolve` no longer knows their times.
            object.__setattr__(self, "starts", None)

    @property
    def periods(self) -> int:
        """How many periods the day has."""
        return len(self.profiles)

    @property
    def period_numbers(self) -> pd.RangeIndex:
        """The periods as people and files count them, from 1."""
        return pd.RangeIndex(1, self.periods + 1, name="period")

    @property
    def scenarios(self) -> list[Scenario]:
        """The normal one, and one for each reserve that is traded."""
        return [s for s in Scenario if s is Scenario.NORMAL or s.label in self.products]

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

    def profile(self, name: str) -> Floats:
        """The values of the profile of this `name`, by period.

        Raises:
            InputError: The day has no such profile, or a period has no value.
        """
        if name not in self.profiles:
            known = ", ".join(map(str, self.profiles.columns))
            raise InputError(
                Problem(field="profiles", fault=f"no column {name!r}", fix=f"Name one of {known}")
            )
        values = self.profiles[name].to_numpy(float)
        if (missing := np.isnan(values)).any():
            fault = f"period {missing.argmax() + 1} has no value"
            unexplained = Problem(field=f"profile {name!r}", fault=fault, fix="Give it one")
            raise InputError(self.gaps.get(name, unexplained))
        return values
