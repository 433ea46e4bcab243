"""The tables of single days. Their cells are text, and their index is shown."""

from collections.abc import Callable, Sequence

import pandas as pd

from derbid.simulations.report import wording
from derbid.simulations.report.data import Shown, nothing_to_draw
from derbid.simulations.results.files import as_number
from derbid.simulations.terms import (
    PRODUCT_NAMES,
    kind_name,
    number,
    numbers_like,
    percent,
    price_unit,
)

BY_KIND = "Sales less costs, by kind of unit"

_ANSWER: dict[str, Callable[[wording.Summary], str]] = {
    "Profit": lambda summary: number(summary["profit"]),
    "Bound": wording.bound,
    "Gap": wording.gap,
    "Search": wording.ending,
    "Bids": wording.firmness,
}
_PLAN = {"Plan with the later days": wording.plan}
_REGRET = {"Regret": wording.regret}
_RESULTS = {"study": "Case", "aggregators": "Aggregator"}
_SECURITY = {"Linear flow": wording.linear_security, "AC flow": wording.ac_security}


def bids(shown: Shown, product: str, *, brief: bool = False) -> pd.DataFrame:
    """One product's bids, awards and prices: a row for each period, and for each result.

    Args:
        brief: If no quantity has a range, give it once, and leave out the offer that moves nothing.
    """
    if product not in shown.products:
        raise nothing_to_draw(f"{PRODUCT_NAMES[product].lower()} is not traded")
    rows = pd.concat(day.bids.assign(result=name) for name, day in shown.results.items())
    rows = rows.sort_index(kind="stable").reset_index()
    table = _bid_table(rows, shown.currency, product)
    if brief and product == "energy" and not has_ranges(shown):
        table = table.drop(columns=["From, MW", f"Offer, {price_unit(shown.currency, product)}"])
        table = table.rename(columns={"To, MW": "Quantity, MW"})
    if shown.kind != "day":
        table.insert(0, _RESULTS.get(shown.kind, "Strategy"), rows["result"])
    return _with_periods(table.set_axis(pd.Index(rows["period"])), shown.times)


def has_ranges(shown: Shown) -> bool:
    """Whether any energy bid leaves the market a choice, beyond a solver's noise."""
    rows = pd.concat(day.bids for day in shown.results.values())
    low, high = rows["flexible_min_mw"], rows["flexible_max_mw"]
    return bool((high - low).max() > 1e-6 * max(high.max(), -low.min()))


def breakdown(day: Shown) -> pd.DataFrame:
    """The paper's Table 1 for one result: a row for each kind of unit, and then the profit."""
    parts = _profit_parts(day)
    table = pd.DataFrame(day.summary["breakdown"]).T[[*list(parts)[1:], "profit"]]
    table = table.loc[[*table.index.drop("total"), "total"]]
    said = table.map(numbers_like(table))
    said = said[(said != "0").any(axis=1) | (said.index == "total")]
    said = said if len(parts) > 2 else said.drop(columns="profit")
    said = said.rename(index=lambda kind: "Profit" if kind == "total" else kind_name(kind))
    return said.rename(columns=parts | {"profit": "Net"}).rename_axis(day.currency)


def answers(run: Shown) -> pd.DataFrame:
    """A column for each result of one day."""
    summaries = [day.summary for day in run.results.values()]
    lines = _ANSWER | (_PLAN if any(map(wording.planned_ahead, summaries)) else {})
    lines |= _REGRET if any("regret" in each for each in summaries) else {}
    lines |= _SECURITY if run.has_feeder else {}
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
    parts = _profit_parts(run)
    columns = {
        name: {
            label if kind == "total" else f"{kind_name(kind)}: {label.lower()}": row[part]
            for kind, row in sorted(day.summary["breakdown"].items(), key=lambda k: k[0] != "total")
            for part, label in parts.items()
            if (part == "profit" or len(parts) > 2 if kind == "total" else part != "profit")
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
    if (rows := day.table("cuts")).empty:
        raise nothing_to_draw("every award was delivered")
    mw = numbers_like(rows[["awarded_mw", "delivered_mw"]], digits=3)
    columns = {
        "Product": rows["product"].map(PRODUCT_NAMES),
        "Awarded, MW": rows["awarded_mw"].map(mw),
        "Delivered, MW": rows["delivered_mw"].map(mw),
        f"Charge, {day.currency}": rows["charge"].map(numbers_like(rows["charge"])),
        "Reason": rows["reason"],
    }
    table = pd.DataFrame(columns).set_axis(pd.Index(rows["period"].astype(int)))
    return _with_periods(table, day.times)


def orders(made: Shown) -> pd.DataFrame:
    """Those of `bid`. Times are without the day's own date."""
    rows, date = made.table("orders"), f"{made.summary.get('day')}T"
    columns = {
        "Product": rows["product"].map(PRODUCT_NAMES),
        "Side": rows["side"],
        "Size, MW": rows["mw"].map(numbers_like(rows["mw"], 3)),
        f"Limit, {made.currency}": rows["price"].map(number),
    }
    starts = pd.Index(rows["start"].str.removeprefix(date), name="Start")
    return pd.DataFrame(columns).set_axis(starts)


def _bid_table(rows: pd.DataFrame, currency: str, product: str) -> pd.DataFrame:
    quantities = {f"{product}_max_mw": "Up to"}
    if product == "energy":
        quantities = {"flexible_min_mw": "From", "flexible_max_mw": "To"}
        if rows["inflexible_mw"].any():
            quantities["inflexible_mw"] = "Inflexible"
    unit, award = price_unit(currency, product), f"{product}_mw"
    mw = numbers_like(rows[[*quantities, award]], digits=3)
    offer, price = rows[f"{product}_offer"], rows[f"{product}_price"]
    return pd.DataFrame(
        {f"{label}, MW": rows[column].map(mw) for column, label in quantities.items()}
        | {
            f"Offer, {unit}": offer.map(numbers_like(offer.abs().median())),
            "Award, MW": rows[award].map(mw),
            f"Price, {unit}": price.map(numbers_like(price.abs().median())),
        }
    )


def _with_periods(table: pd.DataFrame, times: Sequence[str] | None) -> pd.DataFrame:
    """A table whose index is the period, with each period's clock time first if it is known."""
    table = table.rename_axis("Period")
    if times is not None:
        table.insert(0, "Time", [times[period - 1] for period in table.index])
    return table


def _profit_parts(shown: Shown) -> dict[str, str]:
    """The keys of a breakdown that mean something in a case, with their headings."""
    parts = {"profit": "Profit"} | {product: PRODUCT_NAMES[product] for product in shown.products}
    return parts | {"reactive_cost": "Reactive cost"} if shown.has_feeder else parts


def _ranges(periods: str) -> str:
    """From "1 2 3 7" to "1-3, 7"."""
    runs: list[list[str]] = []
    for period in periods.split():
        if runs and as_number(period) == as_number(runs[-1][-1]) + 1:
            runs[-1][1:] = [period]
        else:
            runs.append([period])
    return ", ".join("-".join(run) for run in runs)
