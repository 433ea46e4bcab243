"""Figures of a sweep: profit against a key's value, and what each further step adds."""

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from derbid.grid.validation import bad_input, listing
from derbid.simulations.report import canvas, sweeps
from derbid.simulations.report.canvas import RED, plain
from derbid.simulations.report.data import Shown, Source, nothing_to_draw, read

_MOST_LINES = 16


def sweep_profit(source: Source, key: str | None = None) -> Figure:
    """The profit against a key's value, with a line for each setting of the other keys.

    If no key takes numbers, each run has a bar.

    Args:
        source: What `sweep` returned, or its folder.
        key: By default, the one that takes the most numbers.
    """
    sweep = read(source)
    named = [", ".join(values) for values in sweeps.settings(sweep).to_numpy()]
    if (profits := sweep.table("sweep")["profit"]).isna().all():
        raise nothing_to_draw("no run has a profit")
    if key is None and not sweeps.scales(sweep):
        with canvas.panels(1, max(0.5 * len(named), 1.0)) as (figure, (panel,)):
            canvas.named_bars(panel, profits.set_axis(named), sweep.currency)
        return figure
    key, lines = _lines(sweep, key)
    entries: dict[str, Artist] = {}
    with canvas.panels(1, 2.2) as (figure, (panel,)):
        for position, (name, own) in enumerate(lines.items()):
            (entries[name or "profit"],) = panel.plot(own, marker="o", **canvas.line(position))
        if lacking := sorted({x for own in lines.values() for x in own.index[own.isna()]}):
            below = panel.get_xaxis_transform()
            (entries["a run has no profit"],) = panel.plot(
                lacking, [0] * len(lacking), "X", color=RED, transform=below, clip_on=False
            )
        _label(panel, key, f"Profit, {plain(sweep.currency)}", lines)
        canvas.legend(figure, entries)
    return figure


def sweep_steps(source: Source, key: str | None = None) -> Figure:
    """The slope of the profit over each step of a key, such as what a further MWh adds.

    Args:
        source: What `sweep` returned, or its folder.
        key: By default, the one that takes the most numbers.
    """
    sweep = read(source)
    key, lines = _lines(sweep, key)
    if all(own.count() < 2 for own in lines.values()):
        raise nothing_to_draw("no two runs with a profit differ in this key alone")
    entries: dict[str, Artist] = {}
    with canvas.panels(1, 2.2) as (figure, (panel,)):
        for position, (name, own) in enumerate(lines.items()):
            if len(rows := sweeps.gains(own)):
                ends, heights = rows[["from", "to"]].to_numpy().ravel(), rows["per_unit"].repeat(2)
                (entries[name or "gain"],) = panel.plot(ends, heights, **canvas.line(position))
        _label(panel, key, f"{plain(sweep.currency)} for each {sweeps.measure(key)}", lines)
        canvas.legend(figure, entries)
    return figure


def _lines(sweep: Shown, key: str | None) -> tuple[str, dict[str, "pd.Series[float]"]]:
    if not (scales := sweeps.scales(sweep)):
        raise nothing_to_draw("no key takes several numbers")
    if key is not None and key not in scales:
        raise bad_input("", "key", f"{key!r} takes no numbers", f"Choose from {listing(scales)}")
    if len(lines := sweeps.lines(sweep, key := key or scales[0])) > _MOST_LINES:
        raise nothing_to_draw("the other keys have too many settings to tell apart")
    return key, lines


def _label(panel: Axes, key: str, unit: str, lines: dict[str, "pd.Series[float]"]) -> None:
    """The axes take in zero and every value, also that of a run which has no profit."""
    panel.update_datalim([(value, 0.0) for own in lines.values() for value in own.index])
    panel.autoscale_view()
    panel.set(xlabel=plain(key), ylabel=unit)
    panel.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    panel.xaxis.set_major_formatter(canvas.GroupedDigits())
