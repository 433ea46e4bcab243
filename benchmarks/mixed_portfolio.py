"""Time and memory to each gap on the bundled case with one unit of each kind.

    python benchmarks/mixed_portfolio.py [--gaps GAP ...]

The target is a gap of 1% within 60 s on two cores. A gap of 1 ends at the first verified answer.
"""

import argparse

from measuring import print_rows, run_solve

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gaps", type=float, nargs="+", default=[1, 0.03, 0.01])
    print_rows(
        {"--gap": gap} | run_solve("mixed", "--gap", gap, "--time-limit", 120).row()
        for gap in parser.parse_args().gaps
    )
