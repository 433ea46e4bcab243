"""The market's vocabulary: days, offers, bids, awards and prices."""

from derbid.market.bids import Bids, BidTerms, Offer, ReserveNeed
from derbid.market.clearing import Award, Clearing, Prices
from derbid.market.day import ByScenario, Day, Scenario

__all__ = [
    "Award",
    "BidTerms",
    "Bids",
    "ByScenario",
    "Clearing",
    "Day",
    "Offer",
    "Prices",
    "ReserveNeed",
    "Scenario",
]
