"""The top of a report: what it is about, its few figures, and what a reader should know."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from derbid.grid.validation import bad_input
from derbid.simulations.report import rivals, sweeps, uncertainty, valuation, wording
from derbid.simulations.report.data import Shown, total
from derbid.simulations.results.files import RESTORE, SUMMARY
from derbid.simulations.terms import FIRM, FIRMNESS, MARKET_NAMES, counted, number, size


class Headline(NamedTuple):
    label: str
    value: str
    remark: str
    alarming: bool = False
    unit: str = ""

    def in_line(self) -> str:
        return f"{self.value} {self.unit}".strip() + f" ({self.remark})"


def subject(shown: Shown) -> str:
    """The sentences under the case's name."""
    summary = shown.summary
    if shown.kind == "sweep":
        return _swept(shown)
    if shown.kind in ("days", "comparison") and valuation.has_facts(shown):
        return _valued(shown)
    if shown.kind == "orders":
        what, when = "Orders for a day that has not been played", summary.get("day")
    elif shown.kind in ("day", "study"):
        what, when = _day_subject(shown), next(iter(shown.results.values())).summary.get("day")
    else:
        what, when = _run_subject(shown), wording.span(shown.played["day"])
    line = f"{what}: {when}." if when else f"{what}."
    if "market_kind" in summary:
        line += f" Market: {MARKET_NAMES.get(shown.market_kind, shown.market_kind)}."
    return f"{line} {rivals.finding(shown)}" if rivals.searched(shown) else line


def _swept(sweep: Shown) -> str:
    runs, keys = counted(len(sweep.table("sweep")), "run"), valuation.in_a_row(sweeps.keys(sweep))
    if not valuation.has_facts(sweep):
        return f"{runs} with other values of {keys}."
    days = counted(sweep.summary.get("days", 1), "day")
    what = f"{runs} of {days}, with other values of {keys}, {valuation.prices(sweep)}."
    fleet = valuation.fleet(sweep.summary)
    given = f"The case itself has {fleet[:1].lower()}{fleet[1:]}."
    return " ".join([what, given, *valuation.knowledge(sweep)])


def _valued(run: Shown) -> str:
    """What was valued, on which prices, and what the strategies knew."""
    owner = f" of {run.summary['aggregator']}" if "aggregator" in run.summary else ""
    when = wording.span(run.played["day"])
    what = f"{valuation.fleet(run.summary, owner)}, valued {valuation.prices(run)}"
    return " ".join([f"{what}: {when}." if when else f"{what}.", *valuation.knowledge(run)])


def _day_subject(shown: Shown) -> str:
    summary = shown.summary
    if shown.kind == "study" and shown.has_feeder:
        return "What the feeder's limits cost"
    if "strategy" not in summary:
        return "A solved day"
    played = f"with the strategy “{shown.label(summary['strategy'])}”"
    if "aggregator" not in summary:
        return f"A day played {played}"
    others = counted(len(summary.get("rivals", ())), "rival")
    return f"A day that {summary['aggregator']} played against {others}, {played}"


def _run_subject(run: Shown) -> str:
    if run.kind == "days":
        return f"The strategy “{run.label(run.summary['strategy'])}”"
    if run.kind == "aggregators":
        return rivals.who(run)
    return "Strategies side by side" + (f", for {rivals.who(run)}" if run.kind == "markets" else "")


def headlines(shown: Shown) -> Iterator[Headline]:
    """The figures at the top. A study has its table of cases in their place."""
    if shown.kind == "day":
        yield from _of_day(shown)
    elif shown.kind == "sweep":
        yield from _of_sweep(shown)
    elif shown.kind == "orders":
        yield from _of_orders(shown)
    elif shown.kind != "study":
        yield from (_of_market if shown.kind == "aggregators" else _of_run)(shown)
        yield from _of_checks(shown)


