"""Figures of one day in the market: bids, prices, awards and who delivers them."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from derbid.grid.validation import bad_input
from derbid.simulations.report import canvas
from derbid.simulations.report.canvas import BLUE, INK, plain
from derbid.simulations.report.data import Shown, Source, nothing_to_draw, read
from derbid.simulations.terms import MOST_LISTED_UNITS, PRODUCT_NAMES, kind_name, price_unit


def bids(source: Source) -> Figure:
    """What was bid in each period, against the award and the price.

    For several results, it has a line for each one's quantities and offers.

    Args:
        source: A result, or the folder of a run.
    """
    shown = read(source)
    if shown.kind != "day":
        return _bids_side_by_side(shown)
    rows = shown.bids
    entries: dict[str, Artist] = {}
    with canvas.panels(2 * len(shown.products), 1.1 if shown.reserves else 1.7) as (figure, axes):
        for product, mw, money in zip(shown.products, axes[::2], axes[1::2], strict=True):
            low, high = _bid_range(rows, product)
            shade = {"color": BLUE, "alpha": 0.35, "linewidth": 0}
            entries["bid"] = canvas.band(mw, low, high, **shade)
            for side in (low, high):  # a range of one quantity has no area
                canvas.steps(mw, side, color=BLUE, linewidth=0.8)
            entries["award"] = canvas.steps(mw, rows[f"{product}_mw"], color=INK, linewidth=1.4)
            offers = _offers(rows, product)
            offer = canvas.steps(money, offers, color=canvas.ORANGE, linewidth=3)
            entries |= {"offer": offer} if offers.notna().any() else {}
            entries["price"] = canvas.steps(money, rows[f"{product}_price"], color=canvas.GREEN)
            mw.set(title=f"{PRODUCT_NAMES[product]}: quantity", ylabel="MW")
            money.set(title=f"{PRODUCT_NAMES[product]}: price", ylabel=_per_unit(shown, product))
        canvas.by_period(axes[-1], len(rows), shown.times)
        canvas.legend(figure, entries)
    return figure


def _bid_range(rows: pd.DataFrame, product: str) -> tuple["pd.Series[float]", "pd.Series[float]"]:
    """The least and the most that is for sale. Energy is net, with the inflexible part."""
    if product != "energy":
        return 0 * rows[f"{product}_max_mw"], rows[f"{product}_max_mw"]
    inflexible = rows["inflexible_mw"]
    return rows["flexible_min_mw"] + inflexible, rows["flexible_max_mw"] + inflexible


def _offers(rows: pd.DataFrame, product: str) -> "pd.Series[float]":
    """Only those that can move the award. The rest may lie at a price limit, far off the scale."""
    low, high = _bid_range(rows, product)
    return rows[f"{product}_offer"].where(high - low > 1e-6 * max(high.max(), -low.min()))


def _bids_side_by_side(shown: Shown) -> Figure:
    tables, panels = {name: day.bids for name, day in shown.results.items()}, {}
    for product in shown.products:
        title = PRODUCT_NAMES[product]
        most = {name: _bid_range(rows, product)[1] for name, rows in tables.items()}
        offers = {name: _offers(rows, product) for name, rows in tables.items()}
        panels[f"{title}: the most for sale", "MW"] = pd.DataFrame(most)
        if (table := pd.DataFrame(offers)).notna().any(axis=None):
            panels[f"{title}: offer", _per_unit(shown, product)] = table
    return _side_by_side(shown, panels)


def _per_unit(shown: Shown, product: str) -> str:
    return price_unit(plain(shown.currency), product)


def prices(source: Source) -> Figure:
    """Each traded product's price by period. For a study, the paper's Figure 10.

    Args:
        source: A result, or the folder of a run.
    """
    shown = read(source)
    panels = {
        (PRODUCT_NAMES[product], _per_unit(shown, product)): _column(shown, f"{product}_price")
        for product in shown.products
    }
    if shown.kind in ("aggregators", "markets") and shown.market_kind != "network":
        # All who share a market are paid one price, so its first aggregator stands for it.
        markets = shown.finished if shown.kind == "markets" else {"": shown}
        step = len(shown.results) // len(markets)
        panels = {k: t.iloc[:, ::step].set_axis(list(markets), axis=1) for k, t in panels.items()}
    return _side_by_side(shown, panels)


def awards(source: Source) -> Figure:
    """What the market took, by period. For a study, with `prices`, the paper's Figure 13.

    Args:
        source: A result, or the folder of a run.
    """
    shown = read(source)
    panels = {(PRODUCT_NAMES[each], "MW"): _column(shown, f"{each}_mw") for each in shown.products}
    return _side_by_side(shown, panels)


def down_reserve(source: Source) -> Figure:
    """Down reserve, and what each kind of unit holds of it. For a study, the paper's Figure 11.

    Args:
        source: A result, or the folder of a run.
    """
    shown = read(source)
    if "down" not in shown.products:
        raise nothing_to_draw("down reserve is not traded")
    by_kind = pd.concat(
        {
            name: day.rows("sales").groupby(["kind", "period"], sort=False)["down_mw"].sum()
            for name, day in shown.results.items()
        },
        axis=1,
    )
    noise = max(1e-6 * by_kind.abs().to_numpy().max(), 1e-9)
    parts = {
        (f"Held by: {plain(kind_name(str(kind)))}", "MW"): mw.droplevel("kind")
        for kind, mw in by_kind.groupby("kind", sort=False)
        if (mw.abs() > noise).any(axis=None)
    }
    return _side_by_side(shown, {("Awarded", "MW"): _column(shown, "down_mw")} | parts)


def unit_sales(source: Source) -> Figure:
    """Each award, over what each unit delivers of it.

    Args:
        source: A result, or the folder of a run.
    """
    day = read(source)
    sales, market = day.rows("sales"), day.rows("market")
    sold = (p for p in day.reserves if canvas.moves(sales[f"{p}_mw"], market[f"{p}_mw"]))
    products = ["energy", *sold]
    with canvas.panels(len(products), 1.2 if len(products) > 1 else 1.7) as (figure, axes):
        entries = {}
        for panel, product in zip(axes, products, strict=True):
            above, below = np.zeros((2, len(market)))
            for position, (unit, rows) in enumerate(_by_unit(day, sales, f"{product}_mw").items()):
                mw = rows.to_numpy(float)
                base = np.where(mw >= 0, above, below)
                entries[str(unit)] = canvas.band(panel, base, base + mw, **canvas.fill(position))
                above, below = above + mw.clip(min=0), below + mw.clip(max=0)
            award = canvas.steps(panel, market[f"{product}_mw"], color=INK, linewidth=1.2)
            panel.set(title=PRODUCT_NAMES[product], ylabel="MW")
        canvas.by_period(axes[-1], len(market), day.times)
        canvas.legend(figure, entries | {"(award)": award})
    return figure


def stored_energy(source: Source) -> Figure:
    """What each store holds at the end of each period.

    Args:
        source: A result, or the folder of a run.
    """
    day = read(source)
    rows = day.rows("schedule").query("scenario == 'normal'").dropna(subset="stored_mwh")
    if rows.empty:
        raise nothing_to_draw("no unit stores energy")
    end = 0.0 if day.times is None else 0.5
    with canvas.panels(1, 1.7) as (figure, (panel,)):
        entries = {
            str(unit): panel.plot(held.index + end, held, ".", **canvas.line(n))[0]
            for n, (unit, held) in enumerate(_by_unit(day, rows, "stored_mwh").items())
        }
        panel.update_datalim([(1, 0)])
        panel.set_ylabel("Stored energy, MWh")
        canvas.by_period(panel, rows["period"].max(), day.times)
        canvas.legend(figure, entries)
    return figure


def _by_unit(day: Shown, rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """By period, with a column for each unit. A fleet of many is summed by kind."""
    names = rows["unit"]
    if day.has("sales") and day.rows("sales")["unit"].nunique() > MOST_LISTED_UNITS:
        kinds = day.rows("sales").groupby("unit")["kind"].first()
        names = names.map(kinds.map(kind_name))
    table = rows.assign(unit=names).pivot_table(column, "period", "unit", "sum")
    return table.reindex(columns=names.unique())


def price_curves(source: Source, period: int | None = None) -> Figure:
    """Each price as the aggregator sells more in one period, with its choice marked.

    Its other sales stay as awarded. By default the period is the one in which the price falls
    most just beyond what it sold, for each product.

    Args:
        source: A result, or the folder of a run.
        period: Counted from 1.
    """
    day = read(source)
    if day.market_kind == "prices":
        raise nothing_to_draw("no sale moves given prices")
    curves, market = day.rows("price_curves"), day.rows("market").set_index("period")
    if period is not None and period not in market.index:
        raise bad_input("", "period", f"there is no period {period}", f"Give 1 to {len(market)}")
    with canvas.panels(len(day.products), 1.05 if day.reserves else 1.7, same_x=False) as (
        figure,
        axes,
    ):
        for panel, product in zip(axes, day.products, strict=True):
            sold, paid = market[f"{product}_mw"], market[f"{product}_price"]
            own = curves[curves["product"] == product]
            chosen = period or _most_at_stake(own, sold, paid)
            rows = own[own["period"] == chosen].sort_values("from_mw")
            mw = rows[["from_mw", "to_mw"]].to_numpy().ravel()
            (curve,) = panel.plot(mw, rows["price"].repeat(2), **canvas.line(0))
            (choice,) = panel.plot(sold[chosen], paid[chosen], "o", color=canvas.RED, clip_on=False)
            title = f"{PRODUCT_NAMES[product]}, {day.period_name(chosen)}"
            panel.set(title=title, xlabel="Sold, MW", ylabel=_per_unit(day, product))
            panel.margins(y=0.15)
        canvas.legend(figure, {"price": curve, "what it sold and was paid": choice})
    return figure


def _most_at_stake(curves: pd.DataFrame, sold: "pd.Series[float]", paid: "pd.Series[float]") -> int:
    """The period in which selling a little more would cost most; else that of the largest sale."""
    beyond = curves["period"].map(sold + 0.01 * sold.abs().max())
    next_price = curves[curves["from_mw"] <= beyond].groupby("period")["price"].min()
    loss = ((paid - next_price) * sold).round(9)
    return int((loss if loss.max() > 0 else sold).argmax()) + 1


def _column(shown: Shown, name: str) -> pd.DataFrame:
    """A column of market.csv, for each result."""
    tables = {key: day.rows("market").set_index("period") for key, day in shown.results.items()}
    return pd.DataFrame({key: table[name] for key, table in tables.items()})


def _side_by_side(shown: Shown, panels: dict[tuple[str, str], pd.DataFrame]) -> Figure:
    """A panel for each title and unit, with a line for each of its table's columns."""
    if not (panels := {key: table for key, table in panels.items() if canvas.moves(table)}):
        raise nothing_to_draw("it is zero throughout")
    with canvas.panels(len(panels), 1.2 if len(panels) > 1 else 1.7) as (figure, axes):
        for panel, ((title, unit), table) in zip(axes, panels.items(), strict=True):
            entries = {
                str(name): canvas.steps(panel, values.round(9), **canvas.line(position))
                for position, (name, values) in enumerate(table.items())
            }
            panel.set(title=title, ylabel=unit)
        canvas.by_period(axes[-1], len(table), shown.times)
        if len(entries) > 1:
            canvas.legend(figure, entries)
    return figure
