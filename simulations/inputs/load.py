"""A case file and all that it names, as a `Case`."""

import math
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, cast

import attrs
import pandas as pd

from derbid.agents import ESS, ISO, Aggregator
from derbid.grid import Network
from derbid.grid.validation import InputError, Problem, out_of_range, refuse
from derbid.market import Day
from derbid.market.terms import ImbalancePrice
from derbid.simulations.case import Case
from derbid.simulations.inputs.aggregators import (
    Member,
    connection_uses,
    participants,
    read_members,
    together,
)
from derbid.simulations.inputs.doubts import doubts
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.fleet import Fleet, fleet_tables, read_fleet
from derbid.simulations.inputs.markets import (
    NODAL,
    ZONE,
    MarketKind,
    key_problems,
    market_defaults,
    market_kind,
    market_uses,
    market_values,
)
from derbid.simulations.inputs.networks import NetworkSource, find_network, placed
from derbid.simulations.inputs.offer_table import OfferTable
from derbid.simulations.inputs.offers import OfferList, derive_offers, with_buyers
from derbid.simulations.inputs.schema import (
    KEYS,
    CaseFile,
    DerivedOffers,
    MarketSection,
    Structurer,
    find_case,
    read_document,
)
from derbid.simulations.inputs.tables.profiles import Source, Use, read_profiles
from derbid.simulations.inputs.uncertainty import with_uncertainty

TableSource = str | PathLike[str] | pd.DataFrame
ProfileSource: TypeAlias = "TableSource | pd.Series[Any]"
Profiles: TypeAlias = "ProfileSource | list[ProfileSource] | tuple[ProfileSource, ...]"


def load_case(
    case: str | PathLike[str],
    *,
    profiles: "Profiles | None" = None,
    offers: TableSource | None = None,
    market_network: NetworkSource | None = None,
    feeder_network: NetworkSource | None = None,
) -> Case:
    """Read a case file, or the bundled case of that name.

    Each keyword replaces a file that the case names, and the case may then leave that key out.

    Args:
        case: A case file, a folder that holds a case.toml, or a name in `BUNDLED_CASES`.
        profiles, offers: A path or a DataFrame. `profiles` may also be a Series, or a list.
        market_network, feeder_network: A path, a `Network`, or a pandapower network.

    Raises:
        InputError: With every problem that was found, each by file, field and fix.

    Example:
        >>> case = load_case("tiny")
        >>> [unit.kind for unit in case.aggregator.units], case.day().periods
        (['cdg', 'ess', 'pv'], 2)
    """
    path, findings = find_case(case), Findings()
    structurer = Structurer(str(path), findings, KEYS)
    document = read_document(path, findings)
    own = fleet_tables(document, [*attrs.fields_dict(CaseFile), "aggregator"], "", structurer)
    members = read_members(document, own, structurer, feeder_network)
    file: CaseFile = structurer.build(CaseFile, document)
    fleet = (
        together(members)
        if members is not None
        else read_fleet(own, "", structurer, feeder_network)
    )
    loader = _Loader(path, file, fleet, structurer, findings, members)

    kind = loader.kind(market_network is not None, offers is not None)
    grid = loader.market_network(market_network) if kind is NODAL else None
    offer_source = loader.offer_source(offers, kind, grid)
    days = loader.days(profiles, kind, offer_source)
    iso = loader.iso(kind, grid, loader.offers(offer_source, days, grid))
    aggregators = participants(members or [], file.market, kind, grid, structurer)
    findings.raise_problems()

    # A part is missing only where a problem was found.
    assert iso and file.market and file.currency  # noqa: PT018
    with findings.catch(str(path)):
        loaded = Case(
            name=file.name or _name_from(path),
            currency=file.currency,
            days=days,
            aggregator=cast(Aggregator, fleet.aggregator),
            aggregators=aggregators,
            connection=file.connection,
            horizon=file.horizon,
            reserve_rule=file.market.reserve_rule,
            iso=iso,
            dso=fleet.dso,
            imbalance_premium=file.settlement.imbalance_premium,
            imbalance_price=file.settlement.imbalance_price,
            timezone=next((each.timezone for each in file.profile_files if each.timezone), None),
            source=str(path),
        )
    findings.raise_problems()
    loaded = with_uncertainty(loaded, file, findings)
    findings.raise_problems()
    for member in loaded.members.values():
        for source, doubt in doubts(member):
            findings.warn(source, doubt)
    defaults = tuple(loader.defaults(loaded, kind, offer_source))
    return attrs.evolve(loaded, warnings=tuple(dict.fromkeys(findings.warnings)), defaults=defaults)


