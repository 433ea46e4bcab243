"""A distribution of profit over weighted realisations, and the measures that judge it."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from derbid.grid.network import Floats
from derbid.grid.validation import Problem

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


class RiskSettings(NamedTuple):
    """How bids are fitted to realisations, and judged on them."""

    risk_weight: float = 0.0
    confidence: float = 0.9
    bid_steps: int = 1


RISK = RiskSettings()


def _shares(weights: Floats) -> Floats:
    return np.asarray(weights / np.sum(weights), dtype=float)


@attrs.frozen(eq=False)
class Distribution:
    """Some `values` in any unit, with `weights` that give each its share of the probability.

    Example:
        >>> profit = Distribution(np.array([0.0, 10.0, 40.0]), np.array([1.0, 1.0, 2.0]))
        >>> profit.mean, profit.cvar(0.5), profit.quantile(0.5)
        (22.5, 5.0, 10.0)
    """

    values: Floats
    weights: Floats = attrs.field(converter=_shares)

    @property
    def mean(self) -> float:
        """The expected value."""
        return float(self.weights @ self.values)

    @property
    def standard_error(self) -> float:
        """Of the mean, were the values drawn independently. NaN for a single one."""
        return error_of_sum([(self, range(len(self.values)))])

    @property
    def influences(self) -> Floats:
        """By value, its part in the mean's error. Their squares add up to that error's square."""
        if len(self.values) < 2:
            return np.full(len(self.values), math.nan)
        squares = float(self.weights @ self.weights)  # one over the effective number of values
        scale = np.sqrt(self.weights * squares / max(1 - squares, 1e-12))
        return np.asarray(scale * (self.values - self.mean))

    def quantile(self, share: float) -> float:
        """The least value at or below which this `share` of the probability lies."""
        order = np.argsort(self.values)
        reached = self.weights[order].cumsum() >= share - 1e-9
        return float(self.values[order][reached.argmax()])

    def cvar(self, confidence: float) -> float:
        """The conditional value at risk: the mean over the worst `1 - confidence` of outcomes.

        Args:
            confidence: A share, from 0 to below 1.
        """
        edge = self.quantile(1 - confidence)
        return edge - float(self.weights @ (edge - self.values).clip(0)) / (1 - confidence)

    def utility(self, risk_weight: float, confidence: float) -> float:
        """(1 - risk_weight) x mean + risk_weight x CVaR.

        Args:
            risk_weight, confidence: Shares, the second as in `cvar`.
        """
        return (1 - risk_weight) * self.mean + risk_weight * self.cvar(confidence)

    def less(self, other: "Distribution") -> "Distribution":
        """The paired differences from the `other` distribution over the same realisations."""
        return Distribution(self.values - other.values, self.weights)


def error_of_sum(terms: Iterable[tuple[Distribution, Sequence[Hashable]]]) -> float:
    """The standard error of a sum of means, each given with a label for each of its values.

    Values with one label come from the same draw, so they err together, and the draws are
    independent. This is the cluster-robust error, with a cluster for each label.

    Example:
        >>> day = Distribution(np.array([0.0, 6.0]), np.ones(2))
        >>> [round(error_of_sum([(day, "ab"), (day, draws)]), 2) for draws in ("cd", "ab")]
        [4.24, 6.0]
    """
    by_draw = defaultdict[Hashable, float](float)
    for values, labels in terms:
        for label, influence in zip(labels, values.influences.tolist(), strict=True):
            by_draw[label] += influence
    return math.sqrt(math.fsum(each**2 for each in by_draw.values()))


def confidence_problems(confidence: float) -> list[Problem]:
    if 0 <= confidence < 1:
        return []
    fix = "Give a share of at least 0 and below 1, such as 0.9 for the worst tenth of days"
    return [Problem(field="confidence", fault=f"{confidence:g} is not possible", fix=fix)]
