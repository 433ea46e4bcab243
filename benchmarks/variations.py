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
            unit |= {k: v * factor for k, v in unit.items() if k.endswith(("_mw", "_mwh"))}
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
