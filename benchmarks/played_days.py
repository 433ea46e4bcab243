"""What firm bids cost and are paid on the reference cases, and how the baselines rank.

    python benchmarks/played_days.py [CASE ...] [--check] [--gap 0.005]

Each period is cleared again by scipy, with the interior-point method of its own copy of HiGHS.
The exit status is 1 if a claim does not hold.
"""

import argparse
import sys

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from derbid.algorithms.builder import open_factory
from derbid.simulations import BUNDLED_CASES, Case, PlayedDay, load_case, play, solve

BASELINES = (
    "price-taker",
    "marginal-cost",
    "price-maker+ignore-feeder",
    "price-taker+ignore-feeder",
    "marginal-cost+ignore-feeder",
)


def second_clearing_error(case: Case, played: PlayedDay) -> float:
    """The largest difference in a sale, or in the price of one that is made."""
    bids = played.bids
    with open_factory() as book:
        market = case.iso.auction(book, bids.day, bids.reserve_need).market
    inputs = bids.to_array().ravel()
    sales, prices = played.award.to_array().ravel(), played.prices.to_array().ravel()
    errors = []
    for block in market.blocks:
        part, program = block.market, block.at(inputs)
        # A column for each row's activity makes every row an equality, with one dual.
        found = linprog(
            np.r_[program.cost, np.zeros(program.rows)],
            A_eq=sp.hstack([program.matrix, -sp.eye_array(program.rows)]),
            b_eq=np.zeros(program.rows),
            bounds=np.c_[
                np.r_[program.lower, program.row_lower], np.r_[program.upper, program.row_upper]
            ],
            method="highs-ipm",
        )
        own = sales[block.prices]
        errors += list(part.sales @ found.x[part.trade] - own)
        errors += list((found.eqlin.marginals[part.price_rows] - prices[block.prices])[own != 0])
    return float(np.abs(errors).max())


def holds(name: str, options: dict[str, object]) -> bool:
    case = load_case(name)
    game, maker = solve(case, optimistic=True, **options), play(case, **options)
    paid, cost = maker.profit / maker.planned_profit, 1 - maker.profit / game.profit
    error = second_clearing_error(case, maker)
    print(f"{name}: the game {game.profit:,.2f}, gap {game.gap:.3%}")
    print(f"  price-maker {maker.profit:,.2f}, gap {maker.gap:.3%}, paid {paid:.4%} of its plan")
    print(f"  firmness costs {cost:.4%}, to within the two gaps; ties in {maker.tied_periods}")
    print(f"  a second clearing differs by {error:.1g}", flush=True)
    best = -np.inf
    for strategy in BASELINES if options["security"] else BASELINES[:2]:
        played = play(case, strategy, **options)
        best = max(best, played.profit)
        figures = f"{played.profit:,.2f}, planned {played.planned_profit:,.2f}"
        print(f"  {strategy} {figures}, {len(played.cuts)} cuts, {played.status}", flush=True)
    # With gaps, only the firm bound can show that firmness costs too much.
    cheap = maker.bound >= 0.999 * game.profit
    return paid >= 0.999 and error < 1e-5 and cheap and best <= maker.bound


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(BUNDLED_CASES))
    parser.add_argument("--check", action="store_true", help="with the security check")
    parser.add_argument("--gap", type=float, help="0.005 with the check, and else 0.00001")
    parser.add_argument("--time-limit", type=float, default=600.0)
    parser.add_argument("--workers", type=int)
    asked = parser.parse_args()
    options = {
        "security": asked.check,
        "gap": asked.gap if asked.gap is not None else 0.005 if asked.check else 1e-5,
        "time_limit": asked.time_limit,
        "workers": asked.workers,
        "solver": "highs",
    }
    failed = [name for name in asked.cases if not holds(name, options)]
    print(f"A claim fails on {', '.join(failed)}." if failed else "All claims hold.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
