"""What the stressed days of a run come to together."""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import pandas as pd

from derbid.agents.trading.assessment import Payoffs, total_error

STRESS_DAYS = "stress_days"
"""The name of a run's table of them."""


@attrs.frozen(eq=False)
class Totals:
    """Each mapping is by the name of an aggregator and the date.

    Attributes:
        profits: What the days were paid.
        named: Whether the table names the aggregators.
    """

    payoffs: Mapping[tuple[str, str], Payoffs]
    profits: Mapping[tuple[str, str], float]
    confidence: float
    named: bool

    @property
    def keys(self) -> list[str]:
        return ["aggregator", "day"] if self.named else ["day"]

    @property
    def table(self) -> pd.DataFrame:
        rows = [
            {"aggregator": name, "day": day, "profit": self.profits[name, day]}
            | {"mean_profit": own.profit.mean, "standard_error": own.profit.standard_error}
            | {"cvar": own.profit.cvar(self.confidence), "in_sample": own.in_sample}
            for (name, day), own in self.payoffs.items()
        ]
        return pd.DataFrame(rows).drop(columns=[] if self.named else ["aggregator"])

    @property
    def mean(self) -> float:
        return math.fsum(own.profit.mean for own in self.payoffs.values())

    @property
    def standard_error(self) -> float:
        return total_error((day, own) for (_, day), own in self.payoffs.items())

    def figures(self) -> dict[str, Any]:
        """The run's entry `stress` in summary.json. Money is summed over the stressed days."""
        error = self.standard_error
        return {
            "days": len({day for _, day in self.payoffs}),
            "in_sample": any(own.in_sample for own in self.payoffs.values()),
            "profit": math.fsum(self.profits.values()),
            "mean": self.mean,
            "standard_error": None if math.isnan(error) else error,
            "confidence": self.confidence,
        }
