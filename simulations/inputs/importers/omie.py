"""A case of one price zone, from the curves that the Iberian exchange OMIE publishes."""

import re
import warnings
from collections.abc import Callable, Iterable
from itertools import pairwise
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from derbid.grid import limits
from derbid.grid.validation import InputError, bad_input, listing
from derbid.simulations.inputs.findings import Findings
from derbid.simulations.inputs.schema import write_case
from derbid.simulations.inputs.tables import times
from derbid.simulations.inputs.tables.stamps import read_counts
from derbid.simulations.inputs.tables.table import Table, read_tables

ZONES = ("ES", "PT")
_CLOCK = "Europe/Madrid"
_PERIOD = ("Hora", "Periodo")
_SIZE = ("Energía Compra/Venta", "Energia Compra/Venta", "Potencia Compra/Venta")
_DATE, _ZONE, _SIDE = "Fecha", "Pais", "Tipo Oferta"
_PRICE, _STATE = "Precio Compra/Venta", "Ofertada (O)/Casada (C)"
_KIND = ("Tipología de Oferta", "Tipologia de Oferta")
_SIMPLE, _FLOWS = ("S", ""), ("IMP", "EXP")
_ROUNDING_MW = 0.05
# Files do not state their unit. The early ones are in cents per kWh, under a cap of 18.03.
_CAP_IN_CENTS, _LAST_YEAR_IN_CENTS = 18.03, 2010

_ALL_STEPS = """\
# Every step can be taken alone here. The real auction drops offers whose complex conditions fail,
# and trades with France, so its price differs from the one at which these curves cross.
"""
_AS_MATCHED = """\
# Where a file marks them, complex offers and flows over the borders count only as far as OMIE
# matched them. Your units' bids do not change which complex offers are accepted.
"""
_CASE = """\
# The day-ahead curves that were offered at OMIE. Their data remain OMIE's.
#
{method}format = 1
name = "omie"
currency = "EUR"
period_hours = {hours}
profiles = {{ file = "profiles.csv", timezone = "{clock}" }}

[market]
offers = "offers.csv"
energy_price_cap = {cap}  # the highest price that was offered
energy_price_floor = {floor}

# A made-up battery. Put your own units in its place.
[[ess]]
name = "battery"
charge_max_mw = 100
discharge_max_mw = 100
energy_max_mwh = 200
charge_efficiency = 0.92
discharge_efficiency = 0.92
"""


