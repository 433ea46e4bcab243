"""What the three agents have in common."""

import functools
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, Self

import attrs

from derbid.grid import Network
from derbid.grid.validation import Problem, mistyped, refuse

_HARMLESS = {"_abc_impl", "kind", "like", "problems"}


@attrs.frozen(kw_only=True, eq=False)
class Agent:
    """A frozen set of data with methods that write its equations."""

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self) or self.problems())

    @classmethod
    def like(cls, other: "Agent", **changes: Any) -> Self:
        """An agent of this class with the data of `other`: how a subclass joins a loaded case.

        Args:
            changes: Values for new fields, or in place of those of `other`.
        """
        shared = (field for field in attrs.fields(cls) if field.init and hasattr(other, field.name))
        return cls(**{field.alias: getattr(other, field.name) for field in shared} | changes)

    def problems(self) -> Iterator[Problem]:
        """What is impossible in the agent's data."""
        return iter(())


def has_own_equations(thing: object, *methods: str) -> bool:
    """Whether a user's class overrides one of these methods, or else any that bears on equations.

    What such a class writes, and which profiles it reads, is not known.
    """
    kind: type = type(thing)
    overridden = _overridden(kind)
    return bool(overridden.intersection(methods) if methods else overridden)


@functools.lru_cache(maxsize=256)
def _overridden(kind: type) -> frozenset[str]:
    ours, theirs = set[str](), set[str]()
    for base in kind.__mro__:
        if not base.__module__.startswith(("derbid.", "abc", "builtins")):
            theirs.update(vars(base))
        elif not base.__module__.startswith("derbid.agents.strategies"):
            ours.update(vars(base))
    return frozenset(name for name in (ours & theirs) - _HARMLESS if not name.startswith("__"))


def unknown_bus(field: str, bus: int | None, network: Network) -> Iterator[Problem]:
    if bus is None:
        yield Problem(field=field, fault="it is missing", fix=f"Name a bus of {network.source}")
    elif bus not in network.buses.index:
        nearest = sorted(sorted(network.buses.index, key=lambda known: abs(known - bus))[:3])
        yield Problem(
            field=field,
            fault=f"{network.source} has no bus {bus} in service",
            fix=f"Name one of its buses, such as {', '.join(map(str, nearest))}",
        )


def repeated_names(field: str, names: Iterable[str]) -> Iterator[Problem]:
    for name, count in Counter(names).items():
        if count > 1:
            yield Problem(field=field, fault=f"{name!r} is used {count} times", fix="Rename one")


def wrong_kind(field: str, value: object, kind: type) -> Iterator[Problem]:
    if not isinstance(value, kind):
        fault = f"{type(value).__name__} is not possible here"
        yield Problem(field=field, fault=fault, fix=f"Give an instance of {kind.__name__}")


def wrong_kinds(field: str, values: Iterable[object], kind: type) -> Iterator[Problem]:
    for index, value in enumerate(values, start=1):
        if not isinstance(value, kind):
            yield from wrong_kind(f"{field}[{index}]", value, kind)
