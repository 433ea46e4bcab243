"""What the aggregator submits to the market."""

import operator
from collections.abc import Iterator
from typing import Generic, Self, TypeVar

import attrs
import numpy as np
import numpy.typing as npt
import pandas as pd

from derbid.grid.network import Floats
from derbid.grid.validation import Problem, refuse
from derbid.market.curves import EnergySteps
from derbid.market.day import Day
from derbid.market.tables import Columns, columns_of, frames

Values = TypeVar("Values")


@attrs.frozen(kw_only=True, eq=False)
class BidTerms(Generic[Values]):
    """The terms of a bid, each by period: numbers, or the variables that stand for them.

    Attributes:
        flexible_min_mw, flexible_max_mw: The range of the flexible units' net sale, which may be
            anywhere in it that leaves room for their reserve.
        inflexible_mw: Energy from PV and wind. It is taken unless the price falls below minus the
            curtailment penalty.
        energy_offer: The price for each MWh at which the sale moves up through its range.
        up_max_mw, down_max_mw: The most reserve that is offered.
        up_offer, down_offer: Its price for each MW and hour.
    """

    flexible_min_mw: Values
    flexible_max_mw: Values
    inflexible_mw: Values
    energy_offer: Values
    up_max_mw: Values
    up_offer: Values
    down_max_mw: Values
    down_offer: Values

    def terms(self) -> dict[str, Values]:
        """Each term by its name."""
        return {name: getattr(self, name) for name in BID_TERMS}


BID_TERMS = tuple(field.name for field in attrs.fields(BidTerms))
_TERMS_OF = operator.attrgetter(*BID_TERMS)


@attrs.frozen(kw_only=True, eq=False)
class ReserveNeed:
    """(3c)-(3d): the reserve that the market must add, by period, for uncertain units.

    Attributes:
        up_mw, down_mw: What is added to each requirement.
    """

    up_mw: Floats
    down_mw: Floats

    @classmethod
    def none(cls, day: Day) -> Self:
        """No need in any period of a `day`."""
        return cls(up_mw=np.zeros(day.periods), down_mw=np.zeros(day.periods))


@attrs.frozen(kw_only=True, eq=False)
class Bids(BidTerms[Floats]):
    """A day's bids. `Bids.of` builds them from plain numbers.

    Attributes:
        day: The day that they are for.
        reserve_need: What the market must hold against the units' uncertainty.
        steps: If the energy bid is a curve, its steps after the first.
    """

    day: Day
    reserve_need: ReserveNeed
    steps: EnergySteps | None = None

    def __attrs_post_init__(self) -> None:
        refuse(self._problems())
        refuse(() if self.steps is None else self.steps.problems(*self._first_step))

    @classmethod
    def of(
        cls,
        day: Day,
        reserve_need: ReserveNeed | None = None,
        *,
        flexible_min_mw: npt.ArrayLike = 0.0,
        flexible_max_mw: npt.ArrayLike = 0.0,
        inflexible_mw: npt.ArrayLike = 0.0,
        energy_offer: npt.ArrayLike = 0.0,
        up_max_mw: npt.ArrayLike = 0.0,
        up_offer: npt.ArrayLike = 0.0,
        down_max_mw: npt.ArrayLike = 0.0,
        down_offer: npt.ArrayLike = 0.0,
        steps: EnergySteps | None = None,
    ) -> Self:
        """Bids from terms that are each one number, or one for each period.

        Args:
            day: The day that they are for.
            reserve_need: What the market must hold against the units' uncertainty; by default none.
            flexible_min_mw, flexible_max_mw: The range of the flexible units' net sale, with the
                reserve that is awarded on either side of it. A purchase is negative.
            inflexible_mw: Energy from PV and wind.
            energy_offer: The price for each MWh at which the sale moves up through its range.
            up_max_mw, down_max_mw: The most reserve that is offered.
            up_offer, down_offer: Its price for each MW and hour.
            steps: Dearer steps within the range, which make the energy bid a curve.

        Example:
            >>> day = Day(profiles=pd.DataFrame({"load": [0.8, 1.0]}))
            >>> Bids.of(day, flexible_max_mw=[2, 3], energy_offer=150).energy_offer.tolist()
            [150.0, 150.0]
        """
        arguments = locals()
        given = {term: _numbers(arguments[term]) for term in BID_TERMS}
        terms = {term: x if x.ndim else np.full(day.periods, x) for term, x in given.items()}
        return cls(
            day=day, reserve_need=reserve_need or ReserveNeed.none(day), steps=steps, **terms
        )

    def to_array(self) -> Floats:
        """By term and period."""
        return np.array(_TERMS_OF(self))

    def to_frame(self) -> pd.DataFrame:
        """The table of bids.csv."""
        return self.tables()["bids"]

    def to_bytes(self) -> bytes:
        """The same for bids that say the same."""
        steps = () if self.steps is None else (self.steps.from_mw, self.steps.price)
        return b"".join(np.asarray(x, dtype=float).tobytes() for x in (self.to_array(), *steps))

    def tables(self) -> dict[str, pd.DataFrame]:
        """The table of bids.csv and, for a curve, that of bid_curves.csv."""
        return frames(bid_tables(self))

    @property
    def _first_step(self) -> tuple[Floats, Floats, Floats]:
        return self.flexible_min_mw, self.flexible_max_mw, self.energy_offer

    def _problems(self) -> Iterator[Problem]:
        for name, values in self.terms().items():
            if np.shape(values) != (self.day.periods,) or not np.isfinite(values).all():
                fix = f"Give {self.day.periods} finite numbers, one for each period"
                yield Problem(field=name, fault="this is not a number for each period", fix=fix)


def bid_tables(bids: Bids) -> dict[str, Columns]:
    """`Bids.tables`, as columns."""
    tables = {"bids": {"period": np.arange(1, bids.day.periods + 1)} | bids.terms()}
    if bids.steps is not None:
        tables["bid_curves"] = columns_of(bids.steps.to_frame(*bids._first_step))
    return tables


def _numbers(given: npt.ArrayLike) -> Floats:
    """NaN for what is no number, so that the term is named."""
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)
