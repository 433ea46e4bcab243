"""What the command says of a result, a run, a study and a verification, in the report's words."""

import math
from contextlib import suppress
from pathlib import Path

import pandas as pd

from derbid.simulations.case import Case
from derbid.simulations.cli.output import say, show, show_table
from derbid.simulations.report import (
    headlines,
    rivals,
    runs,
    sweeps,
    tables,
    uncertainty,
    valuation,
    wording,
)
from derbid.simulations.report.data import (
    NothingToDrawError,
    Shown,
    of_bids,
    of_market,
    read,
    total,
)
from derbid.simulations.report.wording import easing_gain
from derbid.simulations.results.result import AcCost, Result
from derbid.simulations.runs.auditing.findings import RunVerification
from derbid.simulations.runs.equilibrium import Equilibrium
from derbid.simulations.runs.stress import RunStress, Stress
from derbid.simulations.terms import (
    FIRMNESS,
    PRODUCT_NAMES,
    counted,
    number,
    numbers_like,
    strategy_name,
)
from derbid.simulations.verification import Verification

_MOST_FAILURES_OF_A_KIND = 10
_MOST_BINDING = 8
_MOST_PERIODS = 25


def show_result(result: Result) -> None:
    day = of_bids(result)
    summary, date = day.summary, "" if result.day.date is None else f" on {result.day.date}"
    show(f"{result.case}{date}{_check_clause(result.has_feeder, result.security_check)}")
    show(f"Profit  {number(result.profit)} {result.currency}")
    proven = "" if result.bound_proven else " (unproven)"
    model = ", for the corrected model" if summary["ac_corrected"] else ""
    show(f"Bound   {number(result.bound)} {result.currency}{proven}{model}")
    show(f"Gap     {wording.gap(summary)}, {wording.ending(summary)} after {result.seconds:.1f} s")
    firmness = wording.firmness(summary)
    show(f"Bids    {firmness}: {FIRMNESS[firmness]}\n")
    if result.day.periods > _MOST_PERIODS:
        show(f"The bids of its {result.day.periods} periods are in bids.csv.")
    else:
        for product in day.products:
            show_table(tables.bids(day, product), f"{PRODUCT_NAMES[product]} bids")
    show_table(tables.breakdown(day), tables.BY_KIND)
    dso = "the DSO's responses under the linear flow, " if result.security_check else ""
    show(f"Result verified: unit limits, market clearing, {dso}and profit.")
    for note in result.notes:
        show(f"Note: {note}")
    _show_security(result)


def _check_clause(has_feeder: bool, checked: bool) -> str:
    return f", {'with' if checked else 'without'} the security check" if has_feeder else ""


def show_days(case: Case, rows: pd.DataFrame, security: bool) -> None:
    """A run, from its row for each strategy and day. One with a failed day has no total."""
    summary = {"kind": "comparison", "currency": case.currency, "market_kind": case.iso.kind}
    run = whole = Shown(summary=summary, tables={"comparison": rows})
    if "aggregator" in rows:
        named = rows["aggregator"] + ", " + rows["strategy"].map(whole.label)
        each = rows.assign(strategy=named).drop(columns="aggregator")
        run = Shown(summary=summary, tables={"comparison": each})
    rows, has_feeder = run.played, any(own.dso for own in case.members.values())
    show(f"{case.name}{_check_clause(has_feeder, security)}\n")
    if rows["day"].nunique() > runs.MOST_DAYS:
        show_table(runs.months(run), "Settled profit by month")
    elif run.has_many_days:
        show_table(runs.days(run), "Settled profit by day")
    names = {"profit": "Settled", "planned_profit": "Planned", "cut_mwh": "Imbalance, MWh"}
    names |= runs.REGRETS if "regret" in rows else {}
    totals = rows.groupby("strategy", sort=False)[list(names)].agg(total)
    said = totals.apply(lambda column: column.map(numbers_like(column))).rename(columns=names)
    show_table(said.rename_axis(case.currency), "Totals")
    with suppress(NothingToDrawError):
        paired = uncertainty.paired(run) if run is whole else rivals.paired(whole)
        show_table(paired, "The same bids on the same realisations")
    for warning in wording.run_warnings(rows):
        show(warning)
    if len(firm := rows["firm"].dropna()):
        if firm.all():
            show("The bids of each played day are firm.")
        dso = "the DSO's responses, " if has_feeder and security else ""
        show(f"Each played day is verified: unit limits, market clearing, {dso}and settlement.")


