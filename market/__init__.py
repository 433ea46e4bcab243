"""The market's vocabulary: days, offers, bids, awards and prices."""

from derbid.market.bids import Bids, BidTerms, ReserveNeed
from derbid.market.clearing import Award, Clearing, Prices
from derbid.market.day import ByScenario, Day, Scenario
from derbid.market.offers import Offer, OfferBook
from derbid.market.products import Product

__all__ = [
    "Award",
    "BidTerms",
    "Bids",
    "ByScenario",
    "Clearing",
    "Day",
    "Offer",
    "OfferBook",
    "Prices",
    "Product",
    "ReserveNeed",
    "Scenario",
]
