"""Cases whose limits matter. Each is data for the oracle, which `as_case` loads for derbid."""

import copy

import numpy as np
from pypower.idx_brch import BR_B, RATE_A
from pypower.idx_bus import BS, GS

from builders import as_case, bundled_data
from derbid.simulations import solve
from oracle.ac_flow import ac_flows, kept


def solved(data, **options):
    return solve(as_case(data), **{"gap": 0.03, "workers": 1, "solver": "highs"} | options)


def peak_hour():
    """The second period of `tiny`."""
    data = bundled_data("tiny")
    data.profiles = data.profiles.iloc[1:]
    return data


def congested():
    data = peak_hour()
    data.settings["feeder"]["line_limits"] = [{"from": 2, "to": 3, "mva": 2.2}]
    return data


def meshed():
    data = peak_hour()
    tie = [4, 5, 0.5, 0.5, 0, 0, 0, 0, 0, 0, 1, -360, 360]
    data.feeder["branch"] = np.vstack([data.feeder["branch"], tie])
    data.profiles = data.profiles.assign(feeder_load=1.25)
    return data


def with_shunts():
    data = peak_hour()
    data.feeder["bus"][2, GS], data.feeder["bus"][3, BS] = 0.1, 0.4
    data.feeder["branch"][1:, BR_B] = 0.01
    data.profiles = data.profiles.assign(feeder_load=1.1)
    return data


def branching(seed, buses=130, periods=2):
    """`tiny`, with its load spread over many random laterals of rated cable."""
    data, rng = bundled_data("tiny"), np.random.default_rng(seed)
    bus, branch = data.feeder["bus"], data.feeder["branch"]
    numbers = np.arange(len(bus), buses) + 1
    new_buses, new_branches = (np.tile(table[1], (len(numbers), 1)) for table in (bus, branch))
    shares = rng.dirichlet(np.ones(len(numbers)))
    new_buses[:, 0], new_buses[:, 2:4] = numbers, np.outer(shares, 0.3 * bus[:, 2:4].sum(axis=0))
    bus[:, 2:4] *= 0.7
    new_branches[:, 0], new_branches[:, 1] = rng.integers(2, numbers), numbers
    new_branches[:, 2:4] = rng.uniform(0.01, 0.08, (len(numbers), 2))
    new_branches[:, BR_B], new_branches[::4, RATE_A] = 1e-5, 2.0
    branch[1, RATE_A] = 2.6
    data.feeder |= {"bus": np.vstack([bus, new_buses]), "branch": np.vstack([branch, new_branches])}
    data.profiles = data.profiles.iloc[-periods:]
    return data


def sunny():
    """Uncurtailed PV would lift the end of the line above 1.04 p.u., and the tap is fixed."""
    data = two_buses([0.5], resistance=0.2, kind="pv", capacity_mw=4.0, power_factor=1.0)
    data.profiles = data.profiles.assign(solar=1.0)
    return data


def two_buses(loads_mw, resistance, kind, mva=0.0, **unit):
    """A resistive line from 1 p.u. to a load and one unit, on a base of 10 MVA.

    With a net load of P MW, the linear voltage is 1 - resistance * P / 10, and the AC voltage V
    solves V * (1 - V) = resistance * P / 10.
    """
    data = bundled_data("tiny")
    data.feeder["bus"], data.feeder["branch"] = data.feeder["bus"][:2], data.feeder["branch"][:1]
    data.feeder["bus"][1, 2:4] = 1.0, 0.0
    data.feeder["branch"][0, [2, 3, RATE_A]] = resistance, 0.0, mva
    units = {name: data.settings.pop(name)[0] for name in ("cdg", "ess", "pv")}
    data.settings[kind] = [units[kind] | {"bus": 2} | unit]
    del data.settings["feeder"]["capacitors"]
    data.settings["feeder"]["tap"] = {"min": 1.0, "max": 1.0, "step": 0.01}
    data.profiles = data.profiles.iloc[[1] * len(loads_mw)].assign(feeder_load=loads_mw)
    return data


def with_limits(data, **limits):
    changed = copy.deepcopy(data)
    changed.settings["feeder"] |= limits
    return changed


def smallest_margins(data, run):
    """The least tightening of each kind of limit, the same all day, that is secure by PYPOWER.

    Gives the steps taken, 0.001 p.u. or 1% of `line_limits` each, and the result of `run` there.
    """
    rules, steps = data.settings["feeder"], np.zeros(3, int)
    while True:
        lines = [x | {"mva": x["mva"] * (1 - steps[2] / 100)} for x in rules.get("line_limits", [])]
        lowest, highest = (
            rules["voltage_min"] + steps[0] / 1e3,
            rules["voltage_max"] - steps[1] / 1e3,
        )
        result = run(with_limits(data, voltage_min=lowest, voltage_max=highest, line_limits=lines))
        flows = ac_flows(data, result.tables())
        if kept(flows).all():
            return steps, result
        voltages = np.concatenate(flows["voltages"])
        under, over = rules["voltage_min"] - voltages.min(), voltages.max() - rules["voltage_max"]
        missing = np.array([1e3 * under, 1e3 * over, 100 * flows["current"].max()])
        # Half of what is missing at a time, so as not to step over the smallest margin.
        steps += np.where(missing > 0.1, np.maximum(missing // 2, 1), 0).astype(int)
