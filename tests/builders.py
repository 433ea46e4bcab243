"""Small cases for tests. Each is written to files, which derbid and the oracle read separately.

case = random_case(7, periods=2, market="negative", units=("cdg", "pv"))
case = hours_of("ieee30-congested", 13)
data = data_of(case)  # for the oracle; change it, and `as_case(data)` loads the new case
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from derbid.simulations import copy_case, load_case, solve
from oracle.files import KINDS, CaseData, read_case

MARKETS = ("plain", "congested", "scarce", "negative", "pivotal")

_SCRATCH = tempfile.TemporaryDirectory(prefix="derbid-tests-")


def solved(case, **options):
    """`solve` in this process, to the game's optimum unless a gap is given, however slow it is."""
    return solve(
        case, **{"optimistic": True, "gap": 1e-7, "workers": 1, "time_limit": 3600} | options
    )


def random_case(seed, **choices):
    """A loaded case. The choices are those of `random_data`."""
    return as_case(random_data(seed, **choices))


def hours_of(name, first, count=1):
    """A bundled case cut down to `count` periods, from period `first` (counted from 1)."""
    data = bundled_data(name)
    data.profiles = data.profiles.iloc[first - 1 : first - 1 + count]
    return as_case(data)


def bundled_data(name):
    return read_case(copy_case(name, _new_folder()))


def data_of(case):
    """The oracle's reading of a case that one of these builders made."""
    return read_case(case.source)


def as_case(data):
    return load_case(write_case(data))


def on_given_prices(data, **columns):
    """The loaded case with its market replaced by these columns, such as `energy_price="price"`."""
    feeder = {key: x for key, x in data.settings["feeder"].items() if key != "connects_at"}
    path = write_case(data)
    path.write_text(tomli_w.dumps(data.settings | {"market": columns, "feeder": feeder}))
    return load_case(path)


def write_case(data, folder=None):
    folder, settings = folder or _new_folder(), data.settings
    for section, network in (("market", data.grid), ("feeder", data.feeder)):
        (folder / settings[section]["network"]).write_text(_matpower(network))
    data.offers.to_csv(folder / settings["market"]["offers"], index=False)
    profiles = data.profiles.assign(period=np.arange(len(data.profiles)) + 1)
    profiles.to_csv(folder / settings["profiles"], index=False)
    (folder / "case.toml").write_text(tomli_w.dumps(settings), encoding="utf-8")
    return folder / "case.toml"


def random_data(
    seed, *, periods=1, period_hours=1.0, market=None, units=KINDS, bank=True, plain_feeder=False
):
    """Three or four buses, and a feeder of four or five.

    `market` is one of `MARKETS`, by default in turn with the seed. `units` may name a kind twice.
    Unless it is plain, the feeder may have a loop, shunts, charging, a ratio and line limits.
    """
    market = market or MARKETS[seed % len(MARKETS)]
    rng = np.random.default_rng(seed)
    grid, feeder = _grid(rng, market), _feeder(rng, plain_feeder)
    inner = feeder["bus"][1:, 0].astype(int)
    settings = bundled_data("tiny").settings | {"period_hours": period_hours}
    settings |= {"name": f"random-{seed}", "cdg": [], "ess": [], "pv": []}
    settings["market"]["curtailment_penalty"] = _draw(rng, 20, 200)
    settings["feeder"] |= {
        "connects_at": int(rng.choice(grid["bus"][:, 0])),
        "tap": {"min": 0.98, "max": 1.04, "step": 0.03},
        "capacitors": [{"name": "cb", "bus": int(rng.choice(inner)), "steps": 1, "step_mvar": 0.4}],
    }
    if not bank:
        del settings["feeder"]["capacitors"]
    if not plain_feeder and rng.random() < 0.4:
        start, end = map(int, feeder["branch"][1, :2])
        settings["feeder"]["line_limits"] = [{"from": end, "to": start, "mva": _draw(rng, 1.5, 3)}]
    for kind in units:
        name, bus = f"{kind}{len(settings[kind]) + 1}", int(rng.choice(inner))
        settings[kind].append({"name": name, "bus": bus} | _UNITS[kind](rng))
    settings = {key: value for key, value in settings.items() if value != []}
    offers = _offers(rng, grid, market)
    return CaseData(settings, grid, feeder, offers, _profiles(rng, periods, market, offers))


def _draw(rng, low, high, chance=1.0):
    """A number with three decimals, or else zero."""
    return round(float(rng.uniform(low, high)), 3) if rng.random() < chance else 0.0


def _network(base_mva, buses, branches):
    """Buses are (number, Pd, Qd, Gs, Bs), slack first; branches are MATPOWER's first columns."""
    bus = np.array([[number, 1, *rest, 1, 1, 0, 20, 1, 1.1, 0.9] for number, *rest in buses], float)
    bus[0, 1] = 3
    return {
        "version": "2",
        "baseMVA": base_mva,
        "bus": bus,
        "gen": np.array([[bus[0, 0], 0, 0, 99, -99, 1, base_mva, 1, 99, 0]]),
        "branch": np.array([[*row[:6], 0, 0, *row[6:], -360, 360] for row in branches], float),
    }


