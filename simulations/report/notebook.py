"""How a case or a result shows itself in a notebook. Users' text stays text."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from html import escape

import pandas as pd

from derbid.simulations import terms
from derbid.simulations.case import Case
from derbid.simulations.report import headlines, rivals, tables
from derbid.simulations.report.data import NothingToDrawError, Shown, of_bids, of_market
from derbid.simulations.results.market import PlayedMarket
from derbid.simulations.results.result import Result
from derbid.simulations.runs.equilibrium import Equilibrium

_MOST_ROWS = 50


def case_card(case: Case) -> str:
    first, last, count = case.days[0], case.days[-1], len(case.days)
    days = f"{count}, from {first.date} to {last.date}" if count > 1 else first.date or 1
    facts = {
        "Market": terms.MARKET_NAMES.get(case.iso.kind, case.iso.kind),
        "Products": ", ".join(terms.PRODUCT_NAMES[each].lower() for each in first.products),
        "Days": str(days),
        "Period": f"{60 * first.period_hours:g} minutes",
        "Currency": case.currency,
    }
    if case.dso is not None:
        facts["Feeder"] = f"{len(case.dso.network.buses)} buses"
    shown = {
        f"Units of {name}" if case.aggregators else "Units": _units(own)
        for name, own in case.members.items()
    }
    if case.defaults:
        shown["Defaults"] = pd.DataFrame({"": case.defaults})
    return _card(case.name, facts, (f"Warning: {w}" for w in case.warnings), shown)


def day_card(result: Result) -> str:
    day = of_bids(result)
    bids = {f"{terms.PRODUCT_NAMES[p]} bids": partial(tables.bids, product=p) for p in day.products}
    return _result_card(day, {**bids, tables.BY_KIND: tables.breakdown})


def market_card(market: PlayedMarket | Equilibrium) -> str:
    return _result_card(of_market(market), rivals.SHORT_TABLES)


def _units(case: Case) -> pd.DataFrame:
    if len(units := case.aggregator.units) > terms.MOST_LISTED_UNITS:
        return terms.fleet_table(units).reset_index()
    rows = [(unit.name, terms.kind_name(unit.kind), unit.bus) for unit in units]
    table = pd.DataFrame(rows, columns=["Name", "Kind", "Bus"])
    return table.drop(columns="Bus") if case.dso is None else table


def _result_card(shown: Shown, makers: Mapping[str, Callable[[Shown], pd.DataFrame]]) -> str:
    """The top of the report, and those of its tables that apply."""
    made = {}
    for title, make in makers.items():
        with suppress(NothingToDrawError):
            made[title] = make(shown).reset_index(allow_duplicates=True)
    facts = {each.label: each.in_line() for each in headlines.headlines(shown)}
    remarks = [headlines.subject(shown), *headlines.remarks(shown)]
    return _card(shown.summary["case"], facts, remarks, made)


def _card(
    title: str,
    facts: Mapping[str, str],
    remarks: Iterable[str],
    shown: Mapping[str, pd.DataFrame],
) -> str:
    """HTML with no style of its own, so that it takes the notebook's."""
    rows = "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts.items())
    parts = [f"<p><strong>{escape(title)}</strong></p>", f"<table>{rows}</table>"]
    parts += [f"<p>{escape(remark)}</p>" for remark in remarks]
    for heading, table in shown.items():
        cells = table.to_html(index=False, border=0, max_rows=_MOST_ROWS, escape=True)
        parts.append(f"<details open><summary>{escape(heading)}</summary>{cells}</details>")
    # Without these classes, Jupyter reads the text between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