def _of_day(day: Shown) -> Iterator[Headline]:
    summary, played = day.summary, "planned_profit" in day.summary
    remark = f"{wording.ending(summary)} after {summary['seconds']:.1f} s"
    if played:
        remark = f"as settled; planned {number(summary['planned_profit'])}"
    yield Headline("Profit", number(summary["profit"]), remark, unit=day.currency)
    yield from _expected(day, summary.get("planned_profit", summary["profit"]))
    if wording.planned_ahead(summary):
        most = summary.get("horizon_bound")
        bound = "" if most is None else f"the plan's bound is {number(most)}; "
        yield Headline(
            f"Planned {wording.plan_scope(summary)}",
            number(summary["horizon_profit"]),
            f"{bound}this day has no bound or gap of its own",
            unit=day.currency,
        )
    elif summary["bound"] is not None or not played:
        yield Headline("Gap", wording.gap(summary), f"bound: {wording.bound(summary)}")
    if "regret" in summary:
        yield _regret("Regret", summary["regret"], summary.get("regret_bound"), day.currency)
    firmness = wording.firmness(summary)
    yield Headline("The bids are", firmness, FIRMNESS[firmness], firmness != FIRM)
    if day.has_feeder:
        yield Headline("Linear flow", wording.linear_security(summary), "the DSO's check")
        broken = summary.get("ac_secure") is False
        yield Headline(
            "AC flow", wording.ac_security(summary), "the same schedule and controls", broken
        )


def _expected(shown: Shown, planned: float | None) -> Iterator[Headline]:
    """What `stress` found, beside the plan."""
    if (found := shown.summary.get("stress")) is None:
        return
    try:
        mean = uncertainty.with_error(found["mean"], found["standard_error"])
        fitted = found.get("in_sample") or found.get("sample") == "fitted"
        kind = "fitted (in-sample)" if fitted else "fresh"
        if shown.kind == "day":
            remark = f"on {counted(found['realisations'], f'{kind} realisation')}"
        else:
            remark = f"on {kind} realisations of {counted(found['days'], 'day')}"
        if shown.kind == "day" or found["days"] == shown.played["day"].nunique():
            remark += f"; planned {number(planned)}"
    except (KeyError, TypeError, ValueError):
        path = (shown.directory or Path()) / SUMMARY
        raise bad_input(path, "stress", "a figure is missing", RESTORE) from None
    yield Headline("Expected to earn", mean, remark, unit=shown.currency)


def _regret(label: str, regret: float | None, bound: float | None, currency: str) -> Headline:
    remark = f"what better bids would gain; {wording.at_most(bound)}"
    return Headline(label, number(regret), remark, unit=currency)


def _profit(label: str, days: pd.DataFrame, currency: str) -> Headline:
    if pd.notna(profit := total(days["profit"])):
        return Headline(label, number(profit), "as settled", unit=currency)
    known = days.groupby("day")["profit"].agg(total)
    return Headline(label, "-", f"no total: {known.count()} of {len(known)} days have a result")


def _of_run(run: Shown) -> Iterator[Headline]:
    if run.kind != "days":
        for name, days in run.played.groupby("strategy", sort=False):
            headline = _profit(f"Profit of {name}", days, run.currency)
            share = valuation.foresight_share(run.summary, total(days["profit"]))
            yield headline._replace(remark=f"{share} of perfect foresight") if share else headline
    else:
        yield _profit("Profit", run.played, run.currency)
        if valuation.has_facts(run) and pd.notna(run.profit):
            yield from _yardsticks(run)
        yield from _expected(run, total(run.played["planned_profit"]))
        if "regret" in run.played:
            regret, bound = (total(run.played[key]) for key in ("regret", "regret_bound"))
            yield _regret("Regret, summed by day", regret, bound, run.currency)


