"""Stepped curves: the aggregator's energy bid, and the prices that its sales meet."""

from collections.abc import Iterator, Sequence
from typing import Self

import attrs
import numpy as np
import pandas as pd

from derbid.grid.network import Floats
from derbid.grid.validation import Problem

MOST_BID_STEPS = 20

BID_CURVE_COLUMNS = ["period", "step", "from_mw", "to_mw", "price"]


def _table(values: Floats) -> Floats:
    return np.atleast_2d(np.asarray(values, dtype=float))


@attrs.frozen(kw_only=True, eq=False)
class EnergySteps:
    """The steps of an energy bid after its first, by step and period.

    The first step starts at `flexible_min_mw` and asks `energy_offer`. Each further one starts at
    `from_mw` and asks `price`, up to the next or to `flexible_max_mw`. A period that needs fewer
    steps repeats its last.

    Its methods are given the bid's own terms by period: its range from `lowest_mw` to `highest_mw`,
    and its first `offer` or `energy_offer` for each MWh.

    Attributes:
        from_mw: Where each step starts.
        price: What it asks for each MWh.
    """

    from_mw: Floats = attrs.field(converter=_table)
    price: Floats = attrs.field(converter=_table)

    def rises(self, energy_offer: Floats) -> Floats:
        """By step and period, how much more it asks than the step before."""
        return np.diff(np.vstack([energy_offer, self.price]), axis=0)

    def problems(self, lowest_mw: Floats, highest_mw: Floats, offer: Floats) -> Iterator[Problem]:
        """Why they are no monotone curve over the range of a bid with this first offer."""
        shapes = self.from_mw.shape, self.price.shape
        if set(shapes) != {(len(self.price), len(offer))} or not (
            np.isfinite([self.from_mw, self.price]).all()
        ):
            fix = f"Give from_mw and price as rows of {len(offer)} finite numbers, a row a step"
            yield Problem(field="steps", fault="they do not fit the day", fix=fix)
            return
        sizes = np.diff(np.vstack([lowest_mw, self.from_mw, highest_mw]), axis=0)
        for wrong, fault, fix in (
            (self.rises(offer) < 0, "the price falls", "Ask at least as much for each next step"),
            (sizes < 0, "the steps are out of order", "Let from_mw rise within the flexible range"),
        ):
            for period in np.flatnonzero(wrong.any(axis=0)):
                yield Problem(field=f"steps, period {period + 1}", fault=fault, fix=fix)

    def to_frame(self, lowest_mw: Floats, highest_mw: Floats, offer: Floats) -> pd.DataFrame:
        """The table of bid_curves.csv, which has the first step too."""
        edges, prices = (
            np.vstack([lowest_mw, self.from_mw, highest_mw]),
            np.vstack([offer, self.price]),
        )
        period, step = np.indices(prices.T.shape).reshape(2, -1) + 1
        columns = period, step, edges[:-1].T.ravel(), edges[1:].T.ravel(), prices.T.ravel()
        return pd.DataFrame(dict(zip(BID_CURVE_COLUMNS, columns, strict=True)))


@attrs.frozen(kw_only=True, eq=False)
class ResidualDemand:
    """The price that a sale of one product meets in one period, in each of several realisations.

    Attributes:
        ends, prices: By realisation and step, the sale at which a step ends, and its price. Prices
            fall as sales rise. The last step has no end, and is repeated to fill its row.
    """

    ends: Floats
    prices: Floats

    @classmethod
    def of(cls, curves: Sequence[tuple[Floats, Floats]]) -> Self:
        """From each realisation's prices, and the sales at which they change."""
        width = max(len(prices) for prices, _ in curves)
        ends, levels = np.full((len(curves), width), np.inf), np.empty((len(curves), width))
        for row, (prices, changes) in enumerate(curves):
            ends[row, : len(changes)], levels[row] = changes, prices[-1]
            levels[row, : len(prices)] = prices
        return cls(ends=ends, prices=levels)

    def price_at(self, sales: Floats) -> Floats:
        """By realisation and sale."""
        steps = (self.ends[:, None, :] <= sales[None, :, None]).sum(axis=2)
        return np.take_along_axis(self.prices, steps, axis=1)

    def sale_at(self, offers: Floats) -> Floats:
        """By realisation and offer, the most that is bought at it. It may be infinite."""
        dearer = self.prices[:, None, :] > offers[None, :, None]
        return np.asarray(np.where(dearer, self.ends[:, None, :], -np.inf).max(axis=2))
