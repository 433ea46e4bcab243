"""The difference between an award and its delivery: its rows in a program, and its price."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from derbid.agents.auction import Auction
from derbid.algorithms.model.program import Assembly, Floats, Indices, Term, diagonal, numbered
from derbid.algorithms.solvers.interface import Solver
from derbid.market import Award, Prices

SAME_SALE = 1e-6
"""In per-unit: a delivery this near the award leaves no imbalance."""


class Imbalance(NamedTuple):
    """The columns of what is sold and not delivered, and of the reverse, and their rows."""

    short: Indices
    surplus: Indices
    rows: Indices


def add_imbalance(
    assembly: Assembly,
    delivered: Sequence[Term],
    sold: Floats,
    may_exceed: npt.ArrayLike = True,
    prefix: str = "",
) -> Imbalance:
    """Rows by which what is `delivered`, plus a shortage and less a surplus, is what was `sold`."""
    count = len(sold)
    short = assembly.add_columns(numbered(f"{prefix}short", count))
    surplus = assembly.add_columns(
        numbered(f"{prefix}surplus", count), upper=np.where(may_exceed, np.inf, 0.0)
    )
    terms = [*delivered, (diagonal(1, count), short), (diagonal(-1, count), surplus)]
    rows = assembly.add_rows(numbered(f"{prefix}delivery", count), terms, sold, sold)
    return Imbalance(short, surplus, rows)


def real_prices(auction: Auction, award: Award, delivered: Award, solver: Solver) -> Prices | None:
    """As in `imbalance_charge`. Unless the delivery deviates, there are none."""
    missed = abs(award.to_array() - delivered.to_array()).max(axis=0) > SAME_SALE * auction.base.mw
    return auction.prices_for(delivered, missed, solver) if missed.any() else None
