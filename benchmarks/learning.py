"""How fast the environments step on one core, and whether their memory stays flat.

python benchmarks/learning.py [STEPS]
"""

import sys
import time

import attrs
import psutil
from measuring import print_rows

from derbid.simulations import ParallelMarketEnv, Participant, load_case


def cases():
    yield "One battery on given prices", load_case("battery")
    zone = load_case("zone")
    owners = [Participant(name=name, aggregator=zone.aggregator) for name in "abc"]
    yield "Three batteries in a zone", attrs.evolve(zone, aggregator=None, aggregators=owners)


def measure(name, case, steps):
    """Random actions, which the units can seldom deliver, so that each day needs a redispatch."""
    env, megabytes = ParallelMarketEnv(case, solver="highs"), []
    for number, agent in enumerate(env.possible_agents):
        env.action_space(agent).seed(number)
    began = time.process_time()
    for step in range(1, steps + 1):
        if not env.agents:
            env.reset()
        env.step({agent: env.action_space(agent).sample() for agent in env.agents})
        if step in (steps // 10, steps):
            megabytes.append(round(psutil.Process().memory_info().rss / 1e6))
    return {
        "case": name,
        "steps": steps,
        "days for each CPU second": round(steps / (time.process_time() - began), 1),
        "MB after a tenth": megabytes[0],
        "MB at the end": megabytes[-1],
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print_rows(measure(name, case, count) for name, case in cases())
