"""A day that several aggregators have played, and the tables of the whole market."""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from derbid.grid.network import Floats
from derbid.simulations.results.files import (
    RESULT_FORMAT,
    SUMMARY,
    check_writable,
    version,
    write_folder,
)
from derbid.simulations.results.result import PlayedDay

KIND = "aggregators"
"""The `kind` in the summary of a market's folder, and the name of its main table."""

_REGRETS = ("regret", "regret_bound")
_SHARED = ("case", "currency", "market_kind", "products", "defaults")


@attrs.frozen(kw_only=True, eq=False)
class PlayedMarket(Mapping[str, PlayedDay]):
    """Each aggregator's `PlayedDay` by its name, from one clearing.

    Attributes:
        days: The same, as a plain mapping.
    """

    days: Mapping[str, PlayedDay] = attrs.field(repr=False)

    def __getitem__(self, name: str) -> PlayedDay:
        return self.days[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.days)

    def __len__(self) -> int:
        return len(self.days)

    @property
    def profit(self) -> float:
        """That of all aggregators together, in the case's currency."""
        return sum(day.profit for day in self.values())

    @property
    def table(self) -> pd.DataFrame:
        """The table of aggregators.csv."""
        return aggregator_table({name: day.figures() for name, day in self.items()})

    @property
    def settlement(self) -> pd.DataFrame:
        """The table of settlement.csv, whose `aggregator` is all of them together."""
        return joint_settlement([day.settlement for day in self.values()])

    def tables(self) -> dict[str, pd.DataFrame]:
        """The market's own tables, by their file's name without the suffix."""
        return {KIND: self.table, "settlement": self.settlement}

    def summary(self) -> dict[str, Any]:
        """The content of the market's summary.json."""
        figures = [day.figures() for day in self.values()]
        return {"format": RESULT_FORMAT, "kind": KIND} | {
            **{key: figures[0][key] for key in (*_SHARED, "day")},
            "has_feeder": any(each["has_feeder"] for each in figures),
            "aggregators": list(self),
            "profit": self.profit,
            "version": version(),
        }

    def save(self, directory: str | PathLike[str]) -> Path:
        """Write the market's files in a `directory`, and a folder there for each aggregator."""
        folder, tables = Path(directory), self.tables()
        check_writable(folder, [SUMMARY, *(f"{name}.csv" for name in tables)])
        for name in self:
            check_writable(folder / name)
        for name, day in self.items():
            day.save(folder / name)
        return write_folder(folder, self.summary(), tables)

    def _repr_html_(self) -> str:
        from derbid.simulations.report.notebook import market_card

        return market_card(self)


def aggregator_table(figures: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """From each aggregator's strategy, profit and, if that was asked for, regret."""
    judged = any(key in own for own in figures.values() for key in _REGRETS)
    money = ["profit", *_REGRETS * judged]
    rows = [[name, own["strategy"], *map(own.get, money)] for name, own in figures.items()]
    table = pd.DataFrame(rows, columns=["aggregator", "strategy", *money])
    return table.astype(dict.fromkeys(money, float))


def market_figures(profit: float, prices: Floats, settlement: pd.DataFrame) -> dict[str, float]:
    """Those of conduct.csv that follow from a day's energy prices and joint settlement."""
    return {
        "profit": profit,
        "mean_price": float(prices.mean()),
        "highest_price": float(prices.max()),
        "buyers_pay": float(settlement["load"].sum()),
    }


def joint_settlement(views: list[pd.DataFrame]) -> pd.DataFrame:
    """From each aggregator's own table. There, `rivals` are paid their awards, so what they pay
    back for imbalances is still to be added to the penalties."""
    first, total = views[0], sum(view["aggregator"] for view in views)
    if "rivals" not in first:  # on given prices, each trades with the rest of the market alone
        money = first.columns.drop("period")
        return first.assign(**{party: sum(view[party] for view in views) for party in money})
    charges = first["aggregator"] + first["rivals"] - total
    return first.assign(aggregator=total, penalties=first["penalties"] + charges).drop(
        columns="rivals"
    )
