"""The tables of a sweep: each run's profit, and what each further step of a key adds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from derbid.simulations.report import valuation
from derbid.simulations.report.data import Shown, nothing_to_draw
from derbid.simulations.results.files import as_number
from derbid.simulations.terms import FAILED, PENDING, numbers_like

_MOST_FAILURES = 10


def keys(sweep: Shown) -> list[str]:
    if sweep.kind != "sweep":
        raise nothing_to_draw("this figure is for the folder of a sweep")
    return list(sweep.summary["keys"])


def settings(sweep: Shown) -> pd.DataFrame:
    """Each run's values as they would be typed."""
    swept = keys(sweep)
    return sweep.table("sweep")[swept].map(_typed)


def _typed(value: Any) -> str:
    text = "" if pd.isna(value) else str(value)
    return text.removesuffix(".0") if np.isfinite(as_number(text)) else text or "none"


def run_name(sweep: Shown, run: int) -> str:
    return ", ".join(f"{key} = {value}" for key, value in settings(sweep).iloc[run].items())


def scales(sweep: Shown) -> list[str]:
    """The keys that take several numbers, those with the most first."""
    values = settings(sweep).map(as_number)
    counts = values.where(np.isfinite(values)).nunique().sort_values(ascending=False, kind="stable")
    return list(counts.index[counts > 1])


def lines(sweep: Shown, key: str) -> dict[str, "pd.Series[float]"]:
    """The profit by the key's rising numbers, for each setting of the other keys that vary."""
    given = settings(sweep)
    others = [other for other in given if other != key and given[other].nunique() > 1]
    names = [", ".join(f"{k} = {row[k]}" for k in others) for row in given.to_dict("records")]
    rows = sweep.table("sweep")[["profit"]].assign(line=names, value=given[key].map(as_number))
    rows = rows[np.isfinite(rows["value"])].set_index("value")
    return {str(n): own["profit"].sort_index() for n, own in rows.groupby("line", sort=False)}


def gains(profits: "pd.Series[float]") -> pd.DataFrame:
    """From each run that has a profit to the next: what the step `adds`, also `per_unit`."""
    known = profits.dropna()
    table = pd.DataFrame({"from": known.index[:-1], "to": known.index[1:], "adds": np.diff(known)})
    return table.assign(per_unit=table["adds"] / (table["to"] - table["from"]))


def measure(*swept: str) -> str:
    """What these keys are counted in, as far as their names tell."""
    units = {{"mw": "MW", "mwh": "MWh"}.get(key.rpartition("_")[2], "") for key in swept}
    return (len(units) == 1 and units.pop()) or "1 of the key"


def steps(sweep: Shown) -> pd.DataFrame:
    """What each further step of each key adds, with the other keys held."""
    parts = [
        gains(profits).assign(key=key, held=held)
        for key in scales(sweep)
        for held, profits in lines(sweep, key).items()
        if profits.count() > 1
    ]
    if not parts:
        raise nothing_to_draw("no two runs with a profit differ in a number alone")
    rows = pd.concat(parts, ignore_index=True)
    names = rows["from"].map(_typed) + " to " + rows["to"].map(_typed)
    several = rows["key"].nunique() > 1
    columns = {
        **({"With": rows["held"]} if rows["held"].any() else {}),
        f"Adds, {sweep.currency}": rows["adds"].map(numbers_like(rows["adds"])),
        f"For each {measure(*rows['key'])}, {sweep.currency}": rows["per_unit"].map(
            numbers_like(rows["per_unit"])
        ),
    }
    index = pd.Index(rows["key"] + ": " + names if several else names)
    return pd.DataFrame(columns).set_axis(index.rename("Step" if several else rows["key"][0]))


def table(sweep: Shown) -> pd.DataFrame:
    """A row for each run. One without a profit says why."""
    rows, said, currency = sweep.table("sweep"), settings(sweep), sweep.currency
    profits = rows["profit"].map(numbers_like(rows["profit"]))
    said[f"Profit, {currency}"] = profits.where(rows["profit"].notna(), rows["status"])
    if valuation.has_facts(sweep) and sweep.summary.get("days", 1) > 1:
        yearly = rows["profit"] / sweep.summary["years"]
        said[f"For a year, {currency}"] = yearly.map(numbers_like(yearly, 0))
    if "cycles" in rows and rows["cycles"].any():
        said["Cycles"] = rows["cycles"].map(numbers_like(rows["cycles"], 1))
    return said.set_index(keys(sweep)[0])


def warnings(sweep: Shown) -> Iterator[str]:
    rows = sweep.table("sweep")
    faulty = np.flatnonzero(~rows["status"].isin(["converged", PENDING]))
    for run in faulty[:_MOST_FAILURES]:
        status, error = rows.iloc[run][["status", "error"]]
        if status == FAILED:
            yield f"Failed: {run_name(sweep, run)}: {error}"
        else:
            yield f"Warning for {run_name(sweep, run)}: a search ended short of the gap."
    if len(faulty) > _MOST_FAILURES:
        yield f"{len(faulty) - _MOST_FAILURES} more runs failed or fell short. sweep.csv has each."
    if pending := (rows["status"] == PENDING).sum():
        yield f"Not finished: {pending} of the runs. A rerun resumes."
