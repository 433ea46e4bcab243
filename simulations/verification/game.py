"""Checking a claim against the case, without trusting the search that made it."""

import math
from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd

from derbid.agents.dso import DEVIATION_TOLERANCE
from derbid.agents.game import Game
from derbid.agents.profit import profit_by_unit
from derbid.algorithms.solvers.pool import Workers
from derbid.algorithms.solvers.solver import Solver
from derbid.market import Clearing
from derbid.simulations.results.claim import Claim
from derbid.simulations.verification.units import LIMIT_TOLERANCE, check_units

MARKET_TOLERANCE = 1e-4
"""In money for an hour: what the ISO may gain by departing from the award or the prices."""

PROFIT_TOLERANCE = 1e-8
"""Relative, and at least 1e-4 in money: how far a profit may be from the recomputed one."""


@attrs.frozen(kw_only=True)
class Failure:
    """One thing that is wrong. `check` is units, market, security, profit, settlement or files."""

    check: str
    message: str

    def __str__(self) -> str:
        return f"{self.check}: {self.message}"


@attrs.frozen(kw_only=True, eq=False)
class Verification:
    """What the checks found. The bound is not among them: only a solve can prove it.

    Attributes:
        profit_by_unit: The profit as recomputed.
        clearing: The market as cleared again; None if it refuses the bids.
        warnings: How the AC flow breaks the limits, if only the linear check was claimed.
    """

    failures: tuple[Failure, ...]
    profit_by_unit: pd.DataFrame = attrs.field(repr=False)
    clearing: Clearing | None = attrs.field(repr=False)
    warnings: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed


def check_claim(game: Game, claim: Claim, workers: Workers) -> Verification:
    """Unit limits, the market cleared again, each DSO problem solved again, and the profit."""
    hourly_cost, unit_faults = check_units(game, claim, workers.solver, as_awarded=True)
    table = profit_by_unit(claim.schedule, claim.controls, claim.prices, hourly_cost)
    return check_beyond_units(game, claim, workers, unit_faults, table)


def check_beyond_units(
    game: Game, claim: Claim, workers: Workers, unit_faults: list[str], table: pd.DataFrame
) -> Verification:
    """The other checks, given what was found of the units and the profit that they come to."""
    clearing, market_faults = _check_market(game, claim, workers.solver)
    faults = {
        "units": unit_faults,
        "market": market_faults,
        "security": list(_check_security(game, claim, workers)),
        "profit": list(money_faults("the profit", claim.profit, float(table["profit"].sum()))),
    }
    failures = (Failure(check=check, message=text) for check in faults for text in faults[check])
    return Verification(failures=tuple(failures), profit_by_unit=table, clearing=clearing)


def money_faults(what: str, claimed: float, recomputed: float) -> Iterator[str]:
    if not math.isclose(claimed, recomputed, rel_tol=PROFIT_TOLERANCE, abs_tol=1e-4):
        yield f"{what} is given as {claimed:.4f}, but comes to {recomputed:.4f}"


def _check_market(game: Game, claim: Claim, solver: Solver) -> tuple[Clearing | None, list[str]]:
    if refused := [f"{p.field}: {p.fault}" for p in game.auction.bid_problems(claim.bids)]:
        return None, refused
    clearing, regrets = game.auction.audit(claim.bids, claim.award, claim.prices, solver)
    faults = []
    for regret in regrets:
        periods = np.unique(regret.prices % game.day.periods) + 1
        place = ", ".join(f"period {period}" for period in periods)
        if math.isinf(regret.award):
            faults.append(f"{place}: the bids do not allow the award")
        elif regret.award > MARKET_TOLERANCE:
            faults.append(f"{place}: another award saves the ISO {regret.award:.4g} an hour")
        if regret.price > MARKET_TOLERANCE:
            faults.append(
                f"{place}: these prices do not clear the market, by {regret.price:.4g} an hour"
            )
    return clearing, faults


def _check_security(game: Game, claim: Claim, workers: Workers) -> Iterator[str]:
    if game.inspection is None or claim.controls is None:
        return
    audits = game.inspection.audit(claim.schedule, claim.controls, workers)
    for fragment, audit in zip(game.inspection.fragments, audits, strict=True):
        place = fragment.check.name
        if audit.size > LIMIT_TOLERANCE:
            yield (
                f"{place}: the tap, banks and reactive power break {audit.breach} "
                f"by {audit.size:.3g}"
            )
        elif not audit.objective <= audit.best + DEVIATION_TOLERANCE:
            yield (
                f"{place}: the DSO would not choose this tap, banks and reactive power: they give "
                f"a deviation of {audit.objective:.6f}, and its best is {audit.best:.6f}"
            )
