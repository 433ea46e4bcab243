"""What the market refuses at a low price, under whatever name it was bid.

A bid has one range for the whole fleet, so sun could be passed off in it as flexible energy. The
units therefore deliver only what the market would take at their delivery's own prices. Every
delivery is then one that the game allows, and the game's bound covers it.
"""

import numpy as np

from derbid.agents.auction import Auction
from derbid.agents.fleet_model import FleetModel
from derbid.algorithms.model.program import Floats, Indices, Mask
from derbid.market import Prices
from derbid.market.bids import BID_TERMS

REFUSABLE = ("energy from PV and wind", "down reserve")
"""The rows of the arrays here. Their columns are the periods."""

_SAME_PRICE = 1e-6  # in per-unit


def refused_at(auction: Auction, prices: Prices) -> Mask:
    """What no bid could sell at these prices. Nothing is refused at a price of NaN."""
    worth = np.array([prices.energy, prices.energy + prices.down]) / auction.base.price
    return np.asarray(worth < _least_worth(auction) - _SAME_PRICE)


def may_come_to_refuse(auction: Auction) -> bool:
    """Whether a sale could bring the price of energy so low that something is refused."""
    if auction.given_prices is not None:
        return False
    floor = -auction.market.fragment.program.cost[auction.columns["spill_mw"].values]
    return bool(floor.min() < _least_worth(auction).max() - _SAME_PRICE)


def refusable_columns(fleet: FleetModel) -> Indices:
    return np.array([fleet.bids[BID_TERMS.index("inflexible_mw")], fleet.award_columns.down_mw])


def _least_worth(auction: Auction) -> Floats:
    """Minus the curtailment penalty, and the lowest offer for the energy under down reserve."""
    market, program = auction.market, auction.market.fragment.program
    _, curtailed, *_ = market.award.reshape(4, -1)
    offer = market.fragment.linking.reshape(len(BID_TERMS), -1)[BID_TERMS.index("energy_offer")]
    return np.array([-program.cost[curtailed], program.lower[offer]])
