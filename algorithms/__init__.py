"""Optimisation for leader-follower games, with no power-system word in it."""

from derbid.algorithms.bilevel import BilevelProblem, BilevelSolution, solve_bilevel
from derbid.algorithms.coordinator import Status
from derbid.algorithms.errors import SolverError, UnsupportedModelError

__all__ = [
    "BilevelProblem",
    "BilevelSolution",
    "SolverError",
    "Status",
    "UnsupportedModelError",
    "solve_bilevel",
]
