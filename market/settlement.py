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
    clearing: Clearing, charge: Floats, network: Network, offers: OfferBook, hours: float
) -> pd.DataFrame:
    """The table of settlement.csv: by period, `load` pays what the other columns receive.

    Each column comes from its own quantities and none is a remainder, so the balance is a check.
    Buyers among the offers count as load.
    `penalties` are the aggregator's `charge` and the value of shedding, spill and shortfall.
    """
    nodal, prices = clearing.nodal_prices.to_numpy(), clearing.prices
    reserve = np.column_stack([prices.up, prices.down])
    at_offers = nodal[:, network.positions(bus for bus in offers.buses if bus is not None)]
    held = np.column_stack([clearing.up_mw.sum(axis=1), clearing.down_mw.sum(axis=1)])
    traded, paid = np.hstack([clearing.energy_mw, held]), np.hstack([at_offers, reserve])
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
    return hours * pd.DataFrame(hourly, clearing.nodal_prices.index, PARTIES)


def _worth(mw: pd.DataFrame | Floats, prices: Floats) -> Floats:
    return np.asarray((np.asarray(mw) * prices).sum(axis=1), dtype=float)
