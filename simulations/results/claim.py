"""What a result says happens on a day, which is what verification holds against the case."""

import attrs
import pandas as pd

from derbid.agents import Controls, Schedule
from derbid.market import Award, Bids, Day, Prices


@attrs.frozen(kw_only=True, eq=False)
class Claim:
    """The aggregator's decisions, the answers of the ISO and the DSO, and the profit.

    Attributes:
        controls: None without a security check.
    """

    profit: float
    bids: Bids = attrs.field(repr=False)
    award: Award = attrs.field(repr=False)
    prices: Prices = attrs.field(repr=False)
    schedule: Schedule = attrs.field(repr=False)
    controls: Controls | None = attrs.field(repr=False)

    @property
    def day(self) -> Day:
        return self.schedule.day

    @property
    def security_check(self) -> bool:
        return self.controls is not None

    def market_table(self) -> pd.DataFrame:
        """The table of market.csv."""
        prices = {f"{name}_price": values for name, values in attrs.asdict(self.prices).items()}
        return pd.DataFrame(
            attrs.asdict(self.award) | prices, self.day.period_numbers
        ).reset_index()
