"""The report as one HTML page with nothing to fetch: what it holds, and in what order."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from derbid.simulations.report import figures, wording
from derbid.simulations.report.data import MissingDataError, NothingToDrawError, Shown
from derbid.simulations.runs.record import FAILED


class Item(NamedTuple):
    """A figure or a table. One that does not apply to a result is left out."""

    title: str
    make: Callable[[Shown], Figure | pd.DataFrame]
    caption: str = ""
    wide: bool = False


_SPLIT = "Running costs are charged to energy. Profit is energy and reserve less the reactive cost."
_PRICES = Item("Prices", figures.prices, "Energy is priced at the feeder's bus.")
_AWARDS = Item("Awards", figures.awards, "Energy is the net sale, PV included.")
_BREAKDOWNS = Item("Where the profit comes from", wording.breakdowns, _SPLIT)
_TOTALS = Item("Totals", wording.totals, "A strategy that lacks a day has no total.")
_MANY_DAYS = (
    Item("Profit by day", figures.daily_profit, "As settled."),
    Item("Every day's settled profit", wording.days),
)

ITEMS = {
    "day": (
        Item("Where the profit comes from", wording.breakdown, _SPLIT, wide=True),
        Item("Cuts", wording.cuts, "Where the delivery differs from the award.", wide=True),
        _PRICES,
        Item("Awards and who delivers them", figures.unit_sales, "Below zero, a unit draws power."),
        Item("Stored energy", figures.stored_energy, "At the end of each period."),
        Item("Voltages", figures.voltages, "From the lowest to the highest."),
        Item(
            "Voltage by bus and period",
            figures.voltage_margins,
            "In the worst of the three scenarios. Grey is where the AC flow does not converge.",
        ),
        Item("Line loading", figures.line_loading, "The highest of any line, in any scenario."),
        Item("Tap and banks", figures.controls, "As the DSO sets them in each scenario."),
        Item(
            "Limits that bind",
            wording.binding,
            "The marginal profit of easing each, with discrete choices held. A check is one "
            "period in one scenario.",
        ),
        Item(
            "The price as the aggregator sells more",
            figures.price_curves,
            "Its other sales stay as awarded. Each panel takes the period in which selling a "
            "little more would cost most, or else that of the largest sale.",
        ),
        Item("Convergence", figures.convergence, "For a played day, this is its plan's search."),
    ),
    "study": (
        Item("The cases", wording.answers, "The error is the linear flow's, as a share of AC."),
        _BREAKDOWNS._replace(
            caption=f"The paper's Tables 1 and 2. {_SPLIT} Gaps bound the profit, not its parts."
        ),
        _PRICES._replace(caption="The paper's Figure 10, and the prices of its Figure 13."),
        _AWARDS._replace(caption="The awards of the paper's Figure 13."),
        Item("Down reserve", figures.down_reserve, "The paper's Figure 11."),
        Item("The linear flow's error", figures.linear_error, "Figure 14, for the last case."),
    ),
    "comparison": (
        _TOTALS,
        Item("Settled and planned profit", figures.total_profit),
        Item("Bounds and security", wording.answers, "Only a price maker has a bound."),
        _BREAKDOWNS,
        _PRICES,
        _AWARDS,
        *_MANY_DAYS,
    ),
    "days": (_TOTALS, *_MANY_DAYS),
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
        played = "strategy" in summary and f"A day played by {summary['strategy']}"
        what = (
            "What the feeder's limits cost" if shown.kind == "study" else played or "A solved day"
        )
        when = next(iter(shown.results.values())).summary.get("day")
    return f"{what}: {when}" if when else str(what)


def headlines(shown: Shown) -> Iterator[tuple[str, str, str]]:
    """One day's answer: labels, values and remarks."""
    if shown.kind != "day":
        return
    summary = shown.summary
    remark = f"{wording.ending(summary)} after {summary['seconds']:.1f} s"
    if "planned_profit" in summary:
        remark = f"as settled; planned {wording.number(summary['planned_profit'])}"
    yield f"Profit, {shown.currency}", wording.number(summary["profit"]), remark
    yield "Gap", wording.gap(summary), f"bound: {wording.bound(summary)}"
    yield "Linear flow", wording.linear_security(summary), "the DSO's check"
    yield "AC flow", wording.ac_security(summary), "the same schedule and controls"


def remarks(shown: Shown) -> Iterator[str]:
    """What a reader of the numbers should know."""
    summary = shown.summary
    if shown.kind == "day":
        if "planned_profit" in summary and summary["status"] != "converged":
            yield f"A search ended short of the gap ({summary['status']})."
        yield from (f"Warning: {warning}." for warning in summary.get("warnings", ()))
        yield from map(str, summary.get("notes", ()))
        return
    if shown.kind == "study":
        solved = {name: day.summary for name, day in shown.results.items()}
        yield from wording.findings(solved, shown.currency)
        yield from (f"The study ended before {c}." for c in summary["cases"] if c not in solved)
    else:
        for row in shown.played[shown.played["status"] == FAILED].to_dict("records"):
            yield f"Failed: {row['strategy']} {row['day']}".rstrip() + f": {row['error']}"
        if shown.played["day"].nunique() > 1 or shown.played["profit"].isna().all():
            return
    for name, day in shown.results.items():
        yield from (f"{name}: {remark}" for remark in remarks(day))


class _Card(NamedTuple):
    item: Item
    svg: str = ""
    table: pd.DataFrame | None = None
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
            if isinstance(made, Figure):
                yield _Card(item, svg=_svg(made, item.title))
            else:
                yield _Card(item, table=made)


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
