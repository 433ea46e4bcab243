"""A case from the RTS-GMLC test system, with the bundled 18-bus feeder attached."""

import datetime
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from os import PathLike
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from derbid.agents.agent import unknown_bus
from derbid.grid import read_matpower
from derbid.grid.validation import InputError, Problem, bad_input, listing, refuse
from derbid.market import Offer
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.schema import BUNDLED_CASES
from derbid.simulations.inputs.tables.table import Table, read_table
from derbid.simulations.results.files import write_table

_DATE = ("Year", "Month", "Day")
_HOURS = range(1, 25)
_OWN_FOLDERS = {"sourcedata", "timeseries_data_files"}


class RtsTables:
    """Finds files by name, in the repository's layout or all in one folder."""

    def __init__(self, source: Path, findings: Findings) -> None:
        if not source.is_dir():
            raise bad_input(source, "SOURCE", "this is no folder", "Name a copy of RTS-GMLC")
        self.source = source
        self.findings = findings
        self._paths: dict[str, list[Path]] = {}
        for folder, _, names in os.walk(source):
            for name in names:
                self._paths.setdefault(name.casefold(), []).append(Path(folder, name))

    def find(self, name: str) -> Path:
        found = sorted(self._paths.get(name.casefold(), []))
        # The repository repeats some names among its exports for other tools.
        found = [path for path in found if self._is_original(path)] or found
        if not found:
            fix = "Name the folder RTS_Data, or one that holds all its tables"
            raise bad_input(self.source, name, "there is no such file in it", fix)
        if len(found) > 1:
            raise bad_input(self.source, name, f"there are several: {listing(found)}", "Keep one")
        return found[0]

    def table(self, name: str, columns: Collection[str]) -> Table:
        return read_table(self.find(name), name, columns, self.findings)

    def hourly(self, name: str, columns: Sequence[str], hours: pd.Index | None) -> pd.DataFrame:
        """A series with a row for each hour, by the hour's start. It must cover `hours`."""
        table = self.table(name, [*_DATE, "Period", *columns])
        periods = table.whole_numbers("Period")
        for position, period in enumerate(periods):
            if period not in _HOURS:
                fault, fix = f"{period} is no hour of a day", "Give day-ahead hours, from 1 to 24"
                raise InputError(table.problem(position, "Period", fault, fix))
        starts = _dates(table) + pd.to_timedelta(periods, "h") - pd.Timedelta(hours=1)
        return _covering(
            table, pd.DataFrame({c: amounts(table, c) for c in columns}, starts), hours
        )

    def real_time(self, name: str, columns: Sequence[str], hours: pd.Index) -> pd.DataFrame | None:
        """A series averaged to hours, if there is such a file. Upstream, periods are 5 minutes."""
        if name.casefold() not in self._paths:
            return None
        table = self.table(name, [*_DATE, "Period", *columns])
        periods = table.whole_numbers("Period")
        if min(periods) < 1 or max(periods) % len(_HOURS):
            fault = f"they run from {min(periods)} to {max(periods)}, which does not fill the hours"
            raise bad_input(table.source, "column Period", fault, "Count 24 or 288 a day, from 1")
        step = pd.Timedelta(hours=1) / (each := max(periods) // len(_HOURS))
        starts = _dates(table) + step * (pd.Index(periods) - 1)
        series = pd.DataFrame({column: amounts(table, column) for column in columns}, starts)
        by_hour = series.groupby(starts.floor("h"))
        whole = (by_hour.size() == each) & (
            starts.to_series().groupby(starts.floor("h")).nunique() == each
        )
        return _covering(table, by_hour.mean()[whole], hours)

    def daily(self, name: str, hours: pd.Index) -> "pd.Series[float]":
        """A series with a row for each day and a column for each hour."""
        table = self.table(name, [*_DATE, *map(str, _HOURS)])
        dates = _dates(table)
        by_hour = (
            pd.DataFrame({"mw": amounts(table, str(hour))}, dates + pd.Timedelta(hours=hour - 1))
            for hour in _HOURS
        )
        return _covering(table, pd.concat(by_hour), hours)["mw"]

    def _is_original(self, path: Path) -> bool:
        folders = {part.casefold() for part in path.relative_to(self.source).parts[:-1]}
        return not folders or bool(folders & _OWN_FOLDERS and "formatteddata" not in folders)


def amounts(table: Table, column: str) -> list[float]:
    """A column of numbers that cannot be negative."""
    numbers = table.numbers(column)
    refuse(
        first_few(
            table.problem(position, column, f"{number:g} is negative", "Give zero or more")
            for position, number in enumerate(numbers)
            if number < 0
        )
    )
    return numbers


def _dates(table: Table) -> pd.DatetimeIndex:
    dates = []
    for position, (year, month, day) in enumerate(
        zip(*map(table.whole_numbers, _DATE), strict=True)
    ):
        try:
            dates.append(datetime.date(year, month, day))
        except (ValueError, OverflowError):
            fault, fix = f"{year}-{month}-{day} is no date", "Correct its Year, Month and Day"
            raise InputError(table.problem(position, "Day", fault, fix)) from None
    return pd.DatetimeIndex(dates)


def _covering(table: Table, series: pd.DataFrame, hours: pd.Index | None) -> pd.DataFrame:
    """The rows for `hours`, which by default are all those of the days that the series has."""
    if hours is None:
        days = pd.DatetimeIndex(series.index).normalize().unique().sort_values()
        hours = pd.Index([day + pd.Timedelta(hours=hour - 1) for day in days for hour in _HOURS])
    for fault, times in (
        ("is there twice", series.index[series.index.duplicated()]),
        ("is missing", hours[~hours.isin(series.index)]),
    ):
        if len(times):
            place = f"{times[0]:%Y-%m-%d}, period {times[0].hour + 1}"
            raise bad_input(table.source, place, f"it {fault}", "Give each hour of the load once")
    return series.loc[hours]


_BUS_TYPES = {"pq": 1, "pv": 2, "ref": 3}
_BUS_NUMBERS = ("MW Load", "MVAR Load", "MW Shunt G", "MVAR Shunt B", "BaseKV")


def read_buses(tables: RtsTables) -> pd.DataFrame:
    """The columns of MATPOWER's bus table, indexed by bus."""
    table = tables.table("bus.csv", ["Bus ID", "Bus Type", "Area", *_BUS_NUMBERS])
    ids, types = table.whole_numbers("Bus ID"), [t.casefold() for t in table.texts("Bus Type")]
    refuse_repeats(table, "Bus ID", ids)
    refuse(
        first_few(
            table.problem(position, "Bus Type", f"{kind!r} is unknown", "Give PQ, PV or Ref")
            for position, kind in enumerate(types)
            if kind not in _BUS_TYPES
        )
    )
    columns = {
        "bus": ids,
        "type": [_BUS_TYPES[kind] for kind in types],
        "Pd": amounts(table, "MW Load"),
        "Qd": table.numbers("MVAR Load"),
        "Gs": table.numbers("MW Shunt G"),
        "Bs": table.numbers("MVAR Shunt B"),
        "area": table.whole_numbers("Area"),
        "Vm": 1,
        "Va": 0,
        "baseKV": amounts(table, "BaseKV"),
    }
    return pd.DataFrame(columns | {"zone": 1, "Vmax": 1.05, "Vmin": 0.95}, ids)


def network_text(tables: RtsTables, buses: pd.DataFrame) -> str:
    """The file, without generators: offers.csv stands for them."""
    table = tables.table("branch.csv", ["From Bus", "To Bus", "R", "X", "Cont Rating", "Tr Ratio"])
    if table.has("UID"):
        table.refuse_totals("UID", "branch")
        refuse_repeats(table, "UID", table.texts("UID"))
    branches = {
        "from": known_buses(table, "From Bus", buses),
        "to": known_buses(table, "To Bus", buses),
        "r": table.numbers("R"),
        "x": table.numbers("X"),
        "b": table.numbers("B"),
        "rateA": amounts(table, "Cont Rating"),
        "rateB": 0,
        "rateC": 0,
        "ratio": amounts(table, "Tr Ratio"),
    }
    lines = pd.DataFrame(branches | {"angle": 0, "status": 1, "angmin": -360, "angmax": 360})
    return (
        "function mpc = network\n% RTS-GMLC, by DOE/NREL/Alliance, from bus.csv and branch.csv.\n"
        f"mpc.version = '2';\nmpc.baseMVA = 100;\n{_matrix('bus', buses)}\nmpc.gen = [];\n"
        f"{_matrix('branch', lines)}"
    )


def known_buses(table: Table, column: str, buses: pd.DataFrame) -> list[int]:
    numbers = table.whole_numbers(column)
    refuse(
        first_few(
            table.problem(position, column, f"bus.csv has no bus {bus}", "Name one of its buses")
            for position, bus in enumerate(numbers)
            if bus not in buses.index
        )
    )
    return numbers


def refuse_repeats(table: Table, column: str, values: list[int] | list[str]) -> None:
    refuse(
        first_few(
            table.problem(position, column, f"{values[position]!r} is repeated", "Keep one row")
            for position, again in enumerate(pd.Index(values).duplicated())
            if again
        )
    )


def _matrix(name: str, table: pd.DataFrame) -> str:
    rows = "".join("\t" + "\t".join(f"{x:.15g}" for x in row) + ";\n" for row in table.to_numpy())
    return "\n%\t" + "\t".join(table.columns) + f"\nmpc.{name} = [\n{rows}];\n"


_RESERVE_MINUTES = 10
_RESERVE_PRICE_SHARE = 0.25
_THERMAL = ("CT", "CC", "STEAM", "NUCLEAR")
_HOURLY = {"pv": ("PV",), "rtpv": ("RTPV",), "wind": ("WIND",), "hydro": ("HYDRO", "ROR")}
_LEFT_OUT = ("CSP", "STORAGE", "SYNC_COND")
_POINTS = ("Output_pct_1", "Output_pct_2", "Output_pct_3")
_RATES = ("HR_incr_1", "HR_incr_2", "HR_incr_3")
_FUEL, _RAMP, _CAPACITY = "Fuel Price $/MMBTU", "Ramp Rate MW/Min", "PMax MW"


class Fleet:
    """The table of generators."""

    def __init__(self, tables: RtsTables, buses: pd.DataFrame) -> None:
        self._tables, self._buses = tables, buses
        self._table = table = tables.table("gen.csv", ["GEN UID", "Bus ID", "Unit Type", _CAPACITY])
        self._types = [kind.upper() for kind in table.texts("Unit Type")]
        table.refuse_totals("GEN UID", "unit")
        refuse_repeats(table, "GEN UID", table.texts("GEN UID"))
        known = [*_THERMAL, *(kind for kinds in _HOURLY.values() for kind in kinds), *_LEFT_OUT]
        fix = f"Give one of {listing(known, most=len(known))}"
        refuse(
            first_few(
                table.problem(position, "Unit Type", f"{kind!r} is unknown", fix)
                for position, kind in enumerate(self._types)
                if kind not in known
            )
        )

    def thermal_offers(self, price_cap: float) -> Iterator[Offer]:
        """A block for each segment of the heat rate curve. The first reaches down to zero."""
        table = self._of(_THERMAL)
        columns = (*_POINTS, *_RATES, "HR_avg_0", _FUEL, "VOM", _RAMP, _CAPACITY)
        units = pd.DataFrame({column: amounts(table, column) for column in columns})
        names, kinds = table.texts("GEN UID"), table.texts("Unit Type")
        for at, bus in enumerate(known_buses(table, "Bus ID", self._buses)):
            unit = units.iloc[at]
            shares = np.diff(unit[list(_POINTS)].to_numpy(float), prepend=0.0)
            rates = unit[list(_RATES)].to_numpy(float)
            if (shares < 0).any() or abs(shares.sum() - 1) > 1e-6:
                fault, fix = "the points do not rise to 1", f"Give rising shares of {_CAPACITY}"
                raise InputError(table.problem(at, _POINTS[-1], fault, fix))
            if not rates.any():  # the nuclear unit has only an average
                shares, rates = np.ones(1), np.array([unit["HR_avg_0"]])
            prices = rates / 1000 * unit[_FUEL] + unit["VOM"]  # BTU/kWh is MMBTU/GWh
            if prices.max() > price_cap:
                fault = f"with its heat rate it gives {prices.max():g} $/MWh, above the price cap"
                raise InputError(table.problem(at, _FUEL, fault, "Give $/MMBTU and BTU/kWh"))
            reserve = min(_RESERVE_MINUTES * unit[_RAMP], unit[_CAPACITY])
            reserve *= kinds[at].upper() != "NUCLEAR"
            for step, (share, price) in enumerate(zip(shares, prices, strict=True), start=1):
                yield Offer(
                    name=f"{names[at]}.{step}",
                    bus=bus,
                    p_max_mw=share * unit[_CAPACITY],
                    energy_price=price,
                    up_max_mw=share * reserve,
                    up_price=_RESERVE_PRICE_SHARE * price,
                    down_max_mw=share * reserve,
                    down_price=_RESERVE_PRICE_SHARE * price,
                )

    def hourly_offers(self, hours: pd.Index) -> Iterator[tuple[str, Offer, "pd.Series[float]"]]:
        """For each kind at each bus: the kind, one offer at no cost, and its multiplier."""
        for kind, types in _HOURLY.items():
            table = self._of(types)
            if not (names := table.texts("GEN UID")):
                continue
            capacity = pd.Series(amounts(table, _CAPACITY), names)
            sites = pd.Series(known_buses(table, "Bus ID", self._buses), names)
            output = self._tables.hourly(file := f"DAY_AHEAD_{kind}.csv", names, hours)
            for name in capacity.index[output.max() > capacity * (1 + 1e-6)]:
                fault = f"{output[name].max():g} MW is above its {_CAPACITY} in gen.csv"
                raise bad_input(self._tables.find(file), f"column {name}", fault, "Correct one")
            for bus in sorted(set(sites[capacity > 0])):
                label, own = f"{kind}_{bus}", sites.index[sites == bus]
                total = float(capacity[own].sum())
                offer = Offer(name=label, bus=bus, p_max_mw=total, energy_price=0, profile=label)
                yield kind, offer, output[own].sum(axis=1) / total

    def real_time_shares(self, hours: pd.Index) -> dict[str, "pd.Series[float]"]:
        """The multipliers of `hourly_offers` as they turned out, for each kind that has a file."""
        shares = {}
        for kind, types in _HOURLY.items():
            table = self._of(types)
            names = table.texts("GEN UID")
            output = (
                self._tables.real_time(f"REAL_TIME_{kind}.csv", names, hours) if names else None
            )
            if output is None:
                continue
            capacity = pd.Series(amounts(table, _CAPACITY), names)
            sites = pd.Series(known_buses(table, "Bus ID", self._buses), names)
            for bus in sorted(set(sites[capacity > 0])):
                own = sites.index[sites == bus]
                shares[f"{kind}_{bus}"] = output[own].sum(axis=1) / capacity[own].sum()
        return shares

    def _of(self, types: Collection[str]) -> Table:
        rows = zip(self._table.rows, self._types, strict=True)
        return attrs.evolve(self._table, rows=[row for row, kind in rows if kind in types])


DEFAULT_BUS = 118

_FILES = (
    "network.m",
    "feeder18.m",
    "offers.csv",
    "profiles.csv",
    "actual.csv",
    "NOTICE.md",
    "case.toml",
)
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
_ACTUAL = """
# The real-time series, by the hour. Bids are made without them, and played days clear on them.
[actual]
profiles = "actual.csv"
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
    """Write `directory/case.toml` and its files, and return that path.

    Args:
        source: A folder that holds a copy of RTS-GMLC.
        directory: Where the case goes.
        bus: Where the feeder connects.
        warn: Takes each note on how the files were read.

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
            for path in list(Path(stage).iterdir()):
                path.rename(directory / path.name)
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
    profiles = _loads(load, rated, area) | _requirements(tables, rated.index, load.index)

    fleet = Fleet(tables, buses)
    hourly = list(fleet.hourly_offers(load.index))
    solar = {offer.name: offer.p_max_mw for kind, offer, _ in hourly if kind == "pv"}
    if not solar:
        fault = "no unit is PV, whose output the feeder's PV follows"
        raise bad_input(tables.find("gen.csv"), "column Unit Type", fault, "Add one")
    shares = {offer.name: share for _, offer, share in hourly}
    profiles |= _solar(shares, solar) | shares
    real_load = tables.real_time("REAL_TIME_regional_Load.csv", list(load.columns), load.index)
    actual = {} if real_load is None else _loads(real_load, rated, area)
    shares = fleet.real_time_shares(load.index)
    actual |= _solar(shares, solar) | shares
    offers = [*fleet.thermal_offers(_PRICE_CAP), *(offer for _, offer, _ in hourly)]

    for name, columns in (("profiles.csv", profiles), ("actual.csv", actual)):
        if columns:
            table = pd.DataFrame(columns).round(9)
            table.insert(0, "time", pd.DatetimeIndex(load.index).strftime("%Y-%m-%dT%H:%M"))
            write_table(table, folder / name)
    write_table(
        pd.DataFrame(map(attrs.asdict, offers)).drop(columns=["side", "period", "date"]).round(9),
        folder / "offers.csv",
    )
    shutil.copyfile(_FEEDER_CASE.with_name("feeder18.m"), folder / "feeder18.m")
    text = _case_text(rated.index, bus) + (_ACTUAL if actual else "")
    (folder / "case.toml").write_text(text, encoding="utf-8")
    (folder / "NOTICE.md").write_bytes(_notice(tables))


def _loads(
    load: pd.DataFrame, rated: "pd.Series[float]", area: int
) -> dict[str, "pd.Series[float]"]:
    """Each area's multiplier, and that of the feeder, which is in `area`."""
    shares = {f"load_{each}": load[str(each)] / rated[each] for each in rated.index}
    return shares | {"feeder_load": shares[f"load_{area}"]}


def _solar(
    shares: dict[str, "pd.Series[float]"], plants: dict[str, float]
) -> dict[str, "pd.Series[float]"]:
    """The share of the feeder's PV, if `shares` has those of these plants of so many MW."""
    if not plants.keys() <= shares.keys():
        return {}
    output = pd.concat([mw * shares[name] for name, mw in plants.items()], axis=1).sum(axis=1)
    return {"solar": (output / sum(plants.values())).clip(upper=1.0)}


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
