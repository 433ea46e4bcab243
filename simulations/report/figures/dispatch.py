"""Figures of how a fleet was run over many days: its output, its connection and its cycles."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from derbid.grid.validation import bad_input
from derbid.simulations.report import canvas, runs, valuation
from derbid.simulations.report.canvas import BLUE, GREEN, INK, ORANGE, plain
from derbid.simulations.report.data import Shown, Source, nothing_to_draw, read
from derbid.simulations.terms import price_unit, size

_DAY = 24 * 60  # minutes
_WEEK = 7
_AT_THE_LIMIT = 1 - 1e-6
_OUTPUT_STYLES: list[dict[str, Any]] = [
    {"fill": True, "color": BLUE, "alpha": 0.55, "linewidth": 0},
    {"color": INK},
]


def dispatch_map(source: Source, strategy: str | None = None) -> Figure:
    """The fleet's net output by day and time of day. Storage among other units has its own panel.

    Args:
        source: The folder of `simulate` or `compare`.
        strategy: Of a comparison; by default its first.
    """
    run = runs.one_of(read(source), strategy)
    rows, days = _periods(run), run.played["day"]
    outputs = _outputs(run, rows)
    if not canvas.moves(outputs):
        raise nothing_to_draw("no unit ever ran")
    # Days whose periods are longer than others' fill several cells with each.
    step = int(np.gcd.reduce([_DAY, *rows["minute"].unique(), *rows["minutes"].unique()]))
    cells = rows.index.repeat(rows["minutes"] // step)
    slots = rows["minute"][cells] // step + rows.loc[cells].groupby(level=0).cumcount().to_numpy()
    places = [slots.to_numpy(), rows["day"][cells].to_numpy()]
    norm = CenteredNorm(halfrange=outputs.abs().max().max())
    count = outputs.shape[1]
    with canvas.panels(count, 2.6 if count == 1 else 1.6, right=0.9) as (figure, axes):
        for panel, (title, mw) in zip(axes, outputs.items(), strict=True):
            grid = mw[cells].groupby(places).mean().unstack()
            image = panel.imshow(
                grid.reindex(index=range(_DAY // step), columns=days),
                "PuOr",
                norm,
                aspect="auto",
                interpolation="none",
                extent=(0.5, len(days) + 0.5, 24, 0),
            )
            panel.set(title=title, ylabel="Hour", yticks=[0, 6, 12, 18, 24], facecolor="#999999")
            panel.grid(False)
        canvas.by_day(axes[-1], days)
        scale = axes[-1].inset_axes((1.03, 0.0, 0.04, 1.0 if count == 1 else 2.2))
        figure.colorbar(image, scale, label="Output, MW")
    return figure


def week(
    source: Source, first: datetime.date | str | None = None, strategy: str | None = None
) -> Figure:
    """Seven days of the energy price, the output and the stored energy.

    Args:
        source: The folder of `simulate` or `compare`.
        first: The first day. By default, the week is that of the median profit.
        strategy: Of a comparison; by default its first.
    """
    run = runs.one_of(read(source), strategy)
    rows, profits = _periods(run), run.played.set_index("day")["profit"].dropna()
    if first is None:
        sums = profits.rolling(min(_WEEK, len(profits))).sum().dropna().to_numpy()
        first = profits.index[np.argsort(sums, kind="stable")[len(sums) // 2]]
    if str(first) not in profits.index:
        fix = f"Choose a played day from {profits.index[0]} to {profits.index[-1]}"
        raise bad_input("", "first", f"no day {first} has a result", fix)
    days = profits.loc[str(first) :].index[:_WEEK]
    rows = rows[rows["day"].isin(days)]
    by_day = rows.groupby("day")["day"]
    begins = days.get_indexer(pd.Index(rows["day"])) + by_day.cumcount() / by_day.transform("size")
    borders = np.append(begins, len(days))
    stored = rows.filter(regex=r"\.stored_mwh$").sum(axis=1, min_count=1)
    with canvas.panels(2 + bool(stored.any()), 1.0) as (figure, axes):
        axes[0].stairs(rows["energy_price"], borders, baseline=None, color=GREEN, linewidth=1.2)
        axes[0].set(title="Energy price", ylabel=plain(price_unit(run.currency, "energy")))
        entries: dict[str, Artist] = {}
        for (title, mw), style in zip(_outputs(run, rows).items(), _OUTPUT_STYLES, strict=False):
            entries[str(title).lower()] = axes[1].stairs(mw, borders, **style)
        axes[1].set(title="Output", ylabel="MW")
        if stored.any():
            axes[2].plot(borders[1:], stored, color=ORANGE, linewidth=1.4)
            axes[2].set(title="Stored energy", ylabel="MWh", ylim=(0, None))
        axes[-1].set(xlim=(0, len(days)), xlabel=f"{days[0]} to {days[-1]}")
        axes[-1].set_xticks(range(len(days)), [f" {day[5:]}" for day in days], ha="left")
        if len(entries) > 1:
            canvas.legend(figure, entries)
    return figure


def connection_use(source: Source, strategy: str | None = None) -> Figure:
    """For how much of the time each limit of the connection was used to at least a given share.

    Reserve counts as if it were called, as it does for the limits.

    Args:
        source: The folder of `simulate` or `compare`.
        strategy: Of a comparison; by default its first.
    """
    run = runs.one_of(read(source), strategy)
    rows, shares = _periods(run), {}
    net = rows["delivered_energy_mw"]
    used = {"export": net + rows["delivered_up_mw"], "import": rows["delivered_down_mw"] - net}
    for side, given in valuation.connection_limits(run.summary).items():
        name, limit = side, rows.get(f"{side}_max_mw", 0 * net)
        if not isinstance(given, str):
            name, limit = f"{side}, {size(given)} MW", 0 * net + given
        if canvas.moves(limit) and canvas.moves(mw := used[side].clip(lower=0)):
            shares[name] = (mw / limit.where(limit > 0)).fillna(1.0)
    if not shares:
        raise nothing_to_draw("no limit of a connection was used")
    entries, time = {}, 100 * rows["minutes"] / rows["minutes"].sum()
    with canvas.panels(1, 1.7) as (figure, (panel,)):
        for position, (name, share) in enumerate(shares.items()):
            ranked = share.sort_values(ascending=False)
            label = f"{name}: full {time[share >= _AT_THE_LIMIT].sum():.1f}% of the time"
            (entries[label],) = panel.plot(
                time[ranked.index].cumsum(), 100 * ranked, **canvas.line(position)
            )
        panel.set(xlabel="Share of the time, %", ylabel="% of the limit", xlim=(0, 100))
        canvas.legend(figure, entries)
    return figure


def cycle_use(source: Source) -> Figure:
    """The cycles of storage up to each day, against its budget.

    Args:
        source: The folder of `simulate` or `compare`.
    """
    run = read(source)
    if (budget := valuation.cycle_budget(run.summary)) is None or "cycles" not in run.played:
        raise nothing_to_draw("storage has no budget of cycles")
    table = runs.by_day(run, "cycles").cumsum(skipna=False)
    places = np.arange(len(table)) + 1
    with canvas.panels(1, 1.7, right=0.4) as (figure, (panel,)):
        entries = {
            str(name): panel.plot(places, used, **canvas.line(position))[0]
            for position, (name, used) in enumerate(table.items())
        }
        (entries["the budget, spent evenly"],) = panel.plot(
            places, budget * places / len(places), color=INK, linestyle="--", linewidth=1.0
        )
        panel.set(ylabel="Cycles so far", ylim=(0, None))
        canvas.by_day(panel, table.index)
        canvas.legend(figure, entries)
    return figure


def _periods(run: Shown) -> pd.DataFrame:
    """periods.csv, with the `minute` of the clock at which each starts, and its `minutes`."""
    if not run.has("periods") or (rows := run.table("periods")).empty:
        raise nothing_to_draw("the run has no periods.csv")
    if "minute" not in rows:
        clock = np.array([(int(at[11:13]), int(at[14:16])) for at in rows["start"].tolist()])
        rows["minute"] = clock @ [60, 1]
        gaps = rows.groupby("day")["minute"].diff()
        shortest = gaps.where(gaps > 0).groupby(rows["day"]).transform("min")
        rows["minutes"] = shortest.fillna(_DAY).astype(int)
    return rows


def _outputs(run: Shown, rows: pd.DataFrame) -> pd.DataFrame:
    """What all units delivered, and that of storage if there are others."""
    entries = run.summary.get("fleet", ())
    stores = [f"{entry['name']}.p_mw" for entry in entries if entry["kind"] == "ess"]
    outputs = {"All units": rows["delivered_energy_mw"]}
    if len(stores) < len(entries) and canvas.moves(rows.filter(stores)):
        outputs["Storage"] = rows.filter(stores).sum(axis=1)
    return pd.DataFrame(outputs)