def import_omie(
    files: str | PathLike[str] | Iterable[str | PathLike[str]],
    directory: str | PathLike[str],
    *,
    zone: str = "ES",
    warn: Callable[[str], None] = warnings.warn,
) -> Path:
    """Write `directory/case.toml` and its files, and return that path.

    Periods may be hours or quarters. Files up to 2010 with no price above 18.03 are read as cents
    per kWh. Complex offers and flows, which the column "Tipología de Oferta" marks, count only as
    far as OMIE matched them. A flow, or an offer matched in spite of its price, takes any price.

    Args:
        files: OMIE's aggregate day-ahead curves, each for an hour or a day, or archives of them.
        directory: Where the case goes.
        zone: "ES" or "PT", for the periods in which Spain and Portugal have curves of their own.
        warn: Takes each note on how the files were read.

    Raises:
        InputError: A file is faulty, or one to be written exists already. Nothing is written.
    """
    paths = [Path(file) for file in ([files] if isinstance(files, str | PathLike) else files)]
    if not paths:
        raise bad_input("", "files", "there are none", "Give at least one file of curves")
    if folder := next(filter(Path.is_dir, paths), None):
        fix = f"Name the files of curves in it, as with {folder / '*'} in a shell"
        raise bad_input(folder, "", "it is a folder", fix)
    if zone not in ZONES:
        raise bad_input("", "zone", f"{zone!r} is unknown", f"Give {' or '.join(ZONES)}")
    findings = Findings()
    # That they are in Latin-1 needs no note.
    names, reading = [*_PERIOD, *_SIZE, *_KIND, _DATE, _ZONE, _SIDE, _PRICE, _STATE], Findings()
    tables = (table for path in paths for table in read_tables(path, "", names, reading))
    sources, curves = [], []
    for table in tables:
        sources.append(table.source)
        curves.append(_read_curves(table, zone, findings))
    findings.warnings += [note for note in reading.warnings if "left out" in note]
    steps = pd.concat([c.assign(file=n) for n, c in enumerate(curves)]).sort_values(
        "start", kind="stable"
    )
    _check_periods(steps, sources)
    prices = steps["energy_price"][np.isfinite(steps["energy_price"])]
    floor, cap = min(0.0, prices.min()), max(1.0, prices.max())
    steps["energy_price"] = steps["energy_price"].clip(floor, cap)

    hours = float(steps["hours"].iloc[0])
    periods = steps.drop_duplicates("start")
    quarters = [f"H{(n + 3) // 4}Q{(n - 1) % 4 + 1}" for n in periods["period"]]
    calendar = {"hour": periods["period"]} if hours == 1 else {"period": quarters}
    written = {start: start.isoformat(timespec="minutes") for start in periods["start"]}
    offers = steps.assign(time=steps["start"].map(written))[
        ["time", "side", "p_max_mw", "energy_price"]
    ]
    method = _AS_MATCHED if steps["marked"].any() else _ALL_STEPS
    texts = {
        "case.toml": _CASE.format(hours=hours, clock=_CLOCK, cap=cap, floor=floor, method=method),
        "profiles.csv": pd.DataFrame(
            {"date": periods["date"].to_numpy()} | {k: list(v) for k, v in calendar.items()}
        ).to_csv(index=False),
        "offers.csv": offers.to_csv(index=False),
    }
    path = write_case(directory, {name: text.encode() for name, text in texts.items()})
    for warning in findings.warnings:
        warn(warning)
    return path


def _read_curves(table: Table, zone: str, findings: Findings) -> pd.DataFrame:
    """The steps that make the price, in MW and EUR/MWh."""
    path = table.source
    period, size = (next(filter(table.has, known), known[0]) for known in (_PERIOD, _SIZE))
    matched = np.array(_codes(table, _STATE, "O", "C")) == "C"
    if matched.all():
        raise bad_input(path, f"column {_STATE}", "no step is offered", "Give the whole file")
    column = next(filter(table.has, _KIND), None)
    kinds = np.char.upper(table.texts(column) if column else [""] * len(matched))
    marked = not np.isin(kinds, _SIMPLE).all()
    if marked and not matched.any():
        findings.warn(path, "it has no matched steps, so complex offers count as simple ones")
        marked = False
    if not marked:  # The matched steps only repeat the offered ones.
        table = table.only(np.flatnonzero(~matched).tolist())
        matched, kinds = matched[~matched], kinds[~matched]
    numbers = read_counts(table, period)
    quarterly = numbers.max() > 25 or bool(re.search("q", table.texts(period)[0], re.IGNORECASE))
    hours = 0.25 if quarterly else 1.0
    dates = times.read_dated(table, _DATE, "dmy", findings).dates
    steps = pd.DataFrame(
        {
            "date": pd.to_datetime(dates, unit="s"),
            "period": numbers,
            "hours": hours,
            "zone": _codes(table, _ZONE, "MI", *ZONES),
            "side": ["sell" if code == "V" else "buy" for code in _codes(table, _SIDE, "V", "C")],
            "p_max_mw": table.numbers(size),
            "energy_price": table.numbers(_PRICE),
            "matched": matched,
            "kind": kinds,
            "marked": marked,
        }
    )
    steps["start"] = steps["date"].dt.tz_localize(_CLOCK) + pd.to_timedelta(
        (numbers - 1) * hours, "h"
    )
    if (beyond := steps["start"].dt.tz_localize(None).dt.normalize() != steps["date"]).any():
        at = int(beyond.argmax())
        fault = f"{steps['date'][at].date()} has no period {numbers[at]}"
        raise InputError(table.problem(at, period, fault, "Give the file as OMIE publishes it"))
    if not size.startswith("Potencia"):
        steps["p_max_mw"] /= hours
    if (
        steps["date"].max().year <= _LAST_YEAR_IN_CENTS
        and steps["energy_price"].max() <= _CAP_IN_CENTS
    ):
        steps["energy_price"] = (10 * steps["energy_price"]).round(6)
        findings.warn(path, "its prices are read as cents per kWh, and written as EUR/MWh")
    steps = _of_zone(steps, zone, path, findings)
    return _as_matched(steps, path) if marked else steps


