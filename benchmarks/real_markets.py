"""A year of prices for one battery, and a day of many offer steps, each also at ten times the size.

    python benchmarks/real_markets.py [days=365] [steps=20000] ...

All data are made up. Times and memory are of the whole process, with its folders and its report.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import print_rows, run_derbid, run_solve

from derbid.simulations import copy_case

SIZES = ("days=365", "days=3650", "steps=20000", "steps=200000")
ZONE = """\
format = 1
currency = "EUR"
profiles = "demand.csv"

[market]
offers = "offers.csv"
demand = "demand_mw"
energy_price_cap = 4000
energy_price_floor = -500

[[ess]]
name = "battery"
charge_max_mw = 300
discharge_max_mw = 300
energy_max_mwh = 600
charge_efficiency = 0.92
discharge_efficiency = 0.92
"""


def days_of_prices(count: int, folder: Path) -> dict:
    rng, times = np.random.default_rng(0), pd.date_range("2015-01-01", periods=24 * count, freq="h")
    prices = 60 - 45 * np.cos(np.pi * (times.hour - 1) / 6) + rng.normal(0, 20, len(times))
    case = copy_case("battery", folder)
    pd.DataFrame({"time": times, "price": prices}).round(2).to_csv(
        folder / "prices.csv", index=False
    )
    seconds, megabytes = run_derbid("simulate", case, "--solver", "highs", "--out", folder / "run")
    days = pd.read_csv(folder / "run" / "days.csv")
    return _row(f"{count:,} days", days["gap"].max(), days["firm"].all(), seconds, megabytes)


def day_of_steps(count: int, folder: Path) -> dict:
    """30 GW in each hour, so ten times the steps are also ten times as many within reach."""
    rng, hours = np.random.default_rng(0), np.arange(24)
    steps = {
        "period": np.arange(count) % 24 + 1,
        "p_max_mw": (rng.exponential(30_000 * 24 / count, count) + 0.01).round(2),
        "energy_price": (rng.lognormal(4.6, 0.9, count) - 60).clip(max=3999).round(2),
    }
    pd.DataFrame(steps).to_csv(folder / "offers.csv", index=False)
    demand = 17_000 - 5_000 * np.cos(np.pi * (hours - 1) / 6)
    pd.DataFrame({"period": hours + 1, "demand_mw": demand.round(1)}).to_csv(
        folder / "demand.csv", index=False
    )
    (folder / "case.toml").write_text(ZONE, encoding="utf-8")
    run = run_solve(folder / "case.toml", "--gap", 1e-5, "--time-limit", 300)
    row = _row(
        f"{count:,} steps", run.summary["gap"], run.summary["firm"], run.seconds, run.megabytes
    )
    return row | {"verified at, s": round(run.summary["seconds"], 1)}


def _row(work: str, gap: float, firm: bool, seconds: float, megabytes: float) -> dict:
    return {
        "work": work,
        "largest gap %": round(100 * gap, 5),
        "firm": bool(firm),
        "verified at, s": "",
        "whole process, s": round(seconds, 1),
        "MB": round(megabytes),
    }


def measure(size: str) -> dict:
    kind, _, count = size.partition("=")
    with tempfile.TemporaryDirectory() as folder:
        return {"days": days_of_prices, "steps": day_of_steps}[kind](int(count), Path(folder))


if __name__ == "__main__":
    print_rows(map(measure, sys.argv[1:] or SIZES))
