"""A played, settled and verified day."""

import math
from typing import Any

import attrs
import pandas as pd

from derbid.agents import Outcome
from derbid.agents.cuts import cut_energy_mwh
from derbid.market import Award
from derbid.simulations.results.claim import Claim
from derbid.simulations.results.result import Result


@attrs.frozen(kw_only=True, eq=False)
class PlayedDay(Result):
    """A result whose award and prices are the ISO's own, and whose `profit` is as settled.

    Attributes:
        planned_profit: What the strategy expected; NaN if it named nothing.
        bound: For the price maker, no firm bids earn more. Otherwise it is infinite.
        tied_periods: Those in which another award, or another price for it, clears as well.
        cuts, settlement: The tables of cuts.csv and settlement.csv.
    """

    strategy: str
    planned_profit: float
    tied_periods: tuple[int, ...]
    cuts: pd.DataFrame = attrs.field(repr=False)
    settlement: pd.DataFrame = attrs.field(repr=False)

    @property
    def delivered(self) -> Award:
        return self.schedule.sales()

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"cuts": self.cuts, "settlement": self.settlement}

    def summary(self) -> dict[str, Any]:
        return super().summary() | {
            "strategy": self.strategy,
            "planned_profit": None if math.isnan(self.planned_profit) else self.planned_profit,
            "cut_mwh": cut_energy_mwh(self.cuts, self.day.period_hours),
            "firm": not self.tied_periods,
        }


def outcome_of(claim: Claim, planned_profit: float | None) -> Outcome:
    """What the aggregator learns. All of it is in the day's files, so a rerun learns the same."""
    return Outcome(
        day=claim.day,
        bids=claim.bids,
        award=claim.award,
        prices=claim.prices,
        delivered=claim.schedule.sales(),
        profit=claim.profit,
        planned_profit=math.nan if planned_profit is None else planned_profit,
    )
