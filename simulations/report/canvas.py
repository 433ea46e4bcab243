"""The look that all figures share. None of it touches pyplot or the user's settings."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
import numpy.typing as npt
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

# Okabe and Ito's palette for colour-blind readers. Dashes and hatches repeat what it says.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
COLOURS = (BLUE, ORANGE, GREEN, "#CC79A7", "#56B4E9", RED, "#F0E442", "#777777")
INK = "#222222"

_DASHES = ("-", "--", ":", "-.")
_HATCHES = (None, "////", "....", "xxxx")
_WIDTH = 5.2  # inches; at this width, text can still be read on a phone
_TITLE, _X_AXIS, _LEGEND_ROW, _CHARACTER = 0.25, 0.5, 0.21, 0.085
_LEGEND_CHARACTERS = 62
_LONGEST_NAME = 40
_ROUND_TIMES = [f"{hour:02}:00" for hour in range(0, 24, 4)]
_STYLE: dict[Any, Any] = {
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "font.size": 9.5,
    "font.family": "sans-serif",
    "text.usetex": False,
    "text.parse_math": True,  # for the sake of the escapes in `plain`
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": "medium",
    "axes.titley": 1.0,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-8, 13),
    "ytick.left": False,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "legend.borderaxespad": 0.0,
    "legend.columnspacing": 1.2,
}


class GroupedDigits(ScalarFormatter):
    """Ticks with a comma between thousands, as the tables have."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        whole, point, decimals = super().__call__(x, pos).partition(".")
        return re.sub(r"(?<=\d)(?=(\d{3})+$)", ",", whole) + point + decimals


@contextmanager
def panels(
    count: int, height: float, *, same_x: bool = True, right: float = 0.15
) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure with panels one above another. Sizes are in inches.

    Margins are set by hand, as matplotlib's own layout takes longer than the drawing.
    """
    between = _TITLE + (0.08 if same_x else _X_AXIS)
    with mpl.rc_context(_STYLE):
        figure = Figure(figsize=(_WIDTH, _X_AXIS + count * height + (count - 1) * between + _TITLE))
        axes = list(figure.subplots(count, sharex=same_x, squeeze=False)[:, 0])
        for each in axes:
            each.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
            each.yaxis.set_major_formatter(GroupedDigits())
        yield figure, axes
        top = figure.get_figheight() - _X_AXIS - count * height - (count - 1) * between
        labels = [label.get_text() for each in axes for label in each.get_yticklabels()]
        ticks = 0.15 + _CHARACTER * min(max(map(len, labels), default=0), 16)
        left = ticks + 0.22
        figure.subplots_adjust(
            left=left / _WIDTH,
            right=1 - right / _WIDTH,
            bottom=_X_AXIS / figure.get_figheight(),
            top=1 - top / figure.get_figheight(),
            hspace=between / height,
        )
        for each in axes:
            each.yaxis.set_label_coords(-ticks / (_WIDTH - left - right), 0.5)


def plain(name: object, longest: int = _LONGEST_NAME) -> str:
    """A user's name as matplotlib must be given it, so that it is never read as a formula."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", str(name))
    if len(text) > longest:  # names that are alike tend to differ at their ends
        text = f"{text[: longest // 2]}…{text[-longest // 2 :]}"
    return text.replace("$", r"\$")


def moves(*tables: npt.ArrayLike) -> bool:
    """Whether anything is further from zero than a solver's noise."""
    return any((abs(np.asarray(table, dtype=float)) > 1e-9).any() for table in tables)


