"""pandapower networks, as objects or JSON files. pandapower is imported only to read one."""

import copy
import math
from collections.abc import Iterator, Mapping
from itertools import accumulate, pairwise
from os import PathLike
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np
import numpy.typing as npt
import pandas as pd

from derbid.grid.matlab import scalar
from derbid.grid.matpower import network_from_fields
from derbid.grid.network import (
    Complexes,
    Cost,
    Floats,
    Indices,
    Network,
    PiecewiseCost,
    PolynomialCost,
)
from derbid.grid.pandapower_files import load_net, to_ppc
from derbid.grid.pandapower_units import column_or, take_units
from derbid.grid.validation import InputError, bad_input, listing

# Columns of MATPOWER's tables, counted from 0.
_NUMBER, _TYPE, _GS, _BS, _AREA = 0, 1, 4, 5, 6
_FROM, _TO, _R, _X, _B, _RATING, _RATIO, _SHIFT = 0, 1, 2, 3, 4, 5, 8, 9
_SLACK = 3
_ASYMMETRIES = ("branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym")


@attrs.frozen(kw_only=True, eq=False)
class Circuit:
    """MATPOWER tables in which buses are known by their rows.

    pandapower has merged the buses that closed switches join. It has added a bus at each open
    end of a branch, and at the star point of each three-winding transformer.

    Attributes:
        conductance_pu: Each branch's shunt conductance, for which the tables have no column.
        rows: The row of each of the user's buses that is supplied.
    """

    base_mva: float
    bus: Floats
    branch: Floats
    conductance_pu: Floats
    rows: "pd.Series[int]"

    @classmethod
    def of(cls, net: Any, *, ac: bool) -> Self:
        ppc = to_ppc(net, init="flat", mode="pf", voltage_depend_loads=False)
        live = ppc["internal"]["branch_is"]
        if any(name in ppc for name in _ASYMMETRIES):
            fault = "one differs between its two directions or ends"
            raise bad_input("", "impedance or trafo", fault, "Make it symmetric")
        lookups = net["_pd2ppc_lookups"]
        branch = ppc["branch"].real.copy()
        if ac:
            branch[:, _RATING] *= _winding_shares(net, branch, live)
        is_switch = np.zeros(len(live), dtype=bool)
        is_switch[slice(*lookups["branch"].get("switch", (0, 0)))] = True
        # A switch with an impedance gets a rating that is only a placeholder.
        branch[is_switch[live] | np.isnan(branch[:, _RATING]), _RATING] = 0
        rows = pd.Series(lookups["bus"][net.bus.index], net.bus.index).sort_index()
        return cls(
            base_mva=float(ppc["baseMVA"]),
            bus=ppc["bus"].real,
            branch=branch,
            conductance_pu=ppc.get("branch_g", np.zeros(len(branch))).real,
            rows=rows[rows.between(0, len(ppc["bus"]) - 1) & net.bus["in_service"]],
        )

    @property
    def ends(self) -> Indices:
        return self.branch[:, [_FROM, _TO]].astype(np.intp)

    @property
    def bypassed(self) -> npt.NDArray[np.bool_]:
        """The branches whose two ends closed switches have joined."""
        return np.asarray(self.ends[:, 0] == self.ends[:, 1])

    @property
    def slacks(self) -> Indices:
        return np.flatnonzero(self.bus[:, _TYPE] == _SLACK)

    def open_ends(self) -> Indices:
        """The rows of the added buses at which a branch ends in an open switch."""
        degree = np.bincount(self.ends.ravel(), minlength=len(self.bus))
        return np.setdiff1d(np.flatnonzero(degree == 1), self.rows)

    def numbers(self, first_new: int) -> Indices:
        """For each row, the lowest index of the user's buses in it. Star points get new ones."""
        numbers = np.full(len(self.bus), -1, dtype=np.intp)
        lowest = self.rows.drop_duplicates()
        numbers[lowest.to_numpy()] = lowest.index
        stars = np.setdiff1d(np.flatnonzero(numbers < 0), self.open_ends())
        numbers[stars] = first_new + np.arange(len(stars))
        return numbers

    def tables(
        self, numbers: Indices, areas: "pd.Series[Any]", *, ac: bool
    ) -> tuple[Floats, Floats]:
        """The bus and branch tables, without open ends. A DC flow has no use for their shunts."""
        bus, branch = self.bus.copy(), self.branch.copy()
        if ac:
            shunts = self.base_mva * self._branch_shunts()
            bus[:, _GS] += shunts.real
            bus[:, _BS] += shunts.imag
        bus[:, _NUMBER] = numbers
        bus[:, _AREA] = areas.reindex(numbers, fill_value=1)
        branch[:, [_FROM, _TO]] = numbers[self.ends]
        return bus[numbers >= 0], branch[(numbers[self.ends] >= 0).all(axis=1) & ~self.bypassed]

    def _branch_shunts(self) -> Complexes:
        """By bus: the iron losses of branches, and all that an open or bypassed one draws."""
        branch, (starts, ends) = self.branch, self.ends.T
        half = (self.conductance_pu + 1j * branch[:, _B]) / 2
        impedance = branch[:, _R] + 1j * branch[:, _X]
        is_open = np.isin(self.ends, self.open_ends()).any(axis=1)
        drawn = np.where(is_open, half + half / (1 + impedance * half), half.real)
        drawn[self.bypassed] = half[self.bypassed]
        ratio = np.where(branch[:, _RATIO] == 0, 1.0, branch[:, _RATIO])
        shunts = np.zeros(len(self.bus), dtype=complex)
        # A current circulates in a bypassed transformer unless its ratio is one.
        mismatch = abs(np.exp(-1j * np.deg2rad(branch[:, _SHIFT])) / ratio - 1)
        np.add.at(shunts, starts[self.bypassed], (mismatch**2 / impedance)[self.bypassed])
        np.add.at(shunts, starts, drawn / ratio**2)
        np.add.at(shunts, ends, drawn)
        return shunts


