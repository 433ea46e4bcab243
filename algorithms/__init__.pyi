from .bilevel import BilevelProblem, BilevelSolution, solve_bilevel
from .coordinator import Status
from .errors import SolverError, UnsupportedModelError

__all__ = [
    "BilevelProblem",
    "BilevelSolution",
    "SolverError",
    "Status",
    "UnsupportedModelError",
    "solve_bilevel",
]
