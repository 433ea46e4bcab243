"""The rounds of proofs with one worker and with two, which must also give the same numbers.

python benchmarks/two_workers.py
"""

from measuring import print_rows

from derbid.simulations import load_case, solve


def rows():
    for workers in (1, 2):
        began = {}
        found = solve(
            load_case("ieee30-voltage"),
            solver="highs",
            time_limit=600,
            workers=workers,
            progress=lambda now, began=began: began.setdefault(now.phase, now.seconds),
        )
        # The first round only branches on integers; proofs start with the second.
        seconds = round(began["verifying"] - began["round 2"], 1)
        yield {"workers": workers, "profit": found.profit, "bound": found.bound, "seconds": seconds}


if __name__ == "__main__":
    print_rows(rows())