def _name_from(path: Path) -> str:
    return (path.absolute().parent.name if path.stem == "case" else "") or path.stem


@attrs.frozen
class _Loader:
    """Each method gives one part of the case, or nothing if it or what it needs is faulty."""

    path: Path
    file: CaseFile
    fleet: Fleet
    structurer: Structurer
    findings: Findings
    members: list[Member] | None

    def kind(self, network_given: bool, offers_given: bool) -> MarketKind | None:
        if not (market := self.file.market):
            return None
        from_python = {"network": network_given, "offers": offers_given}
        keys = {
            key
            for key in attrs.fields_dict(MarketSection)
            if getattr(market, key) is not None
            or from_python.get(key)
            or self.structurer.is_faulty(f"market.{key}")
        }
        kind = market_kind(keys)
        for problem in key_problems(kind, keys):
            self.findings.add(problem, str(self.path))
        return kind

    def market_network(self, given: NetworkSource | None) -> Network | None:
        market = self.file.market
        return find_network(given, market.network, "market", self.structurer) if market else None

    def offer_source(
        self, given: TableSource | None, kind: MarketKind | None, grid: Network | None
    ) -> OfferTable | OfferList | None:
        """The table of offers, or those that the network's generators make."""
        market = self.file.market
        if not market or kind not in (NODAL, ZONE) or "market.offers" in self.structurer.faulty:
            return None
        with self.findings.catch(str(self.path)):
            if market.offers and market.derived_offers and kind is NODAL:
                fault = "it has no effect beside an offers file"
                refuse([Problem(field="market.derived_offers", fault=fault, fix="Remove one")])
            if given is not None or market.offers or kind is ZONE:
                source = self.structurer.source(given, market.offers, "market.offers")
                if source is not None:
                    return OfferTable.read(source, self.findings, nodal=kind is NODAL)
            elif grid:
                return derive_offers(grid, market.derived_offers or DerivedOffers(), self.findings)
        return None

    def offers(
        self, source: OfferTable | OfferList | None, days: tuple[Day, ...], grid: Network | None
    ) -> OfferList | None:
        with self.findings.catch(str(self.path)):
            offers = source.offers(days) if isinstance(source, OfferTable) else source
            if not (offers and grid and (market := self.file.market)):
                return offers
            rule = (market.derived_offers or DerivedOffers()) if offers is source else None
            floor, cap = market.energy_price_floor, market.energy_price_cap
            prices = -math.inf if floor is None else floor, math.inf if cap is None else cap
            return with_buyers(offers, grid, rule, prices, self.findings)
        return None

    def days(
        self,
        given: "Profiles | None",
        kind: MarketKind | None,
        offers: OfferTable | OfferList | None,
    ) -> tuple[Day, ...]:
        uses, hours = self._uses(kind, offers), self.file.period_hours
        named = given is not None or self.file.profiles or self.structurer.is_faulty("profiles")
        if kind is ZONE and not uses and not named:
            table = offers if isinstance(offers, OfferTable) else None
            sources = [Source(table.calendar(), label=table.table.source)] if table else []
        else:
            sources = self._profile_sources(given)
        if sources and not self.structurer.is_faulty("period_hours"):
            with self.findings.catch(str(self.path)):
                if hours is not None:
                    refuse(out_of_range("period_hours", hours, 0, 24, above=True))
                return read_profiles(sources, uses, hours, self.findings)
        return ()

    def _profile_sources(self, given: "Profiles | None") -> list[Source]:
        """Tables from Python are read by the case file's keys, if it lists as many."""
        entries = self.file.profile_files
        if self.structurer.is_faulty("profiles"):
            return []
        if given is None or (isinstance(given, list | tuple) and not given):
            named: list[str | None] = [entry.file for entry in entries]
            tables: list[Any] = [
                self.structurer.source(None, file, "profiles") for file in named or [None]
            ]
        else:
            listed = given if isinstance(given, list | tuple) else [given]
            tables = [self.structurer.source(table, None, "profiles") for table in listed]
        if any(table is None for table in tables):
            return []
        if len(tables) != len(entries):
            return [Source(table) for table in tables]
        return [
            Source(table, entry.for_columns([*pd.DataFrame(table), *table.index.names]))
            if isinstance(table, pd.DataFrame | pd.Series)
            else Source(table, entry)
            for table, entry in zip(tables, entries, strict=True)
        ]

    def iso(
        self, kind: MarketKind | None, grid: Network | None, offers: OfferList | None
    ) -> ISO | None:
        if not ((market := self.file.market) and kind):
            return None
        listed = offers.offers if offers else ()
        values = market_values(market, kind)
        section, bus = self._connection(kind)
        if kind is NODAL:
            if not grid or bus is None or market.load_profile is None:
                return None
            values |= {"network": grid, "connects_at": grid.bus_for(bus)}
            listed = placed(listed, grid)
        elif kind is ZONE and not offers:
            return None
        try:
            return kind.agent(offers=listed, **values)
        except InputError as error:
            for problem in first_few(offers.relocate(p) if offers else p for p in error.problems):
                place = section if problem.field == "connects_at" else "market"
                if not self.structurer.is_faulty(f"{place}.{problem.field}"):
                    self.findings.add(problem, str(self.path), f"{place}.")
            return None

    def _connection(self, kind: MarketKind) -> tuple[str, int | None]:
        """The section that says where the aggregator joins the network, and the bus."""
        own = self.file.market.connects_at if self.file.market else None
        if self.members is not None:  # each names its own; the market's is only their default
            buses = (own, *(member.bus for member in self.members))
            return "market", next((bus for bus in buses if bus is not None), None)
        feeders = self.fleet.feeder.connects_at if self.fleet.feeder else None
        if kind is not NODAL:
            if feeders is not None:
                self.findings.warn(self.path, f"feeder.connects_at has no effect {kind.words}")
        elif own is None and feeders is None:
            if not self.structurer.faulty & {"feeder", "market.connects_at"}:
                self.structurer.missing(
                    f"{'feeder' if self.fleet.feeder else 'market'}.connects_at"
                )
        elif None not in (own, feeders) and own != feeders:
            fault = f"it is {own}, but feeder.connects_at is {feeders}"
            problem = Problem(field="market.connects_at", fault=fault, fix="Remove one")
            self.findings.add(problem, str(self.path))
        return ("market", own) if feeders is None else ("feeder", feeders)

    def defaults(
        self, case: Case, kind: MarketKind | None, offers: OfferTable | OfferList | None
    ) -> Iterator[str]:
        """A sentence for each value that the file leaves out and a result can rest on."""
        file, day = self.file, case.days[0]
        if file.name is None:
            yield f"name is {case.name!r}, from the file."
        if file.period_hours is None:
            origin = ", from the times" if day.starts else ""
            yield f"period_hours is {day.period_hours:.4g}{origin}."
        if file.market and kind:
            inflexible = not all(unit.flexible for unit in case.aggregator.units)
            yield from market_defaults(file.market, kind, case.iso, inflexible=inflexible)
        columns = offers.columns if isinstance(offers, OfferTable) else {}
        for way in case.iso.products[1:]:
            if f"{way}_max_mw" in columns and f"{way}_price" not in columns:
                yield f"{way}_price is 0 for all offers."
        stores = any(isinstance(unit, ESS) for unit in case.aggregator.units)
        if stores and len(case.iso.products) > 1 and not case.reserve_rule and kind is not NODAL:
            yield f'market.reserve_rule is "{case.terms.reserve_rule}".'
        yield from self.fleet.defaults

    def _uses(self, kind: MarketKind | None, offers: OfferTable | OfferList | None) -> list[Use]:
        market = self.file.market
        uses = [*(market_uses(market, kind) if market and kind else ()), *self.fleet.uses]
        uses += connection_uses(self.file.connection)
        if given := ImbalancePrice.of(self.file.settlement.imbalance_price):
            uses += [Use(name, "settlement.imbalance_price") for name in attrs.astuple(given)]
        if isinstance(offers, OfferTable):
            uses += [Use(name, "an offer's multiplier", 0) for name in offers.profiles]
        return uses
