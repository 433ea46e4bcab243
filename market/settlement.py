"""Who pays whom once a day has been cleared and delivered."""

import numpy as np

from derbid.grid.network import Floats, Network
from derbid.market.clearing import Award, Clearing, Prices
from derbid.market.day import Day
from derbid.market.offers import OfferBook
from derbid.market.products import RESERVES
from derbid.market.tables import Columns

PARTIES = ("load", "other_sellers", "aggregator", "congestion_rent", "penalties")


def given_rates(day: Day, scale: float = 1.0) -> tuple[Floats, Floats] | None:
    """By period, the case's own prices for a shortage and a surplus of energy, over a `scale`."""
    if (given := day.terms.imbalance_price) is None:
        return None
    return day.profile(given.short) / scale, day.profile(given.surplus) / scale


def imbalance_rates(
    prices: Floats, premium: float, given: tuple[Floats, Floats] | None = None
) -> tuple[Floats, Floats]:
    """What a shortage costs and what a surplus earns at these prices, which begin with energy's."""
    short, surplus = prices + premium * abs(prices), prices - premium * abs(prices)
    if given is not None:
        short.flat[: len(given[0])], surplus.flat[: len(given[1])] = given
    return short, surplus


def imbalance_charge(
    award: Award,
    delivered: Award,
    prices: Prices,
    premium: float,
    real: Prices | None = None,
    given: tuple[Floats, Floats] | None = None,
) -> Floats:
    """By product and period, what the aggregator pays back for each hour. It may be negative.

    A deviation is priced at the worse of the cleared and the `real` price, with the premium. If its
    period would then still be paid more than the delivery at the real prices, the products that
    deviate share the excess by their MW. So no deviation earns more than bidding it would have.

    Args:
        real: The prices if the delivery had been the award; NaN in periods without a deviation.
        given: As from `given_rates`. They are paid for energy as they are, with no such limit.
    """
    sold, met, cleared = award.to_array(), delivered.to_array(), prices.to_array()
    short, true = sold - met, np.full_like(cleared, np.nan) if real is None else real.to_array()
    worse = np.where(short > 0, np.fmax(cleared, true), np.fmin(cleared, true))
    charge = short * np.where(short > 0, *imbalance_rates(worse, premium, given))
    if given is not None:
        return charge
    excess = np.fmax((sold * cleared - charge - met * true).sum(axis=0), 0.0)
    shares = abs(short)
    shares[0, ~shares.any(axis=0)] = 1.0
    return np.asarray(charge + excess * shares / shares.sum(axis=0))


def missed_duty_rate(day: Day, prices: Prices, premium: float) -> float:
    """For each MWh of a duty, missed either way: the day's largest price and fee, and a premium."""
    site = day.terms.connection
    fee = max(day.amounts(each).max() for each in (site.export_fee, site.import_fee))
    return float((1 + premium) * abs(prices.energy).max() + fee)


def settle(
    clearing: Clearing,
    charge: Floats,
    network: Network,
    offers: OfferBook,
    hours: float,
    rivals: int = 0,
) -> Columns:
    """The table of settlement.csv: by period, `load` pays what the other columns receive.

    Each column comes from its own quantities and none is a remainder, so the balance is a check.
    Buyers among the offers count as load.
    The last rows of the book are those of so many `rivals`, who get a column of their own.
    `penalties` are the aggregator's `charge` and the value of shedding, spill and shortfall.
    """

    def mw(name: str) -> Floats:
        return clearing.table(f"{name}_mw").values

    nodal, prices = clearing.table("nodal_prices").values, clearing.prices
    reserve = np.column_stack([prices.up, prices.down])
    buses = [bus for bus in offers.buses if bus is not None]
    at_offers = nodal[:, network.positions(buses) if nodal.shape[1] > 1 else [0] * len(buses)]
    paid, first = np.hstack([at_offers, reserve]), len(offers.names) - 2 * rivals

    def sold(rows: slice) -> Floats:
        energy = np.zeros(at_offers.shape)
        energy[:, rows] = mw("energy")[:, rows]
        return np.column_stack([energy, *(mw(way)[:, rows].sum(axis=1) for way in RESERVES)])

    traded = sold(slice(first))
    demanded = _worth(mw("demand"), nodal) + _worth(mw("required"), reserve)
    revenue = (clearing.award.to_array() * prices.to_array()).sum(axis=0)
    unserved = _worth(mw("shed") - mw("spill"), nodal)
    spread = (network.incidence() @ nodal.T).T if len(network.branches) else nodal[:, :0]
    hourly = {
        "load": demanded - _worth(traded.clip(max=0), paid),
        "other_sellers": _worth(traded.clip(min=0), paid),
        "aggregator": revenue - charge.sum(axis=0),
        "congestion_rent": -_worth(mw("flow"), spread),
        "penalties": charge.sum(axis=0) + unserved + _worth(mw("shortfall"), reserve),
    }
    if rivals:
        hourly["rivals"] = _worth(sold(slice(first, None)), paid)
    return {"period": np.arange(1, len(nodal) + 1)} | {k: hours * x for k, x in hourly.items()}


def _worth(mw: Floats, prices: Floats) -> Floats:
    return np.asarray((mw * prices).sum(axis=1), dtype=float)
