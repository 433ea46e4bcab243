"""Checking what a market's folder says of an equilibrium."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from derbid.agents.per_unit import Base
from derbid.simulations.audit.copies import value_faults
from derbid.simulations.results.files import (
    NUMBER,
    SUMMARY,
    as_number,
    read_cells,
    require_keys,
)
from derbid.simulations.results.saved import SavedResult
from derbid.simulations.runs.diagonalisation import (
    CRAWLING,
    CYCLING,
    INTERRUPTED,
    NO_MONEY,
    SETTLED,
    TIME_LIMIT,
    UNPROVEN,
    scales,
)
from derbid.simulations.verification import Failure

_STATUSES = (SETTLED, CYCLING, CRAWLING, UNPROVEN, TIME_LIMIT, INTERRUPTED)


def regret_failures(
    folder: Path, summary: Mapping[str, Any], days: Mapping[str, SavedResult], bases: Iterable[Base]
) -> Iterator[Failure]:
    """Whose regret bound is beyond the tolerance on a day that is said to be settled."""
    if summary.get("status") != SETTLED:
        return
    require_keys(summary, {"tolerance": NUMBER}, folder / SUMMARY)
    scale = scales({name: saved.summary["profit"] for name, saved in days.items()})
    noise = NO_MONEY * max(base.money for base in bases)
    for name, saved in days.items():
        bound, most = saved.summary.get("regret_bound"), summary["tolerance"] * scale[name]
        if bound is None or not bound <= most + noise:
            fault = f"the regret bound of {name} is {bound}, but an equilibrium allows {most:.6g}"
            yield Failure(check="market", message=fault)


def equilibrium_faults(
    folder: Path, summary: Mapping[str, Any], conduct: Mapping[str, Mapping[str, float]], days: int
) -> Iterator[str]:
    """The `conduct` has the market's figures for each of the `days` that all have played."""
    if not summary.keys() & {"status", "settled", "tolerance"}:
        return
    status, path = summary.get("status"), folder / "conduct.csv"
    if status not in _STATUSES:
        yield f"status is given as {status}, which no search ends with"
    if len(conduct) < days:
        yield "a day has no result, so the status does not hold"
    yield from value_faults("settled", summary.get("settled"), status == SETTLED)
    if "conduct.csv" not in summary.get("files", ()):
        return
    rows = read_cells(path, ["day", "conduct", *next(iter(conduct.values()), ())])
    own = rows[~rows["conduct"].isin(["competition", "cartel"])]
    if sorted(own["day"]) != sorted(set(rows["day"]) & conduct.keys()) or own.empty:
        yield "conduct.csv does not have one row for the bids of each day"
        return
    for row in own.to_dict("records"):
        if row["conduct"] not in (SETTLED, *["these bids"] * (status != SETTLED)):
            yield f"conduct.csv calls the bids {row['conduct']!r}, but the status is {status}"
        for key, value in conduct[row["day"]].items():
            yield from value_faults(f"conduct.csv: {key}", as_number(row[key]), value)
