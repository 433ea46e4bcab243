"""A result's schedule and controls under PYPOWER's AC flow. Nothing here comes from derbid."""

import itertools

import numpy as np
import pandas as pd
from pypower.api import ppoption, runpf
from pypower.idx_brch import F_BUS, PF, PT, QF, QT, RATE_A, T_BUS
from pypower.idx_bus import PD, QD, VM
from pypower.idx_gen import VG

from oracle.feeder import Feeder
from oracle.files import SCENARIOS


def ac_flows(data, tables):
    """A row for each check: `voltages` but the slack's, `currents` in MVA at 1 p.u., and by how
    much the worst `voltage` (p.u.) and `current` (share) exceed a limit; NaN without a flow."""
    feeder, rules = Feeder(data), data.settings["feeder"]
    schedule = tables["schedule"].set_index(["period", "scenario", "unit"]).sort_index()
    controls = tables["controls"].set_index(["period", "scenario", "device"]).sort_index()
    given = {frozenset((x["from"], x["to"])): x["mva"] for x in rules.get("line_limits", [])}
    branches = data.feeder["branch"]
    limits = [given.get(frozenset(b[[F_BUS, T_BUS]]), b[RATE_A] or np.inf) for b in branches]
    rows = []
    for period, scenario in itertools.product(data.periods, SCENARIOS):
        units, devices = (t.loc[period + 1, scenario] for t in (schedule, controls["setting"]))
        steps = [devices[bank["name"]] for bank in feeder.banks]
        injection = feeder.injection_mva(period, units["p_mw"], units["q_mvar"], steps)
        voltages, currents = _run(data.feeder, feeder.place, devices["tap"], injection)
        voltages = voltages[feeder.inner]
        beyond = np.maximum(rules["voltage_min"] - voltages, voltages - rules["voltage_max"])
        rows.append((voltages, currents, beyond.max(), (currents / limits).max() - 1))
    return pd.DataFrame(rows, columns=["voltages", "currents", "voltage", "current"])


def kept(flows):
    """For each check of `ac_flows`, whether it is within 1e-4 p.u. and 0.1% of its limits."""
    return (flows["voltage"] <= 1e-4) & (flows["current"] <= 1e-3)


def is_secure(data, result):
    return bool(kept(ac_flows(data, result.tables())).all())


def _run(network, place, tap, injection_mva):
    case = network | {name: network[name].copy() for name in ("bus", "gen", "branch")}
    case["bus"][:, PD], case["bus"][:, QD] = -injection_mva.real, -injection_mva.imag
    case["gen"][:, VG] = tap
    with np.errstate(all="ignore"):
        solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-9))
    voltages, lines = solved["bus"][:, VM] * (1 if converged else np.nan), solved["branch"]
    ends = [
        np.hypot(lines[:, p], lines[:, q]) / voltages[[place[bus] for bus in lines[:, end]]]
        for end, p, q in ((F_BUS, PF, QF), (T_BUS, PT, QT))
    ]
    return voltages, np.maximum(*ends)
