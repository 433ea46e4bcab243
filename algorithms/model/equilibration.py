"""Units in which a problem's numbers are near one, whatever units it was written in.

Solvers' tolerances are absolute, so they mean the same for all problems only in such units.
Divisors are powers of two, which round nothing, unless they make a row's coefficients whole.
"""

import math
from fractions import Fraction

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from derbid.algorithms.model.program import Floats, Mask

_REWEIGHTINGS = 8
_BOUND_WEIGHT = 0.1  # a bound is often a mere stand-in for infinity
_MOST_STEPS = 10**6  # in a coefficient, up to which a common divisor is looked for
_MOST_EXACT_STEPS = 10**9  # where the coefficients are whole as given
_WIDEST_COSTS = 1e4


def column_units(rows: Floats, bounds: Floats, integer: Mask) -> Floats:
    """A typical size for each continuous column, and one for each integer column.

    This is Curtis and Reid's scaling, which brings the logarithms of all entries near zero. The
    fit is reweighted towards least absolute deviations, so that a big-M does not sway it.

    Args:
        rows: The coefficients of constraints and objectives, with the right-hand side last.
        bounds: The columns' lower and upper bounds.
    """
    continuous = np.flatnonzero(~integer)
    row, column = np.nonzero(np.isfinite(rows) & (rows != 0))
    side, bounded = np.nonzero(np.isfinite(bounds) & (bounds != 0))
    by_column = sp.eye_array(rows.shape[1], format="csr")[:, continuous]
    # The unknowns are the logarithms of the continuous columns' units, then of the rows' factors.
    system = sp.block_array(
        [
            [by_column[column], sp.eye_array(len(rows), format="csr")[row]],
            [by_column[bounded], None],
        ],
        format="csr",
    )
    target = np.r_[-np.log2(abs(rows[row, column])), np.log2(abs(bounds[side, bounded]))]
    trust = np.r_[np.ones(len(row)), np.full(len(bounded), _BOUND_WEIGHT)]
    units, weights = np.ones(len(integer)), np.sqrt(trust)
    if len(continuous) and len(target):
        for _ in range(_REWEIGHTINGS):
            weighted = sp.diags_array(weights) @ system
            logarithms = lsqr(weighted, weights * target, atol=1e-10, btol=1e-10)[0]
            weights = np.sqrt(trust / abs(system @ logarithms - target).clip(1.0))
        units[continuous] = 2.0 ** logarithms[: len(continuous)].round()
    return units


def scaled_row(row: Floats, integer: Mask, linking: int) -> Floats:
    """A constraint, with its right-hand side last, divided by its size.

    A row of integer columns is put in the least whole numbers if it has such a form, or else its
    first `linking` coefficients are, since cuts are exact for those. Any other row gets a largest
    continuous coefficient near one.
    """
    sizes = abs(row[:-1])
    if (largest := sizes[~integer].max(initial=0.0)) > 0:
        return row / _power_of_two(largest)
    if (step := _common_divisor(sizes) or _common_divisor(sizes[:linking])) is None:
        finite = abs(row[np.isfinite(row)])
        return row / _power_of_two(sizes.max(initial=0.0) or finite.max(initial=0.0) or 1.0)
    steps = row / step
    return np.where(np.isclose(steps, steps.round(), rtol=1e-13, atol=0.0), steps.round(), steps)


def objective_unit(cost: Floats, integer: Mask) -> float:
    """About the smallest coefficient, so that tolerances do not drown it, unless it is negligible.

    Two values of an objective in whole numbers stay well apart, however large they are.
    """
    sizes = abs(cost[cost != 0])
    if not len(sizes):
        return 1.0
    unit = max(sizes.min(), sizes.max() / _WIDEST_COSTS)
    if integer[cost != 0].all() and (step := _common_divisor(sizes)) is not None:
        unit = min(unit, step * _WIDEST_COSTS)
    return _power_of_two(unit)


def _power_of_two(size: float) -> float:
    return math.ldexp(1.0, round(math.log2(size)))


def _common_divisor(sizes: Floats) -> float | None:
    """The greatest number of which all sizes are whole multiples, to within rounding."""
    if not len(sizes := np.unique(sizes[sizes != 0])):
        return None
    largest = float(sizes[-1])
    if not (sizes % 1).any():
        divisor = math.gcd(*map(int, sizes))
        if largest <= _MOST_EXACT_STEPS * divisor:
            return float(divisor)
    steps = 1
    for share in (sizes / largest).tolist():
        fraction = Fraction(share).limit_denominator(_MOST_STEPS)
        steps = math.lcm(steps, fraction.denominator)
        if steps > _MOST_STEPS or not math.isclose(fraction, share, rel_tol=1e-14):
            return None
    return largest / steps
