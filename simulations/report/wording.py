"""A result's numbers and claims as words and tables, which say no more than was checked."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any

import pandas as pd

from derbid.agents.checks import CURRENT
from derbid.simulations.report.data import Shown, nothing_to_draw
from derbid.simulations.results.files import as_number
from derbid.simulations.runs.record import FAILED, PENDING

Summary = Mapping[str, Any]

ENDINGS = {
    "converged": "reached the gap",
    "time_limit": "stopped at the time limit",
    "interrupted": "interrupted",
    "stalled": "stalled short of the gap",
}


def number(value: Any, digits: int = 2) -> str:
    return f"{round(value, digits) + 0.0:,.{digits}f}" if _known(value) else "-"


def percent(share: Any, digits: int = 3) -> str:
    return f"{share:.{digits}%}" if _known(share) else "-"


def easing_gain(limit: str, profit_per_unit: float, currency: str = "") -> str:
    """What a small easing of a binding limit would bring."""
    step, unit = (0.1, "MVA") if limit == CURRENT else (0.001, "p.u.")
    return f"{number(step * profit_per_unit)}{currency} for {step} {unit}"


def bound(summary: Summary) -> str:
    if summary["bound"] is None:
        return "none"
    scopes = {
        "for firm bids": "planned_profit" in summary,
        "for the corrected model": summary.get("ac_corrected"),
    }
    return ", ".join([number(summary["bound"]), *filter(scopes.get, scopes)]) + _doubt(summary)


def gap(summary: Summary) -> str:
    return "unknown" if summary["gap"] is None else percent(summary["gap"]) + _doubt(summary)


def ending(summary: Summary) -> str:
    if summary["gap"] is None and summary["status"] == "converged":
        return "finished"
    return str(ENDINGS.get(summary["status"], summary["status"]))


def linear_security(summary: Summary) -> str:
    if not summary["security_check"]:
        return "not checked"
    # Corrections may ease a limit, so the linear flow itself may be beyond the real one.
    return "within corrected limits" if summary.get("ac_corrected") else "secure"


def ac_security(summary: Summary) -> str:
    if not summary["security_check"]:
        return "not checked"
    return {True: "secure", False: "not secure", None: "not recorded"}[summary.get("ac_secure")]


def findings(cases: Mapping[str, Summary], currency: str) -> Iterator[str]:
    """How the best possible profit changes from each case to the next, as far as bounds tell."""
    for (first, before), (second, after) in pairwise(cases.items()):
        change = after["profit"] - before["profit"]
        found = (
            f"From {first} to {second}, the profit found {'falls' if change < 0 else 'rises'} "
            f"by {number(abs(change))} {currency}."
        )
        if not all(s["bound"] is not None and s.get("bound_proven") for s in (before, after)):
            yield f"{found} Without two proven bounds, that says nothing of the optimum."
            continue
        least, most = before["profit"] - after["bound"], before["bound"] - after["profit"]
        if least <= 0 <= most:
            yield f"{found} That is within the gaps, so it is no finding."
            continue
        low, high = sorted((abs(least), abs(most)))
        model = " of the corrected model" if after.get("ac_corrected") else ""
        yield (
            f"{found} By the bounds, the optimum{model} {'falls' if least > 0 else 'rises'} by "
            f"{number(low)} to {number(high)}."
        )


def _known(value: Any) -> bool:
    return not pd.isna(value) and math.isfinite(value)


def _doubt(summary: Summary) -> str:
    return "" if summary.get("bound_proven") else " (unproven)"


_PARTS = {
    "profit": "Profit",
    "energy": "Energy",
    "up": "Up reserve",
    "down": "Down reserve",
    "reactive_cost": "Reactive cost",
}
_ANSWER: dict[str, Callable[[Summary], str]] = {
    "Profit": lambda summary: number(summary["profit"]),
    "Bound": bound,
    "Gap": gap,
    "Search": ending,
    "Linear flow": linear_security,
    "AC flow": ac_security,
}


def breakdown(day: Shown) -> pd.DataFrame:
    """The paper's Table 1 for one result."""
    table = pd.DataFrame(day.summary["breakdown"]).loc[list(_PARTS)].rename(index=_PARTS)
    return table[["total", *table.columns.drop("total")]].map(number).rename_axis(day.currency)


