"""MATPOWER case files, as networks."""

import io
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from derbid.grid import limits
from derbid.grid.matlab import NotUnderstoodError, Value, evaluate_script
from derbid.grid.network import (
    Cost,
    Floats,
    Network,
    PiecewiseCost,
    PolynomialCost,
    cell_problems,
    is_whole,
)
from derbid.grid.validation import (
    Problem,
    bad_input,
    decode_unicode,
    listing,
    plain_newlines,
    read_bytes,
    refuse,
)

# Each table's columns, up to the last that is read.
_COLUMNS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status",
}
_READ_OR_IDLE = {*_COLUMNS, "baseMVA", "gencost", "version", "areas", "dclinecost"}
_LABELS = ("name", "gentype", "genfuel")
_ANGLE_LIMITS = slice(11, 13)
_GEN_COLUMNS_OF_VERSION_2 = 21
_SLACK, _ISOLATED = 3, 4
_PIECEWISE, _POLYNOMIAL = 1, 2


def network_from_fields(fields: Mapping[str, Value], source: str) -> Network:
    """The elements in service. Generators keep their row numbers, counted from 1."""
    if np.size(_matrix(fields, "bus3p", source, required=False)):
        fault = "three-phase networks are not modelled"
        raise bad_input(source, "bus3p", fault, "Give a balanced, single-phase equivalent")
    bus, gen, branch = (_table(fields, name, source) for name in _COLUMNS)
    base_mva = _matrix(fields, "baseMVA", source)
    if base_mva.size != 1 or not 0 < base_mva.item() <= limits.LARGEST_NUMBER:
        raise bad_input(source, "baseMVA", "it is not one positive number", "Give one, such as 100")
    live = bus[bus["type"] != _ISOLATED]
    if not 0 < len(live) <= limits.BUSES:
        fault = f"it has {len(live):,} buses in service"
        raise bad_input(source, "bus", fault, f"Give from 1 to {limits.BUSES:,}, the limit")
    branch["angmin"], branch["angmax"] = _angle_limits(fields, len(branch), source)
    refuse(_problems(bus, gen, branch, source))

    gencost = _matrix(fields, "gencost", source, required=False)
    # A second block of rows prices reactive power.
    priced = len(gencost) in (len(gen), 2 * len(gen))
    gen["cost"] = pd.Series(
        [_cost(row) for row in gencost[: len(gen)]] if priced else [None] * len(gen),
        index=gen.index,
        dtype=object,
    )
    gen = gen[(gen["status"] > 0) & gen["bus"].isin(live["bus_i"])]
    ends_live = branch["fbus"].isin(live["bus_i"]) & branch["tbus"].isin(live["bus_i"])
    network = Network(
        source=source,
        base_mva=base_mva.item(),
        buses=_buses(live),
        branches=_branches(branch[(branch["status"] == 1) & ends_live]),
        generators=pd.DataFrame(
            {
                "bus": gen["bus"].astype(int),
                "p_min_mw": gen["Pmin"],
                "p_max_mw": gen["Pmax"],
                "cost": gen["cost"],
            }
        ),
    )
    return attrs.evolve(network, notes=(*_notes(fields, bus), *_slack_notes(network)))


def _matrix(
    fields: Mapping[str, Value], name: str, source: str, *, required: bool = True
) -> Floats:
    value = fields.get(name, None if required else np.empty((0, 0)))
    if isinstance(value, NotUnderstoodError):
        raise value
    if value is None or isinstance(value, str):
        fault = "it is missing" if value is None else "it is not a matrix of real numbers"
        raise bad_input(source, name, fault, f"Give a MATPOWER case that sets mpc.{name}")
    return value


def _table(fields: Mapping[str, Value], name: str, source: str) -> pd.DataFrame:
    columns = _COLUMNS[name].split()
    matrix = _matrix(fields, name, source)
    if not matrix.size:
        matrix = np.empty((0, len(columns)))
    if matrix.shape[1] < len(columns):
        fault = f"it has {matrix.shape[1]} columns"
        raise bad_input(source, name, fault, f"Give at least {', '.join(columns)}")
    return pd.DataFrame(matrix[:, : len(columns)], range(1, len(matrix) + 1), columns)


