"""The options under which a case is solved or played."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, Self, get_args

import attrs

from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.grid.validation import Default, Problem, mistyped, out_of_range, refuse

SolverName = Literal["auto", "highs", "gurobi"]


@attrs.frozen(kw_only=True)
class Options:
    """The options of `solve`, which the command line has as flags.

    Attributes:
        security: Whether the DSO checks the schedule.
        ac_secure: Correct the DSO's limits until the AC flow keeps the real ones.
        optimistic: Give the paper's bids, which rest on ties, and not firm ones. Only `solve` and
            `study` can, as a played day is cleared without favour.
        method: "auto", or the exact "a-rbrd" or "rbrd".
        market: How the ISO enters: "auto" and "regions" take critical regions wherever they apply.
        solver: "auto" takes Gurobi under a full licence, and HiGHS otherwise.
        gap: Stop once (bound - profit) / |profit| is this small.
        time_limit: Seconds for the whole run, verification included.
        workers: Processes for independent solves; by default one for each core, up to eight.
    """

    security: bool = True
    ac_secure: bool = False
    optimistic: bool = False
    method: Method = "auto"
    market: MarketMethod = "auto"
    solver: SolverName = "auto"
    gap: float = 0.005
    time_limit: float = Default(120.0)
    workers: int | None = None

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self) or self._problems())

    @property
    def patient(self) -> bool:
        """Whether a time limit was given, which asks a search to go on however slowly it gains."""
        return not isinstance(self.time_limit, Default)

    @property
    def regret(self) -> bool:
        """Whether each day's regret is proven too, which only a played day's can be."""
        return False

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The options among a function's `arguments`."""
        return cls(
            **{name: arguments[name] for name in attrs.fields_dict(cls) if name in arguments}
        )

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


@attrs.frozen(kw_only=True)
class PlayOptions(Options):
    """Those of days that are played."""

    regret: bool = False


DEFAULTS = Options()
