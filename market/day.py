"""A market day: its periods, its profiles and the scenarios in which it is checked."""

import datetime
from enum import IntEnum

import attrs
import numpy as np
import pandas as pd

from derbid.grid.errors import InputError, Problem, out_of_range, refuse
from derbid.grid.network import Floats


class Scenario(IntEnum):
    """Whether reserve is called. The value is the scenario's position in arrays."""

    NORMAL = 0
    UP = 1
    DOWN = 2

    @property
    def label(self) -> str:
        return self.name.lower()


@attrs.frozen(kw_only=True)
class ByScenario:
    """A number for each scenario."""

    normal: float
    up: float
    down: float

    def to_array(self) -> Floats:
        return np.array([self.normal, self.up, self.down], dtype=float)


@attrs.frozen(kw_only=True, eq=False)
class Day:
    """One day of equally long periods.

    Attributes:
        profiles: A row for each period and a numeric column for each profile.
        date: The local date, if the profiles have times.
    """

    profiles: pd.DataFrame = attrs.field(repr=False)
    period_hours: float = 1.0
    date: datetime.date | None = None

    def __attrs_post_init__(self) -> None:
        refuse(out_of_range("period_hours", self.period_hours, 0, 24, above=True))
        if not self.periods:
            raise InputError(Problem(field="profiles", fault="no rows", fix="Add a row a period"))

    @property
    def periods(self) -> int:
        return len(self.profiles)

    @property
    def period_numbers(self) -> pd.RangeIndex:
        """The periods as people and files count them, from 1."""
        return pd.RangeIndex(1, self.periods + 1, name="period")

    def profile(self, name: str) -> Floats:
        """The values of one profile, by period."""
        if name not in self.profiles:
            known = ", ".join(map(str, self.profiles.columns))
            raise InputError(
                Problem(field="profiles", fault=f"no column {name!r}", fix=f"Name one of {known}")
            )
        return self.profiles[name].to_numpy(float)
