"""Gap against time for the default method, A-RBRD and the paper's method, as one picture.

    python benchmarks/convergence.py [--case CASE] [--seconds 600] [--picture FILE]

The default method runs alone for a tenth of the time. The other two spend nearly all of theirs in
one MILP on one core, so they run at once, with one worker each.
"""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from matplotlib.figure import Figure
from measuring import print_rows

from derbid.simulations import load_case, solve

EXACT = {
    "a-rbrd, price regions": {"method": "a-rbrd", "workers": 1},
    "rbrd, KKT (the paper's method)": {"method": "rbrd", "market": "kkt", "workers": 1},
}


def trace(case: str, seconds: float, options: dict) -> tuple[list[tuple[float, float]], dict]:
    points = []
    found = solve(
        load_case(case),
        gap=0.0,
        time_limit=seconds,
        solver="highs",
        progress=lambda now: points.append((now.seconds, 100 * now.gap)),
        **options,
    )
    row = {
        "status": found.status.value,
        "profit": round(found.profit, 1),
        "bound": round(found.bound, 1),
        "gap %": round(100 * found.gap, 2),
        "seconds": round(found.seconds),
    }
    return [point for point in points if math.isfinite(point[1])], row


def draw(traces: dict[str, list[tuple[float, float]]], title: str, path: str) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    styles = (("#0072b2", "-"), ("#e69f00", "--"), ("#000000", ":"))
    for (label, points), (colour, dashes) in zip(traces.items(), styles, strict=True):
        axes.step(*zip(*points, strict=True), dashes, color=colour, where="post", label=label)
    axes.set(xscale="log", yscale="log", xlabel="Time (s)", ylabel="Gap (%)", title=title)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.grid(which="both", alpha=0.2)
    axes.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", default="ieee30-voltage")
    parser.add_argument("--seconds", type=float, default=600.0)
    parser.add_argument("--picture", default="convergence.png")
    asked = parser.parse_args()
    runs = {"auto": trace(asked.case, asked.seconds / 10, {})}
    with ProcessPoolExecutor(len(EXACT), get_context("spawn")) as pool:
        started = {k: pool.submit(trace, asked.case, asked.seconds, o) for k, o in EXACT.items()}
        runs |= {label: future.result() for label, future in started.items()}
    print_rows({"method": label} | row for label, (_, row) in runs.items())
    draw({label: points for label, (points, _) in runs.items()}, asked.case, asked.picture)
