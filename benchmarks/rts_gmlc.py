"""Four weeks of RTS-GMLC, one in each season, with all three strategies.

    python benchmarks/rts_gmlc.py path/to/RTS_Data

It prints the seconds for each strategy and day, and the memory of all processes as days go by.
Its exit status is 1 if a day failed. It needs psutil.
"""

import argparse
import datetime
import sys
import tempfile
import time
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import psutil

from derbid.simulations import FailedDaysError, compare, import_rts_gmlc, load_case

MONDAYS = ("2020-01-13", "2020-04-13", "2020-07-13", "2020-10-12")
STRATEGIES = ("price-maker", "price-taker", "marginal-cost")


def memory_mb() -> float:
    own = psutil.Process()
    return sum(process.memory_info().rss for process in (own, *own.children(True))) / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source", type=Path, help="the RTS-GMLC tables")
    parser.add_argument("--days-a-season", type=int, default=7)
    parser.add_argument("--gap", type=float, default=0.03)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--time-limit", type=float, default=120.0)
    parser.add_argument("--out", type=Path, help="keep the results here, and resume from them")
    asked = parser.parse_args()
    days = [
        datetime.date.fromisoformat(monday) + datetime.timedelta(later)
        for monday in MONDAYS
        for later in range(asked.days_a_season)
    ]
    memory: dict[str, list[float]] = {name: [] for name in STRATEGIES}

    def note(line: str) -> None:
        memory[line.split()[0]].append(now := memory_mb())
        print(f"{now:5.0f} MB  {line}", file=sys.stderr)

    with tempfile.TemporaryDirectory() as scratch:
        case = load_case(import_rts_gmlc(asked.source, Path(scratch, "case")))
        case = attrs.evolve(case, actual=())  # uncertainty.py plays the real-time days
        began = time.monotonic()
        try:
            table = compare(
                case,
                STRATEGIES,
                days=days,
                out=asked.out or Path(scratch, "results"),
                progress=note,
                gap=asked.gap,
                workers=asked.workers,
                time_limit=asked.time_limit,
                solver="highs",
            )
        except FailedDaysError as failure:
            table = failure.table
    print(f"{len(days)} days at a gap of {asked.gap:.1%}: {time.monotonic() - began:.0f} s in all")
    print(summary(table).round(1).to_string())
    print("\nMB in use after a day, as the mean of each quarter of the days")
    quarters = {name: list(map(np.mean, np.array_split(mb, 4))) for name, mb in memory.items()}
    print(pd.DataFrame(quarters, range(1, 5)).T.round().to_string())
    return int((table["status"] == "failed").any())


def summary(table: pd.DataFrame) -> pd.DataFrame:
    return table.groupby("strategy", sort=False).agg(
        profit=("profit", lambda days: days.sum(skipna=False)),
        planned=("planned_profit", lambda days: days.sum(skipna=False)),
        failed=("status", lambda days: (days == "failed").sum()),
        converged=("status", lambda days: (days == "converged").sum()),
        firm=("firm", "sum"),
        mean_s=("seconds", "mean"),
        most_s=("seconds", "max"),
    )


if __name__ == "__main__":
    sys.exit(main())
