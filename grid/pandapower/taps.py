"""A feeder's substation tap changer, restated as the voltage of its slack bus."""

from typing import Any

import numpy as np
import pandas as pd

from derbid.grid.pandapower.circuit import Circuit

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