def show_valuation(directory: Path) -> None:
    """What a saved run of many days says that one aggregator's fleet is worth."""
    with suppress(NothingToDrawError):
        table = valuation.table(run := read(directory))
        show(f"\n{headlines.subject(run)}\n")
        show_table(table, "What the fleet is worth")


def show_sweep(directory: Path) -> None:
    sweep = read(directory)
    show_table(sweeps.table(sweep), "The runs")
    with suppress(NothingToDrawError):
        show_table(sweeps.steps(sweep), "What each further step adds")
    for warning in sweeps.warnings(sweep):
        say(warning)


def show_orders(directory: Path, market_kind: str) -> None:
    made = read(directory)
    summary, table = made.summary, tables.orders(made)
    strategy, day = strategy_name(summary["strategy"], market_kind), summary["day"] or "the day"
    show_table(table, f"{counted(len(table), 'order')} of {strategy} for {day}")
    if summary["planned_profit"] is not None:
        show(f"Planned profit: {number(summary['planned_profit'])} {made.currency}")
    for note in summary["notes"]:
        show(note)


def show_equilibrium(case: Case, found: Equilibrium) -> None:
    market = of_market(found)
    show(f"{case.name}\n{rivals.finding(market)}\n")
    for title, make in rivals.SHORT_TABLES.items():
        with suppress(NothingToDrawError):
            show_table(make(market), title)
    show("Each aggregator's day is verified: unit limits, market clearing, and settlement.")


def show_stress(case: Case, found: Stress | RunStress) -> None:
    if isinstance(found, Stress):
        checked = found.security_check
        columns = {"These bids": uncertainty.figures_in_words(found.summary(), checked)}
    else:
        checked = any(day.security_check for day in found.days.values())
        totals = {name: found.totals(name) for name in found.aggregators}
        totals["All together" if totals else "These bids"] = found.totals()
        columns = {name: uncertainty.sums_in_words(own.figures()) for name, own in totals.items()}
    has_feeder = any(own.dso for own in case.members.values())
    show(f"{case.name}{_check_clause(has_feeder, checked)}\n")
    show_table(pd.DataFrame(columns).rename_axis(case.currency), "Profit over realisations")
    for note in found.notes:
        show(f"Note: {note}")


def show_study(directory: Path) -> None:
    study = read(directory)
    cases = {name: day.summary for name, day in study.results.items()}
    show(f"{study.summary['case']}\n")
    show_table(tables.breakdowns(study), tables.BY_KIND)
    for name, each in cases.items():
        line = f"{name}: gap {wording.gap(each)}, {wording.ending(each)}."
        line += f" Bids: {wording.firmness(each)}."
        if study.has_feeder:
            line += f" Linear flow: {wording.linear_security(each)}."
            line += f" AC flow: {wording.ac_security(each)}."
        show(line)
        for note in each["notes"]:
            show(f"  Note: {note}")
    if not study.has_feeder:
        show("The case has no feeder, so there are no limits whose cost a study could find.")
    for finding in wording.findings(cases, study.currency):
        show(finding)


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
        if isinstance(found, RunVerification) and not found.days:
            show("Orders verified: they follow from bids that the market accepts.")
        elif isinstance(found, RunVerification):
            show(f"All {found.days} saved days are verified, and the tables agree with them.")
            for part, money in found.profits.items():
                show(f"The profit{'' if part == '.' else f' of {part}'} is {number(money)}.")
            show("Bounds are not checked from files.")
        else:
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
