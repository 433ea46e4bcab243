"""Writing a program as an MPS or LP file that other solvers read."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from derbid.algorithms.errors import UnsupportedModelError
from derbid.algorithms.linear.program import Names, Program
from derbid.algorithms.solvers.highs import write_with_highs

SUFFIXES = (".mps", ".lp")


def write_program(program: Program, path: Path) -> None:
    """Write a program in the format of the path's suffix, with names as near its own as allowed."""
    if np.isinf(program.upper[program.pairs]).any():
        raise UnsupportedModelError(
            "Some complementarity has no big-M that could be derived, so no MILP states it."
        )
    write_with_highs(program, _legal(program.row_names), _legal(program.column_names), path)


def _legal(names: Names) -> list[str]:
    seen: Counter[str] = Counter()
    legal = []
    for name in names:
        name = re.sub(r"[^A-Za-z0-9_.(),]+", "_", name.replace("[", "(").replace("]", ")"))
        # The LP format would read these beginnings as a number.
        name = re.sub(r"^(?=[^A-Za-z_]|[eE][0-9]|[iI][nN][fF]|[nN][aA][nN])", "_", name)[:240]
        seen[name] += 1
        legal.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return legal
