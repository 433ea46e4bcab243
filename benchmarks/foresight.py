"""The time and memory that perfect foresight takes for one battery, on made-up hourly prices.

python benchmarks/foresight.py YEARS [CYCLES_PER_YEAR]
"""

import datetime
import resource
import sys
import time

import numpy as np
import pandas as pd

from derbid.agents import ESS, Aggregator, GivenPrices
from derbid.market import Day
from derbid.simulations import Case
from derbid.simulations.runs.foresight import perfect_foresight


def main(years: float, cycles: float | None = None) -> None:
    random, hours = np.random.default_rng(0), np.arange(24)
    days = [
        Day(
            profiles=pd.DataFrame(
                {"price": random.normal(70 + random.uniform(10, 70) * np.cos(hours / 2), 12)}
            ),
            date=datetime.date(2025, 1, 1) + datetime.timedelta(number),
        )
        for number in range(round(365 * years))
    ]
    battery = ESS(
        name="battery",
        charge_max_mw=10,
        discharge_max_mw=10,
        energy_max_mwh=20,
        charge_efficiency=0.92,
        discharge_efficiency=0.92,
        max_cycles_per_year=cycles,
    )
    case = Case(
        name="years",
        currency="EUR",
        days=days,
        aggregator=Aggregator(units=[battery]),
        iso=GivenPrices(energy_price="price"),
    )
    began = time.process_time()
    found = perfect_foresight(case, case.days, case.days)
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"{found.profit:,.2f} ({found.kind}) in {seconds:.1f} CPU-seconds and {peak / 1024:.0f} MB"
    )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
