"""The report as one HTML page with nothing to fetch: what it holds, and in what order."""

import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from derbid.simulations.report import figures, tables, uncertainty, wording
from derbid.simulations.report.data import (
    MissingDataError,
    NothingToDrawError,
    Shown,
    nothing_to_draw,
)
from derbid.simulations.terms import FIRM, FIRMNESS, MARKET_NAMES, PRODUCT_NAMES, number


class Item(NamedTuple):
    """A figure, a table or a list. One that does not apply to a result is left out.

    Attributes:
        folded: Whether the reader has to open it.
    """

    title: str
    make: Callable[[Shown], Figure | pd.DataFrame | list[str]]
    caption: str | Callable[[Shown], str] = ""
    wide: bool = False
    folded: bool = False


def _defaults(shown: Shown) -> list[str]:
    if not (defaults := shown.summary.get("defaults")):
        raise nothing_to_draw("no default is recorded")
    return list(map(str, defaults))


def _search(day: Shown) -> Figure:
    if not day.summary["security_check"] and len(day.table("iterations")) < 2:
        raise nothing_to_draw("one solve gave the answer")
    return figures.convergence(day)


def _split(shown: Shown) -> str:
    less = " The reactive cost is taken off the profit." if shown.has_feeder else ""
    return f"Running costs are charged to energy.{less}"


def _by_scenario(caption: str, with_scenarios: str) -> Callable[[Shown], str]:
    """A caption that speaks of scenarios only where reserve gives the case several."""
    return lambda shown: f"{caption} {with_scenarios}" if shown.reserves else caption


def _energy_bid(shown: Shown) -> str:
    inflexible = any(day.bids["inflexible_mw"].any() for day in shown.results.values())
    return (
        "The market takes the top of the range at a price above the offer, and the bottom at one "
        "below it"
        + (", less the room that reserve needs" if shown.reserves else "")
        + ". A purchase is negative, and bids.csv has every digit."
        + (" Inflexible energy is sold on top, and is part of the award." if inflexible else "")
    )


_BIDS = (
    Item(
        "Bids",
        figures.bids,
        "What the aggregator submits. An offer is drawn only where the quantity has a range.",
    ),
    *(
        Item(
            f"{name} bids",
            partial(tables.bids, product=product),
            _energy_bid if product == "energy" else "The most that is offered, and at what price.",
        )
        for product, name in PRODUCT_NAMES.items()
    ),
)
_PRICES = Item("Prices", figures.prices, "As the aggregator is paid.")
_AWARDS = Item("Awards", figures.awards, "Energy is the net sale of all units.")
_BREAKDOWNS = Item("Where the profit comes from", tables.breakdowns, _split)
_TOTALS = Item("Totals", tables.totals, "A strategy that lacks a day has no total.")
_CUMULATIVE = Item("Cumulative profit", figures.cumulative_profit, "As settled.")
_MANY_DAYS = (
    Item("Profit by day", figures.daily_profit, "As settled."),
    Item("Profit by month", tables.months, "As settled, on the days that the run has."),
    Item("Profit of each day", tables.days, "As settled.", folded=True),
)
_UNCERTAINTY = (
    Item(
        "The distribution of profit",
        figures.profit_distribution,
        "The same bids, cleared, delivered and settled in each realisation.",
    ),
    Item(
        "Profit over realisations",
        uncertainty.samples,
        "Bids are fitted to one sample and chosen on a held-out one, so only a fresh one is "
        "unbiased. Perfect foresight is a bound on bids that are delivered in full.",
        wide=True,
    ),
    Item(
        "Bid curves",
        figures.bid_curves,
        "The periods with the most steps. bid_curves.csv has all, and the table of energy bids "
        "has each period's first offer.",
    ),
)
_DEFAULTS = Item(
    "Defaults",
    _defaults,
    "The case leaves these values out, and the result rests on them.",
    wide=True,
)

ITEMS = {
    "day": (
        *_BIDS,
        *_UNCERTAINTY,
        Item("The candidates", uncertainty.candidates, "On the sample that decided between them."),
        Item("Where the profit comes from", tables.breakdown, _split),
        Item("Imbalances", tables.imbalances, "Where delivery differs from the award.", wide=True),
        _PRICES,
        Item("Awards and who delivers them", figures.unit_sales, "Below zero, a unit draws power."),
        Item("Stored energy", figures.stored_energy, "At the end of each period."),
        Item("Voltages", figures.voltages, "From the lowest to the highest."),
        Item(
            "Voltage by bus and period",
            figures.voltage_margins,
            _by_scenario(
                "Grey is where the AC flow does not converge.", "Each cell has its worst scenario."
            ),
        ),
        Item(
            "Line loading",
            figures.line_loading,
            _by_scenario("The highest of any line.", "Each period has its worst scenario."),
        ),
        Item("Tap and banks", figures.controls, "As the DSO sets them."),
        Item(
            "Limits that bind",
            tables.binding,
            _by_scenario(
                "The marginal profit of easing each, with discrete choices held.",
                "A check is one period in one scenario.",
            ),
        ),
        Item(
            "The price as the aggregator sells more",
            figures.price_curves,
            _by_scenario(
                "It is for the period in which selling a little more would cost most, or else that "
                "of the largest sale.",
                "The other sales stay as awarded.",
            ),
        ),
        Item("Convergence", _search, "For a played day, this is its plan's search."),
        _DEFAULTS,
    ),
    "study": (
        Item("The cases", tables.answers, "Each is the same day, solved on its own."),
        _BREAKDOWNS._replace(
            caption=lambda shown: (
                f"The paper's Tables 1 and 2. {_split(shown)} Gaps bound the profit, not its parts."
            )
        ),
        *_BIDS,
        _PRICES._replace(caption="The paper's Figure 10, and the prices of its Figure 13."),
        _AWARDS._replace(caption="The awards of the paper's Figure 13."),
        Item("Down reserve", figures.down_reserve, "The paper's Figure 11."),
        Item("The linear flow's error", figures.linear_error, "Figure 14, for the last case."),
        _DEFAULTS,
    ),
    "comparison": (
        _CUMULATIVE,
        *_BIDS,
        _TOTALS,
        Item("Settled and planned profit", figures.total_profit),
        Item(
            "The same bids on the same realisations",
            uncertainty.paired,
            "A lead is paired, realisation by realisation. After ± comes one standard error.",
            wide=True,
        ),
        *_UNCERTAINTY,
        Item(
            "What is known of each",
            tables.answers,
            "Only a price maker on its forecast has a bound.",
        ),
        _BREAKDOWNS,
        _PRICES,
        _AWARDS,
        *_MANY_DAYS,
        _DEFAULTS,
    ),
    "days": (_CUMULATIVE, _TOTALS, *_MANY_DAYS, _DEFAULTS),
}


