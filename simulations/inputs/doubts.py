"""What is possible in a case but unlikely to be meant, such as kW for MW."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from derbid.agents import DSO, ESS, ISO, CapacitorBank, EVFleet, FlexibleLoad, Unit
from derbid.grid.network import Floats
from derbid.grid.validation import Default, listing
from derbid.market import Day, GivenRealisations, Product
from derbid.market.tables import floats_of
from derbid.simulations.case import Case

# Each threshold lies between what real systems show and the mistake, which is 100 or 1000 times.
_LARGEST_MULTIPLIER = 5
_LARGEST_DROP_PU = 0.35
_LARGEST_UNIT_IN_FEEDER_LOADS = 20
_LARGEST_SUPPLY_IN_DEMANDS = 100
_LARGEST_UNIT_IN_DEMANDS = 5
_SMALLEST_PEAK_PRICE = 2
_SMALLEST_PRICE_IN_CAPS = 1 / 1000
_SMALLEST_COST_IN_PRICES = 1 / 200
_LARGEST_RATIO = 50
_LARGEST_PRICE_RATIO = 8  # cents per kWh are a tenth
_SAMPLE, _MOST_ALIKE = 400, 5


def doubts(case: Case) -> Iterator[tuple[str, str]]:
    """Each doubt, after the file to look in."""
    # One period with every profile at its highest bounds all days at once.
    peaks = pd.concat([day.profiles for day in case.days]).max()
    peak = Day(profiles=peaks.to_frame().T)
    iso = case.iso
    if iso.price_profiles:
        of_market = [*_given_prices(case)]
    else:
        of_market = [*_quantities(case, peak), *_prices(case), *_shortages(case, peak)]
    for doubt in (
        *_few(_multipliers(case, peak)),
        *_few(_sizes(case)),
        *_independent_days(case),
        *of_market,
        *_revisions(case),
    ):
        yield case.source, doubt
    if iso.load_profile:
        yield from ((iso.network.source, doubt) for doubt in _islands(iso, peak))
    if case.dso is not None:
        yield from ((case.dso.network.source, doubt) for doubt in _feeder(case.dso))


def _few(doubts: Iterable[str]) -> list[str]:
    """The first of many alike, as when a whole table of units is in kW."""
    found = list(doubts)
    if (more := len(found) - _MOST_ALIKE) > 0:
        found[_MOST_ALIKE - 1 :] = [f"{found[_MOST_ALIKE - 1]}, as for {more:,} more"]
    return found


def _independent_days(case: Case) -> Iterator[str]:
    """Without carried state, a store that may end a day at another level starts the next afresh."""

    def may_differ(unit: Unit) -> bool:
        if isinstance(unit, ESS):
            return unit.energy_final_mwh not in (None, unit.energy_initial_mwh)
        return isinstance(unit, EVFleet) or (
            isinstance(unit, FlexibleLoad) and unit.energy_max_mwh > 0
        )

    names = [unit.name for unit in case.aggregator.units if may_differ(unit)]
    if names and len(case.days) > 1 and not case.horizon.carry:
        yield (
            f"horizon.carry is false, which creates or destroys energy at midnight wherever "
            f"{listing(names)} ends a day at another level than energy_initial_mwh, as with "
            "energy_final_mwh"
        )


def _multipliers(case: Case, peak: Day) -> Iterator[str]:
    loads = case.iso.load_profile
    names = [
        *([loads] if isinstance(loads, str) else loads.values()),
        *([case.dso.load_profile] if case.dso else []),
        *(offer.profile for offer in case.iso.offers if offer.profile),
    ]
    for name in filter(None, dict.fromkeys(names)):
        if (highest := peak.profile(name).item()) > _LARGEST_MULTIPLIER:
            yield f"profile {name!r} multiplies by up to {highest:g}; check for percent or MW"
    if not isinstance(loads, str) and (
        strangers := sorted(set(loads) - set(case.iso.network.buses["area"]))
    ):
        yield f"market.load_profile names areas that have no bus: {listing(strangers)}"


def _sizes(case: Case) -> Iterator[str]:
    if case.dso is None:
        return
    load_mw = case.dso.network.buses["load_mw"].abs().sum()
    devices: list[Unit | CapacitorBank] = [*case.aggregator.units, *case.dso.capacitors]
    for device in devices:
        for key, size in attrs.asdict(device).items():
            is_size = key.endswith(("_mw", "_mwh", "_mvar")) and isinstance(size, int | float)
            hours = 10 if key.endswith("_mwh") else 1
            if is_size and size > _LARGEST_UNIT_IN_FEEDER_LOADS * hours * load_mw > 0:
                yield (
                    f"{key} of {device.name} is {size:g}, on a feeder with {load_mw:g} MW of load; "
                    "check for kW, kWh or kvar"
                )
                break


def _offered_mw(case: Case, peak: Day, side: str) -> Iterator[Floats]:
    """For each day, the most that one side offers by period."""
    most = max(day.periods for day in case.days)
    # The first entry of each date is for offers that hold in all periods.
    totals: dict[object, Floats] = defaultdict(lambda: np.zeros(most + 1))
    highest = peak.profiles.iloc[0].to_dict()
    for offer in case.iso.offers:
        if offer.side == side:
            totals[offer.date][offer.period or 0] += offer.p_max_mw * highest.get(offer.profile, 1)
    for day in case.days:
        total = totals[None] + (totals[day.date] if day.date else 0)
        yield total[0] + total[1 : day.periods + 1]


def _quantities(case: Case, peak: Day) -> Iterator[str]:
    iso = case.iso
    supply, bought = (max(map(np.max, _offered_mw(case, peak, side))) for side in ("sell", "buy"))
    demand = iso.demand_mw(peak).sum() + bought
    if supply > _LARGEST_SUPPLY_IN_DEMANDS * demand:
        advice = "kW" if iso.load_profile else "demand given as a share or in GW"
        yield f"offers total {supply:g} MW for {demand:g} MW of demand; check for {advice}"
    yield from _few(_beyond_demand(case, demand))
    for way in iso.products[1:]:
        if not any(getattr(offer, f"{way}_max_mw") for offer in iso.offers):
            yield f"no offer has {way}_max_mw, so the aggregator alone can sell that reserve"
    for name in filter(None, dict.fromkeys((iso.up_requirement, iso.down_requirement))):
        required = peak.profile(name).item()
        if required > demand:
            yield f"reserve {name!r} reaches {required:g} MW, more than demand; check for kW"
        elif 0 < required < min(1, demand / 1000):
            yield f"reserve {name!r} is at most {required:g} MW; check that it is not a share"


def _beyond_demand(case: Case, demand: float) -> Iterator[str]:
    for unit in case.aggregator.units if case.dso is None else ():
        for key, size in attrs.asdict(unit).items():
            is_power = key.endswith("_mw") and isinstance(size, int | float)
            if is_power and size > _LARGEST_UNIT_IN_DEMANDS * demand > 0:
                yield f"{key} of {unit.name} is {size:g}, for {demand:g} MW of demand; check for kW"
                break


def _prices(case: Case) -> Iterator[str]:
    dearest = max((offer.energy_price for offer in case.iso.offers), default=0.0)
    if dearest < _SMALLEST_PRICE_IN_CAPS * case.iso.energy_price_cap:
        yield f"the dearest offer is {dearest:g}, far below the cap; check for prices per kWh"
    # Offers at the cap are common, and say nothing of what energy costs.
    usual = np.median([abs(offer.energy_price) for offer in case.iso.offers] or [0.0])
    yield from _few(_costs(case, dearest if case.iso.load_profile else float(usual)))


def _costs(case: Case, price: float) -> Iterator[str]:
    for unit in case.aggregator.units:
        if 0 < (cost := getattr(unit, "energy_cost", 0)) < _SMALLEST_COST_IN_PRICES * price:
            yield f"energy_cost of {unit.name} is {cost:g} a MWh; check for a cost per kWh"


def _given_prices(case: Case) -> Iterator[str]:
    name = case.iso.price_profiles[Product.ENERGY]
    columns = (floats_of(day.profiles, name) for day in case.days)
    prices = pd.Series(np.concatenate([each for each in columns if each is not None])).abs()
    # A few spikes, and hours at zero, say nothing of the unit.
    high = prices[prices > 0].quantile(0.9) if prices.any() else 0.0
    if high < _SMALLEST_PEAK_PRICE:
        yield (
            f"profile {name!r} is mostly at or below {high:.3g}, which is taken to be per MWh; "
            "a price per kWh needs the key scale"
        )
    yield from _few(_costs(case, float(prices.median())))


def _revisions(case: Case) -> Iterator[str]:
    """Actual data and given realisations in another unit than their forecast."""
    given = case.uncertainty.revisions if isinstance(case.uncertainty, GivenRealisations) else ()
    days, prices = {day.date: day for day in case.days}, case.iso.price_profiles.values()
    for whose, revisions in (("actual", case.actual), ("realisations'", given)):
        if not revisions:
            continue
        sample = revisions[:: len(revisions) // _SAMPLE + 1]
        revised = pd.concat([each.profiles for each in sample])
        forecast = pd.concat([days[each.date].profiles for each in sample])
        for name, (_, high) in case.profile_ranges.items():
            most = _LARGEST_PRICE_RATIO if name in prices else _LARGEST_RATIO
            if (
                name in revised
                and high > 1
                and (said := _unlike(revised[name], forecast[name], most))
            ):
                unit = "; a price per kWh needs the key scale" if name in prices else ""
                yield f"the {whose} profile {name!r} is {said}; check its unit{unit}"
        known = {offer.energy_price for offer in case.iso.offers}
        asked = {offer.energy_price for each in sample for offer in each.offers or ()}
        if said := _unlike(list(asked - known), list(known), _LARGEST_RATIO):
            yield f"the {whose} offers' price is {said}; check for prices per kWh"


def _unlike(revised: ArrayLike, forecast: ArrayLike, most: float) -> str | None:
    """Their usual sizes in words, if one is over `most` times the other."""
    sizes = [np.abs(np.asarray(values, float)) for values in (revised, forecast)]
    if not all((each > 0).any() for each in sizes):
        return None
    ours, theirs = (np.median(each[each > 0]) for each in sizes)
    if 1 / most < ours / theirs < most:
        return None
    return f"about {ours:.3g}, and the forecast's about {theirs:.3g}"


def _shortages(case: Case, peak: Day) -> Iterator[str]:
    """Periods in which a zone's demand, or any market's, finds too few offers."""
    iso, short = case.iso, []
    in_mw = () if iso.load_profile else iso.demand_profiles
    for day, supply in zip(case.days, _offered_mw(case, peak, "sell"), strict=True):
        demand = sum(day.profiles[name].to_numpy() for name in in_mw)
        for at in np.flatnonzero((supply == 0) | (supply < demand))[:1]:
            short.append(f"period {at + 1}" + (f" of {day.date}" if day.date else ""))
    if short:
        follows_days = isinstance(iso.energy_price_cap, Default) and any(o.date for o in iso.offers)
        yield (
            f"offers are missing or fall short of demand in {listing(short)}, so the price may "
            "reach the cap" + ("" if follows_days else f" of {iso.energy_price_cap:g}")
        )


def _islands(iso: ISO, peak: Day) -> Iterator[str]:
    network = iso.network
    islands, demand = network.islands(), iso.demand_mw(peak).ravel()
    book = iso.offer_book(peak)
    supply = network.placement(bus for bus in book.buses if bus is not None) @ book.highest_mw[:, 0]
    if islands.max():
        yield f"it falls into {islands.max() + 1} islands, which share reserve but no energy"
    if any(offer.period or offer.date for offer in iso.offers):
        return
    needs, offered = np.bincount(islands, demand), np.bincount(islands, supply)
    for island in np.flatnonzero(needs > offered):
        buses = network.buses.index[islands == island]
        where = f" on the island of buses {listing(buses)}" if islands.max() else ""
        yield (
            f"demand{where} may reach {needs[island]:g} MW but offers only {offered[island]:g} MW, "
            "so load may be shed at the price cap"
        )


def _feeder(dso: DSO) -> Iterator[str]:
    network, circuit = dso.network, dso.circuit
    buses = network.buses
    load_pu = (buses["load_mw"] - 1j * buses["load_mvar"]).to_numpy() / network.base_mva
    no_load = circuit.no_load_voltages()[circuit.others]
    drop = np.abs(circuit.factorise().solve(load_pu[circuit.others] / no_load.conj())).max()
    if drop > _LARGEST_DROP_PU:
        yield (
            f"its {buses['load_mw'].sum():g} MW of load would move a voltage by {drop:.3g} p.u.; "
            "check for loads in kW or impedances in ohms"
        )
    if len(
        inside := network.generators.index[network.generators["bus"] != buses["slack"].idxmax()]
    ):
        yield f"generators {listing(inside)} are left out; a feeder's units go in the case file"
