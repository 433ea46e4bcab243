"""The three kinds of `[market]`: the keys of each, their defaults, and the agent that they make."""

from collections.abc import Iterator, Set
from typing import Any

import attrs

from derbid.agents import ISO, GivenPrices, Zone
from derbid.agents.iso import NARROWEST_LIMITS
from derbid.grid.validation import Problem, listing
from derbid.simulations.inputs.schema import MarketSection
from derbid.simulations.inputs.tables.profiles import PRICE, Use

_LIMITS = (
    "energy_price_cap",
    "energy_price_floor",
    "reserve_price_cap",
    "curtailment_penalty",
    "offer_floor",
    "lot_mw",
    "price_tick",
)
_REQUIREMENTS = ("up_requirement", "down_requirement")
_PRICES = ("energy_price", "up_price", "down_price")
# What the loader turns into other things before the agent sees it.
_SOURCES = ("network", "offers", "derived_offers", "connects_at")


@attrs.frozen
class MarketKind:
    """An agent, how to speak of its market, and the keys that it takes beside the limits."""

    agent: type[ISO]
    words: str
    keys: tuple[str, ...]


NODAL = MarketKind(ISO, "with a network", (*_SOURCES, "load_profile", *_REQUIREMENTS))
ZONE = MarketKind(Zone, "in a price zone", ("offers", "demand", *_REQUIREMENTS))
PRICES = MarketKind(GivenPrices, "where prices are given", _PRICES)


def market_kind(keys: Set[str]) -> MarketKind | None:
    """The kind of market that has these keys."""
    if "network" in keys:
        return NODAL
    if "energy_price" in keys:
        return PRICES
    if "demand" not in keys and keys & {"load_profile", "derived_offers"}:
        return NODAL
    return ZONE if keys & {"offers", "demand"} else None


def key_problems(kind: MarketKind | None, keys: Set[str]) -> Iterator[Problem]:
    """The keys that do not belong to this kind of market, and those that it lacks."""
    if kind is None:
        fix = "Add energy_price for given prices, offers for a price zone, or network"
        yield Problem(field="market", fault="it does not say where prices come from", fix=fix)
        return
    for key in sorted(keys - {*kind.keys, *_LIMITS, "reserve_rule"}):
        homes = " or ".join(other.words for other in (NODAL, ZONE, PRICES) if key in other.keys)
        fault = f"it has no effect {kind.words}, only {homes}"
        fix = f"Remove it; this market takes {listing(kind.keys)}"
        yield Problem(field=f"market.{key}", fault=fault, fix=fix)
    needed = ["load_profile"] if kind is NODAL else []
    if kind is not PRICES and not keys.isdisjoint(_REQUIREMENTS):
        needed.append("reserve_price_cap")
    for key in needed:
        if key not in keys:
            yield Problem(field=f"market.{key}", fault="it is missing", fix="Add it")


def market_uses(market: MarketSection, kind: MarketKind) -> Iterator[Use]:
    """The profiles that the market reads. The first says how long a period is by default."""
    loads = market.load_profile
    if kind is NODAL and loads is not None:
        yield from (
            Use(name, "load") for name in ([loads] if isinstance(loads, str) else loads.values())
        )
    roles = dict.fromkeys(_PRICES, PRICE) | {"demand": "demand"}
    for key in kind.keys:
        if key in roles and (column := getattr(market, key)):
            yield Use(column, roles[key])
        elif key in _REQUIREMENTS and (column := getattr(market, key)):
            yield Use(column, "reserve", 0)


def market_values(market: MarketSection, kind: MarketKind) -> dict[str, Any]:
    """The agent's fields that the section gives. The cap and floor default to the offers' range."""
    values = {} if kind is PRICES else dict(NARROWEST_LIMITS)
    for key in (*kind.keys, *_LIMITS):
        if key not in _SOURCES and (value := getattr(market, key)) is not None:
            values[key] = value
    return values


def market_defaults(
    market: MarketSection, kind: MarketKind, iso: ISO, *, inflexible: bool
) -> Iterator[str]:
    """A sentence for each default that matters. `inflexible` says whether any unit is."""
    dated = any(offer.date for offer in iso.offers)
    for key, edge in (("energy_price_cap", "highest"), ("energy_price_floor", "lowest")):
        if getattr(market, key) is None:
            value = getattr(iso, key)
            if iso.price_profiles:
                yield f"market.{key} is {value:g}, beyond all prices, and limits only the offers."
            elif not any(offer.energy_price == value for offer in iso.offers):
                yield f"market.{key} is {value:g}."
            elif dated:
                yield f"market.{key} is the {edge} price among each day's offers."
            else:
                yield f"market.{key} is {value:g}, the {edge} price among the offers."
    if market.offer_floor is None and kind is ZONE:
        yield f"market.offer_floor is {'' if dated else f'{iso.lowest_offer:g}, '}the price floor."
    if market.curtailment_penalty is None and inflexible:
        penalty = iso.curtailment_penalty
        if kind is ZONE and dated and market.energy_price_floor is None:
            yield "market.curtailment_penalty follows the floor, so all inflexible energy is taken."
        else:
            yield (
                f"market.curtailment_penalty is {penalty:g}, so the market takes inflexible energy "
                f"at any price above {0.0 - penalty:g}."
            )
