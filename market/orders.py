"""Bids as the limit orders that a trader enters, and what rounding them costs."""

import datetime
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import attrs
import numpy as np
import numpy.typing as npt
import pandas as pd

from derbid.grid.network import Floats
from derbid.grid.validation import listing
from derbid.market.bids import BID_TERMS, Bids
from derbid.market.clearing import Prices
from derbid.market.day import Day
from derbid.market.products import PRODUCTS, Product
from derbid.market.tables import Columns, from_rows

ORDER_COLUMNS = ["start", "end", "product", "side", "mw", "price"]

_NOISE = 1e-9  # of the day's largest bid
_NEARLY = 1e-6  # of a lot or a tick: so near to a whole number of them is a solver's noise
_DIGITS = 12
_SIZES = [term.endswith("_mw") for term in BID_TERMS]


class Order(NamedTuple):
    """A sale at this price or more, or if `mw` is negative, a purchase at this price or less."""

    period: int  # from 0
    product: Product
    mw: float
    price: float


@attrs.frozen(kw_only=True)
class OrderRules:
    """What a market asks of orders. The fields are those of `ISO`, and the case's premium."""

    energy_price_floor: float
    energy_price_cap: float
    curtailment_penalty: float
    lot_mw: float | None = None
    price_tick: float | None = None
    imbalance_premium: float = 0.0

    @property
    def rounds(self) -> bool:
        """Whether the market has lots or ticks."""
        return self.lot_mw is not None or self.price_tick is not None

    def orders(self, bids: Bids) -> list[Order]:
        """Rounding takes a position towards zero, and a limit to the side that trades less."""
        found, shared, terms = [], _shares_capacity(bids).tolist(), bids.to_array().T.tolist()
        sizes = abs(bids.to_array()[_SIZES])
        least = _NOISE * float(sizes.max())
        for period in np.flatnonzero(sizes.any(axis=0)).tolist():
            own = dict(zip(BID_TERMS, terms[period], strict=True))
            for product, low, high, price in self._steps(bids, own, period, shared[period]):
                if low == high:
                    continue
                start, end = self._in_lots(low), self._in_lots(high)
                if (bought := min(end, 0.0) - start) > least:
                    found.append(Order(period, product, -_tidy(bought), self._in_ticks(price, -1)))
                if (sold := end - max(start, 0.0)) > least:
                    found.append(Order(period, product, _tidy(sold), self._in_ticks(price, 1)))
        return found

    def table(self, bids: Bids) -> pd.DataFrame:
        """The table of orders.csv."""
        return pd.DataFrame(self.columns(bids))

    def columns(self, bids: Bids) -> Columns:
        """Those of `table`."""
        times = _edges(bids.day)
        rows = [
            (
                times[period],
                times[period + 1],
                product.value,
                "sell" if mw > 0 else "buy",
                abs(mw),
                price,
            )
            for period, product, mw, price in self.orders(bids)
        ]
        return from_rows(rows, ORDER_COLUMNS)

    def rounding(self, bids: Bids, prices: Prices) -> dict[str, float] | None:
        """What rounding changes at these prices, if the market asks for any.

        The units keep their schedule. So the `mwh` that are traded otherwise cost the imbalance
        premium, and reserve that is no longer sold costs its price.
        """
        if not self.rounds:
            return None
        exact, paid = attrs.evolve(self, lot_mw=None, price_tick=None), prices.to_array()
        less = bids.day.period_hours * (exact._taken(bids, paid) - self._taken(bids, paid))
        cost = self.imbalance_premium * abs(less[0] * paid[0]).sum() + (less * paid)[1:].sum()
        return {"mwh": float(abs(less[0]).sum()), "cost": float(cost)}

    def _taken(self, bids: Bids, prices: Floats) -> Floats:
        """By product and period, the net sale of the orders whose limit these prices meet."""
        taken = np.zeros_like(prices)
        for period, product, mw, limit in self.orders(bids):
            at = PRODUCTS.index(product), period
            taken[at] += mw * (mw * (prices[at] - limit) >= 0)
        return taken

    def _steps(
        self, bids: Bids, own: Mapping[str, float], period: int, shared: bool
    ) -> Iterator[tuple[Product, float, float, float]]:
        """From and to which net sale each product goes as its price passes a limit.

        All units' energy is one curve, so that no order of the site can meet another.
        """
        low, high = own["flexible_min_mw"], own["flexible_max_mw"]
        if not shared:
            low += own["down_max_mw"]
            high = max(high - own["up_max_mw"], low)
        edges, prices = [low], [own["energy_offer"]]
        if bids.steps is not None:
            edges += bids.steps.from_mw[:, period].clip(low, high).tolist()
            prices += bids.steps.price[:, period].tolist()
        rises = dict.fromkeys([-self.curtailment_penalty, *prices], 0.0)
        rises[-self.curtailment_penalty] = own["inflexible_mw"]
        for price, (start, end) in zip(prices, pairwise([*edges, high]), strict=True):
            rises[price] += end - start
        floor, cap = self.energy_price_floor, self.energy_price_cap
        sale = low + sum(mw for price, mw in rises.items() if price <= floor)
        yield Product.ENERGY, 0.0, max(sale, 0.0), floor
        for price in sorted(price for price in rises if floor < price < cap):
            yield Product.ENERGY, sale, (sale := sale + rises[price]), price
        dearest = sum(mw for price, mw in rises.items() if price >= cap)
        yield Product.ENERGY, sale, max(sale + dearest, 0.0), cap
        for product in bids.day.products[1:]:
            yield product, 0.0, own[f"{product}_max_mw"], own[f"{product}_offer"]

    def _in_lots(self, mw: float) -> float:
        lot = self.lot_mw
        return mw if lot is None else float(np.trunc(mw / lot + np.copysign(_NEARLY, mw)) * lot)

    def _in_ticks(self, price: float, way: int) -> float:
        tick = self.price_tick
        return _tidy(price if tick is None else way * tick * np.ceil(way * price / tick - _NEARLY))


