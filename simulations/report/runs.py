"""The tables of a run of days. Their cells are text, and their index is shown."""

import pandas as pd

from derbid.simulations.report.data import Shown, nothing_to_draw, total
from derbid.simulations.runs.record import FAILED, PENDING
from derbid.simulations.terms import number, numbers_like

MOST_DAYS = 31
"""A longer run is shown by month."""

REGRETS = {"regret": "Regret", "regret_bound": "Regret bound"}


def totals(run: Shown) -> pd.DataFrame:
    """A column for each strategy. One that lacks a day has neither a total nor a spread."""
    groups = run.played.groupby("strategy", sort=False)
    columns = {name: _totals(rows, run.has_feeder) for name, rows in groups}
    return pd.DataFrame(columns).rename_axis(run.currency)


def days(run: Shown) -> pd.DataFrame:
    """The settled profit by day and strategy."""
    rows = run.played
    if not run.has_many_days:
        raise nothing_to_draw("there is only one day")
    said = rows["profit"].map(numbers_like(rows["profit"]))
    rows = rows.assign(said=said.where(rows["profit"].notna(), rows["status"]))
    table = rows.pivot(index="day", columns="strategy", values="said")
    return table.reindex(columns=rows["strategy"].unique()).rename_axis(run.currency)


def months(run: Shown) -> pd.DataFrame:
    """The settled profit by month and strategy. A month with a day that has none has no sum."""
    rows = run.played
    if rows["day"].nunique() <= MOST_DAYS:
        raise nothing_to_draw("the days are few")
    by_day = rows.pivot(index="day", columns="strategy", values="profit")
    by_day, month = by_day.reindex(columns=rows["strategy"].unique()), by_day.index.str[:7]
    table = by_day.groupby(month).sum().mask(by_day.isna().groupby(month).any())
    return table.map(numbers_like(table)).rename_axis(run.currency)


def _totals(rows: pd.DataFrame, has_feeder: bool) -> dict[str, str]:
    played = rows[~rows["status"].isin([FAILED, PENDING])]
    profit, checked = rows["profit"], played["ac_secure"].dropna()
    sums = {
        "Settled profit": number(profit.sum(skipna=False)),
        "Planned profit": number(rows["planned_profit"].sum(skipna=False)),
        "Imbalance, MWh": number(rows["cut_mwh"].sum(skipna=False)),
    }
    sums |= {label: number(total(rows[key])) for key, label in REGRETS.items() if key in rows}
    if len(rows) == 1:
        return sums
    money, secure = numbers_like(profit), str(checked.sum()) if len(checked) else "not checked"
    return sums | {
        "Mean day": money(profit.mean(skipna=False)),
        "Worst day": money(profit.min(skipna=False)),
        "Median day": money(profit.median(skipna=False)),
        "Best day": money(profit.max(skipna=False)),
        "Standard deviation": money(profit.std(skipna=False)),
        "Days played": f"{len(played)} of {len(rows)}",
        "Days short of the gap": str((played["status"] != "converged").sum()),
        "Days with firm bids": str(played["firm"].sum()),
        **({"Days secure under AC": secure} if has_feeder else {}),
    }
