"""A case from the RTS-GMLC test system, with the bundled 18-bus feeder attached."""

import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path

import attrs
import pandas as pd

from derbid.agents.agent import unknown_bus
from derbid.grid import read_matpower
from derbid.grid.errors import Problem, bad_input, refuse
from derbid.simulations.importers.rts_network import network_text, read_buses
from derbid.simulations.importers.rts_offers import Fleet
from derbid.simulations.importers.rts_tables import RtsTables
from derbid.simulations.inputs import BUNDLED_CASES
from derbid.simulations.inputs.findings import Findings
from derbid.simulations.results.tables import write_table

DEFAULT_BUS = 118

_FILES = ("network.m", "feeder18.m", "offers.csv", "profiles.csv", "NOTICE.md", "case.toml")
_FEEDER_CASE = BUNDLED_CASES["ieee30-voltage"]
_CNY_PER_DOLLAR = 7.0
_PRICE_CAP = 1000.0
_HEAD = """\
# Made from RTS-GMLC, by DOE/NREL/Alliance. Keep its data-use notice with every copy.
# Assumptions, in full in derbid's docs/rts-gmlc.md:
# - No unit commitment: thermal units offer from zero, at incremental heat rate times fuel price.
# - They offer ten minutes of their ramp rate as reserve, at a quarter of that price; nuclear none.
# - Wind, PV and hydro offer their hourly output for nothing, and no reserve.
# - Spinning, regulation and flexibility reserves are added up, for the whole system.
# - The HVDC link, the CSP plant and the storage unit are left out.
# - The feeder and its units are those of ieee30-voltage, at {rate:g} CNY to the dollar.
format = 1
name = "rts-gmlc"
currency = "USD"
period_hours = 1.0
profiles = "profiles.csv"

[market]
network = "network.m"
offers = "offers.csv"
load_profile = {{ {areas} }}
up_requirement = "up_mw"
down_requirement = "down_mw"
energy_price_cap = {cap}
energy_price_floor = -150.0
reserve_price_cap = 500.0
curtailment_penalty = 15.0

"""
_NO_NOTICE = """\
These files are derived from RTS-GMLC, by DOE/NREL/Alliance. Its data-use notice, which is in that
repository's README.md, must go with every copy. Add it here before you pass them on.
"""


def import_rts_gmlc(
    source: str | PathLike[str],
    directory: str | PathLike[str],
    *,
    bus: int = DEFAULT_BUS,
    warn: Callable[[str], None] = warnings.warn,
) -> Path:
    """Write `directory/case.toml` and its files, and return that path. The feeder is at `bus`.

    Raises:
        InputError: A table is faulty, or one of the files exists already. Nothing is written.
    """
    directory, tables = Path(directory), RtsTables(Path(source), Findings())
    refuse(
        Problem(file=str(path), field="", fault="it exists already", fix="Choose a new folder")
        for path in (directory / name for name in _FILES)
        if os.path.lexists(path)
    )
    try:
        directory.parent.mkdir(parents=True, exist_ok=True)
        near = directory if directory.is_dir() else directory.parent
        with tempfile.TemporaryDirectory(dir=near, prefix=".derbid-") as stage:
            _write(tables, Path(stage), bus)
            directory.mkdir(exist_ok=True)
            for name in _FILES:
                Path(stage, name).rename(directory / name)
    except OSError as error:
        fault = f"it cannot be written ({error.strerror})"
        raise bad_input(directory, "", fault, "Choose another folder") from error
    for warning in tables.findings.warnings:
        warn(warning)
    return directory / "case.toml"


