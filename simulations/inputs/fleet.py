"""One aggregator's part of a case file: its feeder and its units."""

import inspect
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, cast

import attrs

from derbid.agents import DSO, UNIT_KINDS, Aggregator, TapChanger, Unit
from derbid.agents.agent import unknown_bus
from derbid.agents.units.unit import full_name, namesakes
from derbid.grid import Network, limits
from derbid.grid.validation import InputError, Problem, refuse
from derbid.simulations.case import UnitDefaults
from derbid.simulations.inputs.findings import first_few, nearest, suggestion
from derbid.simulations.inputs.networks import (
    NetworkSource,
    find_network,
    own_tap_changer,
    placed,
    placed_limit,
)
from derbid.simulations.inputs.schema import FeederSection, Structurer
from derbid.simulations.inputs.tables.profiles import Use
from derbid.simulations.inputs.unit_table import UnitRows

_FIRST_KINDS = ("cdg", "ess", "pv")  # so that their order in results never changes
_SUMS_OF_PROFIT = ("total", "imbalance")  # rows beside the kinds in a result's breakdown
_OWN_KINDS = ("ess", "pv", "wind")
_TABLE = "table"

# A kind, the keys of one unit or the `UnitRows` of many, and their place in the case file.
_Entry = tuple[type[Unit], object, str]


@attrs.frozen(kw_only=True)
class Fleet:
    """What could be read. A part is missing only if there is none, or a problem was found.

    Attributes:
        feeder: The keys of its feeder.
        uses: The profiles that its units and its feeder read.
        defaults: A sentence on the values that its units leave out.
    """

    aggregator: Aggregator | None
    dso: DSO | None
    feeder: FeederSection | None
    uses: tuple[Use, ...]
    defaults: tuple[str, ...]


def fleet_tables(
    table: dict[str, Any], other_keys: Collection[str], prefix: str, structurer: Structurer
) -> dict[str, Any]:
    """Take the feeder and the units out of a TOML `table`, which may also have `other_keys`."""
    keys = [*other_keys, "feeder"]
    refuse(_misnamed_kinds(keys))
    taken = {key: table.pop(key) for key in ("feeder", *UNIT_KINDS) if key in table}
    known = [*keys, *_kinds()]
    for key in [key for key in table if key not in keys]:
        meant = nearest(key, known)
        if meant == "feeder":
            fix = suggestion(key, known)
        elif meant in UNIT_KINDS or (isinstance(table[key], list) and not meant):
            fix = f"{suggestion(key, known)}, or give --import MODULE for a kind of your own"
        else:
            continue
        del table[key]
        problem = Problem(field=prefix + key, fault="unknown key", fix=fix)
        structurer.findings.add(problem, structurer.file)
        structurer.faulty.add(prefix + ("feeder" if meant == "feeder" else "units"))
    return taken


def read_fleet(
    tables: dict[str, Any],
    prefix: str,
    structurer: Structurer,
    network: NetworkSource | None = None,
) -> Fleet:
    """The fleet in what `fleet_tables` took. Problems go to the `structurer`'s findings.

    Args:
        prefix: What stands before its keys in messages, such as "aggregator[2].".
        network: A feeder in place of the one that the tables name.
    """
    reader, place = _Reader(prefix, structurer), f"{prefix}feeder"
    keys, own_units = tables.get("feeder"), None
    if isinstance(keys, dict):
        keys = dict(keys)
        own_units = reader.own_unit_keys(keys.pop("own_units", False))
    section = None if keys is None else structurer.optional(FeederSection, keys, place)
    feeder = None
    if section:
        wanted = own_units is not None
        feeder = find_network(
            network, section.network, place, structurer, feeder=True, units=wanted
        )
    elif network is not None:
        structurer.missing(place)

    known = len(structurer.findings.problems)
    groups = list(reader.groups(tables, own_units, feeder))
    lacks_some = len(structurer.findings.problems) > known or (own_units is not None and not feeder)
    units = [unit for group in groups for unit in group.units]
    uses = [Use(*use[:4]) for unit in units for use in unit.profile_uses()]
    uses += [Use(section.load_profile, "load")] if section else []
    dso = reader.dso(section, feeder) if section and feeder else None
    aggregator = None
    if units or not (lacks_some or f"{prefix}units" in structurer.faulty):
        aggregator = reader.aggregator(groups, feeder)
    idle = () if section else ("power_factor", "reactive_cost")
    return Fleet(
        aggregator=aggregator,
        dso=dso,
        feeder=section,
        uses=tuple(dict.fromkeys(uses)),
        defaults=tuple(sentence for group in groups for sentence in group.sentences(idle)),
    )


