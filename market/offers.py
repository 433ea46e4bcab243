"""What the other sellers offer the market."""

from collections.abc import Iterator

import attrs
import numpy as np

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
