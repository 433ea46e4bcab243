"""A pandapower network as a `Network`, with a note for all that is left out."""

import copy
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from derbid.grid.errors import InputError, bad_input, listing
from derbid.grid.files import decode_unicode, read_bytes
from derbid.grid.matlab.expressions import scalar
from derbid.grid.matpower_tables import network_from_fields
from derbid.grid.network import Network
from derbid.grid.pandapower.circuit import Circuit
from derbid.grid.pandapower.generators import generator_table
from derbid.grid.pandapower.taps import substation_taps

_BRANCHES = ("line", "trafo", "trafo3w")
_LOADS = ("load", "asymmetric_load", "motor", "ward")
_READ = {"bus", *_BRANCHES, "impedance", "shunt", *_LOADS, "ext_grid", "gen"}


def read_pandapower(
    source: str | PathLike[str] | Mapping[str, Any], *, feeder: bool = False
) -> Network:
    """Read a pandapower network, or the JSON file of one. A bus's number is its index.

    Args:
        feeder: Whether it is to serve as a feeder. Its substation transformers are then put at
            neutral, and their tap range becomes `tap_ratios`. Iron losses become shunts.

    Raises:
        InputError: pandapower is not installed, or cannot model the network.
    """
    is_file = isinstance(source, str | PathLike)
    label = str(source) if is_file else f"pandapower {'feeder' if feeder else 'network'}"
    try:
        net = _load(Path(source)) if isinstance(source, str | PathLike) else copy.deepcopy(source)
        return _convert(net, label, feeder=feeder)
    except InputError as error:
        raise InputError(*(attrs.evolve(p, file=label) for p in error.problems)) from None
    except Exception as error:  # pandapower raises nearly any kind for a faulty network.
        fault = f"it cannot be read as a pandapower network ({type(error).__name__}: {error})"
        fix = "Check that pandapower's runpp solves it, and save it with to_json"
        raise bad_input(label, "", fault, fix) from error


def _load(path: Path) -> Any:
    text = decode_unicode(read_bytes(path))
    if text is None:
        raise bad_input(path, "", "it is not Unicode text", "Save it with pandapower's to_json")
    try:
        import pandapower
    except ImportError:
        fault = "reading this kind of network needs pandapower"
        raise bad_input(path, "", fault, "Run pip install pandapower") from None
    return pandapower.from_json_string(text, convert=True, ignore_unknown_objects=True)


def _convert(net: Any, label: str, *, feeder: bool) -> Network:
    notes = _switch_off_unread(net, feeder=feeder)
    for kind in _BRANCHES:  # Without this column, pandapower rates every branch at 100 MVA.
        loading = net[kind].get("max_loading_percent", pd.Series(np.nan, net[kind].index))
        net[kind]["max_loading_percent"] = loading.astype(float).fillna(100.0)
    circuit = Circuit.of(net)
    trafos, tap_ratios = substation_taps(net, circuit) if feeder else ([], ())
    if trafos:
        net.trafo.loc[trafos, "tap_pos"] = net.trafo.loc[trafos, "tap_neutral"]
        circuit = Circuit.of(net)
    if feeder:
        notes += _voltage_notes(net, trafos)

    first_new = int(net.bus.index.max()) + 1
    numbers = circuit.numbers(first_new)
    bus, branch = circuit.tables(numbers, _areas(net), ac=feeder)
    fields = {"baseMVA": scalar(circuit.base_mva), "bus": bus, "branch": branch}
    network = network_from_fields(fields | {"gen": np.empty((0, 0))}, label)
    renumbered = pd.Series(numbers[circuit.rows], circuit.rows.index)
    merged = renumbered[renumbered != renumbered.index]
    if len(merged):
        pairs = listing(f"{old} into {new}" for old, new in merged.items())
        notes.append(f"closed switches merge bus {pairs}")
    if len(stars := numbers[numbers >= first_new]):
        notes.append(f"buses {listing(stars)} are added as three-winding transformers' star points")
    return attrs.evolve(
        network,
        generators=generator_table(net, renumbered),
        merged_buses=dict(zip(merged.index.tolist(), merged.tolist(), strict=True)),
        tap_ratios=tap_ratios,
        notes=(*notes, *_load_notes(net, circuit)),
    )


def _switch_off_unread(net: Any, *, feeder: bool) -> list[str]:
    """Take out of service what is not modelled, and name it."""
    notes = []
    for kind, table in net.items():
        if kind in _READ or not isinstance(table, pd.DataFrame) or "in_service" not in table:
            continue
        unread = table["in_service"].astype(bool)
        if kind == "sgen" and not feeder and "controllable" in table:
            unread &= ~table["controllable"].isin([True])
        if unread.any():
            power = f" ({table['p_mw'][unread].sum():g} MW)" if "p_mw" in table else ""
            notes.append(f"left out: {kind} {listing(table.index[unread])}{power}")
            table.loc[unread, "in_service"] = False
    # These are generators now, but pandapower would also net their set points off the load.
    net.sgen["scaling"] = 0.0
    return notes


def _areas(net: Any) -> "pd.Series[Any]":
    """Zones serve as areas if all are whole numbers."""
    zones = pd.to_numeric(net.bus["zone"], errors="coerce").astype(float)
    return zones if ((zones >= 0) & (zones % 1 == 0)).all() else pd.Series(1.0, net.bus.index)


def _voltage_notes(net: Any, substation: list[int]) -> Iterator[str]:
    if substation:
        yield f"trafo {listing(substation)} is at neutral, since the DSO's tap stands for its own"
    elif (set_points := net.ext_grid["vm_pu"][net.ext_grid["in_service"]]).ne(1).any():
        yield f"the external grid's {listing(set_points)} p.u. is replaced by the DSO's tap"
    for kind in ("trafo", "trafo3w"):
        table = net[kind].drop(substation if kind == "trafo" else [])
        if len(held := table.index[table["in_service"] & (table["tap_min"] < table["tap_max"])]):
            yield f"the taps of {kind} {listing(held)} stay where they are"


def _load_notes(net: Any, circuit: Circuit) -> Iterator[str]:
    loads = net.load[net.load["in_service"]]
    if len(dead := net.bus.index[net.bus["in_service"]].difference(circuit.rows.index)):
        lost = (loads["p_mw"] * loads["scaling"])[loads["bus"].isin(dead)].sum()
        yield f"buses {listing(dead)} reach no slack and are left out, with {lost:g} MW of load"
    if len(varying := loads.index[loads.filter(regex="^const_[zi]").fillna(0).any(axis=1)]):
        yield f"load {listing(varying)} is read as constant power, whatever the voltage"
    if net.asymmetric_load["in_service"].any():
        yield "asymmetric loads are read as balanced"
