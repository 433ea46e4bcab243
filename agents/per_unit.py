"""The per-unit system in which a day is solved."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from derbid.algorithms.model.program import Floats, Program
from derbid.algorithms.model.scaling import Scales, power_of_two
from derbid.market.bids import BID_TERMS

FLEET = 8.0
"""About what the aggregator's units can inject or draw together, in per-unit."""

PRICE = 256.0
"""About what energy costs, in per-unit."""

_IN_MW = np.array([[term.endswith("_mw")] for term in BID_TERMS])


@attrs.frozen(kw_only=True)
class Base:
    """What one per-unit of power and of price amounts to.

    Agents write their equations in the user's units. Each program is then put on this base, so
    that every tolerance and margin is relative to the fleet's size and the market's prices.
    """

    mw: float = 1.0
    price: float = 1.0

    @classmethod
    def of(cls, fleet_mw: float, typical_price: float) -> Self:
        mw, price = power_of_two([fleet_mw / FLEET or 1.0, typical_price / PRICE or 1.0])
        return cls(mw=float(mw), price=float(price))

    @property
    def money(self) -> float:
        return self.mw * self.price

    @property
    def bid_terms(self) -> Floats:
        """The base of each term of a bid, as a column."""
        return np.where(_IN_MW, self.mw, self.price)

    def scales(
        self, program: Program, known: Sequence[Floats], rows: Floats, objective: float
    ) -> Scales:
        """The scales of a program, of which those of a subclass's own variables are inferred."""
        return Scales.inferred(program, known, rows, objective, usual=(self.mw, 1.0, self.money))
