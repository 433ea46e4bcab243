"""What bids are worth over samples of realisations, as figures and tables."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
import pandas as pd

from derbid.algorithms.model.program import Floats
from derbid.market import Distribution, Ensemble
from derbid.market.ensemble import Sample
from derbid.market.risk import QUANTILES, error_of_sum

PAYOFF_COLUMNS: Mapping[str, type] = {
    "realisation": str,
    "weight": float,
    "profit": float,
    "cut_mwh": float,
    "cut_by_feeder": bool,
    "converged": bool,
    "missed_mwh": float,
    "foresight": float,
}

PAIRED_COLUMNS = (
    "mean_profit",
    "standard_error",
    "cvar",
    "cut_by_feeder",
    "difference",
    "difference_error",
    "foresight_adds",
)
RUN_ERRORS = ("total_error", "total_difference_error")


class Payoff(NamedTuple):
    """What bids come to in one realisation. The profit is NaN if no schedule is secure there."""

    profit: float
    cut_mwh: float
    cut_by_feeder: bool
    converged: bool
    missed_mwh: float


@attrs.frozen(kw_only=True, eq=False)
class Payoffs:
    """What one set of bids comes to over a sample.

    Attributes:
        sample: "fitted", "held_out" or "fresh".
        table: A row for each realisation, with its `weight`, the `profit`, the size of all
            imbalances as `cut_mwh`, whether the DSO's check enlarged them as `cut_by_feeder`,
            whether its redispatch `converged`, what the units missed of their duties as
            `missed_mwh`, and a bound under perfect `foresight`, if any.
        insecure: The realisations that are left out, as no schedule passes the check on them.
    """

    sample: str
    table: pd.DataFrame = attrs.field(repr=False)
    insecure: tuple[str, ...] = ()

    @classmethod
    def of(cls, ensemble: Ensemble, rows: Floats) -> Self:
        """From a row of `Payoff` for each realisation."""
        table = pd.DataFrame(rows, columns=Payoff._fields).assign(foresight=math.nan)
        table = table.astype({"cut_by_feeder": bool, "converged": bool})
        table.insert(0, "weight", ensemble.weights)
        table.insert(0, "realisation", ensemble.names)
        secure = table["profit"].notna()
        insecure = tuple(table["realisation"][~secure])
        return cls(sample=ensemble.sample.value, table=table[secure], insecure=insecure)

    def with_foresight(self, bounds: Floats) -> Self:
        """With bounds for the first realisations."""
        return attrs.evolve(self, table=self.table.assign(foresight=pd.Series(bounds, dtype=float)))

    @property
    def profit(self) -> Distribution:
        return _distribution(self.table, "profit")

    @property
    def in_sample(self) -> bool:
        """Whether these are the realisations that a strategy could fit its bids to."""
        return self.sample == Sample.FITTED

    def draws(self, day: str) -> list[Hashable]:
        """What each realisation of a `day` comes from. One that was not drawn, such as a past day,
        is the same on each day that has its name."""
        return [name if self.in_sample else (day, name) for name in self.table["realisation"]]

    def figures(self, confidence: float) -> dict[str, Any]:
        """The sample's entry in summary.json."""
        profit, table = self.profit, self.table
        return {
            "sample": self.sample,
            "realisations": len(table),
            **_estimate(profit),
            "confidence": confidence,
            "cvar": profit.cvar(confidence),
            "quantiles": {f"{share:g}": profit.quantile(share) for share in QUANTILES},
            "cut_mwh": _distribution(table, "cut_mwh").mean,
            "cut_by_feeder": _distribution(table, "cut_by_feeder").mean,
            "missed_mwh": _distribution(table, "missed_mwh").mean,
            "misses_duty": _distribution(table.assign(any=table["missed_mwh"] > 0), "any").mean,
            "insecure": len(self.insecure),
            "foresight": self._foresight(),
        }

    def _foresight(self) -> dict[str, Any] | None:
        if (table := self.table[np.isfinite(self.table["foresight"])]).empty:
            return None
        bound = _distribution(table, "foresight")
        adds = _estimate(bound.less(_distribution(table, "profit")))
        return {"realisations": len(table), **_estimate(bound), "adds": adds}


def total_error(days: Iterable[tuple[str, Payoffs]]) -> float:
    """The standard error of the sum of these means, each given with its day."""
    return error_of_sum((each.profit, each.draws(day)) for day, each in days)


def paired_figures(runs: Mapping[str, Mapping[str, Payoffs]], confidence: float) -> pd.DataFrame:
    """From payoffs by strategy and day, a row for each: its figures and its lead over the first.

    The `RUN_ERRORS` are those of a strategy's sums over the days that all strategies have.
    """
    first, rows = next(iter(runs.values())), []
    common = [day for day in first if all(day in own for own in runs.values())]
    for name, own in runs.items():
        leads = {day: _lead(each, first.get(day)) for day, each in own.items()}
        paired = [(lead, own[day].draws(day)) for day in common if (lead := leads[day])]
        errors = (
            total_error((day, own[day]) for day in common) if common else math.nan,
            error_of_sum(paired) if common and len(paired) == len(common) else math.nan,
        )
        for day, each in own.items():
            figures, lead = each.figures(confidence), leads[day]
            rows.append(
                (
                    *(name, day, each.profit.mean, each.profit.standard_error),
                    *(figures["cvar"], figures["cut_by_feeder"]),
                    *((lead.mean, lead.standard_error) if lead else (math.nan, math.nan)),
                    figures["foresight"]["adds"]["mean"] if figures["foresight"] else math.nan,
                    *(*errors, each.in_sample),
                )
            )
    numbers = (*PAIRED_COLUMNS, *RUN_ERRORS)
    table = pd.DataFrame(rows, columns=["strategy", "day", *numbers, "in_sample"])
    return table.astype(dict.fromkeys(numbers, float) | {"in_sample": "boolean"})


def _lead(own: Payoffs, other: Payoffs | None) -> Distribution | None:
    if other is None or list(own.table["realisation"]) != list(other.table["realisation"]):
        return None
    return own.profit.less(other.profit)


def _distribution(table: pd.DataFrame, column: str) -> Distribution:
    return Distribution(table[column].to_numpy(float), table["weight"].to_numpy(float))


def _estimate(values: Distribution) -> dict[str, float | None]:
    error = values.standard_error
    return {"mean": values.mean, "standard_error": None if math.isnan(error) else error}


@attrs.frozen(kw_only=True, eq=False)
class Assessment:
    """How a strategy chose its bids among candidates, and what they earn.

    Attributes:
        samples: The chosen bids' payoffs, by the name of each sample that they were played on.
        candidates: The table of candidates.csv.
    """

    risk_weight: float
    confidence: float
    samples: Mapping[str, Payoffs] = attrs.field(repr=False)
    candidates: pd.DataFrame = attrs.field(repr=False)

    def summary(self) -> dict[str, Any]:
        """The entry `uncertainty` of summary.json."""
        figures = {name: each.figures(self.confidence) for name, each in self.samples.items()}
        return {"risk_weight": self.risk_weight, "confidence": self.confidence} | figures

    def tables(self) -> dict[str, pd.DataFrame]:
        played = pd.concat(
            {name: each.table for name, each in self.samples.items()}, names=["sample"]
        )
        return {
            "realisations": played.reset_index(0).reset_index(drop=True),
            "candidates": self.candidates,
        }
