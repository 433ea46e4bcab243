"""A case file and all that it names, as a `Case`."""

import os
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import attrs
import numpy as np
import pandas as pd

from derbid.agents import DSO, ISO, Aggregator, CapacitorBank, LineLimit, TapChanger, Unit
from derbid.agents.agent import unknown_bus
from derbid.grid import Network, read_matpower, read_pandapower
from derbid.grid.errors import InputError, Problem, bad_input, out_of_range, refuse
from derbid.grid.network import Floats
from derbid.market import Day, Offer
from derbid.simulations.case import Case
from derbid.simulations.inputs.doubts import doubts
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.offers import OfferList, derive_offers, read_offers
from derbid.simulations.inputs.profiles import Use, read_profiles
from derbid.simulations.inputs.schema import (
    KEYS,
    UNITS,
    CaseFile,
    DerivedOffers,
    Structurer,
    find_case,
    read_case_file,
)


@attrs.frozen(kw_only=True)
class ListedTapChanger(TapChanger):
    """A tap changer whose ratios need not be evenly spaced. `step` is their mean distance."""

    listed: tuple[float, ...]

    def ratios(self) -> Floats:
        return np.array(self.listed)


def read_network(source: Path | Network | Mapping[str, Any], *, feeder: bool) -> Network:
    if isinstance(source, Network):
        return source
    if not isinstance(source, Path) or source.suffix.lower() == ".json":
        return read_pandapower(source, feeder=feeder)
    if source.suffix.lower() in (".m", ".mat"):
        return read_matpower(source)
    fix = "Give MATPOWER's .m or .mat, or pandapower's .json"
    raise bad_input(source, "", f"networks are not read from {source.suffix!r} files", fix)


def own_tap_changer(feeder: Network) -> TapChanger | None:
    """The tap changer that came with the network, if one did."""
    if not (ratios := feeder.tap_ratios):
        return None
    step = (ratios[-1] - ratios[0]) / (len(ratios) - 1) if len(ratios) > 1 else 1.0
    return ListedTapChanger(min=ratios[0], max=ratios[-1], step=step, listed=ratios)


TableSource = str | PathLike[str] | pd.DataFrame
# A pandapower network is a mapping.
NetworkSource = str | PathLike[str] | Network | Mapping[str, Any]
_Object = TypeVar("_Object")
_AtBus = TypeVar("_AtBus", Unit, Offer, CapacitorBank)


def load_case(
    case: str | PathLike[str],
    *,
    profiles: TableSource | None = None,
    offers: TableSource | None = None,
    market_network: NetworkSource | None = None,
    feeder_network: NetworkSource | None = None,
) -> Case:
    """Read a case file, or the bundled case of that name.

    Each keyword replaces a file that the case names, and the case may then leave that key out.
    Tables may be DataFrames, and networks may be pandapower's.

    Raises:
        InputError: With every problem that was found, each by file, field and fix.
    """
    path, findings = find_case(case), Findings()
    structurer = Structurer(str(path), findings, KEYS)
    file, units = read_case_file(path, structurer)
    loader = _Loader(path, file, units, structurer, findings)

    grid = loader.market_network(market_network)
    feeder = loader.feeder_network(feeder_network)
    offer_list = loader.offers(offers, grid)
    days = loader.days(profiles, offer_list)
    iso = loader.iso(grid, offer_list)
    dso = loader.dso(feeder)
    aggregator = loader.aggregator(feeder)
    findings.raise_problems()

    # A part is missing only where a problem was found.
    assert iso and dso and aggregator and file.name and file.currency  # noqa: PT018
    loaded = Case(
        name=file.name,
        currency=file.currency,
        days=days,
        aggregator=aggregator,
        iso=iso,
        dso=dso,
        imbalance_premium=file.settlement.imbalance_premium,
        source=str(path),
    )
    for source, doubt in doubts(loaded):
        findings.warn(source, doubt)
    return attrs.evolve(loaded, warnings=tuple(findings.warnings))


