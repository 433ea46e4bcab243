"""A case with other values for some keys, as if its file had been edited."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from derbid.agents.agent import unknown_bus
from derbid.grid.validation import InputError, Problem, refuse
from derbid.simulations.case import Case
from derbid.simulations.inputs.findings import Findings, suggestion
from derbid.simulations.inputs.schema import (
    KEYS,
    FeederSection,
    MarketSection,
    SettlementSection,
    Structurer,
    UncertaintySection,
)

Route: TypeAlias = tuple[str | int, ...]
"""The fields and positions that lead from a case to one of its values."""

# They are names, or are read together with a file, so a loaded case cannot change them.
_FIXED = {"name", "network", "offers", "profiles", "connects_at", "capacitors", "line_limits"}


class Variations:
    """The keys of a case: a unit's name, a kind of unit or a table, a dot, and a field.

    One of several aggregators has its name and a slash before its own.
    """

    def __init__(self, case: Case) -> None:
        self._case, self._routes = case, dict[str, list[Route]]()
        for key, route in self._tables():
            self._routes.setdefault(key, []).append(route)
        for attribute in ("name", "kind"):
            found: dict[str, list[Route]] = {}
            for key, route in self._units(attribute):
                found.setdefault(key, []).append(route)
            self._routes = found | self._routes

    def check(self, keys: Sequence[str]) -> None:
        """Refuse keys that the case does not have, or that set the same value."""
        refuse(
            Problem(field=key, fault="the case has no such key", fix=suggestion(key, self._routes))
            for key in keys
            if key not in self._routes
        )
        first: dict[Route, str] = {}
        for key, route in [(each, own) for each in keys for own in self._routes[each]]:
            if first.setdefault(route, key) != key:
                fault = f"it sets a value that {first[route]} sets too"
                raise InputError(Problem(field=key, fault=fault, fix="Keep one of them"))

    def case_with(self, values: Mapping[str, Any]) -> Case:
        """All values change at once, so that only the whole combination must be possible."""
        try:
            changes = {
                route: self._typed(key, route, value)
                for key, value in values.items()
                for route in self._routes[key]
            }
            standing = tuple(s for s in self._case.defaults if s.split(" ")[0] not in values)
            case: Case = _changed(self._case, {**changes, ("defaults",): standing})
            refuse(_unknown_names(case))
        except InputError as error:
            said = ", ".join(f"{key} = {value!r}" for key, value in values.items())
            raise InputError(
                *(attrs.evolve(p, file=f"with {said}") for p in error.problems)
            ) from None
        return case

    def _typed(self, key: str, route: Route, value: Any) -> Any:
        """A value is held to the rules of a case file. None stands for a key that is left out."""
        if (value := plain(value)) is None:
            return None
        owner: Any = self._case
        for step in route[:-1]:
            owner = _part(owner, step)
        cls = MarketSection if key.startswith("market.") else type(owner)
        cls = SettlementSection if key.startswith("settlement.") else cls
        findings, field = Findings(), attrs.fields_dict(attrs.resolve_types(cls))[str(route[-1])]
        built = Structurer("", findings, KEYS).build(field.type, value, key)
        findings.raise_problems()
        return built

    def _sites(self) -> Iterator[tuple[str, Route, Any]]:
        if not self._case.aggregators:
            yield "", (), self._case
        for place, each in enumerate(self._case.aggregators):
            yield f"{each.name}/", ("aggregators", place), each

    def _tables(self) -> Iterator[tuple[str, Route]]:
        case = self._case
        yield from _keys("horizon", ("horizon",), case.horizon)
        yield from _keys("market", ("iso",), case.iso, MarketSection)
        yield from _keys("market", (), case, MarketSection)
        yield from _keys("settlement", (), case, SettlementSection)
        yield from _keys("uncertainty", ("uncertainty",), case.uncertainty, UncertaintySection)
        for prefix, route, site in self._sites():
            yield from _keys(f"{prefix}connection", (*route, "connection"), site.connection)
            yield from _keys(f"{prefix}feeder", (*route, "dso"), site.dso, FeederSection)

    def _units(self, attribute: str) -> Iterator[tuple[str, Route]]:
        for prefix, route, site in self._sites():
            for place, unit in enumerate(site.aggregator.units):
                own = (*route, "aggregator", "units", place)
                yield from _keys(prefix + getattr(unit, attribute), own, unit)


def plain(value: Any) -> Any:
    """A value as a case file, or a summary, would hold it."""
    if attrs.has(type(value)):
        return attrs.asdict(value)
    if isinstance(value, tuple | list):
        return [plain(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def _keys(
    name: str, route: Route, owner: Any, section: type | None = None
) -> Iterator[tuple[str, Route]]:
    """Those of an attrs instance. With a `section` of the case file, only those that it has too."""
    for field in attrs.fields(type(owner)) if attrs.has(type(owner)) else ():
        allowed = section is None or field.name in attrs.fields_dict(section)
        if allowed and field.init and field.name not in _FIXED:
            key, own = f"{name}.{field.alias}", (*route, field.name)
            yield key, own
            yield from _keys(key, own, getattr(owner, field.name))


def _part(owner: Any, step: str | int) -> Any:
    return owner[step] if isinstance(step, int) else getattr(owner, step)


def _changed(owner: Any, changes: Mapping[Route, Any]) -> Any:
    if () in changes:
        return changes[()]
    below: dict[str | int, dict[Route, Any]] = {}
    for route, value in changes.items():
        below.setdefault(route[0], {})[route[1:]] = value
    parts = {step: _changed(_part(owner, step), own) for step, own in below.items()}
    if isinstance(owner, tuple):
        return tuple(parts.get(place, each) for place, each in enumerate(owner))
    fields: dict[str, Any] = attrs.fields_dict(type(owner))
    return attrs.evolve(owner, **{fields[str(step)].alias: part for step, part in parts.items()})


def _unknown_names(case: Case) -> Iterator[Problem]:
    """What only the reader of a case file would notice before a day is played."""
    columns = list(map(str, case.days[0].profiles.columns))
    for name in case.profile_ranges.keys() - set(columns):
        yield Problem(field="profiles", fault=f"no column {name!r}", fix=suggestion(name, columns))
    for own in case.members.values():
        for unit in own.aggregator.units if own.dso else ():
            yield from unknown_bus(f"bus of {unit.name}", unit.bus, own.feeder().network)
