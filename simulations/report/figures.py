"""The report's figures. Each takes a result or its folder, and returns a matplotlib `Figure`.

One that does not apply, as `voltages` without a security check, raises `InputError`.
"""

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
from derbid.grid.errors import bad_input
from derbid.market import Scenario
from derbid.simulations.report import canvas
from derbid.simulations.report.canvas import BLUE, INK, PRODUCT_NAMES, plain, price_unit
from derbid.simulations.report.data import MissingDataError, Shown, Source, nothing_to_draw, read
from derbid.simulations.results.files import RESTORE


def prices(source: Source) -> Figure:
    """The three prices by period. For a study, the paper's Figure 10."""
    shown = read(source)
    units = {product: price_unit(shown.currency, product) for product in PRODUCT_NAMES}
    return _side_by_side(
        {
            (PRODUCT_NAMES[product], unit): _column(shown, f"{product}_price")
            for product, unit in units.items()
        },
    )


def awards(source: Source) -> Figure:
    """What the market took, by period. For a study, with `prices`, the paper's Figure 13."""
    shown = read(source)
    return _side_by_side(
        {(name, "MW"): _column(shown, f"{product}_mw") for product, name in PRODUCT_NAMES.items()},
    )


def down_reserve(source: Source) -> Figure:
    """Down reserve, and what each kind of unit holds of it. For a study, the paper's Figure 11."""
    shown = read(source)
    by_kind = pd.concat(
        {
            name: day.rows("sales").groupby(["kind", "period"], sort=False)["down_mw"].sum()
            for name, day in shown.results.items()
        },
        axis=1,
    )
    parts = {
        (f"Held by {plain(kind)} units", "MW"): mw.droplevel("kind")
        for kind, mw in by_kind.groupby("kind", sort=False)
        if (mw.abs() > 1e-6).any(axis=None)
    }
    return _side_by_side({("Awarded", "MW"): _column(shown, "down_mw")} | parts)


def unit_sales(source: Source) -> Figure:
    """Each award, over what each unit delivers of it."""
    day = read(source)
    sales, market = day.rows("sales"), day.rows("market")
    with canvas.panels(3, 1.2) as (figure, axes):
        entries = {}
        for panel, (product, name) in zip(axes, PRODUCT_NAMES.items(), strict=True):
            above, below = np.zeros((2, len(market)))
            for position, (unit, rows) in enumerate(sales.groupby("unit", sort=False)):
                mw = rows[f"{product}_mw"].to_numpy(float)
                base = np.where(mw >= 0, above, below)
                entries[str(unit)] = canvas.band(panel, base, base + mw, **canvas.fill(position))
                above, below = above + mw.clip(min=0), below + mw.clip(max=0)
            award = canvas.steps(panel, market[f"{product}_mw"], color=INK, linewidth=1.2)
            panel.set(title=name, ylabel="MW")
        canvas.by_period(axes[-1], len(market))
        canvas.legend(figure, entries | {"(award)": award})
    return figure


def stored_energy(source: Source) -> Figure:
    """What each store holds at the end of each period."""
    rows = read(source).rows("schedule").query("scenario == 'normal'").dropna(subset="stored_mwh")
    if rows.empty:
        raise nothing_to_draw("no unit stores energy")
    with canvas.panels(1, 1.7) as (figure, (panel,)):
        entries = {
            str(unit): panel.plot(held["period"], held["stored_mwh"], ".", **canvas.line(n))[0]
            for n, (unit, held) in enumerate(rows.groupby("unit", sort=False))
        }
        panel.update_datalim([(1, 0)])
        panel.set_ylabel("Stored energy, MWh")
        canvas.by_period(panel, rows["period"].max())
        canvas.legend(figure, entries)
    return figure