@attrs.frozen
class _Group:
    """The units of one entry, and the defaults that each took. Without `rows`, there is one."""

    units: list[Unit]
    defaults: list[dict[str, object]]
    rows: UnitRows | None = None

    def sentences(self, idle: Collection[str]) -> Iterator[str]:
        taken: dict[str, list[str]] = {}
        for unit, defaults in zip(self.units, self.defaults, strict=True):
            unused = {*idle, *unit.unused_keys()}
            for key in (key for key in defaults if key not in unused):
                taken.setdefault(key, []).append(_as_toml(defaults[key]))
        told = ", ".join(
            f"{key} = {values[0]}" if len(set(values)) == 1 else f"their own default {key}"
            for key, values in taken.items()
        )
        if told:
            who = f"Where they give no value, the {self.rows.label} have" if self.rows else None
            sentence = UnitDefaults(f"{who or self.units[0].name + ' has'} {told}.")
            sentence.units = tuple(self.units)
            yield sentence


@attrs.frozen
class _Reader:
    prefix: str
    structurer: Structurer

    def own_unit_keys(self, value: object) -> dict[str, dict[str, Any]] | None:
        """By kind, the keys that the network's own units share. None if they are not taken."""
        place = f"{self.prefix}feeder.own_units"
        if not isinstance(value, dict):
            return {} if self.structurer.optional(bool | dict[str, str], value, place) else None
        shared = {}
        for kind, keys in value.items():
            if kind not in _OWN_KINDS:
                self._add(f"{place}.{kind}", "unknown key", suggestion(kind, _OWN_KINDS))
            elif not isinstance(keys, dict):
                self._add(f"{place}.{kind}", "it is no table", "Give a table of that kind's keys")
            else:
                shared[kind] = keys
        return shared

    def groups(
        self,
        tables: dict[str, Any],
        own_units: dict[str, dict[str, Any]] | None,
        feeder: Network | None,
    ) -> Iterator[_Group]:
        """They are counted before any is built, which takes much longer."""
        structurer, entries = self.structurer, list(self._entries(tables, own_units, feeder))
        count = sum(len(each.rows) if isinstance(each, UnitRows) else 1 for _, each, _ in entries)
        if count > limits.UNITS:
            fault = f"there are {count:,}, over the limit of {limits.UNITS:,}"
            self._add(f"{self.prefix}units", fault, "Merge those that are alike")
            return
        for cls, entry, place in entries:
            if isinstance(entry, UnitRows):
                yield _Group(*entry.units(cls, structurer), entry)
            elif unit := structurer.whole(cls, entry, place):
                yield _Group([unit], [structurer.defaults.get(place, {})])

    def _entries(
        self,
        tables: dict[str, Any],
        own_units: dict[str, dict[str, Any]] | None,
        feeder: Network | None,
    ) -> Iterator[_Entry]:
        structurer, own = self.structurer, {}
        if own_units is not None and feeder:
            own = self._own_rows(own_units, feeder)
        for kind in _kinds():
            entries = tables.get(kind, [])
            if not isinstance(entries, list):
                structurer.build(tuple[Unit, ...], entries, self.prefix + kind)  # which says why
                continue
            with structurer.findings.catch(structurer.file, self.prefix):
                cls = _class_of(kind, structurer) if entries else UNIT_KINDS[kind]
                for number, entry in enumerate(entries, 1):
                    yield from self._entry(cls, entry, f"{self.prefix}{kind}[{number}]")
                if kind in own:
                    yield cls, own[kind], own[kind].place

    def _entry(self, cls: type[Unit], entry: object, place: str) -> Iterator[_Entry]:
        structurer = self.structurer
        if not isinstance(entry, dict) or _TABLE not in entry or _TABLE in attrs.fields_dict(cls):
            yield cls, entry, place
            return
        shared, at = dict(entry), f"{place}.{_TABLE}"
        named = structurer.optional(str, shared.pop(_TABLE), at)
        if path := structurer.source(None, named, at):
            with structurer.findings.catch(structurer.file):
                yield cls, UnitRows.of_file(path, cls, shared, place, structurer.findings), place

    def _own_rows(self, shared: dict[str, dict[str, Any]], feeder: Network) -> dict[str, UnitRows]:
        place = f"{self.prefix}feeder.own_units"
        if feeder.units is None:
            fix = "Give a pandapower network, or one read by read_pandapower with units=True"
            self._add(place, f"{feeder.source} comes with no units", fix)
            return {}
        if feeder.units.empty:
            fault = f"{feeder.source} has no sgen or storage in service"
            self._add(place, fault, "Remove the key, or add them to the network")
            return {}
        return {
            str(kind): UnitRows.of_network(
                units, feeder.source, shared.get(str(kind), {}), f"{place}.{kind}"
            )
            for kind, units in feeder.units.groupby("kind")
        }

    def dso(self, section: FeederSection, feeder: Network) -> DSO | None:
        place, structurer = f"{self.prefix}feeder.", self.structurer
        # The DSO names entries by position, which a list that has lost one would put out.
        banks = () if f"{place}capacitors" in structurer.faulty else section.capacitors
        lines = () if f"{place}line_limits" in structurer.faulty else section.line_limits
        with structurer.findings.catch(structurer.file, place):
            if not (tap := section.tap or own_tap_changer(feeder)):
                structurer.missing(f"{place}tap")
                # Any tap will do to check the rest.
                tap = TapChanger(min=1, max=1, step=1)
            return DSO(
                network=feeder,
                load_profile=section.load_profile,
                voltage_min=section.voltage_min,
                voltage_max=section.voltage_max,
                tap=tap,
                capacitors=placed(banks, feeder),
                line_limits=tuple(placed_limit(limit, feeder) for limit in lines),
            )
        return None

    def aggregator(self, groups: list[_Group], feeder: Network | None) -> Aggregator | None:
        findings, file = self.structurer.findings, self.structurer.file
        units = tuple(unit for group in groups for unit in group.units)
        for problem in first_few(_misplaced(groups, feeder)) if feeder else ():
            findings.add(problem, file, self.prefix)
        with findings.catch(file, self.prefix):
            refuse(first_few(_repeated_rows(groups)))
            return Aggregator(units=placed(units, feeder) if feeder else units)
        return None

    def _add(self, field: str, fault: str, fix: str) -> None:
        self.structurer.findings.add(
            Problem(field=field, fault=fault, fix=fix), self.structurer.file
        )