def line(position: int) -> dict[str, Any]:
    """The style of a line. Later ones are thinner, so that lines that coincide all show."""
    return {
        "color": COLOURS[position % len(COLOURS)],
        "linestyle": _DASHES[(position + position // len(COLOURS)) % len(_DASHES)],
        "linewidth": 2.2 if position == 0 else 1.7,
    }


def fill(position: int) -> dict[str, Any]:
    return {
        "facecolor": COLOURS[position % len(COLOURS)],
        "hatch": _HATCHES[position // len(COLOURS) % len(_HATCHES)],
        "edgecolor": "white",
        "linewidth": 0,
    }


def edges(count: int) -> npt.NDArray[np.float64]:
    """The borders of periods, or of other things that are counted from 1."""
    return np.arange(count + 1.0) + 0.5


def steps(axes: Axes, values: npt.ArrayLike, **style: Any) -> Artist:
    """A value that holds throughout each period."""
    heights = np.asarray(values, dtype=float)
    x, y = np.repeat(edges(len(heights)), 2)[1:-1], np.repeat(heights, 2)
    return axes.plot(x, y, **style)[0]


def band(axes: Axes, low: npt.ArrayLike, high: npt.ArrayLike, **style: Any) -> Artist:
    """A range that holds throughout each period."""
    bottom, top = (np.repeat(np.asarray(side, dtype=float), 2) for side in (low, high))
    return axes.fill_between(np.repeat(edges(len(top) // 2), 2)[1:-1], bottom, top, **style)


def bars(axes: Axes, low: npt.ArrayLike, high: npt.ArrayLike, **style: Any) -> Artist:
    """A bar at 1, 2 and so on. One collection is drawn much faster than a patch for each."""
    outlines = [
        [(x - 0.4, bottom), (x - 0.4, top), (x + 0.4, top), (x + 0.4, bottom)]
        for x, (bottom, top) in enumerate(np.column_stack([low, high]), 1)
    ]
    drawn = axes.add_collection(PolyCollection(outlines, **style))
    axes.autoscale_view()
    return drawn


def named_bars(axes: Axes, profits: "pd.Series[float]", currency: str) -> Artist:
    """A bar for each profit, at 0, 1 and so on from the top, with its name above it."""
    drawn = axes.barh(np.arange(len(profits)), profits.fillna(0), 0.4, color=BLUE)
    for place, (name, profit) in enumerate(profits.items()):
        label = plain(name) + (": no total" if np.isnan(profit) else "")
        axes.text(0.01, place - 0.28, label, transform=axes.get_yaxis_transform())
    axes.set(xlabel=f"Profit, {plain(currency)}", ylim=(len(profits) - 0.6, -0.7), yticks=[])
    axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.xaxis.set_major_formatter(GroupedDigits())
    first: Artist = drawn[0]
    return first


def by_period(axes: Axes, periods: int, times: Sequence[str] | None) -> None:
    """Number the periods, or mark round clock times where they begin."""
    axes.set(xlabel="Period" if times is None else "Time", xlim=(0.5, periods + 0.5))
    if times is None:
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
        return
    marks = {time: n for n, time in enumerate(times) if time in _ROUND_TIMES}
    if len(marks) < 3:
        marks = {times[n][:5]: n for n in range(0, periods, math.ceil(periods / 6))}
    axes.set_xticks(edges(periods)[list(marks.values())], list(marks))


def by_day(axes: Axes, days: Iterable[str]) -> None:
    """Label days that are counted from 1: by date, or in a long run where some months begin."""
    dates = pd.Series(list(days))
    months = dates.str[:7].drop_duplicates()
    marks = months if len(months) > 3 else dates
    chosen = marks.iloc[:: math.ceil(len(marks) / (4 if len(months) > 3 else 3))]
    axes.set_xticks(chosen.index + 1, chosen)
    axes.set_xlabel("Day")


def name_ticks(axis: Axis, names: Iterable[object], most: int) -> None:
    """Label things that are counted from 1, leaving some out if they are many."""
    labels = pd.Series([plain(name) for name in names])
    chosen = labels.iloc[:: math.ceil(len(labels) / most)]
    axis.set_ticks(chosen.index + 1, chosen)


def legend(figure: Figure, entries: Mapping[str, Artist]) -> None:
    """Labels are passed by hand, as matplotlib would hide one that starts with an underscore."""
    labels = [plain(label, _LEGEND_CHARACTERS - 8) for label in entries]
    columns = min(len(labels), max(1, _LEGEND_CHARACTERS // (max(map(len, labels)) + 6)))
    figure.legend(list(entries.values()), labels, loc="upper center", ncols=columns)
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * math.ceil(len(labels) / columns))