def price_curves(source: Source, period: int | None = None) -> Figure:
    """Each price as the aggregator sells more in one period, with its choice marked.

    Its other sales stay as awarded. By default the period is the one in which the price falls
    most just beyond what it sold, for each product.
    """
    day = read(source)
    curves, market = day.rows("price_curves"), day.rows("market").set_index("period")
    if period is not None and period not in market.index:
        raise bad_input("", "period", f"there is no period {period}", f"Give 1 to {len(market)}")
    with canvas.panels(3, 1.05, same_x=False) as (figure, axes):
        for panel, (product, name) in zip(axes, PRODUCT_NAMES.items(), strict=True):
            sold, paid = market[f"{product}_mw"], market[f"{product}_price"]
            own = curves[curves["product"] == product]
            chosen = period or _most_at_stake(own, sold, paid)
            rows = own[own["period"] == chosen].sort_values("from_mw")
            mw = rows[["from_mw", "to_mw"]].to_numpy().ravel()
            (curve,) = panel.plot(mw, rows["price"].repeat(2), **canvas.line(0))
            (choice,) = panel.plot(sold[chosen], paid[chosen], "o", color=canvas.RED, clip_on=False)
            unit = price_unit(day.currency, product)
            panel.set(title=f"{name}, period {chosen}", xlabel="Sold, MW", ylabel=unit)
            panel.margins(y=0.15)
        canvas.legend(figure, {"price": curve, "what it sold and was paid": choice})
    return figure


def _most_at_stake(curves: pd.DataFrame, sold: "pd.Series[float]", paid: "pd.Series[float]") -> int:
    """The period in which selling a little more would cost most; else that of the largest sale."""
    beyond = curves["period"].map(sold + 0.01 * sold.abs().max())
    next_price = curves[curves["from_mw"] <= beyond].groupby("period")["price"].min()
    loss = ((paid - next_price) * sold).round(6)
    return int((loss if loss.max() > 0 else sold).argmax()) + 1


def _column(shown: Shown, name: str) -> pd.DataFrame:
    """A column of market.csv, for each result."""
    tables = {key: day.rows("market").set_index("period") for key, day in shown.results.items()}
    return pd.DataFrame({key: table[name] for key, table in tables.items()})


def _side_by_side(panels: dict[tuple[str, str], pd.DataFrame]) -> Figure:
    """A panel for each title and unit, with a line for each of its table's columns."""
    with canvas.panels(len(panels), 1.2) as (figure, axes):
        for panel, ((title, unit), table) in zip(axes, panels.items(), strict=True):
            entries = {
                str(name): canvas.steps(panel, values.round(9), **canvas.line(position))
                for position, (name, values) in enumerate(table.items())
            }
            panel.set(title=title, ylabel=unit)
        canvas.by_period(axes[-1], len(table))
        if len(entries) > 1:
            canvas.legend(figure, entries)
    return figure


_LIMIT: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 1.0}
_FLOWS = {"linear_pu": "Linear flow", "ac_pu": "AC flow"}


def voltages(source: Source) -> Figure:
    """The range of the voltages in each period and at each bus, against their limits."""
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
        unknown = "" if "min_pu" in table else " (no limits were saved)"
        axes[0].set_title(f"Over all buses and scenarios{unknown}")
        axes[1].set(title="Over all periods and scenarios", xlabel="Bus")
        canvas.by_period(axes[0], table["period"].max())
        canvas.name_ticks(axes[1].xaxis, low.index, 12)
        canvas.legend(figure, entries)
    return figure


def voltage_margins(source: Source) -> Figure:
    """By bus and period, how far the voltage is within its limits in the worst scenario."""
    table = _with_limits(read(source))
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
        canvas.by_period(axes[-1], table["period"].max())
        scale = axes[-1].inset_axes((1.03, 0.0, 0.04, 2.2))
        figure.colorbar(image, scale, label="Margin to the nearer limit, p.u.")
        canvas.legend(figure, {"a limit is broken": marks})
    return figure


def line_loading(source: Source) -> Figure:
    """In each period, the current nearest to its limit, over all lines and scenarios."""
    table = read(source).checked("currents").dropna(subset="limit_mva")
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
        canvas.by_period(panel, len(most))
        canvas.legend(figure, entries)
    return figure


def controls(source: Source) -> Figure:
    """The tap and each capacitor bank, by period and scenario."""
    table = read(source).checked("controls")
    devices = table.groupby("device", sort=False)
    with canvas.panels(len(devices), 1.0) as (figure, axes):
        for panel, (device, rows) in zip(axes, devices, strict=True):
            entries = _by_scenario(panel, rows.set_index(["scenario", "period"])["setting"])
            panel.set(title=plain(device), ylabel="Ratio, p.u." if device == TAP else "Steps on")
            if device != TAP:
                panel.set_ylim(-0.3, max(rows["setting"].max(), 1) + 0.3)
                panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        canvas.by_period(axes[-1], table["period"].max())
        canvas.legend(figure, entries)
    return figure


