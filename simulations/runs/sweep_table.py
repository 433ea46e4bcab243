"""sweep.csv."""

import math
from typing import Any

import pandas as pd

from derbid.simulations.results.totals import TOTALS
from derbid.simulations.terms import FAILED, PENDING

_CONVERGED = "converged"


def sweep_row(days: pd.DataFrame, folder: str) -> dict[str, Any]:
    """From a run's days. Several aggregators are summed, and each one's profit is given too."""
    statuses, failed = list(days["status"].unique()), days[days["status"] == FAILED].head(1)
    worst = [FAILED, PENDING, *(each for each in statuses if each != _CONVERGED), _CONVERGED]
    row = {
        "profit": days["profit"].sum(skipna=False),
        "status": next(each for each in worst if each in statuses),
        "error": ": ".join(filter(None, failed.filter(["day", "error"]).to_numpy().ravel())),
        "folder": folder,
        **{key: days[key].sum(skipna=False) for key in TOTALS},
    }
    if "aggregator" not in days:
        return row
    own = days.groupby("aggregator", sort=False)["profit"]
    return row | {"cycles": math.nan} | {f"{n}/profit": x.sum(skipna=False) for n, x in own}
