"""The strategies that come with derbid."""

from derbid.agents.strategies.marginal_cost import MarginalCost
from derbid.agents.strategies.price_maker import PriceMaker
from derbid.agents.strategies.price_taker import PriceTaker

__all__ = ["MarginalCost", "PriceMaker", "PriceTaker"]
