"""Checking a played day, in which the delivery may differ from the award."""

from collections.abc import Iterator

import pandas as pd

from derbid.agents.game import Game
from derbid.agents.profit import profit_by_unit
from derbid.algorithms.solvers.pool import Workers
from derbid.market.clearing import PRODUCTS
from derbid.market.settlement import PARTIES
from derbid.simulations.results.claim import Claim
from derbid.simulations.results.saved import SavedResult
from derbid.simulations.verification.game import (
    Failure,
    Verification,
    check_beyond_units,
    money_faults,
)
from derbid.simulations.verification.units import check_units

_BALANCE_TOLERANCE = 1e-7  # of the money that changes hands in a period


def check_played(game: Game, claim: Claim, workers: Workers, premium: float) -> Verification:
    """Unit limits, the market cleared again, each DSO problem solved again, and the profit."""
    hourly_cost, unit_faults = check_units(game, claim, workers.solver, as_awarded=False)
    by_unit = profit_by_unit(claim.schedule, claim.controls, claim.prices, hourly_cost)
    table = pd.concat([by_unit, _premium_row(claim, premium)])
    return check_beyond_units(game, claim, workers, unit_faults, table)


def balance_failures(settlement: pd.DataFrame) -> Iterator[Failure]:
    """The periods in which load does not pay what the others receive."""
    for period, row in settlement.iterrows():
        paid, received = row["load"], row.drop("load").sum()
        if not abs(paid - received) <= _BALANCE_TOLERANCE * max(abs(row).sum(), 1e3):
            message = f"period {period}: load pays {paid:.4f}, but {received:.4f} is paid out"
            yield Failure(check="settlement", message=message)


def file_faults(saved: SavedResult, claim: Claim, premium: float) -> Iterator[str]:
    """Where settlement.csv does not balance, or pays the aggregator another sum."""
    settlement = pd.DataFrame(saved.by_period("settlement", PARTIES), claim.day.period_numbers)
    yield from (f"settlement.csv, {failure.message}" for failure in balance_failures(settlement))
    delivered, hours = claim.schedule.sales(), claim.day.period_hours
    revenue = hours * float((delivered.to_array() * claim.prices.to_array()).sum())
    paid = revenue + float(_premium_row(claim, premium)["profit"].sum())
    yield from money_faults("aggregator in settlement.csv", settlement["aggregator"].sum(), paid)


def _premium_row(claim: Claim, premium: float) -> pd.DataFrame:
    """Units are credited with what they deliver, so only the premium on cuts is left to pay."""
    cut = claim.award.to_array() - claim.schedule.sales().to_array()
    lost = premium * claim.day.period_hours * abs(cut * claim.prices.to_array()).sum(axis=1)
    row = dict(zip(PRODUCTS, -lost, strict=True)) | {"reactive_cost": 0.0, "profit": -lost.sum()}
    return pd.DataFrame({"kind": "imbalance"} | row, pd.Index(["imbalance"], name="unit"))
