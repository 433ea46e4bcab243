"""Writing a day's checks from few models, since most of them differ only in their load."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence

import attrs
import numpy as np

from derbid.agents.security.checks import Check, CheckFragment
from derbid.grid.network import Complexes, Floats

_ROUNDING = 1e-13  # of the largest load

Writer = Callable[[Check], CheckFragment]


def write_each(checks: Sequence[Check], write: Writer) -> list[CheckFragment]:
    """A model for every check. Those that come out with the same matrix share it."""
    fragments: list[CheckFragment] = []
    for check in checks:
        fragment = write(check)
        alike = (each for each in fragments[-len(check.day.scenarios) :] if each.is_like(fragment))
        fragments.append(
            fragment if (twin := next(alike, None)) is None else fragment.sharing(twin)
        )
    return fragments


def write_between_extremes(
    kinds: Mapping[Check, Hashable], loads: Sequence[Complexes], write: Writer
) -> list[CheckFragment]:
    """A model for the lightest and the heaviest check of each kind, and the rest from those two.

    Args:
        kinds: Checks of one kind differ only in their reactive prices and their load, which moves
            the sides of their rows in proportion.
        loads: By period and bus.
    """
    groups = defaultdict(list)
    for check, kind in kinds.items():
        groups[kind].append(check)
    fragments = {f.check: f for group in groups.values() for f in _group(group, loads, write)}
    return [fragments[check] for check in kinds]


def _group(
    checks: Sequence[Check], loads: Sequence[Complexes], write: Writer
) -> Iterator[CheckFragment]:
    by_load = sorted(checks, key=lambda check: loads[check.period].real.sum())
    lightest, heaviest = by_load[0], by_load[-1]
    start, span = loads[lightest.period], loads[heaviest.period] - loads[lightest.period]
    low = write(lightest)
    high = write(heaviest) if span.any() else low
    alike, others = low.is_like(high), []
    for check in checks:
        load = loads[check.period]
        share = np.vdot(span, load - start).real / (np.vdot(span, span).real or 1.0)
        if alike and abs(start + share * span - load).max() <= _ROUNDING * abs(start + span).max():
            yield _between(low, high, float(share), check)
        else:
            others.append(check)
    yield from write_each(others, write)


def _between(low: CheckFragment, high: CheckFragment, share: float, check: Check) -> CheckFragment:
    def sides(start: Floats, end: Floats) -> Floats:
        moved, finite = start.copy(), np.isfinite(start)
        moved[finite] += share * (end[finite] - start[finite])
        return moved

    first, last = low.follower.program, high.follower.program
    program = first.with_sides(
        sides(first.row_lower, last.row_lower), sides(first.row_upper, last.row_upper)
    )
    return attrs.evolve(low, check=check, follower=attrs.evolve(low.follower, program=program))
