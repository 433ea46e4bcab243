"""Other aggregators, as the market sees them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Self

import attrs
import numpy as np

from derbid.grid.network import Floats
from derbid.market.bids import Bids, ReserveNeed
from derbid.market.curves import EnergySteps
from derbid.market.day import Day
from derbid.market.ensemble import same_clock
from derbid.market.offers import OfferBook

ROWS_OF_A_RIVAL = ("flexible", "inflexible")


@attrs.frozen(kw_only=True, eq=False)
class Rival:
    """Another aggregator in the same market.

    Attributes:
        name: Its label in results.
        bus: Where it joins the network.
        load_mw, load_profile: Its feeder's total load and the multiplier of that.
        need: The reserve that the market must hold against its units on a day.
        profile_ranges: The least and the most that each of its profiles may be.
        bids: None if nothing is expected of it.
    """

    name: str
    bus: int
    load_mw: float = 0.0
    load_profile: str | None = None
    need: Callable[[Day], ReserveNeed] = attrs.field(default=ReserveNeed.none, repr=False)
    profile_ranges: Mapping[str, tuple[float, float]] = attrs.field(factory=dict, repr=False)
    bids: Bids | None = attrs.field(default=None, repr=False)

    def bidding(self, bids: Bids | None, day: Day) -> Self:
        """The rival with these `bids`, at the same times on the clock of this `day`."""
        if bids is None:
            return attrs.evolve(self, bids=None)
        at, steps = same_clock(day, bids.day), bids.steps
        moved = Bids.of(
            attrs.evolve(day, midnights=None, rivals=()),  # or each day would keep all before it
            None,
            steps=steps and EnergySteps(from_mw=steps.from_mw[:, at], price=steps.price[:, at]),
            **{term: values[at] for term, values in bids.terms().items()},
        )
        return attrs.evolve(self, bids=moved)


def joint_need(day: Day, own: ReserveNeed) -> ReserveNeed:
    """What an aggregator and its rivals together add to the required reserve."""
    needs = [own, *(rival.need(day) for rival in day.rivals)]
    return ReserveNeed(
        up_mw=np.sum([need.up_mw for need in needs], axis=0),
        down_mw=np.sum([need.down_mw for need in needs], axis=0),
    )


def with_rivals(book: OfferBook, rivals: Sequence[Rival], penalty: float) -> OfferBook:
    """The book with two last rows for each rival that bids: its flexible range with its reserve,
    and its inflexible energy at minus the curtailment `penalty`."""
    if not (bidding := [(rival, rival.bids) for rival in rivals if rival.bids is not None]):
        return book

    def rows(field: str, flexible: str, inflexible: str | float = 0.0) -> Floats:
        added = [
            getattr(bids, term) if isinstance(term, str) else np.full(bids.day.periods, term)
            for _, bids in bidding
            for term in (flexible, inflexible)
        ]
        return np.vstack([getattr(book, field), *added])

    lowest = rows("lowest_mw", "flexible_min_mw")
    return OfferBook(
        names=book.names + [f"{r.name} ({row})" for r, _ in bidding for row in ROWS_OF_A_RIVAL],
        buses=book.buses + [rival.bus for rival, _ in bidding for _ in ROWS_OF_A_RIVAL],
        lowest_mw=lowest,
        highest_mw=np.maximum(lowest, rows("highest_mw", "flexible_max_mw", "inflexible_mw")),
        energy_price=rows("energy_price", "energy_offer", -penalty),
        up_max_mw=rows("up_max_mw", "up_max_mw"),
        up_price=rows("up_price", "up_offer"),
        down_max_mw=rows("down_max_mw", "down_max_mw"),
        down_price=rows("down_price", "down_offer"),
    )
