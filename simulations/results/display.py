"""A day's bids and profit as tables of text, for the report, the console and notebooks."""

from collections.abc import Mapping, Sequence

import pandas as pd

from derbid.simulations.terms import PRODUCT_NAMES, kind_name, numbers_like, price_unit


def bid_table(rows: pd.DataFrame, currency: str, product: str) -> pd.DataFrame:
    """One product's bids, award and price, from the columns of bids.csv and market.csv."""
    quantities = {f"{product}_max_mw": "Up to"}
    if product == "energy":
        quantities = {"flexible_min_mw": "From", "flexible_max_mw": "To"}
        if rows["inflexible_mw"].any():
            quantities["inflexible_mw"] = "Inflexible"
    unit, award = price_unit(currency, product), f"{product}_mw"
    mw = numbers_like(rows[[*quantities, award]], digits=3)
    offer, price = rows[f"{product}_offer"], rows[f"{product}_price"]
    return pd.DataFrame(
        {f"{label}, MW": rows[column].map(mw) for column, label in quantities.items()}
        | {
            f"Offer, {unit}": offer.map(numbers_like(offer.abs().median())),
            "Award, MW": rows[award].map(mw),
            f"Price, {unit}": price.map(numbers_like(price.abs().median())),
        }
    )


def with_periods(table: pd.DataFrame, times: Sequence[str] | None) -> pd.DataFrame:
    """A table whose index is the period, with each period's clock time first if it is known."""
    table = table.rename_axis("Period")
    if times is not None:
        table.insert(0, "Time", [times[period - 1] for period in table.index])
    return table


def profit_parts(products: Sequence[str], has_feeder: bool) -> dict[str, str]:
    """The keys of a breakdown that mean something in a case, with their headings."""
    parts = {"profit": "Profit"} | {product: PRODUCT_NAMES[product] for product in products}
    return parts | {"reactive_cost": "Reactive cost"} if has_feeder else parts


def profit_table(
    breakdown: Mapping[str, Mapping[str, float]], parts: Mapping[str, str], currency: str
) -> pd.DataFrame:
    """The paper's Table 1: a column for each kind of unit, after their total if there are two."""
    table = pd.DataFrame(breakdown).loc[list(parts)]
    kinds = list(table.columns.drop("total"))
    table = table[kinds if len(kinds) == 1 else ["total", *kinds]]
    said = table.map(numbers_like(table))
    return said.rename(index=parts, columns=kind_name).rename_axis(currency)
