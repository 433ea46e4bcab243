"""`verify`: checking a result, in memory or from its files alone."""

import math
from collections.abc import Iterator
from functools import partial
from os import PathLike
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from derbid.agents.game import Game
from derbid.agents.profit import profit_by_kind
from derbid.agents.security.flows import Flows
from derbid.algorithms.ledger import relative_gap
from derbid.algorithms.solvers.backends import pick_solver
from derbid.algorithms.solvers.pool import Workers
from derbid.simulations.case import Case
from derbid.simulations.options import Options, SolverName
from derbid.simulations.playing.played import PlayedDay
from derbid.simulations.results.claim import Claim
from derbid.simulations.results.flow_report import ac_faults
from derbid.simulations.results.saved import SavedResult
from derbid.simulations.verification.derived import derived_faults
from derbid.simulations.verification.game import Failure, Verification, check_claim, money_faults
from derbid.simulations.verification.played import check_played, file_faults
from derbid.simulations.verification.units import LIMIT_TOLERANCE


def verify(
    case: Case, result: Claim | str | PathLike[str], *, solver: SolverName = "auto"
) -> Verification:
    """Check a result, or the folder that holds one, against a case.

    A result with corrected limits must also keep the real ones under the AC flow.

    Raises:
        InputError: The folder cannot be read, or its rows are not those of this case.
    """
    workers = Workers(pick_solver(Options(solver=solver).solver))
    if isinstance(result, Claim):
        return _verify_claim(case, result, workers, isinstance(result, PlayedDay))
    saved = SavedResult(case, Path(result))
    claim, played = saved.claim(), "planned_profit" in saved.summary
    found = _verify_claim(case, claim, workers, played)
    faults = [*_summary_faults(saved, found), *_schedule_faults(saved, claim)]
    if played:
        faults += file_faults(saved, claim, case.imbalance_premium)
    if found.passed:  # impossible controls have no flow to compare with
        faults += derived_faults(saved, claim, played)
    failures = (*found.failures, *(Failure(check="files", message=fault) for fault in faults))
    return attrs.evolve(found, failures=failures)


def _verify_claim(case: Case, claim: Claim, workers: Workers, played: bool) -> Verification:
    controls = claim.controls
    dso = None if controls is None else attrs.evolve(case.dso, corrections=controls.corrections)
    check = partial(check_played, premium=case.imbalance_premium) if played else check_claim
    found = check(Game.between(case.aggregator, case.iso, dso, claim.day), claim, workers)
    if controls is None or not found.passed:
        return found
    faults = tuple(ac_faults(Flows.of(case.dso, claim.schedule, controls)))
    if controls.corrections is None:
        return attrs.evolve(found, warnings=faults)
    return attrs.evolve(found, failures=tuple(Failure(check="security", message=f) for f in faults))


def _summary_faults(saved: SavedResult, found: Verification) -> Iterator[str]:
    summary = saved.summary
    profit = summary["profit"]
    bound, gap = _or_infinite(summary["bound"]), _or_infinite(summary["gap"])
    if not bound >= profit:
        yield f"the bound, {bound:.4f}, is below the profit"
    elif not math.isclose(gap, true_gap := relative_gap(-profit, -bound), abs_tol=1e-9):
        yield f"the gap is given as {gap:.6g}, but profit and bound make it {true_gap:.6g}"
    for kind, row in profit_by_kind(found.profit_by_unit).to_dict(orient="index").items():
        for part, money in row.items():
            try:
                claimed = float(summary["breakdown"][kind][part])
            except (KeyError, TypeError, ValueError):
                claimed = math.nan
            yield from money_faults(f"breakdown.{kind}.{part}", claimed, money)


def _schedule_faults(saved: SavedResult, claim: Claim) -> Iterator[str]:
    """The cells of schedule.csv that the claim does not carry."""
    names = pd.Index([unit.name for unit in claim.schedule.units], name="unit")
    q_mvar, stored = saved.by_check("schedule", names, ["q_mvar", "stored_mwh"], True)
    if claim.controls is None and q_mvar.any():
        yield "schedule.csv has reactive power, though there was no security check"
    if not np.allclose(stored, stored[:, :1], rtol=0, atol=LIMIT_TOLERANCE, equal_nan=True):
        yield "stored_mwh in schedule.csv differs between scenarios"


def _or_infinite(value: float | None) -> float:
    return math.inf if value is None else value
