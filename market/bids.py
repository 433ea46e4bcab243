"""All that is submitted to the market: the other participants' offers and the aggregator's bids."""

from collections.abc import Iterator
from typing import Generic, Self, TypeVar

import attrs
import numpy as np
import numpy.typing as npt
import pandas as pd

from derbid.grid.errors import Problem, out_of_range, refuse
from derbid.grid.network import Floats
from derbid.market.day import Day


@attrs.frozen(kw_only=True)
class Offer:
    """One block of a generator's capacity. Several at a bus make a stepped offer.

    Prices are per MWh of energy, and per MW of reserve held for an hour.
    `profile` names a multiplier of `p_max_mw`.
    """

    name: str
    bus: int
    p_max_mw: float
    energy_price: float
    up_max_mw: float = 0.0
    up_price: float = 0.0
    down_max_mw: float = 0.0
    down_price: float = 0.0
    profile: str | None = None

    def __attrs_post_init__(self) -> None:
        refuse(self._problems())

    def available_mw(self, day: Day) -> Floats:
        share = np.ones(day.periods) if self.profile is None else day.profile(self.profile)
        return self.p_max_mw * share

    def _problems(self) -> Iterator[Problem]:
        for product in ("p", "up", "down"):
            yield from out_of_range(f"{product}_max_mw", getattr(self, f"{product}_max_mw"), 0)
        for product in ("energy", "up", "down"):
            yield from out_of_range(f"{product}_price", getattr(self, f"{product}_price"), 0)


Values = TypeVar("Values")


@attrs.frozen(kw_only=True, eq=False)
class BidTerms(Generic[Values]):
    """The terms of a bid, each by period: numbers, or the variables that stand for them.

    The flexible units' energy may be anywhere in its range that leaves room for their reserve.
    Inflexible energy (PV) is taken unless the price falls below minus the curtailment penalty.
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
        return {name: getattr(self, name) for name in BID_TERMS}


BID_TERMS = tuple(field.name for field in attrs.fields(BidTerms))


@attrs.frozen(kw_only=True, eq=False)
class ReserveNeed:
    """(3c)-(3d): the reserve that the market must add, by period, for uncertain units."""

    up_mw: Floats
    down_mw: Floats

    @classmethod
    def none(cls, day: Day) -> Self:
        return cls(up_mw=np.zeros(day.periods), down_mw=np.zeros(day.periods))


@attrs.frozen(kw_only=True, eq=False)
class Bids(BidTerms[Floats]):
    """A day's bids. `Bids.of` builds them from plain numbers."""

    day: Day
    reserve_need: ReserveNeed

    def __attrs_post_init__(self) -> None:
        refuse(self._problems())

    @classmethod
    def of(cls, day: Day, reserve_need: ReserveNeed | None = None, **terms: npt.ArrayLike) -> Self:
        """Bids from terms that are one number or one for each period; those left out are zero."""
        given = {name: np.asarray(values, dtype=float) for name, values in terms.items()}
        arrays = dict.fromkeys(BID_TERMS, np.zeros(day.periods)) | {
            name: values if values.ndim else np.full(day.periods, values)
            for name, values in given.items()
        }
        return cls(day=day, reserve_need=reserve_need or ReserveNeed.none(day), **arrays)

    def to_array(self) -> Floats:
        """By term and period."""
        return np.array(list(self.terms().values()))

    def to_frame(self) -> pd.DataFrame:
        """The table of bids.csv."""
        return pd.DataFrame(self.terms(), index=self.day.period_numbers).reset_index()

    def _problems(self) -> Iterator[Problem]:
        for name, values in self.terms().items():
            if np.shape(values) != (self.day.periods,) or not np.isfinite(values).all():
                fix = f"Give {self.day.periods} finite numbers, one for each period"
                yield Problem(field=name, fault="this is not a number for each period", fix=fix)
