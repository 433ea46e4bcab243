"""The conditional value at risk as linear rows, after Rockafellar and Uryasev (2000)."""

import numpy as np

from derbid.algorithms.model.program import Assembly, Floats, Indices, Term, diagonal, numbered


def add_cvar(
    assembly: Assembly, gains: list[Term], constant: Floats, weights: Floats, confidence: float
) -> tuple[Floats, Indices]:
    """Add columns in which a linear form, once maximised, is the CVaR of a gain.

    Realisation r has probability `weights[r]`, and gains `constant[r]` plus row r of the terms.
    The CVaR is the maximum over v of v - E[max(v - gain, 0)] / (1 - confidence).
    """
    count = len(weights)
    value_at_risk = assembly.add_columns(["value_at_risk"], lower=-np.inf)
    shortfall = assembly.add_columns(names := numbered("below_value_at_risk", count))
    terms = [*gains, (-np.ones((count, 1)), value_at_risk), (diagonal(1, count), shortfall)]
    assembly.add_rows(names, terms, lower=-constant)
    return np.r_[1.0, -weights / (1 - confidence)], np.r_[value_at_risk, shortfall]
