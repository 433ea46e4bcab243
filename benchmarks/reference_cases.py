"""Time and memory to each gap on the bundled cases, as whole runs of `derbid solve`.

    python benchmarks/reference_cases.py [CASE ...] [--moved SEED] [--gaps GAP ...]

A gap of 1 ends at the first verified answer. `--moved` puts the units at random other buses.
Most such sites have no secure schedule. Seeds 2 and 8 have one on ieee30, and 0 and 2 on grid500.
"""

import argparse
import tempfile
from pathlib import Path

from measuring import print_rows, run_solve
from variations import Variation

PLANS = {  # the gaps, and the time limit
    "ieee30-voltage": ((1, 0.03, 0.005, 0.0025), 120),
    "ieee30-congested": ((1, 0.03, 0.005, 0.0025), 120),
    "grid500-voltage": ((1, 0.03, 0.0075), 300),
}


def rows(names: list[str], moved: int | None, gaps: list[float] | None):
    for name in names:
        usual, limit = PLANS[name]
        with tempfile.TemporaryDirectory() as scratch:
            case = name if moved is None else Variation(name, Path(scratch)).moved(moved).path
            for gap in gaps or usual:
                run = run_solve(case, "--gap", gap, "--time-limit", limit)
                yield {"case": name, "--gap": gap} | run.row()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(PLANS), metavar="CASE")
    parser.add_argument("--moved", type=int, metavar="SEED")
    parser.add_argument("--gaps", type=float, nargs="+")
    asked = parser.parse_args()
    print_rows(rows(asked.cases, asked.moved, asked.gaps))
