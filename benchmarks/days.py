"""What a played day costs on one core, as the days and the aggregators grow in number.

python benchmarks/days.py [DAYS]
"""

import datetime
import sys
import tempfile
import time

import attrs
import psutil
from measuring import print_rows

from derbid.simulations import Horizon, Participant, load_case, simulate


def repeated(case, count, ahead=0):
    first, known = case.days[0].date, len(case.days)
    days = [
        attrs.evolve(case.days[n % known], date=first + datetime.timedelta(n), starts=None)
        for n in range(count)
    ]
    return attrs.evolve(case, days=days, horizon=Horizon(lookahead_days=ahead))


def cases(days):
    battery, zone = load_case("battery"), repeated(load_case("zone"), 2)
    yield "One battery", repeated(battery, days)
    yield "With a day of look-ahead", repeated(battery, days, ahead=1)
    yield "Ten times the days", repeated(battery, 10 * days)
    for count in (3, 30):
        owners = [
            Participant(name=f"owner{n}", aggregator=zone.aggregator, strategy="price-taker")
            for n in range(count)
        ]
        yield f"{count} price takers", attrs.evolve(zone, aggregator=None, aggregators=owners)


def measure(name, case):
    with tempfile.TemporaryDirectory() as out:
        began = time.process_time()
        simulate(case, out=out, solver="highs", workers=1)
        seconds = time.process_time() - began
    return {
        "case": name,
        "days": len(case.days),
        "CPU ms for each day": round(1e3 * seconds / len(case.days), 1),
        "MB at the end": round(psutil.Process().memory_info().rss / 1e6),
    }


if __name__ == "__main__":
    print_rows(measure(*each) for each in cases(int(sys.argv[1]) if len(sys.argv) > 1 else 365))