def _winding_shares(net: Any, branch: Floats, live: npt.NDArray[np.bool_]) -> Floats:
    """For each live branch, the share of its rating that its more loaded end may carry.

    pandapower rates a winding's current at the winding's own voltage, which need not be its bus's.
    """
    ratios = np.ones(len(live))
    ratios[live] = branch[:, _RATIO]
    shares, rows = np.ones(len(ratios)), net["_pd2ppc_lookups"]["branch"]

    def rated(kind: str, side: str) -> Floats:
        table = net[kind]
        bus_kv = net.bus["vn_kv"][table[f"{side}_bus"]].to_numpy(float)
        return np.asarray(table[f"vn_{side}_kv"].to_numpy(float) / bus_kv)

    none = np.zeros(len(net.trafo3w))
    windings = {
        "trafo": (rated("trafo", "hv"), rated("trafo", "lv")),
        "trafo3w": (
            np.r_[rated("trafo3w", "hv"), none, none],
            np.r_[none, rated("trafo3w", "mv"), rated("trafo3w", "lv")],
        ),
    }
    for kind, (sending, receiving) in windings.items():
        own = slice(*rows.get(kind, (0, 0)))
        stepped = 1 / ratios[own]  # the current sent for each unit received
        shares[own] = np.maximum(stepped, 1) / np.maximum(sending * stepped, receiving)
    return np.minimum(shares[live], 1.0).round(12)


