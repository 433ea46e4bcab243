"""The battery of sites/germany-year.toml for a whole year, as one LP in PyPSA.

    python benchmarks/pypsa_year.py PRICES.csv

It prints the profit. against_release.py runs it in an environment that has PyPSA.
"""

import sys

import pandas as pd
import pypsa

prices = pd.read_csv(sys.argv[1])["price"]
levels = pd.Series(float("nan"), prices.index)
levels.iloc[-1] = 10
network = pypsa.Network(snapshots=prices.index)
network.add("Bus", "site")
network.add("Generator", "market", bus="site", p_nom=10, p_min_pu=-1, marginal_cost=prices)
network.add(
    "StorageUnit",
    "battery",
    bus="site",
    p_nom=10,
    max_hours=2,
    efficiency_store=0.92,
    efficiency_dispatch=0.92,
    state_of_charge_initial=10,
    state_of_charge_set=levels,
)
network.optimize(solver_name="highs")
print(-network.objective)