def subject(shown: Shown) -> str:
    """The line under the case's name."""
    summary = shown.summary
    if shown.kind in ("days", "comparison"):
        first, last = shown.played["day"].min(), shown.played["day"].max()
        what = summary.get("strategy", "Strategies side by side")
        when = (
            first if first == last else f"{shown.played['day'].nunique()} days, {first} to {last}"
        )
    else:
        what = f"A day played by {summary['strategy']}" if "strategy" in summary else "A solved day"
        if shown.kind == "study" and shown.has_feeder:
            what = "What the feeder's limits cost"
        when = next(iter(shown.results.values())).summary.get("day")
    line = f"{what}: {when}" if when else str(what)
    if "market_kind" not in summary:
        return line
    return f"{line}. Market: {MARKET_NAMES.get(shown.market_kind, shown.market_kind)}."


class Headline(NamedTuple):
    label: str
    value: str
    remark: str
    alarming: bool = False


def headlines(shown: Shown) -> Iterator[Headline]:
    """The figures at the top. A study has its table of cases in their place."""
    if shown.kind == "day":
        yield from _day_headlines(shown)
    elif shown.kind != "study":
        yield from _run_headlines(shown)


def _day_headlines(day: Shown) -> Iterator[Headline]:
    summary = day.summary
    remark = f"{wording.ending(summary)} after {summary['seconds']:.1f} s"
    if "planned_profit" in summary:
        remark = f"as settled; planned {number(summary['planned_profit'])}"
    yield Headline(f"Profit, {day.currency}", number(summary["profit"]), remark)
    yield Headline("Gap", wording.gap(summary), f"bound: {wording.bound(summary)}")
    firmness = wording.firmness(summary)
    yield Headline("The bids are", firmness, FIRMNESS[firmness], firmness != FIRM)
    if day.has_feeder:
        yield Headline("Linear flow", wording.linear_security(summary), "the DSO's check")
        broken = summary.get("ac_secure") is False
        yield Headline(
            "AC flow", wording.ac_security(summary), "the same schedule and controls", broken
        )


def _run_headlines(run: Shown) -> Iterator[Headline]:
    rows = run.played
    for name, days in rows.groupby("strategy", sort=False):
        total = days["profit"].sum(skipna=False)
        remark = f"no total: {days['profit'].count()} of {len(days)} days have a result"
        yield Headline(
            f"Profit of {name}",
            number(total),
            remark if pd.isna(total) else f"{run.currency}, as settled",
        )
    for label, column in (("Firm bids", "firm"), ("Secure under the AC flow", "ac_secure")):
        if len(known := rows[column].dropna()):
            yield Headline(label, f"{known.sum()} of {len(known)}", "played days", not known.all())


def remarks(shown: Shown) -> Iterator[str]:
    """What a reader of the numbers should know."""
    summary = shown.summary
    if shown.kind == "day":
        if "planned_profit" in summary and summary["status"] != "converged":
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
        # The results of a single day speak for themselves, below.
        yield from wording.run_warnings(
            rows if shown.has_many_days else rows[rows["profit"].isna()]
        )
        if shown.has_many_days or rows["profit"].isna().all():
            return
    for name, day in shown.results.items():
        yield from (f"{name}: {remark}" for remark in remarks(day))


class _Card(NamedTuple):
    item: Item
    caption: str = ""
    svg: str = ""
    table: pd.DataFrame | None = None
    lines: Sequence[str] = ()
    missing: str = ""


def render(shown: Shown) -> str:
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(source).render(
        summary=shown.summary,
        subject=subject(shown),
        headlines=list(headlines(shown)),
        remarks=list(remarks(shown)),
        cards=list(_cards(shown)),
    )


def _cards(shown: Shown) -> Iterator[_Card]:
    for item in ITEMS[shown.kind]:
        try:
            made = item.make(shown)
        except NothingToDrawError:
            continue
        except MissingDataError as error:
            yield _Card(item, missing=Path(error.problems[0].file).name)
        else:
            caption = item.caption if isinstance(item.caption, str) else item.caption(shown)
            if isinstance(made, Figure):
                yield _Card(item, caption, svg=_svg(made, item.title))
            elif isinstance(made, list):
                yield _Card(item, caption, lines=made)
            else:
                yield _Card(item, caption, table=made)


def _svg(figure: Figure, salt: str) -> str:
    """Text stays text, which the browser draws in any script. Ids differ between figures."""
    text = io.StringIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": salt, "svg.image_inline": True}
    with mpl.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", metadata=blank)
    svg = text.getvalue()
    return re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])
