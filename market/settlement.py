"""Who pays whom once a day has been cleared and delivered."""

import numpy as np
import pandas as pd

from derbid.grid.network import Floats, Network
from derbid.market.clearing import Award, Clearing, Prices
from derbid.market.offers import OfferBook

PARTIES = ("load", "other_sellers", "aggregator", "congestion_rent", "penalties")


def imbalance_charge(award: Award, delivered: Award, prices: Prices, premium: float) -> Floats:
    """By product and period, what the aggregator pays back for each hour.

    What it sold but did not deliver costs the price plus `premium` times the price's size. A
    surplus earns the price less as much, which is a negative charge.
    """
    short, price = award.to_array() - delivered.to_array(), prices.to_array()
    return short * price + premium * abs(short * price)


def settle(
    clearing: Clearing,
    charge: Floats,
    network: Network,
    offers: OfferBook,
    hours: float,
    rivals: int = 0,
) -> pd.DataFrame:
    """The table of settlement.csv: by period, `load` pays what the other columns receive.

    Each column comes from its own quantities and none is a remainder, so the balance is a check.
    Buyers among the offers count as load.
    The last rows of the book are those of so many `rivals`, who get a column of their own.
    `penalties` are the aggregator's `charge` and the value of shedding, spill and shortfall.
    """
    nodal, prices = clearing.nodal_prices.to_numpy(), clearing.prices
    reserve = np.column_stack([prices.up, prices.down])
    at_offers = nodal[:, network.positions(bus for bus in offers.buses if bus is not None)]
    paid, first = np.hstack([at_offers, reserve]), len(offers.names) - 2 * rivals

    def sold(rows: slice) -> Floats:
        energy, held = np.zeros(at_offers.shape), (clearing.up_mw, clearing.down_mw)
        energy[:, rows] = clearing.energy_mw.to_numpy()[:, rows]
        return np.column_stack([energy, *(mw.to_numpy()[:, rows].sum(axis=1) for mw in held)])

    traded = sold(slice(first))
    demanded = _worth(clearing.demand_mw, nodal) + _worth(clearing.required_mw, reserve)
    revenue = (clearing.award.to_array() * prices.to_array()).sum(axis=0)
    unserved = _worth(clearing.shed_mw - clearing.spill_mw, nodal)
    hourly = {
        "load": demanded - _worth(traded.clip(max=0), paid),
        "other_sellers": _worth(traded.clip(min=0), paid),
        "aggregator": revenue - charge.sum(axis=0),
        "congestion_rent": -_worth(clearing.flow_mw, (network.incidence() @ nodal.T).T),
        "penalties": charge.sum(axis=0) + unserved + _worth(clearing.shortfall_mw, reserve),
    }
    if rivals:
        hourly["rivals"] = _worth(sold(slice(first, None)), paid)
    return hours * pd.DataFrame(hourly, clearing.nodal_prices.index)


def _worth(mw: pd.DataFrame | Floats, prices: Floats) -> Floats:
    return np.asarray((np.asarray(mw) * prices).sum(axis=1), dtype=float)
