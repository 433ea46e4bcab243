"""The market's vocabulary: days, offers, bids, awards and prices."""

from derbid.market.bids import Bids, BidTerms, ReserveNeed
from derbid.market.clearing import Award, Clearing, Prices
from derbid.market.curves import EnergySteps
from derbid.market.day import ByScenario, Day, Scenario
from derbid.market.ensemble import (
    Ensemble,
    ForecastErrors,
    GivenRealisations,
    PastDays,
    Realisation,
    Revision,
)
from derbid.market.offers import Offer, OfferBook
from derbid.market.products import Product
from derbid.market.risk import Distribution
from derbid.market.terms import Connection, ImbalancePrice

__all__ = [
    "Award",
    "BidTerms",
    "Bids",
    "ByScenario",
    "Clearing",
    "Connection",
    "Day",
    "Distribution",
    "EnergySteps",
    "Ensemble",
    "ForecastErrors",
    "GivenRealisations",
    "ImbalancePrice",
    "Offer",
    "OfferBook",
    "PastDays",
    "Prices",
    "Product",
    "Realisation",
    "ReserveNeed",
    "Revision",
    "Scenario",
]
