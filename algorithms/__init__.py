"""Optimisation for leader-follower games, with no power-system word in it."""

from typing import TYPE_CHECKING

from derbid.algorithms.importing import lazy_exports

if TYPE_CHECKING:
    from derbid.algorithms.bilevel import BilevelProblem, BilevelSolution, solve_bilevel
    from derbid.algorithms.coordinator import Status
    from derbid.algorithms.errors import SolverError, UnsupportedModelError
else:
    __getattr__, __dir__ = lazy_exports(__name__, __file__)

__all__ = [
    "BilevelProblem",
    "BilevelSolution",
    "SolverError",
    "Status",
    "UnsupportedModelError",
    "solve_bilevel",
]
