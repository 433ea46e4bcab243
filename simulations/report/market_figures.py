"""Figures of what was sold, and at what price."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from derbid.grid.errors import bad_input
from derbid.simulations.report import canvas
from derbid.simulations.report.canvas import INK, PRODUCT_NAMES, plain, price_unit
from derbid.simulations.report.reading import Shown, Source, nothing_to_draw, read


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