def generator_table(net: Any, bus_numbers: "pd.Series[int]", *, market: bool) -> pd.DataFrame:
    """`Network.generators`, labelled as "gen3". Without `max_p_mw`, capacity has no limit.

    In a `market`, a gen that is not controllable is fixed, and a controllable load is among them.
    """
    costs, tables = _costs(net), []
    for kind in ("ext_grid", "gen", "sgen", "load") if market else ("ext_grid", "gen", "sgen"):
        table = _buyers(net) if kind == "load" else net[kind]
        table = table[table["in_service"] & table["bus"].isin(bus_numbers.index)]
        lowest = column_or(table, "min_p_mw", -math.inf if kind == "ext_grid" else 0.0)
        highest = column_or(table, "max_p_mw", math.inf)
        fixed = ~_is_controllable(table, default=True) & (market and kind == "gen")
        if kind == "gen":
            lowest, highest = (limit.mask(fixed, table["p_mw"]) for limit in (lowest, highest))
        elif kind == "load":
            lowest, highest = 0.0 - highest, 0.0 - lowest
        free = PolynomialCost((0.0, 0.0)) if kind == "load" else None
        curves = [costs.get((kind, index), free) for index in table.index]
        columns = {
            "bus": table["bus"].map(bus_numbers).astype(int),
            "p_min_mw": lowest,
            "p_max_mw": highest,
            "cost": pd.Series(curves, table.index, dtype=object),
            "fixed": fixed,
        }
        tables.append(pd.DataFrame(columns).set_axis([f"{kind}{n}" for n in table.index]))
    return pd.concat(tables)


def _is_controllable(table: pd.DataFrame, *, default: bool) -> "pd.Series[bool]":
    return column_or(table, "controllable", default).astype(bool)


def _buyers(net: Any) -> pd.DataFrame:
    """The loads whose demand an OPF chooses."""
    loads: pd.DataFrame = net.load[net.load["in_service"]]
    limited = column_or(loads, "max_p_mw", math.inf) < math.inf
    return loads[_is_controllable(loads, default=False) & limited]


def _costs(net: Any) -> dict[tuple[str, int], Cost | None]:
    """Each element's cost by its output. A load's output is minus its demand."""
    costs: dict[tuple[str, int], Cost | None] = {}
    for row in net.poly_cost.itertuples():
        square, slope = row.cp2_eur_per_mw2, row.cp1_eur_per_mw
        if row.et == "load":
            square, slope = abs(square), 0.0 - slope
        costs[row.et, row.element] = PolynomialCost((square, slope, 0.0))
    for row in net.pwl_cost[net.pwl_cost["power_type"] == "p"].itertuples():
        segments = row.points
        if row.et == "load":
            # pandapower's OPF needs a load's segments at negative MW, though its manual does not.
            if any(end > 0 for _, end, _ in segments):
                segments = [[-end, -start, price] for start, end, price in reversed(segments)]
            segments = [[start, end, -price] for start, end, price in segments]
        costs[row.et, row.element] = _piecewise(segments)
    return costs


def _is_curved(cost: Cost | None) -> bool:
    if isinstance(cost, PiecewiseCost):
        return len(cost.points) > 2
    return cost is not None and any(cost.coefficients[:-2])


def _piecewise(segments: list[list[float]]) -> PiecewiseCost | None:
    """The curve of segments [from MW, to MW, price], if they join."""
    if not segments or any(left[1] != right[0] for left, right in pairwise(segments)):
        return None
    outputs = [segments[0][0], *(end for _, end, _ in segments)]
    totals = accumulate(((end - start) * price for start, end, price in segments), initial=0.0)
    return PiecewiseCost.through(zip(outputs, totals, strict=True))


_RANGE = ["tap_min", "tap_max", "tap_neutral", "tap_step_percent"]


def substation_taps(net: Any, circuit: Circuit) -> tuple[list[int], tuple[float, ...]]:
    """The transformers that supply the feeder, and the slack voltage that each position equals.

    Both are empty unless all of the supply passes through tap changers that are alike.
    """
    slacks = circuit.rows.index[circuit.rows.isin(circuit.slacks)]
    switches, grids = net.switch, net.ext_grid[net.ext_grid["in_service"]]
    opened = switches["element"][(switches["et"] == "t") & ~switches["closed"]]
    trafos = net.trafo[
        net.trafo["in_service"]
        & net.trafo["hv_bus"].isin(slacks)
        & net.trafo["lv_bus"].isin(circuit.rows.index)
        & ~net.trafo.index.isin(opened)
    ]
    closed = ~np.isin(circuit.ends, circuit.open_ends()).any(axis=1)
    supplies = np.isin(circuit.ends[closed], circuit.slacks).sum()
    ranges = {_ratios(trafo) for _, trafo in trafos.iterrows()}
    if len(grids) != 1 or len(trafos) != supplies or len(ranges) != 1 or () in ranges:
        return [], ()
    return trafos.index.tolist(), tuple(float(grids["vm_pu"].item() * k) for k in ranges.pop())


