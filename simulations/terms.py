"""Numbers, times and the glossary's terms as people read them, on every page and screen."""

import datetime
import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd

from derbid.agents import Unit

PRODUCT_NAMES = {"energy": "Energy", "up": "Up reserve", "down": "Down reserve"}
MARKET_NAMES = {
    "network": "a transmission network",
    "zone": "a price zone",
    "prices": "given prices",
}
FAILED, PENDING = "failed", "pending"
"""The status of a day without a result, and of one that a run has not reached."""

ENDINGS = {
    "converged": "reached the gap",
    "time_limit": "stopped at the time limit",
    "interrupted": "interrupted",
    "stalled": "stalled short of the gap",
}
FIRM, TIED, OPTIMISTIC = "firm", "not firm", "optimistic"
FIRMNESS = {
    FIRM: "the market has only one award and one price for them",
    TIED: "another award or price clears the market as well",
    OPTIMISTIC: "they earn this only if every tie goes their way",
}

MOST_LISTED_UNITS = 20

_RATINGS = ("capacity_mw", "p_max_mw", "charge_max_mw", "discharge_max_mw")
_KIND_NAMES = {
    "cdg": "Generators",
    "ess": "Storage",
    "pv": "Solar PV",
    "wind": "Wind",
    "ev_fleet": "Electric vehicles",
    "flexible_load": "Flexible loads",
    "other": "Other units",
    "fees": "Connection fees",
    "total": "Total",
}
_NOISE = 1e-10  # what a solver leaves of a zero
_NOISE_SHARE = 1e-7  # the same, beside a larger number
_WHOLE_FROM = 1e6


def kind_name(kind: str) -> str:
    """A kind of unit in words. A user's own `heat_pump` is "Heat pump"."""
    if kind in _KIND_NAMES:
        return _KIND_NAMES[kind]
    words = kind.replace("_", " ").strip()
    words = words[:1].upper() + words[1:]
    return f"{words} ({kind})" if words in _KIND_NAMES.values() else words


def strategy_name(strategy: str, market_kind: str) -> str:
    """No bid moves given prices, so the strategy that finds the best bids makes no price there."""
    base, plus, variants = strategy.partition("+")
    makes_no_price = (base, market_kind) == ("price-maker", "prices")
    return f"best bids{plus}{variants}" if makes_no_price else strategy


def counted(count: int, thing: str) -> str:
    """As "1 day" or "1,095 days"."""
    return f"{count:,} {thing}" + "s" * (count != 1)


def fleet_table(units: Sequence[Unit]) -> pd.DataFrame:
    """The units summed by kind, as text. A unit's power is its largest rating either way."""

    def largest(unit: Unit, *keys: str) -> float:
        return max((getattr(unit, key) for key in keys if hasattr(unit, key)), default=math.nan)

    sizes = pd.DataFrame(
        [(largest(unit, *_RATINGS), largest(unit, "energy_max_mwh")) for unit in units],
        index=pd.Index([kind_name(unit.kind) for unit in units], name="Kind"),
        columns=["Power, MW", "Energy, MWh"],
    ).groupby("Kind", sort=False)
    table = sizes.sum(min_count=1).map(number)
    table.insert(0, "Units", sizes.size().map("{:,}".format))
    return table


def firmness(firm: bool, *, optimistic: bool) -> str:
    """A key of `FIRMNESS`."""
    return OPTIMISTIC if optimistic else FIRM if firm else TIED


def verdict(status: str, tolerance: float) -> str:
    """What the status of a search for an equilibrium says of its bids."""
    within = f"every regret bound is within {100 * tolerance:g}%"
    if status == "equilibrium":
        return f"These bids are an equilibrium, usually one of many: {within}."
    why = {
        "cycling": "The best responses went round in a cycle",
        "unsettled": "The best responses did not settle",
        "unproven": "No better bids were found, but the bounds stayed too wide",
        "time_limit": "Time ran out",
        "interrupted": "The search was interrupted",
    }.get(status, "The search ended early")
    return f"{why}, so these bids are only the best point that was found."


def price_unit(currency: str, product: str) -> str:
    return currency + ("/MWh" if product == "energy" else "/MW/h")


def number(value: Any, digits: int = 2, *, beside: float = 0.0) -> str:
    """A figure that can be read at any scale. Only a zero is shown as one.

    Args:
        digits: Decimals at an everyday size. Small figures get more, and millions none.
        beside: The largest figure that it is shown with, which then sets the decimals.

    Example:
        >>> [number(x) for x in (1234.5, 0.004218, 83_000_000.4, 1e-13, None)]
        ['1,234.50', '0.00422', '83,000,000', '0', '-']
    """
    if not _known(value):
        return "-"
    size = max(abs(value), beside)
    if abs(value) <= max(_NOISE, _NOISE_SHARE * size):
        return "0"
    decimals = 0 if size >= _WHOLE_FROM else max(digits, _decimals(size, significant=3))
    if round(value, decimals) == 0:
        decimals = _decimals(value, significant=2)
    return f"{value:,.{decimals}f}"


def size(value: float) -> str:
    """A rating as one would type it, such as "10" or "1,250.5"."""
    text = number(value)
    return text.rstrip("0").rstrip(".") if "." in text else text


def numbers_like(values: npt.ArrayLike, digits: int = 2) -> Callable[[Any], str]:
    """`number` for the figures of one table, so that they share their decimals."""
    sizes = abs(np.asarray(values, dtype=float))
    return partial(number, digits=digits, beside=sizes[np.isfinite(sizes)].max(initial=0.0))


def percent(share: Any, digits: int = 3) -> str:
    return f"{share:.{digits}%}" if _known(share) else "-"


def clock_times(starts: Sequence[datetime.datetime]) -> list[str]:
    """As "14:30". A time that comes twice, as the clocks go back, also has its UTC offset."""
    counts = Counter(f"{start:%H:%M}" for start in starts)
    return [
        f"{start:%H:%M %z}".strip() if counts[f"{start:%H:%M}"] > 1 else f"{start:%H:%M}"
        for start in starts
    ]


def _decimals(value: float, significant: int) -> int:
    return significant - 1 - math.floor(math.log10(abs(float(f"{value:.{significant}g}"))))


def _known(value: Any) -> bool:
    return not pd.isna(value) and math.isfinite(value)
