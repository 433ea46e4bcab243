"""What a report needs of a folder's files, and the checks that they are whole."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from derbid.agents.trading.assessment import PAIRED_COLUMNS, RUN_ERRORS
from derbid.grid.validation import bad_input
from derbid.market import Scenario
from derbid.market.bids import BID_TERMS
from derbid.market.ensemble import Sample
from derbid.market.products import PRODUCTS
from derbid.simulations.results.files import (
    DAY_KINDS,
    NUMBER,
    NUMBER_OR_NULL,
    RESTORE,
    Kinds,
    as_number,
    from_text,
    read_cells,
    require_keys,
)
from derbid.simulations.results.totals import TOTALS

PARTS = (*PRODUCTS, "reactive_cost", "profit")


class Layout(NamedTuple):
    """Columns, with spaces between them.

    Attributes:
        keys: Each combination of their values has exactly one row.
        optional: Numbers that may be empty.
        flags: True, False or empty.
        extra: Patterns of numbers that may be empty, and that only some such tables have.
        extra_keys, extra_flags: Keys and flags that only some such tables have.
    """

    keys: str = ""
    numbers: str = ""
    optional: str = ""
    text: str = ""
    flags: str = ""
    extra: str = ""
    extra_keys: str = ""
    extra_flags: str = ""


_SALES = "energy_mw up_mw down_mw"
_REGRETS = "regret regret_bound"
_DAYS = Layout(
    keys="day",
    optional="profit planned_profit gap cut_mwh",
    text="status error",
    flags="firm ac_secure",
    extra=" ".join([_REGRETS, *TOTALS]),
)
_LAYOUTS = {
    "market": Layout("period", f"{_SALES} energy_price up_price down_price"),
    "bids": Layout("period", " ".join(BID_TERMS)),
    "sales": Layout("period unit", _SALES, text="kind"),
    "schedule": Layout("period scenario unit", optional="stored_mwh"),
    "controls": Layout("period scenario device", "setting"),
    "voltages": Layout("period scenario bus", "linear_pu", "ac_pu"),
    "voltage_limits": Layout("period scenario bus", "min_pu max_pu"),
    "currents": Layout("period scenario line", "linear_mva", "ac_mva limit_mva"),
    "binding": Layout("", "checks", "profit_per_unit", "limit element periods"),
    "price_curves": Layout("", "period from_mw to_mw price", text="product"),
    "iterations": Layout("", "seconds", "profit bound"),
    "cuts": Layout("", "period awarded_mw delivered_mw charge", text="product reason"),
    "bid_curves": Layout("period step", "from_mw to_mw price"),
    "stress": Layout("", "weight profit"),
    "realisations": Layout("", "weight profit", text="sample"),
    "candidates": Layout("candidate", "mean cvar", "standard_error", flags="chosen"),
    "days": _DAYS,
    "periods": Layout(
        numbers="energy_price delivered_energy_mw delivered_up_mw delivered_down_mw",
        text="start day",
        extra=r"(ex|im)port_max_mw (?s:.+)\.(p_mw|stored_mwh)",
    ),
    "comparison": _DAYS._replace(
        keys="strategy day",
        extra=" ".join([_DAYS.extra, *PAIRED_COLUMNS, *RUN_ERRORS]),
        extra_keys="aggregator",
        extra_flags="in_sample",
    ),
    "aggregators": Layout("aggregator", "", "profit", "strategy", extra=_REGRETS),
    "rounds": Layout("", "start round profit", _REGRETS, "day aggregator", "moved"),
    "starts": Layout("", "start profit", _REGRETS, "day status aggregator", "played"),
    "conduct": Layout("", "profit mean_price highest_price buyers_pay welfare", "", "day conduct"),
    "sweep": Layout("", "", "profit", "status error", extra="cycles"),
    "orders": Layout("", "mw", "price", "start end product side"),
    "study": Layout("case", "profit down_mwh", "voltage_error", "status"),
}
_NEVER_EMPTY = (
    *("market", "bids", "sales", "schedule", "days", "comparison", "study"),
    *("bid_curves", "stress", "realisations", "candidates", "aggregators", "sweep"),
)
_PATTERNS = {
    "scenario": "|".join(scenario.label for scenario in Scenario),
    "product": "|".join(PRODUCTS),
    "status": "[a-z_]+",
    "sample": "|".join(Sample),
    "periods.start": r"\d{4}-\d\d-\d\dT([01]\d|2[0-3]):[0-5]\d.*",
    "day": r"(\d{4}-\d\d-\d\d)?",  # which sorts as text
}
_FLAGS = {"true": True, "false": False, "": None}

_REQUIRED: dict[str | None, Kinds] = {
    None: {"status": (str,), **DAY_KINDS, "seconds": NUMBER, "breakdown": (dict,)},
    "days": {"strategy": (str,)},
    "comparison": {"strategies": (dict,)},
    "study": {"cases": (dict,)},
    "sweep": {"keys": (list,)},
    "orders": {"strategy": (str,), "planned_profit": NUMBER_OR_NULL},
    "aggregators": {"aggregators": (list,)},
}
_OPTIONAL = {
    **dict.fromkeys(("files", "notes", "warnings", "products", "defaults"), (list,)),
    **dict.fromkeys(("bound_proven", "ac_corrected", "firm", "optimistic"), (bool,)),
    "has_feeder": (bool,),
    "market_kind": (str,),
    "starts": (list, type(None)),
    "optimistic_profit": NUMBER_OR_NULL,
    "ac_secure": (bool, type(None)),
    "planned_profit": NUMBER_OR_NULL,
    "uncertainty": (dict, type(None)),
    "stress": (dict,),
    **dict.fromkeys((*_REGRETS.split(), "horizon_profit", "horizon_bound"), NUMBER_OR_NULL),
    "horizon": (dict, type(None)),
    "rivals": (list,),
    **dict.fromkeys(("tolerance", "years", "lookahead_days"), NUMBER),
    "fleet": (list,),
    "rounding": (dict, type(None)),
    "connection": (dict,),
    "knew": (str, dict),
    "perfect_foresight": NUMBER_OR_NULL,
}


def check_summary(summary: Mapping[str, Any], path: Path) -> None:
    kind = summary.get("kind")
    if kind not in list(_REQUIRED):
        raise bad_input(path, "kind", f"{kind!r} is unknown", "Upgrade derbid")
    given = {key: kinds for key, kinds in _OPTIONAL.items() if key in summary}
    require_keys(summary, {"case": (str,), **_REQUIRED[kind], **given}, path)
    if not all(isinstance(name, str) for name in summary.get("files", ())):
        raise bad_input(path, "files", "it is no list of names", RESTORE)
    products = summary.get("products", PRODUCTS)
    if "energy" not in products or any(product not in PRODUCTS for product in products):
        raise bad_input(path, "products", "these are not the products of a market", RESTORE)
    if kind == "sweep" and {type(key) for key in summary["keys"]} != {str}:
        raise bad_input(path, "keys", "it is no list of names", RESTORE)
    if not all(map(_is_rated, summary.get("fleet", ()))):
        raise bad_input(path, "fleet", "a name or a rating is missing", RESTORE)
    if not all(type(x) in (str, *NUMBER_OR_NULL) for x in summary.get("connection", {}).values()):
        raise bad_input(path, "connection", "a limit is neither a number nor a name", RESTORE)
    if kind is None:
        for name, row in ({"total": None} | summary["breakdown"]).items():
            if not (isinstance(row, dict) and all(type(row.get(p)) in NUMBER for p in PARTS)):
                raise bad_input(path, f"breakdown.{name}", "a number is missing", RESTORE)


def _is_rated(entry: object) -> bool:
    return (
        isinstance(entry, dict)
        and {"name", "kind", "units", "power_mw"} <= entry.keys()
        and all(type(x) in ((str,) if k in ("name", "kind") else NUMBER) for k, x in entry.items())
    )


def read_table(path: Path, swept: Sequence[str] = ()) -> pd.DataFrame:
    """The columns that a report uses, with names as they were given and numbers as floats.

    Args:
        swept: A sweep's keys, which are read as text.
    """
    keys, numbers, optional, text, flags, extra, extra_keys, extra_flags = map(
        str.split, _LAYOUTS[path.stem]
    )
    table = read_cells(path, [*keys, *numbers, *optional, *text, *flags]).rename(columns=from_text)
    if missing := [name for name in swept if name not in table]:
        raise bad_input(path, missing[0], "this column is missing", RESTORE)
    keys += swept
    keys += [name for name in extra_keys if name in table]
    flags += [name for name in extra_flags if name in table]
    optional += [name for name in table.columns if any(re.fullmatch(p, name) for p in extra)]
    table = table[columns := [*keys, *numbers, *optional, *text, *flags]].copy()
    if table.empty and path.stem in _NEVER_EMPTY:
        raise bad_input(path, "", "it has no rows", RESTORE)
    for name in columns:
        cells = table[name]
        if name in (*numbers, *optional, "period"):
            table[name] = values = _numbers(cells)
            _require(path, cells, np.isfinite(values) | ((cells == "") & (name in optional)))
        elif name in flags:
            _require(path, cells, cells.str.lower().isin(_FLAGS))
            table[name] = cells.str.lower().map(_FLAGS).astype("boolean")
        elif pattern := _PATTERNS.get(f"{path.stem}.{name}", _PATTERNS.get(name)):
            _require(path, cells, cells.str.fullmatch(pattern))
        else:
            table[name] = cells.map(from_text)
    if keys and (table.duplicated(keys).any() or len(table) != math.prod(table[keys].nunique())):
        raise bad_input(path, ", ".join(keys), "a row is missing or there twice", RESTORE)
    return table


def _numbers(cells: "pd.Series[str]") -> "pd.Series[float]":
    """NaN where a cell is no number. A whole column converts much faster than each cell."""
    try:
        return cells.astype(float)
    except ValueError:
        return cells.map(as_number).astype(float)


def _require(path: Path, cells: "pd.Series[str]", possible: Any) -> None:
    for row in np.flatnonzero(~np.asarray(possible, dtype=bool)):
        fault = f"{cells.iloc[row]!r} is not possible here"
        raise bad_input(path, f"row {row + 2}, {cells.name}", fault, RESTORE)