def _ratios(trafo: "pd.Series[Any]") -> tuple[float, ...]:
    given = trafo.dropna()
    if (
        given.get("tap_changer_type") not in ("Ratio", "Symmetrical")
        or given.get("tap_side") not in ("hv", "lv")
        or given.get("tap_step_degree")
        or given.get("tap_dependency_table")
        or not all(column in given for column in _RANGE)
    ):
        return ()
    lowest, highest, neutral, percent = given[_RANGE]
    turns = 1 + (np.arange(lowest, highest + 1) - neutral) * percent / 100
    # More turns on the high side lower the voltage, so those positions are not evenly spaced.
    return tuple(np.unique(1 / turns if given["tap_side"] == "hv" else turns))


_BRANCHES = ("line", "trafo", "trafo3w")
_LOADS = ("load", "asymmetric_load", "motor", "ward")
_READ = {"bus", *_BRANCHES, "impedance", "shunt", *_LOADS, "ext_grid", "gen"}


def read_pandapower(
    source: str | PathLike[str] | Mapping[str, Any], *, feeder: bool = False, units: bool = False
) -> Network:
    """Read a pandapower network, or the JSON file of one. A bus's number is its index.

    Bus zones serve as areas if all are whole numbers. The elements are translated as follows:

    - A `line`, `trafo` or `impedance` is a branch, rated at `max_loading_percent`, or else at 100
      (in transmission with a warning). A `trafo3w` is three, and a bus numbered after the last.
    - A closed bus switch makes one bus with the lower index, and a case may name either. A branch
      that it bypasses becomes a shunt.
    - An open switch removes its branch. In a feeder, its charging stays at the closed end.
    - A `load`, `motor`, `ward` or `asymmetric_load` is balanced constant power, times `scaling`.
    - A `shunt` is fixed at its present step. One that the DSO switches goes in `capacitors`.
    - In transmission, an `ext_grid`, `gen` or controllable `sgen` is a generator with `max_p_mw`
      and its `poly_cost` or `pwl_cost`. A `gen` that is not controllable gives `p_mw` in every
      period, also beside an offers file. A controllable `load` with `max_p_mw` is a buyer from
      `min_p_mw` to `max_p_mw`, at minus its marginal cost.
    - Any other `sgen`, `storage`, `xward`, DC and FACTS elements, controllers, `user_pf_options`
      and buses that reach no slack are left out with a warning.

    Args:
        source: The network, or the path of its file.
        feeder: Whether it is to serve as a feeder. Its substation transformers are then put at
            neutral, and their tap range becomes `tap_ratios`. Iron losses become shunts.
            Otherwise it is read as pandapower's OPF reads it, so a controllable load is a buyer.
        units: Whether a feeder's `sgen` and `storage` become `Network.units`, or are left out.

    Raises:
        InputError: pandapower is not installed, or cannot model the network.
    """
    is_file = isinstance(source, str | PathLike)
    label = str(source) if is_file else f"pandapower {'feeder' if feeder else 'network'}"
    if not isinstance(source, str | PathLike | Mapping):
        fault = f"it is a {type(source).__name__}, not a network"
        raise bad_input(label, "", fault, "Give one pandapower network, or the path of its file")
    try:
        net = copy.deepcopy(source) if isinstance(source, Mapping) else load_net(Path(source))
        return _convert(net, label, feeder=feeder, units=feeder and units)
    except InputError as error:
        raise InputError(*(attrs.evolve(p, file=label) for p in error.problems)) from None
    except Exception as error:  # pandapower raises nearly any kind for a faulty network.
        fault = f"it cannot be read as a pandapower network ({type(error).__name__}: {error})"
        fix = "Check that pandapower's runpp solves it, and save it with to_json"
        raise bad_input(label, "", fault, fix) from error