def _grid(rng, market):
    numbers = rng.choice(np.arange(1, 20), rng.integers(3, 5), replace=False)
    buses = [(n, _draw(rng, 2, 9), 0, _draw(rng, 0.1, 0.6, 0.3), 0) for n in numbers]
    branches = []
    for start, end in zip(numbers, np.roll(numbers, 1), strict=True):
        limit = _draw(rng, 1.5, 5, 0.7) if market == "congested" else _draw(rng, 3, 12, 0.3)
        ratio, shift = _draw(rng, 0.9, 1.1, 0.3), _draw(rng, -0.15, 0.15, 0.3)
        branches.append((start, end, 0, _draw(rng, 0.05, 0.3), 0, limit, ratio, shift, 1))
    branches.append((numbers[0], numbers[2], 0, 0.2, 0, 4, 0, 0, rng.integers(2)))
    return _network(100.0, buses, branches)


def _feeder(rng, plain):
    odd = 0.0 if plain else 0.3
    numbers = np.sort(rng.choice(np.arange(1, 20), rng.integers(4, 6), replace=False))
    buses = [(numbers[0], 0, 0, 0, 0)]
    for number in numbers[1:]:
        shunt = _draw(rng, 0.01, 0.1, odd), _draw(rng, -0.1, 0.3, odd)
        buses.append((number, _draw(rng, 0.3, 1.3), _draw(rng, 0.1, 0.6), *shunt))
    ends = [(numbers[rng.integers(1, at)], numbers[at]) for at in range(2, len(numbers))]
    if rng.random() < odd and (numbers[1], numbers[-1]) not in ends:
        ends.append((numbers[-1], numbers[1]))
    branches = [(*numbers[:2], 0.01, 0.06, 0, 0, _draw(rng, 0.98, 1.02, odd), 0, 1)]
    for pair in ends:
        line = _draw(rng, 0.05, 0.25), _draw(rng, 0.05, 0.25), _draw(rng, 0.002, 0.02, odd)
        branches.append((*pair, *line, _draw(rng, 2, 4, odd), 0, 0, 1))
    return _network(10.0, buses, branches)


def _offers(rng, grid, market):
    demand = grid["bus"][:, 2].sum() + 3
    supply = {"scarce": 0.9, "pivotal": 1.1}.get(market, 1.7) * demand
    rows = [
        {
            "name": f"g{index + 1}",
            "bus": int(rng.choice(grid["bus"][:, 0])),
            "p_max_mw": round(share * supply, 3),
            "energy_price": _draw(rng, 20, 200) + 120 * index,
            "up_max_mw": _draw(rng, 1, 3),
            "up_price": _draw(rng, 10, 120),
            "down_max_mw": _draw(rng, 1, 3),
            "down_price": _draw(rng, 10, 120),
        }
        for index, share in enumerate(rng.dirichlet([4, 4, 4]))
    ]
    return pd.DataFrame(rows)


def _profiles(rng, periods, market, offers):
    """A light load with much down reserve to hold is what makes prices negative."""
    load = (0.02, 0.25) if market == "negative" else (0.7, 1.05)
    tight = (0.9, 1.3) if market in ("scarce", "pivotal") else (0.3, 0.8)
    down = (0.5, 1.2) if market == "negative" else tight
    rows = [
        {
            "system_load": _draw(rng, *load),
            "feeder_load": _draw(rng, *load),
            "solar": _draw(rng, 0.2, 1, 0.9),
            "up_mw": _draw(rng, *tight) * offers["up_max_mw"].sum(),
            "down_mw": _draw(rng, *down) * offers["down_max_mw"].sum(),
        }
        for _ in range(periods)
    ]
    return pd.DataFrame(rows).round(3)


def _by_scenario(rng, low, high):
    normal = _draw(rng, low, high)
    return {"normal": normal, "up": _draw(rng, 0, normal / 4), "down": _draw(rng, 0, normal / 4)}


def _cdg(rng):
    return {
        "p_min_mw": _draw(rng, 0.1, 0.5, 0.3),
        "p_max_mw": _draw(rng, 2, 4),
        "up_max_mw": _draw(rng, 0.5, 3),
        "down_max_mw": _draw(rng, 0.5, 3),
        "power_factor": _draw(rng, 0.85, 0.97),
        "energy_cost": _draw(rng, 60, 260),
        "reactive_cost": _by_scenario(rng, 5, 40),
    }


def _ess(rng):
    return {
        "charge_max_mw": _draw(rng, 0.3, 1),
        "discharge_max_mw": _draw(rng, 0.3, 1),
        "energy_min_mwh": _draw(rng, 0, 0.2),
        "energy_max_mwh": _draw(rng, 0.7, 1.5),
        "energy_initial_mwh": _draw(rng, 0.25, 0.65),
        "charge_efficiency": _draw(rng, 0.8, 1),
        "discharge_efficiency": _draw(rng, 0.8, 1),
        "charge_cost": _draw(rng, 0, 8),
        "discharge_cost": _draw(rng, 0, 8),
    }


def _pv(rng):
    return {
        "capacity_mw": _draw(rng, 0.8, 2.5),
        "profile": "solar",
        "power_factor": _draw(rng, 0.8, 0.97),
        "forecast_error": _draw(rng, 0.05, 0.3),
        "curtailment_cost": _by_scenario(rng, 10, 250),
        "reactive_cost": _by_scenario(rng, 5, 30),
    }


_UNITS = {"cdg": _cdg, "ess": _ess, "pv": _pv}


def _new_folder():
    return Path(tempfile.mkdtemp(dir=_SCRATCH.name))


def _matpower(network):
    text = f"function mpc = made_up\nmpc.version = '2';\nmpc.baseMVA = {network['baseMVA']};\n"
    for name in ("bus", "gen", "branch"):
        rows = "".join(" ".join(f"{cell:.12g}" for cell in row) + ";\n" for row in network[name])
        text += f"mpc.{name} = [\n{rows}];\n"
    return text