def _as_matched(steps: pd.DataFrame, path: str) -> pd.DataFrame:
    """The simple steps that were offered, and what was matched of all others.

    A flow, and a block that was matched in spite of its price, are then taken at any price, which
    is an infinite one here.
    """
    kept = []
    for (_, side), curve in steps.groupby(["start", "side"]):
        sign = 1 if side == "sell" else -1
        simple, merit = curve["kind"].isin(_SIMPLE), sign * curve["energy_price"]
        offered = curve.loc[merit[simple & ~curve["matched"]].sort_values(kind="stable").index]
        taken_mw = curve["p_max_mw"][simple & curve["matched"]].sum()
        left = offered.index[offered["p_max_mw"].cumsum() > taken_mw + _ROUNDING_MW]
        beyond_price = merit > (merit[left[0]] if len(left) else np.inf)
        fixed = beyond_price | curve["kind"].str.startswith(_FLOWS)
        priced = curve.assign(energy_price=curve["energy_price"].mask(fixed, -sign * np.inf))
        kept += [offered, priced[~simple & curve["matched"]]]
    if (found := pd.concat(kept)).empty:
        raise bad_input(path, f"column {_KIND[0]}", "no step is simple", "Give the whole file")
    return found


def _of_zone(steps: pd.DataFrame, zone: str, path: str, findings: Findings) -> pd.DataFrame:
    """The joint curves of Spain and Portugal, and the zone's own where there are none."""
    joint = steps["zone"] == "MI"
    split = ~steps["start"].isin(steps["start"][joint])
    if split.any():
        periods = listing(steps["period"][split].unique())
        findings.warn(path, f"the market is split in periods {periods}, where {zone} is taken")
    kept = steps[joint | (split & (steps["zone"] == zone))]
    if kept.empty:
        raise bad_input(path, f"column {_ZONE}", f"no curve is for {zone}", "Choose the other zone")
    return kept


def _codes(table: Table, column: str, *known: str) -> list[str]:
    codes = [text.upper() for text in table.texts(column)]
    for code in dict.fromkeys(codes):
        if code not in known:
            fault, fix = f"{code[:40]!r} is unknown", f"Give {' or '.join(known)}"
            raise InputError(table.problem(codes.index(code), column, fault, fix))
    return codes


def _check_periods(steps: pd.DataFrame, paths: list[str]) -> None:
    periods = steps.drop_duplicates(["start", "file"])
    if len(steps) > limits.TABLE_ROWS:
        fault = f"they hold {len(steps):,} steps, over the limit of {limits.TABLE_ROWS:,}"
        raise bad_input("", "files", fault, "Make a case of fewer days")
    for before, after in pairwise(periods.to_dict("records")):
        file, other, start = paths[after["file"]], paths[before["file"]], after["start"]
        if after["hours"] != before["hours"]:
            fault = f"its periods are not as long as those of {other}"
            raise bad_input(file, "", fault, "Make one case of hours and one of quarters")
        if start == before["start"]:
            raise bad_input(file, "", f"{other} holds {start} too", "Give each period once")
        if after["date"] == before["date"] and after["period"] > before["period"] + 1:
            fault = f"period {before['period'] + 1} of {start.date()} is missing"
            raise bad_input(file, "", fault, "Add its file")