def _convert(net: Any, label: str, *, feeder: bool, units: bool) -> Network:
    own, notes = take_units(net) if units else (None, [])
    notes += _switch_off_unread(net, feeder=feeder)
    if not feeder:
        notes += _market_notes(net)
        net.load.loc[_buyers(net).index, "scaling"] = 0.0
    if options := net.get("user_pf_options"):
        notes.append(f"these user_pf_options are not applied: {listing(options)}")
    for kind in _BRANCHES:  # Without this column, pandapower rates every branch at 100 MVA.
        loading = net[kind].get("max_loading_percent", pd.Series(np.nan, net[kind].index))
        net[kind]["max_loading_percent"] = loading.astype(float).fillna(100.0)
    circuit = Circuit.of(net, ac=feeder)
    if feeder and len(circuit.slacks) > 1:
        supplies = circuit.rows.index[circuit.rows.isin(circuit.slacks)]
        fault = f"a feeder has one supply, but this has external grids at buses {listing(supplies)}"
        fix = "Take all but one ext_grid or slack gen out of service, or use select_subnet"
        raise bad_input(label, "ext_grid", fault, fix)
    trafos, tap_ratios = substation_taps(net, circuit) if feeder else ([], ())
    if trafos:
        net.trafo.loc[trafos, "tap_pos"] = net.trafo.loc[trafos, "tap_neutral"]
        circuit = Circuit.of(net, ac=feeder)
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
    if len(loops := numbers[circuit.ends[circuit.bypassed, 0]]):
        notes.append(
            f"closed switches bypass a branch at bus {listing(loops)}, so it has no rating"
        )
    if len(stars := numbers[numbers >= first_new]):
        notes.append(f"buses {listing(stars)} are added as three-winding transformers' star points")
    if own is not None and len(dead := own.index[~own["bus"].isin(renumbered.index)]):
        notes.append(f"left out, as their buses are not supplied: {listing(dead)}")
        own = own.drop(dead)
    return attrs.evolve(
        network,
        units=own,
        generators=generator_table(net, renumbered, market=not feeder),
        merged_buses=dict(zip(merged.index.tolist(), merged.tolist(), strict=True)),
        tap_ratios=tap_ratios,
        supply_pu=float(net.ext_grid["vm_pu"][net.ext_grid["in_service"]].item())
        if trafos
        else None,
        notes=(*notes, *network.notes, *_load_notes(net, circuit)),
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


def _market_notes(net: Any) -> Iterator[str]:
    """Where the market differs from pandapower's DC OPF, or could surprise."""
    for kind in _BRANCHES:
        table = net[kind][net[kind]["in_service"]]
        if len(unset := table.index[column_or(table, "max_loading_percent", np.nan).isna()]):
            yield (
                f"{kind} {listing(unset)} has no max_loading_percent and is held to 100%, "
                "where pandapower's OPF sets no limit"
            )
    buyers, loads = _buyers(net).index, net.load[net.load["in_service"]]
    if len(firm := loads.index[_is_controllable(loads, default=False)].difference(buyers)):
        yield f"controllable load {listing(firm)} has no max_p_mw, so it is read as firm"
    costs = _costs(net)
    if unpriced := [index for index in buyers if ("load", index) not in costs]:
        yield f"controllable load {listing(unpriced)} has no cost, so it bids a price of 0"
    if curved := [index for index in buyers if _is_curved(costs.get(("load", index)))]:
        yield (
            f"the value of controllable load {listing(curved)} is read as falling with its demand; "
            "pandapower's OPF may read that curve with the other sign"
        )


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