def _misplaced(groups: list[_Group], feeder: Network) -> Iterator[Problem]:
    for group in groups:
        for at, unit in enumerate(group.units):
            bus = unit.bus if unit.bus is None else feeder.bus_for(unit.bus)
            for problem in unknown_bus(f"bus of {unit.name}", bus, feeder):
                yield group.rows.locate(problem, at, "bus") if group.rows else problem


def _repeated_rows(groups: list[_Group]) -> Iterator[Problem]:
    counts = Counter(unit.name for group in groups for unit in group.units)
    for group in groups:
        for at, unit in enumerate(group.units):
            if group.rows and counts[unit.name] > 1:
                fault = f"{unit.name!r} is used {counts[unit.name]} times"
                yield group.rows.locate(
                    Problem(field="", fault=fault, fix="Rename one"), at, "name"
                )


def _kinds() -> list[str]:
    return sorted(UNIT_KINDS, key=lambda kind: (kind not in _FIRST_KINDS, kind))


def _misnamed_kinds(keys: list[str]) -> Iterator[Problem]:
    for kind in (*keys, *_SUMS_OF_PROFIT):
        if kind in UNIT_KINDS:
            yield Problem(
                field=f"kind of {full_name(UNIT_KINDS[kind])}",
                fault=f"{kind!r} has another meaning in case files or results",
                fix="Give the class another kind",
            )


def _class_of(kind: str, structurer: Structurer) -> type[Unit]:
    cls, others = UNIT_KINDS[kind], " and ".join(map(full_name, namesakes(kind)))
    if others and cls.__module__.startswith("derbid."):
        # A user's class may take one of derbid's kinds only to be reported under its heading.
        structurer.findings.warn(structurer.file, f"[[{kind}]] is derbid's own, not {others}")
    elif others:
        fault = f"it is the kind of {full_name(cls)} and of {others}"
        raise InputError(Problem(field=kind, fault=fault, fix="Give each class its own kind"))
    if inspect.isabstract(cls):
        fault = f"{full_name(cls)} lacks {', '.join(sorted(cls.__abstractmethods__))}"
        raise InputError(Problem(field=kind, fault=fault, fix="Add that method to the class"))
    return cls


def _as_toml(value: object) -> str:
    if attrs.has(type(value)):
        pairs = attrs.asdict(cast(attrs.AttrsInstance, value)).items()
        return "{ " + ", ".join(f"{key} = {_as_toml(part)}" for key, part in pairs) + " }"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else repr(value)
