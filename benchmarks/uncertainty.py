"""Bids for days that are not known: what they earn, and how long they take.

    python benchmarks/uncertainty.py CASES [ROW ...] [--rts-gmlc path/to/RTS_Data]

CASES holds ieee30/uncertain.toml, markets/victoria-uncertain.toml and markets/germany.toml.
Without rows it runs victoria, ieee30 and stress. It needs psutil.
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import attrs
from measuring import print_rows, run_derbid

from derbid.market import PastDays
from derbid.simulations import import_rts_gmlc, load_case, play, simulate, solve, stress

STRATEGIES = ("price-maker", "price-taker", "marginal-cost", "stochastic")


def cpu_seconds() -> float:
    """Of this process, and of the workers that have ended."""
    used = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(each.ru_utime + each.ru_stime for each in used)


def timed(work: Callable, *arguments, **options) -> tuple[object, dict]:
    wall, cpu = time.monotonic(), cpu_seconds()
    value = work(*arguments, **options)
    return value, {"wall, s": round(time.monotonic() - wall), "CPU, s": round(cpu_seconds() - cpu)}


def estimate(mean: float, error: float) -> str:
    return f"{mean:,.0f} ± {error:,.0f}"


def judged(asked, file: str, entries: dict[str, dict], draws: int, **options) -> Iterator[dict]:
    """Each entry's bids on the same fresh draws, and their paired lead over the entry before."""
    case, before = load_case(asked.cases / file), None
    for label, settings in entries.items():
        limits = {"workers": asked.workers, "time_limit": asked.time_limit, "solver": "highs"}
        played, seconds = timed(play, case, label.split()[0], **settings, **options, **limits)
        found = stress(case, played, realisations=asked.draws or draws, seed=7, **limits)
        lead = before and found.profit.less(before)
        tried = played.assessment and played.assessment.summary().get("fresh")
        adds = tried and tried["foresight"] and tried["foresight"]["adds"]
        yield {
            "bids": label,
            "planned": f"{played.planned_profit:,.0f}",
            f"paid, {len(found.table)} fresh": estimate(found.mean, found.standard_error),
            "lead over the row above": estimate(lead.mean, lead.standard_error) if lead else "",
            "CVaR": f"{found.cvar:,.0f}",
            "imbalance, MWh": round(found.summary()["cut_mwh"], 1),
            "foresight adds": estimate(*adds.values()) if adds else "",
            "status": played.status.value,
        } | seconds
        before = found.profit


def victoria(asked) -> Iterator[dict]:
    entries = {"price-maker": {}, "stochastic": {}, "stochastic --bid-steps 5": {"bid_steps": 5}}
    return judged(asked, "markets/victoria-uncertain.toml", entries, 200)


def ieee30(asked, security: bool = False) -> Iterator[dict]:
    entries = {name: {} for name in ("price-maker", "price-taker", "stochastic")}
    return judged(asked, "ieee30/uncertain.toml", entries, 50, security=security)


def stress_times(asked, counts: tuple[int, ...] = (200,)) -> Iterator[dict]:
    """The whole command, on the price maker's bids without the check."""
    file = asked.cases / "ieee30/uncertain.toml"
    with tempfile.TemporaryDirectory() as scratch:
        folder = solve(load_case(file), security=False, workers=asked.workers).save(scratch)
        for count in counts:
            flags = "--realisations", count, "--workers", asked.workers, "--no-report"
            (_, megabytes), seconds = timed(run_derbid, "stress", file, folder, *flags)
            yield {"realisations": count, "MB": round(megabytes)} | seconds


def planned_and_paid(asked, case, strategies: dict[str, dict], **options) -> Iterator[dict]:
    """Means by day, with standard errors over the days."""
    first = None
    for label, settings in strategies.items():
        limits = {"workers": asked.workers, "time_limit": asked.time_limit, "solver": "highs"}
        days, seconds = timed(simulate, case, label.split()[0], **settings, **options, **limits)
        days = days[days["day"] != str(case.days[0].date)]  # which has no past
        first = days["profit"] if first is None else first
        columns = {
            "planned": days["planned_profit"],
            "paid": days["profit"],
            "paid less planned": days["profit"] - days["planned_profit"],
            "lead over the first row": days["profit"] - first,
        }
        figures = {name: estimate(x.mean(skipna=False), x.sem()) for name, x in columns.items()}
        short = int((days["status"] != "converged").sum())
        yield {"bids": label, "days": len(days), **figures, "short of the gap": short} | seconds


def germany(asked) -> Iterator[dict]:
    case = load_case(asked.cases / "markets/germany.toml")
    strategies = {
        "price-taker+yesterday": {},
        "price-maker": {},
        "stochastic": {},
        "stochastic --risk-weight 0.5": {"risk_weight": 0.5},
        "stochastic --bid-steps 5": {"bid_steps": 5},
    }
    return planned_and_paid(asked, attrs.evolve(case, uncertainty=PastDays(days=7)), strategies)


def rts_gmlc(asked) -> Iterator[dict]:
    with tempfile.TemporaryDirectory() as scratch:
        case = load_case(import_rts_gmlc(asked.rts_gmlc, scratch))
    case, days = attrs.evolve(case, uncertainty=PastDays(days=10)), "2020-07-13:2020-07-17"
    strategies = {name: {} for name in STRATEGIES}
    return planned_and_paid(asked, case, strategies, days=days, security=False)


ROWS = {
    "victoria": victoria,
    "ieee30": ieee30,
    "stress": stress_times,
    "ieee30-checked": lambda asked: ieee30(asked, security=True),
    "memory": lambda asked: stress_times(asked, (200, 2000)),
    "germany": germany,
    "rts-gmlc": rts_gmlc,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", type=Path)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--rts-gmlc", type=Path, help="the RTS-GMLC tables, for that row")
    parser.add_argument("--draws", type=int, help="how many fresh realisations judge the bids")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--time-limit", type=float, default=300.0)
    asked = parser.parse_intermixed_args()
    if set(asked.rows) - set(ROWS) or ("rts-gmlc" in asked.rows and not asked.rts_gmlc):
        parser.error(f"choose among {', '.join(ROWS)}; rts-gmlc needs --rts-gmlc")
    for name in asked.rows or list(ROWS)[:3]:
        print(f"\n{name}\n")
        print_rows(ROWS[name](asked))


if __name__ == "__main__":
    main()