@attrs.frozen
class _Loader:
    """Each method gives one part of the case, or nothing if it or what it needs is faulty."""

    path: Path
    file: CaseFile
    units: dict[str, Unit]
    structurer: Structurer
    findings: Findings

    def market_network(self, given: NetworkSource | None) -> Network | None:
        market = self.file.market
        return self._network(given, market.network, "market") if market else None

    def feeder_network(self, given: NetworkSource | None) -> Network | None:
        feeder = self.file.feeder
        return self._network(given, feeder.network, "feeder") if feeder else None

    def offers(self, given: TableSource | None, grid: Network | None) -> OfferList | None:
        if not (market := self.file.market) or "market.offers" in self.structurer.faulty:
            return None
        with self.findings.catch(str(self.path)):
            if market.offers and market.derived_offers:
                fault = "it has no effect beside an offers file"
                refuse([Problem(field="market.derived_offers", fault=fault, fix="Remove one")])
            if given is not None or market.offers:
                source = self._source(given, market.offers, "market.offers")
                return None if source is None else read_offers(source, self.findings)
            if grid:
                return derive_offers(grid, market.derived_offers or DerivedOffers(), self.findings)
        return None

    def days(self, given: TableSource | None, offers: OfferList | None) -> tuple[Day, ...]:
        source, hours = self._source(given, self.file.profiles, "profiles"), self.file.period_hours
        if source is not None and hours is not None:
            with self.findings.catch(str(self.path)):
                refuse(out_of_range("period_hours", hours, 0, 24, above=True))
                return read_profiles(source, self._uses(offers), hours, self.findings)
        return ()

    def iso(self, grid: Network | None, offers: OfferList | None) -> ISO | None:
        market, section = self.file.market, self.file.feeder
        if not (market and section and grid):
            return None
        try:
            return ISO(
                network=grid,
                offers=_placed(offers.offers if offers else (), grid),
                load_profile=market.load_profile,
                up_requirement=market.up_requirement,
                down_requirement=market.down_requirement,
                energy_price_cap=market.energy_price_cap,
                energy_price_floor=market.energy_price_floor,
                reserve_price_cap=market.reserve_price_cap,
                curtailment_penalty=market.curtailment_penalty,
                connects_at=grid.bus_for(section.connects_at),
            )
        except InputError as error:
            for problem in first_few(offers.relocate(p) if offers else p for p in error.problems):
                place = "feeder." if problem.field == "connects_at" else "market."
                self.findings.add(problem, str(self.path), place)
            return None

    def dso(self, feeder: Network | None) -> DSO | None:
        if not ((section := self.file.feeder) and feeder):
            return None
        # The DSO names entries by position, which a list that has lost one would put out.
        banks = () if "feeder.capacitors" in self.structurer.faulty else section.capacitors
        lines = () if "feeder.line_limits" in self.structurer.faulty else section.line_limits
        with self.findings.catch(str(self.path), "feeder."):
            if not (tap := section.tap or own_tap_changer(feeder)):
                self.structurer.missing("feeder.tap")
                # Any tap will do to check the rest.
                tap = TapChanger(min=1, max=1, step=1)
            return DSO(
                network=feeder,
                load_profile=section.load_profile,
                voltage_min=section.voltage_min,
                voltage_max=section.voltage_max,
                tap=tap,
                capacitors=_placed(banks, feeder),
                line_limits=tuple(_placed_limit(limit, feeder) for limit in lines),
            )
        return None

    def aggregator(self, feeder: Network | None) -> Aggregator | None:
        units = tuple(self.units.values())
        if feeder:
            units = _placed(units, feeder)
            with self.findings.catch(str(self.path)):
                refuse(p for u in units for p in unknown_bus(f"bus of {u.name}", u.bus, feeder))
        if units or UNITS not in self.structurer.faulty:
            with self.findings.catch(str(self.path)):
                return Aggregator(units=units)
        return None

    def unit_defaults(self) -> dict[str, dict[str, object]]:
        """By each unit's name, the keys that the file leaves out and the values that they took."""
        return {
            unit.name: {
                key.removeprefix(f"{place}."): value
                for key, value in self.structurer.defaults.items()
                if key.startswith(f"{place}.")
            }
            for place, unit in self.units.items()
        }

    def _network(self, given: NetworkSource | None, named: str | None, side: str) -> Network | None:
        source = self._source(given, named, f"{side}.network")
        if source is not None:
            with self.findings.catch(str(self.path)):
                network = read_network(source, feeder=side == "feeder")
                for note in network.notes:
                    self.findings.warn(network.source, note)
                return network
        return None

    def _source(
        self, given: str | PathLike[str] | _Object | None, named: str | None, place: str
    ) -> Path | _Object | None:
        """What was given from Python, or else the file that the case names at `place`."""
        if given is not None:
            return Path(given) if isinstance(given, str | PathLike) else given
        if named is None:
            self.structurer.missing(place)
            return None
        path = self.path.parent / named.replace("\\", "/")
        if os.path.isfile(path):  # noqa: PTH113 (unlike Path.is_file, it never raises)
            return path
        fix = "Give the path of a file, starting from the case file's folder"
        problem = Problem(field=place, fault=f"there is no file {path}", fix=fix)
        self.findings.add(problem, str(self.path))
        return None

    def _uses(self, offers: OfferList | None) -> list[Use]:
        market, feeder = self.file.market, self.file.feeder
        uses = [Use(*use) for unit in self.units.values() for use in unit.profile_uses()]
        if market:
            uses += [Use(name, "load") for name in market.load_profiles]
            uses += [Use(n, "reserve", 0) for n in (market.up_requirement, market.down_requirement)]
        if feeder:
            uses.append(Use(feeder.load_profile, "load"))
        if offers:
            uses += [Use(o.profile, "an offer's multiplier", 0) for o in offers.offers if o.profile]
        return uses


def _placed(things: tuple[_AtBus, ...], network: Network) -> tuple[_AtBus, ...]:
    """`things`, with those at a merged bus moved to the bus that stands for it."""
    return tuple(
        x
        if x.bus is None or x.bus not in network.merged_buses
        else attrs.evolve(x, bus=network.bus_for(x.bus))
        for x in things
    )


def _placed_limit(limit: LineLimit, network: Network) -> LineLimit:
    start, end = network.bus_for(limit.from_bus), network.bus_for(limit.to_bus)
    return attrs.evolve(limit, from_bus=start, to_bus=end)