def _write(tables: RtsTables, folder: Path, bus: int) -> None:
    buses = read_buses(tables)
    (folder / "network.m").write_text(network_text(tables, buses), encoding="utf-8")
    network = attrs.evolve(read_matpower(folder / "network.m"), source="bus.csv")
    refuse(unknown_bus("--bus", bus, network))
    rated = buses.groupby("area")["Pd"].sum()
    rated = rated[rated > 0]
    if (area := buses["area"][bus]) not in rated:
        raise bad_input("", "--bus", f"area {area} has no load to follow", "Name another bus")
    load = tables.hourly("DAY_AHEAD_regional_Load.csv", list(map(str, rated.index)), None)
    profiles = {f"load_{each}": load[str(each)] / rated[each] for each in rated.index}
    profiles["feeder_load"] = profiles[f"load_{area}"]
    profiles |= _requirements(tables, rated.index, load.index)

    fleet = Fleet(tables, buses)
    hourly = list(fleet.hourly_offers(load.index))
    solar = [(offer.p_max_mw, share) for kind, offer, share in hourly if kind == "pv"]
    if not solar:
        fault = "no unit is PV, whose output the feeder's PV follows"
        raise bad_input(tables.find("gen.csv"), "column Unit Type", fault, "Add one")
    profiles["solar"] = pd.concat([mw * share for mw, share in solar], axis=1).sum(axis=1)
    profiles["solar"] = (profiles["solar"] / sum(mw for mw, _ in solar)).clip(upper=1.0)
    profiles |= {offer.name: share for _, offer, share in hourly}
    offers = [*fleet.thermal_offers(_PRICE_CAP), *(offer for _, offer, _ in hourly)]

    table = pd.DataFrame(profiles).round(9)
    table.insert(0, "time", pd.DatetimeIndex(load.index).strftime("%Y-%m-%dT%H:%M"))
    write_table(table, folder / "profiles.csv")
    write_table(pd.DataFrame(map(attrs.asdict, offers)).round(9), folder / "offers.csv")
    shutil.copyfile(_FEEDER_CASE.with_name("feeder18.m"), folder / "feeder18.m")
    (folder / "case.toml").write_text(_case_text(rated.index, bus), encoding="utf-8")
    (folder / "NOTICE.md").write_bytes(_notice(tables))


def _requirements(
    tables: RtsTables, areas: pd.Index, hours: pd.Index
) -> dict[str, "pd.Series[float]"]:
    up, down = (
        tables.daily(f"DAY_AHEAD_regional_Reg_{way}.csv", hours)
        + tables.daily(f"DAY_AHEAD_regional_Flex_{way}.csv", hours)
        for way in ("Up", "Down")
    )
    for name in (f"Spin_Up_R{area}" for area in areas):
        up = up + tables.hourly(f"DAY_AHEAD_regional_{name}.csv", [name], hours)[name]
    return {"up_mw": up, "down_mw": down}


def _case_text(areas: pd.Index, bus: int) -> str:
    """The head, then the bundled case from its feeder on, with each cost in dollars."""
    bundled = _FEEDER_CASE.read_text(encoding="utf-8")
    feeder = re.sub(
        r"connects_at = \d+", f"connects_at = {bus}", bundled[bundled.index("[feeder]") :]
    )

    def in_dollars(line: re.Match[str]) -> str:
        return re.sub(r"[\d.]+", lambda cny: f"{float(cny[0]) / _CNY_PER_DOLLAR:.4f}", line[0])

    profiles = ", ".join(f'{area} = "load_{area}"' for area in areas)
    head = _HEAD.format(areas=profiles, rate=_CNY_PER_DOLLAR, cap=_PRICE_CAP)
    return head + re.sub(r"_cost = .*", in_dollars, feeder)


def _notice(tables: RtsTables) -> bytes:
    """The data's terms ask for their notice in every copy. Upstream, it ends the README."""
    for folder in (tables.source, tables.source.absolute().parent):
        for path in (folder / "NOTICE.md", folder / "README.md"):
            text = path.read_bytes() if path.is_file() else b""
            if (start := text.find(b"DATA USE DISCLAIMER AGREEMENT")) >= 0:
                return b"# " + text[start:]
    tables.findings.warn(tables.source, "its data-use notice was not found; add it to NOTICE.md")
    return _NO_NOTICE.encode()
