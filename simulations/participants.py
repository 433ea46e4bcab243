"""Several aggregators in one case."""

import re
from collections.abc import Iterator, Sequence
from typing import Self

import attrs

from derbid.agents import DSO, ISO, Aggregator
from derbid.agents.agent import repeated_names, unknown_bus
from derbid.grid.validation import Problem, mistyped, refuse
from derbid.market import Connection

_NO_FOLDER = re.compile(r'[\\/:*?"<>|=\x00-\x1f]|^[. ]|[. ]$|^$|\.(csv|json|html)$|^.{65}', re.I)
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.I)  # which Windows reserves


@attrs.frozen(kw_only=True, eq=False)
class Participant:
    """One of several aggregators in a market.

    Attributes:
        name: Its label in results, and the name of its folder.
        aggregator: Its units. If that is a `Strategy`, it is the one that plays.
        strategy: Else the name of the one that plays, unless a run names another.
        connects_at: Its bus, in a market with a network.
        dso: That of its own feeder, if it has one.
        connection: Its limits and fees.
    """

    name: str
    aggregator: Aggregator
    strategy: str = "price-maker"
    connects_at: int | None = None
    dso: DSO | None = None
    connection: Connection = attrs.field(factory=Connection)

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self))
        if _NO_FOLDER.search(self.name) or _DEVICES.match(self.name):
            fix = "Give up to 64 letters, digits, hyphens or underscores"
            refuse([Problem(field="name", fault=f"{self.name!r} cannot name a folder", fix=fix)])


class AllUnits(Aggregator):
    """The units of several aggregators, for whatever describes a whole case."""

    @classmethod
    def of(cls, listed: Sequence[Participant]) -> Self:
        owned = ((each, unit) for each in listed for unit in each.aggregator.units)
        return cls(units=[attrs.evolve(u, name=f"{each.name}/{u.name}") for each, u in owned])


def participant_problems(listed: Sequence[Participant], iso: ISO) -> Iterator[Problem]:
    yield from repeated_names("aggregator.name", (each.name.casefold() for each in listed))
    for place, each in enumerate(listed, 1):
        field = f"aggregator[{place}].connects_at"
        if each.connects_at is not None and iso.kind == "network":
            yield from unknown_bus(field, each.connects_at, iso.network)
        elif each.connects_at is not None:
            yield Problem(field=field, fault="it has no effect without a network", fix="Remove it")
