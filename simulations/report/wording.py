"""A result's claims in words, which say no more than was checked."""

from collections.abc import Iterator, Mapping
from itertools import groupby, pairwise
from typing import Any

import pandas as pd

from derbid.agents.security.checks import CURRENT
from derbid.grid.validation import listing
from derbid.simulations import terms
from derbid.simulations.terms import ENDINGS, FAILED, PENDING, counted, number, percent

Summary = Mapping[str, Any]

_MOST_FAILURES = 10
_MOST_SPANS = 12


def easing_gain(limit: str, profit_per_unit: float, currency: str = "") -> str:
    """What a small easing of a binding limit would bring."""
    step, unit = (0.1, "MVA") if limit == CURRENT else (0.001, "p.u.")
    return f"{number(step * profit_per_unit)}{currency} for {step} {unit}"


def planned_ahead(summary: Summary) -> bool:
    """Whether a day was planned for more than its own profit, so that it has no bound."""
    return summary.get("horizon_profit") is not None


def plan(summary: Summary) -> str:
    """What the days that were planned together are worth, and the bound on such plans."""
    if not planned_ahead(summary):
        return "-"
    most = summary.get("horizon_bound")
    return number(summary["horizon_profit"]) + ("" if most is None else f", bound {number(most)}")


def plan_scope(summary: Summary) -> str:
    """What a day was planned with. Without later days, that is the price of a cycle budget."""
    ahead = (summary.get("horizon") or {}).get("lookahead_days")
    return (
        f"with the next {counted(ahead, 'day').removeprefix('1 ')}"
        if ahead
        else "with a price of wear"
    )


def regret(summary: Summary) -> str:
    return f"{number(summary.get('regret'))}, {at_most(summary.get('regret_bound'))}"


def at_most(regret_bound: float | None) -> str:
    return "with no proven bound" if pd.isna(regret_bound) else f"at most {number(regret_bound)}"


def bound(summary: Summary) -> str:
    if summary["bound"] is None:
        return "none of its own" if planned_ahead(summary) else "none"
    scopes = {
        # Only played days that were saved before `market_kind` have so narrow a bound.
        "for firm bids": "planned_profit" in summary and "market_kind" not in summary,
        "for the corrected model": summary.get("ac_corrected"),
    }
    return ", ".join([number(summary["bound"]), *filter(scopes.get, scopes)]) + _doubt(summary)


def gap(summary: Summary) -> str:
    if summary["gap"] is None:
        return "none of its own" if planned_ahead(summary) else "unknown"
    return percent(summary["gap"]) + _doubt(summary)


def ending(summary: Summary) -> str:
    if summary["gap"] is None and summary["status"] == "converged":
        return "finished"
    return str(ENDINGS.get(summary["status"], summary["status"]))


def firmness(summary: Summary) -> str:
    """A key of `terms.FIRMNESS`. Before summaries said so, every solved day was optimistic."""
    optimistic = summary.get("optimistic", "firm" not in summary)
    return terms.firmness(summary.get("firm", False), optimistic=optimistic)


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


def run_warnings(rows: pd.DataFrame) -> Iterator[str]:
    """What went wrong on any day of a run, from its row for each strategy and day."""
    failed = rows[rows["status"] == FAILED]
    for row in failed.head(_MOST_FAILURES).to_dict("records"):
        yield f"Failed: {row['strategy']} {row['day']}".rstrip() + f": {row['error']}"
    if len(failed) > _MOST_FAILURES:
        yield f"Failed: {len(failed) - _MOST_FAILURES} more. The run's CSV file gives each reason."
    for name, days in rows.groupby("strategy", sort=False):
        faults = {
            "the AC flow breaks a limit or does not converge": ~days["ac_secure"].fillna(True),
            f"the bids are not firm, as {terms.FIRMNESS[terms.TIED]}": ~days["firm"].fillna(True),
            "a search ended short of the gap": ~days["status"].isin(["converged", FAILED, PENDING]),
            "nothing has been played yet": days["status"] == PENDING,
        }
        for fault, found in faults.items():
            if len(days) == 1 and found.any():
                yield f"Warning for {name}: {fault}."
            elif found.any():
                count = f"{found.sum()} of {len(days)} days"
                yield f"Warning for {name}: on {count}, {fault}: {_spans(days['day'], found)}."


def span(days: "pd.Series[str]") -> str:
    """A date, or how many days there are and from when to when. Days without dates give ""."""
    first, last = days.min(), days.max()
    return str(first) if first == last else f"{days.nunique():,} days, {first} to {last}"


def _spans(days: "pd.Series[str]", chosen: "pd.Series[bool]") -> str:
    """The chosen days, with those that follow each other in the run as one span."""
    spans = []
    for is_chosen, pairs in groupby(zip(days, chosen, strict=True), key=lambda pair: pair[1]):
        if is_chosen:
            first, *rest = (day for day, _ in pairs)
            spans.append(f"{first} to {rest[-1]}" if rest else first)
    return listing(spans, most=_MOST_SPANS)


def _doubt(summary: Summary) -> str:
    return "" if summary.get("bound_proven") else " (unproven)"
