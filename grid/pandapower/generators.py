"""The elements of a pandapower network that can make offers, with their costs."""

import math
from itertools import accumulate, pairwise
from typing import Any

import pandas as pd

from derbid.grid.costs import Cost, PiecewiseCost, PolynomialCost


def generator_table(net: Any, bus_numbers: "pd.Series[int]") -> pd.DataFrame:
    """`Network.generators`, labelled as "gen3". Without `max_p_mw`, capacity has no limit."""
    costs = _costs(net)
    rows = {
        f"{kind}{index}": (
            bus_numbers[element["bus"]],
            element.dropna().get("min_p_mw", 0.0),
            element.dropna().get("max_p_mw", math.inf),
            costs.get((kind, index)),
        )
        for kind in ("ext_grid", "gen", "sgen")
        for index, element in net[kind].iterrows()
        if element["in_service"] and element["bus"] in bus_numbers
    }
    columns = {"bus": int, "p_min_mw": float, "p_max_mw": float, "cost": object}
    return pd.DataFrame(list(rows.values()), list(rows), list(columns)).astype(columns)


def _costs(net: Any) -> dict[tuple[str, int], Cost | None]:
    costs: dict[tuple[str, int], Cost | None] = {}
    for row in net.poly_cost.itertuples():
        costs[row.et, row.element] = PolynomialCost((row.cp2_eur_per_mw2, row.cp1_eur_per_mw, 0.0))
    for row in net.pwl_cost[net.pwl_cost["power_type"] == "p"].itertuples():
        costs[row.et, row.element] = _piecewise(row.points)
    return costs


def _piecewise(segments: list[list[float]]) -> PiecewiseCost | None:
    """The curve of segments [from MW, to MW, price], if they join."""
    if not segments or any(left[1] != right[0] for left, right in pairwise(segments)):
        return None
    outputs = [segments[0][0], *(end for _, end, _ in segments)]
    totals = accumulate(((end - start) * price for start, end, price in segments), initial=0.0)
    return PiecewiseCost.through(zip(outputs, totals, strict=True))
