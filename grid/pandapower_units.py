"""A pandapower feeder's `sgen` and `storage` as units, under the keys of a case file."""

from typing import Any

import numpy as np
import pandas as pd

from derbid.grid.validation import listing

_WIND = r"(?i)wind|^w[pt]\b"
_SOLAR = r"(?i)pv|solar|photo|^(?:wye|delta|)$"  # pandapower's default type names a connection


def take_units(net: Any) -> tuple[pd.DataFrame, list[str]]:
    """`Network.units`, and what to know of them. They are taken out of service in the `net`.

    Further columns are kept, since a user may have added keys such as `profile`.
    """
    plants, stores = (
        net[kind][net[kind]["in_service"].astype(bool)] for kind in ("sgen", "storage")
    )
    plants, stores = plants.add_prefix("sgen", axis=0), stores.add_prefix("storage", axis=0)
    types = plants.reindex(columns=["type"])["type"].astype("string").fillna("").astype(str)
    wind = types.str.contains(_WIND)
    most_mwh = column_or(stores, "max_e_mwh", np.nan)
    least_mwh = column_or(stores, "min_e_mwh", np.nan)
    level_mwh = most_mwh * column_or(stores, "soc_percent", np.nan) / 100
    tables = (
        _with(
            plants,
            kind=wind.map({True: "wind", False: "pv"}),
            capacity_mw=_rating(plants, column_or(plants, "max_p_mw", 0), signed=True),
        ),
        _with(
            stores,
            kind=pd.Series("ess", stores.index),
            # Storage counts as a load, so charging is positive.
            charge_max_mw=_rating(stores, column_or(stores, "max_p_mw", 0)),
            discharge_max_mw=_rating(stores, -column_or(stores, "min_p_mw", 0)),
            energy_max_mwh=most_mwh,
            energy_min_mwh=least_mwh,
            energy_initial_mwh=level_mwh.clip(lower=least_mwh),
        ),
    )
    unprofiled = plants.reindex(columns=["profile"])["profile"].isna()
    remarks = {
        "are neither solar nor wind by their type, but are taken as pv": (
            unprofiled & ~wind & ~types.str.contains(_SOLAR)
        ),
        "have a max_p_mw or min_p_mw of 0, which is not taken as a rating": (
            stores.reindex(columns=["max_p_mw", "min_p_mw"]).eq(0).any(axis=1)
        ),
    }
    for kind in ("sgen", "storage"):
        net[kind]["in_service"] = False
    notes = [f"{listing(hit.index[hit])} {said}" for said, hit in remarks.items() if hit.any()]
    return pd.concat([table.astype(object) for table in tables]), notes


def _with(table: pd.DataFrame, **keys: "pd.Series[Any]") -> pd.DataFrame:
    """A value that the user gave under the key itself stands."""
    table = table.drop(columns=["name", "kind"], errors="ignore")
    given = table.reindex(columns=list(keys))
    return table.assign(
        **{k: given[k].astype(object).where(given[k].notna(), keys[k]) for k in keys}
    )


def _rating(
    table: pd.DataFrame, limit_mw: "pd.Series[float]", *, signed: bool = False
) -> "pd.Series[float]":
    """The limit, else the scaled set point, else the rated power. Zero stands for none."""
    set_mw = column_or(table, "p_mw", 0)
    power = (set_mw if signed else set_mw.abs()).where(
        set_mw != 0, column_or(table, "sn_mva", np.nan)
    )
    return limit_mw.where(
        limit_mw.between(0, np.inf, "neither"), power * column_or(table, "scaling", 1)
    )


def column_or(table: pd.DataFrame, name: str, default: float) -> "pd.Series[float]":
    """A column of numbers that pandapower may leave out, or leave empty."""
    return table.reindex(columns=[name])[name].astype(float).fillna(float(default))
