"""How a day is to be solved."""

from collections.abc import Iterator
from typing import Literal, get_args

import attrs

from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.leader import MarketMethod
from derbid.grid.errors import Problem, out_of_range, refuse

SolverName = Literal["auto", "highs", "gurobi"]


@attrs.frozen(kw_only=True)
class Options:
    """The options of `solve`, which the command line has as flags.

    Attributes:
        security: Whether the DSO checks the schedule.
        ac_secure: Correct the DSO's limits until the AC flow keeps the real ones.
        method: "auto", or the exact "a-rbrd" or "rbrd".
        market: How the ISO enters: "auto" and "regions" take price regions wherever they apply.
        solver: "auto" takes Gurobi under a full licence, and HiGHS otherwise.
        gap: Stop once (bound - profit) / |profit| is this small.
        time_limit: Seconds for the whole run, verification included.
        workers: Processes for independent solves; by default one for each core, up to eight.
    """

    security: bool = True
    ac_secure: bool = False
    method: Method = "auto"
    market: MarketMethod = "auto"
    solver: SolverName = "auto"
    gap: float = 0.005
    time_limit: float = 120.0
    workers: int | None = None

    def __attrs_post_init__(self) -> None:
        refuse(self._problems())

    def _problems(self) -> Iterator[Problem]:
        for field, kind in (("method", Method), ("market", MarketMethod), ("solver", SolverName)):
            if (value := getattr(self, field)) not in get_args(kind):
                fix = f"Choose one of {', '.join(get_args(kind))}"
                yield Problem(field=field, fault=f"{value!r} is unknown", fix=fix)
        if self.ac_secure and not self.security:
            fix = "Leave out --ac-secure or --no-security"
            yield Problem(field="ac_secure", fault="it needs the security check", fix=fix)
        yield from out_of_range("gap", self.gap, 0, 1)
        if not self.time_limit > 0:
            yield from out_of_range("time_limit", self.time_limit, 0, above=True)
        if self.workers is not None:
            yield from out_of_range("workers", self.workers, 1, 256)
