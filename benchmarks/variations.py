"""Copies of the bundled cases with one thing changed."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from derbid.grid import read_matpower
from derbid.simulations import copy_case

UNIT_KINDS = ("cdg", "ess", "pv")
_DROP_PU = 0.07  # from a made-up feeder's substation to its lowest voltage, at full load


class Variation:
    """A bundled case in a folder of its own. Change it, then take `path`."""

    def __init__(self, name: str, folder: Path) -> None:
        self._file = copy_case(name, folder)
        self._folder = folder
        self.settings = tomllib.loads(self._file.read_text(encoding="utf-8"))
        self.profiles = pd.read_csv(folder / self.settings["profiles"])

    @property
    def path(self) -> Path:
        numbered = self.profiles.assign(period=np.arange(len(self.profiles)) + 1)
        numbered.to_csv(self._folder / self.settings["profiles"], index=False)
        self._file.write_text(tomli_w.dumps(self.settings), encoding="utf-8")
        return self._file

    @property
    def units(self) -> list[dict]:
        return [unit for kind in UNIT_KINDS for unit in self.settings[kind]]

    def hours(self, first: int, count: int) -> "Variation":
        self.profiles = self.profiles.iloc[first - 1 : first - 1 + count]
        return self

    def finer(self, times: int) -> "Variation":
        """The same day in shorter periods, interpolated so that no two are alike."""
        hours = np.arange(len(self.profiles))
        at = np.arange(len(hours) * times) / times
        columns = self.profiles.items()
        self.profiles = pd.DataFrame({name: np.interp(at, hours, c) for name, c in columns})
        self.settings["period_hours"] /= times
        return self

    def moved(self, seed: int) -> "Variation":
        """Each unit at a random bus with load."""
        buses = read_matpower(self._folder / self.settings["feeder"]["network"]).buses
        loaded, rng = buses.index[buses["load_mw"] > 0], np.random.default_rng(seed)
        for unit in self.units:
            unit["bus"] = int(rng.choice(loaded))
        return self

    def resized(self, factor: float) -> "Variation":
        for unit in self.units:
            unit |= _resized(unit, factor)
        return self

    def split(self, times: int) -> "Variation":
        """Each unit as several smaller ones."""
        self.resized(1 / times)
        for kind in UNIT_KINDS:
            self.settings[kind] = [
                unit | {"name": f"{unit['name']}-{part}"}
                for unit in self.settings[kind]
                for part in range(times)
            ]
        return self

    def on_feeder(self, file: Path) -> "Variation":
        """Another feeder, with units and bank in proportion to its load, at random buses."""
        feeder = self.settings["feeder"]
        old, new = (read_matpower(f).buses for f in (self._folder / feeder["network"], file))
        share = new["load_mw"].sum() / old["load_mw"].sum()
        feeder["network"] = Path(shutil.copy(file, self._folder)).name
        for bank in feeder["capacitors"]:
            bank |= {"bus": int(new["load_mw"].idxmax()), "step_mvar": bank["step_mvar"] * share}
        return self.resized(share).moved(0)

    def on_radial_feeder(
        self, buses: int, units: int, seed: int = 0, rated: bool = True, cables: bool = True
    ) -> "Variation":
        """A random radial feeder with the same load, and the same fleet in as many units."""
        file = self._folder.parent / f"radial{buses}.m"
        load_mw = read_matpower(self._folder / self.settings["feeder"]["network"]).buses["load_mw"]
        file.write_text(radial_feeder(buses, load_mw.sum(), seed, rated, cables), encoding="utf-8")
        for number, kind in enumerate(UNIT_KINDS):
            old, count = self.settings[kind], len(range(number, units, len(UNIT_KINDS)))
            self.settings[kind] = [
                _resized(old[n % len(old)], len(old) / count) | {"name": f"{kind}{n + 1}"}
                for n in range(count)
            ]
        return self.on_feeder(file)

    def on_grid(self, file: Path) -> "Variation":
        """Another transmission network, with offers from its costs and 5% reserve."""
        market, buses = self.settings["market"], read_matpower(file).buses
        market["network"] = Path(shutil.copy(file, self._folder)).name
        del market["offers"]
        self.settings["feeder"]["connects_at"] = int(buses["load_mw"].idxmax())
        reserve = 0.05 * buses["load_mw"].sum() * self.profiles["system_load"]
        self.profiles = self.profiles.assign(up_mw=reserve, down_mw=reserve)
        # Public costs are in dollars, and the units' in yuan.
        for unit in self.units:
            for key, cost in unit.items():
                if key.endswith("_cost"):
                    unit[key] = (
                        {s: c / 10 for s, c in cost.items()}
                        if isinstance(cost, dict)
                        else cost / 10
                    )
        return self


def _resized(unit: dict, factor: float) -> dict:
    return unit | {k: v * factor for k, v in unit.items() if k.endswith(("_mw", "_mwh"))}


def radial_feeder(buses: int, load_mw: float, seed: int, rated: bool, cables: bool) -> str:
    """A MATPOWER case with long laterals and mixed conductors.

    Its lines have ratings if `rated`, and charging if they are `cables`.
    """
    rng, base_mva = np.random.default_rng(seed), 10.0
    # Most buses extend the latest lateral. The others begin a new one.
    parents = [0] + [n - 1 if rng.random() < 0.85 else rng.integers(n) for n in range(1, buses)]
    loads = rng.exponential(size=buses) * (np.arange(buses) > 0)
    loads *= load_mw / loads.sum()
    carried, drops = loads.copy(), np.zeros(buses)
    for bus in range(buses - 1, 0, -1):
        carried[parents[bus]] += carried[bus]
    ratings = 1.6 * carried + 0.12 * load_mw
    resistances, x_per_r = rng.uniform(0.5, 1.5, buses) / ratings, rng.uniform(0.8, 2.0, buses)
    for bus in range(1, buses):
        drop = resistances[bus] * (1 + 0.5 * x_per_r[bus]) * carried[bus] / base_mva
        drops[bus] = drops[parents[bus]] + drop
    resistances *= _DROP_PU / drops.max()
    charging = cables * 0.05 * load_mw / base_mva / buses
    bus_rows = (
        f"{n + 1} {1 if n else 3} {mw:.6g} {mw / 2:.6g} 0 0 1 1 0 12.5 1 1.1 0.9;"
        for n, mw in enumerate(loads)
    )
    branch_rows = (
        f"{parents[n] + 1} {n + 1} {resistances[n]:.6g} {resistances[n] * x_per_r[n]:.6g} "
        f"{charging:.6g} {rated * ratings[n]:.4g} 0 0 0 0 1 -360 360;"
        for n in range(1, buses)
    )
    return "\n".join(
        [
            f"function mpc = radial\nmpc.version = '2';\nmpc.baseMVA = {base_mva};",
            *("mpc.bus = [", *bus_rows, "];", "mpc.branch = [", *branch_rows, "];"),
            "mpc.gen = [1 0 0 0 0 1 100 1 0 0];\n",
        ]
    )
