"""The tables of the report and the console. Their cells are text, and their index is shown."""

from collections.abc import Callable

import pandas as pd

from derbid.simulations.report import wording
from derbid.simulations.report.data import Shown, nothing_to_draw
from derbid.simulations.results import display
from derbid.simulations.results.files import as_number
from derbid.simulations.runs.record import FAILED, PENDING
from derbid.simulations.terms import PRODUCT_NAMES, kind_name, number, numbers_like, percent

MOST_DAYS = 31
"""A longer run is shown by month."""

_ANSWER: dict[str, Callable[[wording.Summary], str]] = {
    "Profit": lambda summary: number(summary["profit"]),
    "Bound": wording.bound,
    "Gap": wording.gap,
    "Search": wording.ending,
    "Bids": wording.firmness,
}
_SECURITY = {"Linear flow": wording.linear_security, "AC flow": wording.ac_security}


def bids(shown: Shown, product: str) -> pd.DataFrame:
    """One product's bids, awards and prices: a row for each period, and for each result."""
    if product not in shown.products:
        raise nothing_to_draw(f"{PRODUCT_NAMES[product].lower()} is not traded")
    rows = pd.concat(day.bids.assign(result=name) for name, day in shown.results.items())
    rows = rows.sort_index(kind="stable").reset_index()
    table = display.bid_table(rows, shown.currency, product)
    if shown.kind != "day":
        table.insert(0, "Case" if shown.kind == "study" else "Strategy", rows["result"])
    return display.with_periods(table.set_axis(pd.Index(rows["period"])), shown.times)


def breakdown(day: Shown) -> pd.DataFrame:
    """The paper's Table 1 for one result."""
    parts = display.profit_parts(day.products, day.has_feeder)
    return display.profit_table(day.summary["breakdown"], parts, day.currency)


def answers(run: Shown) -> pd.DataFrame:
    """A column for each result of one day."""
    lines = _ANSWER | _SECURITY if run.has_feeder else _ANSWER
    columns = {
        name: {label: said(day.summary) for label, said in lines.items()}
        for name, day in run.results.items()
    }
    table = pd.DataFrame(columns).rename_axis(run.currency)
    if run.kind == "study":
        rows = run.table("study").set_index("case")
        if "down" in run.products:
            table.loc["Down reserve, MW·h"] = rows["down_mwh"].map(numbers_like(rows["down_mwh"]))
        if run.has_feeder:
            table.loc["Largest voltage error"] = rows["voltage_error"].map(lambda e: percent(e, 2))
    return table


def breakdowns(run: Shown) -> pd.DataFrame:
    """The paper's Tables 1 and 2: a column for each result. Rows of zeros are left out."""
    parts = display.profit_parts(run.products, run.has_feeder)
    columns = {
        name: {
            label if kind == "total" else f"{kind_name(kind)}: {label.lower()}": row[part]
            for kind, row in sorted(day.summary["breakdown"].items(), key=lambda k: k[0] != "total")
            for part, label in parts.items()
            if kind == "total" or part != "profit"
        }
        for name, day in run.results.items()
    }
    table = pd.DataFrame(columns).fillna(0.0)
    said = table.map(numbers_like(table))
    kept = (said != "0").any(axis=1) | said.index.isin(parts.values())
    return said[kept].rename_axis(run.currency)


def binding(day: Shown) -> pd.DataFrame:
    if "planned_profit" in day.summary or not day.summary["security_check"]:
        raise nothing_to_draw("only a day that is solved with the check has binding limits")
    rows = {}
    for row in day.table("binding").to_dict("records"):
        rows[f"{row['limit']}, {row['element']}"] = (
            f"{row['checks']:.0f}",
            wording.easing_gain(row["limit"], row["profit_per_unit"]),
            _ranges(row["periods"]),
        )
    columns = ["Checks", f"Gain, {day.currency}", "Periods"]
    return pd.DataFrame(list(rows.values()), list(rows), columns).rename_axis("Limit")


def imbalances(day: Shown) -> pd.DataFrame:
    if "planned_profit" not in day.summary:
        raise nothing_to_draw("only a played day has imbalances")
    rows = day.table("cuts")
    mw = numbers_like(rows[["awarded_mw", "delivered_mw"]], digits=3)
    columns = {
        "Product": rows["product"].map(PRODUCT_NAMES),
        "Awarded, MW": rows["awarded_mw"].map(mw),
        "Delivered, MW": rows["delivered_mw"].map(mw),
        f"Charge, {day.currency}": rows["charge"].map(numbers_like(rows["charge"])),
        "Reason": rows["reason"],
    }
    table = pd.DataFrame(columns).set_axis(pd.Index(rows["period"].astype(int)))
    return display.with_periods(table, day.times)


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


def _ranges(periods: str) -> str:
    """From "1 2 3 7" to "1-3, 7"."""
    runs: list[list[str]] = []
    for period in periods.split():
        if runs and as_number(period) == as_number(runs[-1][-1]) + 1:
            runs[-1][1:] = [period]
        else:
            runs.append([period])
    return ", ".join("-".join(run) for run in runs)
