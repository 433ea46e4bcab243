"""A solved and verified day."""

import math
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from derbid.agents.profit import profit_by_kind
from derbid.algorithms import Status
from derbid.algorithms.ledger import relative_gap
from derbid.market import Clearing
from derbid.simulations.claim import Claim
from derbid.simulations.folder import write_folder

RESULT_FORMAT = 1


@attrs.frozen(kw_only=True, eq=False)
class Result(Claim):
    """The best verified answer that a run found, and how far from the best possible it can be.

    Attributes:
        bound: No bids earn more; infinite if the run ended before it had a bound.
        bound_proven: False if the bound rests on a penalty that could not be derived.
        market_method: How the ISO entered: "regions", "kkt" or "regions+kkt".
        clearing: The whole market at the award. Where prices tie, its own may differ from `prices`.
        profit_by_unit: The paper's Table 1, with a row for each unit.
        voltages, iterations: The tables of voltages.csv and iterations.csv.
        notes: What a reader of the figures should know.
    """

    case: str
    currency: str
    status: Status
    bound: float
    bound_proven: bool
    seconds: float
    method: str
    market_method: str
    solver: str
    clearing: Clearing = attrs.field(repr=False)
    profit_by_unit: pd.DataFrame = attrs.field(repr=False)
    voltages: pd.DataFrame = attrs.field(repr=False)
    iterations: pd.DataFrame = attrs.field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def gap(self) -> float:
        """(bound - profit) / |profit|."""
        return relative_gap(-self.profit, -self.bound)

    @property
    def breakdown(self) -> pd.DataFrame:
        """The paper's Table 1: a row for each kind of unit, and their total."""
        return profit_by_kind(self.profit_by_unit)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables of the result folder, by their file's name without the suffix."""
        no_controls = pd.DataFrame(columns=["period", "scenario", "device", "setting"])
        return {
            "market": self.market_table(),
            "bids": self.bids.to_frame(),
            "schedule": self.schedule.to_frame(self.controls),
            "controls": no_controls if self.controls is None else self.controls.to_frame(),
            "voltages": self.voltages,
            "iterations": self.iterations,
        }

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return {
            "format": RESULT_FORMAT,
            "case": self.case,
            "day": None if self.day.date is None else self.day.date.isoformat(),
            "status": self.status.value,
            "security_check": self.security_check,
            "currency": self.currency,
            "profit": self.profit,
            "bound": _finite_or_none(self.bound),
            "gap": _finite_or_none(self.gap),
            "bound_proven": self.bound_proven,
            "seconds": self.seconds,
            "method": self.method,
            "market": self.market_method,
            "solver": self.solver,
            "version": version(),
            "breakdown": self.breakdown.to_dict(orient="index"),
            "notes": list(self.notes),
        }

    def save(self, directory: str | PathLike[str]) -> Path:
        """Write the result folder, replacing an earlier result there but no other file."""
        return write_folder(Path(directory), self.summary(), self.tables())


def version() -> str:
    try:
        return metadata.version("derbid")
    except metadata.PackageNotFoundError:
        return "not installed"


def _finite_or_none(value: float) -> float | None:
    """JSON has no infinity."""
    return value if math.isfinite(value) else None
