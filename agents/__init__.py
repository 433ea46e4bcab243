"""The players and their units. Each writes its own equations, in methods made to be extended."""

from derbid.agents.aggregator import Aggregator
from derbid.agents.devices import CapacitorBank, LineLimit, TapChanger
from derbid.agents.dso import DSO, FeederVariables
from derbid.agents.inspection import Check
from derbid.agents.iso import ISO, MarketVariables
from derbid.agents.schedule import Controls, Schedule, SecurityCheck
from derbid.agents.strategies.marginal_cost import MarginalCost
from derbid.agents.strategies.outlook import Outlook, Tender
from derbid.agents.strategies.price_maker import PriceMaker
from derbid.agents.strategies.price_taker import PriceTaker
from derbid.agents.strategies.strategy import Outcome, Strategy
from derbid.agents.units.cdg import CDG
from derbid.agents.units.ess import ESS
from derbid.agents.units.pv import PV
from derbid.agents.units.unit import Unit, UnitVariables

__all__ = [
    "CDG",
    "DSO",
    "ESS",
    "ISO",
    "PV",
    "Aggregator",
    "CapacitorBank",
    "Check",
    "Controls",
    "FeederVariables",
    "LineLimit",
    "MarginalCost",
    "MarketVariables",
    "Outcome",
    "Outlook",
    "PriceMaker",
    "PriceTaker",
    "Schedule",
    "SecurityCheck",
    "Strategy",
    "TapChanger",
    "Tender",
    "Unit",
    "UnitVariables",
]
