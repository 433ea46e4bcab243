"""The `[[aggregator]]` tables of a case file."""

import sys
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import attrs

from derbid.agents.agent import unknown_bus
from derbid.grid import Network
from derbid.grid.validation import Problem
from derbid.market import Connection
from derbid.simulations.inputs.fleet import Fleet, fleet_tables, read_fleet
from derbid.simulations.inputs.markets import NODAL, MarketKind
from derbid.simulations.inputs.schema import AggregatorSection, MarketSection, Structurer
from derbid.simulations.inputs.strategy_names import name_problems
from derbid.simulations.inputs.tables.profiles import Use
from derbid.simulations.participants import Participant


class Member(NamedTuple):
    """One table: what stands before its keys in messages, those keys, and its fleet."""

    prefix: str
    section: AggregatorSection | None
    fleet: Fleet

    @property
    def bus(self) -> int | None:
        feeder, own = self.fleet.feeder, self.section.connects_at if self.section else None
        return feeder.connects_at if own is None and feeder else own


def read_members(
    document: dict[str, Any], top_level: Collection[str], structurer: Structurer, feeder: object
) -> list[Member] | None:
    """Take the tables out of the document; None if it has none.

    Args:
        top_level: The keys of a fleet that stand outside them.
        feeder: A network that was given from Python.
    """
    if (tables := document.pop("aggregator", None)) is None:
        return None

    def fault(field: str, what: str, fix: str) -> None:
        structurer.findings.add(Problem(field=field, fault=what, fix=fix), structurer.file)

    for key in (*top_level, *document.keys() & {"connection"}):
        fix = f"Move it under one of those, as aggregator.{key}"
        fault(key, "it is at the top level, though the case has [[aggregator]] tables", fix)
    if feeder is not None:
        fault(
            "feeder_network", "the case has [[aggregator]] tables", "Name each one's feeder there"
        )
    if not (isinstance(tables, list) and tables and all(isinstance(t, dict) for t in tables)):
        fault("aggregator", "it is no list of tables", "Begin each with [[aggregator]]")
        return []
    members = []
    for number, table in enumerate(tables, 1):
        prefix = f"aggregator[{number}]."
        own = fleet_tables(table, attrs.fields_dict(AggregatorSection), prefix, structurer)
        section = structurer.whole(AggregatorSection, table, prefix[:-1])
        members.append(Member(prefix, section, read_fleet(own, prefix, structurer)))
    return members


def connection_uses(connection: Connection) -> list[Use]:
    return [Use(column, f"connection.{key}", 0) for key, column in connection.columns().items()]


def together(members: list[Member]) -> Fleet:
    """What all of them read and leave to defaults."""
    uses = [use for member in members for use in member.fleet.uses]
    uses += [use for _, own, _ in members if own for use in connection_uses(own.connection)]
    defaults = []
    for _, section, fleet in members:
        for sentence in fleet.defaults if section else ():
            defaults.append(named := type(sentence)(f"{section and section.name}: {sentence}"))
            vars(named).update(vars(sentence))
    return Fleet(
        aggregator=None,
        dso=None,
        feeder=None,
        uses=tuple(dict.fromkeys(uses)),
        defaults=tuple(defaults),
    )


def participants(
    members: list[Member],
    market: MarketSection | None,
    kind: MarketKind | None,
    grid: Network | None,
    structurer: Structurer,
) -> tuple[Participant, ...]:
    """Those that are whole. What is wrong with the others goes to the findings."""
    found, findings, file = [], structurer.findings, structurer.file
    for member in members:
        prefix, section, fleet = member
        if section is None or fleet.aggregator is None:
            continue
        bus = market.connects_at if member.bus is None and market else member.bus
        if kind is not NODAL and bus is not None:
            findings.warn(file, f"{prefix}connects_at has no effect without a network")
        bus = grid.bus_for(bus) if grid and bus is not None else None
        for problem in _problems(member, bus, grid):
            findings.add(problem, file, prefix)
        with findings.catch(file, prefix):
            found.append(
                Participant(
                    name=section.name,
                    aggregator=fleet.aggregator,
                    strategy=section.strategy,
                    connects_at=bus,
                    dso=fleet.dso,
                    connection=section.connection,
                )
            )
    return tuple(found)


def _problems(member: Member, bus: int | None, grid: Network | None) -> Iterator[Problem]:
    section, feeder = member.section, member.fleet.feeder
    assert section is not None
    yield from name_problems(section.strategy, imported=sys.modules)
    yield from unknown_bus("connects_at", bus, grid) if grid else ()
    if feeder and feeder.connects_at not in (None, member.bus):
        fault = f"it is {section.connects_at}, but feeder.connects_at is {feeder.connects_at}"
        yield Problem(field="connects_at", fault=fault, fix="Remove one")