def _yardsticks(run: Shown) -> Iterator[Headline]:
    summary = run.summary
    if pd.notna(yearly := valuation.per_mw_year(summary, run.profit)):
        units = f"for {size(valuation.power_mw(summary))} MW of units"
        remark = ", ".join(filter(None, [valuation.scaling(run), units]))
        yield Headline("Per MW and year", number(yearly, 0), remark, unit=run.currency)
    if pd.notna(cycles := valuation.cycles(run, run.played)):
        remark = f"{number(cycles / len(run.played))} a day"
        if (budget := valuation.cycle_budget(summary)) is not None:
            remark += f"; the budget is {number(budget, 1)}"
        yield Headline("Cycles of storage", number(cycles, 1), remark)
    if share := valuation.foresight_share(summary, run.profit):
        remark = f"the whole run as one problem earns {valuation.foresight(summary)}"
        yield Headline("Of perfect foresight", share, remark)


def _of_market(market: Shown) -> Iterator[Headline]:
    yield _profit("Profit of all", market.played, market.currency)
    yield from _expected(market, total(market.played["planned_profit"]))
    if rivals.searched(market):
        within = f"{100 * market.summary['tolerance']:g}%"
        if rivals.settled(market):
            yield Headline("The bids are", "an equilibrium", f"to a tolerance of {within}")
        else:
            remark = f"not proven to meet the tolerance of {within}"
            yield Headline("The bids are", "the best point found", remark, alarming=True)
    if "regret" in (money := rivals.money(market)):
        largest = money.max(skipna=False)
        yield _regret("Largest regret", largest["regret"], largest["regret_bound"], market.currency)


def _of_sweep(sweep: Shown) -> Iterator[Headline]:
    profits = sweep.table("sweep")["profit"]
    if profits.notna().any():
        for label, run in (("Highest", profits.argmax()), ("Lowest", profits.argmin())):
            where = sweeps.run_name(sweep, int(run))
            yield Headline(f"{label} profit", number(profits[run]), where, unit=sweep.currency)
    count = f"{profits.count():,} of {len(profits):,}"
    yield Headline("Runs", count, "have a profit", profits.hasnans)


def _of_orders(made: Shown) -> Iterator[Headline]:
    summary, currency = made.summary, made.currency
    yield Headline("Orders", f"{len(made.table('orders')):,}", "orders.csv has every digit")
    if summary["planned_profit"] is not None:
        remark = "what the strategy expects; nothing is settled"
        yield Headline("Planned profit", number(summary["planned_profit"]), remark, unit=currency)
    if rounding := summary.get("rounding"):
        remark = f"lots and ticks change {number(rounding.get('mwh'))} MWh"
        yield Headline("Rounding costs", number(rounding.get("cost")), remark, unit=currency)


def _of_checks(run: Shown) -> Iterator[Headline]:
    """On given prices, bids that are all firm are no news."""
    for label, column in (("Firm bids", "firm"), ("Secure under the AC flow", "ac_secure")):
        known = run.played[column].dropna()
        if len(known) and not (column == "firm" and run.market_kind == "prices" and known.all()):
            yield Headline(label, f"{known.sum()} of {len(known)}", "played days", not known.all())


def remarks(shown: Shown) -> Iterator[str]:
    """What a reader of the numbers should know."""
    summary = shown.summary
    if shown.kind == "sweep":
        yield from sweeps.warnings(shown)
        return
    if shown.kind in ("day", "orders"):
        if "planned_profit" in summary and summary.get("status", "converged") != "converged":
            yield f"A search ended short of the gap: {wording.ending(summary)}."
        yield from (f"Warning: {warning}." for warning in summary.get("warnings", ()))
        yield from map(str, summary.get("notes", ()))
        return
    if shown.kind == "study":
        solved = {name: day.summary for name, day in shown.results.items()}
        yield from wording.findings(solved, shown.currency)
        yield from (f"The study ended before {c}." for c in summary["cases"] if c not in solved)
    else:
        rows = shown.played
        if summary.get("perfect_foresight") is None and summary.get("perfect_foresight_note"):
            yield str(summary["perfect_foresight_note"])
        # The results of a single day speak for themselves, below.
        yield from wording.run_warnings(
            rows if shown.has_many_days else rows[rows["profit"].isna()]
        )
        if shown.has_many_days or rows["profit"].isna().all():
            return
    for name, day in shown.results.items():
        yield from (f"{name}: {remark}" for remark in remarks(day))
