"""A case as plain data, read from its files. Only the plainest form of each file is understood."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

SCENARIOS = ("normal", "up", "down")
KINDS = ("cdg", "ess", "pv")


@dataclass
class CaseData:
    """`settings` is the case file; `grid` and `feeder` are PYPOWER cases."""

    settings: dict
    grid: dict
    feeder: dict
    offers: pd.DataFrame
    profiles: pd.DataFrame

    @property
    def periods(self):
        return range(len(self.profiles))

    @property
    def hours(self):
        return self.settings["period_hours"]

    def units(self, *kinds):
        return [unit for kind in kinds or KINDS for unit in self.settings.get(kind, [])]

    def profile(self, section, key, period):
        return float(self.profiles[self.settings[section][key]].iloc[period])

    def sunshine(self, pv, period):
        """The available power, and the up and down reserve that it needs: (3c)-(3d)."""
        available = pv["capacity_mw"] * float(self.profiles[pv["profile"]].iloc[period])
        error = pv["forecast_error"] * available
        return available, error, min(error, pv["capacity_mw"] - available)

    def pv_ceiling(self, pv, period):
        """The output in each scenario if nothing is curtailed."""
        available, up_need, down_need = self.sunshine(pv, period)
        return {"normal": available, "up": available + down_need, "down": available - up_need}


def read_case(path):
    path = Path(path)
    settings = tomllib.loads(path.read_text(encoding="utf-8"))
    return CaseData(
        settings=settings,
        grid=read_network(path.parent / settings["market"]["network"]),
        feeder=read_network(path.parent / settings["feeder"]["network"]),
        offers=pd.read_csv(path.parent / settings["market"]["offers"]),
        profiles=pd.read_csv(path.parent / settings["profiles"]),
    )


def read_network(path):
    text = re.sub("%.*", "", Path(path).read_text(encoding="utf-8"))
    network = {"version": "2", "baseMVA": float(re.search(r"baseMVA = (.*);", text)[1])}
    for name, body in re.findall(r"mpc\.(bus|gen|branch) = \[(.*?)\]", text, re.DOTALL):
        network[name] = np.array([row.split() for row in body.split(";") if row.strip()], float)
    return network
