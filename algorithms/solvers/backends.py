"""The choice of a solver back end."""

from derbid.algorithms.solvers.gurobi import Gurobi, has_full_licence
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.solver import Solver


def pick_solver(name: str = "auto") -> Solver:
    """The back end of this name. "auto" takes Gurobi only under a full licence."""
    if name == "auto":
        return Gurobi() if has_full_licence() else Highs()
    for solver in (Highs(), Gurobi()):
        if solver.name == name:
            return solver
    raise ValueError(f"There is no solver {name!r}. Choose auto, highs or gurobi.")
