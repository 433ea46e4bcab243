"""What the report and the console say of bids that were played on realisations."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from derbid.agents.trading.assessment import RUN_ERRORS
from derbid.grid.validation import bad_input
from derbid.simulations.report.data import Shown, nothing_to_draw
from derbid.simulations.results.files import RESTORE, SUMMARY, read_summary
from derbid.simulations.terms import number, percent

_SAMPLES = {"fitted": "fitted", "held_out": "held-out", "fresh": "fresh"}
_IN_SAMPLE = "fitted (in-sample)"


def with_error(mean: float | None, standard_error: float | None) -> str:
    """A mean, give or take one standard error."""
    known = standard_error is not None and math.isfinite(standard_error)
    return number(mean) + (f" ± {number(standard_error, beside=abs(mean or 0.0))}" if known else "")


def figures_in_words(figures: Mapping[str, Any], checked: bool) -> dict[str, str]:
    """One sample's entry of summary.json, by label."""
    said = {
        "Realisations": f"{figures['realisations']:,} {_SAMPLES[figures['sample']]}",
        "Mean ± standard error": with_error(figures["mean"], figures["standard_error"]),
        f"CVaR, worst {100 * (1 - figures['confidence']):.3g}%": number(figures["cvar"]),
    }
    said |= {f"{float(q):.0%} quantile": number(x) for q, x in figures["quantiles"].items()}
    said["Mean imbalance, MWh"] = number(figures["cut_mwh"])
    if figures.get("misses_duty"):
        said["A duty is missed"] = percent(figures["misses_duty"], 1)
        said["Mean of missed duties, MWh"] = number(figures["missed_mwh"])
    if checked:
        said["Cut by the feeder"] = percent(figures["cut_by_feeder"], 1)
    if bound := figures["foresight"]:
        adds = bound["adds"]
        said["Realisations with foresight"] = f"{bound['realisations']:,}"
        said["Perfect foresight, at most"] = with_error(bound["mean"], bound["standard_error"])
        said["It would add at most"] = with_error(adds["mean"], adds["standard_error"])
    return said


def sums_in_words(figures: Mapping[str, Any]) -> dict[str, str]:
    """A run's entry `stress` of summary.json, by label."""
    return {
        "Days": f"{figures['days']:,}",
        "Realisations": _IN_SAMPLE if figures["in_sample"] else _SAMPLES["fresh"],
        "Paid on those days": number(figures["profit"]),
        "Mean ± standard error": with_error(figures["mean"], figures["standard_error"]),
    }


def samples(shown: Shown) -> pd.DataFrame:
    """A column for each sample that a single day's bids were played on."""
    columns = {}
    for name, day in shown.results.items():
        tried = day.summary.get("uncertainty") or {}
        found = {_SAMPLES[key]: tried[key] for key in _SAMPLES if key in tried}
        found |= {"stress": day.summary["stress"]} if "stress" in day.summary else {}
        for sample, figures in found.items():
            label = sample.capitalize() if shown.kind == "day" else f"{name}: {sample}"
            try:
                checked = figures.get("security_check", day.summary["security_check"])
                columns[label] = figures_in_words(figures, checked)
            except (AttributeError, KeyError, TypeError, ValueError):
                path = (day.directory or Path()) / SUMMARY
                raise bad_input(path, sample, "a figure is missing", RESTORE) from None
    if not columns:
        raise nothing_to_draw("no bids were played on realisations")
    return pd.DataFrame(columns).fillna("-").rename_axis(shown.currency)


def candidates(day: Shown) -> pd.DataFrame:
    """The bids among which the stochastic strategy chose."""
    if not day.summary.get("uncertainty"):
        raise nothing_to_draw("the strategy compared no candidates")
    rows = day.table("candidates")
    columns = {
        "Mean ± standard error": list(map(with_error, rows["mean"], rows["standard_error"])),
        "CVaR": [number(value) for value in rows["cvar"]],
        "Chosen": ["yes" if chosen else "" for chosen in rows["chosen"]],
    }
    return pd.DataFrame(columns, pd.Index(rows["candidate"], name=day.currency))


def paired(run: Shown) -> pd.DataFrame:
    """A column for each strategy, over the days on which all were played on realisations.

    The sums of a folder from an earlier release have no error, as it is not known what they share.
    """
    rows = run.played
    if "mean_profit" in rows:
        rows = rows[~rows["day"].isin(rows["day"][rows["mean_profit"].isna()])]
    if "mean_profit" not in rows or rows.empty:
        raise nothing_to_draw("no bids were played on realisations")
    first, columns = rows["strategy"].iloc[0], {}
    fitted = _in_sample(run, rows)
    lead = f"Lead over {first}" + ", in-sample" * fitted
    for name, days in rows.groupby("strategy", sort=False):
        errors = RUN_ERRORS if len(days) > 1 else ("standard_error", "difference_error")
        error, lead_error = (days[key].iloc[0] if key in days else None for key in errors)
        columns[name] = {
            **({"Days": str(len(days))} if run.has_many_days else {}),
            "Planned": number(days["planned_profit"].sum(skipna=False)),
            "Paid on the day": number(days["profit"].sum()),
            "Realisations": _IN_SAMPLE if fitted else _SAMPLES["fresh"],
            "Mean ± standard error": with_error(days["mean_profit"].sum(), error),
            lead: with_error(days["difference"].sum(skipna=False), lead_error)
            if name != first
            else "-",
            "Mean CVaR of a day" if len(days) > 1 else "CVaR": number(days["cvar"].mean()),
        }
        if days["foresight_adds"].notna().all():
            columns[name]["Foresight would add at most"] = number(days["foresight_adds"].sum())
    return pd.DataFrame(columns).fillna("-").rename_axis(run.currency)


def _in_sample(run: Shown, rows: pd.DataFrame) -> bool:
    """Whether bids could be fitted to the realisations. Of an older table, only days say."""
    if "in_sample" in rows:
        return bool(rows["in_sample"].any())
    if run.directory is None:
        return True
    folder = run.directory / str(next(iter(run.summary["strategies"].values())))
    if "kind" in (summary := read_summary(folder / SUMMARY)):
        summary = read_summary(folder / rows["day"].iloc[0] / SUMMARY)
    return bool(summary.get("stress", {}).get("sample") != "fresh")
