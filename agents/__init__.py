"""The players and their units. Each writes its own equations, in methods made to be extended."""

from derbid.agents.aggregator import Aggregator
from derbid.agents.cdg import CDG
from derbid.agents.devices import CapacitorBank, LineLimit, TapChanger
from derbid.agents.dso import DSO
from derbid.agents.ess import ESS
from derbid.agents.iso import ISO
from derbid.agents.outlook import Outlook, Tender
from derbid.agents.pv import PV
from derbid.agents.schedule import Controls, Schedule, SecurityCheck
from derbid.agents.strategies import MarginalCost, PriceMaker, PriceTaker
from derbid.agents.strategy import Outcome, Strategy
from derbid.agents.unit import Unit, UnitVariables

__all__ = [
    "CDG",
    "DSO",
    "ESS",
    "ISO",
    "PV",
    "Aggregator",
    "CapacitorBank",
    "Controls",
    "LineLimit",
    "MarginalCost",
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
