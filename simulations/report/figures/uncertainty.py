"""Figures of bids for a day that is not known: their curves, and the spread of their profit."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from derbid.simulations.report import canvas
from derbid.simulations.report.canvas import INK, plain
from derbid.simulations.report.data import Shown, Source, nothing_to_draw, read
from derbid.simulations.terms import price_unit

_MOST_CURVES = 4


def profit_distribution(source: Source) -> Figure:
    """The share of realisations in which each strategy earns at most a given profit.

    Its planned profit, and what it was paid on the day, are marked below.

    Args:
        source: A result, or the folder of a run.
    """
    shown = read(source)
    played = {name: (day, _realisations(day)) for name, day in shown.results.items()}
    if all(rows is None for _, rows in played.values()):
        raise nothing_to_draw("no bids were played on realisations")
    entries: dict[str, Artist] = {}
    marks: dict[str, Artist] = {}
    with canvas.panels(1, 2.6) as (figure, (panel,)):
        for position, (name, (day, rows)) in enumerate(played.items()):
            if rows is None:
                continue
            style, summary, height = canvas.line(position), day.summary, -0.07 * (position + 1)
            entries[name] = panel.ecdf(*rows[["profit", "weight"]].to_numpy().T, **style)
            money = {"planned": summary.get("planned_profit", summary["profit"])}
            money |= {"paid on the day": summary["profit"]} if summary.get("on_actual_data") else {}
            for (label, profit), marker in zip(money.items(), "Do", strict=False):
                if profit is not None:
                    panel.plot(profit, height, marker, color=style["color"], mec=INK)
                    (marks[label],) = panel.plot([], [], marker, color="white", mec=INK)
        panel.set(xlabel=f"Profit, {plain(shown.currency)}", ylabel="Share of realisations")
        panel.set(ylim=(-0.07 * (len(played) + 1), 1.03), yticks=[0, 0.25, 0.5, 0.75, 1])
        panel.xaxis.set_major_locator(MaxNLocator(4))
        panel.xaxis.set_major_formatter(canvas.GroupedDigits())
        canvas.legend(figure, entries | marks)
    return figure


def _realisations(day: Shown) -> pd.DataFrame | None:
    """Those of `stress`, or else those on which the strategy reported its own profit."""
    if "stress" in day.summary:
        return day.table("stress")
    if not day.summary.get("uncertainty"):
        return None
    rows = day.table("realisations")
    sample = next(s for s in ("fresh", "held_out", "fitted") if (rows["sample"] == s).any())
    return rows[rows["sample"] == sample]


def bid_curves(source: Source, period: int | None = None) -> Figure:
    """A stepped energy bid, with the flexible award and the price marked on it.

    Args:
        source: A played day, or a comparison on one day, of which the first curves are drawn.
        period: From 1. By default, the four whose curves have the most steps and the widest range.
    """
    days = (day for day in read(source).results.values() if day.has("bid_curves"))
    if (day := next(days, None)) is None:
        raise nothing_to_draw("no bid is a curve")
    steps = day.table("bid_curves").assign(mw=lambda rows: rows["to_mw"] - rows["from_mw"])
    sizes = steps[steps["mw"] > 0].groupby("period").agg(n=("price", "nunique"), mw=("mw", "sum"))
    periods = (
        sorted(sizes.nlargest(_MOST_CURVES, ["n", "mw"]).index) if period is None else [period]
    )
    if not periods or not set(periods) <= set(sizes.index):
        raise nothing_to_draw("the bid is a fixed quantity then")
    with canvas.panels(len(periods), 1.2) as (figure, axes):
        for panel, number in zip(axes, periods, strict=True):
            own = steps[(steps["period"] == number) & (steps["mw"] > 0)].sort_values("from_mw")
            mw, row = own[["from_mw", "to_mw"]].to_numpy().ravel(), day.bids.loc[number]
            (curve,) = panel.plot(mw, own["price"].repeat(2), **canvas.line(0))
            award = row["energy_mw"] - row["inflexible_mw"]
            (cleared,) = panel.plot(award, row["energy_price"], "o", color=canvas.ORANGE, mec=INK)
            panel.update_datalim(np.array([[award, 0.0]]))
            unit = plain(price_unit(day.currency, "energy"))
            panel.set(title=day.period_name(number).capitalize(), ylabel=unit)
        axes[-1].set(xlabel="Flexible sale, MW")
        canvas.legend(figure, {"bid": curve, "award and price": cleared})
    return figure
