"""Figures of profit: during a search, by strategy and over many days."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from derbid.simulations.report import canvas, runs
from derbid.simulations.report.canvas import INK, plain
from derbid.simulations.report.data import Source, nothing_to_draw, read


def convergence(source: Source) -> Figure:
    """The best profit and the bound during the search. For a played day, those of its plan.

    Args:
        source: A result, or the folder of a run.
    """
    day = read(source)
    table = day.rows("iterations")
    if "planned_profit" in day.summary and day.summary["bound"] is None:
        raise nothing_to_draw("this strategy's plan says nothing of what it is paid")
    bound = "bound" if day.summary.get("bound_proven") else "bound (unproven)"
    with canvas.panels(1, 1.7) as (figure, (panel,)):
        entries = {
            label: panel.step(table["seconds"], table[key], mark, where="post", **canvas.line(n))[0]
            for n, (label, key, mark) in enumerate(
                (("best profit so far", "profit", "o"), (bound, "bound", "v"))
            )
        }
        panel.set(xlabel="Time, s", ylabel=plain(day.currency), xlim=(0, None))
        canvas.legend(figure, entries)
    return figure


def total_profit(source: Source) -> Figure:
    """What each strategy was paid over all days, and what it had planned.

    Args:
        source: What `simulate` or `compare` returned, or its folder.
    """
    run = read(source)
    groups = run.played.groupby("strategy", sort=False)[["profit", "planned_profit"]]
    table = groups.sum(min_count=run.played["day"].nunique())
    places = np.arange(len(table))
    with canvas.panels(1, 0.55 * len(table)) as (figure, (panel,)):
        bars = canvas.named_bars(panel, table["profit"], run.currency)
        (planned,) = panel.plot(table["planned_profit"], places, "D", color=canvas.ORANGE, mec=INK)
        canvas.legend(figure, {"settled": bars, "planned": planned})
    return figure


def cumulative_profit(source: Source) -> Figure:
    """Each strategy's profit up to each day. Its line ends before a day that has no result.

    Args:
        source: What `simulate` or `compare` returned, or its folder.
    """
    run = read(source)
    table = runs.by_day(run, "profit").cumsum(skipna=False)
    places = np.arange(len(table)) + 1
    with canvas.panels(1, 2.6, right=0.4) as (figure, (panel,)):
        marker = "." if len(table) < 40 else ""
        entries = {
            str(name): panel.plot(places, profit, marker=marker, **canvas.line(position))[0]
            for position, (name, profit) in enumerate(table.items())
        }
        panel.update_datalim([(1, 0), (len(table), 0)])
        panel.set(ylabel=f"Profit so far, {plain(run.currency)}")
        canvas.by_day(panel, table.index)
        canvas.legend(figure, entries)
    return figure


def revenue(source: Source, strategy: str | None = None) -> Figure:
    """Revenue by product, less each cost, and the profit: by month, or in a short run by day.

    Args:
        source: What `simulate` or `compare` returned, or its folder.
        strategy: Of a comparison; by default its first.
    """
    run = read(source)
    table = runs.money_by_time(run, strategy)
    places, above, below = np.arange(len(table)) + 1, *np.zeros((2, len(table)))
    entries: dict[str, Artist] = {}
    with canvas.panels(1, 2.6, right=0.4) as (figure, (panel,)):
        for position, (key, label) in enumerate(runs.MONEY_NAMES.items()):
            if key in table:
                money = table[key].fillna(0.0).to_numpy()
                base = np.where(money >= 0, above, below)
                entries[label.lower()] = canvas.bars(
                    panel, base, base + money, **canvas.fill(position)
                )
                above, below = above + money.clip(min=0), below + money.clip(max=0)
        if len(entries) > 1:
            (entries["profit"],) = panel.plot(places, table["profit"], "o", color="white", mec=INK)
        panel.axhline(0, color=INK, linewidth=0.8)
        panel.grid(False, axis="x")
        monthly = table.index.name == "Month"
        panel.set(xlabel=table.index.name, ylabel=plain(run.currency))
        canvas.name_ticks(panel.xaxis, table.index, 4 if monthly else 3)
        canvas.legend(figure, entries)
    return figure


def daily_profit(source: Source) -> Figure:
    """Each strategy's profit day by day, and its spread: the days in order of their profit.

    Args:
        source: What `simulate` or `compare` returned, or its folder.
    """
    run = read(source)
    table = runs.by_day(run, "profit")
    places, size = np.arange(len(table)) + 1, 6 if len(table) < 40 else 2
    with canvas.panels(2, 1.7, same_x=False, right=0.4) as (figure, (by_day, ranked)):
        entries = {}
        for position, name in enumerate(run.played["strategy"].unique()):
            style = canvas.line(position)
            style.update(marker=".", markersize=size, linewidth=min(style["linewidth"], size / 2))
            (entries[name],) = by_day.plot(places, table[name], **style)
            ranked.plot(places, table[name].sort_values(ascending=False), **style)
        unit = f"Profit, {plain(run.currency)}"
        by_day.set(title="Day by day", ylabel=unit)
        canvas.by_day(by_day, table.index)
        ranked.set(title="From the best day to the worst", xlabel="Days", ylabel=unit)
        ranked.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        canvas.legend(figure, entries)
    return figure