def order_notes(bids: Bids, rounding: Mapping[str, float] | None, currency: str) -> Iterator[str]:
    """What a trader should know of the orders for these bids."""
    if rounding is not None and any(rounding.values()):
        yield (
            f"Rounding the orders to lots and ticks changes {rounding['mwh']:,.6g} MWh and costs "
            f"{rounding['cost']:,.6g} {currency}. The profit is that of the bids before rounding."
        )
    if len(periods := np.flatnonzero(_shares_capacity(bids)) + 1):
        yield (
            f"In period {listing(periods)}, the orders for energy and reserve offer the same "
            "capacity, so they suit only a market that clears them together."
        )


def _shares_capacity(bids: Bids) -> npt.NDArray[np.bool_]:
    """By period, whether the range is too narrow for all reserve, so the market must choose."""
    held = bids.up_max_mw + bids.down_max_mw
    return np.asarray(bids.flexible_max_mw - bids.flexible_min_mw < held - _NEARLY * held.max())


def starts_of(day: Day) -> list[datetime.datetime]:
    """When each period begins. A day without times begins at midnight."""
    midnight = datetime.datetime.combine(day.date or datetime.date.min, datetime.time())
    length = datetime.timedelta(hours=day.period_hours)
    return list(day.starts or (midnight + period * length for period in range(day.periods)))


def _edges(day: Day) -> list[str]:
    """When each period begins, and the last one ends. Without a date, as hours and minutes."""
    if day.date is None:
        minutes = (round(60 * day.period_hours * period) for period in range(day.periods + 1))
        return [f"{each // 60:02}:{each % 60:02}" for each in minutes]
    starts = starts_of(day)
    end = starts[-1] + datetime.timedelta(hours=day.period_hours)
    return [time.isoformat() for time in (*starts, end)]


def _tidy(value: float) -> float:
    """Without the last digits, where 3 x 0.1 differs from 0.3."""
    return float(f"{value:.{_DIGITS}g}") + 0.0
