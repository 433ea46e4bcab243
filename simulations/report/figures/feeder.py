"""Figures of one day on the feeder: voltages, currents and the DSO's controls."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from derbid.agents.schedule import TAP
from derbid.agents.security.flows import VOLTAGE_TOLERANCE
from derbid.grid.validation import bad_input
from derbid.market import Scenario
from derbid.simulations.report import canvas
from derbid.simulations.report.canvas import BLUE, INK, plain
from derbid.simulations.report.data import MissingDataError, Shown, Source, nothing_to_draw, read
from derbid.simulations.results.files import RESTORE

_LIMIT: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 1.0}
_FLOWS = {"linear_pu": "Linear flow", "ac_pu": "AC flow"}


def voltages(source: Source) -> Figure:
    """The range of the voltages in each period and at each bus, against their limits.

    Args:
        source: A result, or the folder of a run.
    """
    day = read(source)
    try:
        table = _with_limits(day)
    except MissingDataError:
        table = day.checked("voltages")
    with canvas.panels(2, 1.7, same_x=False) as (figure, axes):
        for panel, key in zip(axes, ("period", "bus"), strict=True):
            groups = table.groupby(key, sort=False)
            low, high = groups.min(numeric_only=True), groups.max(numeric_only=True)
            shade = {"color": BLUE, "alpha": 0.35, "linewidth": 0}
            entries = {"linear": canvas.band(panel, low["linear_pu"], high["linear_pu"], **shade)}
            for side in (low, high):
                entries["AC"] = canvas.steps(panel, side["ac_pu"], color=canvas.RED)
            if "min_pu" in table:
                for limit in (low["min_pu"], high["max_pu"]):
                    entries["limits"] = canvas.steps(panel, limit, **_LIMIT)
            panel.set_ylabel("Voltage, p.u.")
        others = " and scenarios" if day.reserves else ""
        unknown = "" if "min_pu" in table else " (no limits were saved)"
        axes[0].set_title(f"Over all buses{others}{unknown}")
        axes[1].set(title=f"Over all periods{others}", xlabel="Bus")
        canvas.by_period(axes[0], table["period"].max(), day.times)
        canvas.name_ticks(axes[1].xaxis, low.index, 12)
        canvas.legend(figure, entries)
    return figure


def voltage_margins(source: Source) -> Figure:
    """By bus and period, how far the voltage is within its limits in the worst scenario.

    Args:
        source: A result, or the folder of a run.
    """
    day = read(source)
    table = _with_limits(day)
    buses = table["bus"].unique()
    margins = {title: _margins(table, flow).loc[buses] for flow, title in _FLOWS.items()}
    norm = CenteredNorm(halfrange=pd.concat(margins).abs().fillna(0.0).to_numpy().max())
    extent = (0.5, table["period"].max() + 0.5, 0.5, len(buses) + 0.5)
    with canvas.panels(2, 1.7, right=1.05) as (figure, axes):
        for panel, (title, margin) in zip(axes, margins.items(), strict=True):
            image = panel.imshow(
                margin,
                "PuOr",
                norm,
                aspect="auto",
                interpolation="none",
                origin="lower",
                extent=extent,
            )
            bus, period = np.nonzero(margin.to_numpy() < -VOLTAGE_TOLERANCE)
            size = min(4.0, 120 / len(buses))
            (marks,) = panel.plot(period + 1, bus + 1, "x", color=INK, markersize=size)
            panel.set(title=title, ylabel="Bus", facecolor="#999999")
            panel.grid(False)
            canvas.name_ticks(panel.yaxis, buses, 9)
        canvas.by_period(axes[-1], table["period"].max(), day.times)
        scale = axes[-1].inset_axes((1.03, 0.0, 0.04, 2.2))
        figure.colorbar(image, scale, label="Margin to the nearer limit, p.u.")
        canvas.legend(figure, {"a limit is broken": marks})
    return figure


def line_loading(source: Source) -> Figure:
    """In each period, the current nearest to its limit, over all lines and scenarios.

    Args:
        source: A result, or the folder of a run.
    """
    day = read(source)
    table = day.checked("currents").dropna(subset="limit_mva")
    if table.empty:
        raise nothing_to_draw("no line has a limit")
    shares = 100 * table[["linear_mva", "ac_mva"]].div(table["limit_mva"], axis=0)
    most = shares.fillna(np.inf).groupby(table["period"]).max().replace(np.inf, np.nan)
    with canvas.panels(1, 1.7) as (figure, (panel,)):
        entries = {
            "linear": canvas.steps(panel, most["linear_mva"], color=BLUE, linewidth=2.2),
            "AC": canvas.steps(panel, most["ac_mva"], color=canvas.RED),
            "limit": panel.axhline(100, **_LIMIT),
        }
        panel.set_ylabel("Current, % of its limit")
        canvas.by_period(panel, len(most), day.times)
        canvas.legend(figure, entries)
    return figure


def controls(source: Source) -> Figure:
    """The tap and each capacitor bank, by period and scenario.

    Args:
        source: A result, or the folder of a run.
    """
    day = read(source)
    table = day.checked("controls")
    devices = table.groupby("device", sort=False)
    with canvas.panels(len(devices), 1.0) as (figure, axes):
        for panel, (device, rows) in zip(axes, devices, strict=True):
            entries = _by_scenario(panel, rows.set_index(["scenario", "period"])["setting"])
            panel.set(title=plain(device), ylabel="Ratio, p.u." if device == TAP else "Steps on")
            if device != TAP:
                panel.set_ylim(-0.3, max(rows["setting"].max(), 1) + 0.3)
                panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        canvas.by_period(axes[-1], table["period"].max(), day.times)
        if day.reserves:
            canvas.legend(figure, entries)
    return figure


def linear_error(source: Source, period: int | None = None) -> Figure:
    """Linear against AC voltages: the paper's Figure 14. Of a study, it takes the last case.

    The first two panels are for the normal scenario in one period, by default the least exact.

    Args:
        source: A result, or the folder of a run.
        period: Counted from 1.
    """
    shown = read(source)
    *_, day = shown.results.values() if shown.kind == "study" else [shown]
    table = day.checked("voltages")
    table = table.assign(error=100 * (table["linear_pu"] / table["ac_pu"] - 1).abs())
    worst = table.groupby(["scenario", "period"])["error"].max()
    periods = table["period"].max()
    if period is not None and not 1 <= period <= periods:
        raise bad_input("", "period", f"there is no period {period}", f"Give 1 to {periods}")
    period = period or int(worst["normal"].fillna(0).idxmax())
    rows = table[(table["period"] == period) & (table["scenario"] == "normal")]
    with canvas.panels(3, 1.05, same_x=False) as (figure, (profile, by_bus, by_check)):
        places = np.arange(len(rows)) + 1
        flows = {
            "linear": profile.plot(places, rows["linear_pu"], "o", color=INK, fillstyle="none")[0],
            "AC": profile.plot(places, rows["ac_pu"], ".", color=canvas.RED)[0],
        }
        scenario = ", normal scenario" if day.reserves else ""
        profile.set(title=f"In {day.period_name(period)}{scenario}", ylabel="Voltage, p.u.")
        canvas.band(by_bus, 0 * places, rows["error"], color=BLUE, linewidth=0)
        by_bus.set(title="Its error at each bus", ylabel="% of AC", ylim=(0, None))
        for panel in (profile, by_bus):
            panel.set(xlabel="Bus", xlim=(0.5, len(rows) + 0.5))
            canvas.name_ticks(panel.xaxis, rows["bus"], 12)
        scenarios = _by_scenario(by_check, worst)
        by_check.set(title="The largest error at any bus", ylabel="% of AC", ylim=(0, None))
        canvas.by_period(by_check, periods, day.times)
        canvas.legend(figure, flows | scenarios if day.reserves else flows)
    return figure


def _by_scenario(panel: Axes, values: "pd.Series[float]") -> dict[str, Artist]:
    return {
        scenario.label: canvas.steps(panel, values[scenario.label], **canvas.line(scenario))
        for scenario in Scenario
        if scenario.label in values.index
    }


def _margins(table: pd.DataFrame, flow: str) -> pd.DataFrame:
    """By bus and period. It is NaN if the flow is unknown in any scenario."""
    margin = np.minimum(table[flow] - table["min_pu"], table["max_pu"] - table[flow])
    rows = table.assign(margin=margin).fillna({"margin": -np.inf})
    return rows.pivot_table("margin", "bus", "period", "min").replace(-np.inf, np.nan)


def _with_limits(day: Shown) -> pd.DataFrame:
    flows = day.checked("voltages")
    table = flows.merge(day.checked("voltage_limits"), on=["period", "scenario", "bus"])
    if len(table) != len(flows):
        fault = "its rows are not those of voltages.csv"
        raise bad_input(day.directory, "voltage_limits.csv", fault, RESTORE)
    return table
