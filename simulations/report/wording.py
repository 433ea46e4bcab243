"""A result's numbers and claims in words, which say no more than was checked."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import pandas as pd

from derbid.agents.dso import CURRENT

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
