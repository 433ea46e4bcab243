"""RBRD beside A-RBRD, like the paper's Tables 3 and 4: optima, binaries and time.

    python benchmarks/exact_methods.py

The cases are tiny, and single hours on the 18-bus feeder. Seconds include all bounding.
"""

import tempfile
from pathlib import Path

from measuring import print_rows
from variations import Variation

from derbid.simulations import load_case, solve

HOURS = (("ieee30-voltage", 19), ("ieee30-voltage", 20), ("ieee30-congested", 18))


def rows():
    with tempfile.TemporaryDirectory() as scratch:
        cases = {"tiny": load_case("tiny")} | {
            f"{name}, hour {hour}": load_case(
                Variation(name, Path(scratch, f"{name}{hour}")).hours(hour, 1).path
            )
            for name, hour in HOURS
        }
    for label, case in cases.items():
        for method in ("rbrd", "a-rbrd"):
            found = solve(case, method=method, solver="highs", gap=1e-5, time_limit=60, workers=1)
            integers = found.iterations["integer_variables"].drop_duplicates().tolist()
            yield {
                "case": label,
                "method": method,
                "status": found.status.value,
                "profit": round(found.profit, 3),
                "bound": round(found.bound, 3),
                "integers in each master": ", ".join(map(str, integers)),
                "added": integers[-1] - integers[0],
                "seconds": round(found.seconds, 1),
            }


if __name__ == "__main__":
    print_rows(rows())
