"""What a run's summary says was valued, and on what knowledge."""

import math
from collections.abc import Sequence
from typing import Any

import attrs

from derbid.agents import ESS, PriceTaker, Strategy, Unit
from derbid.market import Day, PastDays
from derbid.simulations.case import Case
from derbid.simulations.runs.periods import grouped

YESTERDAY = "yesterday's prices"

_POWER = ("capacity_mw", "p_max_mw", "charge_max_mw", "discharge_max_mw")
_RATINGS = (*_POWER, "energy_min_mwh", "energy_max_mwh")


def run_facts(case: Case, days: Sequence[Day]) -> dict[str, Any]:
    """Entries for the summary of these days of one aggregator."""
    years = math.fsum(day.years for day in days)
    return {
        "fleet": [_entry(n, units, years) for n, units in grouped(case.aggregator.units).items()],
        "connection": attrs.asdict(case.connection),
        "period_hours": days[0].period_hours,
        "years": years,
        "lookahead_days": case.horizon.lookahead_days,
        "carry": case.horizon.carry,
        "on_actual_data": bool(case.actual),
    }


def knew(case: Case) -> str:
    """What the strategy that plays the case knows of the prices as it bids."""
    strategy, given = case.aggregator, set(case.iso.price_profiles.values())
    if isinstance(strategy, PriceTaker):
        if type(strategy).expected_prices is not PriceTaker.expected_prices:
            return "a forecast"
        if strategy.forecast == "yesterday":
            return YESTERDAY
        named = {product: f"{product}_price" for product in case.iso.products}
        same = strategy.forecast == "profiles" and named == case.iso.price_profiles
        if strategy.forecast != "market" and not same:
            return "a forecast"
    if isinstance(strategy, Strategy) and strategy.uses_realisations and case.uncertainty:
        return "past days" if isinstance(case.uncertainty, PastDays) else "a forecast"
    revised = any(not given or given & set(each.profiles.columns) for each in case.actual)
    if revised:
        return "a forecast"
    return "the day's own prices" if given else "the day's own market"


def _entry(name: str, units: Sequence[Unit], years: float) -> dict[str, Any]:
    def rating(unit: Unit, key: str) -> float | None:
        value = getattr(unit, key, None)
        return float(value) if isinstance(value, int | float) and math.isfinite(value) else None

    entry: dict[str, Any] = {"name": name, "kind": units[0].kind, "units": len(units)}
    for key in _RATINGS:
        if known := [x for unit in units if (x := rating(unit, key)) is not None]:
            entry[key] = math.fsum(known)
    entry["power_mw"] = math.fsum(max(rating(u, key) or 0.0 for key in _POWER) for u in units)
    stores = [unit for unit in units if isinstance(unit, ESS)]
    if stores and all(unit.max_cycles_per_year is not None for unit in stores):
        sizes = [unit.energy_max_mwh - unit.energy_min_mwh for unit in stores]
        drawn = sum(x * (u.max_cycles_per_year or 0.0) for u, x in zip(stores, sizes, strict=True))
        entry["cycle_budget"] = years * drawn / (sum(sizes) or 1.0)
    return entry