def _angle_limits(fields: Mapping[str, Value], count: int, source: str) -> tuple[Floats, Floats]:
    """Infinite where MATPOWER sets none. Version 1 keeps solved flows in these columns."""
    version = fields.get("version")
    if isinstance(version, str | np.ndarray):
        has_limits = not (version == "1" if isinstance(version, str) else (version == 1).all())
    else:
        has_limits = _matrix(fields, "gen", source).shape[1] >= _GEN_COLUMNS_OF_VERSION_2
    given = _matrix(fields, "branch", source)[:, _ANGLE_LIMITS]
    lowest, highest = given.T if has_limits and given.shape[1] == 2 else np.zeros((2, count))
    unset = (lowest == 0) & (highest == 0)
    return (
        np.where(unset | (lowest <= -360), -np.inf, lowest),
        np.where(unset | (highest >= 360), np.inf, highest),
    )


def _problems(
    bus: pd.DataFrame, gen: pd.DataFrame, branch: pd.DataFrame, source: str
) -> Iterator[Problem]:
    tables = {"bus": bus, "gen": gen, "branch": branch}
    numbers = bus["bus_i"]
    most = limits.LARGEST_NUMBER
    known, finite = "a bus of the bus table", f"a number below {most:g}"
    rules = [
        ("bus", "bus_i", is_whole(numbers), "a whole number from 0"),
        ("bus", "bus_i", ~numbers.duplicated(), "a number that no other bus has"),
        ("bus", "type", bus["type"].isin([1, 2, _SLACK, _ISOLATED]), "1, 2, 3 or 4"),
        ("bus", "area", is_whole(bus["area"]), "a whole number from 0"),
        *(("bus", name, bus[name].abs() <= most, finite) for name in ("Pd", "Qd", "Gs", "Bs")),
        ("gen", "bus", gen["bus"].isin(numbers), known),
        *(("gen", name, gen[name].notna(), "a number") for name in ("status", "Pmax", "Pmin")),
        *(("branch", end, branch[end].isin(numbers), known) for end in ("fbus", "tbus")),
        ("branch", "tbus", branch["fbus"] != branch["tbus"], "a bus other than fbus"),
        *(("branch", name, branch[name].abs() <= most, finite) for name in (*"rxb", "angle")),
        ("branch", "rateA", branch["rateA"] >= 0, "a rating, or 0 for none"),
        ("branch", "ratio", branch["ratio"].between(0, most), "a ratio, or 0 for a line"),
        ("branch", "status", branch["status"].isin([0, 1]), "0 or 1"),
        ("branch", "angmin", branch["angmin"] < np.inf, "an angle, or -360 for no limit"),
        ("branch", "angmax", branch["angmax"] > -np.inf, "an angle, or 360 for no limit"),
    ]
    return cell_problems(source, tables, rules)


def _buses(bus: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "slack": bus["type"] == _SLACK,
        "load_mw": bus["Pd"],
        "load_mvar": bus["Qd"],
        "shunt_mw": bus["Gs"],
        "shunt_mvar": bus["Bs"],
        "area": bus["area"].astype(int),
        "base_kv": bus["baseKV"],
    }
    return pd.DataFrame(columns).set_axis(pd.Index(bus["bus_i"].astype(int), name="bus"))


def _branches(branch: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "from_bus": branch["fbus"].astype(int),
        "to_bus": branch["tbus"].astype(int),
        "resistance_pu": branch["r"],
        "reactance_pu": branch["x"],
        "charging_pu": branch["b"],
        "rating_mva": branch["rateA"].replace(0, np.inf),
        "ratio": branch["ratio"].replace(0, 1.0),
        "shift_deg": branch["angle"],
    }
    if np.isfinite(branch[["angmin", "angmax"]].to_numpy()).any():
        columns |= {"angle_min_deg": branch["angmin"], "angle_max_deg": branch["angmax"]}
    return pd.DataFrame(columns).reset_index(drop=True)


def _cost(row: Floats) -> Cost | None:
    """The curve in a row of gencost. A faulty one matters only if offers are derived from it."""
    if len(row) < 5 or row[0] not in (_PIECEWISE, _POLYNOMIAL) or row[3] not in range(1, len(row)):
        return None
    count = int(row[3]) * (2 if row[0] == _PIECEWISE else 1)
    numbers = row[4 : 4 + count].tolist()
    if len(numbers) < count or not np.isfinite(numbers).all():
        return None
    if row[0] == _POLYNOMIAL:
        return PolynomialCost(tuple(numbers))
    return PiecewiseCost.through(zip(numbers[::2], numbers[1::2], strict=True))


