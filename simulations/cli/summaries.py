"""What the command says of a result and of a verification."""

import math

import pandas as pd

from derbid.simulations.cli.display import show, show_table
from derbid.simulations.report.wording import ENDINGS, easing_gain, number, percent
from derbid.simulations.results.result import Result
from derbid.simulations.solving.ac_correction import AcCost
from derbid.simulations.verification.game import Verification

_MOST_FAILURES_OF_A_KIND = 10
_MOST_BINDING = 8


def show_result(result: Result) -> None:
    date = "" if result.day.date is None else f" on {result.day.date}"
    checked = "with" if result.security_check else "without"
    show(f"{result.case}{date}, {checked} the security check")
    show_table(result.breakdown.rename(columns=lambda c: c.replace("_", " ")), result.currency)
    show(f"Profit  {number(result.profit)} {result.currency}")
    proven = "" if result.bound_proven else " (unproven)"
    model = ", for the corrected model" if result.flows and result.flows.corrected else ""
    show(f"Bound   {number(result.bound)} {result.currency}{proven}{model}")
    ending = ENDINGS[result.status.value]
    show(f"Gap     {percent(result.gap)}, {ending} after {result.seconds:.1f} s")
    dso = "the DSO's replies under the linear flow, " if result.security_check else ""
    show(f"Result verified: unit limits, market clearing, {dso}and profit.")
    for note in result.notes:
        show(f"Note: {note}")
    _show_security(result)


def _show_security(result: Result) -> None:
    """What the AC flow makes of a result, and what keeping the limits costs."""
    if result.ac_secure:
        show("The AC flow keeps every voltage and line limit.")
    for warning in result.warnings:
        show(f"Warning: {warning}.")
    if result.warnings:
        show("Use --ac-secure for a schedule that keeps the limits under the AC flow.")
    if result.ac_cost is not None:
        show(_ac_cost_line(result.ac_cost, result.profit, result.currency))
    if result.binding is not None:
        _show_binding(result.binding, result.currency)


def _ac_cost_line(cost: AcCost, profit: float, currency: str) -> str:
    if cost.linear_profit is None or cost.linear_bound is None:
        return "With the linear check alone, no schedule passes."
    least, most = cost.linear_profit - profit, cost.linear_bound - profit
    found = f"a profit of {number(cost.linear_profit)} was found with the linear check alone"
    if least < 0:
        return f"AC security gained up to {number(-least)} {currency}: {found}."
    at_most = f" and at most {number(most)}" if math.isfinite(most) else ""
    return f"AC security cost at least {number(least)}{at_most} {currency}: {found}."


def _show_binding(binding: pd.DataFrame, currency: str) -> None:
    if binding.empty:
        show("No voltage or line limit binds.")
        return
    show("Limits that bind, and the marginal profit of easing each, with discrete choices held:")
    for row in binding.head(_MOST_BINDING).to_dict("records"):
        gain = easing_gain(row["limit"], row["profit_per_unit"], f" {currency}")
        show(f"  {row['limit']}, {row['element']}, in {row['checks']} of the checks: {gain}")
    if len(binding) > _MOST_BINDING:
        show(f"  and {len(binding) - _MOST_BINDING} more, in binding.csv")


def show_verification(found: Verification) -> None:
    if found.passed:
        profit = number(found.profit_by_unit["profit"].sum())
        show(f"Result verified: the profit is {profit}. Its bound is not checked from files.")
        for warning in found.warnings:
            show(f"Warning: {warning}.")
        return
    show("Verification failed.")
    for check in dict.fromkeys(failure.check for failure in found.failures):
        failures = [failure for failure in found.failures if failure.check == check]
        for failure in failures[:_MOST_FAILURES_OF_A_KIND]:
            show(str(failure))
        if (more := len(failures) - _MOST_FAILURES_OF_A_KIND) > 0:
            show(f"{check}: and {more} more")