def linear_error(source: Source, period: int | None = None) -> Figure:
    """Linear against AC voltages: the paper's Figure 14. Of a study, it takes the last case.

    The first two panels are for the normal scenario in one period, by default the least exact.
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
        profile.set(title=f"Period {period}, normal scenario", ylabel="Voltage, p.u.")
        canvas.band(by_bus, 0 * places, rows["error"], color=BLUE, linewidth=0)
        by_bus.set(title="Its error at each bus", ylabel="% of AC", ylim=(0, None))
        for panel in (profile, by_bus):
            panel.set(xlabel="Bus", xlim=(0.5, len(rows) + 0.5))
            canvas.name_ticks(panel.xaxis, rows["bus"], 12)
        scenarios = _by_scenario(by_check, worst)
        by_check.set(title="The largest error at any bus", ylabel="% of AC", ylim=(0, None))
        canvas.by_period(by_check, periods)
        canvas.legend(figure, flows | scenarios)
    return figure


def _by_scenario(panel: Axes, values: "pd.Series[float]") -> dict[str, Artist]:
    return {
        scenario.label: canvas.steps(panel, values[scenario.label], **canvas.line(scenario))
        for scenario in Scenario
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


def convergence(source: Source) -> Figure:
    """The best profit and the bound during the search. For a played day, those of its plan."""
    day = read(source)
    table = day.rows("iterations")
    if "planned_profit" in day.summary and day.summary["bound"] is None:
        raise nothing_to_draw("this strategy's plan says nothing of what it is paid")
    bound = "bound" if day.summary.get("bound_proven") else "bound (unproven)"
    with canvas.panels(1, 1.7) as (figure, (panel,)):
        entries = {
            label: panel.step(table["seconds"], table[key], mark, where="post", **canvas.line(n))[0]
            for n, (label, key, mark) in enumerate(
                (("profit", "profit", "o"), (bound, "bound", "v"))
            )
        }
        panel.set(xlabel="Time, s", ylabel=plain(day.currency), xlim=(0, None))
        canvas.legend(figure, entries)
    return figure


def total_profit(source: Source) -> Figure:
    """What each strategy was paid over all days, and what it had planned."""
    run = read(source)
    groups = run.played.groupby("strategy", sort=False)[["profit", "planned_profit"]]
    table = groups.sum(min_count=run.played["day"].nunique())
    places = np.arange(len(table))
    with canvas.panels(1, 0.55 * len(table)) as (figure, (panel,)):
        bars = panel.barh(places, table["profit"].fillna(0), 0.4, color=canvas.BLUE)
        (planned,) = panel.plot(table["planned_profit"], places, "D", color=canvas.ORANGE, mec=INK)
        for place, (name, profit) in enumerate(table["profit"].items()):
            label = plain(name) + (": no total" if np.isnan(profit) else "")
            panel.text(0.01, place - 0.28, label, transform=panel.get_yaxis_transform())
        panel.set(xlabel=f"Profit, {plain(run.currency)}", ylim=(len(table) - 0.6, -0.7), yticks=[])
        panel.xaxis.set_major_locator(MaxNLocator(4))
        canvas.legend(figure, {"settled": bars[0], "planned": planned})
    return figure


def daily_profit(source: Source) -> Figure:
    """Each strategy's profit day by day, and its spread: the days in order of their profit."""
    run = read(source)
    table = run.played.pivot(index="day", columns="strategy", values="profit")
    if len(table) < 2:
        raise nothing_to_draw("there is only one day")
    places, size = np.arange(len(table)) + 1, 6 if len(table) < 40 else 2
    with canvas.panels(2, 1.7, same_x=False, right=0.4) as (figure, (by_day, ranked)):
        entries = {}
        for position, name in enumerate(run.played["strategy"].unique()):
            style = canvas.line(position)
            style.update(marker=".", markersize=size)
            (entries[name],) = by_day.plot(places, table[name], **style)
            ranked.plot(places, table[name].sort_values(ascending=False), **style)
        unit = f"Profit, {plain(run.currency)}"
        by_day.set(title="Day by day", xlabel="Day", ylabel=unit)
        canvas.name_ticks(by_day.xaxis, table.index, 4)
        ranked.set(title="From the best day to the worst", xlabel="Days", ylabel=unit)
        ranked.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        canvas.legend(figure, entries)
    return figure


__all__ = [
    "awards",
    "controls",
    "convergence",
    "daily_profit",
    "down_reserve",
    "line_loading",
    "linear_error",
    "price_curves",
    "prices",
    "stored_energy",
    "total_profit",
    "unit_sales",
    "voltage_margins",
    "voltages",
]