def _notes(fields: Mapping[str, Value], bus: pd.DataFrame) -> Iterator[str]:
    if len(isolated := bus[bus["type"] == _ISOLATED]):
        yield (
            f"isolated buses {listing(isolated['bus_i'].astype(int))} are left out, "
            f"with {isolated['Pd'].sum():g} MW of load"
        )
    unread = [
        name
        for name, value in fields.items()
        if name not in _READ_OR_IDLE
        and not name.endswith(_LABELS)
        and not (isinstance(value, np.ndarray) and value.size <= 1)
    ]
    if unread:
        yield f"these tables are left out: {listing(unread)}"


def _slack_notes(network: Network) -> Iterator[str]:
    islands = pd.Series(network.islands(), network.buses.index)[network.buses["slack"]]
    if len(joined := islands.index[islands.duplicated(keep=False)]):
        yield (
            f"slack buses {listing(joined)} are connected, and the angles between them are left "
            "free; MATPOWER and pandapower hold them fixed"
        )


def read_matpower(path: str | PathLike[str]) -> Network:
    """Read the `.m` or `.mat` case of version 1 or 2 at `path`.

    A `.m` file is never run. Its arithmetic is evaluated, such as the conversion from ohms and kW
    that follows the tables of many feeders. This much of MATLAB is understood:

    - Matrices, with comments, block comments, commas, continuations and `Inf`
    - `+ - * / ^` element by element, transposes, ranges of whole numbers and `pi`
    - `sqrt`, `abs`, `sin`, `cos`, `tan`, `asin`, `acos` and `atan`
    - Reading and assigning `name(rows, columns)`, with `:` and `end`
    - `define_constants`, `idx_bus`, `idx_brch`, `idx_gen` and `idx_cost`
    - `if` on a number, and `return`

    Three details follow MATPOWER's own optimal power flow:

    - A generator whose `Pmax` is not above zero is a dispatchable load. It takes `-Pmax` in every
      period, and bids for the rest down to `Pmin` at the slope of its cost. No profile scales it.
    - `angmin` and `angmax` hold as in MATPOWER 8: not if both are zero, and not from 360 degrees.
    - Columns that a DC optimal power flow does not read, such as ramps and `rateB`, are not used.

    Raises:
        InputError: The tables are faulty, or a statement that changes them is not understood.
    """
    path = Path(path)
    data = read_bytes(path)
    try:
        if path.suffix.lower() == ".mat":
            return network_from_fields(_binary_fields(data, path), str(path))
        # Only comments and names go beyond ASCII, so the code page does not matter.
        text = decode_unicode(data) or data.decode("ascii", errors="replace")
        return network_from_fields(evaluate_script(plain_newlines(text)), str(path))
    except NotUnderstoodError as error:
        fix = "Mend it, or load the case in MATPOWER and write plain tables with savecase"
        raise bad_input(path, f"line {error.line}", error.reason, fix) from None


def _binary_fields(data: bytes, path: Path) -> dict[str, Value]:
    from scipy.io import loadmat

    try:
        variables = loadmat(io.BytesIO(data))  # type: ignore[arg-type]  # It takes open files too.
    except Exception as error:  # A damaged file can raise nearly any kind.
        fault = f"it cannot be read as a MAT-file of version 7 or below ({error})"
        raise bad_input(path, "", fault, "Save it in MATLAB with the option -v7") from error
    arrays = {name: value for name, value in variables.items() if isinstance(value, np.ndarray)}
    cases = [name for name, value in arrays.items() if "bus" in (value.dtype.names or ())]
    if cases:
        if (count := sum(arrays[name].size for name in cases)) != 1:
            raise bad_input(path, ", ".join(cases), f"it holds {count} cases", "Save one alone")
        case = max((arrays[name] for name in cases), key=np.size)
        arrays = dict(zip(case.dtype.names or (), case.item(), strict=True))
    return {name: _binary_value(value) for name, value in arrays.items()}


def _binary_value(value: object) -> Value:
    if isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "fiub":
        return value.astype(float)
    is_text = isinstance(value, np.ndarray) and value.dtype.kind == "U"
    return "".join(np.ravel(np.asarray(value))) if is_text else "something else"
