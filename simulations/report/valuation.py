"""What a run says a fleet is worth: what was valued, on what knowledge, and its yardsticks."""

import math
from collections.abc import Iterator

import pandas as pd

from derbid.simulations.report.data import Shown, nothing_to_draw, total
from derbid.simulations.report.wording import Summary
from derbid.simulations.terms import counted, kind_name, number, size

_A_YEAR = 0.995  # any 365 days, of a leap year too
_FORESIGHT = {
    "the day's own prices": "each day's own prices as it bid, which is perfect foresight of them",
    "the day's own market": "each day's own demand and other offers as it bid",
    "a forecast": "only a forecast as it bid",
    "yesterday's prices": "only yesterday's prices as it bid",
    "past days": "only past days as it bid",
}


def has_facts(run: Shown) -> bool:
    """Whether its summary says what was valued. Those of releases before 0.3 do not."""
    return "fleet" in run.summary and "years" in run.summary


def fleet(summary: Summary, owner: str = "") -> str:
    """As "Storage (10 MW, 20 MWh) and solar PV (20 MW)". Units are summed by kind."""
    entries = pd.DataFrame(summary["fleet"]).reindex(
        columns=["kind", "units", "power_mw", "energy_max_mwh"]
    )
    kinds: list[str] = []
    for kind, (units, mw, mwh) in entries.groupby("kind", sort=False).sum().iterrows():
        sizes = [f"{units:,.0f} units"] * (units > 1)
        sizes += [f"{size(x)} {unit}" for x, unit in ((mw, "MW"), (mwh, "MWh")) if x]
        name = kind_name(str(kind))
        name = name[:1].lower() + name[1:] if kinds else name
        kinds.append(f"{name} ({', '.join(sizes)})" if sizes else name)
    limits = [
        f"{side} limited by the profile {limit}"
        if isinstance(limit, str)
        else f"{side} limited to {size(limit)} MW"
        for side, limit in connection_limits(summary).items()
    ]
    return in_a_row(kinds) + owner + (f", with {in_a_row(limits)}" if limits else "")


def connection_limits(summary: Summary) -> dict[str, float | str]:
    """For "export" and "import", where they are limited, the MW or the name of a profile."""
    site = summary.get("connection") or {}
    limits = {side: site.get(f"{side}_max_mw") for side in ("export", "import")}
    return {side: limit for side, limit in limits.items() if limit is not None}


def prices(run: Shown) -> str:
    market = {
        "prices": "on given prices, which the bids do not move",
        "zone": "in a price zone, whose prices the bids can move",
    }.get(run.market_kind, "in a transmission network, whose prices the bids can move")
    return market + ", and as the days turned out" * bool(run.summary.get("on_actual_data"))


def knowledge(run: Shown) -> Iterator[str]:
    """Sentences on what the strategies knew, and on how the days hang together."""
    summary, knowers = run.summary, dict[str, list[str]]()
    for name, knew in _knew(run).items():
        knowers.setdefault(knew, []).append(f"“{name}”")
    for knew, names in knowers.items():
        said = _FORESIGHT.get(knew, knew)
        if len(names) == 1:
            yield f"The strategy {names[0]} knew {said}."
        else:
            yield f"The strategies {in_a_row(names)} knew {said.replace('as it', 'as they')}."
    if not run.has_many_days:
        return
    if not summary.get("carry", True):
        yield "Each day started afresh."
    elif ahead := summary.get("lookahead_days"):
        later = "day" if ahead == 1 else f"{ahead} days"
        yield f"Each day was planned with the next {later}, so it has no bound or gap of its own."


def per_mw_year(summary: Summary, profit: float) -> float:
    """For each MW of all units' ratings."""
    mw_years = power_mw(summary) * summary["years"]
    return profit / mw_years if mw_years else math.nan


def power_mw(summary: Summary) -> float:
    return math.fsum(entry["power_mw"] for entry in summary["fleet"])


def scaling(run: Shown) -> str:
    """How a figure for a year comes from a run that is shorter; else nothing."""
    days = counted(run.summary.get("days") or run.played["day"].nunique(), "day")
    return f"scaled up from {days}" if run.summary["years"] < _A_YEAR else ""


def cycles(run: Shown, days: pd.DataFrame) -> float:
    """NaN without storage, or if a day has no result."""
    stores = any(entry["kind"] == "ess" for entry in run.summary["fleet"])
    counts = "cycles" in days and (stores or days["cycles"].any())
    return total(days["cycles"]) if counts else math.nan


def cycle_budget(summary: Summary) -> float | None:
    """That of the whole run, as a mean by usable energy, if all storage has one."""
    stores = [entry for entry in summary.get("fleet", ()) if entry["kind"] == "ess"]
    usable = [entry.get("energy_max_mwh", 0) - entry.get("energy_min_mwh", 0) for entry in stores]
    if not sum(usable) or not all("cycle_budget" in entry for entry in stores):
        return None
    drawn = sum(mwh * entry["cycle_budget"] for mwh, entry in zip(usable, stores, strict=True))
    return float(drawn / sum(usable))


def foresight_share(summary: Summary, profit: float) -> str:
    """It is rounded down, so that 100% is all of it. Without a share, it is empty."""
    most = summary.get("perfect_foresight")
    if most is None or most <= 0 or math.isnan(profit):
        return ""
    share = f"{math.floor(1000 * profit / most + 1e-4) / 10:.1f}%"
    is_optimum = summary.get("perfect_foresight_is") == "optimum"
    return share if is_optimum or profit < 0 else f"at least {share}"


def foresight(summary: Summary) -> str:
    most = number(summary["perfect_foresight"])
    return most if summary.get("perfect_foresight_is") == "optimum" else f"at most {most}"


def table(run: Shown) -> pd.DataFrame:
    """A column for each strategy, with its profit against each yardstick that the run has."""
    if not (has_facts(run) and run.has_many_days):
        raise nothing_to_draw("only a run of days values a fleet")
    summary, columns = run.summary, {}
    yearly = ", ".join(filter(None, ["Per MW and year", scaling(run)]))
    for name, days in run.played.groupby("strategy", sort=False):
        profit = total(days["profit"])
        columns[name] = {
            "Profit": number(profit),
            yearly: number(per_mw_year(summary, profit)),
            "Cycles": number(cycles(run, days), 1),
            "Share of perfect foresight": foresight_share(summary, profit) or "-",
        }
    said = pd.DataFrame(columns)
    return said[(said != "-").any(axis=1) | (said.index == "Profit")].rename_axis(run.currency)


def _knew(run: Shown) -> dict[str, str]:
    knew = run.summary.get("knew") or {}
    by_name = {run.summary["strategy"]: knew} if isinstance(knew, str) else knew
    return {run.label(name): str(each) for name, each in by_name.items()}


def in_a_row(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
