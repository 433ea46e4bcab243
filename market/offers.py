"""What the market's other participants offer, one by one and as a day's arrays."""

import datetime
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Literal, Self

import attrs
import numpy as np

from derbid.grid.network import Floats
from derbid.grid.validation import Problem, mistyped, out_of_range, refuse
from derbid.market.day import Day

_MOST_EMPTY_CELLS = 20_000


@attrs.frozen(kw_only=True)
class Offer:
    """One step of another participant's curve: energy to sell or to buy, and reserve.

    Attributes:
        name: Steps with one name in different periods are one offer that changes over the day.
        bus: Where it is, in a market with a network.
        p_max_mw: Its size, times the profile named `profile` if there is one.
        energy_price: For each MWh. A seller asks at least this, and a buyer pays at most this.
        up_max_mw, down_max_mw: The reserve that it can hold within its size.
        up_price, down_price: For each MW of reserve that is held for an hour.
        profile: The profile that multiplies its size, if any does.
        side: "sell" or "buy".
        period: The only period in which it holds, counted from 1; by default it holds in all.
        date: The only day on which it holds; by default it holds on all.
    """

    name: str = ""
    bus: int | None = None
    p_max_mw: float
    energy_price: float
    up_max_mw: float = 0.0
    up_price: float = 0.0
    down_max_mw: float = 0.0
    down_price: float = 0.0
    profile: str | None = None
    side: Literal["sell", "buy"] = "sell"
    period: int | None = None
    date: datetime.date | None = None

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self) or self._problems())

    def available_mw(self, day: Day) -> Floats:
        """Its size in each period of a `day`, which is zero where it does not hold."""
        share = np.ones(day.periods) if self.profile is None else day.share(self.profile)
        if self.period is not None:
            share = share * (day.period_numbers == self.period)
        return self.p_max_mw * share * (self.date in (None, day.date))

    def _problems(self) -> Iterator[Problem]:
        for field in ("p_max_mw", "up_max_mw", "down_max_mw", "up_price", "down_price"):
            yield from out_of_range(field, getattr(self, field), 0)
        yield from out_of_range("energy_price", self.energy_price)
        if self.side not in ("sell", "buy"):
            yield Problem(field="side", fault=f"{self.side!r} is unknown", fix="Give sell or buy")
        if self.period is not None and not (self.period >= 1 and self.period % 1 == 0):
            fix = "Give a whole number, counting from 1"
            yield Problem(field="period", fault=f"{self.period} is not possible", fix=fix)
        if self.date is not None and type(self.date) is not datetime.date:
            yield Problem(field="date", fault=f"{self.date!r} is no date", fix="Give a date")


@attrs.frozen(kw_only=True, eq=False)
class OfferBook:
    """A day's offers as arrays, with a row for each offer and a column for each period.

    A buyer is a seller whose energy runs from minus its size up to zero.

    Attributes:
        names, buses: One for each row.
        lowest_mw, highest_mw: The range of its energy.
        energy_price: For each MWh.
        up_max_mw, down_max_mw: The reserve that it can hold.
        up_price, down_price: For each MW of reserve and hour.
    """

    names: list[str]
    buses: list[int | None]
    lowest_mw: Floats
    highest_mw: Floats
    energy_price: Floats
    up_max_mw: Floats
    up_price: Floats
    down_max_mw: Floats
    down_price: Floats

    @classmethod
    def of(cls, offers: Sequence[Offer], day: Day) -> Self:
        """The book of those `offers` that hold on this `day`."""
        held = [o for o in offers if o.date in (None, day.date) and (o.period or 1) <= day.periods]
        keys = _row_keys(held, day.periods)
        place = {key: row for row, key in enumerate(dict.fromkeys(keys))}
        rows = np.array([place[key] for key in keys], dtype=np.intp)
        periods = np.array([offer.period or 0 for offer in held], dtype=np.intp) - 1
        all_day = periods < 0

        def table(values: Sequence[float] | Floats) -> Floats:
            cells, given = np.zeros((len(place), day.periods)), np.asarray(values, dtype=float)
            cells[rows[all_day]] = given[all_day, None]
            cells[rows[~all_day], periods[~all_day]] = given[~all_day]
            return cells

        size = table([offer.p_max_mw for offer in held])
        for row, offer in zip(rows, held, strict=True):
            if offer.profile is not None:
                at = slice(None) if offer.period is None else int(offer.period) - 1
                size[row, at] *= day.share(offer.profile)[at]
        buys = table([offer.side == "buy" for offer in held]) > 0
        fields = ("energy_price", "up_max_mw", "up_price", "down_max_mw", "down_price")
        return cls(
            names=[name for name, _ in place],
            buses=[bus for _, bus in place],
            lowest_mw=np.where(buys, -size, 0.0),
            highest_mw=np.where(buys, 0.0, size),
            **{field: table([getattr(offer, field) for offer in held]) for field in fields},
        )


def _row_keys(offers: Sequence[Offer], periods: int) -> list[tuple[str, int | None]]:
    """A name and a bus for each offer's row.

    Steps of single periods share rows if they have no names, or if a row for each name would
    leave the book nearly empty.
    """
    cells = len({offer.name for offer in offers if offer.period}) * periods
    by_name = cells <= max(3 * len(offers), _MOST_EMPTY_CELLS)
    taken: Counter[tuple[object, ...]] = Counter()
    keys = []
    for offer in offers:
        name = offer.name
        if not name or (offer.period and not by_name):
            taken[curve := (offer.side, offer.bus, offer.period)] += 1
            name = f"({offer.side} {'step' if offer.period else 'offer'} {taken[curve]})"
        keys.append((name, offer.bus))
    return keys
