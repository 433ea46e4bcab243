"""The players and their units. Each writes its own equations, in methods made to be extended."""

from derbid.agents.aggregator import Aggregator
from derbid.agents.dso import DSO, FeederVariables
from derbid.agents.exchange import GivenPrices, Zone
from derbid.agents.iso import ISO, MarketVariables
from derbid.agents.schedule import (
    CapacitorBank,
    Controls,
    LineLimit,
    Schedule,
    SecurityCheck,
    TapChanger,
)
from derbid.agents.security.checks import Check, Limit
from derbid.agents.strategies.baselines import MarginalCost, PriceTaker
from derbid.agents.strategies.competitive import Competitive
from derbid.agents.strategies.price_maker import PriceMaker
from derbid.agents.strategies.stochastic.strategy import Stochastic
from derbid.agents.strategies.strategy import Outcome, Outlook, Strategy
from derbid.agents.trading.tender import Tender
from derbid.agents.units.cdg import CDG
from derbid.agents.units.ess import ESS
from derbid.agents.units.ev_fleet import EVFleet
from derbid.agents.units.flexible_load import FlexibleLoad
from derbid.agents.units.pv import PV
from derbid.agents.units.unit import UNIT_KINDS, ProfileUse, Unit, UnitVariables
from derbid.agents.units.wind import Wind

__all__ = [
    "CDG",
    "DSO",
    "ESS",
    "ISO",
    "PV",
    "UNIT_KINDS",
    "Aggregator",
    "CapacitorBank",
    "Check",
    "Competitive",
    "Controls",
    "EVFleet",
    "FeederVariables",
    "FlexibleLoad",
    "GivenPrices",
    "Limit",
    "LineLimit",
    "MarginalCost",
    "MarketVariables",
    "Outcome",
    "Outlook",
    "PriceMaker",
    "PriceTaker",
    "ProfileUse",
    "Schedule",
    "SecurityCheck",
    "Stochastic",
    "Strategy",
    "TapChanger",
    "Tender",
    "Unit",
    "UnitVariables",
    "Wind",
    "Zone",
]
