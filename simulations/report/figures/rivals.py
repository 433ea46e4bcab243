"""Figures of a market of several aggregators, and of the search for its equilibrium."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from derbid.simulations.report import canvas, rivals
from derbid.simulations.report.canvas import BLUE, INK, ORANGE, plain
from derbid.simulations.report.data import Source, nothing_to_draw, read
from derbid.simulations.runs.diagonalisation import SETTLED

_GREY = "#b4bcc4"


def aggregator_profits(source: Source) -> Figure:
    """Each aggregator's profit, with its regret and its profit in other equilibria, if known.

    Args:
        source: A `PlayedMarket`, an `Equilibrium`, or the folder of either.
    """
    market = read(source)
    table = rivals.money(market)
    if table["profit"].isna().all():
        raise nothing_to_draw("no aggregator has a total")
    with canvas.panels(1, max(0.5 * len(table), 1.0)) as (figure, (panel,)):
        entries = {"profit": canvas.named_bars(panel, table["profit"], market.currency)}
        if "regret" in table:
            best = table["profit"] + table["regret"]
            (entries["with its regret"],) = panel.plot(
                best, np.arange(len(table)), "D", color=ORANGE, mec=INK
            )
        if rivals.settled(market) and market.has("starts") and not market.has_many_days:
            rows = market.table("starts")
            if len(rows := rows[(rows["status"] == SETTLED) & ~rows["played"]]):
                places = table.index.get_indexer(pd.Index(rows["aggregator"]))
                (entries["in another equilibrium"],) = panel.plot(
                    rows["profit"], places, "o", color="white", mec=INK
                )
        canvas.legend(figure, entries)
    return figure


def conduct(source: Source) -> Figure:
    """Profit, the highest price and welfare: under competition, at these bids and in a cartel.

    Args:
        source: An `Equilibrium` in which all sell at one price, or its folder.
    """
    market = read(source)
    table, labels = rivals.conducts(market), rivals.conduct_labels(market)
    colours = [_GREY if name in ("Competition", "Cartel") else BLUE for name in table.index]
    with canvas.panels(3, 0.75) as (figure, axes):
        for panel, key in zip(axes, ("profit", "highest_price", "welfare"), strict=True):
            panel.bar(np.arange(len(table)) + 1, table[key], 0.5, color=colours)
            title, _, unit = labels[key].partition(", ")
            panel.set(title=title, ylabel=plain(unit or market.currency))
            panel.yaxis.set_major_locator(MaxNLocator(2))
            panel.grid(False, axis="x")
        canvas.name_ticks(axes[-1].xaxis, table.index, 3)
    return figure


def rounds(source: Source) -> Figure:
    """For each start, the most that an aggregator could gain in each round of best responses.

    Of many days, it takes the one with the longest search.

    Args:
        source: An `Equilibrium`, or its folder.
    """
    market = read(source)
    largest = rivals.longest_search(market).groupby(["start", "round"])["regret"].max()
    entries: dict[str, Artist] = {}
    with canvas.panels(1, 1.7) as (figure, (panel,)):
        for position, (start, own) in enumerate(largest.groupby(level="start")):
            (entries[f"start {start:.0f}"],) = panel.plot(
                own.droplevel(0), marker="o", clip_on=False, **canvas.line(position)
            )
        last = largest.index.get_level_values("round").max()
        panel.set(xlabel="Round", xlim=(0.5, last + 0.5), ylim=(0, None))
        panel.set_ylabel(f"Largest regret, {plain(market.currency)}")
        panel.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
        canvas.legend(figure, entries)
    return figure
