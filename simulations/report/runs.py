"""The tables of a run of days. Their cells are text, and their index is shown."""

import pandas as pd

from derbid.grid.validation import bad_input, listing
from derbid.simulations.report.data import Shown, nothing_to_draw, total
from derbid.simulations.results.totals import COSTS, REVENUES
from derbid.simulations.terms import FAILED, PENDING, PRODUCT_NAMES, number, numbers_like

MOST_DAYS = 31
"""A longer run is shown by month."""

REGRETS = {"regret": "Regret", "regret_bound": "Regret bound"}
MONEY_NAMES = dict(zip(REVENUES, PRODUCT_NAMES.values(), strict=True)) | {
    "fees": "Fees",
    "wear": "Wear",
    "running_cost": "Running costs",
    "imbalance_cost": "Imbalance",
    "reactive_cost": "Reactive cost",
}

_NOISE_SHARE = 1e-7  # of the largest figure, what a solver leaves of a zero


def chosen(run: Shown, strategy: str | None = None) -> str:
    """A strategy's name in `played`: this one's, or else the first that lacks no day."""
    profits = by_day(run, "profit")
    if strategy is None:
        return str(profits.notna().all().idxmax())
    if (name := run.label(strategy)) not in profits:
        fix = f"Choose from {listing(profits.columns)}"
        raise bad_input("", "strategy", f"the run has no {strategy!r}", fix)
    return name


def one_of(run: Shown, strategy: str | None = None) -> Shown:
    """The run of days of one strategy or aggregator."""
    name = chosen(run, strategy)
    if run.kind == "days":
        return run
    if run.kind == "markets" or name not in run.finished:
        raise nothing_to_draw("this figure is for one aggregator's days; give their folder")
    return run.finished[name]


def by_day(run: Shown, column: str) -> pd.DataFrame:
    """A figure of each day, with a column for each strategy."""
    table = run.played.pivot(index="day", columns="strategy", values=column)
    if len(table) < 2:
        raise nothing_to_draw("there is only one day")
    return table.reindex(columns=run.played["strategy"].unique())


def money_by_time(run: Shown, strategy: str | None = None) -> pd.DataFrame:
    """One strategy's `_money` by month, or in a short run by day. NaN marks a missing day."""
    own = run.played["strategy"] == chosen(run, strategy)
    table = _money(run.played[own].set_index("day"))
    if len(table) <= MOST_DAYS:
        return table.rename_axis("Day")
    return _by_month(table).rename_axis("Month")


def money(run: Shown) -> pd.DataFrame:
    """`money_by_time` with its sums. A month has its number of days, as a run may lack some."""
    table = money_by_time(run)
    counts = run.played["day"].str[:7].value_counts()
    monthly = table.index.name == "Month"
    table.loc["Total"] = table.sum(skipna=False)
    table = table if table.shape[1] > 2 else table[["profit"]]
    said = table.map(numbers_like(table)).rename(columns=MONEY_NAMES | {"profit": "Profit"})
    if monthly:
        said.insert(0, "Days", [*map(str, counts[table.index[:-1]]), str(counts.sum())])
    return said.rename_axis(run.currency)


def money_by_strategy(run: Shown) -> pd.DataFrame:
    """From revenue to profit, with a column for each strategy."""
    if not run.has_many_days:
        raise nothing_to_draw("there is only one day")
    table = _money(run.played.set_index("strategy")).groupby(level=0, sort=False).agg(total).T
    if len(table) < 3:
        raise nothing_to_draw("the profit has only one part")
    said = table.map(numbers_like(table)).rename(index=MONEY_NAMES | {"profit": "Profit"})
    return said.rename_axis(run.currency)


def _money(rows: pd.DataFrame) -> pd.DataFrame:
    """Each revenue and cost that is not zero throughout, as it adds to the profit, and that."""
    if not set(MONEY_NAMES) <= set(rows) or rows[list(MONEY_NAMES)].isna().all(axis=None):
        raise nothing_to_draw("the run's table has no revenues and costs")
    table = pd.concat([rows[list(REVENUES)], -rows[list(COSTS)]], axis=1)
    largest = table.abs().max()
    if not (kept := largest > _NOISE_SHARE * largest.max()).any():
        raise nothing_to_draw("nothing was earned or spent")
    return table.filter(largest.index[kept]).assign(profit=rows["profit"])


def _by_month(table: pd.DataFrame) -> pd.DataFrame:
    month = table.index.str[:7]
    return table.groupby(month).sum().mask(table.isna().groupby(month).any())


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
    if run.played["day"].nunique() <= MOST_DAYS:
        raise nothing_to_draw("the days are few")
    table = _by_month(by_day(run, "profit"))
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
        "Searches short of the gap": str((played["status"] != "converged").sum()),
        "Days with firm bids": str(played["firm"].sum()),
        **({"Days secure under AC": secure} if has_feeder else {}),
    }
