"""Who pays whom once a day has been cleared and delivered."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from derbid.grid.network import Floats, Network
from derbid.market.bids import Offer
from derbid.market.clearing import Award, Clearing, Prices

PARTIES = ("load", "other_sellers", "aggregator", "congestion_rent", "penalties")


def imbalance_charge(award: Award, delivered: Award, prices: Prices, premium: float) -> Floats:
    """By product and period, what the aggregator pays back for each hour.

    What it sold but did not deliver costs the price plus `premium` times the price's size. A
    surplus earns the price less as much, which is a negative charge.
    """
    short, price = award.to_array() - delivered.to_array(), prices.to_array()
    return short * price + premium * abs(short * price)


def settle(
    clearing: Clearing, charge: Floats, network: Network, offers: Sequence[Offer], hours: float
) -> pd.DataFrame:
    """The table of settlement.csv: by period, `load` pays what the other columns receive.

    Each column comes from its own quantities and none is a remainder, so the balance is a check.
    `penalties` are the aggregator's `charge` and the value of shedding, spill and shortfall.
    """
    nodal, prices = clearing.nodal_prices.to_numpy(), clearing.prices
    reserve = np.column_stack([prices.up, prices.down])
    at_offers = nodal[:, network.positions(offer.bus for offer in offers)]
    offered = np.column_stack([clearing.up_mw.sum(axis=1), clearing.down_mw.sum(axis=1)])
    revenue = (clearing.award.to_array() * prices.to_array()).sum(axis=0)
    unserved = _worth(clearing.shed_mw - clearing.spill_mw, nodal)
    hourly = {
        "load": _worth(clearing.demand_mw, nodal) + _worth(clearing.required_mw, reserve),
        "other_sellers": _worth(clearing.energy_mw, at_offers) + _worth(offered, reserve),
        "aggregator": revenue - charge.sum(axis=0),
        "congestion_rent": -_worth(clearing.flow_mw, (network.incidence() @ nodal.T).T),
        "penalties": charge.sum(axis=0) + unserved + _worth(clearing.shortfall_mw, reserve),
    }
    return hours * pd.DataFrame(hourly, clearing.nodal_prices.index, PARTIES)


def _worth(mw: pd.DataFrame | Floats, prices: Floats) -> Floats:
    return np.asarray((np.asarray(mw) * prices).sum(axis=1), dtype=float)