def answers(run: Shown) -> pd.DataFrame:
    """A column for each result of one day."""
    columns = {
        name: {label: said(day.summary) for label, said in _ANSWER.items()}
        for name, day in run.results.items()
    }
    table = pd.DataFrame(columns).rename_axis(run.currency)
    if run.kind == "study":
        rows = run.table("study").set_index("case")
        table.loc["Down reserve, MW·h"] = rows["down_mwh"].map(number)
        table.loc["Largest voltage error"] = rows["voltage_error"].map(lambda e: percent(e, 2))
    return table


def breakdowns(run: Shown) -> pd.DataFrame:
    """The paper's Tables 1 and 2: a column for each result. Rows of zeros are left out."""
    columns = {
        name: {
            label if kind == "total" else f"{kind}: {label.lower()}": row[part]
            for kind, row in sorted(day.summary["breakdown"].items(), key=lambda k: k[0] != "total")
            for part, label in _PARTS.items()
            if kind == "total" or part != "profit"
        }
        for name, day in run.results.items()
    }
    table = pd.DataFrame(columns).fillna(0.0)
    kept = table.round(2).any(axis=1) | table.index.isin(_PARTS.values())
    return table[kept].map(number).rename_axis(run.currency)


def binding(day: Shown) -> pd.DataFrame:
    if "planned_profit" in day.summary or not day.summary["security_check"]:
        raise nothing_to_draw("only a day that is solved with the check has binding limits")
    rows = {}
    for row in day.table("binding").to_dict("records"):
        rows[f"{row['limit']}, {row['element']}"] = (
            number(row["checks"], 0),
            easing_gain(row["limit"], row["profit_per_unit"]),
            _ranges(row["periods"]),
        )
    columns = ["Checks", f"Gain, {day.currency}", "Periods"]
    return pd.DataFrame(list(rows.values()), list(rows), columns).rename_axis("Limit")


def cuts(day: Shown) -> pd.DataFrame:
    if "planned_profit" not in day.summary:
        raise nothing_to_draw("only a played day has cuts")
    rows = day.table("cuts")
    columns = {
        "Product": rows["product"],
        "Awarded, MW": rows["awarded_mw"].map(lambda mw: number(mw, 3)),
        "Delivered, MW": rows["delivered_mw"].map(lambda mw: number(mw, 3)),
        f"Charge, {day.currency}": rows["charge"].map(number),
        "Reason": rows["reason"],
    }
    return pd.DataFrame(columns).set_axis(pd.Index(rows["period"].astype(int), name="Period"))


def totals(run: Shown) -> pd.DataFrame:
    """A column for each strategy. One that lacks a day has neither a total nor a spread."""
    groups = run.played.groupby("strategy", sort=False)
    return pd.DataFrame({name: _totals(rows) for name, rows in groups}).rename_axis(run.currency)


def days(run: Shown) -> pd.DataFrame:
    """The settled profit by day and strategy."""
    rows = run.played
    if rows["day"].nunique() < 2:
        raise nothing_to_draw("there is only one day")
    said = rows["profit"].map(number).where(rows["profit"].notna(), rows["status"])
    table = rows.assign(said=said).pivot(index="day", columns="strategy", values="said")
    return table.reindex(columns=rows["strategy"].unique()).rename_axis(run.currency)


def _totals(rows: pd.DataFrame) -> dict[str, str]:
    played = rows[~rows["status"].isin([FAILED, PENDING])]
    profit, checked = rows["profit"], played["ac_secure"].dropna()
    sums = {
        "Settled profit": number(profit.sum(skipna=False)),
        "Planned profit": number(rows["planned_profit"].sum(skipna=False)),
        "Cut, MWh": number(rows["cut_mwh"].sum(skipna=False)),
    }
    if len(rows) == 1:
        return sums
    return sums | {
        "Mean day": number(profit.mean(skipna=False)),
        "Worst day": number(profit.min(skipna=False)),
        "Median day": number(profit.median(skipna=False)),
        "Best day": number(profit.max(skipna=False)),
        "Standard deviation": number(profit.std(skipna=False)),
        "Days played": f"{len(played)} of {len(rows)}",
        "Days short of the gap": str((played["status"] != "converged").sum()),
        "Days with firm bids": str(played["firm"].sum()),
        "Days secure under AC": str(checked.sum()) if len(checked) else "not checked",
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
